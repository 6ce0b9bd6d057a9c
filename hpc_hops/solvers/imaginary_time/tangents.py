"""What the emitting state adds to a derivative or to a site's share.

A signal of emission is χᵀψ/Z with χ = exp(−βA/2)μ and ψ = (z − A)⁻¹χ. A site energy moves χ and Z as well as the
resolvent. ∂ ln Z/∂ε_n is −β times the site's population. With few sites, ∂χ/∂ε_n comes from cooling χ with that site
moved a little, a lane each. solvers/imaginary_time/reverse.py has the way for many.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Numbers, Reals
from hpc_hops.solvers.batch import BATCH_SIZE, unpack_batch
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.state import State, accuracy_of
from hpc_hops.solvers.imaginary_time.stepper import Stepper

# Over β: how far a site is moved. The quotient's error is about a quarter of that, and the second over it.
MOVE, ACCURACY = 1e-4, 1e-9


class Emitter:
    """One sample in its `state`, with the `vectors` over the sites (X × J × N), of which j = 0 are the dipoles.

    Its own `vectors` are those, cooled and over √Z, on the local rows. `fading` is ∂ ln Z/∂ε_n. Collective.
    """

    def __init__(self, problem: ThermalProblem, shifts: Reals, state: State, vectors: Reals, stepper: Stepper) -> None:
        self._problem, self._stepper, self._bare, self._strength = problem, stepper, vectors, state.equilibrium[0]
        self._beta, self._comm = problem.thermal.length, problem.operator.comm
        self._moves, self._lowest = shifts, self._comm.bcast(problem.thermal.excitons(shifts)[0][0])
        self.fading: Numbers = -self._beta * state.equilibrium[1:]

    def _normalise(self, units: Complexes, logarithms: Reals) -> None:
        """From the cooled `vectors` as unit ones, and the logarithms of their lengths."""
        self._scale, self._factor = logarithms.max(), 1.0
        cooled = (units * self._lengths(logarithms)[:, None]).reshape(*self._bare.shape[:2], -1)
        self._factor = np.sqrt(self._strength / (self._comm.allreduce(np.sum(cooled[:, 0] ** 2)) + TINY))
        self.vectors: Complexes = self._factor * cooled

    def _lengths(self, logarithms: Reals) -> Numbers:
        """Over √Z."""
        return np.asarray(self._factor * np.exp(logarithms - self._scale))


class Tangents(Emitter):
    """It cools a vector for each site if `at_sites` is wanted, and one for each site and vector if `by_energies` is."""

    def __init__(self, *emitter: Any, at_sites: bool, by_energies: bool) -> None:
        super().__init__(*emitter)
        count = self._bare.shape[2]
        flat, unit = self._bare.reshape(-1, count), np.eye(count)
        starts = np.vstack([flat, unit[: count * at_sites]])
        units, logarithms = self._cool(
            starts, np.zeros(starts.shape), ACCURACY if by_energies else accuracy_of(self._problem)
        )
        self._normalise(units[: len(flat)], logarithms[: len(flat)])
        plain = units * self._lengths(logarithms)[:, None]
        self._sites = plain[len(flat) :].astype(np.complex64)
        tangents = np.zeros((len(flat), count * by_energies, plain.shape[1]), np.complex64)
        pairs = np.argwhere(np.outer(flat.any(axis=1), np.ones(count * by_energies)))
        for first in range(0, len(pairs), BATCH_SIZE):
            lines, moved = pairs[first : first + BATCH_SIZE].T
            there, logarithms = self._cool(flat[lines], MOVE / self._beta * unit[moved], ACCURACY)
            tangents[lines, moved] = (there * self._lengths(logarithms)[:, None] - plain[lines]) * (self._beta / MOVE)
        self._tangents = tangents.reshape(*self._bare.shape[:2], *tangents.shape[1:])
        if by_energies:  # Z is given the phase of the dipole strength.
            turning = self._comm.allreduce(2 * np.einsum("xnr,xr->n", self._tangents[:, 0], self.vectors[:, 0]))
            self.fading = self.fading + 1j * turning.imag / (self._strength + TINY)

    def at_sites(self, rows: slice, solved: Complexes) -> Complexes:
        """The products of the cooled |n, 0⟩ with the columns of `solved`, which has these rows."""
        return self._sites[:, rows] @ solved

    def by_energies(self, x: int, i: int, rows: slice, solved: Complexes) -> Complexes:
        """The same for what the state adds to ∂(χᵀψ/Z)/∂ε_n, with χ the vector i of the direction x."""
        plain = self.vectors[x, i, rows].astype(np.complex64) @ solved
        return np.asarray(2 * (self._tangents[x, i, :, rows] @ solved) - np.outer(self.fading, plain))

    def _cool(self, vectors: Reals, moves: Reals, accuracy: float) -> tuple[Complexes, Reals]:
        """Each to β/2 under its line of `moves`: as a unit vector, and the logarithm of its length."""
        stepper, lengths = self._stepper, np.linalg.norm(vectors, axis=1) + TINY
        units, logarithms = [], np.log(lengths)
        for first in range(0, len(vectors), BATCH_SIZE):
            lanes = slice(first, first + BATCH_SIZE)
            count = len(vectors[lanes])
            stepper.start(vectors[lanes] / lengths[lanes, None])
            whole_shifts = self._problem.operator.whole_shifts
            stepper.shift_sites(whole_shifts(self._moves) + whole_shifts(moves[lanes]), self._lowest)
            while stepper.time < self._beta / 2:
                logarithms[lanes] += stepper.advance(self._beta / 2, accuracy)[1][:count]
            units.append(unpack_batch(stepper.state)[:count])
        return np.vstack(units), logarithms
