"""Dynamic load balancing: rank 0 hands out chunks of work to the groups as they become free.

`Scheduler` decides which group gets which items. It needs neither MPI nor a clock, so benchmarks can simulate it.
`WorkQueue` carries its decisions out with small messages to and from rank 0. One-sided communication and threads, the
usual alternatives, make progress on some networks and MPI libraries only while the other side is inside MPI.
"""

from __future__ import annotations

import heapq
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.errors import HopsError
from hpc_hops.runtime.groups import Groups, in_each_group
from hpc_hops.runtime.stop import SLICE_SECONDS, Interrupted, Monitor, stop_is_requested
from hpc_hops.runtime.task import Arrays, Saved

if TYPE_CHECKING:
    from mpi4py import MPI

SHORTEST_CHUNK_SECONDS = 0.02  # In a shorter chunk, the cost of setting it up would begin to count.
DISPATCH_SECONDS = 5e-5  # Rank 0 takes this long to hand out a chunk, and must serve all groups while one is computed.
DEDICATED_MANAGER_GROUPS = 64  # From this many groups on, group 0 does no work, so that it answers the others at once.
POSTPONED = "samples/postponed"  # The name of the postponed chunks in a checkpoint.


@dataclass(frozen=True)
class Workload:
    """A sequence of numbered items of one kind, such as the samples of one term."""

    cost: float = 1.0  # The time of one item, relative to those of other workloads.
    grain: int = 1  # A chunk has a multiple of this many items.
    max_chunk: float = math.inf
    uneven: bool = False  # The items are few and differ in cost, so the last ones should wait for an idle group.


@dataclass(frozen=True)
class Chunk:
    """The items `range(first, stop)` of the workload with this index."""

    workload: int
    first: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.first


