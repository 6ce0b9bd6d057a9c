"""Which rank owns which rows, and moving things there. Every function is collective."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from hpc_hops.arrays import Indices, Int32s, Int64s, Keys
from hpc_hops.hierarchy.rows import EMPTY, Rows, rows_from_counts
from hpc_hops.kernels.library import native
from hpc_hops.runtime.task import Arrays, Saved, Slab

if TYPE_CHECKING:
    from mpi4py import MPI

Array = TypeVar("Array", bound=np.ndarray)

CROWDED = 1.3  # A rank may have so many times the mean of the rows and proposed rows.
FEW = 20_000  # So many rows take too little memory to be worth moving, however unevenly they lie.
SAMPLES_EACH = 400  # New ranges are drawn from so many keys for each rank, which makes them equal to about 5 %.


class Route:
    """Sends entry i of an array to rank `targets[i]`, and answers back. Entries arrive by rank, then in their order."""

    def __init__(self, comm: MPI.Intracomm, targets: Indices) -> None:
        self.comm = comm
        self.sent = np.bincount(targets, minlength=comm.size)
        self.received = np.empty_like(self.sent)
        comm.Alltoall(self.sent, self.received)
        in_order = bool(np.all(targets[1:] >= targets[:-1]))
        self.order = None if in_order else np.argsort(targets.astype(np.min_scalar_type(comm.size)), kind="stable")

    def send(self, values: Array) -> Array:
        ordered = values if self.order is None else cast(Array, values.take(self.order, axis=0))
        return _exchange(self.comm, ordered, self.sent, self.received)

    def answer(self, values: Array) -> Array:
        answers = _exchange(self.comm, values, self.received, self.sent)
        if self.order is None:
            return answers
        restored = np.empty_like(answers)
        restored[self.order] = answers
        return restored


def _exchange(comm: MPI.Intracomm, values: Array, sent: Int64s, received: Int64s) -> Array:
    if comm.size == 1:
        return values
    arrived = np.empty_like(values, shape=(int(received.sum()), *values.shape[1:]), order="C")
    from mpi4py import MPI

    # MPI counts are 32 bits wide, so they count whole entries rather than bytes.
    entry = MPI.BYTE.Create_contiguous(values.itemsize * int(np.prod(values.shape[1:]))).Commit()
    comm.Alltoallv([np.ascontiguousarray(values), sent, entry], [arrived, received, entry])
    entry.Free()
    return arrived


def row_ranges(comm: MPI.Intracomm, count: int) -> Int64s:
    """Return where each rank's entries begin, and at the end their total."""
    counts = np.zeros(comm.size + 1, np.int64)
    comm.Allgather(np.array([count], np.int64), counts[1:])
    return np.cumsum(counts)


def save_rows(comm: MPI.Intracomm, name: str, rows: Rows) -> Arrays:
    """Return the rows of all ranks as arrays of a checkpoint, from which any number of ranks can take them up."""
    states, sites = row_ranges(comm, len(rows.keys)), row_ranges(comm, len(rows))
    first_state, first_row = int(states[comm.rank]), int(sites[comm.rank])
    return {
        f"{name}/keys": Slab(rows.keys, first_state, int(states[-1])),
        f"{name}/ends": Slab(rows.offsets[1:] + first_row, first_state, int(states[-1])),
        f"{name}/sites": Slab(rows.sites, first_row, int(sites[-1])),
    }


def restore_rows(comm: MPI.Intracomm, name: str, saved: Saved) -> Rows:
    states = saved.length(f"{name}/keys")
    first, stop = states * comm.rank // comm.size, states * (comm.rank + 1) // comm.size
    before = saved.read(f"{name}/ends", first - 1, first) if first else [0]
    ends = np.concatenate([before, saved.read(f"{name}/ends", first, stop)])
    sites = saved.read(f"{name}/sites", int(ends[0]), int(ends[-1]))
    return rows_from_counts(saved.read(f"{name}/keys", first, stop), np.diff(ends), sites)


