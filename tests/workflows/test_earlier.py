"""A run never destroys the result of another job."""

import os
import warnings
from contextlib import nullcontext
from dataclasses import replace

import pytest
from made_fits import dimer_tables

import hpc_hops
from hpc_hops.workflows import output


def job_of(width, **solver):
    tables = dimer_tables()
    spectrum = tables["spectrum"] | {"lorentzian_fwhm": width}
    return hpc_hops.make_job(aggregate=tables["aggregate"], spectrum=spectrum, solver=solver)


def widths(folder):
    return {path.name: hpc_hops.load_result(path).job.spectrum.lorentzian_fwhm for path in folder.iterdir()}


@pytest.mark.ranks
def test_each_other_job_is_kept_and_the_same_job_is_replaced(comm, shared_tmp_path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for job in (job_of(90), job_of(90, groups=1), job_of(70), job_of(50), job_of(50)):
            hpc_hops.run(job, comm, output=shared_tmp_path / "a.h5")
    comm.Barrier()
    assert widths(shared_tmp_path) == {"a.earlier-1.h5": 90, "a.earlier-2.h5": 70, "a.h5": 50}
    kept = [str(each.message).rpartition("/")[2] for each in said if "kept as" in str(each.message)]
    assert kept == ["a.earlier-1.h5.", "a.earlier-2.h5."] * (comm.rank == 0)


def test_the_command_says_so_even_when_it_is_quiet(cli, tmp_path):
    assert cli("example", "monomer", cwd=tmp_path).returncode == 0
    hpc_hops.run(hpc_hops.load_job(tmp_path / "monomer.toml"), output=tmp_path / "monomer.h5")
    before = (tmp_path / "monomer.h5").read_bytes()
    done = cli("run", "-q", "monomer.toml", "--set", "bath.temperature=300", cwd=tmp_path)
    assert done.returncode == 0 and "kept as monomer.earlier-1.h5" in done.stderr
    assert (tmp_path / "monomer.earlier-1.h5").read_bytes() == before


def test_the_same_job_is_kept_if_it_has_more(tmp_path):
    fitted, path = hpc_hops.fit(hpc_hops.make_job(**dimer_tables(starts=0))), tmp_path / "a.h5"
    plain = replace(fitted, fit=None)
    steps = [(fitted, 0), (fitted, 0), (plain, 1), (fitted, 1), (plain, 2), (replace(plain, status="not converged"), 3)]
    slopes = replace(plain, derivatives={"absorption": {"shift": plain.absorption}}, timings={})
    steps += [(plain, 3), (slopes, 3), (replace(slopes, ranks=2), 3), (plain, 4), (replace(plain, status="fixed"), 5)]
    for result, kept in steps:
        is_kept_now = kept == len(os.listdir(tmp_path)) > 0
        with pytest.warns(hpc_hops.FileWarning, match=f"a.earlier-{kept}.h5") if is_kept_now else nullcontext():
            result.save(path)
        assert len(os.listdir(tmp_path)) == 1 + kept


def test_what_is_no_result_is_kept_too_unless_it_is_empty(tmp_path):
    (tmp_path / "a.h5").write_text("a thesis")
    (tmp_path / "b.h5").touch()
    with pytest.warns(RuntimeWarning, match="kept as"):
        hpc_hops.run(job_of(90), output=tmp_path / "a.h5").save(tmp_path / "c.h5")
    hpc_hops.run(job_of(90), output=tmp_path / "b.h5")
    assert sorted(os.listdir(tmp_path)) == ["a.earlier-1.h5", "a.h5", "b.h5", "c.h5"]
    assert (tmp_path / "a.earlier-1.h5").read_text() == "a thesis"


def test_a_write_that_fails_leaves_the_old_result_in_its_place(tmp_path, monkeypatch):
    def fail(*_):
        raise hpc_hops.HopsError("the disk is full")

    hpc_hops.run(job_of(90), output=tmp_path / "a.h5")
    monkeypatch.setattr(output, "write_result", fail)
    with pytest.raises(hpc_hops.HopsError, match="full"):
        hpc_hops.run(job_of(50), output=tmp_path / "a.h5")
    assert widths(tmp_path) == {"a.h5": 90}
