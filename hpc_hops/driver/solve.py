"""From a plan to its response: find the hierarchy, give each group a copy, and run the job's solver. All collective."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.aggregate.readout import readout_of
from hpc_hops.bath.fit import BATH_SHARE, fit_baths
from hpc_hops.driver.converge import converge
from hpc_hops.driver.disorder import Averaging, with_common_disorder
from hpc_hops.driver.plan import SOLVER_SHARE, Plan, make_plan, save_plan
from hpc_hops.driver.selection import Selection, save_selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.sizes import Machine, choose_groups, refuse_endless, refuse_oversize, refuse_unpreparable
from hpc_hops.hierarchy.build import build_matrix, fixed_rows, spread
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.hierarchy.rules import Size, is_fixed
from hpc_hops.parallel.failure import on_root
from hpc_hops.parallel.groups import Groups, group_of, split
from hpc_hops.parallel.lifetime import destroying
from hpc_hops.solvers.interface import Problem, Response, Solver
from hpc_hops.solvers.methods import make_solver


@dataclass(frozen=True, eq=False)
class Outcome:
    """`selection` is None for a fixed hierarchy."""

    response: Response
    selection: Selection | None
    rows: int
    nonzeros: int
    groups: int


def solve(session: Session, plan: Plan) -> Outcome | None:
    """None if the plan should give way to one that samples the disorder."""
    machine = _machine(session)
    with session.keeping(lambda: save_plan(plan)):
        selection, size = _find_hierarchy(session, plan, machine)
        if selection is not None and selection.ending == "sampling":
            return None
        return _solve_on_groups(session, plan, selection, size, choose_groups(plan, size, machine))


def _solve_on_groups(session: Session, plan: Plan, selection: Selection | None, size: Size, count: int) -> Outcome:
    job = plan.job
    if selection and selection.response and (job.solver.method, count, plan.deviations is None) == ("sweep", 1, True):
        session.timings["solve"] = selection.levels[-1].seconds
        return Outcome(selection.response, selection, int(size.rows), int(size.nonzeros), 1)

    with ExitStack() as stack:
        groups = stack.enter_context(destroying(split(session.world, count)))
        with session.timing("assembly"):
            operator = stack.enter_context(destroying(_operator(plan, selection, groups)))
        tolerance = SOLVER_SHARE * job.spectrum.tolerance
        problem = Problem(operator, groups, plan.readout, plan.spectrum, job.solver, tolerance)
        stack.enter_context(session.keeping(lambda: save_selection(session, selection) if selection else {}))
        with session.timing("solve"):
            solver: Solver = make_solver(problem) if plan.deviations is None else Averaging(plan, problem)
            session.drive(stack.enter_context(destroying(solver)), f"{job.solver.method}, {operator.rows:,} rows")
            response = with_common_disorder(plan, solver.response())
        return Outcome(response, selection, operator.rows, operator.nonzeros, count)


def final_operator(session: Session) -> tuple[Operator, Plan, Selection | None]:
    """The matrix on which `run` would solve the job, with one copy on all ranks. It must have no disorder."""
    job, comm = session.job, session.world
    refuse_unpreparable(job, session.spare())
    readout, baths = on_root(comm, lambda: (readout_of(job), fit_baths(job, BATH_SHARE * job.spectrum.tolerance)))
    plan = make_plan(job, readout, baths)
    selection, _ = _find_hierarchy(session, plan, _machine(session))
    return _operator(plan, selection, Groups(comm, comm, 0, 1, MPI.COMM_NULL)), plan, selection


def _machine(session: Session) -> Machine:
    return Machine(session.world.size, session.spare(), PETSc.IntType().itemsize)


def _find_hierarchy(session: Session, plan: Plan, machine: Machine) -> tuple[Selection | None, Size]:
    refuse_endless(plan)
    if is_fixed(plan.job.hierarchy):
        size = refuse_oversize(plan, machine)
        session.progress.line(f"fixed hierarchy: {size.rows:,.0f} rows")
        return None, size
    selection = converge(session, plan, machine)
    last = selection.levels[-1]
    return selection, Size(last.rows, last.rows, min(3 * last.rows, last.nonzeros), last.nonzeros)


def _operator(plan: Plan, selection: Selection | None, groups: Groups) -> Operator:
    settings = plan.job.hierarchy
    rows = _copy_for_group(plan, selection.rows, groups) if selection else fixed_rows(groups.comm, plan.model, settings)
    return make_operator(groups.comm, build_matrix(groups.comm, plan.model, rows, settings))


def _copy_for_group(plan: Plan, rows: Rows, groups: Groups) -> Rows:
    world, mine = groups.world, rows
    members = [group_of(rank, world.size, groups.count) for rank in range(world.size)]
    for index in range(groups.count):
        copy = spread(world, plan.model, rows, range(members.index(index), members.index(index) + members.count(index)))
        if index == groups.index:
            mine = copy
    return mine
