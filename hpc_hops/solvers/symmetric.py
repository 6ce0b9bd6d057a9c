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
        self.scale = _scale(operator)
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
        """Return A times a vector. The array is overwritten by the next call."""
        if self.sparse is not None:
            return self.balanced(self.sparse @ self.native(values))
        self._in.array[:] = self.native(values)
        self.operator.mat.mult(self._in, self._out)
        return self.balanced(self._out.array_r)

    def total(self, local: Any) -> np.ndarray:
        """Return the sum of an array over the ranks."""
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


def _scale(operator: Operator) -> Complexes | None:
    if operator.log_scales is None:
        return None
    if operator.comm.allreduce(int(np.any(np.abs(operator.log_scales.real) > np.log(LARGEST_SCALE)))):
        raise HopsError(
            "at this depth the variables of the paper's form span more than floating-point numbers can hold; "
            'set hierarchy.form = "number-state", which gives the same spectrum'
        )
    return operator.members.for_each_row(np.exp(operator.log_scales))
