"""Solve one level of a growing hierarchy, and find what it says about the next. Collective."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import Complexes, Masks, Reals
from hpc_hops.driver.budget import BATH, PARTITION, SOLVER, TRANSFORM, WINDOW, Parts
from hpc_hops.driver.estimate import FEWEST_LEVELS, Level, derived_truncation_error, truncation_error
from hpc_hops.driver.growth import GROWTH
from hpc_hops.driver.importance import MOST_IN_RANGE
from hpc_hops.driver.ladder import Tried, trial_samples
from hpc_hops.driver.pilots import Pilots, suits_groups
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samples import PILOTS, Samples, pilots_of
from hpc_hops.driver.selection import Selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.sketch import sketch_of
from hpc_hops.driver.survey import Survey
from hpc_hops.driver.trials import Trials
from hpc_hops.driver.window import SLACK, edge_sizes
from hpc_hops.hierarchy.build import build_matrix, size_of, spread
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.hierarchy.outside import Weights
from hpc_hops.hierarchy.rules import Size
from hpc_hops.hierarchy.selection import Frontier, find_frontier
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.groups import Groups
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.solvers.interface import POPULATION_SHARES, Problem, Response

LISTED_HOPS = 300  # The next threshold lies within this factor below the last, so weaker hops need only be summed.
# The estimate of a small set scatters, and more rows cost it next to nothing. So a set of no rows is held to this share
# of its allowance, and the share rises by 1 over SMALL_SET rows.
STRICTEST, SMALL_SET = 0.2, 1000
# A level that cannot be the last is solved only well enough to be compared with the next: to this share of its expected
# error, and to ROUGHEST at least. That is done where the error is expected to be FAR times the tolerance, and the
# level has enough rows for its time to count.
ROUGH_SHARE, ROUGHEST, FAR, FEW_ROWS = 0.03, 0.01, 3, 2000
# A level may take so many times the steps of the last, and so many more, before its sweep is suspected of stalling.
PATIENCE, LEAST_PATIENCE = 4, 1000
SKETCH_MARGIN = 1.1  # On a δ from a sample of the states, for the scatter of that sample.


@dataclass(frozen=True, eq=False)
class Findings:
    """What a solved level says about the next. `excess` is its truncation error over what is allowed.

    A level whose sweep has `stalled` serves only to choose the rows of the next.
    """

    size: Size
    mask: Masks
    weights: Weights
    frontier: Frontier
    excess: float
    stalled: bool


def solve_level(session: Session, plan: Plan, groups: Groups, selection: Selection, room: float) -> Findings:
    """Solve the hierarchy in hand, and add it to the selection's levels. One rank has `room` for so many rows."""
    settings, levels = sweep_settings(plan), selection.levels
    session.pause()
    with session.timing("assembly"):
        selection.rows = spread(groups.comm, plan.model, selection.rows)
        matrix = build_matrix(groups.comm, plan.model, selection.rows, settings)
        operator = make_operator(groups.comm, matrix)
    with destroying(operator):
        accuracy = _solver_tolerance(plan, selection, matrix.rows)
        problem = Problem(operator, groups, plan.readout, plan.spectrum, plan.job.solver, accuracy, window=plan.window)
        problem = replace(problem, patience=PATIENCE * selection.steps + LEAST_PATIENCE)
        trace_error = max(plan.budget.share(PARTITION), _roughness(plan, levels, matrix.rows))
        problem = replace(problem, thermal=plan.thermal, vectors=selection.vectors, trace_error=trace_error)
        problem = replace(problem, control=selection.control)
        survey: Survey | Trials | Pilots
        if plan.deviations is None:
            survey, sketched = _survey(session, plan, selection, problem)
            response, trial = survey.response, None
            selection.vectors = max(int(response.counts.get("cooled_vectors", 0)), selection.vectors)
            selection.control = response.control or selection.control
        else:
            (survey, (response, trial)), sketched = _sample(session, plan, selection, problem, room), None
        with session.timing("selection"):
            weights, floor = _relative(plan, survey.weights, response), selection.threshold / LISTED_HOPS
            frontier = sketched or find_frontier(plan.model, settings, operator, weights, floor)
    steps = response.counts["products"]
    stalled = session.world.bcast(steps > problem.patience and response.errors[SOLVER.name].max() > accuracy)
    selection.steps = math.inf if stalled else steps
    figures = matrix.rows, matrix.nonzeros, survey.seconds, frontier.missing, frontier.blocked
    emitted = response.equilibrium, response.gap, frontier.foremost
    selection.add(Level(*figures, response.values, response.edges, trial, *emitted))
    solved = accuracy <= plan.budget.share(SOLVER) and not stalled
    selection.response, selection.matrix = (response, matrix) if solved else (None, None)

    worst = truncation_error(plan.readout, levels).max()
    words = f"truncation error {worst:.1e}" if worst < 1 else "truncation error not yet known"
    words = "the sweep stalls, so the next level takes its place" if stalled else words
    session.progress.line(f"level {len(levels):2}: {matrix.rows:>11,} rows, {words}")
    excess = session.world.bcast(_excess(plan, levels, response))
    return Findings(size_of(groups.comm, matrix), matrix.mask, weights, frontier, excess, stalled)


