"""The solvers by their names in a job. Only the one in use is imported."""

from __future__ import annotations

import importlib

from hpc_hops.solvers.interface import Problem, Solver

CLASSES = {"sweep": "SweepSolver", "frequency": "FrequencySolver", "time": "TimeSolver"}


def make_solver(problem: Problem) -> Solver:
    """Collective on all groups."""
    method = problem.settings.method
    solver: Solver = getattr(importlib.import_module(f"hpc_hops.solvers.{method}.solver"), CLASSES[method])(problem)
    return solver
