"""Make every choice that a job leaves open: its exponents, its rows and its samples. Collective."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from hpc_hops.aggregate.readout import Readout, readout_of
from hpc_hops.bath.fit import fit_baths
from hpc_hops.driver.budget import BATH, budget_of
from hpc_hops.driver.plan import Plan, make_plan, restore_plan
from hpc_hops.driver.selection import Selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.sizes import refuse_unpreparable
from hpc_hops.driver.solve import Outcome, solve
from hpc_hops.driver.verdict import judge_outcome, make_result
from hpc_hops.parallel.failure import on_root
from hpc_hops.results.result import Result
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


def settle(session: Session, notes: tuple[str, ...], earlier: Settled | None = None) -> Settled:
    """Fit the baths, solve, and judge. `earlier` is the same job at other parameters, whose choices are tried first.

    The fit is judged on stand-in spectra. Where the real ones turn out to be much smaller in the requested range, it
    is tightened and the work repeated.
    """
    job = session.job
    refuse_unpreparable(job, session.spare())
    readout = on_root(session.world, partial(readout_of, job))
    share = allowed = budget_of(job).share(BATH)
    for _ in range(REFITS):
        settled = _attempt(session, notes, _plan(session, readout, share, earlier), earlier)
        baths, result = settled.plan.baths, settled.result
        excess = max(parts[BATH.name] for parts in result.error_parts.values()) / allowed
        can_refit = baths.met and job.bath.pade_terms is None
        if result.status != "not converged" or not (can_refit and WORTH_REFITTING[0] < excess < WORTH_REFITTING[1]):
            return settled
        share, earlier = float(baths.errors.max()) / excess, None
        del settled  # Its matrix must not count against the memory of the next.
    return _attempt(session, notes, _plan(session, readout, share, earlier), earlier)


def _plan(session: Session, readout: Readout, share: float, earlier: Settled | None) -> Plan:
    job = session.job
    with session.timing("bath"):
        if session.saved is not None:
            return restore_plan(job, readout, session.saved)
        baths = on_root(session.world, partial(fit_baths, job, share, earlier.plan.baths if earlier else None))
        return make_plan(job, readout, baths, sampled=earlier is not None and earlier.plan.deviations is not None)


def _attempt(session: Session, notes: tuple[str, ...], plan: Plan, earlier: Settled | None) -> Settled:
    job, world = session.job, session.world
    session.progress.line(f"{plan.model.sites:,} sites with up to {plan.model.rungs.most} exponents each")
    with watching(job.solver.petsc_options, world) as unused:
        while (outcome := solve(session, plan, _head_start(plan, earlier))) is None:
            session.progress.line("the disorder needs so many rows that sampling it is faster")
            plan = make_plan(job, plan.readout, plan.baths, sampled=True)
    outcome = outcome.with_warnings(unused)
    result = make_result(session, plan, outcome, partial(judge_outcome, session, plan, outcome), notes)
    return Settled(plan, outcome, result, notes)


def _head_start(plan: Plan, earlier: Settled | None) -> Selection | None:
    """Rows that were chosen for other exponents mean nothing here."""
    if earlier is None or earlier.outcome.selection is None or not plan.model.has_modes_of(earlier.plan.model):
        return None
    return earlier.outcome.selection.replayed()
