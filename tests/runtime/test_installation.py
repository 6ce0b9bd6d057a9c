import numpy as np
import pytest

from hpc_hops.errors import InputError
from hpc_hops.runtime.installation import oversubscription_fault, quick_check, scalar_fault, version_fault
from hpc_hops.runtime.start import THREAD_VARIABLES, usable_cores

FOUR = frozenset(range(4))


@pytest.fixture
def threads(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    return lambda count: monkeypatch.setenv("OMP_NUM_THREADS", str(count))


@pytest.mark.ranks
def test_a_sound_stack_gets_no_warning(comm, threads):
    threads(1)
    assert quick_check(comm) == []


@pytest.mark.ranks
def test_threads_on_top_of_ranks_are_noticed(comm, threads):
    threads(4096)
    cores = comm.allgather(usable_cores())
    overlap = sum(map(len, cores)) > len(frozenset().union(*cores)) and max(map(len, cores)) > 1
    assert ["OMP_NUM_THREADS=1" in warning for warning in quick_check(comm)] == [True] * overlap


def test_threads_that_have_cores_of_their_own_are_welcome():
    assert oversubscription_fault([("a", FOUR, 2), ("a", FOUR, 2), ("b", FOUR, 4)]) is None
    assert oversubscription_fault([("a", frozenset({0, 1}), 2), ("a", frozenset({2, 3}), 2)]) is None
    assert oversubscription_fault([("a", FOUR, 1)] * 9) is None
    fault = oversubscription_fault([("b", FOUR, 1)] + [("a", FOUR, 2)] * 3)
    assert "3 ranks with up to 2 BLAS threads each share 4 cores" in fault


def test_only_complex_double_precision_will_do():
    assert scalar_fault(np.complex128) is None
    assert "built for real numbers" in scalar_fault(np.float64)
    assert "--with-scalar-type=complex" in scalar_fault(np.complex64)


def test_slepc_must_share_petscs_minor_version():
    assert version_fault("3.18.5", "3.18.2") is None
    assert "Install slepc4py 3.22.*" in version_fault("3.22.4", "3.2.2")


def test_a_launcher_that_mpi_does_not_know_is_fatal(comm, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "4")
    with pytest.raises(InputError, match=r"started 4 processes.*--mpi"):
        quick_check(comm)
