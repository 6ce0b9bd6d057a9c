from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.model.memory import resident
from hpc_hops.parallel.groups import group_of, split


@given(st.integers(1, 300), st.data())
def test_groups_are_contiguous_and_even(ranks, data):
    count = data.draw(st.integers(1, ranks))
    groups = [group_of(rank, ranks, count) for rank in range(ranks)]
    sizes = Counter(groups)
    assert groups == sorted(groups)
    assert sorted(sizes) == list(range(count))
    assert max(sizes.values()) - min(sizes.values()) <= 1


@pytest.mark.ranks
def test_first_ranks_are_joined_in_the_order_of_their_groups(comm):
    for count in range(1, comm.size + 1):
        groups = split(comm, count)
        assert groups.comm.allgather(groups.index) == [groups.index] * groups.comm.size
        if groups.comm.rank == 0:
            assert groups.across.allgather(groups.index) == list(range(count))
            assert groups.across.allreduce(groups.comm.size) == comm.size
        else:
            assert groups.across == MPI.COMM_NULL
        groups.destroy()
        groups.destroy()


def test_more_groups_than_ranks_are_refused(comm):
    with pytest.raises(ValueError, match="cannot form"):
        split(comm, comm.size + 1)


@pytest.mark.ranks
def test_dropped_vectors_and_communicators_are_freed(comm):
    def cycle():
        groups = split(comm, 1)
        PETSc.Vec().createMPI((500_000, None), comm=groups.comm).set(1)  # 8 MB, never destroyed by hand.
        groups.destroy()
        probe = comm.Dup()  # MPI hands out the lowest free handle.
        handle = probe.py2f()
        probe.Free()
        return handle

    first = [cycle() for _ in range(3)]
    before = resident()
    later = [cycle() for _ in range(20)]
    assert resident() - before < 40e6
    assert set(later) <= set(first)
