"""A fit from top to bottom. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.caller import warn_caller
from hpc_hops.fitting.setup import setup_of
from hpc_hops.fitting.state import FitCheckpointer, FitSession, State
from hpc_hops.io.job.checks import with_warnings_renewed
from hpc_hops.model.job import Job
from hpc_hops.planning.memory import refuse_unpreparable
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.start import start
from hpc_hops.workflows.launch import Options, Verbosity, check_before_work, require_job, runtime_for, with_checkpoints
from hpc_hops.workflows.output import checked_output, write_or_rescue
from hpc_hops.workflows.run import computed, new_warnings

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
    verbose: Verbosity = None,
) -> Result:
    """Fit a job to the spectra of its [fit] table. Collective, and with the arguments of `run`.

    The result is that of the job at the fitted values, and its `fit` has those and their errors. Check its `status`
    and read its `warnings`, which say what the data do not fix and whether the model fits them.
    """
    require_job(job, "fit")
    options = Options(output, resume, max_seconds, max_memory, checkpoint_seconds, verbose)
    world = start(comm)
    setup = on_root(world, partial(setup_of, job))
    notes = check_before_work(job, world)
    place, remarks = checked_output(output, job, world, [data.source for data in setup.data])
    known, state = (*notes, *remarks, *job.warnings, *setup.warnings), State(np.zeros((0, len(setup.space.start))))
    with runtime_for(job, world, options) as plain:
        for line in setup.describe():
            plain.progress.line(line)
        plain.progress.warn(known)
        refuse_unpreparable(job, plain.spare_memory())  # Or the last step would, after all the work.
        with with_checkpoints(
            plain, place, options, setup.fingerprint, kind=partial(FitCheckpointer, state)
        ) as runtime:
            if runtime.saved is not None:
                state.restore(runtime.saved)
                runtime.checkpointer.finish_reading()
            result = _fitted(FitSession(setup, state, runtime, max_seconds or math.inf), (*notes, *remarks))
            runtime.progress.warn(new_warnings(result, known))
            if output is not None:
                write_or_rescue(output, result, world)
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
        with session.runtime.timings.phase(phase):
            stage(session)
        state.stage += 1
        session.gained()

    best = state.minima[0]
    outcome, warnings, flaws = on_root(world, partial(report, setup, state.minima, state.unexamined))
    session.runtime.log_step("converging at the fitted values")
    result = computed(on_root(world, partial(_fitted_job, session, best.x)), notes, session.models)[1]
    return replace(
        result,
        status="not converged" if flaws else result.status,
        warnings=(*setup.warnings, *warnings, *result.warnings, *flaws),
        fit=outcome,
    )


def _fitted_job(session: FitSession, x: Reals) -> Job:
    """Return the job at the fitted values, with the warnings about its files and about those values."""
    return with_warnings_renewed(session.setup.space.job_at(session.setup.job, x), session.setup.job)
