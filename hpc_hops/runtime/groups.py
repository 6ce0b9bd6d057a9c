"""Split the ranks into groups that work independently, and keep each group within one node where that is possible."""

from __future__ import annotations

import os
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from hpc_hops.arrays import Indices
from hpc_hops.errors import HopsError
from hpc_hops.runtime.petsc import has_petsc

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

# Groups span nodes if keeping them within nodes would shrink the smallest below this fraction of an even split.
SMALLEST_GROUP_FRACTION = 0.75


@dataclass(eq=False)
class Groups:
    """A partition of the ranks of `world` into `count` groups. Rank 0 is the first rank of group 0."""

    world: MPI.Intracomm
    comm: MPI.Intracomm  # The group of this rank.
    index: int  # The number of that group.
    count: int
    across: MPI.Intracomm  # The first ranks of all groups, in the groups' order. It is COMM_NULL on other ranks.
    of_ranks: Indices  # The group of each rank of `world`.
    _outer_exception: BaseException | None = field(default_factory=sys.exception, repr=False)

    def destroy(self) -> None:
        """Free the communicators, and the PETSc objects that Python has dropped on them. Collective and repeatable."""
        if not self.comm:
            return
        # If a new exception is passing through, the other ranks may not come here, and must not be waited for.
        if sys.exception() is self._outer_exception and has_petsc():
            from petsc4py import PETSc

            PETSc.garbage_cleanup(self.comm)
        if self.across:
            self.across.Free()
        self.comm.Free()


def split(world: MPI.Intracomm, count: int) -> Groups:
    """Split the ranks into `count` groups. The communicators are new even for a single group. Collective."""
    from mpi4py import MPI

    if not 1 <= count <= world.size:
        raise ValueError(f"{world.size} ranks cannot form {count} groups")
    of_ranks = np.arange(world.size) % count
    if 1 < count < world.size:
        ranks, node_sizes = ranks_by_node(world)
        of_ranks[ranks] = np.repeat(np.arange(count), group_sizes(node_sizes, count))
    index = int(of_ranks[world.rank])
    comm = MPI.Intracomm(world.Split(index, world.rank))
    across = MPI.Intracomm(world.Split(0 if comm.rank == 0 else MPI.UNDEFINED, index))
    return Groups(world, comm, index, count, across, of_ranks)


def in_each_group(groups: Groups, work: Callable[[], T]) -> list[T]:
    """Call `work` in every group, and return the groups' values in their order. Collective on all groups.

    A HopsError in one group is raised on all ranks.
    """
    own: T | HopsError
    try:
        own = work()
    except HopsError as error:
        own = error
    sent = groups.world.allgather((groups.index, own) if groups.comm.rank == 0 else None)
    by_group = dict(filter(None, sent))
    values = [by_group[index] for index in range(groups.count)]
    for value in values:
        if isinstance(value, HopsError):
            # This rank's own exception is preferred to its copy, because it still has its traceback.
            raise own if isinstance(own, HopsError) and str(own) == str(value) else value
    return values


def nodes_of(comm: MPI.Comm) -> dict[str, list[int]]:
    """Return the ranks on each node, by the node's name. The node of rank 0 comes first. Collective."""
    nodes = defaultdict(list)
    for rank, name in enumerate(comm.allgather(os.uname().nodename)):
        nodes[name].append(rank)
    return dict(nodes)


def ranks_by_node(comm: MPI.Comm) -> tuple[list[int], list[int]]:
    """Return all ranks sorted by their node, and the number of ranks on each node. Collective."""
    nodes = nodes_of(comm).values()
    return [rank for node in nodes for rank in node], [len(node) for node in nodes]


def group_sizes(node_sizes: Sequence[int], count: int) -> list[int]:
    """Return the sizes of `count` groups that fill nodes with these numbers of ranks, one node after the other."""
    even = _divide_evenly(sum(node_sizes), count)
    if count < len(node_sizes):
        return even
    # Each node gets one group. Each further one goes to the node whose groups stay the largest (D'Hondt's method).
    quotients = [(-size / parts, node) for node, size in enumerate(node_sizes) for parts in range(2, size + 1)]
    further = Counter(node for _, node in sorted(quotients)[: count - len(node_sizes)])
    within = [part for node, size in enumerate(node_sizes) for part in _divide_evenly(size, 1 + further[node])]
    return within if min(within) >= SMALLEST_GROUP_FRACTION * min(even) else even


def most_groups(node_sizes: Sequence[int], least_ranks: int, wanted: int) -> int:
    """Return the largest number of groups, up to `wanted`, that leaves each of them `least_ranks` ranks."""
    if min(node_sizes) >= least_ranks:
        possible = sum(size // least_ranks for size in node_sizes)  # No group needs to span nodes.
    else:
        possible = sum(node_sizes) // least_ranks
    count = max(min(wanted, possible), 1)
    while count > 1 and min(group_sizes(node_sizes, count)) < least_ranks:
        count -= 1
    return count


def _divide_evenly(total: int, parts: int) -> list[int]:
    size, remainder = divmod(total, parts)
    return [size + 1] * remainder + [size] * (parts - remainder)
