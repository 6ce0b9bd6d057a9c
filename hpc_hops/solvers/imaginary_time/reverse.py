"""What the emitting state adds to the derivatives by all site energies, at a cost that does not grow with the sites.

    ψᵀ ∂χ/∂ε_n = −∫₀^(β/2) [exp(−(β/2 − u)A) ψ]ᵀ P_n exp(−uA)μ du

So ψ is cooled on from β/2 to β, and meets the vectors of the first half in reverse order. P_n selects the rows of
site n. The ψ(z) of all frequencies span only a dozen or two dimensions, and a basis of those is cooled in their place.
Within a step both factors are polynomials in the time, whose product is integrated exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.solvers.batch import BATCH_SIZE, pack_batch, unpack_batch
from hpc_hops.solvers.imaginary_time.stepper import MOST_TERMS
from hpc_hops.solvers.imaginary_time.tangents import Emitter

ACCURACY = 1e-5  # Of the cooling, far inside what the basis leaves.
KEPT_ROWS = 2**13  # Of all steps together. So few keep the terms of their series, and later steps are taken again.
SPANNED = 5e-4  # Of the largest singular value of the solutions. A direction with a smaller one is left out.


@dataclass(frozen=True, eq=False)
class Stage:
    """A step of the first half: the stepper's `state` at its `start`, and the logarithms of the lanes' lengths.

    `terms` are those of its series, if they are kept.
    """

    start: float
    step: float
    state: Reals
    logarithms: Reals
    terms: list[Complexes]


@dataclass(eq=False)
class Batch:
    """Up to LANES vectors of a basis, on their way from β/2 to β."""

    state: Reals
    logarithms: Reals


class Reverse(Emitter):
    """It keeps the stepper's state before each step of the first half."""

    def __init__(self, *emitter: Any) -> None:
        super().__init__(*emitter)
        stepper, flat = self._stepper, self._bare.reshape(-1, self._bare.shape[2])
        lengths = np.linalg.norm(flat, axis=1) + TINY
        logarithms = np.log(lengths)
        self._stages: list[Stage] = []
        stepper.start(flat / lengths[:, None])
        stepper.shift_sites(self._moves[None], self._lowest)
        while stepper.time < self._beta / 2:
            start, state = stepper.time, stepper.state.copy()
            keep = (len(self._stages) + 1) * self._problem.operator.rows <= KEPT_ROWS
            step, growth, terms = self._step(slice(len(flat)) if keep else None)
            self._stages.append(Stage(start, step, state, logarithms, terms))
            logarithms = logarithms + growth[: len(flat)]
        self._normalise(unpack_batch(stepper.state)[: len(flat)], logarithms)

    def read(self, x: int, basis: Complexes, partners: Sequence[int]) -> tuple[Complexes, Complexes]:
        """This rank's part of `Tangents.at_sites` for the vectors of a `basis` over the local rows, and of
        `by_energies` for each of the vectors of the direction x that are its `partners`. Collective."""
        stepper, count, sites = self._stepper, len(basis), self._bare.shape[2]
        lengths = np.sqrt(self._comm.allreduce(np.sum(np.abs(basis) ** 2, axis=1))) + TINY
        parts = [slice(first, first + BATCH_SIZE) for first in range(0, count, BATCH_SIZE)]
        batches = [
            Batch(pack_batch(basis[part] / lengths[part, None]), np.resize(np.log(lengths[part]), BATCH_SIZE))
            for part in parts
        ]
        lanes, found = (
            [x * self._bare.shape[1] + i for i in partners],
            np.zeros((len(partners), len(parts), BATCH_SIZE, sites), complex),
        )
        stepper.shift_sites(self._moves[None], self._lowest)
        for stage in reversed(self._stages):
            weights = lru_cache(maxsize=1)(partial(self._weights, stage, self._terms(stage, lanes)))
            for number, batch in enumerate(batches):
                found[:, number] += self._through(stage, batch, lanes, weights)
        at_sites, ground = np.zeros((sites, count), complex), self._problem.operator.ground
        if ground.stop:
            at_sites.T[:] = np.vstack(
                [unpack_batch(each.state[ground]) * self._lengths(each.logarithms)[:, None] for each in batches]
            )[:count]
        tangents = found.reshape(len(partners), len(parts) * BATCH_SIZE, sites)[:, :count].swapaxes(1, 2)
        return at_sites, 2 * tangents - self.fading[:, None] * (self.vectors[x, list(partners)] @ basis.T)[:, None]

    def _step(self, lanes: slice | Sequence[int] | None) -> tuple[float, Reals, list[Complexes]]:
        """One of the first half: its length, the lanes' growth, and the terms of its series in these lanes."""
        stepper = self._stepper
        terms: list[Complexes] = []

        def watch(number: int, step: float) -> None:
            terms[number:] = [stepper.term(number, lanes or [])]

        step, growth, _ = stepper.advance(self._beta / 2, ACCURACY, watch if lanes else None)
        return step, growth, terms

    def _terms(self, stage: Stage, lanes: Sequence[int]) -> Complexes:
        """Those of its series in these lanes, as lanes × terms × rows."""
        stepper = self._stepper
        if not lanes:
            return np.zeros((0, 0, len(stepper.state)), complex)
        if stage.terms:
            return np.array(stage.terms).swapaxes(0, 1)[lanes].copy()
        stepper.state[:], stepper.time, stepper.step = stage.state, stage.start, stage.step
        return np.array(self._step(lanes)[2]).swapaxes(0, 1).copy()

    def _weights(self, stage: Stage, terms: Complexes, time: float, step: float) -> Complexes:
        """What term b of the step from `time` is to be multiplied by: the integral of its power of the time, times
        the vector of the first half. The rows' scales are undone too."""
        nodes, weights = _gauss()
        ahead = self._beta - time - stage.start
        powers = np.vander((ahead - step * nodes) / stage.step, terms.shape[1], increasing=True)
        moments = step * (np.vander(nodes, MOST_TERMS + 1, increasing=True).T * weights) @ powers
        return np.asarray((moments @ terms.view(float)).view(complex) * self._stepper.fading(ahead))

    def _through(self, stage: Stage, batch: Batch, lanes: Sequence[int], weights: Any) -> Complexes:
        """Move the batch past the mirror image of the stage. Returns its part of the integrals, lanes × LANES × N."""
        stepper, end = self._stepper, self._beta - stage.start
        sums, total = (
            np.zeros((len(lanes), self._bare.shape[2], 2, BATCH_SIZE)),
            np.zeros((len(lanes), BATCH_SIZE, self._bare.shape[2]), complex),
        )

        def project(number: int, step: float) -> None:
            if not number:
                sums[:] = 0
            for own, each in zip(sums, weights(stepper.time, step), strict=True):
                stepper.project(number, each[number], own)

        stepper.state[:], stepper.time, stepper.step = batch.state, end - stage.step, 2 * stage.step
        while stepper.time < end:
            growth = stepper.advance(end, ACCURACY, project if lanes else None)[1]
            for own, each, lane in zip(total, sums, lanes, strict=True):
                own -= unpack_batch(each) * self._lengths(batch.logarithms + stage.logarithms[lane])[:, None]
            batch.logarithms = batch.logarithms + growth
        batch.state[:] = stepper.state
        return total


def spanning(coordinates: Complexes, metric: Complexes) -> tuple[Complexes, Complexes]:
    """M and R with ψ ≈ (ψM)R, as far as the spectrum shows it, for solutions with these `coordinates` (steps × nodes).

    `metric` is TTᴴ, where T leads from the nodes to the frequencies. The lanes are filled, since that costs nothing.
    """
    y = coordinates.astype(complex)
    squares, axes = np.linalg.eigh(y @ metric @ y.conj().T)
    count = BATCH_SIZE * -(-int(np.sum(squares > SPANNED**2 * squares[-1])) // BATCH_SIZE)
    chosen = np.flatnonzero(squares > SPANNED**3 * squares[-1])[::-1][:count]
    rest = axes[:, chosen].conj().T @ y
    return metric @ rest.conj().T / squares[chosen], rest


@lru_cache(maxsize=1)
def _gauss() -> tuple[Reals, Reals]:
    """Over 0 to 1, exact for the product of two series."""
    nodes, weights = np.polynomial.legendre.leggauss(MOST_TERMS + 1)
    return (nodes + 1) / 2, weights / 2
