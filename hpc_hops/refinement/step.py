"""Solve one step of a refinement, and find what it says about the next. Collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Masks
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.hierarchy.outer_rows import SolutionWeights
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.hierarchy.rules import Size
from hpc_hops.hierarchy.selection import OuterScores
from hpc_hops.model.budget import SOLVER, WINDOW
from hpc_hops.planning.memory import Machine
from hpc_hops.planning.plan import Plan
from hpc_hops.refinement.estimate import FEWEST_STEPS, Step, Trial, truncation_errors, worst_signal_error
from hpc_hops.refinement.row_sample import RowSample, row_sample_of
from hpc_hops.refinement.truncation import Refinement, RowSet
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.interface import Problem, Response

LISTED_HOPS = 300  # The next threshold lies within this factor below the last, so weaker hops need only be summed.
# The estimate of a small set scatters, and more rows cost it next to nothing. So the smallest set is held to this share
# of the error that is allowed.
STRICTEST = 0.2
SMALL_SET = 1000  # That share rises by 1 over so many rows.
FAR_FROM_CONVERGED = 3  # A step whose error is expected to be so many times the tolerance cannot be the last.
HARMLESS_SHARE = 0.03  # Such a step is solved only to this share of that error, which suffices to compare it.
ROUGHEST = 0.01  # No solve is rougher than this, or the weights of the rows would suffer.
PATIENCE = 4  # A solve may take so many times the products of the last before it is suspected of stalling.
LEAST_PATIENCE = 1000  # It may always take so many products more.


@dataclass(frozen=True, eq=False)
class StepSolution:
    """The `response` on the rows of a step, the `weights` of the solution on them, and the `seconds` of the solve.

    If it `is_final`, the last step needs no further solve. Sampled disorder gives a `trial`.
    """

    response: Response
    weights: SolutionWeights
    seconds: float
    is_final: bool = False
    trial: Trial | None = None


class Target(Protocol):
    """What a hierarchy is refined for. The classes of ensemble/ are the targets, and explain these members."""

    @property
    def plan(self) -> Plan: ...

    @property
    def convergence_order(self) -> float: ...

    def solve_step(
        self, problem: Problem, earlier: Sequence[Step], shortcut: RowSample | None, machine: Machine, runtime: Runtime
    ) -> StepSolution: ...

    def sampling_is_faster(self, comm: MPI.Intracomm, rows: Rows, excess: float, is_full: bool) -> bool: ...


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a solved step says about the next. Its truncation error is `excess` times what is allowed.

    A step whose solve has `stalled` serves only to choose the rows of the next.
    """

    size: Size
    mask: Masks
    weights: SolutionWeights
    outer_scores: OuterScores
    excess: float
    stalled: bool


def solve_step(
    target: Target, refinement: Refinement, machine: Machine, runtime: Runtime
) -> tuple[Refinement, Outlook]:
    """Solve on the current rows, always by shifted Lanczos and with all ranks as one group."""
    plan, comm, basis = target.plan, runtime.comm, target.plan.basis.symmetric()
    floor = refinement.threshold / LISTED_HOPS
    runtime.pause()
    with runtime.timings.phase("assembly"):
        rows = basis.balanced(comm, refinement.current.rows)
        matrix = basis.matrix(comm, rows)
    with destroying(split(comm, 1)) as groups, destroying(make_operator(groups.comm, matrix)) as operator:
        harmless = _harmless_error(plan, refinement.steps, matrix.rows)
        problem = replace(
            plan.problem(operator, groups),
            tolerance=_solver_tolerance(plan, refinement, harmless),
            patience=PATIENCE * refinement.products + LEAST_PATIENCE,
            hints=refinement.hints,
            harmless_error=harmless,
        )
        shortcut = _shortcut(plan, refinement, problem, floor)
        with runtime.timings.phase("levels"):
            solution = target.solve_step(problem, refinement.steps, shortcut, machine, runtime)
    response = solution.response
    with runtime.timings.phase("selection"):
        weights = plan.solvers.relative_weights(solution.weights, response)
        outer_scores = shortcut.accepted if shortcut else None
        outer_scores = outer_scores or basis.outer_scores(comm, matrix.members, matrix.mask, weights, floor)

    products = response.counts["products"]
    stalled = comm.bcast(products > problem.patience and response.errors[SOLVER.name].max() > problem.tolerance)
    is_final = solution.is_final and problem.tolerance <= plan.budget.share(SOLVER) and not stalled
    solved = replace(
        refinement,
        current=RowSet(rows, refinement.current.rule),
        products=math.inf if stalled else products,
        hints=refinement.hints.after(response),
        response=response if is_final else None,
        last_matrix=matrix if is_final else None,
    ).with_step(_step(problem, response, outer_scores, solution.seconds, solution.trial))
    runtime.log_step(_in_words(plan, solved.steps, stalled))
    excess = comm.bcast(excess_of(plan, solved.steps, response))
    return solved, Outlook(basis.size(comm, matrix), matrix.mask, weights, outer_scores, excess, stalled)


