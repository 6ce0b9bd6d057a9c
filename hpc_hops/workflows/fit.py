"""A fit from top to bottom. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from hpc_hops.caller import warn_caller
from hpc_hops.fitting.report import report
from hpc_hops.fitting.setup import Setup, setup_of
from hpc_hops.fitting.state import FitState
from hpc_hops.fitting.stopping import FitCheckpointer, first_state, record
from hpc_hops.io.job.checks import with_warnings_renewed
from hpc_hops.model.job import Job
from hpc_hops.planning.memory import refuse_unpreparable
from hpc_hops.result import Result
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.start import start
from hpc_hops.workflows.launch import Options, Verbosity, check_before_work, require_job, runtime_for, with_checkpoints
from hpc_hops.workflows.output import checked_output, write_or_rescue
from hpc_hops.workflows.run import computed, new_warnings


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
    and read its `warnings`, which say what the data do not fix and whether the model fits them. They are issued
    as Python warnings only after the work, because they are those of the fitted values and not of the starting ones.
    """
    require_job(job, "fit")
    options = Options(output, resume, max_seconds, max_memory, checkpoint_seconds, verbose)
    world = start(comm)
    setup = on_root(world, partial(setup_of, job))
    notes = check_before_work(job, world)
    place, remarks = checked_output(output, job, world, [data.source for data in setup.data])
    known = (*notes, *remarks, *job.warnings, *setup.warnings)
    with runtime_for(job, world, options) as plain:
        for line in setup.describe():
            plain.progress.line(line)
        plain.progress.warn(known)
        refuse_unpreparable(job, plain.spare_memory())  # Or the last step would, after all the work.
        checkpointer = partial(FitCheckpointer, max_seconds)
        with with_checkpoints(plain, place, options, setup.fingerprint, kind=checkpointer) as runtime:
            result = _result_at_best(setup, _find_minima(setup, runtime), (*notes, *remarks), runtime)
            runtime.progress.warn(new_warnings(result, known))
            if output is not None:
                write_or_rescue(output, result, world)
    warn_caller(result.warnings, result.status, world.rank)
    return result


def _find_minima(setup: Setup, runtime: Runtime) -> FitState:
    # These load MPI, which must have been started first.
    from hpc_hops.fitting.minima import choose_restarts, choose_rivals, descend_exactly
    from hpc_hops.fitting.search import rank_minima, search

    # Checkpoints refer to the stages by their places in this list. Each is timed under the name beside it.
    stages: list[tuple[str, Callable[[Setup, FitState, Runtime], FitState]]] = [
        ("search", search),
        ("search", rank_minima),
        ("descents", descend_exactly),
        ("search", choose_rivals),
        ("descents", descend_exactly),
        ("search", choose_restarts),
        ("descents", partial(descend_exactly, until_it_fits=True)),
    ]
    state = first_state(setup, runtime)
    for phase, stage in stages[state.stage :]:
        with runtime.timings.phase(phase):
            state = stage(setup, state, runtime)
        state = record(replace(state, stage=state.stage + 1), runtime)
    return state


def _result_at_best(setup: Setup, state: FitState, notes: tuple[str, ...], runtime: Runtime) -> Result:
    """Converge the user's own job afresh at the best minimum, and add what the fit has found."""
    outcome, warnings, flaws = runtime.on_root(partial(report, setup, state))
    runtime.log_step("converging at the fitted values")
    job = runtime.on_root(lambda: with_warnings_renewed(setup.space.job_at(setup.job, outcome.values), setup.job))
    _, result = computed(job, notes, replace(runtime, shows_steps=False))
    warnings = [*setup.warnings, *warnings, *result.warnings, *flaws]
    return replace(result, status="not converged" if flaws else result.status, warnings=tuple(warnings), fit=outcome)
