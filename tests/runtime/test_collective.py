import threading

import numpy as np
import pytest

from hpc_hops.errors import InputError, Stopped
from hpc_hops.runtime.collective import broadcast, failing_together, led_by_root, on_root
from hpc_hops.runtime.memory import node_free


def refuse():
    raise InputError("job.toml: no")


@pytest.mark.ranks
def test_only_rank_0_works_and_all_get_its_value(comm):
    calls = []
    assert on_root(comm, lambda: calls.append(1) or {"rank": comm.rank}) == {"rank": 0}
    assert len(calls) == (comm.rank == 0)


@pytest.mark.ranks
def test_the_failure_of_rank_0_is_raised_everywhere(comm):
    with pytest.raises(InputError, match=r"^job\.toml: no$"):
        on_root(comm, refuse)


@pytest.mark.ranks
def test_the_lowest_failing_rank_is_heard_everywhere(comm):
    for first in range(comm.size):
        with pytest.raises(OSError, match=f"disk of {first}") as caught, failing_together(comm):
            if comm.rank >= first:
                raise OSError(28, f"disk of {comm.rank}")
        assert caught.value.errno == 28


@pytest.mark.ranks
def test_what_cannot_be_pickled_leaves_no_rank_waiting(comm):
    with pytest.raises(Exception, match="locked"), failing_together(comm):
        if comm.rank == comm.size - 1:
            raise ValueError("locked", threading.Lock())
    if comm.size > 1:
        with pytest.raises(TypeError, match="pickle"):
            on_root(comm, threading.Lock)


@pytest.mark.ranks
@pytest.mark.parametrize("rows", [9, 900], ids=["inside the pickle", "beside it"])
def test_arrays_of_any_layout_arrive(comm, rows):
    numbers = np.random.default_rng(0).normal(size=(rows, 100)) + 1j
    value = {
        "plain": numbers,
        "by columns": numbers.T,
        "with gaps": numbers[::2],
        "none": numbers[:0],
        "text": "é" * 99,
    }
    found = broadcast(comm, None if comm.rank else value)
    np.testing.assert_equal(found, value)
    assert found["plain"].flags.writeable and found["plain"].flags.aligned


@pytest.mark.skipif(node_free() < 7 * 2**30, reason="it needs 5 GB")
def test_more_than_two_gibibytes_arrive(mpirun):
    """The Hamiltonian of 16,400 sites."""
    program = """
import numpy as np
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.start import start_mpi
def large():
    matrix = np.zeros((16_400, 16_400))
    matrix[::1000, 5] = matrix[-1, -1] = 1
    return {"hamiltonian": matrix}
comm = start_mpi()
matrix = on_root(comm, large)["hamiltonian"]
comm.rank and print(matrix.nbytes > 2**31, matrix[:, 5].sum(), matrix[-1].sum())
"""
    done = mpirun(2, ["-c", program], timeout=120)
    assert done.stdout.split() == ["True", "17.0", "1.0"], done.stderr


@pytest.mark.ranks
def test_rank_0_keeps_its_own_value(comm):
    value = [np.ones(10**5)]
    assert (on_root(comm, lambda: value) is value) == (comm.rank == 0)


@pytest.mark.ranks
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
@pytest.mark.ranks
def test_what_ends_the_algorithm_is_raised_on_all_ranks(comm, failure):
    def step(stops):
        if stops:
            raise Stopped("in a step")

    with pytest.raises(failure):
        led_by_root(comm, lambda step: step(failure is Stopped) or 1 / 0, [step])
    assert comm.allreduce(1) == comm.size
