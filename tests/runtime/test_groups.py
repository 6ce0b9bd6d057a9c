import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.runtime.groups import group_sizes, most_groups, split
from hpc_hops.runtime.memory import resident

NODES = st.lists(st.integers(1, 40), min_size=1, max_size=9)


def straddling(nodes, sizes):
    """The boundaries between nodes that lie inside a group."""
    return len(set(np.cumsum(nodes)) - set(np.cumsum(sizes)))


@given(NODES, st.data())
def test_groups_take_all_ranks_and_none_is_much_smaller_than_it_could_be(nodes, data):
    count = data.draw(st.integers(1, sum(nodes)))
    sizes = group_sizes(nodes, count)
    assert (len(sizes), sum(sizes)) == (count, sum(nodes))
    assert min(sizes) >= max(0.75 * (sum(nodes) // count), 1)
    assert max(sizes) - min(sizes) <= 1 or not straddling(nodes, sizes)


@given(st.integers(1, 130), st.integers(1, 40), st.data())
def test_groups_are_as_many_as_fit_and_keep_within_equal_nodes(ranks, count, data):
    least, nodes = data.draw(st.integers(1, ranks)), [ranks] * count
    sizes = group_sizes(nodes, most_groups(nodes, least, 10**6))
    assert len(sizes) == count * (ranks // least) and min(sizes) >= least and not straddling(nodes, sizes)


@given(NODES, st.integers(1, 100), st.integers(1, 100))
def test_no_group_is_too_small_for_its_copy(nodes, least, wanted):
    count = most_groups(nodes, least, wanted)
    assert 1 <= count <= wanted and min(group_sizes(nodes, count)) >= min(least, sum(nodes))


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
