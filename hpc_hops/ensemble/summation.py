"""Weighted sums of any arrays over given samples of an ensemble, such as derivatives. Collective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Reals
from hpc_hops.ensemble.ensemble import Ensemble
from hpc_hops.numerics.sobol import REPLICAS
from hpc_hops.runtime.groups import Groups
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.scheduler import Chunk, Workload, WorkQueue
from hpc_hops.runtime.stop import Monitor
from hpc_hops.runtime.task import UNFINISHED, Arrays, Saved

MOST_AT_ONCE = 1024  # A group takes no more samples than this at a time, to bound the memory.

Summand = Callable[[Reals, Reals], dict[str, Reals]]  # It turns the shifts and weights of samples into named sums.


@dataclass(frozen=True, eq=False)
class SampleRange:
    """The samples from `first` up to `stop`, whose `summand` counts with this `weight` and has this relative `cost`.

    If it is summed `by_sequence`, each Sobol sequence has sums of its own, whose names end in its number.
    """

    summand: Summand
    first: int
    stop: int
    weight: float
    cost: float = 1.0
    by_sequence: bool = False


def multilevel_ranges(summands: Sequence[Summand], costs: Sequence[float], samples: Sequence[int]) -> list[SampleRange]:
    """Return the ranges that give the multilevel average of these summands, whose terms have so many `samples`.

    A level is added in its own term and taken away in the next. The samples that the two share are solved only once.
    """
    ranges = []
    for summand, cost, own, above in zip(summands, costs, samples, [*samples[1:], 0], strict=True):
        for first, stop in ((0, min(own, above)), (min(own, above), max(own, above))):
            weight = (1 / own if first < own else 0.0) - (1 / above if first < above else 0.0)
            if weight and stop > first:
                ranges.append(SampleRange(summand, first, stop, weight, cost))
    return ranges


def sum_over(
    ensemble: Ensemble, ranges: Sequence[SampleRange], groups: Groups, runtime: Runtime, label: str
) -> dict[str, Reals]:
    task = Summation(ensemble, ranges, groups, runtime.monitor(label))
    runtime.run(task, label)
    return task.totals()


class Summation:
    """A task in which groups get samples as they come free, and hold their own sums until the totals are wanted."""

    def __init__(self, ensemble: Ensemble, ranges: Sequence[SampleRange], groups: Groups, monitor: Monitor) -> None:
        self._ensemble, self._ranges, self._groups, self._monitor = ensemble, ranges, groups, monitor
        self._done, self._wanted = [each.first for each in ranges], [each.stop for each in ranges]
        self._queue = WorkQueue(groups, [Workload(each.cost, REPLICAS, MOST_AT_ONCE) for each in ranges])
        self._sums: dict[str, Reals] = {}

    def advance(self, seconds: float) -> float:
        monitor = self._monitor
        self._done = self._queue.run(
            self._add, self._done, self._wanted, monitor.is_due, lambda done: monitor.show(self._share(done)), seconds
        )
        return 1.0 if self._done == self._wanted and not self._queue.postponed else self._share(self._done)

    def totals(self) -> dict[str, Reals]:
        world, totals = self._groups.world, {}
        # Only a group that has had a sample knows the shapes.
        shapes = world.allgather({name: sums.shape for name, sums in self._sums.items()})
        for name, shape in sorted({item for each in shapes for item in each.items()}):
            totals[name] = np.zeros(shape)
            if self._groups.comm.rank == 0:
                totals[name] += self._sums.get(name, 0.0)
            world.Allreduce(MPI.IN_PLACE, totals[name])
        return totals

    def save(self) -> Arrays:
        if not (totals := self.totals()):  # The first sample was interrupted.
            return {}
        return {
            "summing/names": np.frombuffer(" ".join(totals).encode(), np.uint8),
            "summing/samples": np.array(self._done),
            **{f"summing/sums/{name}": sums for name, sums in totals.items()},
            **self._queue.save(),
        }

    def restore(self, saved: Saved) -> None:
        if "summing/samples" not in saved:
            return
        self._done = saved.read("summing/samples").tolist()
        self._queue.restore(saved)
        if self._groups.index == 0:
            names = saved.read("summing/names").tobytes().decode().split()
            self._sums = {name: saved.read(f"summing/sums/{name}") for name in names}

    def _share(self, done: Sequence[int]) -> float:
        spent = sum((count - each.first) * each.cost for count, each in zip(done, self._ranges, strict=True))
        return min(spent / sum((each.stop - each.first) * each.cost for each in self._ranges), UNFINISHED)

    def _add(self, chunk: Chunk) -> None:
        part, numbers = self._ranges[chunk.workload], np.arange(chunk.first, chunk.stop)
        samples, sums = self._ensemble.samples(numbers), dict(self._sums)
        sequences = numbers % REPLICAS if part.by_sequence else np.zeros_like(numbers)
        for sequence in np.unique(sequences):
            chosen = samples[np.flatnonzero(sequences == sequence)]
            for name, values in part.summand(chosen.shifts, chosen.weights).items():
                key = f"{name}{sequence}" if part.by_sequence else name
                sums[key] = sums.get(key, 0.0) + part.weight * values
        self._sums = sums  # The work may be interrupted, so nothing changes until it is done.