class Scheduler:
    """Guided self-scheduling: chunks shrink as the work runs out, so that all groups finish together.

    Each workload is handed out in order, so the counts in `assigned` are all that is needed to continue later. The
    time of an item is learnt from the chunks that are completed.
    """

    def __init__(self, workloads: Sequence[Workload], groups: int) -> None:
        self.workloads = workloads
        self.assigned = [0] * len(workloads)
        self.completed = [0] * len(workloads)
        self._wanted = [0] * len(workloads)
        self._timed = [0] * len(workloads)  # The items that have been timed, and the seconds that they took.
        self._seconds = [0.0] * len(workloads)
        self._queues: list[deque[Chunk]] = [deque() for _ in range(groups)]
        self._with_room: set[int] = set()  # The groups whose queues can take another chunk.
        self._first_worker = 1 if groups >= DEDICATED_MANAGER_GROUPS else 0
        # While group 0 computes, it cannot answer. So the other groups then keep a second chunk in reserve.
        self._queue_length = 1 if groups >= DEDICATED_MANAGER_GROUPS else 2

    def begin(self, done: Iterable[int], wanted: Iterable[int]) -> None:
        """Set the number of items of each workload that are done, and that are wanted. No group may be busy."""
        self.assigned = [int(count) for count in done]
        self.completed = self.assigned.copy()
        self._wanted = [int(count) for count in wanted]
        self._with_room = set(range(self._first_worker, len(self._queues)))

    @property
    def is_busy(self) -> bool:
        return self.completed != self.assigned

    @property
    def backlog(self) -> float:
        """The seconds that a group may need for the chunks in its queue."""
        grains = [self.item_seconds(index) * workload.grain for index, workload in enumerate(self.workloads)]
        return self._queue_length * max(SLICE_SECONDS, *grains)

    def item_seconds(self, index: int) -> float:
        """Return the time of one item of a workload: as measured, or else scaled by its cost from the others."""
        if self._timed[index]:
            return self._seconds[index] / self._timed[index]
        timed_cost = sum(count * workload.cost for count, workload in zip(self._timed, self.workloads, strict=True))
        return self.workloads[index].cost * sum(self._seconds) / timed_cost if timed_cost else 0.0

    def assign(self, max_seconds: float = SLICE_SECONDS) -> list[tuple[int, Chunk]]:
        """Fill the groups' queues, beginning with the group that will be free first. Return the groups and chunks."""
        assignments = []
        waiting = sorted(map(self._priority, self._with_room)) if self.assigned != self._wanted else []
        while waiting and self.assigned != self._wanted:
            *_, group = heapq.heappop(waiting)
            queue = self._queues[group]
            if queue and self._only_idle_groups_are_served():
                break
            queue.append(self._next_chunk(group, min(max_seconds, SLICE_SECONDS)))
            assignments.append((group, queue[-1]))
            if group > 0 and len(queue) < self._queue_length:
                heapq.heappush(waiting, self._priority(group))
            else:
                self._with_room.remove(group)
        return assignments

    def complete(self, group: int, seconds: float) -> None:
        """Note that a group has completed the oldest chunk in its queue, in this time."""
        chunk = self._queues[group].popleft()
        self.completed[chunk.workload] += len(chunk)
        self._timed[chunk.workload] += len(chunk)
        self._seconds[chunk.workload] += seconds
        self._with_room.add(group)

    def _priority(self, group: int) -> tuple[float, int]:
        """Return the cost of the work in a group's queue, and the group."""
        return sum(len(chunk) * self.workloads[chunk.workload].cost for chunk in self._queues[group]), group

    def _only_idle_groups_are_served(self) -> bool:
        items_left = sum(self._wanted) - sum(self.assigned)
        return items_left <= len(self._queues) and all(workload.uneven for workload in self.workloads)

    def _next_chunk(self, group: int, max_seconds: float) -> Chunk:
        left = {index: wanted - self.assigned[index] for index, wanted in enumerate(self._wanted)}
        unfinished = [index for index in left if left[index] > 0]
        # The most expensive grains go first, and cheap ones fill the gaps at the end. Group 0 begins with the
        # cheapest, so that it can answer the others often.
        choose = min if group == 0 else max
        index = choose(unfinished, key=lambda index: self.workloads[index].cost * self.workloads[index].grain)
        workload, groups = self.workloads[index], len(self._queues)

        # A chunk is half of a group's share of the remaining work. Until one has been timed, it is a single grain.
        seconds = sum(left[other] * self.item_seconds(other) for other in unfinished) / (2 * groups)
        seconds = min(max(seconds, SHORTEST_CHUNK_SECONDS, DISPATCH_SECONDS * groups), max_seconds)
        items = min(seconds / self.item_seconds(index), workload.max_chunk) if self.item_seconds(index) else 0
        size = min(workload.grain * max(int(items / workload.grain), 1), left[index])
        self.assigned[index] += size
        return Chunk(index, self.assigned[index] - size, self.assigned[index])


Work = Callable[[Chunk], None]


