"""When a run writes a checkpoint, when it stops, and which checkpoint it resumes."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from hpc_hops.caller import warn_about_file
from hpc_hops.errors import HopsError, InputError, Stopped
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.launcher import restarts
from hpc_hops.runtime.stop import SLICE_SECONDS, Clock, Interrupted
from hpc_hops.runtime.storage import checkpoint, copies
from hpc_hops.runtime.storage.publish import Policy, withdraw
from hpc_hops.runtime.task import Arrays, Saved, Task

if TYPE_CHECKING:
    from mpi4py import MPI

State = Callable[[], Arrays]  # It is called only when a checkpoint is written, and may be collective.


@dataclass(frozen=True)
class CheckpointPlace:
    """The `path` of a checkpoint, and the `separate_nodes` that do not see what rank 0 writes there."""

    path: Path
    separate_nodes: tuple[str, ...] = ()


class Checkpointer:
    """Decides at each pause in the work whether to save it or to stop. This base class never does either.

    `saved` is the checkpoint that is being resumed, until the task that was interrupted has restored its state.
    """

    saved: Saved | None = None
    has_worked = False  # A run does some work before it may stop, so that resuming always gets somewhere.

    def advance(self, task: Task) -> float | None:
        """Advance a task by one time slice. Return its finished share, or None if a stop has interrupted it."""
        share = task.advance(SLICE_SECONDS)
        self.has_worked = True
        return share

    def pause(self, comm: MPI.Intracomm, state: State) -> None:
        """Save this state if that is due, and raise `Stopped` if the run must end. Collective."""

    def is_due(self, seconds: float) -> bool:
        """Return whether independent groups should gather for a pause, if that takes so long. For rank 0 alone."""
        return False

    def finish_reading(self) -> None:
        """Close the checkpoint that is being resumed."""

    def rejoin(self, comm: MPI.Intracomm) -> None:
        """Tell all ranks how far the run has come, after only some of them have worked. Collective."""
        self.has_worked = comm.bcast(self.has_worked)


class FileCheckpointer(Checkpointer):
    """Keeps one checkpoint file, when the `clock` says so. Its constructor is collective.

    The `fingerprint` tells the checkpoints of this job from those of others. It is computed only if it is needed.
    """

    def __init__(
        self, comm: MPI.Intracomm, place: CheckpointPlace, fingerprint: Callable[[], str], clock: Clock, seconds: float
    ) -> None:
        self.clock, self._comm, self._place = clock, comm, place
        self._fingerprint, self._slice_seconds = cache(fingerprint), seconds
        self._reading = ExitStack()
        self._owns_file = False
        # A random name tells this run's checkpoints from those of other runs of the same job.
        self._run = comm.bcast(os.urandom(8).hex())

    def resume(self, asked: bool, upgrade: Callable[[checkpoint.Checkpoint], Saved]) -> str | None:
        """Open the checkpoint if that is `asked` for, or if Slurm has requeued the job. Return a line for the log."""
        path = self._place.path
        if not (asked or on_root(self._comm, restarts)):
            return None
        try:
            with copies.newest(path, self._comm) as copy:
                if copy is None:
                    return f"found no {path}, so the run starts afresh"
                found = self._reading.enter_context(
                    checkpoint.open_checkpoint(path, self._fingerprint(), self._comm, copy)
                )
        except InputError:
            if asked:
                raise
            return f"{path} is damaged or of another job, so the run starts afresh"
        self.saved = upgrade(found)
        self._owns_file, self._run = True, found.run + self._run
        if self._place.separate_nodes:
            self._set_aside_others()
        return f"resuming from {path}"

    def advance(self, task: Task) -> float | None:
        has_worked, self.has_worked = self.has_worked, True
        with suppress(Interrupted), self.clock.interruptible(has_worked):
            return task.advance(self._slice_seconds)
        return None

    def pause(self, comm: MPI.Intracomm, state: State) -> None:
        verdict = self.clock.poll(comm) if self.has_worked else "go"
        if verdict == "go":
            return
        began = time.perf_counter()
        try:
            self._write(comm, state())
        except HopsError as error:
            earlier = "The last one is kept." if self._owns_file else "There is no earlier one."
            if verdict == "stop":
                message = f"stopped because {self.clock.reason}, with no new checkpoint. {error} {earlier}"
                raise HopsError(message) from None
            self._warn(f"the run goes on without a new checkpoint. {error} {earlier}")
        self.clock.saved(time.perf_counter() - began)
        if verdict == "stop":
            raise Stopped(
                f"stopped because {self.clock.reason}. The work so far is in {self._place.path}: "
                "repeat the command with --resume to go on."
            )

    def is_due(self, seconds: float) -> bool:
        return self.clock.is_due(seconds)

    def finish_reading(self) -> None:
        self.saved = None
        self._reading.close()

    def rejoin(self, comm: MPI.Intracomm) -> None:
        """Until the state comes, the idle ranks call each method whose name `_on_all_ranks` sends them."""
        state = self.has_worked, self._owns_file, self.saved is None, self.clock.reason
        while isinstance(news := comm.bcast(state), str):
            getattr(self, news)()
        self.has_worked, self._owns_file, has_read, self.clock.reason = news
        if has_read:
            self.finish_reading()

    def discard(self) -> None:
        """Remove the checkpoint, if this run wrote or resumed it and no other has replaced it since. Collective."""
        self.finish_reading()
        if self._owns_file:
            copies.remove(self._place.path, self._comm, self._place.separate_nodes, self._policy)
            self._discard_superseded()

    def _write(self, comm: MPI.Intracomm, arrays: Arrays) -> None:
        if self._place.separate_nodes and not self._owns_file:
            self._on_all_ranks(comm, self._set_aside_others)
        checkpoint.write_checkpoint(self._place.path, self._fingerprint(), arrays, comm, self._run)
        self._discard_superseded()
        self._owns_file = True
        if self._place.separate_nodes:
            self._on_all_ranks(comm, self._copy_to_nodes)

    def _on_all_ranks(self, active: MPI.Intracomm, method: Callable[[], None]) -> None:
        """Call a method on the `active` ranks, and on any others, which wait in `rejoin`."""
        if active.size < self._comm.size:
            self._comm.bcast(method.__name__)
        method()

    def _copy_to_nodes(self) -> None:
        try:
            copies.mirror(self._place.path, self._comm, self._place.separate_nodes, self._policy)
        except HopsError as error:
            self._warn(str(error))

    def _set_aside_others(self) -> None:
        """A checkpoint that this run has not resumed may hold days of work, on whichever node it lies."""
        path = self._place.path
        for spare, nodes in copies.keep_others(path, self._comm, self._place.separate_nodes, self._policy).items():
            self._warn(f"{path} on {', '.join(nodes)} was not resumed, and is kept as {spare}.")

    def _discard_superseded(self) -> None:
        """Two runs with one output set each other's checkpoints aside. Each removes its own outdated ones, which
        would otherwise fill the disk."""
        if self._comm.rank == 0:
            for path in checkpoint.superseded(self._place.path):
                withdraw(path, checkpoint.policy_of(self._fingerprint(), self._run, inherited=False))

    def _warn(self, text: str) -> None:
        if self._comm.rank == 0:
            warn_about_file(text)

    @property
    def _policy(self) -> Policy:
        return checkpoint.policy_of(self._fingerprint(), self._run)
