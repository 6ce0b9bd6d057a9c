"""What the linear solvers share: their limits, PETSc's direct solver, and the names of its failures."""

from __future__ import annotations

DIRECT_ROWS = 30_000  # Up to so many rows a full LU takes seconds. Beyond that its fill outgrows the matrix.
FIRST_ITERATIONS = 300  # After so many, a stronger preconditioner is likely to be quicker.
MOST_ITERATIONS = 20_000  # After so many with the strongest preconditioner, the solve is given up.

# A preconditioner is built for a point that is lifted above the real axis, by a share of the width of the spectrum.
# That keeps its pivots from vanishing when γ = 0 and a frequency lies on a site energy.
INCOMPLETE_LIFT = 0.02  # This keeps an incomplete factorisation stable, and still close to the matrix.
LAST_LIFT = 0.2  # If that has failed and the matrix is too large for a full LU, stability matters more.
DIRECT_LIFT = 1e-6  # A full LU should be nearly exact.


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
