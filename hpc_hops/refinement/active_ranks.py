"""The ranks that take part in a refinement step. A small step is slower on many ranks than on a few, so others wait.

The active ranks grow in number with the steps. They keep their order, and so do the rows. All here is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpc_hops.hierarchy.basis import Basis
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.planning.distribution import WEIGHING_SAMPLES
from hpc_hops.refinement.truncation import Refinement
from hpc_hops.runtime.groups import ranks_by_node
from hpc_hops.runtime.runtime import Runtime

FEWEST_RANKS = WEIGHING_SAMPLES  # So many lose little on the smallest step, and each can weigh a sample of disorder.
ROWS_WITHIN_NODE = 500  # A rank needs so many rows for its work to outlast the messages within a node.
ROWS_BETWEEN_NODES = 4000  # It needs so many for its work to outlast the messages between nodes.


def active_count(rows: int, nodes: Sequence[int]) -> int:
    """Return how many ranks should solve a step of so many rows, on nodes with these numbers of ranks."""
    within = min(nodes[0], rows // ROWS_WITHIN_NODE)
    return min(max(FEWEST_RANKS, within, rows // ROWS_BETWEEN_NODES), sum(nodes))


def on_active_ranks(
    runtime: Runtime, basis: Basis, refinement: Refinement, step: Callable[[Refinement, Runtime], Refinement]
) -> Refinement:
    """Repeat a step until the refinement has ended, or has become large enough for all ranks."""
    world = runtime.comm
    if world.size <= FEWEST_RANKS:
        return refinement
    order, nodes = ranks_by_node(world)

    def wanted(refinement: Refinement, runtime: Runtime) -> int:
        counts = np.array([len(each.rows) for each in (refinement.current, *refinement.waiting)])
        return active_count(int(runtime.comm.allreduce(counts).max()), nodes)

    def work(refinement: Refinement, active: Runtime) -> Refinement:
        while not refinement.ending and wanted(refinement, active) <= active.comm.size:
            refinement = step(refinement, active)
        return refinement.with_rows(lambda rows: rows)  # This drops the matrix, which is of no use to other ranks.

    is_first = True
    while not refinement.ending and (count := wanted(refinement, runtime)) < world.size:
        ranks = np.sort(order[:count])
        if is_first:
            refinement, is_first = refinement.with_rows(partial(basis.balanced, world, ranks=ranks)), False
        refinement = runtime.on_some_ranks(
            world.rank in ranks, partial(work, refinement), lambda done: done.with_rows(Rows.emptied)
        )
    return refinement
