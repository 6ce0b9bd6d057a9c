"""A job for each value of a key, side by side."""

import os
from dataclasses import replace

import numpy as np
import oracles
import pytest
from made_fits import dimer, dimer_tables

import hpc_hops

pytestmark = pytest.mark.ranks
ENERGIES = (12050, 12100)


@pytest.fixture
def job():
    return hpc_hops.make_job(**{name: table for name, table in dimer_tables().items() if name != "fit"})


@pytest.mark.parametrize(("count", "groups"), [(1, None), (2, None), (7, None), (3, 1)])
def test_every_rank_gets_every_result_in_the_order_of_the_values(comm, job, count, groups):
    couplings = np.linspace(90, -60, count)
    results = hpc_hops.scan(job, "couplings.1.2", couplings, comm, groups=groups)
    assert [result.scan.number for result in results] == pytest.approx(couplings)
    for result, coupling in zip(results, couplings, strict=True):
        assert oracles.error(result.absorption, dimer(ENERGIES, coupling=coupling)["absorption"]) < 1e-6
    sizes = np.array_split(np.arange(comm.size), min(groups or count, comm.size))
    assert {result.ranks for result in results} <= set(map(len, sizes))
    assert str(results[0].scan) == "couplings.1.2 = 90 cm-1"


def test_a_monomer_over_temperature_is_the_closed_form(comm, shared_tmp_path):
    tables = {
        "aggregate": {"energies": 12000, "dipoles": [1, 0, 0]},
        "spectrum": {"range": [11000, 13000], "points": 101},
    }
    job = hpc_hops.make_job(**tables, bath={"temperature": 1, "drude": {"reorganization": 50, "cutoff": 100}})
    hpc_hops.scan(job, "bath.temperature", [300, "150"], comm, output=shared_tmp_path / "new" / "deep")
    comm.Barrier()
    for kelvin in (150, 300):
        result = hpc_hops.load_result(shared_tmp_path / "new" / "deep" / f"job-temperature-{kelvin}.h5")
        exact = oracles.monomer(12000, oracles.line_shape(kelvin, [(50, 100)]), result.frequency)
        assert oracles.error(result.absorption, exact) < result.error_estimates["absorption"] < 1e-3
        assert (result.scan.key, result.scan.value, result.scan.unit) == ("bath.temperature", str(kelvin), "K")


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("spectrum.lorentzian_fwhm", [50, 60, -1], "with the value '-1'.*non-negative"),
        ("spectrum.lorentzian_fwhm", [50, 0], "with the value '0'"),
        ("spectrum.lorentzian_fwhm", [50, 60, "50.0"], "same job with the values '50' and '50.0'"),
        ("spectrum.lorentzian_fwhm", ["50,60,70"], "Part the values by spaces"),
        ("spectrum.lorentzian_fwhm", [], "a list of values"),
        ("spectrum.lorentzian_fwhm", "50", "a list of values"),
        ("spectrum.lorentzian_fwhm=50", [60], "is no key"),
        ("spectrum.lorenzian_fwhm", [60], "Did you mean"),
    ],
)
def test_a_bad_value_is_refused_before_any_is_run(comm, job, shared_tmp_path, key, values, message):
    with pytest.raises(hpc_hops.InputError, match=message):
        hpc_hops.scan(job, key, values, comm, output=shared_tmp_path)
    assert not os.listdir(shared_tmp_path)


def test_a_value_that_fails_costs_no_other(comm, shared_tmp_path):
    bath = {"temperature": 300, "pade_terms": 3, "drude": {"reorganization": 5, "cutoff": 100}}
    job = hpc_hops.make_job(**dimer_tables(), bath=bath)
    with pytest.raises(hpc_hops.HopsError, match=r"hierarchy\.depth = 200 failed.*other values are done"):
        hpc_hops.scan(job, "hierarchy.depth", [200, 1, 2, 3], comm, output=shared_tmp_path / "a.h5")
    assert sorted(os.listdir(shared_tmp_path)) == ["a-1.h5", "a-2.h5", "a-3.h5"]


def test_a_scan_that_is_stopped_again_and_again_does_each_value_once(comm, job, shared_tmp_path):
    widths, written, stops = [60, 70, 80, 90, 100], {}, 0
    options = {"output": shared_tmp_path / "a.h5", "resume": True, "max_seconds": 1e-9}
    while True:
        try:
            results = hpc_hops.scan(job, "spectrum.lorentzian_fwhm", widths, comm, **options)
            break
        except hpc_hops.Stopped as stop:
            assert "the limit of 1e-09 s" in str(stop) and (stops := stops + 1) < 200
        written = {path: path.stat().st_mtime_ns for path in shared_tmp_path.glob("*.h5")} | written
        comm.Barrier()
    assert stops and written and all(path.stat().st_mtime_ns == time for path, time in written.items())
    assert sorted(os.listdir(shared_tmp_path)) == sorted(f"a-{width}.h5" for width in widths)
    for result, width in zip(results, widths, strict=True):
        assert oracles.error(result.absorption, dimer(ENERGIES, width=width)["absorption"]) < 1e-6


def test_the_job_of_an_evaluated_model_is_scanned_as_it_is(comm, job):
    with hpc_hops.prepare(job, comm) as model:
        moved = model.evaluate(site_energies=[12200, 11900]).job
    (result,) = hpc_hops.scan(moved, "spectrum.lorentzian_fwhm", [60], comm)
    assert oracles.error(result.absorption, dimer([12200, 11900], width=60)["absorption"]) < 1e-6


def test_so_is_one_with_another_broadening(comm, job):
    wider = replace(job, spectrum=replace(job.spectrum, lorentzian_fwhm=150.0))
    (result,) = hpc_hops.scan(wider, "couplings.1.2", [10], comm)
    assert oracles.error(result.absorption, dimer(ENERGIES, coupling=10, width=150)["absorption"]) < 1e-6


def test_new_values_join_a_scan_of_one_coupling_that_a_release_began():
    """The hash is the one that the release with scans wrote for this job."""
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000, -90], [-90, 12100]], "dipoles": [[1, 0, 0], [0, 1, 0]]},
        spectrum={"range": [11000, 13000], "points": 201, "lorentzian_fwhm": 50},
    )
    (result,) = hpc_hops.scan(job, "couplings.1.2", [30])
    assert result.scan.rest == "eecad4933bd7efb7a19740222d86ebf4b84696a961feb84414ddc73847c8cb2b"
