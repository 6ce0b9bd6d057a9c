"""The search for exponents: they are added one at a time, and after each all move to the nearest minimum of a cost.

The cost is ln(misfit) + load_weight · ln(load) + overload. The *load* says what the exponents cost in the hierarchy.
With Γ the resolution of the spectrum, it is the sum of

- |p| / (|w| + Γ)², about the mean number of quanta, so that large prefactors which cancel must earn their place;
- (Im √p)² / (Γ Re w), the fastest growth that an exponent can cause in any truncation of the hierarchy, over Γ.

The *overload* is the square of the load in units of a few times what a bath of this strength must have. Past that, one
more exponent is cheaper than a deeper hierarchy.

The prefactors follow from the rates by ridge regression (variable projection), in which the load is a quadratic penalty
that is renewed at each step. The rates take Levenberg-Marquardt steps within the bounds of the constraint.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Reals
from hpc_hops.bath.fit.constraint import FASTEST, Constraint
from hpc_hops.bath.fit.misfit import NUDGE, Misfit
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.numerics.least_squares import LevenbergMarquardt, LinearProblem, LinearSolution

BEARABLE = 3.0
SLOWEST = 0.01
SHORT = 12
MOST_STEPS = 60
SETTLED = 0.01
FIRST_PENALTY = 10
LEAST_LOAD = 1e-9
ROWS_PER_EXPONENT = 3
EVERY = 3
GAIN = 0.15
STALLED = 0.9
SEED_GROWTH = 0.1
SOFTER = 0.65
ALIKE = 0.6
KNOWN = 1e-8
WIDTHS = 16
NARROWEST = 8
WIDEST = 4
COMB = 400
PITCH = 1.5
COARSER = 3
FIRST_TRIES = 2
PRICED = 1


@dataclass(frozen=True, eq=False)
class Candidate:
    """Independent `terms`, whose prefactors are the best `solution` at their rates under these `penalties`.

    The penalties are the weights of (Re p)² and (Im p)² for each unit of either part of the load: 2 × 2 × terms.
    """

    terms: Exponents
    solution: LinearSolution
    penalties: Reals
    load: float
    overload: float
    cost: float

    @property
    def residuals(self) -> Reals:
        return self.solution.residuals

    @property
    def misfit(self) -> float:
        return max(self.solution.misfit, SMALL)


@dataclass(frozen=True, eq=False)
class Search:
    """The search on one `misfit`. No Re w will exceed `fastest_decay`."""

    misfit: Misfit
    constraint: Constraint
    load_weight: float
    fastest_decay: float = math.inf

    def fits(self, pinned: Exponents, peaks: Complexes, most: int) -> Iterator[Exponents]:
        """Yield ever better fits that all hold the exponents `pinned`, and up to `most` other independent terms.

        `peaks` are rates that are worth trying, such as the poles of J.
        """
        pinned = self.constraint.completed(self.constraint.independent(pinned))
        yield pinned
        rest = replace(self, misfit=self.misfit.without(pinned))
        for terms in rest._ever_longer(peaks, min(most, len(self.misfit.weights) // ROWS_PER_EXPONENT)):
            yield joined([pinned, self.constraint.completed(terms)])

    def softened(self, pinned: Exponents, fit: Exponents) -> Exponents:
        """Return a worse fit whose fastest decay is slower, or `fit` itself if it does not make the hierarchy stiff."""
        rates = self.constraint.independent(fit).rates
        rates = rates[~np.isin(rates, pinned.rates)]
        fastest = float(rates.real.max(initial=0.0))
        if fastest < self.misfit.reach:
            return fit
        pinned = self.constraint.completed(self.constraint.independent(pinned))
        softer = replace(self, misfit=self.misfit.without(pinned), fastest_decay=SOFTER * fastest)
        return joined([pinned, self.constraint.completed(softer.optimized(rates, self.misfit.size(fit)).terms)])

    def optimized(self, rates: Complexes, expected: float) -> Candidate:
        """Move `rates` to the nearest minimum of the cost. Their misfit is `expected` to have about this size."""
        rates = self._clipped(rates, rates)
        penalties = np.zeros((2, 2, len(rates)))
        penalties[0] = (expected / FIRST_PENALTY) ** 2 * self._unit_loads(rates)[0]
        best = current = self._candidate(rates, penalties)
        descent, calm_steps, noise = LevenbergMarquardt(), 0, self.misfit.noise
        for _ in range(MOST_STEPS):
            before = current.cost
            current = self._candidate(current.terms.rates, self._penalties(current), current.solution.problem)
            directions = self.constraint.directions(current.terms.rates, self.misfit.resolution)
            attempt = partial(self._moved, current, directions)
            current = descent.step(self._jacobian(current, directions), current.residuals, attempt) or current
            best = min(best, current, key=lambda candidate: candidate.cost)
            calm_steps = calm_steps + 1 if before - current.cost < SETTLED else 0
            if calm_steps == (2 if len(rates) < SHORT else 1) or current.misfit < noise:
                break
        return best

    def load(self, terms: Exponents) -> float:
        return self._load(terms.prefactors, self._unit_loads(terms.rates))

    def _ever_longer(self, peaks: Complexes, most: int) -> Iterator[Exponents]:
        """After each new term, the least useful one is taken out on trial, which leads out of many a local minimum."""
        seeds = Seeds(self.misfit, self.constraint.seeds(_seed_rates(self.misfit, peaks), self.misfit))
        sizes = self.constraint.multiplicities(seeds.rates)
        seed_loads = np.array([1, SEED_GROWTH]) @ self._unit_loads(seeds.rates)
        rates: Complexes = np.zeros(0, complex)
        misfit = max(float(np.linalg.norm(self.misfit.target)), SMALL)
        cost = math.log(misfit) + self.load_weight * math.log(self.constraint.base_load + SMALL)
        prices, tries = np.zeros(len(sizes)), FIRST_TRIES
        while len(rates) < most and misfit > self.misfit.noise + SMALL:
            starts = seeds.promising(rates, prices, sizes, tries)
            candidates = [self.optimized(np.append(rates, seeds.rates[start]), misfit) for start in starts]
            best = candidates[int(np.argmax([cost - candidate.cost for candidate in candidates] / sizes[starts]))]
            if len(rates) > 1 and (len(rates) < 2 * SHORT or len(rates) % EVERY == 0):
                least_useful = best.solution.importances().reshape(2, -1).sum(axis=0).argmin()
                shorter = self.optimized(np.delete(best.terms.rates, least_useful), misfit)
                if shorter.cost < cost - GAIN:
                    best = shorter
            tries = 3 if best.misfit > STALLED * misfit else 2 if len(rates) < SHORT else 1
            rates, misfit, cost = best.terms.rates, best.misfit, best.cost
            prices = PRICED * self.load_weight * seed_loads / best.load
            yield best.terms

    def _unit_loads(self, rates: Complexes) -> Reals:
        """Return the load of each rate for a unit of |p|, and for a unit of (Im √p)²."""
        width = self.misfit.resolution
        growth = self.constraint.growth_weight / (width * (rates.real + SLOWEST * width))
        return np.array([1 / (np.abs(rates) + width) ** 2, growth])

    def _load(self, prefactors: Complexes, unit_loads: Reals) -> float:
        sizes = np.abs(prefactors)
        load = unit_loads[0] @ sizes + unit_loads[1] @ (sizes - prefactors.real) / 2
        return self.constraint.base_load + float(load) + SMALL

    def _penalties(self, candidate: Candidate) -> Reals:
        """Return the penalties with which least squares follows the cost near this candidate."""
        p = candidate.terms.prefactors
        sizes = np.abs(p) + LEAST_LOAD * candidate.load / self._unit_loads(candidate.terms.rates)[0]
        weights = np.array([[1 / sizes, 1 / sizes], [np.maximum(-p.real, 0) / sizes**2, 1 / (sizes + np.abs(p.real))]])
        return (self.load_weight + 2 * candidate.overload) * candidate.misfit**2 / candidate.load * weights

    def _candidate(self, rates: Complexes, penalties: Reals, problem: LinearProblem | None = None) -> Candidate:
        problem = problem or LinearProblem(self.misfit.columns(rates), self.misfit.target)
        unit_loads = self._unit_loads(rates)
        solution = problem.solve(_ridge(penalties, unit_loads).ravel())
        prefactors = solution.coefficients[: len(rates)] + 1j * solution.coefficients[len(rates) :]
        load = self._load(prefactors, unit_loads)
        overload = (load / (BEARABLE * self.misfit.depth)) ** 2
        cost = math.log(max(solution.misfit, SMALL)) + self.load_weight * math.log(load) + overload
        return Candidate(Exponents(prefactors, rates), solution, penalties, load, overload, cost)

    def _jacobian(self, candidate: Candidate, directions: Complexes) -> Reals:
        """Return the Jacobian for steps along the `directions`. A step that the bounds block has a column of zeros."""
        solution, rates, count = candidate.solution, candidate.terms.rates, len(candidate.terms)
        of_misfit = self.misfit.slopes(candidate.terms, solution.problem.matrix, directions)
        # The ridge of a term changes with its rate. These axes are: Re or Im p, direction, term.
        nudged = rates + NUDGE * np.array([np.zeros(count), *directions])
        ridges = _ridge(candidate.penalties[:, :, None], self._unit_loads(nudged))
        changes = (ridges[:, 1:] - ridges[:, :1]) / NUDGE * solution.coefficients.reshape(2, 1, count)
        of_penalties = (changes[:, None] * np.eye(count)[:, None]).reshape(2 * count, 2 * count)
        jacobian = np.vstack([of_misfit, of_penalties])
        downhill = rates - NUDGE * np.sign(solution.residuals @ jacobian).reshape(2, count) * directions
        blocked = np.abs(self._clipped(downhill, rates) - downhill) > NUDGE * np.abs(directions) / 10
        jacobian[:, blocked.ravel()] = 0
        return solution.projected(jacobian)

    def _moved(self, candidate: Candidate, directions: Complexes, step: Reals) -> Candidate:
        """A decay changes by a factor, so that it can cross decades in a few steps."""
        rates, (faster, shift) = candidate.terms.rates, step.reshape(2, -1)
        moved = rates + directions[0] * np.expm1(faster) + directions[1] * shift
        return self._candidate(self._clipped(moved, rates), candidate.penalties)

    def _clipped(self, rates: Complexes, before: Complexes) -> Complexes:
        return self.constraint.clipped(rates, before, self.misfit, self.fastest_decay)


class Seeds:
    """The `rates` from which a new term may start, with their normalised columns."""

    def __init__(self, misfit: Misfit, rates: Complexes) -> None:
        self._misfit, self.rates = misfit, rates
        columns = misfit.columns(rates).T.reshape(2, len(rates), -1)
        self._norms = np.sqrt(np.einsum("asr,asr->s", columns, columns) / 2) + SMALL
        self._columns = columns / self._norms[:, None]
        self._gram = np.einsum("asr,bsr->sab", self._columns, self._columns) + KNOWN * np.eye(2)

    def promising(self, present: Complexes, prices: Reals, sizes: Reals, count: int) -> list[int]:
        """Choose `count` seeds, unlike each other, that would lower the cost most beside the `present` rates.

        `prices` are their rises in the cost for a unit of |p|. `sizes` are their numbers of exponents: among several
        tries, the best seed of a smaller size than the rest gets one more.
        """
        target = self._misfit.target
        basis = np.linalg.qr(self._misfit.columns(present))[0] if len(present) else np.zeros((len(target), 0))
        residual = target - basis @ (target @ basis)
        overlaps = self._columns @ basis
        inverse_gram = np.linalg.inv(self._gram - np.einsum("asn,bsn->sab", overlaps, overlaps))

        def fitted_to(vector: Reals) -> tuple[Reals, Reals]:
            """Return each seed's coefficients for a vector outside the basis, and the share that it explains."""
            projections = (self._columns @ vector).T
            coefficients = np.einsum("sab,sb->sa", inverse_gram, projections)
            return coefficients, np.sum(coefficients * projections, axis=1) / (vector @ vector + SMALL)

        coefficients, explained = fitted_to(residual)
        gains = explained / 2
        gains /= 1 + prices * np.linalg.norm(coefficients, axis=1) / self._norms / (gains + SMALL)
        smaller = np.flatnonzero(sizes < sizes.max())
        chosen = [int(smaller[gains[smaller].argmax()])] if count > 1 and len(smaller) else []
        gains[smaller] = -1
        for _ in range(count):
            best = int(gains.argmax())
            chosen.append(best)
            change = coefficients[best] @ (self._columns[:, best] - overlaps[:, best] @ basis.T)
            gains[fitted_to(change)[1] > ALIKE**2] = gains[best] = -1
        return chosen


def _ridge(penalties: Reals, unit_loads: Reals) -> Reals:
    return np.sqrt(penalties[0] * unit_loads[0] + penalties[1] * unit_loads[1])


def _seed_rates(misfit: Misfit, peaks: Complexes) -> Complexes:
    """Return rates of every width. Where J has peaks, combs of ever wider teeth cover every frequency too."""
    widths = np.geomspace(min(misfit.resolution, misfit.reach) / NARROWEST, WIDEST * misfit.reach, WIDTHS)
    seeds = [np.outer(widths, [1, 1 + 1j, 1 - 1j]).ravel(), peaks[np.abs(peaks) < FASTEST * misfit.reach]]
    if len(peaks):
        top = min(np.abs(peaks.imag).max(), 2 * misfit.reach)
        width = max(misfit.resolution / 2, top / COMB)
        while width < top:
            seeds.append(width + 1j * np.arange(-top / 2, top + width, PITCH * width))
            width *= COARSER
    return np.concatenate(seeds)