def _survey(session: Session, plan: Plan, selection: Selection, problem: Problem) -> tuple[Survey, Frontier | None]:
    """Sweep and weigh. If a sketch shows the level to be the last, it gives the frontier and weighs only its rows."""
    operator, levels, sketched = problem.operator, selection.levels, []
    scoring, floor = (plan.model, sweep_settings(plan), operator), selection.threshold / LISTED_HOPS
    sketch = sketch_of(operator, selection.steps) if _may_be_last(plan, selection, problem) else None

    def suffice(response: Response, weights: Weights) -> bool:
        assert sketch is not None
        frontier = sketch.frontier(*scoring, weights, floor)
        frontier = replace(frontier, missing=SKETCH_MARGIN * frontier.missing)
        level = Level(operator.rows, operator.nonzeros, 0.0, frontier.missing, frontier.blocked, response.values)
        solved = response.errors[SOLVER.name].max() <= problem.tolerance
        if session.world.bcast(solved and frontier.missing > 0 and _excess(plan, [*levels, level], response) <= 1):
            sketched.append(frontier)
        return bool(sketched)

    only, scale = Samples.undisturbed(plan.model.sites), plan.model.scale
    survey = Survey(problem, only, scale, None, sketch, suffice) if sketch else _survey_of(plan, None, problem, only)
    with destroying(survey), session.timing("levels"):
        session.drive(survey, f"level {len(levels) + 1}, {operator.rows:,} rows")
    return survey, sketched[0] if sketched else None


def _sample(
    session: Session, plan: Plan, selection: Selection, problem: Problem, room: float
) -> tuple[Trials | Pilots, Tried]:
    """Weigh the rows on the pilots, and try the level on the first samples."""
    samples = _pilots(session, plan, len(selection.levels))
    # One pilot cannot stand for the average where complexes differ much in their light.
    uneven = selection.levels and (plan.readout.emits or plan.share_in_range < MOST_IN_RANGE)
    survey_of = partial(_survey_of, plan, selection.levels[-1].values if uneven else None)
    label = f"level {len(selection.levels) + 1}, {problem.operator.rows:,} rows"
    with session.timing("levels"):
        if suits_groups(session, problem, room) and len(samples) == PILOTS:
            session.drive(pilots := Pilots(plan, problem, sweep_settings(plan), samples, survey_of), label)
            selection.vectors = pilots.vectors
            return pilots, pilots.tried
        with destroying(Trials(plan, problem, survey_of(problem, samples))) as trials:
            session.drive(trials, label)
        selection.vectors = trials.vectors
        return trials, trials.tried


