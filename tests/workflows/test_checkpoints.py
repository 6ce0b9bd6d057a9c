"""Stopping and resuming, in every phase and on changing numbers of ranks."""

import contextlib
import errno
import warnings

import numpy as np
import oracles
import pytest
from mpi4py import MPI
from small_models import random_model, tables_of

import hpc_hops
from hpc_hops.io.job.document import fingerprint
from hpc_hops.refinement import active_ranks, refine
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.storage import container
from hpc_hops.runtime.storage.checkpoint import open_checkpoint

pytestmark = pytest.mark.ranks

CASES = {
    "selection": {},
    "growing depth": {"hierarchy": {"truncation": "depth"}},
    "fixed depth": {"hierarchy": {"depth": 4}},
    "frequency": {"hierarchy": {"depth": 3}, "solver": {"method": "frequency"}},
    "selection and time": {"solver": {"method": "time"}},
    "samples": {"hierarchy": {"depth": 2}, "disorder": {"site_fwhm": 60, "samples": 41}},
    "selection and samples": {"disorder": {"site_fwhm": 3, "samples": 2}},
    "window": {"disorder": {"site_fwhm": 80}},
    "multilevel samples": {"disorder": {"site_fwhm": 40, "method": "sampling"}},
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


@pytest.mark.parametrize("same_job", [True, False])
def test_a_requeued_job_resumes_unasked_and_no_checkpoint_is_overwritten(
    comm, shared_tmp_path, monkeypatch, capsys, same_job
):
    path, checkpoint = shared_tmp_path / "result.h5", shared_tmp_path / "result.h5.checkpoint"
    assert attempt(small_job(), comm, path) is None
    content = on_root(comm, checkpoint.read_bytes)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    job = small_job() if same_job else small_job(hierarchy={"depth": 3})
    with pytest.raises(hpc_hops.Stopped), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        hpc_hops.run(job, comm, output=path, max_seconds=1e-9, verbose=True)
    aside = shared_tmp_path / "result.h5.superseded"
    assert on_root(comm, lambda: aside.exists() and aside.read_bytes()) == (not same_job and content)
    if comm.rank == 0:
        assert ("resuming" if same_job else "of another job, so the run starts afresh") in capsys.readouterr().out
        assert any("is kept as" in str(each.message) for each in said) != same_job


def test_a_checkpoint_that_cannot_be_written_ends_only_a_run_that_has_to_stop(comm, shared_tmp_path, monkeypatch):
    def refuse(_path):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    job, path, flush = small_job(hierarchy={"depth": 4}), shared_tmp_path / "result.h5", container.flush
    monkeypatch.setattr(container, "flush", lambda file: (refuse if "checkpoint" in file.name else flush)(file))
    with pytest.raises(hpc_hops.HopsError, match=r"with no new checkpoint.*quota.*no earlier one") as caught:
        hpc_hops.run(job, comm, output=path, max_seconds=1e-9)
    assert caught.value.exit_code == 1
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert hpc_hops.run(job, comm, output=path, checkpoint_seconds=1e-9).status == "fixed"
    assert comm.rank or "goes on without a new checkpoint" in str(said[0].message)
    assert on_root(comm, lambda: [each.name for each in shared_tmp_path.iterdir()]) == ["result.h5"]


def test_shifted_lanczos_goes_on_when_its_start_vectors_are_shared_out_anew(comm, shared_tmp_path):
    def steps():
        with open_checkpoint(f"{path}.checkpoint", fingerprint(jobs[0]), comm) as saved:
            return saved.read("sweep/counts")[0]

    tables = tables_of(*random_model(12, (2, 2, 2))[:2], tolerance=1e-8, points=15, lorentzian_fwhm=5)
    jobs = [hpc_hops.make_job(**tables, hierarchy={"depth": 4}, solver={"groups": n}) for n in (3, 1, 2, 3, 2, 1)]
    path, seen = shared_tmp_path / "result.h5", []
    for job in jobs[:4]:
        assert attempt(job, comm, path) is None
        seen.append(steps())
    assert np.all(np.diff(seen) > 0)
    result, whole = attempt(jobs[4], comm, path, 600), hpc_hops.run(jobs[5], comm)
    assert all(oracles.error(result.signals[name], whole.signals[name]) < 1e-6 for name in whole.signals)


@pytest.mark.parametrize("case", ["selection", "multilevel samples"])
def test_active_ranks_that_grow_with_the_steps_find_the_same_and_can_be_stopped(
    comm, shared_tmp_path, monkeypatch, case
):
    job, path, sizes, advance = small_job(**CASES[case]), shared_tmp_path / "result.h5", [], refine._advance
    whole = hpc_hops.run(job, MPI.COMM_SELF)
    monkeypatch.setattr(active_ranks, "FEWEST_RANKS", 1)
    monkeypatch.setattr(active_ranks, "ROWS_WITHIN_NODE", max(whole.rows // 2 - 2, 3))
    monkeypatch.setattr(refine, "_advance", lambda *given: sizes.append(given[-1].comm.size) or advance(*given))
    assert all(attempt(job, comm, path) is None for _ in range(4))
    results = [attempt(job, comm, path, 600)]
    with hpc_hops.prepare(job, comm) as model:
        results += [model.evaluate(site_energies=model.site_energies), model.refined(dipoles=model.dipoles).evaluate()]
    assert all(oracles.error(each.absorption, whole.absorption) < 5e-3 and each.ranks == comm.size for each in results)
    assert set(comm.bcast(sizes)) >= {1, min(comm.size, 2)}
