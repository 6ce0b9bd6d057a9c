"""Linear solves with z − A by SciPy, for the points that shifted Lanczos cannot finish if there is no PETSc."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu

from hpc_hops.arrays import Complexes
from hpc_hops.errors import HopsError
from hpc_hops.runtime.petsc import GET_PETSC
from hpc_hops.solvers.petsc import (
    DIRECT_LIFT,
    DIRECT_ROWS,
    FIRST_ITERATIONS,
    INCOMPLETE_LIFT,
    LAST_LIFT,
    MOST_ITERATIONS,
)
from hpc_hops.solvers.symmetric import SymmetricView

CYCLE = 20  # GCROT restarts after so many iterations, and carries as many vectors over.
RELATIVE = "rtol" if "rtol" in inspect.signature(gcrotmk).parameters else "tol"  # Its name before SciPy 1.12.


class SciPySystem:
    """Takes the place of `ShiftedSystem` on one rank without PETSc.

    SciPy has no ILU(0), so this uses GCROT with symmetric Gauss-Seidel, and a full LU if that fails.
    """

    rescaled = False

    def __init__(self, view: SymmetricView, width: float) -> None:
        self.view = view
        self.width = width
        self.iterations = 0
        self._last_resort = False
        self._point: complex | None = None
        self._inverse: Any = None

    def solve(self, point: complex, right: Complexes, reduction: float) -> Complexes:
        """Solve (point − A) x = right, until the residual has fallen by the factor `reduction`."""

        def product(values: Complexes) -> Complexes:
            self.iterations += 1
            return point * values - self.view.product(values)

        shifted = LinearOperator((len(right),) * 2, product, dtype=complex)
        while True:
            if point != self._point:
                self._inverse = self._preconditioner(point)
                self._point = point
            cycles = (MOST_ITERATIONS if self._last_resort else FIRST_ITERATIONS) // CYCLE
            options = {"M": self._inverse, "m": CYCLE, "maxiter": cycles, "atol": 0, RELATIVE: reduction}
            solution, failed = gcrotmk(shifted, right + 0j, **options)
            if not failed:
                return np.asarray(solution)
            self.escalate(point, f"{cycles * CYCLE} iterations")

    def escalate(self, point: complex, symptom: str) -> None:
        """Change to the more robust method, or give up if that has been done."""
        if self._last_resort:
            raise HopsError(
                f"the linear solver did not converge at frequency {point.real + self.view.operator.origin:.8g} "
                f'({symptom}). Raise spectrum.lorentzian_fwhm, or try solver.method = "time" with PETSc. {GET_PETSC}'
            )
        self._last_resort = True
        self._point = None

    def destroy(self) -> None:
        self._inverse = None

    def _preconditioner(self, point: complex) -> LinearOperator:
        rows = self.view.operator.rows
        direct = self._last_resort and rows <= DIRECT_ROWS
        lift = DIRECT_LIFT if direct else LAST_LIFT if self._last_resort else INCOMPLETE_LIFT
        lifted = complex(point.real, max(point.imag, lift * self.width))
        matrix = (lifted * sparse.identity(rows) - self.view.sparse).tocsc()
        if direct:
            return LinearOperator(matrix.shape, splu(matrix, permc_spec="MMD_AT_PLUS_A").solve, dtype=complex)
        # The factors of a triangle are that triangle, and SuperLU is the quickest way to solve with one.
        lower = splu(sparse.tril(matrix, format="csc"), "NATURAL", diag_pivot_thresh=0)
        diagonal = matrix.diagonal()
        return LinearOperator(matrix.shape, lambda b: lower.solve(diagonal * lower.solve(b), "T"), dtype=complex)
