"""A as a PETSc matrix, for as long as a solver needs it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.runtime.petsc import has_petsc

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True, eq=False)
class Operator(Matrix):
    """A `Matrix` on the ranks of `comm`. The PETSc matrix `mat` and the Lanczos kernels share its arrays.

    Without PETSc there is one rank, and `mat` is None.
    """

    comm: MPI.Intracomm
    mat: Any

    def shift_sites(self, shifts: Reals) -> None:
        """Move the sites by these energies from where `diagonal` has them, in place. Collective.

        Any further `shifts` move the couplings of the model's pairs from where they were assembled.
        """
        values = self.own[2]
        values[self.varied.places] = self.varied.values + self.whole_shifts(shifts)[self.varied.shifts]
        if self.mat is None:
            values[self._diagonal_places] = self.diagonal + shifts[self.row_sites]
            return
        diagonal = self.mat.createVecLeft()
        diagonal.array = self.diagonal + shifts[self.row_sites]
        self.mat.setDiagonal(diagonal)
        diagonal.destroy()

    def destroy(self) -> None:
        """Free the PETSc matrix, but not the arrays. Collective."""
        if self.mat is not None:
            self.mat.destroy()

    @cached_property
    def _diagonal_places(self) -> Indices:
        offsets, columns, _ = self.own
        return np.flatnonzero(columns == np.repeat(np.arange(self.rows, dtype=columns.dtype), np.diff(offsets)))


def make_operator(comm: MPI.Intracomm, matrix: Matrix, shifts: Reals | None = None) -> Operator:
    """Hand the arrays to PETSc, on as many ranks as assembled them. Collective.

    A matrix that has been used before needs `shifts`: its sites are put that far from where it was assembled.
    """
    operator = Operator(**vars(matrix), comm=comm, mat=_aij(comm, matrix) if has_petsc() else None)
    if shifts is not None:
        operator = replace(operator, diagonal=matrix.diagonal + shifts[matrix.row_sites])
        operator.shift_sites(np.zeros_like(shifts))
    return operator


def _aij(comm: MPI.Intracomm, matrix: Matrix) -> Any:
    from petsc4py import PETSc

    offsets, places, values = matrix.other
    # PETSc renumbers the columns of the second block in place, so it gets a copy of its own.
    blocks = (matrix.own, (offsets, matrix.ghosts[places], values)) if comm.size > 1 else matrix.own
    return PETSc.Mat().createAIJWithArrays(((matrix.local_rows, matrix.rows),) * 2, blocks, comm=comm)
