"""From a plan to its response: find the hierarchy, give each group a copy, and run the job's solver. All collective."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from hpc_hops.bath.fit import fit_baths
from hpc_hops.driver.budget import BATH, PARTITION, SOLVER, budget_of
from hpc_hops.driver.converge import converge
from hpc_hops.driver.disorder import with_common_disorder
from hpc_hops.driver.ladder import Ladder, average, choose_ladder
from hpc_hops.driver.plan import Plan, make_plan, save_plan
from hpc_hops.driver.selection import Selection, save_selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.sizes import (
    LINKS_PER_ROW,
    Machine,
    choose_groups,
    refuse_endless,
    refuse_oversize,
    refuse_unpreparable,
)
from hpc_hops.hierarchy.build import build_matrix, copy_for_group, fixed_rows
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.hierarchy.rules import Size, is_fixed
from hpc_hops.model.readout import readout_of
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.heap import release_memory
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.nodes import ranks_by_node
from hpc_hops.runtime.petsc import index_type
from hpc_hops.solvers.interface import Aim, Problem, Response
from hpc_hops.solvers.methods import make_solver


@dataclass(frozen=True, eq=False)
class Outcome:
    """The `response` of the last of the `matrices`, which are the copies of this rank's group, one of `groups`.

    `selection` is None for a fixed hierarchy, and `ladder` if no disorder was sampled. Only a ladder has more matrices.
    """

    response: Response
    selection: Selection | None
    matrices: tuple[Matrix, ...]
    groups: int
    ladder: Ladder | None = None

    @property
    def matrix(self) -> Matrix:
        return self.matrices[-1]

    def with_warnings(self, warnings: Sequence[str]) -> Outcome:
        return replace(self, response=replace(self.response, warnings=(*warnings, *self.response.warnings)))


@dataclass(frozen=True, eq=False)
class Detour:
    """A plan must give way to one with this longer `window`, or else to one that samples the disorder.

    The `selection` may give the next a head start.
    """

    selection: Selection | None
    window: float | None = None


def solve(session: Session, plan: Plan, begun: Selection | None = None) -> Outcome | Detour:
    """The rows grow from `begun`, if it is given."""
    machine = machine_of(session)
    with session.keeping(lambda: save_plan(plan)):
        selection, size = _find_hierarchy(session, plan, machine, begun)
        if selection is not None and selection.ending == "sampling":
            return Detour(None)
        if selection is not None and selection.ending == "window":
            last = selection.levels[-1]
            return Detour(selection, session.world.bcast(plan.longer_window(last.values, last.edges)))
        settings = plan.job.solver
        as_surveyed = (
            settings.method == "sweep" and plan.deviations is None and min(settings.groups or 1, machine.ranks) == 1
        )
        if as_surveyed and selection and selection.response:
            session.timings["solve"] += selection.levels[-1].seconds
            matrix = selection.matrix or _matrix(plan, selection, _as_one_group(session.world))
            return Outcome(selection.response, selection, (matrix,), 1)
        outcome = _solve_on_groups(session, plan, selection, choose_groups(plan, size, machine))
    response = outcome.response
    unchecked = outcome.ladder or (selection is None and plan.spectrum.common)
    if unchecked and (window := session.world.bcast(plan.longer_window(response.values, response.edges))):
        return Detour(selection, window)
    return outcome


def respond(
    session: Session,
    plan: Plan,
    operators: Sequence[Operator],
    groups: Groups,
    selection: Selection | None,
    ladder: Ladder | None,
    aim: Aim | None = None,
) -> tuple[Response, Ladder | None]:
    """Run the job's solver: on the one operator, or on samples of the disorder on all of the ladder's."""
    settings, share = plan.job.solver, plan.budget.share(SOLVER)
    vectors = max(aim.vectors if aim else 0, selection.vectors if selection else 0)
    problem = Problem(operators[-1], groups, plan.readout, plan.spectrum, settings, share, aim, plan.window)
    problem = replace(problem, thermal=plan.thermal, vectors=vectors, trace_error=plan.budget.share(PARTITION))
    problems = [replace(problem, operator=each) for each in operators]
    with session.timing("solve"):
        if ladder is not None:
            return average(session, plan, problems, ladder, selection)
        with destroying(make_solver(problems[-1])) as solver:
            session.drive(solver, f"{settings.method}, {operators[-1].rows:,} rows")
            return with_common_disorder(plan, solver.response()), None


def _solve_on_groups(session: Session, plan: Plan, selection: Selection | None, count: int) -> Outcome:
    ladder = None if plan.deviations is None else choose_ladder(session, plan, selection)
    with ExitStack() as stack:
        groups = stack.enter_context(destroying(split(session.world, count)))
        with session.timing("assembly"):
            lower = [selection.stages[level].rows for level in ladder.hierarchies[:-1]] if ladder and selection else []
            matrices = (*(matrix_on(plan, rows, groups) for rows in lower), _matrix(plan, selection, groups))
            operators = [stack.enter_context(destroying(make_operator(groups.comm, each))) for each in matrices]
        stack.enter_context(session.keeping(lambda: save_selection(session, selection) if selection else {}))
        response, ladder = respond(session, plan, operators, groups, selection, ladder)
    return Outcome(response, selection, matrices, count, ladder)


def final_operator(session: Session) -> tuple[Operator, Plan, Selection | None]:
    """The matrix on which `run` would solve the job, with one copy on all ranks. It must have no disorder, and be
    literal."""
    job, comm = session.job, session.world
    refuse_unpreparable(job, session.spare())
    readout, baths = on_root(comm, lambda: (readout_of(job), fit_baths(job, budget_of(job).share(BATH))))
    plan = make_plan(job, readout, baths)
    selection, _ = _find_hierarchy(session, plan, machine_of(session))
    matrix = _matrix(plan, selection, _as_one_group(comm))
    return make_operator(comm, matrix), plan, selection


def _as_one_group(comm: MPI.Intracomm) -> Groups:
    return Groups(comm, comm, 0, 1, MPI.COMM_NULL, np.zeros(comm.size, int))


def machine_of(session: Session) -> Machine:
    return Machine(tuple(ranks_by_node(session.world)[1]), session.spare(), index_type().itemsize)


def _find_hierarchy(
    session: Session, plan: Plan, machine: Machine, begun: Selection | None = None
) -> tuple[Selection | None, Size]:
    refuse_endless(plan)
    if is_fixed(plan.job.hierarchy):
        size = refuse_oversize(plan, machine)
        session.progress.line(f"fixed hierarchy: {size.rows:,.0f} rows")
        return None, size
    selection = converge(session, plan, machine, begun)
    last = selection.levels[-1]
    return selection, Size(last.rows, last.rows, min(LINKS_PER_ROW * last.rows, last.nonzeros), last.nonzeros)


def _matrix(plan: Plan, selection: Selection | None, groups: Groups) -> Matrix:
    settings = plan.job.hierarchy
    if selection is None:
        return build_matrix(groups.comm, plan.model, fixed_rows(groups.comm, plan.model, settings), settings)
    selection.matrix = None
    release_memory()
    return matrix_on(plan, selection.rows, groups)


def matrix_on(plan: Plan, rows: Rows, groups: Groups) -> Matrix:
    return build_matrix(groups.comm, plan.model, copy_for_group(plan.model, rows, groups), plan.job.hierarchy)
