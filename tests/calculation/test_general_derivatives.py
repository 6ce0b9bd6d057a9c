"""Derivatives, shares and fits with general couplings and magnetic dipoles, against those of dense diagonalisations."""

import copy

import general_oracles
import numpy as np
import oracles
import pytest
from general_aggregates import BOTH, DIMER, TRIMER, mode, on_ranks, random_tables, tables_of

import hpc_hops
from hpc_hops.ensemble import sampled
from hpc_hops.ensemble.ensemble import REDFIELD, Levels
from hpc_hops.solvers import thermal_adjoint

MAGNETIC = DIMER | {"magnetic_dipoles": np.array([[0.03, -0.02, 0.05], [0.01, 0.04, -0.03]])}


def slopes(tables, place, change, levels=9):
    """Of the exact signals, as the entry of the tables at this place moves by `change`."""

    def moved(sign):
        own = table = copy.deepcopy(tables)
        for key in place[:-1]:
            table = table[key]
        table[place[-1]] = table[place[-1]] + sign * np.array(change)
        return general_oracles.undamped(own, levels, 25)

    above, below = moved(1), moved(-1)
    return {name: (above[name] - below[name]) / 2 for name in BOTH}


def assert_slopes(result, name, change, exact, bound):
    for signal, found in result.derivatives.items():
        along = np.tensordot(change, found[name], np.ndim(change))
        assert oracles.error(along, exact[signal]) < bound, (name, signal)


@pytest.mark.ranks
@pytest.mark.parametrize("temperature", [0, 120])
def test_the_adjoint_with_a_common_bath_a_bond_and_magnetic_dipoles(comm, temperature):
    modes = [mode(shared=[1, 1]), mode(250, 0.2, bonds=[[1, 2]])]
    tables = tables_of(MAGNETIC, modes, temperature, tolerance=1e-4, by_site=True)
    result = hpc_hops.prepare(hpc_hops.make_job(**tables), comm).evaluate(
        derivatives=["site_energies", "couplings", "dipoles"]
    )
    energies, dipoles, flip = np.array([0.3, -0.1]), 1e-3 * np.array([[1, 2, -1], [0, 1, 3]]), 0.2 * (1 - np.eye(2))
    assert_slopes(
        result, "site_energies", energies, slopes(tables, ("aggregate", "hamiltonian"), np.diag(energies), 16), 2e-3
    )
    assert_slopes(result, "couplings", flip / 2, slopes(tables, ("aggregate", "hamiltonian"), flip, 16), 2e-3)
    assert_slopes(result, "dipoles", dipoles, slopes(tables, ("aggregate", "dipoles"), dipoles, 16), 2e-3)
    # The first site's share is half of what a signal gains as both of its dipoles grow.
    first = 1e-3 * np.array([[1], [0]])
    gains = [slopes(tables, ("aggregate", key), first * MAGNETIC[key], 16) for key in ("dipoles", "magnetic_dipoles")]
    for name in BOTH:
        assert oracles.error(result.sites[name][0], (gains[0][name] + gains[1][name]) / 2e-3) < 2e-3


def test_the_way_of_many_sites_serves_where_the_vectors_fill_the_lanes(monkeypatch):
    """A flat aggregate has six of them, and one in space has nine."""
    for flat in (True, False):
        aggregate = {key: value * [1, 1, not flat] if key != "hamiltonian" else value for key, value in TRIMER.items()}
        aggregate["magnetic_dipoles"] = 0.05 * aggregate["dipoles"][::-1]
        tables = tables_of(aggregate, [mode(shared=[1, -0.5, 0.2])], signals=["cpl"], tolerance=1e-4)
        tables["disorder"] = {"coupling_fwhm": 60, "samples": 2}
        model = hpc_hops.prepare(hpc_hops.make_job(**tables))
        with monkeypatch.context() as patch:
            patch.setattr(thermal_adjoint, "FEW_SITES", 0)
            found = model.evaluate(derivatives=["site_energies"]).derivatives["cpl"]["site_energies"][1]
        above, below = (
            model.evaluate(site_energies=model.site_energies + step * np.eye(3)[1]).cpl for step in (0.1, -0.1)
        )
        assert oracles.error(found, (above - below) / 0.2) < 2e-3


KEYS = {
    "bath.brownian.shared": ([mode(shared=[1.0, 1.0])], [0.0, 0.002]),
    "bath.brownian.1.shared": ([mode(shared=[1.0, 0.0]), mode(650, 0.1, shared=[1.0, 0.0])], [0.001, 0.002]),
    "bath.brownian.correlation_length": ([mode(correlation_length=9.0)], 0.02),
    "bath.brownian.huang_rhys": ([mode(correlation_length=9.0)], 0.001),
    "bath.brownian.frequency": ([mode(bonds=[[1, 2]])], 0.5),
    "bath.temperature": ([mode(shared=[1.0, 1.0]), mode(250, 0.1, shared=[1.0, -1.0])], 0.5),
    "aggregate.positions": ([mode(correlation_length=9.0)], [[0, 0, 0], [0.01, 0, 0.02]]),
    "aggregate.magnetic_dipoles": ([mode(shared=[1.0, -0.5])], [[0.001, 0, 0], [0, 0.002, 0]]),
}


