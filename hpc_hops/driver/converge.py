"""Enlarge the hierarchy, level by level, until the tolerance is met or nothing more fits."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hpc_hops.driver.disorder import PILOTS, sampling_is_faster, site_shifts
from hpc_hops.driver.estimate import Level, truncation_error
from hpc_hops.driver.plan import SAMPLING_SHARE, SOLVER_SHARE, TRUNCATION_SHARE, Plan
from hpc_hops.driver.selection import Selection, restore_selection, save_selection
from hpc_hops.driver.session import Session, release_memory
from hpc_hops.driver.sizes import Machine, most_rows
from hpc_hops.driver.survey import Survey
from hpc_hops.hierarchy.build import build_matrix, fixed_rows, spread
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.hierarchy.rules import Size, enlarged, smallest
from hpc_hops.hierarchy.selection import Frontier, find_frontier, grow
from hpc_hops.model.methods import METHODS
from hpc_hops.parallel.groups import Groups, split
from hpc_hops.parallel.lifetime import destroying
from hpc_hops.solvers.interface import Problem, Response

GROWTH = (1.8, 6.0)  # The least and the most by which the rows are meant to grow from one level to the next.
SLOPE = 1.2  # The error is expected to fall as rows^−SLOPE.
ENTRIES_PER_ADDED_ROW = 60
SMALL_SET = 1000
MOST_LEVELS = 60


def converge(session: Session, plan: Plan, machine: Machine) -> Selection:
    """Collective. Every level is solved by the sweep on all ranks, whatever solver the job names."""
    world, model = session.world, plan.model
    if session.saved is not None:
        selection = restore_selection(session, session.saved)
    else:
        rule = smallest(model, plan.job.hierarchy)
        selection = Selection(fixed_rows(world, model, rule), rule)
    shifts = np.zeros((1, model.sites))
    if plan.deviations is not None and plan.job.disorder is not None:
        shifts = site_shifts(plan, np.arange(min(plan.job.disorder.samples or PILOTS, PILOTS)))
    with destroying(split(world, 1)) as groups, session.keeping(lambda: save_selection(session, selection)):
        while not selection.ending:
            _climb(session, plan, machine, groups, selection, shifts)
            release_memory()
    return selection


def _climb(
    session: Session, plan: Plan, machine: Machine, groups: Groups, selection: Selection, shifts: np.ndarray
) -> None:
    """Solve the hierarchy in hand and judge it. Then set `selection.ending`, or put the next one in its place."""
    settings, levels = replace(plan.job.hierarchy, form="number-state"), selection.levels
    with session.timing("assembly"):
        selection.rows = spread(groups.comm, plan.model, selection.rows)
        operator = make_operator(groups.comm, build_matrix(groups.comm, plan.model, selection.rows, settings))
    with destroying(operator):
        accuracy = _solver_tolerance(plan, levels, operator.rows)
        problem = Problem(operator, groups, plan.readout, plan.spectrum, plan.job.solver, accuracy)
        with destroying(Survey(problem, shifts, plan.model.scale)) as survey, session.timing("levels"):
            session.drive(survey, f"level {len(levels) + 1}, {operator.rows:,} rows")
        with session.timing("selection"):
            frontier = find_frontier(plan.model, settings, operator, survey.weights, selection.threshold / 300)
        response, weights, mask, size = survey.response, survey.weights, operator.mask, _size(operator)
        rest = frontier.missing, frontier.blocked, response.values
        levels.append(Level(operator.rows, operator.nonzeros, survey.seconds, *rest))
    del operator, problem, survey
    release_memory()

    errors = truncation_error(plan.readout, levels)
    excess = float(session.world.bcast(np.max(errors / _allowance(plan, response, size.rows))))
    known = f"{errors.max():.1e}" if errors.max() < 1 else "not yet known"
    session.progress.line(f"level {len(levels):2}: {levels[-1].rows:>11,} rows, truncation error {known}")
    final = accuracy <= SOLVER_SHARE * plan.spectrum.tolerance
    selection.response = response if final else None
    room = most_rows(plan, size, machine)
    if (excess <= 1 and len(levels) >= 3) or not frontier.counts.any() or frontier.missing == 0:
        selection.ending = "met"
    elif plan.may_turn_to_sampling and (
        room < 1.2 * size.rows or sampling_is_faster(groups.comm, plan, selection.rows, excess)
    ):
        selection.ending = "sampling"
    elif len(levels) >= MOST_LEVELS:
        selection.ending = "levels"
    elif settings.truncation != "adaptive":
        rule = enlarged(plan.model, selection.rule, 1.5, room)
        if rule is None:
            selection.ending = "memory"
        else:
            selection.rule, selection.rows = rule, fixed_rows(groups.comm, plan.model, rule)
    elif room < 1.2 * size.rows:
        selection.ending = "memory"
    else:
        selection.threshold, added = _next_step(frontier, size, excess, room)
        with session.timing("selection"):
            rows = selection.rows
            selection.rows = grow(groups.comm, plan.model, settings, rows, mask, weights, selection.threshold, added)


def _size(operator: Operator) -> Size:
    links = operator.comm.allreduce(int(np.unpackbits(operator.mask).sum()))
    return Size(operator.comm.allreduce(len(operator.members.keys)), operator.rows, links, operator.nonzeros)


def _allowance(plan: Plan, response: Response, rows: float) -> np.ndarray:
    """The truncation error that each signal may have. If the other errors alone miss the tolerance, there is no point
    in making it much smaller than they are. A small set is held to less, since its estimate scatters and more rows
    cost next to nothing."""
    tolerance = plan.spectrum.tolerance
    others = plan.bath_errors(response.values) + response.errors["transform"]
    reserved = SOLVER_SHARE * METHODS[plan.job.solver.method].error_reserve
    reserved += SAMPLING_SHARE * (plan.deviations is not None)
    left = tolerance / (1 + tolerance) - tolerance * reserved - others
    allowed = np.maximum(left, np.maximum(TRUNCATION_SHARE * tolerance, others / 4))
    return np.asarray(allowed * min(0.2 + rows / SMALL_SET, 1.0))


def _solver_tolerance(plan: Plan, levels: list[Level], rows: int) -> float:
    """A level that cannot be the last needs only enough accuracy to be compared with the next."""
    least = SOLVER_SHARE * plan.spectrum.tolerance
    if not levels or rows < 2000:
        return least
    expected = truncation_error(plan.readout, levels).max() * (levels[-1].rows / rows) ** SLOPE
    return least if not expected > 3 * plan.spectrum.tolerance else float(max(min(0.03 * expected, 0.01), least))


def _next_step(frontier: Frontier, size: Size, excess: float, room: int) -> tuple[float, int]:
    """The threshold, and the most rows to add: equal steps that should end just inside the tolerance."""
    needed = (1.2 * min(max(excess, 1.0), 1e30)) ** (1 / SLOPE)
    growth = max(needed ** (1 / math.ceil(math.log(needed) / math.log(GROWTH[1]))), GROWTH[0])
    # A step should be worth the fixed cost of a level, which in a large aggregate is that of the dense k = 0 block.
    rows = size.rows
    added = min(max((growth - 1) * rows + 30, size.nonzeros / ENTRIES_PER_ADDED_ROW), room - rows)
    return frontier.threshold(min(8 * max(excess, 1.0), 100.0), 0.8 * added), int(min(1.2 * added, room - rows))
