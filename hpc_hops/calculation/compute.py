"""The main path: fit the baths, refine the hierarchy, average over the disorder, and judge the result. Collective.

Three things are chosen from cheap surrogates before any hierarchy is solved, and each may turn out to be wrong. The
plan is then revised, and the work repeated: the window in time may be too short, frozen disorder may need more rows
than sampling does, and the fit of the baths may be too rough for a weak signal.
"""

from __future__ import annotations

import math
from functools import partial

from hpc_hops.calculation.exact import ExactCalculation
from hpc_hops.calculation.verdict import judge_solution, make_result
from hpc_hops.ensemble.choice import ensemble_of
from hpc_hops.model.budget import BATH, budget_of
from hpc_hops.observables.observable import Observable
from hpc_hops.planning.plan import Plan, fit_baths, make_plan, restore_plan
from hpc_hops.planning.window import MOST_WINDOWS
from hpc_hops.refinement.refine import refine
from hpc_hops.refinement.truncation import Ending, Refinement, Truncation
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.options import watching

MOST_REFITS = 2  # Each repeats the whole calculation, and the first nearly always suffices.
LEAST_EXCESS = 2.0  # Unless the bath's error is so many times its share, the fit is not what spoils the result.
MOST_EXCESS = 1e4  # If it is so many times its share, the range holds no line, and no fit would do.


def compute(observable: Observable, runtime: Runtime, earlier: ExactCalculation | None = None) -> ExactCalculation:
    """Converge an observable. The choices of an `earlier` calculation at other parameters are tried first."""
    share = budget_of(observable.job).share(BATH)
    plan = _first_plan(observable, share, runtime, earlier)
    start = _head_start(plan, earlier.plan, earlier.solution.truncation) if earlier else None
    calculation = _converge(plan, share, runtime, start)
    for _ in range(MOST_REFITS):
        if (tighter := _tighter_share(calculation)) is None:
            break
        plan = calculation.plan
        del calculation  # Its matrix must not count against the memory of the next.
        plan = _planned(observable, tighter, runtime, sampled=plan.is_sampled, shortest_window=plan.window.length)
        calculation = _converge(plan, tighter, runtime, None)
    return calculation


def _converge(plan: Plan, share: float, runtime: Runtime, start: Refinement | None) -> ExactCalculation:
    """Refine and average, with whatever window and treatment of the disorder the hierarchy itself calls for."""
    windows = 1
    with watching(plan.job.solver.petsc_options, runtime.comm) as unused_options:
        while True:
            ensemble = ensemble_of(plan).prepared(runtime)
            plan, saving = ensemble.plan, runtime.saving(ensemble.plan.save)
            runtime.log_step(plan.describe())

            truncation = refine(ensemble, saving, start)
            if truncation.ending is Ending.SAMPLING_IS_FASTER:
                plan, start = _sampled_plan(plan, share, runtime), None
                del truncation
                continue
            if truncation.ending is Ending.WINDOW_TOO_SHORT:
                longer = runtime.comm.bcast(plan.window.longer(truncation.steps[-1].values, truncation.steps[-1].edges))
            else:
                solution = ensemble.average(truncation, saving)
                longer = None
                if not truncation.has_checked_window:
                    longer = runtime.comm.bcast(plan.window.longer(solution.response.values, solution.response.edges))
                if longer is None:
                    break
                del solution

            windows += 1
            shorter, plan = plan, _plan_with_window(plan, share, runtime, longer, windows)
            start = _head_start(plan, shorter, truncation)
            del truncation
    solution = solution.with_warnings(unused_options)
    result = make_result(plan, solution, partial(judge_solution, plan, solution, runtime.memory), runtime)
    return ExactCalculation(plan.observable, result, ensemble, solution)


def _first_plan(observable: Observable, share: float, runtime: Runtime, earlier: ExactCalculation | None) -> Plan:
    if runtime.saved is not None:
        return restore_plan(observable, runtime.saved)
    if earlier is None:
        return _planned(observable, share, runtime)
    return _planned(observable, share, runtime, earlier.plan, earlier.plan.is_sampled, earlier.plan.window.length)


def _planned(
    observable: Observable,
    share: float,
    runtime: Runtime,
    like: Plan | None = None,
    sampled: bool = False,
    shortest_window: float = 0.0,
) -> Plan:
    """Fit the baths, or keep the exponents of a plan that this is to be `like`, if they are still good enough."""
    fit = partial(fit_baths, sampled=sampled, earlier=like.baths if like else None, shortest_window=shortest_window)
    with runtime.timings.phase("bath"):
        return make_plan(observable, runtime.on_root(partial(fit, observable, share)), sampled)


def _sampled_plan(plan: Plan, share: float, runtime: Runtime) -> Plan:
    runtime.log_step("the disorder needs so many rows that sampling it is faster")
    if not plan.baths_hold_disorder:
        return make_plan(plan.observable, plan.baths, sampled=True)
    return _planned(plan.observable, share, runtime, plan, True, plan.window.length)


def _plan_with_window(plan: Plan, share: float, runtime: Runtime, length: float, windows: int) -> Plan:
    runtime.log_step("c(t) outlasts the window")
    if windows > MOST_WINDOWS and plan.spectrum.common is None:  # A common bath cannot be applied without a window.
        length = math.inf
    return _planned(plan.observable, share, runtime, plan, plan.is_sampled, length)


def _head_start(plan: Plan, earlier: Plan, truncation: Truncation) -> Refinement | None:
    """Rows that were chosen for other exponents mean nothing."""
    return truncation.head_start() if plan.model.has_modes_of(earlier.model) else None


def _tighter_share(calculation: ExactCalculation) -> float | None:
    """Return a smaller error for the fit of the baths, if the signals are so much weaker than its surrogates."""
    plan, result = calculation.plan, calculation.result
    if result.status != "not converged" or not plan.baths.met or plan.job.bath.pade_terms is not None:
        return None
    fitted = float(plan.baths.errors.max())
    excess = max(parts[BATH.name] for parts in result.error_parts.values()) / max(plan.budget.share(BATH), fitted)
    return fitted / excess if LEAST_EXCESS < excess < MOST_EXCESS else None
