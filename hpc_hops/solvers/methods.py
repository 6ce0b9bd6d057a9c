"""The solvers by their names in a job. Only the one in use is imported."""

from __future__ import annotations

import importlib

from hpc_hops.model.methods import METHODS
from hpc_hops.solvers.interface import Problem, Solver


def make_solver(problem: Problem) -> Solver:
    """Collective on all groups."""
    if problem.thermal is not None and problem.cooled is None:
        from hpc_hops.solvers.imaginary_time.solver import EmissionSolver

        return EmissionSolver(problem, make_solver)
    method = METHODS[problem.settings.method]
    solver: Solver = getattr(importlib.import_module(f"hpc_hops.solvers.{method.folder}.solver"), method.solver)(
        problem
    )
    return solver
