"""A fit from top to bottom. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from hpc_hops.arrays import Reals
from hpc_hops.caller import warn_caller
from hpc_hops.driver.output import place_of, write_or_rescue
from hpc_hops.driver.prepared import PreparedModel, check_before_work, require_job
from hpc_hops.driver.run import checked_limits
from hpc_hops.driver.sizes import refuse_unpreparable
from hpc_hops.fitting.setup import setup_of
from hpc_hops.fitting.state import FitSession
from hpc_hops.io.job.checks import doubts
from hpc_hops.model.job import Job
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.start import start

if TYPE_CHECKING:
    from hpc_hops.result import Result


def fit(
    job: Job,
    comm: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    max_seconds: float | None = None,
    max_memory: int | str | None = None,
    checkpoint_seconds: float = 600.0,
    verbose: bool | None = None,
) -> Result:
    """Fit a job to the spectra of its [fit] table. Collective, and with the arguments of `run`.

    The result is that of the job at the fitted values, and its `fit` has those and their errors. Check its `status`
    and read its `warnings`, which say what the data do not fix and whether the model fits them.
    """
    require_job(job, "fit")
    memory = checked_limits(output, resume, max_seconds, max_memory, checkpoint_seconds)
    world = start(comm)
    setup = on_root(world, partial(setup_of, job))
    notes = check_before_work(job, world)
    place = place_of(output, job, world, [data.source for data in setup.data])
    notes += place.notes if place else ()
    with FitSession(setup, world, place, max_seconds, memory, checkpoint_seconds, verbose=verbose) as session:
        for line in setup.describe():
            session.voice.line(line)
        session.voice.warn(known := (*notes, *job.warnings, *setup.warnings))
        refuse_unpreparable(job, session.spare())  # Or the last step would, after all the work.
        session.begin(resume)
        result = _fitted(session, notes)
        session.voice.warn(
            text for text in result.warnings[: -1 if result.status == "not converged" else None] if text not in known
        )
        if output is not None:
            write_or_rescue(output, result, world)
            session.discard_checkpoint()
    warn_caller(result.warnings, result.status, world.rank)
    return result


def _fitted(session: FitSession, notes: tuple[str, ...]) -> Result:
    # They need PETSc to have started.
    from hpc_hops.fitting.finish import last_resorts, rivals, settle_waiting, shortlist
    from hpc_hops.fitting.report import report
    from hpc_hops.fitting.search import search

    setup, state, world = session.setup, session.state, session.world
    stages: list[tuple[str, Callable[[FitSession], None]]] = [
        ("search", search),
        ("search", shortlist),
        ("descents", settle_waiting),
        ("search", rivals),
        ("descents", settle_waiting),
        ("search", last_resorts),
        ("descents", partial(settle_waiting, until_it_fits=True)),
    ]
    for phase, stage in stages[state.stage :]:
        with session.timing(phase):
            stage(session)
        state.stage += 1
        session.gained()

    best = state.minima[0]
    outcome, warnings, flaws = on_root(world, partial(report, setup, state.minima, state.unexamined))
    session.voice.line("converging at the fitted values")
    with (
        session.turned_to(on_root(world, partial(_fitted_job, session, best.x))),
        PreparedModel(session, notes) as model,
    ):
        result = model.evaluate()
    return replace(
        result,
        status="not converged" if flaws else result.status,
        warnings=(*setup.warnings, *warnings, *result.warnings, *flaws),
        fit=outcome,
    )


def _fitted_job(session: FitSession, x: Reals) -> Job:
    """With the doubts about its files, and those that its new values raise."""
    first = session.setup.job
    job, passing = session.setup.space.job_at(first, x), set(doubts(first))
    return replace(job, warnings=(*(warning for warning in first.warnings if warning not in passing), *doubts(job)))
