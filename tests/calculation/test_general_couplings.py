"""Shared and correlated baths, baths on bonds, and general disorder, against dense diagonalisations and limits."""

import contextlib
from dataclasses import replace

import general_aggregates
import general_oracles
import numpy as np
import oracles
import pytest
from general_aggregates import BOTH, DIMER, SPECTRUM, TRIMER, assert_honest, mode, on_ranks, tables_of

import hpc_hops
from hpc_hops.model.methods import METHODS

WAYS = {
    "shared": (TRIMER, [mode(shared=[1.0, -0.6, 0.3]), mode(650, 0.2, sites=[2])]),
    "shared by some, out of order": (TRIMER, [mode(shared=[1.0, -0.5], sites=[3, 1])]),
    "alike beside bonds": (TRIMER, [mode(shared=[0.8, 0.8, 0.8]), mode(250, 0.2, bonds=[[1, 2], [3, 2]])]),
    "length": (DIMER, [mode(correlation_length=9.0)]),
    "matrix": (TRIMER, [mode(500, 0.15, correlation_matrix=[[1, -0.5, 0.2], [-0.5, 1, 0.4], [0.2, 0.4, 1]])]),
}


@pytest.mark.parametrize("way", on_ranks(WAYS, "shared", "alike beside bonds", "matrix"))
def test_undamped_modes_give_the_spectra_of_a_dense_diagonalisation(comm, way):
    tables = tables_of(*WAYS[way], temperature=100)
    exact = comm.bcast(general_oracles.undamped(tables, 9) if comm.rank == 0 else None)
    assert_honest(hpc_hops.run(hpc_hops.make_job(**tables), comm), exact)


@pytest.mark.ranks
@pytest.mark.parametrize("temperature", [0, 150])
@pytest.mark.parametrize("method", METHODS)
def test_every_solver_takes_a_common_bath_beside_a_bond(comm, method, temperature):
    tables = tables_of(DIMER, [mode(shared=[1, 1]), mode(250, 0.2, bonds=[[1, 2]])], temperature)
    result = hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": method}), comm)
    assert_honest(result, general_oracles.undamped(tables, 14))
    if method == "time":  # The stored c(t) has the common bath too.
        again = hpc_hops.transform(result)
        assert all(oracles.error(again.signals[name], result.signals[name]) < 1e-3 for name in BOTH)


@pytest.mark.parametrize(
    ("hierarchy", "method"),
    [
        ({"depth": 9}, "sweep"),
        ({"truncation": "depth"}, "sweep"),
        ({"max_energy": 4000}, "time"),
        ({"depth": 9, "form": "paper"}, "frequency"),
        ({"depth": 9, "terminator": True}, "sweep"),
        ({"max_modes": 4, "max_quanta": 12}, "sweep"),
    ],
    ids=str,
)
def test_the_fixed_rules_and_both_forms_take_them(hierarchy, method):
    modes = [mode(500, 0.2, correlation_length=9.0), mode(350, 0.1, bonds=[[1, 2]])]
    tables = tables_of(DIMER, modes, 60, signals=["absorption", "cd"])
    result, exact = (
        hpc_hops.run(hpc_hops.make_job(**tables, hierarchy=hierarchy, solver={"method": method})),
        general_oracles.undamped(tables, 9),
    )
    assert result.status != "not converged"
    assert all(oracles.error(values, exact[name]) < 1e-3 for name, values in result.signals.items())


@pytest.mark.parametrize("keys", [{"shared": [1.0, -0.4]}, {"bonds": [[1, 2]]}, {"correlation_length": 9.0}], ids=str)
def test_fitted_drude_baths_give_the_spectra_of_matsubaras_hierarchy(keys):
    bath = {"temperature": 250, "drude": {"reorganization": 25, "cutoff": 200, **keys}}
    spectrum = {"range": [14400, 15900], "points": 101, "lorentzian_fwhm": 120, "signals": ["absorption", "cd", "ld"]}
    tables = {"aggregate": DIMER, "bath": bath, "spectrum": spectrum | {"tolerance": 3e-3}}
    assert_honest(hpc_hops.run(hpc_hops.make_job(**tables)), general_oracles.drude(tables, 3, 6))


