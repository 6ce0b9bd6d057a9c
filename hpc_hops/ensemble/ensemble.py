"""What every kind of average offers. Each wraps the plan of any observable. All methods are collective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from mpi4py import MPI

from hpc_hops.arrays import Indices, Reals
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.hierarchy.rules import Size
from hpc_hops.planning.distribution import Samples
from hpc_hops.planning.memory import Machine
from hpc_hops.planning.plan import Plan
from hpc_hops.refinement.estimate import Step
from hpc_hops.refinement.row_sample import RowSample
from hpc_hops.refinement.step import StepSolution
from hpc_hops.refinement.truncation import Truncation
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.interface import Aim, Problem, Response

REDFIELD = -1  # This stands for Redfield theory among the numbers of refinement steps.


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of a multilevel Monte Carlo average. A single complex has one level and one sample.

    Attributes:
        steps: The numbers of the refinement steps that serve as levels, from the cheapest up. The first may be
            `REDFIELD`. A fixed hierarchy counts as step 0.
        costs: What one sample costs on each level.
        scatters: Roughly, the standard deviation of each term of the average over the noise that is allowed.
        samples: How many samples each term has had, once the average has been made.
        sizes: The sizes of the signals against which the errors of those solves were held.
    """

    steps: tuple[int, ...]
    costs: tuple[float, ...] = (1.0,)
    scatters: tuple[float, ...] = ()
    samples: tuple[int, ...] = ()
    sizes: Reals | None = None

    @property
    def hierarchies(self) -> tuple[int, ...]:
        return tuple(step for step in self.steps if step != REDFIELD)


@dataclass(frozen=True, eq=False)
class Solution:
    """The averaged `response`, with all that is needed to compute it again at other parameters.

    Each of the `groups` of ranks has its own `matrices`, one for each hierarchy among the `levels`.
    """

    response: Response
    truncation: Truncation
    levels: Levels
    matrices: tuple[Matrix, ...]
    groups: int

    def with_warnings(self, warnings: Sequence[str]) -> Solution:
        return replace(self, response=replace(self.response, warnings=(*warnings, *self.response.warnings)))


@dataclass(frozen=True, eq=False)
class Ensemble(ABC):
    """The complexes over which the observable of a `plan` is averaged. It is the `Target` of a refinement."""

    plan: Plan

    @property
    @abstractmethod
    def convergence_order(self) -> float:
        """The truncation error is expected to fall as the number of rows to the power of minus this."""

    @abstractmethod
    def solve_step(
        self, problem: Problem, earlier: Sequence[Step], shortcut: RowSample | None, machine: Machine, runtime: Runtime
    ) -> StepSolution:
        """Solve the refinement step that follows the `earlier` ones, and weigh its rows."""

    @abstractmethod
    def samples(self, numbers: Indices) -> Samples:
        """Return the complexes with these numbers."""

    @abstractmethod
    def group_count(self, size: Size, machine: Machine) -> int:
        """Return the number of groups of ranks that is fastest for a hierarchy of this size."""

    @abstractmethod
    def choose_levels(self, truncation: Truncation, runtime: Runtime) -> Levels: ...

    @abstractmethod
    def respond(
        self, problems: Sequence[Problem], truncation: Truncation, levels: Levels, runtime: Runtime
    ) -> tuple[Response, Levels]:
        """Average over the problems, one for each hierarchy among the levels. Levels with samples keep just those."""

    @abstractmethod
    def smooth_aim(self, error: float, earlier: Solution) -> Aim:
        """Return the aim of solves that repeat an earlier solution, so that they leave this error in the average."""

    def prepared(self, runtime: Runtime) -> Self:
        """Do what must precede the refinement."""
        return self

    def sampling_is_faster(self, comm: MPI.Intracomm, rows: Rows, excess: float, is_full: bool) -> bool:
        """Say whether to give up this treatment of the disorder, whose error on these rows is `excess` times too large.

        If the memory `is_full`, the rows cannot grow.
        """
        return False

    def average(self, truncation: Truncation, runtime: Runtime) -> Solution:
        """Give each group of ranks its copy of the hierarchies, and compute the averaged response on them."""
        basis, levels = self.plan.basis, self.choose_levels(truncation, runtime)
        with destroying(split(runtime.comm, self.groups_for(truncation.size, runtime))) as groups, ExitStack() as stack:
            with runtime.timings.phase("assembly"):
                lower = [basis.matrix_for_group(groups, truncation.kept[step].rows) for step in levels.hierarchies[:-1]]
                matrices = (*lower, truncation.matrix(basis, groups))
                operators = [stack.enter_context(destroying(make_operator(groups.comm, each))) for each in matrices]
            problems = self.problems(operators, groups, truncation)
            with runtime.timings.phase("solve"):
                saving = runtime.saving(partial(truncation.save, runtime.comm))
                response, levels = self.respond(problems, truncation, levels, saving)
        return Solution(self.plan.with_common_disorder(response), truncation, levels, matrices, groups.count)

    def groups_for(self, size: Size, runtime: Runtime) -> int:
        given = self.plan.job.solver.groups
        return min(given, runtime.comm.size) if given else self.group_count(size, Machine.of(runtime))

    def problems(
        self, operators: Sequence[Operator], groups: Groups, truncation: Truncation, aim: Aim | None = None
    ) -> list[Problem]:
        *lower, last = (replace(self.plan.problem(each, groups), aim=aim, hints=truncation.hints) for each in operators)
        return [*(replace(each, errors_cancel=True) for each in lower), last]
