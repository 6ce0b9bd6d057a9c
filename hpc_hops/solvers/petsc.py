"""What the solvers that rest on PETSc share: its direct solver, and the names of its failures."""

from __future__ import annotations

DIRECT_ROWS = 30_000  # Up to so many rows a full LU takes seconds. Beyond that its fill outgrows the matrix.


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for the reason why a solver has failed."""
    names = (name for name, value in vars(reasons).items() if name.startswith("DIVERGED") and value == code)
    return next(names, f"reason {code}")


def minimum_degree() -> str:
    """The name of a minimum-degree ordering. SuiteSparse's is ten times quicker than PETSc's own."""
    from petsc4py import PETSc

    return "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "qmd"


def direct_options(ranks: int) -> dict[str, object]:
    """The options for a full LU on every rank. Minimum degree fills in far less here than the default ordering."""
    if ranks == 1:
        return {"pc_type": "lu", "pc_factor_mat_ordering_type": minimum_degree()}
    return {"pc_type": "redundant", "redundant_pc_factor_mat_ordering_type": minimum_degree()}