@pytest.mark.parametrize("key", on_ranks(KEYS, "bath.brownian.shared", "aggregate.positions"))
def test_a_key_is_followed_even_from_weights_that_are_equal_or_zero(comm, key):
    (modes, change), words = KEYS[key], key.split(".")
    signals = ["cd", "cpl"] if words[0] == "bath" else ["cd"]
    tables = tables_of(MAGNETIC, modes, 100, tolerance=1e-4, signals=signals, points=81)
    result = hpc_hops.prepare(hpc_hops.make_job(**tables), comm).evaluate(derivatives=[key])
    exact = slopes(tables, ("bath", "brownian", 0, words[-1]) if "brownian" in key else words, change)
    result.derivatives.pop("absorption" if "magnetic" in key else "", None)
    assert_slopes(result, key, np.array(change), exact, 1e-2)


def test_a_correlation_matrix_does_not_follow_the_positions_even_where_its_modes_carry_the_disorder():
    """CD is linear in the positions, so by Euler's theorem its derivatives add up to itself."""
    tables = random_tables("crossed", 1)
    positions, tables["aggregate"]["magnetic_dipoles"] = tables["aggregate"]["positions"], None
    matrix = np.exp(-np.linalg.norm(positions[:, None] - positions, axis=2) / 6)
    tables["bath"] = {"temperature": 77, "renger_marcus": {"huang_rhys": 0.4, "correlation_matrix": matrix}}
    tables["disorder"], tables["spectrum"]["signals"] = {"site_fwhm": 180, "method": "exponent"}, ["cd"]
    result = hpc_hops.prepare(hpc_hops.make_job(**tables)).evaluate(derivatives=["aggregate.positions"])
    assert np.intersect1d(result.exponents[0].rates, result.exponents[-1].rates).any()
    assert oracles.error(np.tensordot(positions, result.derivatives["cd"]["aggregate.positions"]), result.cd) < 1e-3


@pytest.mark.parametrize("method", ["exponent", "sampling"])
@pytest.mark.parametrize("key", ["site_fwhm", "correlation_length", "coupling_fwhm"])
def test_the_keys_of_the_disorder_are_followed(key, method):
    tables = tables_of(DIMER, [mode(500, 0.1, shared=[1, -0.5])], 0, signals=["cd"], tolerance=1e-3, points=61)
    tables["disorder"] = {"site_fwhm": 70.0, "correlation_length": 8.0, "coupling_fwhm": 50.0, "method": method}
    result = hpc_hops.prepare(hpc_hops.make_job(**tables)).evaluate(derivatives=[f"disorder.{key}"])
    assert_slopes(result, f"disorder.{key}", np.array(0.1), slopes(tables, ("disorder", key), 0.1, 5), 5e-2)


@pytest.mark.ranks
def test_derivatives_pass_through_the_exciton_theory_as_the_lowest_level(comm, monkeypatch):
    monkeypatch.setattr(sampled, "cheapest_levels", lambda *given: Levels((REDFIELD, max(given[-1])), (1.0, 30.0)))
    parts = [
        {"reorganization": 20, "cutoff": 200, **keys} for keys in ({"correlation_length": 9.0}, {"bonds": [[1, 2]]})
    ]
    tables = {
        "aggregate": TRIMER,
        "bath": {"temperature": 200, "drude": parts},
        "spectrum": {"range": [14400, 15700], "points": 53, "signals": ["cd"], "tolerance": 3e-2},
        "disorder": {"site_fwhm": 120, "correlation_length": 5.0, "coupling_fwhm": 50, "method": "sampling"},
    }
    model = hpc_hops.prepare(hpc_hops.make_job(**tables), comm)
    result = model.evaluate(derivatives=["site_energies", "couplings"])
    assert result.counts["samples_0"] > result.counts["samples_1"]
    for name, change in (("site_energies", np.array([0, 0.05, 0])), ("couplings", 0.05 * np.eye(3)[::-1] * [1, 0, 1])):
        above, below = (model.evaluate(**{name: getattr(model, name) + sign * change}).cd for sign in (1, -1))
        found = np.tensordot(change, result.derivatives["cd"][name], change.ndim) / change.ndim
        assert oracles.error(found, (above - below) / 2) < 3e-3


@pytest.mark.ranks
def test_a_fit_finds_a_weight_and_a_magnetic_dipole_from_a_start_at_which_the_bath_is_common(comm):
    tables = tables_of(MAGNETIC, [mode(shared=[1.0, 0.6])], 100, signals=["absorption", "cd"], points=121)
    exact, rng = general_oracles.undamped(tables, 12), np.random.default_rng(0)
    data = [
        {
            "axis": general_oracles.frequencies_of(tables),
            "values": exact[name] + rng.normal(0, noise := 0.003 * np.abs(exact[name]).max(), 121),
            "signal": name,
            "quantity": "lineshape",
            "noise": noise,
            "scale": 1.0,
        }
        for name in ("absorption", "cd")
    ]
    tables = copy.deepcopy(tables)
    tables["bath"]["brownian"][0]["shared"][1], tables["aggregate"]["magnetic_dipoles"][0, 0] = 1.0, 0.05
    vary = ["bath.brownian.shared.2", "aggregate.magnetic_dipoles.1.1", "shift"]
    fit = hpc_hops.fit(hpc_hops.make_job(**tables, fit={"vary": vary, "data": data, "starts": 2}), comm).fit
    errors = np.sqrt(np.diag(fit.covariance))
    assert np.all(np.abs(fit.values - [0.6, 0.03, 0]) < 4 * errors) and np.all(errors < [0.01, 0.002, 1])
