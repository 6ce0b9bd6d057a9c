"""A run from top to bottom: prepare the model, evaluate it, and write the result."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from hpc_hops.caller import warn_caller
from hpc_hops.driver.output import place_of, write_or_rescue
from hpc_hops.driver.prepared import PreparedModel, check_before_work, require_job
from hpc_hops.driver.session import Session
from hpc_hops.errors import InputError
from hpc_hops.model.job import Job
from hpc_hops.runtime.memory_limit import parse_size
from hpc_hops.runtime.start import start
from hpc_hops.runtime.storage.atomic import PathLike

if TYPE_CHECKING:
    from hpc_hops.result import Result


def run(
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
    """Compute the spectra of a job. Collective on `comm` (the world): all ranks pass the same job and get the result.

    A result that misses the tolerance is returned too, with a `ConvergenceWarning`. Any other is a `JobWarning`.
    With an `output` path the result is written there. The run then keeps a checkpoint beside it, every
    `checkpoint_seconds`, and raises `Stopped` after writing one if SIGUSR1 or SIGTERM arrives, `max_seconds` have
    passed or the Slurm allocation is about to end. `resume` continues from it, as does a job that Slurm has requeued.
    `max_memory` is for each rank, in bytes or as "2G". `verbose` prints a log; unless it is False, a notebook
    shows the progress of long work in any case.
    """
    require_job(job, "run")
    memory = checked_limits(output, resume, max_seconds, max_memory, checkpoint_seconds)
    world = start(comm)
    notes, place = check_before_work(job, world), place_of(output, job, world)
    notes += place.notes if place else ()
    warn_caller(known := (*notes, *job.warnings), rank=world.rank)
    with Session(job, world, place, max_seconds, memory, checkpoint_seconds, verbose) as session:
        session.begin(resume)
        with PreparedModel(session, notes) as model:
            result = model.evaluate()
        if output is not None:
            write_or_rescue(output, result, world)
            session.discard_checkpoint()
    warn_caller(result.warnings, result.status, world.rank, known)
    return result


def checked_limits(
    output: PathLike | None, resume: bool, max_seconds: float | None, max_memory: int | str | None, interval: float
) -> int | None:
    """Returns the memory in bytes."""
    if output is None and (resume or max_seconds is not None):
        raise InputError("resume and max_seconds need an output path, beside which the checkpoint lies.")
    if not interval > 0 or not (max_seconds is None or max_seconds > 0):
        raise InputError("--max-seconds and --checkpoint-seconds must be above zero.")
    return None if max_memory is None else parse_size(max_memory)
