"""What surrounds the numerical work of a run: its ranks, clock, memory, progress and checkpoint."""

from __future__ import annotations

import ctypes
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from hpc_hops.errors import Stopped
from hpc_hops.model.job import Job
from hpc_hops.model.memory import resident
from hpc_hops.parallel.failure import on_root
from hpc_hops.parallel.memory import available
from hpc_hops.parallel.progress import Progress
from hpc_hops.parallel.slab import Arrays, Saved
from hpc_hops.parallel.stop import Clock

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.solvers.interface import Task

SLICE_SECONDS = 0.5  # Between looks at the clock: short for a stop, long for the cost of agreeing on it.
# Kept free for what is not counted by the row: HDF5 and MPI's buffers, and the arrays over frequencies.
RESERVE_BYTES = 24 * 2**20
FREQUENCY_BYTES = 1500
SLICES = 8  # At least, within a limit on the time.


def release_memory() -> None:
    """glibc keeps freed arrays of moderate size, which would count against the limit and add to the next peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


class Session:
    """A context manager, collective on `world`. Without a `checkpoint` path nothing is saved and nothing stops it.

    `saved` is the checkpoint that is being resumed, until the interrupted task has taken up its state.
    `memory` is the bytes that each rank may hold in all.
    """

    def __init__(
        self,
        job: Job,
        world: MPI.Intracomm,
        checkpoint: Path | None = None,
        max_seconds: float | None = None,
        max_memory: int | None = None,
        interval: float = 600.0,
        verbose: bool = False,
    ) -> None:
        self.job, self.world, self.checkpoint = job, world, checkpoint
        self._whole = job
        self.progress = Progress(world, verbose)
        self.clock = Clock(world, max_seconds, interval)
        self.memory = min(available(world), max_memory or 2**62)
        self.timings: dict[str, float] = defaultdict(float)
        self.saved: Saved | None = None
        self._slice = min(SLICE_SECONDS, interval / 2, (max_seconds or np.inf) / SLICES)
        self._kept: list[Callable[[], Arrays]] = []
        self._stack, self._reading = ExitStack(), ExitStack()
        self._worked = self._owns_checkpoint = False
        self._max_memory, self._verbose = max_memory, verbose

    def __enter__(self) -> Self:
        self._stack.callback(self.progress.close)
        self._stack.enter_context(self._reading)
        if self.checkpoint is not None:
            self._stack.enter_context(self.clock)
        return self

    def __exit__(self, *_failure: object) -> None:
        self._stack.close()

    def sequel(self) -> Callable[[Job], Session]:
        """What makes later sessions on these ranks and with this limit on memory, but with no checkpoint."""
        return partial(Session, world=self.world, max_memory=self._max_memory, verbose=self._verbose)

    def spare(self) -> int:
        """The bytes that each rank may spend on a hierarchy, beyond what it holds now."""
        release_memory()
        reserve = RESERVE_BYTES + FREQUENCY_BYTES * len(self.job.spectrum.frequencies)
        return int(self.memory - max(self.world.allgather(resident())) - reserve)

    def resume(self) -> None:
        """Open the checkpoint, if there is one."""
        from hpc_hops.results.checkpoint import open_checkpoint

        if self.checkpoint is not None and on_root(self.world, self.checkpoint.exists):
            self.saved = self._reading.enter_context(open_checkpoint(self.checkpoint, self._fingerprint, self.world))
            self._owns_checkpoint = True
            self.progress.line(f"resuming from {self.checkpoint}")

    def discard_checkpoint(self) -> None:
        """Remove it, if this run wrote or resumed it."""
        self._reading.close()
        if self._owns_checkpoint and self.checkpoint is not None and self.world.rank == 0:
            self.checkpoint.unlink(missing_ok=True)

    @contextmanager
    def keeping(self, state: Callable[[], Arrays]) -> Iterator[None]:
        """Put this state into every checkpoint that is written within the block."""
        self._kept.append(state)
        try:
            yield
        finally:
            self._kept.pop()

    @contextmanager
    def turned_to(self, side: Job) -> Iterator[None]:
        """Have this side of the job as `job` within the block. A checkpoint is still that of the whole job."""
        before, self.job = self.job, side
        try:
            yield
        finally:
            self.job = before

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timings[phase] += time.perf_counter() - began

    def drive(self, task: Task, label: str) -> None:
        """Run a task to its end, with checkpoints when they are due. Raises Stopped after one if the run must end.

        A run does one slice of work before it looks at the clock, so that resuming always gets somewhere.
        """
        started = self.saved is not None and "started" in self.saved
        if self.saved is not None:
            if started:
                task.restore(self.saved)
            self.saved = None
            self._reading.close()

        def state() -> Arrays:
            return {**task.save(), "started": np.ones(1)} if started else {}

        share = 0.0
        while share < 1:
            self._look(state)
            share = task.advance(self._slice)
            started = self._worked = True
            self.progress.update(label, share)

    def _look(self, state: Callable[[], Arrays]) -> None:
        """At the clock. Writes a checkpoint with this state if one is due, and raises Stopped if the run must end."""
        verdict = self.clock.poll() if self._worked and self.checkpoint is not None else "go"
        if verdict != "go":
            self._save(state())
        if verdict == "stop":
            raise Stopped(
                f"stopped because {self.clock.reason}. The work so far is in {self.checkpoint}: "
                "repeat the command with --resume to go on."
            )

    def _save(self, task: Arrays) -> None:
        from hpc_hops.results.checkpoint import write_checkpoint

        assert self.checkpoint is not None
        began, arrays = time.perf_counter(), dict(task)
        for state in self._kept:
            arrays.update(state())
        write_checkpoint(self.checkpoint, self._fingerprint, arrays, self.world)
        self._owns_checkpoint = True
        self.clock.saved(time.perf_counter() - began)

    @cached_property
    def _fingerprint(self) -> str:
        from hpc_hops.job.document import fingerprint

        return fingerprint(self._whole)
