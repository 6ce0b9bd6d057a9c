"""What surrounds the numerical work of a run: its ranks, clock, memory, progress and checkpoint."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from hpc_hops.caller import warn_about_file
from hpc_hops.driver.share_bytes import bytes_of_shares
from hpc_hops.errors import HopsError, InputError, Stopped
from hpc_hops.model.job import Job
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.heap import release_memory
from hpc_hops.runtime.launcher import restarts
from hpc_hops.runtime.memory import resident
from hpc_hops.runtime.memory_limit import available
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import SLICE_SECONDS, Clock, Interrupted, Watch

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.driver.output import Place
    from hpc_hops.runtime.storage.publish import Policy
    from hpc_hops.solvers.interface import Task

# Kept free for what is not counted by the row: HDF5 and MPI's buffers, and the arrays over frequencies.
RESERVE_BYTES = 24 * 2**20
FREQUENCY_BYTES = 1500
UNRELEASED_BYTES = 4 * 2**20  # So little freed memory may count as held.
SLICES = 8  # At least, within a limit on the time.

Chore = Literal["set aside", "mirror"]  # What a checkpoint needs of all nodes, those outside the crew too.


class Session:
    """A context manager, collective on `world`. Without a `place` nothing is saved and nothing stops it.

    `saved` is the checkpoint that is being resumed, until the interrupted task has taken up its state.
    `memory` is the bytes that each rank may hold in all. `progress` tells of the model, and `voice` of the whole run.
    """

    def __init__(
        self,
        job: Job,
        world: MPI.Intracomm,
        place: Place | None = None,
        max_seconds: float | None = None,
        max_memory: int | None = None,
        interval: float = 600.0,
        verbose: bool | None = False,
    ) -> None:
        self.job, self.world, self._place = job, world, place
        self.checkpoint = place.checkpoint if place else None
        self._whole, self._everyone = job, world
        self.progress = self.voice = Progress(world, verbose)
        self.clock = Clock(world, max_seconds, interval)
        self._began = time.monotonic()
        self.memory = min(available(world), max_memory or 2**62)
        self.timings: dict[str, float] = defaultdict(float)
        self.saved: Saved | None = None
        self._slice = min(SLICE_SECONDS, interval / 2, (max_seconds or np.inf) / SLICES)
        self._kept: list[Callable[[], Arrays]] = []
        self._stack, self._reading = ExitStack(), ExitStack()
        self._worked = self._owns_checkpoint = False
        # The name that tells this run's checkpoints from those of others.
        self._run = world.bcast(os.urandom(8).hex()) if place else ""
        self._max_memory, self._verbose = max_memory, verbose

    def __enter__(self) -> Self:
        self._stack.callback(self.progress.close)
        self._stack.enter_context(self._reading)
        if self.checkpoint is not None:
            self._stack.enter_context(self.clock)
        return self

    def __exit__(self, *_failure: object) -> None:
        self._stack.close()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def sequel(self) -> Callable[[Job], Session]:
        """What makes later sessions on these ranks and with this limit on memory, but with no checkpoint."""
        return partial(Session, world=self.world, max_memory=self._max_memory, verbose=self._verbose)

    def spare(self) -> int:
        """The bytes that each rank may spend on a hierarchy, beyond what it holds now."""
        release_memory(UNRELEASED_BYTES)
        reserve = RESERVE_BYTES + FREQUENCY_BYTES * len(self.job.spectrum.frequencies) + bytes_of_shares(self.job)
        return int(self.memory - max(self.world.allgather(resident())) - reserve)

    def begin(self, resume: bool) -> None:
        """Open the checkpoint, if there is one, and if that is asked for or Slurm has requeued the job."""
        if self.checkpoint is None or not (resume or on_root(self.world, restarts)):
            return
        from hpc_hops.runtime.storage.checkpoint import open_checkpoint
        from hpc_hops.runtime.storage.copies import newest

        try:
            with newest(self.checkpoint, self.world) as copy:
                if copy is None:
                    self.voice.line(f"found no {self.checkpoint}, so the run starts afresh")
                    return
                self.saved = saved = self._reading.enter_context(
                    open_checkpoint(self.checkpoint, self._fingerprint, self.world, copy)
                )
        except InputError:
            if resume:
                raise
            self.voice.line(f"{self.checkpoint} is damaged or of another job, so the run starts afresh")
            return
        self._owns_checkpoint, self._run = True, saved.run + self._run
        self.voice.line(f"resuming from {self.checkpoint}")
        if self._place is not None and self._place.apart:
            self._set_aside()

    def discard_checkpoint(self) -> None:
        """Remove it, if this run wrote or resumed it and no other run has replaced it since. Collective."""
        self._stop_reading()
        if self._owns_checkpoint and self._place is not None:
            from hpc_hops.runtime.storage.copies import remove

            remove(self._place.checkpoint, self.world, self._place.apart, self._policy)
            self._discard_superseded()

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
    def narrowed(self, crew: MPI.Intracomm) -> Iterator[None]:
        """Have these ranks, from rank 0 on, as the `world` within the block. Afterwards all must `rejoin`."""
        before, self.world = self.world, crew
        try:
            yield
        finally:
            self.world = before

    def rejoin(self) -> None:
        """The ranks that wait here help with the crew's checkpoints, and then learn how far it has come. Collective."""
        state = self._worked, self._owns_checkpoint, self.saved is None, self.timings, self.clock.reason
        while not isinstance(news := self.world.bcast(state), tuple):
            self._chores[news]()
        self._worked, self._owns_checkpoint, taken_up, self.timings, self.clock.reason = news
        if taken_up:
            self._stop_reading()

    def watch(self, label: str) -> Watch:
        """For a task that goes on past its slice of time, for as long as there is no reason to look at the clock."""
        is_due = self.clock.is_due if self.checkpoint is not None else Watch.is_due
        return Watch(is_due, partial(self.voice.update, label))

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
            self._stop_reading()

        def state() -> Arrays:
            return {**task.save(), "started": np.ones(1)} if started else {}

        share = 0.0
        while share < 1:
            self._look(state)
            advanced, self._worked = self._advance(task), True
            if advanced is not None:
                share, started = advanced, True
                self.voice.update(label, share)

    def pause(self) -> None:
        """Look at the clock between two tasks, where what is being kept is all that a checkpoint needs."""
        self._look(dict)

    def _advance(self, task: Task) -> float | None:
        """By one slice. None if a step was given up for a stop, which leaves the task as it was before that step."""
        if self.checkpoint is None:
            return task.advance(self._slice)
        with suppress(Interrupted), self.clock.interruptible(self._worked):
            return task.advance(self._slice)
        return None

    def start_afresh(self, reason: str) -> None:
        """Take up nothing more from the checkpoint."""
        self.voice.line(reason)
        self._stop_reading()

    def _stop_reading(self) -> None:
        self.saved = None
        self._reading.close()

    def _look(self, state: Callable[[], Arrays]) -> None:
        """At the clock. Writes a checkpoint with this state if one is due, and raises Stopped if the run must end."""
        verdict = self.clock.poll(self.world) if self._worked and self.checkpoint is not None else "go"
        if verdict == "go":
            return
        began = time.perf_counter()
        try:
            self._save(state())
        except HopsError as error:
            earlier = "The last one is kept." if self._owns_checkpoint else "There is no earlier one."
            if verdict == "stop":
                raise HopsError(
                    f"stopped because {self.clock.reason}, with no new checkpoint. {error} {earlier}"
                ) from None
            self._warn(f"the run goes on without a new checkpoint. {error} {earlier}")
        self.clock.saved(time.perf_counter() - began)
        if verdict == "stop":
            raise Stopped(
                f"stopped because {self.clock.reason}. The work so far is in {self.checkpoint}: "
                "repeat the command with --resume to go on."
            )

    def _save(self, task: Arrays) -> None:
        from hpc_hops.runtime.storage.checkpoint import write_checkpoint

        assert self._place is not None
        arrays = dict(task)
        for state in self._kept:
            arrays.update(state())
        if self._place.apart and not self._owns_checkpoint:
            self._summon("set aside")
        write_checkpoint(self._place.checkpoint, self._fingerprint, arrays, self.world, self._run)
        self._discard_superseded()
        self._owns_checkpoint = True
        if self._place.apart:
            self._summon("mirror")

    def _summon(self, chore: Chore) -> None:
        self._chores[chore if self.world is self._everyone else self._everyone.bcast(chore)]()

    @property
    def _chores(self) -> dict[Chore, Callable[[], None]]:
        return {"set aside": self._set_aside, "mirror": self._mirror}

    def _mirror(self) -> None:
        from hpc_hops.runtime.storage.copies import mirror

        assert self._place is not None
        try:
            mirror(self._place.checkpoint, self._everyone, self._place.apart, self._policy)
        except HopsError as error:
            self._warn(str(error))

    def _set_aside(self) -> None:
        """A checkpoint that this run has not resumed may hold days of work, on whichever node it lies."""
        from hpc_hops.runtime.storage.copies import keep_others

        assert self._place is not None
        path = self._place.checkpoint
        for spare, nodes in keep_others(path, self._everyone, self._place.apart, self._policy).items():
            self._warn(f"{path} on {', '.join(nodes)} was not resumed, and is kept as {spare}.")

    def _discard_superseded(self) -> None:
        """Two runs with one output set each other's checkpoints aside. Each removes those of its own that it has
        outdone, or they would fill the disk."""
        from hpc_hops.runtime.storage.checkpoint import policy_of, superseded
        from hpc_hops.runtime.storage.publish import withdraw

        if self._everyone.rank == 0 and self.checkpoint is not None:
            for path in superseded(self.checkpoint):
                withdraw(path, policy_of(self._fingerprint, self._run, inherited=False))

    def _warn(self, text: str) -> None:
        if self._everyone.rank == 0:
            warn_about_file(text)

    @property
    def _policy(self) -> Policy:
        from hpc_hops.runtime.storage.checkpoint import policy_of

        return policy_of(self._fingerprint, self._run)

    @cached_property
    def _fingerprint(self) -> str:
        from hpc_hops.io.job.document import fingerprint

        return fingerprint(self._whole)
