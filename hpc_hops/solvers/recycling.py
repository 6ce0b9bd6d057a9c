"""A first guess at each frequency, from the solutions at its neighbours."""

from __future__ import annotations

import numpy as np

from hpc_hops.solvers.symmetric import SymmetricView

NEGLIGIBLE = 1e-13


class RecentSolutions:
    """An orthonormal basis V of recent solutions, and the projection of (z − A) x = b on it.

    The solutions are rational in z, so a few of them extrapolate far. When the basis is full, it is cut down to the
    newer half. `sources` are the right-hand sides b as rows over the sites. Collective.
    """

    def __init__(self, view: SymmetricView, sources: np.ndarray, capacity: int) -> None:
        self.view, self.sources = view, sources
        self._vectors = np.empty((capacity, view.operator.local_rows), dtype=complex)
        self._matrix = np.zeros((capacity, capacity), dtype=complex)
        self._sources = np.zeros((capacity, len(sources)), dtype=complex)
        self._history: list[np.ndarray] = []
        self._size = 0

    def guess(self, point: complex) -> np.ndarray:
        """The Galerkin solution for each source, as rows."""
        size = self._size
        shifted = point * np.eye(size) - self._matrix[:size, :size]
        try:
            coefficients = np.linalg.solve(shifted, self._sources[:size])
        except np.linalg.LinAlgError:
            coefficients = np.zeros_like(self._sources[:size])
        return coefficients.T @ self._vectors[:size]

    def add(self, solution: np.ndarray) -> None:
        if self._size == len(self._vectors):
            self._forget()
        view, size = self.view, self._size
        basis = self._vectors[:size]
        coordinates = np.zeros(len(self._vectors), dtype=complex)
        for _ in range(2):
            overlaps = view.total(basis @ solution.conj()).conj()
            solution = solution - overlaps @ basis
            coordinates[:size] += overlaps
        length = view.norm(solution)
        if length > NEGLIGIBLE * np.linalg.norm(coordinates):
            coordinates[size] = length
            self._append(solution / length)
        self._history = [*self._history, coordinates][-(len(self._vectors) // 2) :]

    def _append(self, vector: np.ndarray) -> None:
        view, last = self.view, self._size
        self._vectors[last] = vector
        self._size += 1
        basis = self._vectors[: self._size]
        self._matrix[: last + 1, last] = view.total(basis @ view.product(vector).conj()).conj()
        # The new row v̄ᵀAV is Vᵀ(A v̄), because A is symmetric.
        self._matrix[last, : last + 1] = view.total(basis @ view.product(vector.conj()))
        ground = vector[view.operator.ground]
        self._sources[last] = view.total(self.sources[:, : len(ground)] @ ground.conj())

    def _forget(self) -> None:
        rotation, triangle = self.view.operator.comm.bcast(np.linalg.qr(np.array(self._history).T))
        size = self._size = rotation.shape[1]
        self._vectors[:size] = rotation.T @ self._vectors
        self._matrix[:size, :size] = rotation.conj().T @ self._matrix @ rotation
        self._sources[:size] = rotation.conj().T @ self._sources
        self._history = list(np.pad(triangle.T, ((0, 0), (0, len(self._vectors) - size))))
