"""What the thermal state adds to a derivative or to a site's share, in an aggregate of few sites.

A signal of emission is χᵀψ/Z with χ = exp(−βA/2)μ and ψ = (z − A)⁻¹χ. A site energy moves χ and Z as well as the
resolvent. ∂ ln Z/∂ε_n is −β times the site's population. ∂χ/∂ε_n comes from propagating μ again with that site moved
a little.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Numbers, Reals
from hpc_hops.model.job import DIPOLES, SITE_ENERGIES
from hpc_hops.solvers.batch import BATCH_SIZE, unpack_batch
from hpc_hops.solvers.imaginary_time.state import ThermalProblem
from hpc_hops.solvers.imaginary_time.stepper import Stepper

MOVE = 1e-4  # A site is moved by this over β. The error of the difference quotient is about a quarter of that.
ACCURACY = 1e-9  # The vectors are this exact, since the quotient divides their error by MOVE.


class ThermalVectors:
    """The forms' `bare` vectors (X × J × N) in one sample, whose `expectations` are known. Collective.

    A subclass propagates them to the χ/√Z in `vectors`. `log_z_slopes` is ∂ ln Z/∂ε_n.
    """

    def __init__(
        self, problem: ThermalProblem, stepper: Stepper, bare: Reals, shifts: Reals, expectations: Reals
    ) -> None:
        self._problem, self._stepper, self._bare, self._shifts = problem, stepper, bare, shifts
        self._beta, self._comm = problem.thermal.duration, problem.operator.comm
        self._lowest = self._comm.bcast(problem.thermal.excitons(shifts)[0][0])
        self._strength = expectations[0]
        self.log_z_slopes: Numbers = -self._beta * expectations[1:]

    def _normalise(self, units: Complexes, logarithms: Reals) -> None:
        """Set `vectors` from unit vectors and the logarithms of their lengths. The dipole strength tells √Z."""
        self._log_scale, self._factor = logarithms.max(), 1.0
        vectors = (units * self._lengths(logarithms)[:, None]).reshape(*self._bare.shape[:2], -1)
        self._factor = np.sqrt(self._strength / (self._comm.allreduce(np.sum(vectors[:, 0] ** 2)) + TINY))
        self.vectors: Complexes = self._factor * vectors

    def _lengths(self, logarithms: Reals) -> Numbers:
        """Return the lengths with these logarithms, over √Z."""
        return np.asarray(self._factor * np.exp(logarithms - self._log_scale))


class Tangents(ThermalVectors):
    def propagate(self, wanted: Collection[str]) -> None:
        """The dipoles need one more vector for each site, and the site energies one for each site and bare vector."""
        count = self._bare.shape[2]
        flat, sites = self._bare.reshape(-1, count), np.eye(count)
        starts = np.vstack([flat, sites]) if DIPOLES in wanted else flat
        accuracy = ACCURACY if SITE_ENERGIES in wanted else self._problem.accuracy
        units, logarithms = self._propagated(starts, np.zeros(starts.shape), accuracy)
        self._normalise(units[: len(flat)], logarithms[: len(flat)])
        plain = units * self._lengths(logarithms)[:, None]
        self._sites = plain[len(flat) :].astype(np.complex64)
        if SITE_ENERGIES not in wanted:
            return
        tangents = np.zeros((len(flat), count, plain.shape[1]), np.complex64)
        pairs = np.argwhere(np.outer(flat.any(axis=1), np.ones(count)))
        for first in range(0, len(pairs), BATCH_SIZE):
            lines, moved = pairs[first : first + BATCH_SIZE].T
            units, logarithms = self._propagated(flat[lines], MOVE / self._beta * sites[moved], ACCURACY)
            tangents[lines, moved] = (units * self._lengths(logarithms)[:, None] - plain[lines]) * (self._beta / MOVE)
        self._tangents = tangents.reshape(*self._bare.shape, plain.shape[1])
        # Z is given the phase of the dipole strength, so it turns as that does.
        turning = self._comm.allreduce(2 * np.einsum("xnr,xr->n", self._tangents[:, 0], self.vectors[:, 0]))
        self.log_z_slopes = self.log_z_slopes + 1j * turning.imag / (self._strength + TINY)

    def at_sites(self, rows: slice, solved: Complexes) -> Complexes:
        """Return the product of each propagated |n, 0⟩ with the columns of `solved`, which has these rows."""
        return self._sites[:, rows] @ solved

    def by_energies(self, x: int, i: int, rows: slice, solved: Complexes) -> Complexes:
        """Return in the same way what the state adds to ∂(χᵀψ/Z)/∂ε_n, with χ the vector i of the direction x."""
        plain = self.vectors[x, i, rows].astype(np.complex64) @ solved
        return np.asarray(2 * (self._tangents[x, i, :, rows] @ solved) - np.outer(self.log_z_slopes, plain))

    def _propagated(self, vectors: Reals, moves: Reals, accuracy: float) -> tuple[Complexes, Reals]:
        """Take each vector to β/2 with its `moves` of the sites. Return unit vectors, and the logarithms of lengths."""
        stepper, whole_shifts = self._stepper, self._problem.operator.whole_shifts
        lengths = np.linalg.norm(vectors, axis=1) + TINY
        units, logarithms = [], np.log(lengths)
        for first in range(0, len(vectors), BATCH_SIZE):
            batch = slice(first, first + BATCH_SIZE)
            count = len(vectors[batch])
            stepper.start(vectors[batch] / lengths[batch, None])
            stepper.shift_sites(whole_shifts(self._shifts) + whole_shifts(moves[batch]), self._lowest)
            while stepper.time < self._beta / 2:
                logarithms[batch] += stepper.advance(self._beta / 2, accuracy)[1][:count]
            units.append(unpack_batch(stepper.state)[:count])
        return np.vstack(units), logarithms
