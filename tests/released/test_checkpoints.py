"""Checkpoints that the first release wrote, one for each long phase, must resume in every later one."""

import shutil
from pathlib import Path

import numpy as np
import oracles
import pytest
from stick_spectra import Sticks

import hpc_hops

FOLDER = Path(__file__).parent / "version_1"
HAMILTONIAN = np.array([[12000.0, -90.0], [-90.0, 12100.0]])
DIPOLES = [[1, 0, 0], [0.5, 1, 0]]
PHASES = {
    "sweep": {"hierarchy": {"depth": 7}},
    "weighing": {},
    "frequency": {"solver": {"method": "frequency"}},
    "time": {"solver": {"method": "time"}},
    "samples": {"hierarchy": {"depth": 7}, "disorder": {"site_fwhm": 0.5, "samples": 4}},
    "exponent": {"disorder": {"site_fwhm": 0.5}},
    "pilots": {"disorder": {"site_fwhm": 0.5, "method": "sampling"}},
    "selected-samples": {"disorder": {"site_fwhm": 0.5, "method": "sampling"}},
}


def job_of(phase):
    return hpc_hops.make_job(
        aggregate={"hamiltonian": HAMILTONIAN, "dipoles": DIPOLES},
        bath={"exponentials": {"prefactors": [[6000, -2000]], "frequencies": [[0, 100]]}},
        spectrum={"frequencies": 11700 + 50 * np.arange(15), "lorentzian_fwhm": 20},
        **PHASES[phase],
    )


@pytest.mark.parametrize("phase", PHASES)
def test_a_checkpoint_of_version_1_resumes(comm, tmp_path, phase, capsys):
    shutil.copy(FOLDER / f"{phase}.checkpoint", tmp_path / "result.h5.checkpoint")
    result = hpc_hops.run(job_of(phase), comm, output=tmp_path / "result.h5", resume=True, verbose=True)
    assert "resuming" in capsys.readouterr().out
    matrix = oracles.paper_matrix(HAMILTONIAN, [(n, 6000 - 2000j, 100) for n in (0, 1)], oracles.states(2, 10))
    exact = oracles.signals(oracles.green_function(matrix, 2, result.frequency, 10), DIPOLES)["absorption"]
    assert oracles.error(result.absorption, exact) < 1e-3


@pytest.mark.parametrize(("phase", "signal"), [("emission", "fluorescence"), ("shares", "absorption")])
def test_a_checkpoint_with_the_later_names_of_version_1_resumes(comm, tmp_path, phase, signal, capsys):
    shutil.copy(FOLDER / f"{phase}.checkpoint", tmp_path / "result.h5.checkpoint")
    mode, frequencies = {"frequency": 500, "huang_rhys": 0.2, "damping": 0}, 11200 + 100 * np.arange(15)
    spectrum = {"signals": [signal], "lorentzian_fwhm": 150, "tolerance": 0.03, "by_site": phase == "shares"}
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": HAMILTONIAN, "dipoles": DIPOLES},
        bath={"temperature": 100, "brownian": mode},
        spectrum=spectrum | {"frequencies": frequencies},
    )
    result = hpc_hops.run(job, comm, output=tmp_path / "result.h5", resume=True, verbose=True)
    assert "resuming" in capsys.readouterr().out
    tables = {
        "aggregate": {"hamiltonian": HAMILTONIAN, "dipoles": np.array(DIPOLES), "positions": np.zeros((2, 3))},
        "bath": {"temperature": 100, "brownian": [mode, mode]},
        "spectrum": spectrum | {"gaussian_fwhm": 0},
    }
    exact = Sticks(tables).shares(frequencies)[0].real
    assert oracles.error(result.signals[signal], exact.sum(axis=0)) <= result.error_estimates[signal] <= 0.03
    if phase == "shares":
        assert oracles.error(result.sites[signal], exact) <= result.other_estimates[f"sites/{signal}"] <= 0.03
