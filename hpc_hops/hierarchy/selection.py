"""Enlarge a set of rows by those that matter most. Every function is collective, and no rank sees the whole set."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Int32s, Int64s, Keys, Masks, Reals, Singles
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.hierarchy.outside import BINS, BUCKETS, EDGES, Candidates, Weights, census, propose
from hpc_hops.hierarchy.ownership import Route, with_even_route, with_free_word
from hpc_hops.hierarchy.rows import Rows, sort_rows
from hpc_hops.kernels.library import native
from hpc_hops.model.job import Hierarchy

if TYPE_CHECKING:
    from mpi4py import MPI

# A row may pass the threshold on the sum of several proposals, so those down to this share of it are sent.
PARTIAL = 0.5
MOST_GENERATIONS = 400  # Of rows in one growth. Each costs an exchange, and the weights are inherited guesses.
DIED_OUT, SWOLLEN = 0.02, 1.2  # A generation over the first, and a later one over that.
UNBOUNDED = 1e30  # Stands for the score at a frequency that lies on a line with no width yet.


@dataclass(frozen=True, eq=False)
class Frontier:
    """The rows just outside a set: their `counts` and summed `scores` in buckets of falling score.

    `missing` is the sum of all scores, and `blocked` that of the rows which the job's limits forbid.
    """

    counts: Reals
    scores: Reals
    missing: float
    blocked: float

    @property
    def foremost(self) -> float:
        """The summed score of the highest bucket, whose rows are often alike by symmetry."""
        return float(self.scores[np.argmax(self.counts > 0)])

    def threshold(self, reduction: float, most: float) -> float:
        """The score above which the rows hold all but 1/`reduction` of what is missing, or number at most `most`."""
        enough = np.searchsorted(np.cumsum(self.scores), self.scores.sum() * (1 - 1 / reduction))
        affordable = np.searchsorted(np.cumsum(self.counts), most, side="right") - 1
        return float(EDGES[max(min(enough, affordable), int(np.argmax(self.counts > 0)))])


def find_frontier(model: Model, settings: Hierarchy, operator: Operator, weights: Weights, floor: float) -> Frontier:
    """Score the outer rows. Hops that would score below `floor` are only summed."""
    return frontier_of(operator.comm, model, settings, operator.members, operator.mask, weights, floor, 1)


def frontier_of(
    comm: MPI.Intracomm,
    model: Model,
    settings: Hierarchy,
    rows: Rows,
    mask: Masks,
    weights: Weights,
    floor: float,
    stride: int,
) -> Frontier:
    """From whole states of a set, each of which stands for `stride` of them."""
    totals = stride * census(model, settings, rows, mask, weights, floor)
    totals = np.nan_to_num(comm.allreduce(totals), nan=UNBOUNDED, posinf=UNBOUNDED)
    scores = totals[BUCKETS:-2]
    return Frontier(totals[:BUCKETS], scores, float(scores.sum() + totals[-2]), float(totals[-1]))


def grow(
    comm: MPI.Intracomm,
    model: Model,
    settings: Hierarchy,
    rows: Rows,
    mask: Masks,
    weights: Weights,
    threshold: float,
    room: int,
) -> Rows:
    """The set with the outer rows that score at least `threshold`, or with the best `room` of them.

    The new rows inherit weights from their neighbours and propose rows in their turn, so that one call climbs a deep
    ladder by many rungs.
    """
    fresh, known, counts = rows, mask, []
    for generation in range(MOST_GENERATIONS):
        rows = with_free_word(comm, rows)
        fresh = fresh.widened(rows.width)
        proposed = propose(model, settings, fresh, None if generation else known, weights, PARTIAL * threshold)
        rows, route = with_even_route(comm, rows, proposed.keys)
        keys, sites, values = _merge(route, rows, proposed)
        del proposed, route
        chosen, count = _admit(comm, values[:, BINS], threshold, room)
        counts.append(count)
        if count == 0 or _runs_away(counts):
            break
        keys, sites = keys[chosen], sites[chosen]
        opens = np.flatnonzero(np.concatenate([[True], np.any(keys[1:] != keys[:-1], axis=1)])[: len(keys)])
        fresh = Rows(keys[opens], np.append(opens, len(keys)), sites)
        weights = replace(weights, values=np.ascontiguousarray(values[chosen, :BINS]))
        rows, room = rows.joined(fresh), room - count
        if room <= 0:
            break
    return rows


def _runs_away(counts: list[int]) -> bool:
    """Generations that swell again, after they had all but died out, feed on their own guessed weights."""
    least = min(counts)
    return least < DIED_OUT * counts[0] and counts[-1] > SWOLLEN * least


def _merge(route: Route, rows: Rows, proposed: Candidates) -> tuple[Keys, Int32s, Singles]:
    """At their owners: the keys, sites and summed values of the proposed rows that are new, in order."""
    keys, sites, values = route.send(proposed.keys), route.send(proposed.sites), route.send(proposed.values)
    new = np.flatnonzero(rows.find(keys, sites, route.send(proposed.streams)) < 0)
    order, opens = sort_rows(keys.take(new, axis=0), sites[new])
    order = new[order]
    firsts = order[opens > 0]
    sums = np.zeros((len(firsts), BINS + 1), np.float32)
    native.add_groups(values, order, opens, sums)
    return keys.take(firsts, axis=0), sites[firsts], sums


def _admit(comm: MPI.Intracomm, scores: Singles, threshold: float, room: int) -> tuple[Int64s, int]:
    """Which of the rank's candidates enter, and how many do on all ranks."""
    chosen = np.flatnonzero(scores >= threshold)
    count = comm.allreduce(len(chosen))
    if count > room:
        buckets = np.searchsorted(-EDGES, -scores[chosen])
        totals = comm.allreduce(np.cumsum(np.bincount(buckets, minlength=BUCKETS + 1)))
        last = int(np.searchsorted(totals, room, side="right"))
        # The bucket that does not fit whole fills the room that is left, in the order of the rows.
        tied = chosen[buckets == last]
        left = room - (totals[last - 1] if last else 0) - (comm.exscan(len(tied)) or 0)
        chosen, count = np.sort(np.concatenate([chosen[buckets < last], tied[: max(left, 0)]])), room
    return chosen, count
