"""Descents on the exact theory side by side, each on a group of ranks, where the model is too small to need them all.

Collective.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from mpi4py import MPI

from hpc_hops.arrays import Reals
from hpc_hops.errors import HopsError, InputError
from hpc_hops.fitting.state import FitSession, Minimum
from hpc_hops.runtime.checkpoints import Checkpointer, FileCheckpointer, State
from hpc_hops.runtime.groups import in_each_group, most_groups, ranks_by_node, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.runtime import Timings
from hpc_hops.runtime.stop import SLICE_SECONDS, Interrupted, StopRelay
from hpc_hops.runtime.task import Task

ROWS_EACH = 20_000  # From so many on a rank, a model gains by a further one.
ROW_BYTES = 20_000  # Generously: for both sides of a setting, at two points, with room for the rows to grow.


@dataclass(frozen=True, eq=False)
class Descent:
    """It has come to `x` in so many `rounds`. If it is `finished`, it has `found` a minimum or led nowhere."""

    x: Reals
    rounds: int
    finished: bool
    found: Minimum | None = None


class _Due(HopsError):
    """All ranks should meet and look at the clock. As a HopsError it reaches those that wait for a crew too."""


class _BranchCheckpointer(Checkpointer):
    """That of one group. It writes nothing, and breaks off the descent when the whole fit should pause."""

    def __init__(self, trunk: Checkpointer, alarm: StopRelay) -> None:
        self._clock, self._alarm = trunk.clock if isinstance(trunk, FileCheckpointer) else None, alarm

    def advance(self, task: Task) -> float | None:
        if self._clock is None:
            return task.advance(SLICE_SECONDS)
        with suppress(Interrupted), self._clock.interruptible(True):
            return task.advance(SLICE_SECONDS)
        return None

    def is_due(self, seconds: float) -> bool:
        return self._alarm.must_stop()

    def pause(self, comm: MPI.Intracomm, state: State) -> None:
        if comm.allreduce(self._alarm.must_stop(), MPI.LOR):
            raise _Due
        if self.has_worked and self._clock is not None and self._clock.is_due_on(comm):
            raise _Due


def _branch(trunk: FitSession, comm: MPI.Intracomm, number: int, alarm: StopRelay) -> FitSession:
    """Return the silent session of one group, with one waiting point."""
    waiting = trunk.state.waiting[number : number + 1].copy()
    state = replace(trunk.state, waiting=waiting, rounds=trunk.state.rounds if number == 0 else 0)
    checkpointer = _BranchCheckpointer(trunk.runtime.checkpointer, alarm)
    runtime = replace(
        trunk.runtime, comm=comm, progress=Progress(comm, False), checkpointer=checkpointer, timings=Timings()
    )
    return FitSession(trunk.setup, state, runtime)


def room_for(session: FitSession, rows: int, settings: int, wanted: int) -> int:
    """How many of the `wanted` descents can run at once, if a model has so many rows."""
    if min(wanted, session.world.size) == 1:
        return 1
    ranks = max(rows // ROWS_EACH, ROW_BYTES * rows * settings // max(session.runtime.spare_memory(), 1) + 1)
    return most_groups(ranks_by_node(session.world)[1], ranks, wanted)


def side_by_side(session: FitSession, count: int, descend: Callable[[FitSession], Minimum | None]) -> list[Descent]:
    """From the first so many waiting points. Descents break off when the fit must stop, and for any other checkpoint
    once they have gained something."""

    def follow(branch: FitSession) -> Descent:
        found, finished = None, True
        try:
            found = descend(branch)
        except InputError:  # No job has these values.
            pass
        except _Due:
            finished = False
        return Descent(branch.state.waiting[0], branch.state.rounds, finished, found)

    with (
        destroying(split(session.world, count)) as groups,
        destroying(StopRelay(session.world, session.must_stop)) as alarm,
    ):
        return in_each_group(groups, lambda: follow(_branch(session, groups.comm, groups.index, alarm)))