def test_a_length_of_zero_gives_independent_sites():
    def job(**keys):
        bath = {"temperature": 200, "drude": {"reorganization": 30, "cutoff": 150, **keys}}
        spectrum = SPECTRUM | {"signals": ["cd"], "tolerance": 1e-2}
        return hpc_hops.make_job(aggregate=TRIMER, bath=bath, spectrum=spectrum, disorder={"site_fwhm": 90, **keys})

    plain = hpc_hops.run(job())
    for keys in ({"correlation_length": 0}, {"correlation_length": 0.05}, {"correlation_matrix": np.eye(3)}):
        result = hpc_hops.run(job(**keys))
        assert result.rows == plain.rows and oracles.error(result.cd, plain.cd) < 1e-9


def sticks(aggregate, line, frequencies):
    """Each exciton with the same `line`, which is given its energy."""
    levels, states = np.linalg.eigh(aggregate["hamiltonian"])
    green = np.einsum("kf,nk,mk->fnm", [line(level) for level in levels], states, states)
    return general_oracles.signals(green, frequencies, aggregate)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "keys",
    on_ranks([{"correlation_length": np.inf}, {"correlation_length": 1e9}, {"shared": 1}], {"shared": 1}),
    ids=str,
)
def test_an_infinite_length_gives_the_sticks_with_the_monomers_line_and_costs_no_rows(comm, keys, method):
    parts = {"drude": {"reorganization": 60, "cutoff": 120, **keys}}
    parts["brownian"] = {"reorganization": 150, "frequency": 600, "damping": 40, **keys}
    spectrum = {"range": [14200, 16800], "points": 131, "signals": ["absorption", "cd", "ld"], "tolerance": 1e-4}
    job = hpc_hops.make_job(
        aggregate=TRIMER, bath={"temperature": 120, **parts}, spectrum=spectrum, solver={"method": method}
    )
    result, g = hpc_hops.run(job, comm), oracles.line_shape(120, [(60, 120)], [(150, 600, 40)])
    assert result.rows == 3
    assert_honest(result, sticks(TRIMER, lambda level: oracles.monomer(level, g, result.frequency), result.frequency))


@pytest.mark.parametrize("method", [None, "exponent", "sampling"])
def test_disorder_with_an_infinite_length_is_a_gaussian_broadening(method):
    disorder = {"site_fwhm": 140, "correlation_length": np.inf, "method": method}
    spectrum = {"range": [14500, 15700], "points": 121, "signals": ["absorption", "cd"]}
    result = hpc_hops.run(hpc_hops.make_job(aggregate=TRIMER, spectrum=spectrum, disorder=disorder))
    sigma = 140 / oracles.FWHM

    def line(level):
        return np.sqrt(np.pi / 2) / sigma * np.exp(-(((result.frequency - level) / sigma) ** 2) / 2)

    assert result.rows == 3 and "samples" not in result.counts
    assert_honest(result, sticks(TRIMER, line, result.frequency))


DISORDERS = {
    "correlated": {"site_fwhm": 130, "correlation_length": 8.0},
    "opposed": {"site_fwhm": 90, "correlation_matrix": [[1, -0.7], [-0.7, 1]]},
    "coupling": {"coupling_fwhm": 110},
    "all": {"site_fwhm": 100, "correlation_length": 8.0, "coupling_fwhm": 80},
}


@pytest.mark.parametrize("method", ["exponent", "sampling"])
@pytest.mark.parametrize("name", on_ranks(DISORDERS, "all"))
def test_general_disorder_gives_the_average_over_a_grid(comm, name, method):
    signals = BOTH if method == "sampling" else BOTH[:2]
    tables = tables_of(DIMER, [mode(500, 0.2, shared=[1, -0.5])], 80, signals=signals, tolerance=5e-3)
    tables["disorder"] = DISORDERS[name] | {"method": method}
    exact = comm.bcast(general_oracles.undamped(tables, 7, 19) if comm.rank == 0 else None)
    assert_honest(hpc_hops.run(hpc_hops.make_job(**tables), comm), exact)


