import numpy as np
import pytest

from hpc_hops.runtime import messages
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.memory import shared_free


@pytest.mark.ranks
@pytest.mark.parametrize("piece", [2**30, 100_001, 50])
def test_any_value_arrives_whatever_the_size_of_the_pieces(comm, monkeypatch, piece):
    monkeypatch.setattr(messages, "PIECE_BYTES", piece)
    numbers = np.random.default_rng(0).normal(size=(90, 100)) + 1j
    value = {
        "plain": numbers,
        "by columns": numbers.T,
        "with gaps": numbers[::2],
        "none": numbers[:0],
        "text": "é" * 99,
    }
    found = messages.broadcast(comm, None if comm.rank else value)
    np.testing.assert_equal(found, value)
    assert found["plain"].flags.writeable and found["plain"].flags.aligned


@pytest.mark.skipif(shared_free() < 7 * 2**30, reason="it needs 5 GB")
def test_more_than_two_gibibytes_arrive(mpirun):
    """The Hamiltonian of 16,400 sites."""
    program = """
import numpy as np
from hpc_hops.runtime.failure import on_root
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
