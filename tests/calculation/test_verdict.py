"""What a run says about itself: its status, its refusals, and its estimate."""

import math
from dataclasses import replace

import numpy as np
import oracles
import pytest

import hpc_hops
from hpc_hops.calculation import compute
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths
from hpc_hops.refinement.estimate import Step, truncation_errors
from hpc_hops.runtime.memory import resident

DRUDE = {"temperature": 77, "drude": {"reorganization": 35, "cutoff": 106}}


def chain(sites, bath=DRUDE, spectrum=(), **tables):
    hamiltonian = 12000 * np.eye(sites) - 100 * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    aggregate = {"hamiltonian": hamiltonian, "dipoles": [[0, 0, 1]] * sites}
    spectrum = {"range": [11000, 13500], "points": 126} | dict(spectrum)
    return hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum=spectrum, **tables)


@pytest.mark.ranks
def test_a_hierarchy_that_overflows_is_refused_with_its_size(comm):
    with pytest.raises(hpc_hops.InputError, match=f"{27 * math.comb(114, 6):,} rows"):
        hpc_hops.run(chain(27, DRUDE | {"pade_terms": 3}, hierarchy={"depth": 6}), comm)


@pytest.mark.ranks
def test_a_hierarchy_that_does_not_fit_is_refused(comm):
    with pytest.raises(hpc_hops.InputError, match=r"hierarchy\.depth gives .* are free"):
        hpc_hops.run(
            chain(7, DRUDE | {"pade_terms": 3}, hierarchy={"depth": 7}), comm, max_memory=resident() + 400 * 2**20
        )


def test_more_quanta_than_a_key_holds_are_refused(comm):
    with pytest.raises(hpc_hops.InputError, match="4095 quanta"):
        hpc_hops.run(chain(1, DRUDE | {"pade_terms": 0}, hierarchy={"depth": 4096}), comm)


def test_too_few_pade_terms_are_not_called_converged(comm):
    result = hpc_hops.run(chain(1, DRUDE | {"pade_terms": 1}), comm)
    exact = oracles.monomer(12000, oracles.line_shape(77, [(35, 106)]), result.frequency)
    assert result.status == "not converged"
    assert "bath.pade_terms" in result.warnings[-1]
    assert 1e-3 < oracles.error(result.absorption, exact) <= result.error_estimates["absorption"]


@pytest.mark.parametrize("truncation", ["adaptive", "depth"])
def test_a_limit_that_matters_makes_the_truncation_a_fixed_one(comm, truncation):
    result = hpc_hops.run(chain(3, hierarchy={"truncation": truncation, "max_particles": 1}), comm)
    deep = hpc_hops.run(chain(3, hierarchy={"depth": 14, "max_particles": 1}), comm)
    assert (result.status, result.error_estimates) == ("fixed", {})
    assert oracles.error(result.absorption, deep.absorption) < 1e-3


def test_a_limit_that_does_not_matter_keeps_the_estimate(comm):
    assert hpc_hops.run(chain(2, hierarchy={"max_quanta": 40, "max_particles": 2}), comm).status == "converged"


@pytest.mark.parametrize("method", ["sweep", "time"])
def test_an_unstable_truncation_is_reported(comm, method):
    bath = {"temperature": 5, "exponentials": {"prefactors": [[1000, -30000]], "frequencies": [[0, 30]]}}
    result = hpc_hops.run(chain(2, bath, hierarchy={"depth": 2}, solver={"method": method}), comm)
    assert result.status == "not converged"
    assert "unstable" in result.warnings[-1]


def test_delta_peaks_ask_for_a_broadening(comm):
    with pytest.raises(hpc_hops.InputError, match="fwhm"):
        hpc_hops.run(chain(2, {}), comm)


def test_the_history_and_the_parts_are_kept(comm):
    result = hpc_hops.run(chain(3), comm)
    parts = result.error_parts["absorption"]
    assert result.history["rows"][-1] == result.rows
    assert result.history["estimate_absorption"][-1] == parts["truncation"]
    assert sum(parts.values()) == pytest.approx(result.error_estimates["absorption"], rel=2e-3)


def test_steps_that_agree_without_closing_in_prove_nothing():
    steps = [Step(rows, rows, 0.0, 0.05, 0.0, np.ones((1, 9), complex)) for rows in (20, 21, 22, 23)]
    assert np.all(truncation_errors(Absorption.of(chain(1)), steps) > 0.05)


@pytest.mark.ranks
def test_the_bath_is_fitted_again_if_the_spectrum_is_far_weaker_than_its_surrogates(comm, monkeypatch):
    shares = []

    def overrated(observable, share, **options):
        shares.append(share)
        baths = fit_baths(observable, share, **options)
        return replace(baths, sizes=30 * baths.sizes)

    monkeypatch.setattr(compute, "fit_baths", overrated)
    result = hpc_hops.run(chain(1), comm)
    exact = oracles.monomer(12000, oracles.line_shape(77, [(35, 106)]), result.frequency)
    first, *_, last = comm.bcast(shares)
    assert last < first / 10 and result.status == "converged"
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"] <= 1e-3


def test_a_correlation_that_is_cut_short_is_blamed_on_the_transform():
    with pytest.warns(hpc_hops.ConvergenceWarning, match="Most of it comes from the transform"):
        result = hpc_hops.run(chain(1, spectrum={"range": [8000, 16000]}, solver={"method": "time", "t_max": 10}))
    assert result.absorption.min() < -0.01 * result.absorption.max() and "samples" not in result.counts
