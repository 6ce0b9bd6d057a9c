"""Enlarge a set of rows by those that matter most. Every function is collective, and no rank sees the whole set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Int32s, Int64s, Keys, Masks, Reals, Singles
from hpc_hops.hierarchy.outer_rows import BINS, BUCKETS, Candidates, SolutionWeights
from hpc_hops.hierarchy.ownership import Route, with_even_route, with_free_word
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.kernels.library import native

if TYPE_CHECKING:
    from mpi4py import MPI

# A row may pass the threshold on the sum of several proposals, so those down to this share of it are sent.
PARTIAL = 0.5
MOST_GENERATIONS = 400  # Each generation of new rows costs an exchange between ranks, and has only guessed weights.
DIED_OUT = 0.02  # The generations have died out when one has less than this share of the rows of the first.
REVIVED = 1.2  # If a later one then has so many times the rows of the smallest, it feeds on its own guessed weights.
UNBOUNDED = 1e30  # This stands for the score at a frequency that lies on a line with no width yet.

# The lower edges of the buckets into which the kernel counts scores: eight to each factor of two, down from 2¹⁶.
EDGES = 2.0 ** (15 - np.arange(BUCKETS) // 8) * (15 - np.arange(BUCKETS) % 8) / 8

Proposer = Callable[[Rows, Masks | None, SolutionWeights, float], Candidates]


@dataclass(frozen=True, eq=False)
class OuterScores:
    """The rows just outside a set: their `counts` and summed `scores` in buckets of falling score.

    `missing` is the sum of all scores, and `blocked` that of the rows which the job's limits forbid.
    """

    counts: Reals
    scores: Reals
    missing: float
    blocked: float

    @staticmethod
    def from_totals(totals: Reals) -> OuterScores:
        """The totals are the counts, the scores, the score of the hops that were only summed, and the blocked one."""
        totals = np.nan_to_num(totals, nan=UNBOUNDED, posinf=UNBOUNDED)
        scores = totals[BUCKETS:-2]
        return OuterScores(totals[:BUCKETS], scores, float(scores.sum() + totals[-2]), float(totals[-1]))

    @property
    def top_score(self) -> float:
        """The summed score of the highest bucket, whose rows are often alike by symmetry."""
        return float(self.scores[np.argmax(self.counts > 0)])

    def threshold(self, reduction: float, most: float) -> float:
        """Return the score above which lies all but 1/`reduction` of what is missing, in at most `most` rows."""
        enough = np.searchsorted(np.cumsum(self.scores), self.scores.sum() * (1 - 1 / reduction))
        affordable = np.searchsorted(np.cumsum(self.counts), most, side="right") - 1
        return float(EDGES[max(min(enough, affordable), int(np.argmax(self.counts > 0)))])


def grow(
    comm: MPI.Intracomm,
    propose: Proposer,
    rows: Rows,
    mask: Masks,
    weights: SolutionWeights,
    threshold: float,
    room: int,
) -> Rows:
    """Add the outer rows that score at least `threshold`, or the best `room` of them.

    The new rows inherit weights from their neighbours and propose rows in their turn, so that one call can add many
    quanta to a slow mode.
    """
    fresh, counts = rows, []
    for generation in range(MOST_GENERATIONS):
        rows = with_free_word(comm, rows)
        proposed = propose(fresh.widened(rows.width), None if generation else mask, weights, PARTIAL * threshold)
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
    least = min(counts)
    return least < DIED_OUT * counts[0] and counts[-1] > REVIVED * least


def _merge(route: Route, rows: Rows, proposed: Candidates) -> tuple[Keys, Int32s, Singles]:
    """Send the proposals to their owners. Return the keys, sites and summed values of the new rows, in order."""
    keys, sites, values = route.send(proposed.keys), route.send(proposed.sites), route.send(proposed.values)
    new = np.flatnonzero(rows.find(keys, sites, route.send(proposed.streams)) < 0)
    firsts, sums = np.empty(len(new), np.int64), np.zeros((len(new), BINS + 1), np.float32)
    count = native.merge_proposals(keys, sites, values, new, firsts, sums)
    return keys.take(firsts[:count], axis=0), sites[firsts[:count]], sums[:count]


def _admit(comm: MPI.Intracomm, scores: Singles, threshold: float, room: int) -> tuple[Int64s, int]:
    """Return which of the rank's candidates enter, and how many do on all ranks."""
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
