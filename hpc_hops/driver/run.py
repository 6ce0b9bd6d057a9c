"""A run from top to bottom."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpc_hops.aggregate.readout import readout_of
from hpc_hops.bath.fit import BATH_SHARE, fit_baths
from hpc_hops.driver.plan import make_plan, restore_plan
from hpc_hops.driver.session import Session
from hpc_hops.driver.sizes import refuse_unpreparable
from hpc_hops.errors import HopsError, InputError
from hpc_hops.job.checks import require_broadening
from hpc_hops.model.job import Job
from hpc_hops.parallel.doctor import quick_check
from hpc_hops.parallel.failure import on_root
from hpc_hops.parallel.memory import parse_size
from hpc_hops.parallel.start import start
from hpc_hops.results.atomic import check_writable
from hpc_hops.results.write import write_result

if TYPE_CHECKING:
    from hpc_hops.results.result import Result

REFITS = 2


def run(
    job: Job,
    comm: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    max_seconds: float | None = None,
    max_memory: int | str | None = None,
    checkpoint_seconds: float = 600.0,
    verbose: bool = False,
) -> Result:
    """Compute the spectra of a job. Collective on `comm` (the world): all ranks pass the same job and get the result.

    Check `result.status`: a result that misses the tolerance is returned too, and its last warning says why.
    With an `output` path the result is written there. The run then keeps a checkpoint beside it, every
    `checkpoint_seconds`, and raises `Stopped` after writing one if SIGUSR1 arrives, `max_seconds` have passed or the
    Slurm allocation is about to end; `resume` continues from it. `max_memory` is for each rank, in bytes or as "2G".
    """
    if not isinstance(job, Job):
        raise InputError(f"run needs a Job, not {type(job).__name__}. Make one with load_job or make_job.")
    if output is None and (resume or max_seconds is not None):
        raise InputError("resume and max_seconds need an output path, beside which the checkpoint lies.")
    if not checkpoint_seconds > 0 or not (max_seconds is None or max_seconds > 0):
        raise InputError("--max-seconds and --checkpoint-seconds must be above zero.")
    memory = None if max_memory is None else parse_size(max_memory)
    world = start(comm)
    on_root(world, partial(require_broadening, job))
    notes = quick_check(world)
    if (job.solver.groups or 1) > world.size:
        notes.append(f"solver.groups = {job.solver.groups} is more than the ranks, so {world.size} are used.")
    checkpoint = None
    if output is not None:
        checkpoint = Path(f"{os.fspath(output)}.checkpoint")
        for path in (output, checkpoint):
            on_root(world, partial(check_writable, path))

    with Session(job, world, checkpoint, max_seconds, memory, checkpoint_seconds, verbose) as session:
        for warning in (*notes, *job.warnings):
            session.progress.line(f"warning: {warning}")
        if resume:
            session.resume()
        result = _compute(session, notes)
        if output is not None:
            _write(output, result, session)
            session.discard_checkpoint()
        for warning in result.warnings[
            len(notes) + len(job.warnings) : -1 if result.status == "not converged" else None
        ]:
            session.progress.line(f"warning: {warning}")
    return result


def _write(output: str | os.PathLike[str], result: Result, session: Session) -> None:
    """If the ranks cannot write together, the run fails, but rank 0 tries to keep the work under another name."""
    try:
        write_result(output, result, session.world)
    except HopsError as error:
        rescue = f"{os.fspath(output)}.rescued"
        if session.world.size == 1:
            raise
        try:
            on_root(session.world, partial(write_result, rescue, result))
        except HopsError:
            raise error from None
        raise HopsError(f"{error} Rank 0 alone wrote the whole result to {rescue}, and read it back.") from None


def _compute(session: Session, notes: list[str]) -> Result:
    """Fit the baths, solve, and judge. The fit is judged on stand-in spectra; where the real ones turn out to be much
    smaller in the requested range, it is tightened and the work repeated."""
    from hpc_hops.driver.solve import solve  # These need PETSc to have started.
    from hpc_hops.driver.verdict import make_result
    from hpc_hops.solvers.options import watching

    job, world = session.job, session.world
    refuse_unpreparable(job, session.spare())
    readout = on_root(world, lambda: readout_of(job))
    share = BATH_SHARE * job.spectrum.tolerance
    for refits_left in range(REFITS, -1, -1):
        with session.timing("bath"):
            if session.saved is None:
                plan = make_plan(job, readout, on_root(world, partial(fit_baths, job, share)))
            else:
                plan = restore_plan(job, readout, session.saved)
        session.progress.line(f"{plan.model.sites:,} sites with up to {plan.model.rungs.most} exponents each")
        with watching(job.solver.petsc_options, world) as unused:
            while (outcome := solve(session, plan)) is None:
                session.progress.line("the disorder needs so many rows that sampling it is faster")
                plan = make_plan(job, readout, plan.baths, sampled=True)
        outcome = replace(outcome, response=replace(outcome.response, warnings=(*unused, *outcome.response.warnings)))
        result = world.bcast(make_result(session, plan, outcome, notes) if world.rank == 0 else None)
        excess = max(parts["bath"] for parts in result.error_parts.values()) / (BATH_SHARE * job.spectrum.tolerance)
        can_refit = refits_left and plan.baths.met and job.bath.pade_terms is None
        if result.status != "not converged" or not (can_refit and 2 < excess < 1e4):
            break
        share = float(plan.baths.errors.max()) / excess
    return result
