"""The result file: what is in it, and that it comes back whole."""

import dataclasses
import os

import h5py
import numpy as np
import pytest
from made_results import AGGREGATE, chiral_dimer, full_result, result_of

from hpc_hops import InputError, load_job, load_result, make_job
from hpc_hops.errors import FileWarning
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.results.earlier import check_result_path
from hpc_hops.io.results.write import write_result
from hpc_hops.model.exponents import Exponents
from hpc_hops.runtime.storage.filesystem import temporary_name
from hpc_hops.runtime.storage.publish import NEW_FILE, writing


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, node: found.update(
                {name: (node[()], dict(node.attrs))} if isinstance(node, h5py.Dataset) else {}
            )
        )
    return found


@pytest.fixture
def saved(tmp_path):
    full_result().save(tmp_path / "result.h5")
    return tmp_path / "result.h5"


@pytest.mark.ranks
def test_every_field_comes_back(comm, shared_tmp_path):
    result = full_result()
    write_result(shared_tmp_path / "result.h5", result, comm)
    back = load_result(shared_tmp_path / "result.h5")
    assert os.listdir(shared_tmp_path) == ["result.h5"]
    assert fingerprint(back.job) == fingerprint(result.job)
    assert list(back.signals) == list(result.signals)
    for field in dataclasses.fields(result):
        if field.name not in ("job", "exponents", "time", "versions"):
            np.testing.assert_equal(getattr(back, field.name), getattr(result, field.name), field.name)
    np.testing.assert_allclose(back.time, result.time, rtol=1e-15)
    assert back.exponents[0] is back.exponents[1]
    np.testing.assert_equal(vars(back.exponents[0]), vars(result.exponents[0]))
    assert back.versions["numpy"] == np.__version__


@pytest.mark.ranks
@pytest.mark.parametrize("frequencies", [[12000.0], [12300.0, 11900.0], [12300.0, 11900.0, 12300.0, 12000.5]])
def test_odd_grids_keep_their_order_even_if_a_rank_has_nothing_to_write(comm, shared_tmp_path, frequencies):
    job = make_job(aggregate=AGGREGATE, spectrum={"frequencies": frequencies, "lorentzian_fwhm": 30})
    result = result_of(job, [12000.0], [[1.0]])
    write_result(shared_tmp_path / "result.h5", result, comm)
    back = load_result(shared_tmp_path / "result.h5")
    assert back.frequency.tolist() == frequencies
    np.testing.assert_array_equal(back.absorption, result.absorption)
    assert (back.cd, back.ld, back.time, back.correlation, back.residuals) == (None,) * 5


def test_plain_h5py_finds_the_promised_names(saved):
    with h5py.File(saved) as file:
        expected = {"format_version": 1, "status": "converged", "method": "time", "ranks": 3, "groups": 2, "rows": 420}
        assert {key: file.attrs[key] for key in expected} == expected
        assert file.attrs["nonzeros"] == 5_000_000_000
        assert file["cd"].attrs["error_estimate"] == 4e-4
        assert file["time"].attrs["unit"] == "fs"
        np.testing.assert_allclose(file["time"], np.arange(51.0))
        assert file["correlation"][0] == pytest.approx(np.sum(np.square(AGGREGATE["dipoles"])))
        assert file["correlation"].attrs["origin"] == 12150


def test_a_fixed_result_claims_no_error(tmp_path):
    chiral_dimer().save(tmp_path / "fixed.h5")
    assert not any("error_estimate" in attributes for _, attributes in datasets(tmp_path / "fixed.h5").values())


