"""A first guess at each frequency, from the solutions at its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.solvers.symmetric import SymmetricView

NEGLIGIBLE = 1e-13  # A solution with a smaller part outside the others adds nothing.
CANCELLATION = 1e-14  # A squared residual that is found from inner products has this rounding error.


@dataclass(frozen=True, eq=False)
class Quality:
    """What approximate solutions x_j for the sources b_j give, with their residuals r_j.

    `green` is the estimate b_jᵀx_k + x_jᵀr_k of the Green function, `lengths` are |x_j|, and `residuals` are |r_j|.
    """

    green: Complexes
    lengths: Reals
    residuals: Reals


class RecentSolutions:
    """An orthonormal basis V of recent solutions, and the projection of (z − A) x = b on it.

    The solutions are rational in z, so a few of them extrapolate far. When the basis is full, it is cut down to the
    newer half. `sources` are the right-hand sides b, of length 1, on the local `rows`. `add` is collective.
    """

    def __init__(self, view: SymmetricView, rows: slice, sources: Numbers, capacity: int) -> None:
        self.view = view
        self._rows = rows
        self._sources = sources
        self._vectors = np.empty((capacity, view.operator.local_rows), dtype=complex)
        self._hermitian = np.zeros((2, capacity, capacity), dtype=complex)  # V†AV and (AV)†AV
        self._bilinear = np.zeros((2, capacity, capacity), dtype=complex)  # VᵀV and VᵀAV
        self._overlaps = np.zeros((3, capacity, len(sources)), dtype=complex)  # Vᵀb, Vᵀb* and (AV)ᵀb*
        self._history: list[Complexes] = []  # The coordinates of the newest solutions.
        self._size = 0

    def guess(self, point: complex) -> tuple[Complexes, Quality]:
        """The coordinates of the Galerkin solutions, as columns, and how good they are. No long vector is touched."""
        size = self._size
        vh_av, avh_av = self._hermitian[:, :size, :size]
        vt_v, vt_av = self._bilinear[:, :size, :size]
        vt_b, vt_conj_b, avt_conj_b = self._overlaps[:, :size]
        try:
            guess = np.linalg.solve(point * np.eye(size) - vh_av, vt_conj_b.conj())
        except np.linalg.LinAlgError:
            guess = np.zeros_like(vt_b)
        green = vt_b.T @ guess + guess.T @ (vt_b + (vt_av - point * vt_v) @ guess)
        lengths = np.linalg.norm(guess, axis=0)
        # These are the terms of |b − (z − A)x|², with |b| = 1.
        quadratic = guess.conj() * ((avh_av - 2 * point.conjugate() * vh_av) @ guess)
        linear = 2 * (avt_conj_b - point * vt_conj_b) * guess
        squares = 1 + abs(point) ** 2 * lengths**2 + (quadratic + linear).real.sum(axis=0)
        rounding = CANCELLATION * (1 + (abs(point) ** 2 + avh_av.trace().real) * lengths**2)
        return guess, Quality(green, lengths, np.sqrt(np.abs(squares) + rounding))

    def expand(self, coordinates: Complexes) -> Complexes:
        """The vectors with these coordinates, one to a line."""
        return coordinates.T @ self._vectors[: self._size]

    def add(self, solution: Complexes) -> None:
        if self._size == len(self._vectors):
            self._forget()
        view, size = self.view, self._size
        basis = self._vectors[:size]
        coordinates = np.zeros(len(self._vectors), dtype=complex)
        for _ in range(2):  # Gram-Schmidt needs a second pass to be exact.
            overlaps = view.total(basis @ solution.conj()).conj()
            solution = solution - overlaps @ basis
            coordinates[:size] += overlaps
        length = view.norm(solution)
        if length > NEGLIGIBLE * np.linalg.norm(coordinates):
            coordinates[size] = length
            self._append(solution / length)
        self._history = [*self._history, coordinates][-(len(self._vectors) // 2) :]

    def _append(self, vector: Complexes) -> None:
        view, last = self.view, self._size
        self._vectors[last] = vector
        size = self._size = last + 1
        # A is symmetric, so every new row and column is Vᵀ times one of v, Av, conj(Av), A conj(v) and A conj(Av).
        images = np.empty((5, len(vector)), dtype=complex)
        images[0] = vector
        images[1] = view.product(vector)
        np.conjugate(images[1], out=images[2])
        images[3] = view.product(vector.conj())
        images[4] = view.product(images[2])
        sums = view.total(images @ self._vectors[:size].T)
        self._bilinear[:, last, :size] = self._bilinear[:, :size, last] = sums[:2]
        self._hermitian[:, :size, last] = sums[[2, 4]].conj()
        self._hermitian[:, last, :size] = sums[3:]
        own = images[:2, self._rows]
        self._overlaps[:, last] = view.total([self._sources @ own[0], *(own @ self._sources.conj().T)])

    def _forget(self) -> None:
        """Cut the basis down to the span of the newest solutions."""
        rotation, triangle = self.view.operator.comm.bcast(np.linalg.qr(np.array(self._history).T))
        size = self._size = rotation.shape[1]
        self._vectors[:size] = rotation.T @ self._vectors
        self._hermitian[:, :size, :size] = rotation.conj().T @ self._hermitian @ rotation
        self._bilinear[:, :size, :size] = rotation.T @ self._bilinear @ rotation
        self._overlaps[:, :size] = rotation.T @ self._overlaps
        self._history = list(np.pad(triangle.T, ((0, 0), (0, len(self._vectors) - size))))