class WorkQueue:
    """Has the groups work through workloads. It keeps the measured times from one call of `run` to the next.

    Chunks that were interrupted by a stop are `postponed`. They count as assigned, and the next `run` does only them.
    So the work on a chunk must leave no trace until it is complete.
    """

    def __init__(self, groups: Groups, workloads: Sequence[Workload]) -> None:
        self.scheduler = Scheduler(workloads, groups.count)
        self.postponed: list[Chunk] = []
        self._groups = groups
        self._failure: HopsError | None = None
        # The rest is used only on rank 0, during `run`.
        self._sends: dict[int, deque[MPI.Request]] = {}
        self._max_seconds = math.inf
        self._draining = False  # No more chunks are handed out, because the groups are to synchronise.

    def run(
        self,
        work: Work,
        done: Iterable[int],
        wanted: Iterable[int],
        is_due: Callable[[float], bool] = Monitor.is_due,
        show: Callable[[list[int]], None] = lambda _completed: None,
        max_seconds: float = math.inf,
    ) -> list[int]:
        """Advance each workload from `done` towards `wanted` items, and return how far it has come. Collective.

        `work` is collective on one group and does one chunk, which is sized to take at most `max_seconds`. The call
        returns early if a signal or `is_due` asks for that, but never before some work is done. A HopsError in one
        group is raised on all ranks.
        """
        groups = self._groups
        retries, self.postponed = self.postponed, []
        for chunk in retries[groups.index :: groups.count]:
            self._attempt(work, chunk)
        if groups.comm.rank > 0:
            while (chunk := groups.comm.bcast(None)) is not None:
                self._attempt(work, chunk)
        else:
            if groups.index == 0:
                done = list(done)
                self.scheduler.begin(done, done if retries else wanted)
                self._max_seconds = max_seconds
                self._run_manager(work, is_due, show)
            else:
                self._run_worker(work)
            groups.comm.bcast(None)
        assigned, postponed = zip(*in_each_group(groups, self._outcome), strict=True)
        self.postponed = [chunk for chunks in postponed for chunk in chunks]
        return list(assigned[0])

    def dispatch(self) -> None:
        """Give new chunks to groups that have become free. Long work may call this at times; only rank 0 acts on it."""
        if self._sends and self._receive_reports():
            self._send_chunks()

    def save(self) -> Arrays:
        return {POSTPONED: np.array([astuple(chunk) for chunk in self.postponed])} if self.postponed else {}

    def restore(self, saved: Saved) -> None:
        self.postponed = [Chunk(*row) for row in saved.read(POSTPONED).tolist()] if POSTPONED in saved else []

    def _run_manager(self, work: Work, is_due: Callable[[float], bool], show: Callable[[list[int]], None]) -> None:
        """This is the loop of rank 0, which serves the other groups between the chunks of its own."""
        scheduler, across = self.scheduler, self._groups.across
        # Each group sends a first message. Over TCP that opens the connection, for which a chunk might otherwise wait.
        for group in range(1, across.size):
            across.recv(source=group)
            self._sends[group] = deque()
        self._draining = False
        while True:
            own_chunk = self._send_chunks()
            if not scheduler.is_busy:
                break
            if own_chunk is None:
                across.Probe()
            else:
                self._note_report(*self._lead_group(work, own_chunk))
            self._receive_reports()
            show(scheduler.completed)
            self._draining = self._draining or is_due(scheduler.backlog)
        for group in self._sends:
            across.send(None, group)
        self._sends = {}

    def _send_chunks(self) -> Chunk | None:
        """Send the other groups their new chunks, and return that of group 0 if it has one."""
        if self._draining:
            return None
        own_chunk = None
        for group, chunk in self.scheduler.assign(self._max_seconds):
            if group == 0:
                own_chunk = chunk
            else:
                self._sends[group].append(self._groups.across.isend(chunk, group))
        return own_chunk

    def _receive_reports(self) -> bool:
        """Take all reports that have arrived, and return whether there were any."""
        received = False
        while self._groups.across.Iprobe():
            group, seconds, must_drain = self._groups.across.recv()
            self._sends[group].popleft().wait()
            self._note_report(group, seconds, must_drain)
            received = True
        return received

    def _note_report(self, group: int, seconds: float, must_drain: bool) -> None:
        self.scheduler.complete(group, seconds)
        self._draining = self._draining or must_drain

    def _run_worker(self, work: Work) -> None:
        """This is the loop of the first rank of every other group."""
        across = self._groups.across
        send = across.isend(None, 0)
        while (chunk := across.recv(source=0)) is not None:
            report = self._lead_group(work, chunk)
            send.wait()
            send = across.isend(report, 0)
        send.wait()

    def _lead_group(self, work: Work, chunk: Chunk) -> tuple[int, float, bool]:
        """Have this rank's group do a chunk. Return the group, the time taken, and whether all should synchronise."""
        began = time.perf_counter()
        must_drain = self._attempt(work, self._groups.comm.bcast(chunk))
        return self._groups.index, time.perf_counter() - began, must_drain

    def _attempt(self, work: Work, chunk: Chunk) -> bool:
        """Do a chunk, unless an earlier one was interrupted or has failed. Return whether all should synchronise."""
        try:
            if self.postponed:
                self.postponed.append(chunk)
            elif self._failure is None:
                work(chunk)
        except Interrupted:
            self.postponed.append(chunk)
        except HopsError as error:
            self._failure = error
        must_drain = self._failure is not None or bool(self.postponed) or stop_is_requested()
        return any(self._groups.comm.allgather(must_drain))

    def _outcome(self) -> tuple[list[int], list[Chunk]]:
        if self._failure is not None:
            raise self._failure
        return self.scheduler.assigned, self.postponed
