"""The δ of a level that is likely to be the last, without a second pass over its recurrence.

δ is a sum over very many states, so a sample of them gives it well. Their entries of every vector are kept while the
sweep runs. If the level then turns out not to be the last, all rows are weighed as usual.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import GOLDEN, Indices
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.hierarchy.outside import Weights
from hpc_hops.hierarchy.rows import Rows, rows_from_counts
from hpc_hops.hierarchy.selection import Frontier, frontier_of
from hpc_hops.model.job import Hierarchy

FEWEST_STATES = 1000  # In the sample, on all ranks together. δ is then known to about a tenth.
STRIDES = (8, 64)  # The least that saves time, and the most that is trusted not to miss the heavy states.
ROW_BYTES = 200  # For each row of the level and start vector: no more than the second pass would take.
ENTRY_BYTES = 8
LONGER = 1.6  # A level's sweep may take so many times the steps of the last.


@dataclass(frozen=True, eq=False)
class Sketch:
    """About every `stride`-th state of this rank, as `members` and as their local `rows`, for up to `steps` steps."""

    members: Rows
    rows: Indices
    stride: int
    steps: int

    def frontier(
        self, model: Model, settings: Hierarchy, operator: Operator, weights: Weights, floor: float
    ) -> Frontier:
        """As `find_frontier` would give it, from the weights of these rows alone. Collective."""
        return frontier_of(
            operator.comm, model, settings, self.members, operator.mask[self.rows], weights, floor, self.stride
        )


def sketch_of(operator: Operator, last_steps: float) -> Sketch | None:
    """None if the hierarchy is too small for one, or its sweep too long. Collective."""
    members = operator.members
    states = operator.comm.allreduce(len(members.keys))
    stride = max(LONGER * last_steps * ENTRY_BYTES / ROW_BYTES, STRIDES[0])
    if stride > min(states / FEWEST_STATES, STRIDES[1]):
        return None
    stride = math.ceil(stride)
    numbers = (operator.comm.exscan(len(members.keys)) or 0) + np.arange(len(members.keys))
    chosen, counts = (numbers * GOLDEN % 1) * stride < 1, np.diff(members.offsets)
    rows = np.flatnonzero(np.repeat(chosen, counts))
    sample = rows_from_counts(members.keys[chosen], counts[chosen], members.sites[rows])
    return Sketch(sample, rows, stride, stride * ROW_BYTES // ENTRY_BYTES)
