import os
import signal
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_hops.errors import InputError
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.scheduler import Scheduler, Workload, WorkQueue
from hpc_hops.runtime.stop import recording_sigusr1

WORKLOADS = st.tuples(st.floats(1e-3, 1e3), st.sampled_from([1, 8]), st.integers(0, 30), st.integers(0, 200))


@given(st.lists(WORKLOADS, min_size=1, max_size=4), st.integers(1, 90), st.randoms(use_true_random=False))
def test_each_item_is_assigned_once_and_in_order_whoever_comes_back_when(workloads, groups, random):
    scheduler, queues = (
        Scheduler([Workload(cost, grain, 24) for cost, grain, *_ in workloads], groups),
        [[] for _ in range(groups)],
    )
    reached, wanted = [workload[2] for workload in workloads], [workload[2] + workload[3] for workload in workloads]
    scheduler.begin(reached, wanted)
    while True:
        for group, chunk in scheduler.assign():
            assert chunk.first == reached[chunk.workload] < chunk.stop <= chunk.first + 24
            grain = workloads[chunk.workload][1]
            assert chunk.stop == wanted[chunk.workload] or (chunk.stop - chunk.first) % grain == 0
            reached[chunk.workload] = chunk.stop
            queues[group].append(chunk)
        assert reached == wanted or all(queues[groups >= 64 :])
        if not any(queues):
            break
        group = random.choice([group for group in range(groups) if queues[group]])
        queues[group].pop()
        scheduler.complete(group, random.random() / 100)
    assert scheduler.completed == wanted and not scheduler.is_busy


def run_queue(comm, count, work, wanted, **options):
    """Return how far the work has come, and how often each item of each workload was done."""
    times = np.zeros((len(wanted), max(wanted)), int)

    def counted(chunk):
        work(groups, chunk)
        times[chunk.workload, chunk.first : chunk.stop] += groups.comm.rank == 0

    with destroying(split(comm, min(count, comm.size))) as groups:
        workloads = [Workload(1 + workload) for workload in range(len(wanted))]
        done = WorkQueue(groups, workloads).run(counted, [0] * len(wanted), wanted, **options)
    return done, comm.allreduce(times)


@pytest.mark.ranks
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_ranks_of_a_group_get_the_same_chunks_and_no_item_is_lost(comm, count):
    def work(groups, chunk):
        assert groups.comm.allgather(chunk) == [chunk] * groups.comm.size

    done, times = run_queue(comm, count, work, [50, 0, 7])
    assert done == [50, 0, 7] and times.tolist() == [[1] * 50, [0] * 50, [1] * 7 + [0] * 43]


@pytest.mark.ranks
def test_a_group_that_is_held_up_does_not_hold_up_the_work(comm, shared_tmp_path):
    """The last group waits in its first chunk until the last item has been done by another."""
    mine = []

    def work(groups, chunk):
        mine.append(chunk.stop - chunk.first)
        if chunk.stop == 100:
            (shared_tmp_path / "end").touch()
        while groups.index == max(groups.count - 1, 1) and not (shared_tmp_path / "end").exists():
            time.sleep(0.01)

    assert run_queue(comm, comm.size, work, [100])[1].tolist() == [[1] * 100]
    assert comm.allgather(sum(mine))[-1] == (2 if comm.size > 1 else 100)


@pytest.mark.ranks
@pytest.mark.parametrize("cause", ["the clock", "a signal"])
def test_the_groups_synchronise_early_with_a_whole_beginning_of_each_workload(comm, cause):
    def work(groups, _chunk):
        time.sleep(0.02)
        if cause == "a signal" and comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    with recording_sigusr1():
        done, times = run_queue(comm, 2, work, [10**4] * 2, is_due=lambda _seconds: cause == "the clock", max_seconds=0)
    assert 0 < sum(done) < 10**4 and comm.allgather(done) == [done] * comm.size
    assert np.array_equal(times, np.arange(10**4) < np.array(done)[:, None])


@pytest.mark.ranks
def test_the_failure_of_one_group_is_raised_on_all_ranks(comm):
    def work(_groups, chunk):
        if chunk.first <= 3 < chunk.stop:
            raise InputError("item 3")

    with pytest.raises(InputError, match="item 3"):
        run_queue(comm, 2, work, [20])


@pytest.mark.parametrize(("items", "queues"), [(3, [1, 1, 1]), (6, [1, 1, 1]), (7, [1, 2, 1]), (20, [1, 2, 2])])
def test_the_last_of_uneven_items_wait_for_a_group_that_is_free(items, queues):
    scheduler = Scheduler([Workload(max_chunk=1, uneven=True)], 3)
    scheduler.begin([0], [items])
    assert np.bincount([group for group, _ in scheduler.assign()]).tolist() == queues


@pytest.mark.ranks
def test_the_others_get_all_the_rest_while_rank_0_is_at_one_long_item(comm, shared_tmp_path):
    mine = []

    def work(chunk):
        mine.append(chunk.first)
        (shared_tmp_path / str(chunk.first)).touch()
        while comm.size > 1 and comm.rank == 0 and len(os.listdir(shared_tmp_path)) < 12:
            queue.dispatch()
            time.sleep(0.001)

    with destroying(split(comm, comm.size)) as groups:
        queue = WorkQueue(groups, [Workload(max_chunk=1, uneven=True)])
        assert queue.run(work, [0], [12]) == [12]
    done = comm.allgather(mine)
    assert sorted(item for each in done for item in each) == list(range(12))
    assert len(done[0]) == (1 if comm.size > 1 else 12)
