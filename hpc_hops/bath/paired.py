"""The fit for emission: pairs of exponents in detailed balance, and real rates, chosen one at a time.

Each new one is polished with the others on the rows of a `Strip`, towards the least ln(misfit) + thrift · ln(load).
As in bath/polish.py the prefactors follow from the rates, which take Levenberg-Marquardt steps; but a pair's rows are
not linear in its complex prefactor, so the algebra here is real.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Reals
from hpc_hops.bath.balance import balanced, halves_of
from hpc_hops.bath.direct import ALIKE, KNOWN, ROWS_PER_EXPONENT, seeds_of
from hpc_hops.bath.polish import (
    BEARABLE,
    DAMPING_FACTOR,
    FASTEST,
    FIRST_DAMPING,
    FIRST_PENALTY,
    LEAST_DAMPING,
    MOST_STEPS,
    SETTLED,
    SHORT,
    TRIES,
    UNITS,
)
from hpc_hops.bath.strip import Strip
from hpc_hops.model.exponents import Exponents, joined

# A pair's Im w is at least this times its Re w. Nearer the real axis, large prefactors cancel, and a quantum turns
# in the cooling for longer than it takes to fade.
TILT = 0.5
SLOWEST = 0.05  # Times the resolution: the least Im w of a pair, which sets how long the cooling to T = 0 takes.
FASTEST_REAL = 0.8 * math.pi  # Times T. At π the real part of a real rate's prefactor turns negative.
THRIFT = 0.5  # A fit may have a misfit larger by x to this power if its load is smaller by the factor x.
BARE_LOAD = 0.3  # That of no bath at all. Without it the cost would be least where every prefactor is zero.
NUDGE = 1e-6  # Of a unit step: the difference by which the columns are differentiated.
LEAST_SIZE = 1e-3  # The share of the load that each pair counts for at least, so that a prefactor can leave zero.
RIDGE = 1e-9  # Relative. It fixes the one direction of a real rate's prefactor that has no effect.
REAL_SEEDS = 8


@dataclass(frozen=True, eq=False)
class Attempt:
    """The best prefactors at some rates, under the penalties `ridge`, whose rows end the `residual`.

    `basis` spans what a change of the prefactors can do to the residual.
    """

    halves: Exponents
    ridge: Reals
    basis: Reals
    residual: Reals
    misfit: float
    load: float
    strain: float

    @property
    def cost(self) -> float:
        return math.log(self.misfit) + THRIFT * math.log(self.load) + self.strain


def paired_fits(strip: Strip, pinned: Exponents, peaks: Complexes, most: int, depth: float) -> Iterator[Exponents]:
    """Ever better fits that all hold the terms `pinned`, and up to `most` other pairs or real rates.

    `peaks` are rates worth trying. A load beyond a few times `depth` is strongly resisted.
    """
    fixed = balanced(halves_of(pinned), strip.temperature)
    yield fixed
    search = _Search(strip, _real(strip.target - strip.rows(fixed)), depth)
    seeds = search.seeds(peaks)
    columns = search.columns(seeds)
    most = min(most, len(strip.misfit.target) // ROWS_PER_EXPONENT)
    rates: Complexes = np.zeros(0, complex)
    level = max(float(np.linalg.norm(search.target)), SMALL)
    cost = math.log(level) + THRIFT * math.log(BARE_LOAD)
    while len(rates) < most and level > strip.misfit.noise:
        starts = search.promising(rates, seeds, columns, 2 if len(rates) < SHORT else 1)
        attempts = [search.polish(np.append(rates, start), level) for start in starts]
        # A real rate is one exponent where a pair is two, so it need gain only half as much.
        gains = [(cost - each.cost) * (1 + (each.halves.rates[-1].imag == 0)) for each in attempts]
        best = attempts[int(np.argmax(gains))]
        rates, level, cost = best.halves.rates, best.misfit, best.cost
        yield joined([fixed, balanced(best.halves, strip.temperature)])


class _Search:
    def __init__(self, strip: Strip, target: Reals, depth: float) -> None:
        self._strip, self.target, self._depth = strip, target, depth
        self._width, self._limit = strip.misfit.resolution, FASTEST * strip.misfit.reach

    def seeds(self, peaks: Complexes) -> Complexes:
        free = seeds_of(self._strip.misfit, peaks)
        pairs = np.concatenate([free[free.imag > 0], free[free.imag == 0].real * (1 / 2 + 2j)])
        fastest = min(FASTEST_REAL * self._strip.temperature, self._limit)
        reals = fastest * 0.5 ** np.arange(REAL_SEEDS * bool(fastest))
        return np.concatenate([self._allowed(pairs), reals])

    def columns(self, rates: Complexes) -> Reals:
        """Rows × 2 × rates: those of Re p and of Im p."""
        own, partners = self._strip.columns(rates)
        return _real(np.stack([own + partners, 1j * (own - partners)], axis=1))

    def promising(self, rates: Complexes, seeds: Complexes, columns: Reals, count: int) -> list[complex]:
        """The `count` pairs, unlike each other, that lower the misfit most, and if several the best real rate."""
        rest, residual = columns.reshape(len(columns), -1), self.target
        if len(rates):
            basis = np.linalg.qr(self.columns(rates).reshape(len(columns), -1))[0]
            rest, residual = rest - basis @ (basis.T @ rest), residual - basis @ (basis.T @ residual)
        sizes = (columns**2).sum(axis=(0, 1)) + SMALL
        rest = rest.reshape(columns.shape).transpose(2, 1, 0) / np.sqrt(sizes)[:, None, None]
        squares, pulls = rest @ rest.transpose(0, 2, 1) + KNOWN * np.eye(2), rest @ residual
        changes = (np.linalg.solve(squares, pulls[..., None]) * rest).sum(axis=1)
        gains, chosen = changes @ residual, []
        changes /= np.linalg.norm(changes, axis=1)[:, None] + SMALL
        if count > 1 and (real := seeds.imag == 0).any():
            chosen.append(seeds[real][gains[real].argmax()])
        gains[seeds.imag == 0] = -1
        for _ in range(count):
            chosen.append(seeds[best := gains.argmax()])
            gains[changes @ changes[best] > ALIKE] = gains[best] = -1
        return chosen

    def polish(self, rates: Complexes, level: float) -> Attempt:
        """Start from `rates`, whose misfit is expected to be about `level`."""
        columns = self.columns(rates)
        attempt = self._solve(rates, columns, level / FIRST_PENALTY * self._burdens(rates))
        best, damping, calm = attempt, FIRST_DAMPING, 0
        for _ in range(MOST_STEPS):
            rates, before = attempt.halves.rates, attempt.cost
            attempt = self._solve(rates, columns, self._ridge(attempt))
            jacobian, size = self._jacobian(attempt), attempt.residual @ attempt.residual
            curvature, gradient = jacobian.T @ jacobian, jacobian.T @ attempt.residual
            for _ in range(TRIES):
                step = np.linalg.solve(curvature + damping * size * np.eye(len(gradient)), gradient)
                moved = self._moved(rates, step / max(np.abs(step).max(), 1.0))
                others, ridge = (
                    self.columns(moved),
                    attempt.ridge * np.sqrt(self._burdens(moved) / self._burdens(rates)),
                )
                there = self._solve(moved, others, ridge)
                if there.residual @ there.residual < size:
                    attempt, columns, damping = there, others, max(damping / DAMPING_FACTOR, LEAST_DAMPING)
                    break
                damping *= DAMPING_FACTOR
            best = min(best, attempt, key=lambda each: each.cost)
            calm = calm + 1 if before - attempt.cost < SETTLED else 0
            if calm == (2 if len(rates) < SHORT else 1) or attempt.misfit < self._strip.misfit.noise:
                break
        return best

    def _burdens(self, rates: Complexes) -> Reals:
        """The mean number of quanta of a pair for each unit of |p|. A partner has its half's, from the cooling."""
        return np.asarray(1 / (np.abs(rates) + self._width) ** 2)

    def _ridge(self, attempt: Attempt) -> Reals:
        """The weights of |p| at which least squares follows the cost."""
        burdens = self._burdens(attempt.halves.rates)
        sizes = np.abs(attempt.halves.prefactors) + LEAST_SIZE * attempt.load / burdens
        return np.asarray(attempt.misfit * np.sqrt((THRIFT + 2 * attempt.strain) / attempt.load * burdens / sizes))

    def _solve(self, rates: Complexes, columns: Reals, ridge: Reals) -> Attempt:
        flat = columns.reshape(len(columns), -1)
        floor = RIDGE * np.abs(columns).max(axis=(0, 1)) + SMALL
        basis, triangle = np.linalg.qr(np.vstack([flat, np.diag(np.tile(ridge + floor, 2))]))
        along = basis[: len(flat)].T @ self.target
        residual = np.append(self.target, np.zeros(flat.shape[1])) - basis @ along
        p = np.array([1, 1j]) @ np.linalg.solve(triangle, along).reshape(2, -1)
        load = BARE_LOAD + float(self._burdens(rates) @ np.abs(p))
        misfit = max(float(np.linalg.norm(residual[: len(flat)])), SMALL)
        return Attempt(Exponents(p, rates), ridge, basis, residual, misfit, load, (load / BEARABLE / self._depth) ** 2)

    def _jacobian(self, attempt: Attempt) -> Reals:
        """Kaufman's, for unit steps along the two edges of the allowed rates. One that would leave them is zero."""
        p, rates, count = attempt.halves.prefactors, attempt.halves.rates, len(attempt.halves)
        units = self._units(rates)
        nudges = NUDGE * units[0].real
        own, partners = (
            np.diff(each.reshape(len(each), 2, count), axis=1) / nudges
            for each in self._strip.columns(np.concatenate([rates, rates + nudges]))
        )
        upper = _real(own * p * units + partners * np.conj(p * units)).reshape(-1, 2 * count)
        outward = -(units * rates.conj()).real / (np.abs(rates) + SMALL) / (np.abs(rates) + self._width)
        penalised = np.array([p.real, p.imag]) * attempt.ridge
        lower = (penalised[:, :, None, None] * np.eye(count)[:, None] * outward).reshape(2 * count, -1)
        jacobian = np.vstack([upper, lower])
        pulls = np.sign(attempt.residual @ jacobian).reshape(2, count)
        for edge, pull in enumerate(pulls):
            trial = rates + NUDGE * pull * units[edge]
            stuck = np.abs(self._allowed(trial) - trial) > NUDGE * np.abs(units[edge]) / 10
            jacobian[:, edge * count + np.flatnonzero(stuck)] = 0
        return np.asarray(jacobian - attempt.basis @ (attempt.basis.T @ jacobian))

    def _units(self, rates: Complexes) -> Complexes:
        """A unit step in Re w that keeps the distance from the edge at TILT, and one in Im w."""
        paired = rates.imag > 0
        wider, higher = rates.real + self._width * np.array(UNITS)[:, None]
        return np.array([wider * (1 + 1j * TILT * paired), 1j * higher * paired])

    def _moved(self, rates: Complexes, step: Reals) -> Complexes:
        along, across = step.reshape(2, -1)
        units = self._units(rates)
        moved = rates + units[0] * np.expm1(along) + units[1] * across
        return self._allowed(moved.real + 1j * np.where(rates.imag > 0, np.maximum(moved.imag, SMALL), 0))

    def _allowed(self, rates: Complexes) -> Complexes:
        paired, slowest = rates.imag > 0, SLOWEST * self._width
        fastest = np.where(paired, self._limit, min(FASTEST_REAL * self._strip.temperature, self._limit))
        decay = np.minimum(np.maximum(rates.real, slowest * ~paired), fastest)
        turn = np.minimum(np.maximum(rates.imag, TILT * decay + slowest), self._limit + slowest)
        return np.asarray(decay + 1j * turn * paired)


def _real(rows: Complexes) -> Reals:
    return np.concatenate([rows.real, rows.imag])
