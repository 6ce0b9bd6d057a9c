"""What all workflows do before the work: check the job and the options, and set up the runtime."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

from hpc_hops.errors import InputError
from hpc_hops.io.checkpoint_upgrade import upgraded
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.model.job import Job
from hpc_hops.model.methods import method_of
from hpc_hops.planning.memory import bytes_of_results
from hpc_hops.runtime.checkpointer import CheckpointPlace, FileCheckpointer
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.installation import quick_check
from hpc_hops.runtime.memory import memory_per_rank, parse_size
from hpc_hops.runtime.petsc import require_petsc
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.stop import SLICE_SECONDS, Clock

if TYPE_CHECKING:
    from mpi4py import MPI

Verbosity = bool | Literal["brief"] | None
FEWEST_SLICES = 8  # A run with a time limit looks at the clock at least this often before it, so that it is not late.


@dataclass(frozen=True)
class Options:
    """The arguments of `run` that say how a job is run, and not what is computed."""

    output: str | os.PathLike[str] | None = None
    resume: bool = False
    max_seconds: float | None = None
    max_memory: int | str | None = None
    checkpoint_seconds: float = 600.0
    verbose: Verbosity = None

    def __post_init__(self) -> None:
        if self.output is None and (self.resume or self.max_seconds is not None):
            raise InputError("resume and max_seconds need an output path, beside which the checkpoint lies.")
        if not self.checkpoint_seconds > 0 or not (self.max_seconds is None or self.max_seconds > 0):
            raise InputError("--max-seconds and --checkpoint-seconds must be above zero.")
        if self.max_memory is not None:
            parse_size(self.max_memory)

    def memory(self, comm: MPI.Intracomm) -> int:
        """Return the bytes that each rank may hold. Collective."""
        free = memory_per_rank(comm)
        return free if self.max_memory is None else min(free, parse_size(self.max_memory))


def require_job(job: object, caller: str) -> None:
    if not isinstance(job, Job):
        raise InputError(f"{caller} needs a Job, not {type(job).__name__}. Make one with load_job or make_job.")


def require_solver(job: Job) -> None:
    if method_of(job.solver.method).needs_petsc:
        what = f'{job.source}: solver.method = "{job.solver.method}"'
        require_petsc(what, 'The default, "sweep", gives the same spectra without it.')


def check_before_work(job: Job, comm: MPI.Intracomm) -> tuple[str, ...]:
    """Refuse a job that has no spectrum, and return any warnings about running it on these ranks. Collective."""
    on_root(comm, partial(require_broadening, job))
    notes = quick_check(comm)
    require_solver(job)
    if (job.solver.groups or 1) > comm.size:
        notes.append(f"solver.groups = {job.solver.groups} is more than the ranks, so {comm.size} are used.")
    return tuple(notes)


@contextmanager
def runtime_for(job: Job, comm: MPI.Intracomm, options: Options) -> Iterator[Runtime]:
    """Make a runtime without checkpoints. Collective."""
    with closing(Progress(comm, options.verbose)) as progress:
        yield Runtime(comm, options.memory(comm), progress, options.verbose != "brief", reserved=bytes_of_results(job))


@contextmanager
def with_checkpoints(
    runtime: Runtime,
    place: CheckpointPlace | None,
    options: Options,
    fingerprint: Callable[[], str],
    clock: Clock | None = None,
    kind: Callable[..., FileCheckpointer] = FileCheckpointer,
) -> Iterator[Runtime]:
    """Let the work of the block stop and resume, if there is a `place` for its checkpoint. Collective.

    The checkpoint is removed if the block succeeds, so the result must be written within it. A `clock` that is given
    must be running already.
    """
    if place is None:
        yield runtime
        return
    time_limit = options.max_seconds or math.inf
    slice_seconds = min(SLICE_SECONDS, options.checkpoint_seconds / 2, time_limit / FEWEST_SLICES)
    with ExitStack() as stack:
        clock = clock or stack.enter_context(Clock(runtime.comm, options.max_seconds, options.checkpoint_seconds))
        checkpointer = kind(runtime.comm, place, fingerprint, clock, slice_seconds)
        stack.callback(checkpointer.finish_reading)
        if remark := checkpointer.resume(options.resume, upgraded):
            runtime.progress.line(remark)
        yield replace(runtime, checkpointer=checkpointer)
        checkpointer.discard()