def step_label(problem: Problem, earlier: Sequence[Step]) -> str:
    return f"refinement step {len(earlier) + 1}, {problem.operator.rows:,} rows"


def excess_of(plan: Plan, steps: Sequence[Step], response: Response) -> float:
    """Return the truncation error of the last step, whose response this is, over the error that it may have.

    Two other errors count with it, since a larger hierarchy may mend them: those that were left large on purpose, and
    edges of the window that are too large.
    """
    budget, window, observable = plan.budget, plan.window, plan.observable
    known = plan.signal_errors(response)
    del known[SOLVER.name]  # The budget has reserved its share.
    if math.isfinite(window.length):
        known.setdefault(WINDOW.name, np.full(len(plan.readout.names), window.share))
    known = observable.with_derived_errors(known, response, plan.baths)
    provisional = observable.provisional_errors(known, budget)
    of_window = np.maximum(known.get(WINDOW.name, 0.0) - np.asarray(window.most_error), 0.0)
    allowed = budget.for_truncation(np.sum(list(known.values()), axis=0) - provisional - of_window)
    errors = truncation_errors(observable, steps) + provisional
    strictness = min(STRICTEST + steps[-1].rows / SMALL_SET, 1.0)
    return float(np.max(np.maximum(errors / strictness, errors + of_window) / allowed))


def _step(problem: Problem, response: Response, outer_scores: OuterScores, seconds: float, trial: Trial | None) -> Step:
    return Step(
        rows=problem.operator.rows,
        nonzeros=problem.operator.nonzeros,
        seconds=seconds,
        missing=outer_scores.missing,
        blocked=outer_scores.blocked,
        top_score=outer_scores.top_score,
        values=response.values,
        edges=response.edges,
        expectations=response.expectations,
        gap=response.gap,
        trial=trial,
    )


def _shortcut(plan: Plan, refinement: Refinement, problem: Problem, floor: float) -> RowSample | None:
    """If this step may be the last, a sample of its rows can show that, and save weighing them all."""
    if problem.tolerance > plan.budget.share(SOLVER) or len(refinement.steps) < FEWEST_STEPS:
        return None

    def is_converged(response: Response, outer_scores: OuterScores) -> bool:
        steps = [*refinement.steps, _step(problem, response, outer_scores, 0.0, None)]
        is_solved = float(response.errors[SOLVER.name].max()) <= problem.tolerance
        return is_solved and outer_scores.missing > 0 and excess_of(plan, steps, response) <= 1

    return row_sample_of(plan.basis.symmetric(), problem.operator, refinement.products, floor, is_converged)


def _harmless_error(plan: Plan, steps: Sequence[Step], rows: int) -> float:
    """Return an error that does no harm in the next step, which has so many rows. It is 0 if that may be the last."""
    if not steps:
        return math.inf if len(plan.model.rates) else 0.0
    expected = worst_signal_error(plan.observable, steps) * (steps[-1].rows / rows) ** plan.observable.convergence_order
    return HARMLESS_SHARE * expected if expected > FAR_FROM_CONVERGED * plan.budget.tolerance else 0.0


def _solver_tolerance(plan: Plan, refinement: Refinement, harmless: float) -> float:
    share, done = plan.budget.share(SOLVER), len(refinement.steps)
    # Before the third step an estimate is a mere bound. Only after a head start are there many rows so early.
    if not done or (refinement.has_head_start and done < FEWEST_STEPS):
        return share
    return max(min(harmless, ROUGHEST), share)


def _in_words(plan: Plan, steps: Sequence[Step], stalled: bool) -> str:
    worst = worst_signal_error(plan.observable, steps)
    if stalled:
        state = "the solver stalls, so the next step takes its place"
    else:
        state = f"truncation error {worst:.1e}" if worst < 1 else "truncation error not yet known"
    return f"step {len(steps):2}: {steps[-1].rows:>11,} rows, {state}"
