"""All that a calculation needs of the machine: its ranks, memory, log, timings and checkpoints."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from hpc_hops.errors import HopsError
from hpc_hops.runtime.checkpointer import Checkpointer, State
from hpc_hops.runtime.collective import broadcast, on_root
from hpc_hops.runtime.memory import release_memory, resident
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.stop import Monitor
from hpc_hops.runtime.task import Arrays, Saved, SingleStep, Task

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

BUFFER_BYTES = 24 * 2**20  # So much is kept free on each rank for the buffers of HDF5 and MPI.
UNRELEASED_BYTES = 4 * 2**20  # So little freed memory is not worth handing back to the system.
STARTED = "started"  # A checkpoint has this name if it holds the state of a task.


class Timings:
    """The seconds that have been spent on each phase of a run."""

    def __init__(self) -> None:
        self.phases: dict[str, float] = defaultdict(float)
        self._began = time.monotonic()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.phases[name] += time.perf_counter() - began

    def with_total(self) -> dict[str, float]:
        return {**self.phases, "total": time.monotonic() - self._began}


@dataclass(frozen=True, eq=False)
class Runtime:
    """Every calculation is given one of these. It knows no physics, and its methods are collective on `comm`.

    Each rank may hold `memory` bytes in all, of which the `reserved` ones are kept free for results.
    The log has a line for each step of the work only if the runtime `shows_steps`. Every checkpoint holds what the
    functions in `states` return. `dispatch` is called every so often, so that rank 0 can serve other groups of ranks.
    """

    comm: MPI.Intracomm
    memory: int
    progress: Progress
    shows_steps: bool = True
    checkpointer: Checkpointer = field(default_factory=Checkpointer)
    timings: Timings = field(default_factory=Timings)
    reserved: int = 0
    states: tuple[State, ...] = ()
    dispatch: Callable[[], None] = lambda: None

    @property
    def saved(self) -> Saved | None:
        """The checkpoint that is being resumed, until the work has caught up with it."""
        return self.checkpointer.saved

    @property
    def resumes_a_task(self) -> bool:
        return self.saved is not None and STARTED in self.saved

    def saving(self, state: State) -> Runtime:
        """Return a runtime that also puts this state into every checkpoint."""
        return replace(self, states=(*self.states, state))

    def on_root(self, function: Callable[[], T]) -> T:
        """Call a function on rank 0, and give its value to all. Different processors would round it differently."""
        return on_root(self.comm, function)

    def spare_memory(self) -> int:
        """Return the bytes that each rank may take beyond what it holds now."""
        release_memory(UNRELEASED_BYTES)
        return int(self.memory - max(self.comm.allgather(resident())) - BUFFER_BYTES - self.reserved)

    def log_step(self, text: str) -> None:
        if self.shows_steps:
            self.progress.line(self.progress.prefix + text)

    def run(self, task: Task, label: str) -> None:
        """Run a task to its end, from the checkpoint if one is being resumed. Raise `Stopped` if the run must end."""
        started = self.resumes_a_task
        if self.saved is not None and started:
            task.restore(self.saved)
        self.checkpointer.finish_reading()

        def state() -> Arrays:
            return {**task.save(), STARTED: np.ones(1)} if started else {}

        share = 0.0
        while share < 1:
            self.saving(state).pause()
            if (advanced := self.checkpointer.advance(task)) is not None:
                share, started = advanced, True
                self.progress.update(label, share)

    def call(self, work: Callable[[], T], label: str) -> T:
        """Call a function that can be interrupted by a stop. A resumed run calls it anew."""
        step = SingleStep(work)
        self.run(step, label)
        return step.outcome

    def pause(self) -> None:
        """Write a checkpoint if one is due, and raise `Stopped` if the run must end."""
        self.dispatch()
        self.checkpointer.pause(self.comm, self._all_states)

    def _all_states(self) -> Arrays:
        return {name: array for state in self.states for name, array in state().items()}

    def monitor(self, label: str) -> Monitor:
        """Return the monitor for a task whose groups of ranks work independently for longer than a time slice."""

        def show(share: float) -> None:
            self.dispatch()
            self.progress.update(label, share)

        return Monitor(self.checkpointer.is_due, show)

    def on_some_ranks(self, is_active: bool, work: Callable[[Runtime], T], share: Callable[[T], T]) -> T:
        """Do the work on the active ranks, which must include rank 0, while the others wait.

        The active ranks get what the work returns. The others get what `share` makes of that on rank 0.
        """
        from mpi4py import MPI

        active = self.comm.Split(0 if is_active else MPI.UNDEFINED, self.comm.rank)
        news: T | HopsError | None = None
        if is_active:
            try:
                outcome = work(replace(self, comm=MPI.Intracomm(active)))
                news = share(outcome)
            except HopsError as error:  # All active ranks have it. Any other failure aborts the run.
                news = error
            active.Free()
        self.checkpointer.rejoin(self.comm)
        shared, self.timings.phases = broadcast(self.comm, (news, self.timings.phases))
        if isinstance(shared, HopsError):
            raise shared
        return outcome if is_active else cast(T, shared)
