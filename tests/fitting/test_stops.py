"""A fit stops soon in each of its phases, and goes on from there."""

import signal
import time

import numpy as np
import pytest
from fit_runtimes import runtime_of
from made_fits import TRUTH, WIDTH, dimer_tables

import hpc_hops
from hpc_hops.fitting import stopping
from hpc_hops.fitting.redfield import SettingTheory
from hpc_hops.fitting.setup import setup_of
from hpc_hops.fitting.state import FitState
from hpc_hops.runtime.storage.checkpoint import open_checkpoint

pytestmark = pytest.mark.ranks


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(stopping, "PATIENCE_SECONDS", 0.0)


@pytest.mark.parametrize("cause", ["SIGTERM arrived", "the limit of"])
def test_the_search_stops_within_a_descent_and_keeps_its_work(comm, shared_tmp_path, monkeypatch, cause):
    """Each spectrum is slowed down, so that one descent takes many seconds. The signal reaches only the last rank."""
    job = hpc_hops.make_job(**dimer_tables(vary=["site_energies", "spectrum.lorentzian_fwhm"], starts=12))
    path, own, calls = shared_tmp_path / "fit.h5", SettingTheory.spectra, []

    def slow(*arguments):
        calls.append(time.sleep(0.25))
        if len(calls) == 4 and comm.rank == comm.size - 1 and "SIGTERM" in cause:
            signal.raise_signal(signal.SIGTERM)
        return own(*arguments)

    with monkeypatch.context() as patch, pytest.raises(hpc_hops.Stopped, match=cause):
        patch.setattr(SettingTheory, "spectra", slow)
        hpc_hops.fit(job, comm, output=path, max_seconds=None if "SIGTERM" in cause else 1)
    assert comm.allreduce(len(calls)) <= 8 * comm.size
    with open_checkpoint(f"{path}.checkpoint", setup_of(job).fingerprint(), comm) as saved:
        assert saved.read("fit/reached").shape == (12, 3) and np.isnan(saved.read("fit/ends")).all()
    assert np.allclose(hpc_hops.fit(job, comm, output=path, resume=True).fit.values, [*TRUTH, WIDTH], atol=3)


def test_a_fit_stops_before_its_first_step_and_says_so(comm, shared_tmp_path):
    job, path = hpc_hops.make_job(**dimer_tables(energies=TRUTH + 9, starts=0)), shared_tmp_path / "fit.h5"
    for _ in range(4):  # The first stages have nothing to do without a search.
        with pytest.raises(hpc_hops.Stopped) as stop:
            hpc_hops.fit(job, comm, output=path, resume=True, max_seconds=1e-9)
    assert "has not completed a step" in str(stop.value)
    assert np.allclose(hpc_hops.fit(job, comm, output=path, resume=True).fit.values, TRUTH, atol=2)


def test_a_signal_to_one_rank_ends_all_descents_side_by_side(comm, shared_tmp_path):
    class Endless:
        def advance(self, _seconds):
            time.sleep(0.01)
            return float(time.monotonic() > end)

    def descend(_state, runtime):
        if comm.rank == comm.size - 1:
            signal.raise_signal(signal.SIGUSR1)
        runtime.run(Endless(), "endless")

    setup, end = setup_of(hpc_hops.make_job(**dimer_tables())), time.monotonic() + 20
    with runtime_of(setup, comm, shared_tmp_path / "unused") as runtime:
        outcomes = stopping.side_by_side(descend, [FitState()] * comm.size, runtime)
    assert all(isinstance(each, FitState) for each in outcomes)