def test_the_job_is_stored_whole_and_every_dataset_has_its_unit(tmp_path):
    np.savetxt(tmp_path / "modes.dat", [[0.02, 0.05], [0.1, 0.02]])
    grid = np.linspace(0, 0.2, 41)
    np.savetxt(tmp_path / "table.dat", np.column_stack([grid, grid * np.exp(-grid / 0.02)]))
    (tmp_path / "job.toml").write_text(
        """
        units = { energy = "eV", length = "nm", dipole = "au" }
        solver = { method = "time", t_max = 300, dt = 0.3, petsc_options = "-ts_type rk" }
        disorder = { site_fwhm = [0.01, 0.02], seed = 7 }
        spectrum = { signals = ["absorption", "ld"], ld_axis = [1, 2, 3], range = [1.4, 1.7], points = 31 }
        [aggregate]
        hamiltonian = [[1.5, 0.01], [0.01, 1.52]]
        dipoles = [[1, 0, 0], [0, 1, 1]]
        positions = [[0, 0, 0], [0, 0, 1]]
        [bath]
        temperature = 77
        drude = [{ reorganization = 0.004, cutoff = 0.01, sites = [2] }]
        modes = [{ file = "modes.dat", columns = ["frequency", "huang_rhys"], damping = 0.001 }]
        exponentials = [{ prefactors = [[1e-4, 0]], frequencies = [[-0.02, 0.003]] }]
        table = [
            { file = "table.dat", convention = "J", sites = [1] },
            { file = "table.dat", convention = "J", sites = [2] },
        ]
        """
    )
    job = load_job(tmp_path / "job.toml")
    baths = (Exponents(np.empty(0, complex), np.empty(0, complex)), Exponents(np.array([1j]), np.array([2 + 0j])))
    result_of(job, [1.5 - 0.01j], [[1.0], [0.5]], t_max=20, exponents=baths).save(tmp_path / "result.h5")
    for name in ("job.toml", "modes.dat", "table.dat"):
        (tmp_path / name).unlink()
    assert fingerprint(load_job(tmp_path / "result.h5")) == fingerprint(job)
    assert [len(bath) for bath in load_result(tmp_path / "result.h5").exponents] == [0, 1]
    units = {name: attributes["unit"] for name, (_, attributes) in datasets(tmp_path / "result.h5").items()}
    assert units["absorption"] == units["dispersion"] == "au^2 / eV"
    assert units["job/aggregate/positions"] == "nm"
    assert units["job/bath/exponentials/1/prefactors"] == units["exponents/prefactors"] == "(eV)^2"
    assert units["job/bath/table/1/values"] == units["frequency"] == "eV"


@pytest.mark.parametrize("read", [load_result, load_job])
def test_a_newer_format_is_refused(saved, read):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"result\.h5 has format_version 2.*Upgrade"):
        read(saved)


def test_names_added_by_later_versions_are_ignored(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["later"], file["fluorescence"] = 1, np.ones(3)
    assert list(load_result(saved).signals) == ["absorption", "cd", "ld"]


@pytest.mark.parametrize("harm", ["missing", "text", "cut", "foreign", "incomplete"])
def test_other_files_are_refused_by_name(saved, harm):
    if harm == "missing":
        saved.unlink()
    elif harm in ("text", "cut"):
        saved.write_bytes(b"1 2\n" if harm == "text" else saved.read_bytes()[:5000])
    else:
        with h5py.File(saved, "w" if harm == "foreign" else "r+") as file:
            file.pop("cd", None)
    with pytest.raises(InputError, match=r"result\.h5"):
        load_result(saved)


def test_outputs_that_cannot_be_written_are_refused_and_nothing_is_left(tmp_path):
    (tmp_path / "job.toml").write_text("kept")
    (tmp_path / "data.csv").write_text("kept")
    os.mkfifo(tmp_path / "pipe")
    job = chiral_dimer().job
    problems = {
        ".": "directory",
        "absent/a.h5": "does not exist",
        "job.toml": "input",
        "data.csv": "input",
        "pipe": "ordinary",
        "x" * 300: "too long",
    }
    for name, problem in problems.items():
        with pytest.raises(InputError, match=problem):
            check_result_path(tmp_path / name, job, [tmp_path / "data.csv"])
    check_result_path(tmp_path / ("é" * 120 + ".h5"), job)
    assert sorted(os.listdir(tmp_path)) == ["data.csv", "job.toml", "pipe"]


def test_a_failed_write_keeps_the_earlier_file(saved):
    before = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt), writing(saved, NEW_FILE) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="zip"):
        dataclasses.replace(full_result(), correlation=np.zeros((1, 51))).save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_a_link_is_followed_and_permissions_are_kept(saved):
    saved.chmod(0o640)
    link = saved.with_name("link.h5")
    link.symlink_to(saved)
    with pytest.warns(FileWarning, match="held something else"):
        chiral_dimer().save(link)
    assert link.is_symlink()
    assert load_result(saved).status == "fixed"
    assert saved.stat().st_mode & 0o777 == 0o640


def test_leftovers_of_a_dead_writer_are_removed_and_those_of_a_living_one_are_not(saved, mpirun):
    script = "import sys, hpc_hops.runtime.storage.filesystem as files; files.temporary_name(sys.argv[1]).touch()"
    living = temporary_name(saved)
    living.touch()
    assert mpirun(1, ["-c", script, saved]).returncode == 0
    (dead,) = set(saved.parent.iterdir()) - {saved, living}
    dead.with_name(f"{dead.name}.{16 * 'a'}.claim").touch()  # As one leaves it that dies while it publishes.
    full_result().save(saved)
    assert set(os.listdir(saved.parent)) == {saved.name, living.name}
