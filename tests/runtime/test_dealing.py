import os
import signal
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_hops.errors import InputError
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.scheduler import Dealer, Pile
from hpc_hops.runtime.stop import early_requests
from hpc_hops.runtime.work_queue import Dealing

PILES = st.tuples(st.floats(1e-3, 1e3), st.sampled_from([1, 8]), st.integers(0, 30), st.integers(0, 200))


@given(st.lists(PILES, min_size=1, max_size=4), st.integers(1, 90), st.randoms(use_true_random=False))
def test_each_item_is_dealt_once_and_in_order_whoever_comes_back_when(piles, groups, random):
    dealer, hands = Dealer([Pile(cost, grain, 24) for cost, grain, *_ in piles], groups), [[] for _ in range(groups)]
    reached, wanted = [pile[2] for pile in piles], [pile[2] + pile[3] for pile in piles]
    dealer.begin(reached, wanted)
    while True:
        for group, ticket in dealer.deal():
            assert ticket.first == reached[ticket.pile] < ticket.stop <= ticket.first + 24
            assert ticket.stop == wanted[ticket.pile] or (ticket.stop - ticket.first) % piles[ticket.pile][1] == 0
            reached[ticket.pile] = ticket.stop
            hands[group].append(ticket)
        assert reached == wanted or all(hands[groups >= 64 :])
        if not any(hands):
            break
        group = random.choice([group for group in range(groups) if hands[group]])
        hands[group].pop()
        dealer.take_back(group, random.random() / 100)
    assert dealer.finished == wanted and not dealer.is_busy


def dealt(comm, count, work, wanted, **options):
    """How far it came, and how often each item of each pile was done."""
    times = np.zeros((len(wanted), max(wanted)), int)

    def counted(ticket):
        work(groups, ticket)
        times[ticket.pile, ticket.first : ticket.stop] += groups.comm.rank == 0

    with destroying(split(comm, min(count, comm.size))) as groups:
        piles = [Pile(1 + pile) for pile in range(len(wanted))]
        done = Dealing(groups, piles).run(counted, [0] * len(wanted), wanted, **options)
    return done, comm.allreduce(times)


@pytest.mark.ranks
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_ranks_of_a_group_get_the_same_tickets_and_no_item_is_lost(comm, count):
    def work(groups, ticket):
        assert groups.comm.allgather(ticket) == [ticket] * groups.comm.size

    done, times = dealt(comm, count, work, [50, 0, 7])
    assert done == [50, 0, 7] and times.tolist() == [[1] * 50, [0] * 50, [1] * 7 + [0] * 43]


@pytest.mark.ranks
def test_a_group_that_is_held_up_does_not_hold_up_the_work(comm, shared_tmp_path):
    """The last one waits in its first ticket until the last item has been done by another."""
    mine = []

    def work(groups, ticket):
        mine.append(ticket.stop - ticket.first)
        if ticket.stop == 100:
            (shared_tmp_path / "end").touch()
        while groups.index == max(groups.count - 1, 1) and not (shared_tmp_path / "end").exists():
            time.sleep(0.01)

    assert dealt(comm, comm.size, work, [100])[1].tolist() == [[1] * 100]
    assert comm.allgather(sum(mine))[-1] == (2 if comm.size > 1 else 100)


@pytest.mark.ranks
@pytest.mark.parametrize("cause", ["the clock", "a signal"])
def test_the_groups_meet_early_with_a_whole_beginning_of_each_pile(comm, cause):
    def work(groups, _ticket):
        time.sleep(0.02)
        if cause == "a signal" and comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    with early_requests():
        done, times = dealt(comm, 2, work, [10**4] * 2, is_due=lambda _seconds: cause == "the clock", seconds=0)
    assert 0 < sum(done) < 10**4 and comm.allgather(done) == [done] * comm.size
    assert np.array_equal(times, np.arange(10**4) < np.array(done)[:, None])


@pytest.mark.ranks
def test_the_failure_of_one_group_is_raised_on_all_ranks(comm):
    def work(_groups, ticket):
        if ticket.first <= 3 < ticket.stop:
            raise InputError("item 3")

    with pytest.raises(InputError, match="item 3"):
        dealt(comm, 2, work, [20])


@pytest.mark.parametrize(("items", "hands"), [(3, [1, 1, 1]), (6, [1, 1, 1]), (7, [1, 2, 1]), (20, [1, 2, 2])])
def test_the_last_of_scarce_items_wait_for_a_group_that_is_free(items, hands):
    dealer = Dealer([Pile(most=1, scarce=True)], 3)
    dealer.begin([0], [items])
    assert np.bincount([group for group, _ in dealer.deal()]).tolist() == hands


@pytest.mark.ranks
def test_the_others_get_all_the_rest_while_rank_0_is_at_one_long_item(comm, shared_tmp_path):
    mine = []

    def work(ticket):
        mine.append(ticket.first)
        (shared_tmp_path / str(ticket.first)).touch()
        while comm.size > 1 and comm.rank == 0 and len(os.listdir(shared_tmp_path)) < 12:
            dealing.attend()
            time.sleep(0.001)

    with destroying(split(comm, comm.size)) as groups:
        dealing = Dealing(groups, [Pile(most=1, scarce=True)])
        assert dealing.run(work, [0], [12]) == [12]
    done = comm.allgather(mine)
    assert sorted(item for each in done for item in each) == list(range(12))
    assert len(done[0]) == (1 if comm.size > 1 else 12)
