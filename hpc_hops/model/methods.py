"""The values of solver.method, with what must be known of each before its solver is imported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    """One way to solve the hierarchy.

    Attributes:
        folder: Its code is in solvers/`folder`/solver.py.
        solver: The name of its class there.
        groups_share: The work that is independent enough for groups of ranks to share it.
        vectors: The vectors over the rows that it holds at its peak. benchmarks/memory.py checks the three counts.
        vectors_per_start: The further vectors that it holds for each start vector.
        matrix_copies: The copies of the matrix that it makes.
        error_reserve: So many of the solver's shares of the tolerance are set aside for it while the rows are chosen.
            One is enough for shifted Lanczos, whose errors are known by then.
        needs_symmetry: Whether A must be complex symmetric.
        takes_window: Whether it can stop at the end of a window on c(t).
        needs_petsc: Whether it needs PETSc on a single rank too.
    """

    folder: str
    solver: str
    groups_share: Literal["nothing", "frequencies", "start vectors"]
    vectors: int = 0
    vectors_per_start: int = 0
    matrix_copies: float = 0.0
    error_reserve: float = 2.5
    needs_symmetry: bool = False
    takes_window: bool = False
    needs_petsc: bool = False


METHODS = {
    # Its start vectors share a pass over the matrix, so groups would only repeat that.
    "sweep": Method(
        "lanczos",
        "LanczosSolver",
        "nothing",
        vectors_per_start=3,
        error_reserve=1.0,
        needs_symmetry=True,
        takes_window=True,
    ),
    "frequency": Method("frequency", "FrequencySolver", "frequencies", vectors=95, matrix_copies=2.2, needs_petsc=True),
    "time": Method("time", "TimeSolver", "start vectors", vectors_per_start=8, needs_petsc=True),
}
EXCITONS = "excitons"  # One more value of solver.method. It has no hierarchy to solve, and is approximate.


def method_of(name: str) -> Method:
    """Redfield theory has no hierarchy, and gets the entry of shifted Lanczos."""
    return METHODS["sweep" if name == EXCITONS else name]
