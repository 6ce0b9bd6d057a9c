"""Split the ranks into groups, each of which holds its own copy of the matrix."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Indices
from hpc_hops.errors import HopsError
from hpc_hops.runtime.nodes import group_sizes, ranks_by_node
from hpc_hops.runtime.petsc import has_petsc

Outcome = TypeVar("Outcome")


@dataclass(eq=False)
class Groups:
    """`comm` is this rank's group, number `index` of `count`.

    `across` joins the first ranks of the groups, in the order of the groups, and is COMM_NULL on all other ranks.
    `of_ranks` has the group of each rank of the `world`. Rank 0 is the first of the first.
    """

    world: MPI.Intracomm
    comm: MPI.Intracomm
    index: int
    count: int
    across: MPI.Intracomm
    of_ranks: Indices
    _handled_before: BaseException | None = field(default_factory=sys.exception, repr=False)

    def destroy(self) -> None:
        """Free the communicators and the PETSc objects that Python has dropped on them. Collective; may be repeated.

        While an exception passes through, nothing waits for the other ranks, which may not have failed.
        """
        if self.comm == MPI.COMM_NULL:
            return
        if sys.exception() is self._handled_before and has_petsc():
            from petsc4py import PETSc

            PETSc.garbage_cleanup(self.comm)
        if self.across != MPI.COMM_NULL:
            self.across.Free()
        self.comm.Free()


def split(world: MPI.Intracomm, count: int) -> Groups:
    """Make `count` groups, within the nodes where they can be, on new communicators even if there is only one.

    Collective.
    """
    if not 1 <= count <= world.size:
        raise ValueError(f"{world.size} ranks cannot form {count} groups")
    of_ranks = np.arange(world.size) % count
    if 1 < count < world.size:
        order, nodes = ranks_by_node(world)
        of_ranks[order] = np.repeat(np.arange(count), group_sizes(nodes, count))
    index = int(of_ranks[world.rank])
    comm = MPI.Intracomm(world.Split(index, world.rank))
    across = MPI.Intracomm(world.Split(0 if comm.rank == 0 else MPI.UNDEFINED, index))
    return Groups(world, comm, index, count, across, of_ranks)


def in_each_group(groups: Groups, work: Callable[[], Outcome]) -> list[Outcome]:
    """What `work` gives in every group, in their order, on all ranks. One group's HopsError is raised on all ranks."""
    outcome: Outcome | HopsError
    try:
        outcome = work()
    except HopsError as error:
        outcome = error
    sent = groups.world.allgather({groups.index: outcome} if groups.comm.rank == 0 else {})
    found = {index: item for each in sent for index, item in each.items()}
    outcomes = [found[index] for index in range(groups.count)]
    for item in outcomes:
        if isinstance(item, HopsError):
            raise outcome if isinstance(outcome, HopsError) and str(outcome) == str(item) else item
    return outcomes
