"""A run from top to bottom: check the job, compute its observables, and write the result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from hpc_hops.caller import warn_caller
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.results.summary import headline
from hpc_hops.model.job import Job
from hpc_hops.result import Result
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.start import start
from hpc_hops.workflows.launch import Options, Verbosity, check_before_work, require_job, runtime_for, with_checkpoints
from hpc_hops.workflows.output import checked_output, write_or_rescue

if TYPE_CHECKING:
    from hpc_hops.calculation.calculation import Calculation


def run(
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
    """Compute the spectra of a job.

    A result that misses its tolerance is returned too, with a `ConvergenceWarning`. Its `status` is then "not
    converged", and the last of its `warnings` gives the reason. Any other warning is a `JobWarning`, and those
    about the job itself are issued before the work.

    Args:
        job: The job, from `load_job` or `make_job`.
        comm: An mpi4py or petsc4py communicator, by default all ranks. Each of its ranks passes the same job and gets
            the result.
        output: Where to write the result file. Another job's result in that place is kept under a new name. Only a
            run with an output keeps a checkpoint, which lies beside it, and so only such a run can stop and resume.
        resume: Whether to continue from the checkpoint. A job that Slurm has requeued always does.
        max_seconds: After so long, the run writes a checkpoint and stops.
        max_memory: The memory of each rank, in bytes or as text such as "2G". By default it is what the machine has.
        checkpoint_seconds: The time between two checkpoints.
        verbose: True prints a log with every refinement step, "brief" prints one without them, and False nothing.
            By default nothing is printed, but a notebook shows one line of progress after the first second.

    Raises:
        InputError: The job cannot be computed, or does not fit into the memory.
        Stopped: The run has written a checkpoint and ended early. That happens after `max_seconds`, near the end of a
            Slurm allocation, and on SIGUSR1 or SIGTERM, unless your script handles SIGTERM itself.
    """
    require_job(job, "run")
    options = Options(output, resume, max_seconds, max_memory, checkpoint_seconds, verbose)
    world = start(comm)
    notes = check_before_work(job, world)
    place, remarks = checked_output(output, job, world)
    known = (*notes, *remarks, *job.warnings)
    warn_caller(known, rank=world.rank)
    with (
        runtime_for(job, world, options) as plain,
        with_checkpoints(plain, place, options, partial(fingerprint, job)) as runtime,
    ):
        runtime.progress.line(headline(job))
        runtime.progress.warn(known)
        _, result = computed(job, (*notes, *remarks), runtime)
        runtime.progress.warn(new_warnings(result, known))
        if output is not None:
            write_or_rescue(output, result, world)
    warn_caller(result.warnings, result.status, world.rank, known)
    return result


def computed(
    job: Job, notes: Sequence[str], runtime: Runtime, earlier: Sequence[Calculation] = ()
) -> tuple[list[Calculation], Result]:
    """Return the calculation of each observable, and their result, whose warnings begin with the `notes`."""
    # These modules import MPI, which must have been started first.
    from hpc_hops.calculation.calculation import combined
    from hpc_hops.calculation.whole_job import compute_job

    calculations = compute_job(job, runtime, earlier)
    return calculations, Result.of(combined(job, calculations, [each.result for each in calculations], notes))


def new_warnings(result: Result, known: Sequence[str]) -> list[str]:
    """Return the warnings of a result that are not `known` yet, without any reason why it is not converged."""
    warnings = result.warnings[:-1] if result.status == "not converged" else result.warnings
    return [text for text in warnings if text not in known]
