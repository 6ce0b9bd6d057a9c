"""What the thermal state adds to the derivatives by all site energies, at a cost that does not grow with the sites.

    ψᵀ ∂χ/∂ε_n = −∫₀^(β/2) [exp(−(β/2 − u)A) ψ]ᵀ P_n exp(−uA)μ du

So ψ is propagated on from β/2 to β, and meets the vectors of the first half in reverse order. P_n selects the rows of
site n. The ψ(z) of all frequencies span only a dozen or two dimensions, so a basis of those is propagated instead.
Within a step both factors are polynomials in the time, whose product is integrated exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.solvers.batch import BATCH_SIZE, pack_batch, unpack_batch
from hpc_hops.solvers.imaginary_time.stepper import MOST_TERMS
from hpc_hops.solvers.imaginary_time.tangents import ThermalVectors

ACCURACY = 1e-5  # This error of the propagation is far below that of the basis.
SPANNED = 5e-4  # A direction is left out of the basis if its singular value is below this share of the largest.


@dataclass(frozen=True, eq=False)
class Step:
    """A step of the first half, with the `state` at its `start` and the `logarithms` of the vectors' lengths."""

    start: float
    length: float
    state: Reals
    logarithms: Reals


class Reverse(ThermalVectors):
    def propagate(self, wanted: Collection[str]) -> None:
        """Take the steps of the first half, and keep the state before each. All parameters need the same."""
        stepper, flat = self._stepper, self._bare.reshape(-1, self._bare.shape[2])
        lengths = np.linalg.norm(flat, axis=1) + TINY
        logarithms = np.log(lengths)
        self._steps: list[Step] = []
        stepper.start(flat / lengths[:, None])
        stepper.shift_sites(self._shifts, self._lowest)
        while stepper.time < self._beta / 2:
            start, state = stepper.time, stepper.state.copy()
            length, growth, _ = stepper.advance(self._beta / 2, ACCURACY)
            self._steps.append(Step(start, length, state, logarithms))
            logarithms = logarithms + growth[: len(flat)]
        self._normalise(unpack_batch(stepper.state)[: len(flat)], logarithms)

    def read(self, x: int, basis: Complexes, partners: list[int]) -> tuple[Complexes, Complexes]:
        """Return this rank's `Tangents.at_sites` for a `basis`, and `by_energies` for each of its `partners`."""
        (_, kinds, sites), vacuum = self._bare.shape, self._problem.operator.vacuum_rows
        lengths = np.sqrt(self._comm.allreduce(np.sum(np.abs(basis) ** 2, axis=1))) + TINY
        parts = [slice(first, first + BATCH_SIZE) for first in range(0, len(basis), BATCH_SIZE)]
        states = [pack_batch(basis[part] / lengths[part, None]) for part in parts]
        logarithms = np.resize(np.log(lengths), len(parts) * BATCH_SIZE)
        vectors = [x * kinds + i for i in partners]
        integrals = np.zeros((len(partners), len(logarithms), sites), complex)
        self._stepper.shift_sites(self._shifts, self._lowest)
        for step in reversed(self._steps):
            # The batches mostly take the same steps, and so share their weights.
            weights = lru_cache(maxsize=1)(partial(self._weights, step, self._terms(step, vectors)))
            for part, state in zip(parts, states, strict=True):
                integrals[:, part] += self._mirror(step, state, logarithms[part], vectors, weights)
        at_sites = np.zeros((sites, len(basis)), complex)
        if vacuum.stop:
            units = np.vstack([unpack_batch(state[vacuum]) for state in states])
            at_sites.T[:] = (units * self._lengths(logarithms)[:, None])[: len(basis)]
        of_partition = self.log_z_slopes[:, None] * (self.vectors[x, partners] @ basis.T)[:, None]
        return at_sites, 2 * integrals[:, : len(basis)].swapaxes(1, 2) - of_partition

    def _terms(self, step: Step, vectors: list[int]) -> Complexes:
        """Take a step of the first half again. Return the terms of its series, as vectors × terms × rows."""
        stepper = self._stepper
        if not vectors:
            return np.zeros((0, 0, len(stepper.state)), complex)
        terms: list[Complexes] = []

        def watch(number: int, length: float) -> None:
            terms[number:] = [stepper.term(number, vectors)]

        stepper.state[:], stepper.time, stepper.step = step.state, step.start, step.length
        stepper.advance(self._beta / 2, ACCURACY, watch)
        return np.array(terms).swapaxes(0, 1).copy()

    def _weights(self, step: Step, terms: Complexes, time: float, length: float) -> Complexes:
        """Return the weights on the rows for each term of a step of the second half, which starts at `time`.

        They are the integral of the term's power of the time with the vector of the first half, in unscaled rows.
        """
        nodes, weights = _gauss()
        ahead = self._beta - time - step.start
        powers = np.vander((ahead - length * nodes) / step.length, terms.shape[1], increasing=True)
        moments = length * (np.vander(nodes, MOST_TERMS + 1, increasing=True).T * weights) @ powers
        return np.asarray((moments @ terms.view(float)).view(complex) * self._stepper.fading(ahead))

    def _mirror(
        self, step: Step, state: Reals, logarithms: Reals, vectors: list[int], weights: Callable[..., Complexes]
    ) -> Complexes:
        """Move a batch in place through the mirror image of the step. Return its integrals, as vectors × 8 × N."""
        stepper, end, sites = self._stepper, self._beta - step.start, self._bare.shape[2]
        sums = np.zeros((len(vectors), sites, 2, BATCH_SIZE))
        integrals = np.zeros((len(vectors), BATCH_SIZE, sites), complex)

        def project(number: int, length: float) -> None:
            if number == 0:
                sums[:] = 0
            for own, each in zip(sums, weights(stepper.time, length), strict=True):
                stepper.project(number, each[number], own)

        stepper.state[:], stepper.time, stepper.step = state, end - step.length, 2 * step.length
        while stepper.time < end:
            growth = stepper.advance(end, ACCURACY, project if vectors else None)[1]
            for own, each, vector in zip(integrals, sums, vectors, strict=True):
                own -= unpack_batch(each) * self._lengths(logarithms + step.logarithms[vector])[:, None]
            logarithms += growth
        state[:] = stepper.state
        return integrals


def spanning(coordinates: Complexes, metric: Complexes) -> tuple[Complexes, Complexes]:
    """Return M and R with ψ ≈ (ψM)R, as far as the spectrum shows it, for solutions with these `coordinates`.

    `metric` is TTᴴ, where T leads from the nodes to the frequencies. The last batch is filled, which costs nothing.
    """
    y = coordinates.astype(complex)
    squares, axes = np.linalg.eigh(y @ metric @ y.conj().T)
    count = BATCH_SIZE * math.ceil(np.sum(squares > SPANNED**2 * squares[-1]) / BATCH_SIZE)
    chosen = np.flatnonzero(squares > SPANNED**3 * squares[-1])[::-1][:count]
    rest = axes[:, chosen].conj().T @ y
    return (metric @ rest.conj().T / squares[chosen]).astype(np.complex64), rest


@lru_cache(maxsize=1)
def _gauss() -> tuple[Reals, Reals]:
    """Return the nodes and weights on [0, 1] that integrate the product of two series exactly."""
    nodes, weights = np.polynomial.legendre.leggauss(MOST_TERMS + 1)
    return (nodes + 1) / 2, weights / 2