def route_to_owners(comm: MPI.Intracomm, rows: Rows, keys: Keys) -> Route:
    """Return the route to the ranks in whose ranges the keys fall, whether or not their states are in the set."""
    if comm.size == 1:
        return Route(comm, np.zeros(len(keys), np.int8))
    mine = np.append(rows.keys[0] if len(rows) else np.full(rows.width, EMPTY), len(rows) > 0).astype(np.uint32)
    firsts = np.empty((comm.size, len(mine)), np.uint32)
    comm.Allgather(mine, firsts)
    owners = np.flatnonzero(firsts[:, -1]).astype(np.int32)
    return Route(comm, owners[_ranges_of(np.ascontiguousarray(firsts[owners, :-1]), keys)])


def locate(comm: MPI.Intracomm, rows: Rows, keys: Keys, terms: Int32s, ends: Int32s) -> Int64s:
    """Return the global number of the row with each key and the site `ends[term]`, or −1 if it is not in the set."""
    route = route_to_owners(comm, rows, keys)
    asked = route.send(terms)
    found = rows.find(route.send(keys), ends.take(asked), asked)
    found[found >= 0] += row_ranges(comm, len(rows))[comm.rank]
    return route.answer(found)


def with_free_word(comm: MPI.Intracomm, rows: Rows) -> Rows:
    """Return the same rows, with room in every key for one more mode."""
    full = comm.allreduce(int(np.any(rows.keys[:, -1] != EMPTY))) > 0
    return rows.widened(rows.width + full)


def balanced(comm: MPI.Intracomm, rows: Rows, costs: Int64s, ranks: Indices | None = None) -> Rows:
    """Spread the set over these rising `ranks`, or over all, so that each has the same sum of the states' `costs`."""
    ranks = np.arange(comm.size) if ranks is None else ranks
    bounds = row_ranges(comm, int(costs.sum()))
    middles = bounds[comm.rank] + np.cumsum(costs) - costs / 2
    places = np.minimum(middles * (len(ranks) / bounds[-1]), len(ranks) - 1).astype(np.int32)
    return _moved(comm, rows, ranks.astype(np.int32)[places])


def with_even_route(comm: MPI.Intracomm, rows: Rows, keys: Keys) -> tuple[Rows, Route]:
    """Return the rows, and a route for the keys to their owners.

    If the keys would crowd on a few ranks, the rows are first moved so that each rank has as many of both together.
    """
    route = route_to_owners(comm, rows, keys)
    loads = np.diff(row_ranges(comm, len(rows) + int(route.received.sum())))
    if loads.max() <= max(CROWDED * loads.mean(), FEW):
        return rows, route
    stride = max(int(loads.mean()) // SAMPLES_EACH, 1)
    # Keys repeat with a period, so regular samples would be biased. The seed makes every run the same.
    generator = np.random.default_rng(comm.rank)
    of_rows, of_keys = (generator.choice(count, count // stride, replace=False) for count in (len(rows), len(keys)))
    mine = np.vstack([rows.keys[np.searchsorted(rows.offsets, of_rows, side="right") - 1], keys[of_keys]])
    samples = np.vstack(comm.allgather(mine))
    samples = samples[np.lexsort(samples.T[::-1])]
    firsts = np.ascontiguousarray(samples[len(samples) * np.arange(comm.size) // comm.size])
    return _moved(comm, rows, _ranges_of(firsts, rows.keys)), Route(comm, _ranges_of(firsts, keys))


def _ranges_of(firsts: Keys, keys: Keys) -> Int32s:
    """Find for each key the last of the ranges that begins at or before it, or else the first."""
    parts = np.empty(len(keys), np.int32)
    native.bracket(firsts, keys, parts)
    return parts


def _moved(comm: MPI.Intracomm, rows: Rows, targets: Int32s) -> Rows:
    counts = np.diff(rows.offsets)
    states = Route(comm, targets)
    sites = Route(comm, np.repeat(targets, counts)).send(rows.sites)
    return rows_from_counts(states.send(rows.keys), states.send(counts), sites)
