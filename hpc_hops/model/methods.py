"""The values of solver.method, with what must be known of each before its solver is imported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    """Its solver is the class `solver` in solvers/`folder`/solver.py.

    `groups_share` says which work is independent enough for groups of ranks to gain from it. At its peak the solver
    holds `vectors` over the rows, `vectors_per_start` more for each start vector, and `matrix_copies` beside the
    matrix; benchmarks/memory.py checks these. `error_reserve` is how many of the solver's shares of the tolerance are
    set aside for it while the rows are selected. That is 1 for the sweep, whose errors are known by then.
    A method that `takes_window` can stop at the end of a flat top on c(t). One that `needs_petsc` does so on one
    rank too.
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
    """What is said of a hierarchy for a job that has none is what the sweep would need."""
    return METHODS["sweep" if name == EXCITONS else name]
