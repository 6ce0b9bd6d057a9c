"""Stopping and resuming, in every phase and on changing numbers of ranks."""

import contextlib

import numpy as np
import oracles
import pytest
from mpi4py import MPI
from small_models import random_model, tables_of

import hpc_hops
from hpc_hops.driver import survey
from hpc_hops.job.document import fingerprint
from hpc_hops.parallel.failure import on_root
from hpc_hops.results.checkpoint import open_checkpoint

pytestmark = pytest.mark.ranks

CASES = {
    "selection": {},
    "growing depth": {"hierarchy": {"truncation": "depth"}},
    "fixed sweep": {"hierarchy": {"depth": 4}},
    "frequency": {"hierarchy": {"depth": 3}, "solver": {"method": "frequency"}},
    "selection and time": {"solver": {"method": "time"}},
    "samples": {"hierarchy": {"depth": 2}, "disorder": {"site_fwhm": 60, "samples": 41}},
    "selection and samples": {"disorder": {"site_fwhm": 3, "samples": 2}},
    "window": {"disorder": {"site_fwhm": 80}},
    "samples on levels": {"disorder": {"site_fwhm": 40, "method": "sampling"}},
    "excitons": {"disorder": {"site_fwhm": 150}, "solver": {"method": "excitons"}},
}


def small_job(**tables):
    hamiltonian, exponents, _ = random_model(12, (1, 2))
    return hpc_hops.make_job(
        **tables_of(hamiltonian, exponents, tolerance=1e-2, points=15, lorentzian_fwhm=60), **tables
    )


def attempt(job, comm, path, seconds=1e-9):
    with contextlib.suppress(hpc_hops.Stopped):
        return hpc_hops.run(job, comm, output=path, resume=True, max_seconds=seconds)
    return None


@pytest.mark.parametrize("case", CASES)
def test_a_run_that_is_stopped_after_every_slice_ends_like_an_uninterrupted_one(comm, shared_tmp_path, case):
    job, path = small_job(**CASES[case]), shared_tmp_path / "result.h5"
    whole, result, stops = hpc_hops.run(job, comm), None, -1
    while result is None:
        stops += 1
        assert stops < 100
        seconds = 1e-9 if stops < 30 else 0.3
        if stops % 2:
            result = on_root(comm, lambda seconds=seconds: attempt(job, MPI.COMM_SELF, path, seconds))
        else:
            result = attempt(job, comm, path, seconds)
    assert stops >= 1
    assert result.status == whole.status
    assert all(oracles.error(result.signals[name], whole.signals[name]) < 2e-3 for name in whole.signals)
    assert result.counts.get("products", 0) <= 1.25 * whole.counts.get("products", 0)
    assert on_root(comm, lambda: [each.name for each in shared_tmp_path.iterdir()]) == ["result.h5"]
    assert np.array_equal(on_root(comm, lambda: hpc_hops.load_result(path).cd), result.cd)


def test_a_checkpoint_from_the_weighing_by_ksp_resumes(comm, shared_tmp_path, monkeypatch):
    """KSP takes over if the recurrence cannot be repeated. Here it does so at once, but not in the resumed run."""

    def weighs_by_ksp():
        with open_checkpoint(f"{path}.checkpoint", fingerprint(job), comm) as saved:
            return "weighing/done" in saved and saved.read("weighing/done")[0] > 0 and "weighing/factors" not in saved

    job, path = small_job(), shared_tmp_path / "result.h5"
    whole = hpc_hops.run(job, comm)
    with monkeypatch.context() as patch:
        patch.setattr(survey, "MOST_FAILURES", 0)
        assert any(attempt(job, comm, path) is None and weighs_by_ksp() for _ in range(30))
    result = attempt(job, comm, path, 600)
    assert result.status == "converged" and oracles.error(result.absorption, whole.absorption) < 1e-2


def test_a_foreign_or_damaged_checkpoint_is_refused_by_name_and_kept(comm, shared_tmp_path):
    path, checkpoint = shared_tmp_path / "result.h5", shared_tmp_path / "result.h5.checkpoint"
    assert attempt(small_job(), comm, path) is None
    content = on_root(comm, checkpoint.read_bytes)
    with pytest.raises(hpc_hops.InputError, match=r"result\.h5\.checkpoint"):
        attempt(small_job(hierarchy={"depth": 2}), comm, path)
    hpc_hops.run(small_job(hierarchy={"depth": 2}), comm, output=path)
    assert on_root(comm, checkpoint.read_bytes) == content
    on_root(comm, lambda: checkpoint.write_bytes(content[: len(content) // 2]))
    with pytest.raises(hpc_hops.InputError, match=r"result\.h5\.checkpoint"):
        attempt(small_job(), comm, path)
    assert on_root(comm, checkpoint.read_bytes) == content[: len(content) // 2]


def test_stopping_needs_a_place_for_the_checkpoint(comm):
    with pytest.raises(hpc_hops.InputError, match="output"):
        hpc_hops.run(small_job(), comm, max_seconds=5)
