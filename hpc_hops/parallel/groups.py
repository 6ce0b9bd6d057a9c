"""Split the ranks into groups, each of which holds its own copy of the matrix."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field

from mpi4py import MPI


@dataclass(eq=False)
class Groups:
    """`comm` is this rank's group, number `index` of `count`.

    `across` joins the first ranks of the groups, in the order of the groups, and is COMM_NULL on all other ranks.
    """

    world: MPI.Intracomm
    comm: MPI.Intracomm
    index: int
    count: int
    across: MPI.Intracomm
    _handled_before: BaseException | None = field(default_factory=sys.exception, repr=False)

    def destroy(self) -> None:
        """Free the communicators and the PETSc objects that Python has dropped on them. Collective; may be repeated.

        While an exception passes through, nothing waits for the other ranks, which may not have failed.
        """
        if self.comm == MPI.COMM_NULL:
            return
        if sys.exception() is self._handled_before:
            from petsc4py import PETSc

            PETSc.garbage_cleanup(self.comm)
        if self.across != MPI.COMM_NULL:
            self.across.Free()
        self.comm.Free()


def group_of(rank: int, ranks: int, count: int) -> int:
    """The group of a rank. Groups are contiguous, so they tend to share a node, and differ by at most one rank."""
    return rank * count // ranks


def split(world: MPI.Intracomm, count: int) -> Groups:
    """Make `count` groups, on new communicators even if there is only one. Collective."""
    if not 1 <= count <= world.size:
        raise ValueError(f"{world.size} ranks cannot form {count} groups")
    index = group_of(world.rank, world.size, count)
    comm = MPI.Intracomm(world.Split(index, world.rank))
    across = MPI.Intracomm(world.Split(0 if comm.rank == 0 else MPI.UNDEFINED, world.rank))
    return Groups(world, comm, index, count, across)
