"""Either form of the hierarchy, seen as one complex-symmetric matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Complexes
from hpc_hops.errors import HopsError

if TYPE_CHECKING:
    from hpc_hops.hierarchy.operator import Operator

LARGEST_SCALE = 1e250  # A larger factor between the two forms of a row would overflow.


class SymmetricView:
    """Products with A = D⁻¹ B D on NumPy arrays of local rows, where B is the operator's matrix.

    For the number-state form D = 1. For the paper's form D_k = √(Π k! pᵏ), which spans many decades, so that a plain
    norm of its vectors says nothing about the spectrum: errors are measured after dividing by `scale`.
    Every method is collective on the operator's communicator. Without PETSc, `sparse` is the matrix for SciPy.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.scale = None if operator.symmetric else _scale(operator)
        self.sparse: Any = None
        if operator.mat is None:
            from scipy.sparse import csr_matrix

            offsets, columns, values = operator.own
            self.sparse = csr_matrix((values, columns, offsets), shape=(operator.rows,) * 2)
        else:
            self._in, self._out = operator.mat.createVecs()

    def balanced(self, values: Complexes) -> Complexes:
        """Convert from the operator's variables to the symmetric ones. The argument itself may be returned."""
        return values if self.scale is None else values / self.scale

    def native(self, values: Complexes) -> Complexes:
        """Convert from the symmetric variables to the operator's."""
        return values if self.scale is None else values * self.scale

    def product(self, values: Complexes) -> Complexes:
        """A times a vector. The array is overwritten by the next call."""
        if self.sparse is not None:
            return np.asarray(self.sparse @ values, complex)
        self._in.array[:] = self.native(values)
        self.operator.mat.mult(self._in, self._out)
        return self.balanced(self._out.array_r)

    def total(self, local: Any) -> np.ndarray:
        """The sum of an array over the ranks."""
        values = np.array(local, order="C")
        if self.operator.comm.size > 1:
            self.operator.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def norm(self, values: Complexes) -> float:
        return float(np.sqrt(self.total([np.vdot(values, values).real])[0]))

    def destroy(self) -> None:
        if self.sparse is None:
            self._in.destroy()
            self._out.destroy()


def _scale(operator: Operator) -> Complexes:
    """Find D from the matrix alone: D_r/D_c = √(B_rc/B_cr) on every link, followed outwards from the rows with k = 0.

    The sign of each root is free, since it only flips the sign of a row and its column.
    """
    from petsc4py import PETSc

    mat = operator.mat
    transposed = mat.transpose(PETSc.Mat())
    pointers, columns, entries = mat.getValuesCSR()
    mirrored = transposed.getValuesCSR()[2]
    transposed.destroy()
    linked = (entries != 0) & (mirrored != 0)
    ratios = np.divide(entries, mirrored, out=np.ones_like(entries), where=linked)
    # D² itself would overflow, so its logarithm and its phase are carried apart.
    links, gains, turns = (
        PETSc.Mat().createAIJ(mat.getSizes(), csr=(pointers, columns, np.where(linked, values, 0j)), comm=operator.comm)
        for values in (1.0, np.log(np.abs(ratios)), ratios / np.abs(ratios))
    )
    source, sums = mat.createVecs()

    def times(matrix: PETSc.Mat, values: np.ndarray) -> Complexes:
        source.array[:] = values
        matrix.mult(source, sums)
        return np.array(sums.array_r)

    logarithms = np.zeros(operator.local_rows)
    phases = np.zeros(operator.local_rows, dtype=complex)
    phases[operator.ground] = 1
    while True:
        known = phases != 0
        counts = times(links, known).real
        new = ~known & (counts > 0)
        if not operator.comm.allreduce(int(new.sum())):
            break
        logarithms[new] = (times(links, logarithms) + times(gains, known))[new].real / counts[new]
        phases[new] = times(turns, phases)[new] / counts[new]
    for thing in (links, gains, turns, source, sums):
        thing.destroy()
    if operator.comm.allreduce(int(np.any(np.abs(logarithms) / 2 > np.log(LARGEST_SCALE)))):
        raise HopsError(
            "at this depth the variables of the paper's form span more than floating-point numbers can hold; "
            'set hierarchy.form = "number-state", which gives the same spectrum'
        )
    return np.exp(logarithms / 2) * np.sqrt(np.where(known, phases, 1))
