"""Descents on the exact theory side by side, each on a group of ranks, where the model is too small to need them all.

Collective.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

from hpc_hops.arrays import Reals
from hpc_hops.driver.session import Session
from hpc_hops.errors import HopsError, InputError
from hpc_hops.fitting.state import FitSession, Minimum
from hpc_hops.runtime.alarm import Alarm
from hpc_hops.runtime.groups import in_each_group, split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.nodes import most_groups, ranks_by_node
from hpc_hops.runtime.stop import Watch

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


class _Branch(FitSession):
    """The session of one group, with one waiting point. It is silent, and writes no checkpoint."""

    def __init__(self, trunk: FitSession, comm: MPI.Intracomm, number: int, alarm: Alarm) -> None:
        super().__init__(trunk.setup, comm, None, None, trunk.memory, verbose=False)
        waiting, self._trunk, self._alarm = trunk.state.waiting[number : number + 1].copy(), trunk, alarm
        self.clock = trunk.clock  # By that, a long step is given up.
        self.state = replace(trunk.state, waiting=waiting, rounds=trunk.state.rounds * (number == 0))

    def watch(self, label: str) -> Watch:
        return Watch(lambda _seconds: self._alarm.rings())

    def _look(self, state: object) -> None:
        if self.world.allreduce(self._alarm.rings(), MPI.LOR):
            raise _Due
        if self._worked and self._trunk.checkpoint is not None and self._trunk.clock.is_due_on(self.world):
            raise _Due


def room_for(session: Session, rows: int, settings: int, wanted: int) -> int:
    """How many of the `wanted` descents can run at once, if a model has so many rows."""
    if min(wanted, session.world.size) == 1:
        return 1
    ranks = max(rows // ROWS_EACH, ROW_BYTES * rows * settings // max(session.spare(), 1) + 1)
    return most_groups(ranks_by_node(session.world)[1], ranks, wanted)


def side_by_side(session: FitSession, count: int, descend: Callable[[FitSession], Minimum | None]) -> list[Descent]:
    """From the first so many waiting points. Descents break off when the fit must stop, and for any other checkpoint
    once they have gained something."""

    def follow(branch: _Branch) -> Descent:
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
        destroying(Alarm(session.world, session.must_stop)) as alarm,
        _Branch(session, groups.comm, groups.index, alarm) as branch,
    ):
        return in_each_group(groups, lambda: follow(branch))
