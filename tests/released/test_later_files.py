"""The files in version_1/later/ were written by the release that added emission, fits, scans and general couplings.

Each job file there gave the result of the same name. JOB.PHASE.checkpoint is from a run that was stopped in that phase.
Never write them again.
"""

import shutil
import tomllib
from pathlib import Path

import general_oracles
import h5py
import numpy as np
import oracles
import pytest
from stick_spectra import Sticks

import hpc_hops

FOLDER = Path(__file__).parent / "version_1" / "later"
CHECKPOINTS = [path.stem for path in sorted(FOLDER.glob("*.checkpoint")) if not path.name.startswith("scan")]


def exact_signals(name, frequencies):
    """From a dense diagonalisation."""
    tables = tomllib.loads((FOLDER / f"{name}.toml").read_text())
    if name in ("couplings", "scan"):
        return general_oracles.undamped(tables, 14)
    tables["aggregate"] = {key: np.array(value, float) for key, value in tables["aggregate"].items()}
    tables["bath"]["brownian"] = [tables["bath"]["brownian"]] * 2
    exact = {}
    for signals in (["absorption", "cd"], ["fluorescence", "cpl"])[: 1 + (name == "fluorescence")]:
        tables["spectrum"] |= {"signals": signals, "gaussian_fwhm": 0}
        exact |= zip(signals, Sticks(tables).shares(frequencies).real.sum(axis=1), strict=True)
    return exact


def contents_of(path):
    """Every dataset and attribute of an HDF5 file, by its name."""
    found = {}

    def add(name, node):
        found.update({f"{name}@{key}": value for key, value in node.attrs.items()})
        if isinstance(node, h5py.Dataset):
            found[name] = node[()]

    with h5py.File(path) as file:
        add("", file)
        file.visititems(add)
    return found


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.h5")), ids=lambda path: path.stem)
def test_a_result_loses_nothing_when_it_is_read_and_saved(path, tmp_path):
    hpc_hops.load_result(path).save(tmp_path / "again.h5")
    old, new = contents_of(path), contents_of(tmp_path / "again.h5")
    del old["job@source"]  # A job that is read from a result has that file as its source.
    assert set(old) <= set(new)
    for name, value in old.items():
        if np.asarray(value).dtype.kind in "fc":
            np.testing.assert_allclose(new[name], value, rtol=1e-14, err_msg=name)
        else:
            np.testing.assert_array_equal(new[name], value, err_msg=name)


@pytest.mark.ranks
@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_a_checkpoint_resumes_to_the_exact_result(comm, shared_tmp_path, checkpoint, capsys):
    name, output = checkpoint.split(".")[0], shared_tmp_path / "result.h5"
    if comm.rank == 0:
        shutil.copy(FOLDER / f"{checkpoint}.checkpoint", f"{output}.checkpoint")
    comm.Barrier()
    compute = hpc_hops.fit if name == "fit" else hpc_hops.run
    result = compute(hpc_hops.load_job(FOLDER / f"{name}.toml"), comm, output=output, resume=True, verbose=True)
    assert "resuming" in comm.bcast(capsys.readouterr().out)
    released = hpc_hops.load_result(FOLDER / f"{name}.h5")
    assert result.status == released.status
    if name == "fit":
        np.testing.assert_allclose(np.diag(result.job.aggregate.hamiltonian), [12000, 12100], atol=2)
    elif name == "redfield":
        assert oracles.error(result.absorption, released.absorption) < 2 * released.job.spectrum.tolerance
    else:
        exact = exact_signals(name, result.frequency)
        for signal, values in result.signals.items():
            assert oracles.error(values, exact[signal]) <= result.error_estimates[signal]


@pytest.mark.parametrize("checkpoint", ["couplings.lanczos", "couplings.weights", "multilevel.refinement"])
def test_the_refinement_steps_of_a_checkpoint_are_not_done_again(comm, tmp_path, checkpoint):
    """No step takes the very same time twice, so the stored times show which were taken over."""
    name, output = checkpoint.split(".")[0], tmp_path / "result.h5"
    shutil.copy(FOLDER / f"{checkpoint}.checkpoint", f"{output}.checkpoint")
    result = hpc_hops.run(hpc_hops.load_job(FOLDER / f"{name}.toml"), comm, output=output, resume=True)
    released = hpc_hops.load_result(FOLDER / f"{name}.h5")
    np.testing.assert_array_equal(result.history["seconds"][:3], released.history["seconds"][:3])


def test_a_scan_keeps_its_finished_value_and_resumes_the_other(comm, tmp_path):
    shutil.copy(FOLDER / "scan--90.h5", tmp_path)
    shutil.copy(FOLDER / "scan.second-value.checkpoint", tmp_path / "scan-60.h5.checkpoint")
    job = hpc_hops.load_job(FOLDER / "scan.toml")
    results = hpc_hops.scan(job, "couplings.1.2", [-90, 60], comm, output=tmp_path / "scan.h5", resume=True)
    assert (tmp_path / "scan--90.h5").read_bytes() == (FOLDER / "scan--90.h5").read_bytes()
    for result in results:
        released = hpc_hops.load_result(FOLDER / f"scan-{result.scan.value}.h5")
        np.testing.assert_array_equal(result.history["seconds"][:3], released.history["seconds"][:3])
        assert oracles.error(result.absorption, released.absorption) < 1e-3
    exact = exact_signals("scan", results[0].frequency)["absorption"]
    assert oracles.error(results[0].absorption, exact) <= results[0].error_estimates["absorption"]
