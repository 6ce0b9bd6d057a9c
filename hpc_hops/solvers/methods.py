"""The solvers of a response that starts from the ground state. Each is imported only when it is used."""

from __future__ import annotations

import importlib
from collections.abc import Collection
from typing import TYPE_CHECKING, Protocol

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.model.methods import METHODS
from hpc_hops.runtime.task import Task
from hpc_hops.solvers.interface import Problem, Response, Solver

if TYPE_CHECKING:
    from hpc_hops.hierarchy.outer_rows import SolutionWeights
    from hpc_hops.model.forms import Forms
    from hpc_hops.solvers.adjoint import Adjoint
    from hpc_hops.solvers.broadening import Sampling
    from hpc_hops.solvers.lanczos.batched import Batch
    from hpc_hops.solvers.lanczos.task import Guide, Shortcut


class WeighingTask(Task, Protocol):
    """A task that solves a problem and weighs its rows. `SolveAndWeigh` explains the members."""

    response: Response
    weights: SolutionWeights
    guide: Guide | None
    seconds: float

    def destroy(self) -> None: ...


class BatchSolver(Protocol):
    """Solves several samples of the disorder in each pass over the matrix."""

    def solve(self, shifts: Reals, weights: Reals, sizes: Reals) -> Batch: ...

    def destroy(self) -> None: ...


class Solvers:
    """Makes the four kinds of solver that an observable needs. All are collective.

    These start from the readout's vectors on the rows without quanta. `scale` is a typical energy of the hierarchy.
    """

    def __init__(self, scale: float) -> None:
        self.scale = scale

    def spectrum(self, problem: Problem) -> Solver:
        """Return the solver that solver.method names."""
        method = METHODS[problem.settings.method]
        module = importlib.import_module(f"hpc_hops.solvers.{method.folder}.solver")
        solver: Solver = getattr(module, method.solver)(problem)
        return solver

    def weighing(
        self, problem: Problem, guide: Guide | None, expected: Complexes | None, shortcut: Shortcut | None
    ) -> WeighingTask:
        from hpc_hops.solvers.lanczos.task import SolveAndWeigh

        return SolveAndWeigh(problem, self.scale, guide=guide, expected=expected, shortcut=shortcut)

    def relative_weights(self, weights: SolutionWeights, response: Response) -> SolutionWeights:
        """Complete the weights, once they have been averaged, so that a row's score is a relative error."""
        return weights

    def batch(self, problem: Problem, rule: Sampling) -> BatchSolver:
        from hpc_hops.solvers.lanczos.batched import BatchLanczos

        return BatchLanczos(problem, rule)

    def adjoint(self, problem: Problem, forms: Forms, wanted: Collection[str], memory: float) -> Adjoint:
        from hpc_hops.solvers.adjoint import Adjoint

        return Adjoint(problem, forms, wanted, memory)
