"""Which ranks share a node, and how groups of ranks are laid over the nodes."""

from __future__ import annotations

import heapq
import os
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

# Groups keep within nodes as long as the smallest then has this share of the ranks that it would have otherwise.
EVEN_ENOUGH = 0.75


def nodes_of(comm: MPI.Comm) -> dict[str, list[int]]:
    """The ranks of each node, by its name. The node of rank 0 comes first. Collective."""
    nodes = defaultdict(list)
    for rank, name in enumerate(comm.allgather(os.uname().nodename)):
        nodes[name].append(rank)
    return dict(nodes)


def ranks_by_node(comm: MPI.Comm) -> tuple[list[int], list[int]]:
    """All ranks, node after node, however the launcher has placed them; and how many each node has. Collective."""
    nodes = nodes_of(comm).values()
    return [rank for node in nodes for rank in node], [len(node) for node in nodes]


def group_sizes(nodes: Sequence[int], count: int) -> list[int]:
    """The ranks in each of `count` groups, which follow each other through nodes of these sizes."""
    even = _evenly(sum(nodes), count)
    if count < len(nodes):
        return even
    # Each further group goes to the node whose groups it leaves the largest.
    shares, next_sizes = [1] * len(nodes), [(-ranks / 2, node) for node, ranks in enumerate(nodes)]
    heapq.heapify(next_sizes)
    for _ in range(count - len(nodes)):
        node = next_sizes[0][1]
        shares[node] += 1
        heapq.heapreplace(next_sizes, (-nodes[node] / (shares[node] + 1), node))
    within = [size for ranks, share in zip(nodes, shares, strict=True) for size in _evenly(ranks, share)]
    return within if min(within) >= EVEN_ENOUGH * min(even) else even


def most_groups(nodes: Sequence[int], least: int, wanted: int) -> int:
    """As many groups as are `wanted`, or as can have `least` ranks each: within the nodes, if those are large enough
    to leave few ranks over."""
    anyhow, within = sum(nodes) // least, sum(ranks // least for ranks in nodes)
    count = max(min(wanted, within if min(nodes) >= least else anyhow), 1)
    while count > 1 and min(group_sizes(nodes, count)) < least:
        count -= 1
    return count


def _evenly(ranks: int, count: int) -> list[int]:
    return [ranks // count + (index < ranks % count) for index in range(count)]