@pytest.mark.ranks
@pytest.mark.parametrize("temperature", [0, 80])
def test_all_solvers_shift_the_couplings_of_a_sample_alike(comm, temperature):
    tables = tables_of(TRIMER, [mode(500, 0.2, bonds=[[1, 2]])], temperature, points=41)
    tables |= {"disorder": {"site_fwhm": 60, "coupling_fwhm": 120, "samples": 3}, "hierarchy": {"depth": 5}}
    first, *others = (hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": each}), comm) for each in METHODS)
    for other in others:
        assert all(oracles.error(other.signals[name], first.signals[name]) < 1e-3 for name in BOTH)


@pytest.mark.ranks
@pytest.mark.parametrize("table", ["bath", "disorder"])
def test_one_set_of_modes_carries_a_bath_and_a_disorder_of_which_one_is_correlated(comm, table):
    tables = general_aggregates.random_tables("crossed", 1)
    part, disorder = {"huang_rhys": 0.4}, {"site_fwhm": 180, "method": "exponent"}
    (part if table == "bath" else disorder)["correlation_length"] = 6.0
    tables |= {"bath": {"temperature": 77, "renger_marcus": part}, "disorder": disorder}
    tables["spectrum"] |= {"tolerance": 1e-2, "signals": ["absorption", "cd"]}
    job = hpc_hops.make_job(**tables)
    united, unreduced = hpc_hops.run(job, comm), hpc_hops.run(replace(job, unreduced=True), comm)
    assert np.intersect1d(united.exponents[0].rates, united.exponents[-1].rates).any()
    for name, values in united.signals.items():
        assert oracles.error(values, unreduced.signals[name]) < max(
            united.error_estimates[name], unreduced.error_estimates[name]
        )


def test_zero_phonon_energies_gain_each_sites_own_reorganization():
    modes = [mode(shared=[1.0, -0.5]), mode(700, 0.1, correlation_length=9.0), mode(300, 0.4, bonds=[[1, 2]])]
    job = hpc_hops.make_job(**tables_of(DIMER | {"energies_are": "zero-phonon"}, modes))
    assert np.allclose(np.diag(job.aggregate.hamiltonian - DIMER["hamiltonian"]), [120 + 70, 30 + 70])


def test_a_bath_on_some_sites_breaks_the_symmetry_that_would_forbid_a_signal():
    """Two dimers that are mirror images have no CD, until the bond of one of them moves."""
    mirror = np.array([1, 1, -1])
    aggregate = {
        "hamiltonian": np.kron(np.eye(2), DIMER["hamiltonian"]),
        "dipoles": np.vstack([DIMER["dipoles"], mirror * DIMER["dipoles"]]),
        "positions": np.vstack([DIMER["positions"], mirror * DIMER["positions"] + 30]),
    }
    even = tables_of(aggregate, [mode(bonds=[[1, 2], [3, 4]])], 0, signals=["cd"])
    assert not hpc_hops.run(hpc_hops.make_job(**even)).cd.any()
    for keys in ({"bonds": [[1, 2]]}, {"shared": [1, 1, 1, -1]}):
        tables = tables_of(aggregate, [mode(**keys)], 0, signals=["cd"])
        assert_honest(hpc_hops.run(hpc_hops.make_job(**tables)), general_oracles.undamped(tables, 12))


def test_a_common_bath_that_leaves_lines_without_a_width_is_refused():
    bath = {"temperature": 4, "renger_marcus": {"huang_rhys": 0.5, "shared": 1}}
    with pytest.raises(hpc_hops.InputError, match=r"no width to 3 zero-phonon lines.*weight of 0.[56]"):
        hpc_hops.run(hpc_hops.make_job(aggregate=TRIMER, bath=bath))


def test_the_resonances_have_the_ladder_of_a_common_mode():
    tables = tables_of(DIMER, [mode(shared=1)], 0, signals=["absorption"])
    found, levels = (
        hpc_hops.resonances(hpc_hops.make_job(**tables, hierarchy={"depth": 14})),
        np.linalg.eigvalsh(DIMER["hamiltonian"]),
    )
    expected = np.sort(np.add.outer(levels - 120, 400 * np.arange(6)).ravel())
    assert np.allclose(found.position, expected[expected < 16800], atol=1e-3)


@pytest.mark.parametrize("keys", [{"shared": [1.0, -0.4]}, {"shared": 0.8}, {"correlation_length": 9.0}], ids=str)
def test_the_theory_of_excitons_is_exact_for_sites_that_are_not_coupled(keys):
    aggregate = DIMER | {"hamiltonian": np.diag([15000.0, 15400.0])}
    tables = tables_of(aggregate, [mode(**keys)], signals=["absorption"])
    result = hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": "excitons"}))
    assert oracles.error(result.absorption, general_oracles.undamped(tables, 12)["absorption"]) < 1e-4


@pytest.mark.ranks
@pytest.mark.parametrize(
    "tables",
    [
        {"solver": {"method": "frequency"}},
        {"solver": {"method": "time"}},
        {"disorder": {"site_fwhm": 60, "correlation_length": 5.0}},
        {"disorder": {"coupling_fwhm": 30, "method": "sampling"}},
    ],
    ids=str,
)
def test_a_run_that_is_stopped_again_and_again_ends_like_an_uninterrupted_one(comm, shared_tmp_path, tables):
    modes = [mode(correlation_length=9.0)]
    job = hpc_hops.make_job(
        **tables_of(DIMER, modes, 0, signals=["cd"], points=21, tolerance=2e-2, lorentzian_fwhm=300), **tables
    )
    whole, result, stops = hpc_hops.run(job, comm), None, -1
    while result is None:
        stops += 1
        with contextlib.suppress(hpc_hops.Stopped):
            seconds = 1e-9 if stops < 12 else None
            result = hpc_hops.run(job, comm, output=shared_tmp_path / "result.h5", resume=True, max_seconds=seconds)
    assert stops > 2 and oracles.error(result.cd, whole.cd) < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_holds_on_random_aggregates(seed):
    tables = general_aggregates.random_tables("modes", 100 + seed)
    assert_honest(hpc_hops.run(hpc_hops.make_job(**tables)), general_oracles.undamped(tables, 12))


@pytest.mark.ranks
def test_the_emission_of_damped_general_baths_is_in_detailed_balance_with_their_absorption(comm):
    """The two come from different exponents and rows."""
    ways = {"correlation_length": 9.0}, {"bonds": [[1, 2]]}, {"shared": [1.0, -0.5, 0.2]}
    bath = {"temperature": 250, "drude": [{"reorganization": 20, "cutoff": 150, **keys} for keys in ways]}
    spectrum = {"range": [14550, 15400], "points": 86, "signals": BOTH, "tolerance": 2e-3}
    result = hpc_hops.run(hpc_hops.make_job(aggregate=TRIMER, bath=bath, spectrum=spectrum), comm)
    factors = np.exp(-(result.frequency - 15000) / (250 * oracles.KELVIN))
    factors *= result.fluorescence.sum() / (factors @ result.absorption)
    assert result.status == "converged"
    assert oracles.error(factors * result.absorption, result.fluorescence) < 4e-3
    assert oracles.error(factors * result.cd, result.cpl) < 6e-3


def test_the_theory_of_excitons_is_exact_for_general_disorder_with_no_bath():
    tables = tables_of(DIMER, [], 120, tolerance=2e-3) | {"disorder": DISORDERS["all"]}
    result, exact = (
        hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": "excitons"})),
        general_oracles.undamped(tables, 1, 31),
    )
    assert max(oracles.error(result.signals[name], exact[name]) for name in BOTH) < 2e-3
