"""Hand work to the groups as they come free. Rank 0 deals, between tickets that its own group works on.

It takes only small messages to and from rank 0: one-sided communication and threads, the usual alternatives, make
progress on some networks and MPI libraries only while the other side is in MPI.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple

import numpy as np
from mpi4py import MPI

from hpc_hops.errors import HopsError
from hpc_hops.runtime.groups import Groups, in_each_group
from hpc_hops.runtime.scheduler import Dealer, Pile, Ticket
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import Interrupted, Watch, stop_is_requested

Work = Callable[[Ticket], None]
POSTPONED = "samples/postponed"  # In a checkpoint.


class Dealing:
    """Collective on all groups. It remembers from one run to the next how long the items of each pile take.

    The tickets whose work was interrupted by a stop are `postponed`. They count as dealt, and the next run does them
    first. So `work` must leave no trace until it is done.
    """

    def __init__(self, groups: Groups, piles: Sequence[Pile]) -> None:
        self._groups = groups
        self._dealer = Dealer(piles, groups.count)
        self._failure: HopsError | None = None
        self._sent: dict[int, list[MPI.Request]] = {}
        self._seconds, self._enough = math.inf, False
        self.postponed: list[Ticket] = []

    def run(
        self,
        work: Work,
        done: Iterable[int],
        wanted: Iterable[int],
        is_due: Callable[[float], bool] = Watch.is_due,
        tell: Callable[[list[int]], None] = lambda _finished: None,
        seconds: float = math.inf,
    ) -> list[int]:
        """Work through each pile from `done` towards `wanted`, and return how far that has come, on all ranks.

        `work` does one ticket, and is collective on one group.
        The groups meet early only if that `is_due` or a signal asks for it, and never before some work is done.
        No ticket is meant to take more than `seconds`. One group's HopsError is raised on all ranks.
        """
        groups, owed, self.postponed = self._groups, self.postponed, []
        for each in owed[groups.index :: groups.count]:
            self._do(work, each)
        if groups.comm.rank:
            while (ticket := groups.comm.bcast(None)) is not None:
                self._do(work, ticket)
        else:
            if groups.index:
                self._serve(work)
            else:
                self._dealer.begin(done := list(done), done if owed else wanted)
                self._deal(work, is_due, tell, seconds)
            groups.comm.bcast(None)
        dealt, postponed = zip(*in_each_group(groups, self._outcome), strict=True)
        self.postponed = [ticket for tickets in postponed for ticket in tickets]
        return list(dealt[0])

    def save(self) -> Arrays:
        return {POSTPONED: np.array([*map(astuple, self.postponed)])} if self.postponed else {}

    def restore(self, saved: Saved) -> None:
        self.postponed = [Ticket(*row) for row in saved.read(POSTPONED).tolist()] if POSTPONED in saved else []

    def attend(self) -> None:
        """Deal to the groups that have come free. Long `work` may call this now and then; it acts on rank 0 alone."""
        if self._sent and self._take_back():
            self._hand_out()

    def _deal(
        self, work: Work, is_due: Callable[[float], bool], tell: Callable[[list[int]], None], seconds: float
    ) -> None:
        dealer, across = self._dealer, self._groups.across
        # Each group speaks first. Over TCP that opens the connection, which a ticket alone might wait for.
        for group in range(1, across.size):
            across.recv(source=group)
        self._sent = {group: [] for group in range(1, across.size)}
        self._seconds, self._enough = seconds, False
        while True:
            own = self._hand_out()
            if not dealer.is_busy:
                break
            if own is not None:
                taken, asks = self._lead(work, own)
                dealer.take_back(0, taken)
                self._enough |= asks
            else:
                across.Probe()
            self._take_back()
            tell(dealer.finished)
            self._enough = self._enough or is_due(dealer.backlog)
        for group in self._sent:
            across.send(None, group)
        self._sent = {}

    def _hand_out(self) -> Ticket | None:
        """Returns the first group's own new ticket, if it has one."""
        own = None
        for group, ticket in [] if self._enough else self._dealer.deal(self._seconds):
            if group:
                self._sent[group].append(self._groups.across.isend(ticket, group))
            else:
                own = ticket
        return own

    def _take_back(self) -> bool:
        """Returns whether any group has reported."""
        across, status, heard = self._groups.across, MPI.Status(), False
        while across.Iprobe(status=status):
            taken, asks = across.recv(source=status.source)
            self._sent[status.source].pop(0).wait()
            self._dealer.take_back(status.source, taken)
            self._enough, heard = self._enough or asks, True
        return heard

    def _serve(self, work: Work) -> None:
        across = self._groups.across
        report = across.isend(None, 0)
        while (ticket := across.recv(source=0)) is not None:
            outcome = self._lead(work, ticket)
            report.wait()
            report = across.isend(outcome, 0)
        report.wait()

    def _lead(self, work: Work, ticket: Ticket) -> tuple[float, bool]:
        """On the first rank of a group: the seconds that the ticket took, and whether all should meet."""
        began = time.perf_counter()
        asks = self._do(work, self._groups.comm.bcast(ticket))
        return time.perf_counter() - began, asks

    def _do(self, work: Work, ticket: Ticket) -> bool:
        try:
            if self.postponed:
                self.postponed.append(ticket)
            elif self._failure is None:
                work(ticket)
        except Interrupted:
            self.postponed.append(ticket)
        except HopsError as error:
            self._failure = error
        asks = self._failure is not None or bool(self.postponed) or stop_is_requested()
        return bool(self._groups.comm.allreduce(asks, MPI.LOR))

    def _outcome(self) -> tuple[list[int], list[Ticket]]:
        if self._failure is not None:
            raise self._failure
        return self._dealer.dealt if self._groups.index == 0 else [], self.postponed
