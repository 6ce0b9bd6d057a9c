"""Make every choice that a job leaves open: its exponents, its rows and its samples. Collective."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

from hpc_hops.bath.fit import Baths
from hpc_hops.bath.follow import Follower
from hpc_hops.driver.budget import BATH, WINDOW, budget_of
from hpc_hops.driver.plan import Plan, fit_job, make_plan, restore_plan, save_plan
from hpc_hops.driver.rare import with_importance
from hpc_hops.driver.route import describe_route
from hpc_hops.driver.samplers import fitted_shares
from hpc_hops.driver.selection import Selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.sizes import refuse_unpreparable
from hpc_hops.driver.solve import Detour, Outcome, solve
from hpc_hops.driver.verdict import judge_outcome, make_result
from hpc_hops.driver.window import MOST_WINDOWS
from hpc_hops.model.readout import Readout, readout_of
from hpc_hops.result import Result
from hpc_hops.runtime.failure import on_root
from hpc_hops.solvers.options import watching

REFITS = 2  # Each repeats the whole run, and the first nearly always suffices.
# By how many times the bath's error must pass its share for a tighter fit to be tried. Below the first, the fit is
# not what spoils the run. Above the second the range holds no line, and no fit would do.
WORTH_REFITTING = (2.0, 1e4)


@dataclass(frozen=True, eq=False)
class Settled:
    """A job with all its choices made, and the `result` that they give. `notes` are doubts about how it is run."""

    plan: Plan
    outcome: Outcome
    result: Result
    notes: tuple[str, ...]

    @cached_property
    def follower(self) -> Follower:
        """Of its exponents, for a change of the baths."""
        budget = self.plan.budget
        return Follower(self.plan.job, budget.share(BATH), self.plan.window, budget.share(WINDOW))


def settle(session: Session, notes: tuple[str, ...], earlier: Settled | None = None) -> Settled:
    """Fit the baths, solve, and judge. `earlier` is the same job at other parameters, whose choices are tried first.

    The fit is judged on stand-in spectra. Where the real ones turn out to be much smaller in the requested range, it
    is tightened and the work repeated.
    """
    job = session.job
    refuse_unpreparable(job, session.spare())
    readout = on_root(session.world, partial(readout_of, job))
    share = allowed = budget_of(job).share(BATH)
    shortest = earlier.plan.window if earlier else 0.0
    for _ in range(REFITS):
        settled = _attempt(session, notes, _plan(session, readout, share, earlier, shortest), share, earlier)
        baths, result = settled.plan.baths, settled.result
        excess = max(parts[BATH.name] for parts in result.error_parts.values()) / max(allowed, baths.errors.max())
        can_refit = baths.met and job.bath.pade_terms is None
        if result.status != "not converged" or not (can_refit and WORTH_REFITTING[0] < excess < WORTH_REFITTING[1]):
            return settled
        share, earlier, shortest = float(baths.errors.max()) / excess, None, baths.window
        del settled  # Its matrix must not count against the memory of the next.
    return _attempt(session, notes, _plan(session, readout, share, earlier, shortest), share, earlier)


def _plan(session: Session, readout: Readout, share: float, earlier: Settled | None, shortest: float) -> Plan:
    job = session.job
    with session.timing("bath"):
        if session.saved is not None:
            return _with_importance(session, restore_plan(job, readout, session.saved))
        baths, sampled = (earlier.plan.baths, earlier.plan.deviations is not None) if earlier else (None, False)
        baths = on_root(session.world, partial(fit_job, job, share, baths, shortest, sampled))
        return _new_plan(session, readout, baths, sampled)


def _new_plan(session: Session, readout: Readout, baths: Baths, sampled: bool) -> Plan:
    return _with_importance(session, make_plan(session.job, readout, baths, sampled))


def _with_importance(session: Session, plan: Plan) -> Plan:
    with session.keeping(partial(save_plan, plan)):
        return with_importance(session, plan, partial(fitted_shares, plan))


def _attempt(session: Session, notes: tuple[str, ...], plan: Plan, share: float, earlier: Settled | None) -> Settled:
    """Solve, by whatever route and window the levels call for."""
    job, windows = session.job, 1
    begun = _head_start(plan, earlier.plan, earlier.outcome.selection) if earlier else None
    with watching(job.solver.petsc_options, session.world) as unused:
        while True:
            session.progress.line(describe_route(plan))
            if not isinstance(outcome := solve(session, plan, begun), Detour):
                break
            windows += outcome.window is not None
            before, plan = plan, _plan_after(session, plan, share, outcome, windows > MOST_WINDOWS)
            begun = _head_start(plan, before, outcome.selection)
    outcome = outcome.with_warnings(unused)
    result = make_result(session, plan, outcome, partial(judge_outcome, session, plan, outcome), notes)
    return Settled(plan, outcome, result, notes)


def _plan_after(session: Session, plan: Plan, share: float, detour: Detour, unbounded: bool) -> Plan:
    job, sampled = session.job, detour.window is None or plan.deviations is not None
    if detour.window is None:
        session.progress.line("the disorder needs so many rows that sampling it is faster")
        if not plan.carries_disorder:
            return _new_plan(session, plan.readout, plan.baths, sampled)
    else:
        session.progress.line("c(t) outlasts the window")
    shortest = math.inf if unbounded and plan.spectrum.common is None else detour.window or plan.window
    with session.timing("bath"):
        baths = on_root(session.world, partial(fit_job, job, share, plan.baths, shortest, sampled))
    return _new_plan(session, plan.readout, baths, sampled)


def _head_start(plan: Plan, earlier: Plan, selection: Selection | None) -> Selection | None:
    """Rows that were chosen for other exponents mean nothing here. Nor does a checkpoint keep a level to start from."""
    if selection is None or not selection.stages or not plan.model.has_modes_of(earlier.model):
        return None
    return selection.replayed()
