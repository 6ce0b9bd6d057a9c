import pytest

from hpc_hops.errors import InputError, Stopped
from hpc_hops.runtime.leading import led_by_root

pytestmark = pytest.mark.ranks


def test_all_ranks_take_the_steps_that_rank_0_asks_for(comm):
    seen = []

    def total(number):
        seen.append(number)
        if number == 2:
            raise InputError("not this one")
        return comm.allreduce(number)

    def algorithm(total, note):
        with pytest.raises(InputError):
            total(2)
        note("between")
        return [total(number + comm.rank) for number in range(3, 5 + comm.rank)]

    assert led_by_root(comm, algorithm, (total, seen.append)) == [3 * comm.size, 4 * comm.size]
    assert seen == [2, "between", 3, 4]


@pytest.mark.parametrize("failure", [Stopped, ZeroDivisionError])
def test_what_ends_the_algorithm_is_raised_on_all_ranks(comm, failure):
    def step(stops):
        if stops:
            raise Stopped("in a step")

    with pytest.raises(failure):
        led_by_root(comm, lambda step: step(failure is Stopped) or 1 / 0, [step])
    assert comm.allreduce(1) == comm.size