def _survey_of(plan: Plan, expected: Complexes | None, problem: Problem, samples: Samples) -> Survey:
    if plan.deviations is not None:  # Pilots only weigh the rows, which needs few digits.
        problem = replace(problem, tolerance=max(problem.tolerance, ROUGHEST))
    if plan.thermal is None:
        return Survey(problem, samples, plan.model.scale, expected)
    from hpc_hops.driver.cooled_survey import CooledSurvey

    return CooledSurvey(problem, samples, plan.model.scale, expected)


def _relative(plan: Plan, weights: Weights, response: Response) -> Weights:
    if plan.thermal is None:
        return weights
    from hpc_hops.driver.cooled_survey import relative_to_light

    return relative_to_light(plan, weights, response)


def _may_be_last(plan: Plan, selection: Selection, problem: Problem) -> bool:
    in_full = problem.tolerance <= plan.budget.share(SOLVER)
    return in_full and plan.thermal is None and len(selection.levels) >= FEWEST_LEVELS


def _excess(plan: Plan, levels: list[Level], response: Response) -> float:
    """The truncation error of the last level, whose `response` this is, over what it may have.

    Edges that are too large for the tolerance count as well, since they may be the truncation's doing.
    """
    budget, readout = plan.budget, plan.readout
    parts = {BATH.name: plan.bath_errors(response.values, response.equilibrium), **plan.cooling_errors(response.errors)}
    parts[TRANSFORM.name] = response.errors[TRANSFORM.name]
    parts[WINDOW.name] = np.full(len(readout.names), budget.share(WINDOW) * math.isfinite(plan.window))
    if response.edges is not None:
        parts[WINDOW.name] = plan.window_errors(edge_sizes(readout, response.values, response.edges))
    strictness = min(STRICTEST + levels[-1].rows / SMALL_SET, 1.0)

    def excess(errors: Reals, parts: Parts, trace_error: Reals | float) -> float:
        # A partition function that was left rough calls for another level, like an error of the truncation.
        rough = np.maximum(parts.get(PARTITION.name, 0.0) - np.asarray(trace_error), 0.0)
        unfinished = np.maximum(parts.get(WINDOW.name, 0.0) - np.asarray(SLACK * budget.share(WINDOW)), 0.0)
        allowed = budget.for_truncation(np.sum(list(parts.values()), axis=0) - rough - unfinished)
        return float(np.max(np.maximum((errors + rough) / strictness, errors + rough + unfinished) / allowed))

    derived = derived_truncation_error(readout, levels), plan.derived_errors(response, parts)
    share = budget.share(PARTITION)
    return max(excess(truncation_error(readout, levels), parts, share), excess(*derived, POPULATION_SHARES * share))


def _pilots(session: Session, plan: Plan, level: int) -> Samples:
    """The samples on which a level's rows are weighed."""
    disorder, saved = plan.job.disorder, session.saved
    assert plan.deviations is not None and disorder is not None
    if saved is not None and "levels/fresh_pilots" not in saved:  # The first release took the first samples.
        return trial_samples(plan)[: min(disorder.samples or PILOTS, PILOTS)]
    return pilots_of(plan.deviations, disorder.seed, level)


def sweep_settings(plan: Plan) -> Hierarchy:
    """The sweep needs the symmetric form."""
    return replace(plan.job.hierarchy, form="number-state")


def _solver_tolerance(plan: Plan, selection: Selection, rows: int) -> float:
    least, levels = plan.budget.share(SOLVER), selection.levels
    # Until the third level an estimate is a mere bound. Only in a replay are there many rows so early.
    if rows < FEW_ROWS or not levels or (selection.is_replay and len(levels) < FEWEST_LEVELS):
        return least
    return max(min(_roughness(plan, levels, rows), ROUGHEST), least)


def _roughness(plan: Plan, levels: list[Level], rows: int) -> float:
    """The error that does no harm in the next level, which has so many rows. It is zero if that may be the last."""
    if not levels:
        return math.inf if plan.model.rungs.most else 0.0
    expected = truncation_error(plan.readout, levels).max() * (levels[-1].rows / rows) ** GROWTH.slope
    return float(ROUGH_SHARE * expected) if expected > FAR * plan.budget.tolerance else 0.0
