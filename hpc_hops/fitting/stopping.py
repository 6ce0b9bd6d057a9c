"""How a fit is saved and stopped, also while its ranks work apart."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from hpc_hops.errors import HopsError, Stopped
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.state import FitState
from hpc_hops.runtime.checkpointer import Checkpointer, FileCheckpointer, State
from hpc_hops.runtime.groups import in_each_group, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.runtime import Runtime, Timings
from hpc_hops.runtime.stop import Interrupted, StopRelay, stop_is_requested
from hpc_hops.runtime.task import Task

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

# For so long after its start, a fit stops only once it has made progress, so that a small one gets on under any limit.
PATIENCE_SECONDS = 2.0


class FitCheckpointer(FileCheckpointer):
    """Saves the last `state` that was recorded. A hierarchy that was being converged is begun again on resuming."""

    def __init__(self, max_seconds: float | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._max_seconds = max_seconds or math.inf
        self.state = self.first_state = FitState()

    def advance(self, task: Task) -> float | None:
        """Unlike a run, a fit may give up even its first step, since a half-converged hierarchy is not saved anyway."""
        with suppress(Interrupted), self.clock.interruptible(True):
            return task.advance(self._slice_seconds)
        return None

    def pause(self, comm: MPI.Intracomm, state: State) -> None:
        self.has_worked = self.has_worked or comm.bcast(self.clock.elapsed > PATIENCE_SECONDS)
        try:
            super().pause(comm, self.state.save)
        except Stopped as stop:
            if self.state is not self.first_state:
                raise
            raise Stopped(f"{stop} Allow it more time, since this run has not completed a step of the fit.") from None

    def is_due(self, seconds: float) -> bool:
        return (self.has_worked or self.clock.elapsed > PATIENCE_SECONDS) and super().is_due(seconds)

    def must_stop(self) -> bool:
        elapsed = self.clock.elapsed
        return elapsed > PATIENCE_SECONDS and (stop_is_requested() or elapsed >= self._max_seconds)


class _BrokenOff(HopsError):
    """A group leaves its work so that all ranks can pause. As a HopsError, this also reaches the group's idle ranks."""


class _GroupCheckpointer(Checkpointer):
    """Breaks off the work of one group if the fit must stop, or if a checkpoint is due and the `state` has moved on."""

    def __init__(self, state: FitState, whole: Checkpointer, relay: StopRelay) -> None:
        self.state, self._whole, self._relay = state, whole, relay

    def advance(self, task: Task) -> float | None:
        return self._whole.advance(task)

    def is_due(self, seconds: float) -> bool:
        return self._relay.must_stop()

    def pause(self, comm: MPI.Intracomm, state: State) -> None:
        if any(comm.allgather(self._relay.must_stop())):
            raise _BrokenOff
        if self.has_worked and isinstance(self._whole, FitCheckpointer) and self._whole.clock.is_due_on(comm):
            raise _BrokenOff


def first_state(setup: Setup, runtime: Runtime) -> FitState:
    """Return the state of the checkpoint that is being resumed, or else that of a new fit."""
    state = FitState() if runtime.saved is None else FitState.restore(runtime.saved, setup)
    if isinstance(checkpointer := runtime.checkpointer, FitCheckpointer):
        checkpointer.state = checkpointer.first_state = state
        checkpointer.finish_reading()
    return state


def record(state: FitState, runtime: Runtime) -> FitState:
    """Make this the state that checkpoints hold, stop here if that is due, and otherwise return it. Collective."""
    if isinstance(checkpointer := runtime.checkpointer, FitCheckpointer | _GroupCheckpointer):
        checkpointer.state, checkpointer.has_worked = state, True
    runtime.pause()
    return state


def stop_relay(runtime: Runtime) -> StopRelay:
    """Return what tells ranks that work apart that the fit must stop. A fit without checkpoints never must."""
    checkpointer = runtime.checkpointer
    return StopRelay(runtime.comm, lambda: isinstance(checkpointer, FitCheckpointer) and checkpointer.must_stop())


def side_by_side(
    work: Callable[[FitState, Runtime], T], states: list[FitState], runtime: Runtime
) -> list[T | FitState]:
    """Do the work for each state on its own group of ranks, without a log. Collective.

    Work that was broken off for a checkpoint gives the last state that it has recorded in place of its outcome.
    """
    with destroying(split(runtime.comm, len(states))) as groups, destroying(stop_relay(runtime)) as relay:
        checkpointer = _GroupCheckpointer(states[groups.index], runtime.checkpointer, relay)
        silent = Progress(groups.comm, False)
        own = replace(runtime, comm=groups.comm, progress=silent, checkpointer=checkpointer, timings=Timings())

        def attempt() -> T | FitState:
            try:
                return work(checkpointer.state, own)
            except _BrokenOff:
                return checkpointer.state

        return in_each_group(groups, attempt)
