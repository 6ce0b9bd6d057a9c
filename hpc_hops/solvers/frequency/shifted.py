"""Linear solves with z − A, by PETSc's KSP."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from hpc_hops.arrays import Complexes
from hpc_hops.errors import HopsError
from hpc_hops.solvers.options import PREFIX, SolverOptions
from hpc_hops.solvers.petsc import (
    DIRECT_LIFT,
    DIRECT_ROWS,
    FIRST_ITERATIONS,
    INCOMPLETE_LIFT,
    LAST_LIFT,
    MOST_ITERATIONS,
    direct_options,
    reason_name,
)
from hpc_hops.solvers.symmetric import SymmetricView


class ShiftedSystem:
    """Solves by GMRES with ILU(0), which works because the rows come deepest first. Collective on the operator's ranks.

    If that fails, the paper's form is rescaled. If it still fails, and the user has not chosen a method or a limit, the
    system moves on for good to a full factorisation, or to a long restart where the matrix is too large for one.
    `width` is about that of the spectrum.
    """

    def __init__(self, view: SymmetricView, options: SolverOptions, width: float) -> None:
        self.view = view
        self.options = options
        self.width = width
        self.iterations = 0
        self.rescaled = False
        self._mat = view.operator.mat
        self._diagonal = self._mat.getDiagonal()
        self._solution, self._right = self._mat.createVecs()
        self._lifted = self._mat.copy()
        self._ksp = PETSc.KSP()
        self._point: complex | None = None
        self._lift = INCOMPLETE_LIFT
        self._last_resort = options.sets("ksp_type", "pc_type", "ksp_max_it")
        limit = MOST_ITERATIONS if self._last_resort else FIRST_ITERATIONS
        self._defaults: dict[str, object] = {"ksp_type": "gmres", "ksp_max_it": limit}
        if not options.sets("ksp_type"):
            self._defaults["ksp_pc_side"] = "right"

    def solve(self, point: complex, right: Complexes, reduction: float) -> Complexes:
        """Solve (point − A) x = right, until the residual has fallen by the factor `reduction`."""
        while True:
            with self.options.applied(self._defaults):
                self._prepare(point)
                self._right.array[:] = -right if self.rescaled else -self.view.native(right)
                if not self.options.sets("ksp_rtol"):
                    self._ksp.setTolerances(rtol=reduction)
                with self._shifted(point):
                    self._ksp.solve(self._right, self._solution)
            self.iterations += self._ksp.getIterationNumber()
            reason = self._ksp.getConvergedReason()
            if reason > 0:
                solution = self._solution.array_r
                return np.array(solution if self.rescaled else self.view.balanced(solution))
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            self.escalate(point, f"{name} after {self._ksp.getIterationNumber()} iterations")

    def escalate(self, point: complex, symptom: str) -> None:
        """Change to the more robust method, or give up if that has been done."""
        self._ksp.destroy()
        self._point = None
        if self.view.scale is not None and not self.rescaled:
            self._rescale(self.view.scale)
            return
        if self._last_resort:
            if self.options.given:
                remedy = "Change or remove the PETSc options (solver.petsc_options, PETSC_OPTIONS)"
            else:
                remedy = 'Raise spectrum.lorentzian_fwhm, or try solver.method = "time"'
            frequency = point.real + self.view.operator.origin
            raise HopsError(f"the linear solver did not converge at frequency {frequency:.8g} ({symptom}). {remedy}")
        self._last_resort = True
        if self.view.operator.rows <= DIRECT_ROWS:
            self._defaults |= direct_options(self.view.operator.comm.size)
            self._lift = DIRECT_LIFT
        else:
            self._defaults |= {"ksp_gmres_restart": 100, "ksp_max_it": MOST_ITERATIONS}
            self._lift = LAST_LIFT

    def destroy(self) -> None:
        for thing in (self._ksp, self._lifted, self._diagonal, self._solution, self._right):
            thing.destroy()
        if self.rescaled:
            self._mat.destroy()

    def _rescale(self, scale: Complexes) -> None:
        """Change to the symmetric form. GMRES minimises a plain norm, which sees only the largest rows once their
        scales span sixteen decades."""
        self._mat = self._mat.copy()
        self.rescaled = True
        self._solution.array[:] = 1 / scale
        self._right.array[:] = scale
        for mat in (self._mat, self._lifted):
            mat.diagonalScale(self._solution, self._right)

    def _prepare(self, point: complex) -> None:
        if not self._ksp:
            self._ksp.create(self.view.operator.comm)
            self._ksp.setOptionsPrefix(PREFIX)
            self._ksp.setOperators(self._mat, self._lifted)
            self._ksp.setFromOptions()
        if point != self._point:
            # Without iterations to correct it, the preconditioner has to be the matrix itself.
            lift = 0.0 if self._ksp.getType() == "preonly" else self._lift * self.width
            self._set_diagonal(self._lifted, complex(point.real, max(point.imag, lift)))
            self._point = point

    @contextmanager
    def _shifted(self, point: complex) -> Iterator[None]:
        """Borrow the operator's matrix as A − z, which saves a copy of it."""
        self._set_diagonal(self._mat, point)
        try:
            yield
        finally:
            self._mat.setDiagonal(self._diagonal)

    def _set_diagonal(self, mat: PETSc.Mat, point: complex) -> None:
        self._solution.array[:] = self._diagonal.array_r - point
        mat.setDiagonal(self._solution)
