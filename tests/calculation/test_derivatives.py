"""Derivatives and the sites' shares, against dense matrices, closed forms and differences."""

import contextlib
import functools

import emission_oracles
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from small_models import random_model, tables_of

import hpc_hops
from hpc_hops.calculation import adjoints
from hpc_hops.model.exponents import Exponents
from hpc_hops.runtime.collective import on_root
from hpc_hops.solvers import thermal_adjoint
from hpc_hops.solvers.lanczos import layouts, solutions

ARRAYS = ["site_energies", "couplings", "dipoles"]
TRIMER = {
    "hamiltonian": [[12000, 70, -20], [70, 12150, 45], [-20, 45, 12060]],
    "dipoles": [[1, 0, 0.2], [0.5, 0.9, 0], [-0.3, 0.4, 1]],
    "positions": [[0, 0, 0], [8, 1, 2], [3, 9, -4]],
}


def directions(sites, seed=0):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(size=(sites, sites)), 1)
    return {
        "site_energies": rng.normal(size=sites),
        "couplings": upper + upper.T,
        "dipoles": 0.01 * rng.normal(size=(sites, 3)),
    }


def along(result, signal, name, direction):
    """A coupling stands in the matrix twice."""
    return np.tensordot(direction, result.derivatives[signal][name], direction.ndim) / (1 + (name == "couplings"))


def assert_differences(model, names, bound, step=0.05):
    result, moves = model.evaluate(derivatives=names), directions(len(model.dipoles))
    for name in names:
        above, below = (model.evaluate(**{name: getattr(model, name) + s * moves[name]}) for s in (step, -step))
        for signal in result.signals:
            difference = (above.signals[signal] - below.signals[signal]) / (2 * step)
            assert oracles.error(along(result, signal, name, moves[name]), difference) < bound, (name, signal)
    return result


def dense_green(hamiltonian, listed, frequencies, depth=2, damping=10.0):
    matrix = oracles.paper_matrix(hamiltonian, listed, oracles.states(len(listed), depth))
    return oracles.green_function(matrix, len(hamiltonian), frequencies, damping)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("form", "method", "points"),
    [("number-state", "sweep", 150), ("paper", "frequency", 17), ("number-state", "time", 17)],
)
def test_derivatives_and_shares_are_those_of_the_dense_equations(comm, form, method, points):
    hamiltonian, exponents, listed = random_model(3, (1, 1, 2))
    tables = tables_of(hamiltonian, exponents, lorentzian_fwhm=40, points=points, by_site=True, tolerance=1e-5)
    job = hpc_hops.make_job(**tables, hierarchy={"depth": 2, "form": form}, solver={"method": method})
    result, (dipoles, positions) = (
        hpc_hops.prepare(job, comm).evaluate(derivatives=ARRAYS),
        (job.aggregate.dipoles, job.aggregate.positions),
    )

    def exact(name, move):
        change = {"site_energies": np.diag(move), "couplings": move}.get(name, 0)
        green = dense_green(hamiltonian + change, listed, result.frequency, damping=20)
        return oracles.signals(green, dipoles + (move if name == "dipoles" else 0), positions)

    for name, direction in directions(3).items():
        above, below = exact(name, 0.01 * direction), exact(name, -0.01 * direction)
        for signal in result.signals:
            assert oracles.error(along(result, signal, name, direction), (above[signal] - below[signal]) / 0.02) < 5e-4
    green = dense_green(hamiltonian, listed, result.frequency, damping=20)
    for site in range(3):
        shares = oracles.signals(green * (np.arange(3) == site)[:, None], dipoles, positions)
        assert all(oracles.error(result.sites[signal][site], shares[signal]) < 2e-4 for signal in shares)
    assert all(
        np.allclose(result.sites[name].sum(axis=0), values, 1e-12, 1e-15) for name, values in result.signals.items()
    )


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), sites=st.integers(1, 4), gaussian=st.sampled_from([0, 60]))
def test_to_raise_all_sites_is_to_move_the_spectrum(seed, sites, gaussian):
    hamiltonian, exponents, _ = random_model(seed, (1,) * sites)
    frequencies = np.add.outer(np.linspace(11700, 12400, 15), [-0.05, 0, 0.05]).ravel()
    tables = tables_of(hamiltonian, exponents, seed, lorentzian_fwhm=30, gaussian_fwhm=gaussian, tolerance=1e-7)
    tables["spectrum"] |= {"frequencies": frequencies, "range": None, "points": None}
    result = hpc_hops.prepare(hpc_hops.make_job(**tables, hierarchy={"depth": 3})).evaluate(
        derivatives=["site_energies"]
    )
    for name in ("absorption", "ld"):
        slope = (result.signals[name][2::3] - result.signals[name][::3]) / 0.1
        assert oracles.error(result.derivatives[name]["site_energies"].sum(axis=0)[1::3], -slope) < 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize(
    "disorder", [{}, {"samples": 11}, {"method": "sampling"}], ids=["exponent", "samples", "levels"]
)
def test_they_hold_under_disorder(comm, disorder):
    spectrum = {
        "signals": ["absorption", "cd"],
        "range": [11500, 12800],
        "points": 66,
        "tolerance": 2e-2,
        "by_site": True,
    }
    bath = {"temperature": 77, "drude": {"reorganization": 20, "cutoff": 100}}
    job = hpc_hops.make_job(aggregate=TRIMER, bath=bath, spectrum=spectrum, disorder={"site_fwhm": 110, **disorder})
    with hpc_hops.prepare(job, comm) as model:
        result = assert_differences(model, ARRAYS, 4e-3)
    assert ("samples" in result.counts) == bool(disorder) and (result.counts.get("rows_0") == 0) == (
        "method" in disorder
    )
    assert not any("shares" in warning for warning in result.warnings)


@pytest.mark.ranks
@pytest.mark.parametrize(("temperature", "few_sites"), [(120, 9), (120, 1), (0, 9)], ids=["tangents", "reverse", "0 K"])
def test_those_of_emission_are_those_of_a_diagonalisation(comm, monkeypatch, temperature, few_sites):
    monkeypatch.setattr(thermal_adjoint, "FEW_SITES", few_sites)
    aggregate = {name: np.array(values, float)[:2] for name, values in TRIMER.items()}
    hamiltonian = aggregate["hamiltonian"] = aggregate["hamiltonian"][:, :2]
    spectrum = {"signals": ["cpl"], "range": [11000, 12400], "points": 71, "lorentzian_fwhm": 80, "by_site": True}
    bath = {"temperature": temperature, "brownian": {"frequency": 300, "huang_rhys": 0.3, "damping": 0}}
    model = hpc_hops.prepare(hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum=spectrum), comm)
    result = model.evaluate(derivatives=ARRAYS)

    def exact(change=0, dipoles=0):
        lines, amplitudes, _ = emission_oracles.vibronic(hamiltonian + change, [(300, 0.3)], temperature, 10)
        geometry = aggregate["dipoles"] + dipoles, aggregate["positions"]
        return lines, amplitudes, emission_oracles.vibronic_signals(lines, amplitudes, *geometry, result.frequency, 80)

    for name, move in directions(2).items():
        changes = {"site_energies": (np.diag(move), 0), "couplings": (move, 0), "dipoles": (0, move)}[name]
        above, below = (exact(*(step * part for part in changes))[2] for step in (0.01, -0.01))
        for signal in ("fluorescence", "cpl"):
            assert oracles.error(along(result, signal, name, move), (above[signal] - below[signal]) / 0.02) < 5e-3
    lines, amplitudes, _ = exact()
    shapes = 40 / (np.subtract.outer(result.frequency, lines) ** 2 + 40**2)
    for signal, weights in emission_oracles.weights_of(aggregate["dipoles"], aggregate["positions"]).items():
        assert oracles.error(result.sites[signal], (shapes @ (amplitudes @ weights * amplitudes)).T) < 2e-3


@pytest.mark.ranks
@pytest.mark.parametrize("detuning", [0, 0.5], ids=["degenerate", "close"])
def test_at_0_k_the_levels_that_emit_together_have_derivatives(comm, detuning):
    """A ring of three at 1 K. That is far too cold for its mode, but not for its two lowest levels."""
    angles, hamiltonian = 2 * np.pi / 3 * np.arange(3), 80 + np.diag([11920 + detuning, 11920, 11920])
    dipoles = np.column_stack([np.cos(angles), np.sin(angles), [0.2, 0.5, 0.1]])
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": hamiltonian, "dipoles": dipoles},
        bath={"temperature": 1, "brownian": {"frequency": 300, "huang_rhys": 0.3, "damping": 0}},
        spectrum={"signals": ["fluorescence"], "range": [11000, 12400], "points": 71, "lorentzian_fwhm": 80},
        hierarchy={"depth": 7},
    )
    result = hpc_hops.prepare(job, comm).evaluate(derivatives=["site_energies"])
    assert result.emission.counts["products"] == 0  # No real time follows the lowest levels.

    def exact(moves):
        lines, amplitudes, _ = emission_oracles.vibronic(hamiltonian + np.diag(moves), [(300, 0.3)], 1, 8)
        return emission_oracles.vibronic_signals(lines, amplitudes, dipoles, 0 * dipoles, result.frequency, 80)

    differences = [(exact(move)["fluorescence"] - exact(-move)["fluorescence"]) / 2e-3 for move in 1e-3 * np.eye(3)]
    assert oracles.error(result.derivatives["fluorescence"]["site_energies"], np.array(differences)) < 1e-4


def test_emission_under_disorder_and_the_theory_of_excitons():
    spectrum = {"signals": ["fluorescence"], "range": [11400, 12700], "points": 66, "tolerance": 2e-2, "by_site": True}
    tables = {"aggregate": TRIMER, "bath": {"temperature": 150, "drude": {"reorganization": 15, "cutoff": 100}}}
    tables |= {"spectrum": spectrum, "disorder": {"site_fwhm": 120}}
    exact = assert_differences(hpc_hops.prepare(hpc_hops.make_job(**tables)), ["site_energies"], 4e-3)
    model = hpc_hops.prepare(hpc_hops.make_job(**tables, solver={"method": "excitons"}))
    rough = model.evaluate()
    assert exact.emission.counts["rows_0"] == 0
    assert not any("shares" in warning for warning in (*exact.warnings, *rough.warnings))
    assert all(oracles.error(rough.sites[name], exact.sites[name]) < 0.15 for name in exact.signals)


def test_a_signal_that_symmetry_forbids_has_derivatives():
    """The two sites that are alike give a CD of opposite signs with the third."""
    aggregate = {
        "hamiltonian": [[12000, 60, 60], [60, 12100, 0], [60, 0, 12100]],
        "dipoles": [[1, 0, 0], [0.6, 0.8, 0], [0.6, 0.8, 0]],
        "positions": [[0, 0, 0], [0, 0, 8], [0, 0, -8]],
    }
    spectrum = {"signals": ["cd"], "range": [11600, 12500], "points": 40, "lorentzian_fwhm": 60}
    result = assert_differences(
        hpc_hops.prepare(hpc_hops.make_job(aggregate=aggregate, spectrum=spectrum)), ARRAYS, 1e-4
    )
    assert not result.cd.any() and np.abs(result.derivatives["cd"]["site_energies"][1]).max() > 1e-5


@pytest.mark.ranks
def test_little_memory_changes_nothing(comm, monkeypatch):
    hamiltonian, exponents, _ = random_model(5)
    job = hpc_hops.make_job(**tables_of(hamiltonian, exponents, lorentzian_fwhm=40, points=9), hierarchy={"depth": 3})
    model = hpc_hops.prepare(job, comm)
    whole = model.evaluate(derivatives=ARRAYS).derivatives
    monkeypatch.setattr(adjoints, "MOST_MEMORY", 0)
    monkeypatch.setattr(solutions, "FEWEST_KEPT", 9000)
    monkeypatch.setattr(solutions, "BLOCK", 7)
    # The second makes too little room at first, and sums the solutions as they come.
    for likely, stretch in ((2.5, 1000), (0.1, 7)):
        monkeypatch.setattr(solutions, "LIKELY_STEPS", likely)
        monkeypatch.setattr(solutions, "STRETCH", stretch)
        parts = model.evaluate(derivatives=ARRAYS).derivatives
        assert all(
            oracles.error(parts[signal][name], whole[signal][name]) < 1e-5 for signal in whole for name in ARRAYS
        )


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("depth", "entries", "more"),
    [
        (0, 2**20, {}),
        (3, 2**20, {}),
        (3, 2000, {}),
        (2, 2**20, {"disorder": {"site_fwhm": 90, "samples": 9}, "solver": {"groups": 1}}),
    ],
    ids=["exhausted", "plain", "little memory", "samples"],
)
def test_a_few_vectors_are_solved_without_a_whole_batch(comm, monkeypatch, depth, entries, more):
    for module, name, value in (
        (layouts, "FEWEST_ROWS", 0),
        (solutions, "FEWEST_KEPT", entries),
        (solutions, "STRETCH", 5),
    ):
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(adjoints, "MOST_MEMORY", 0)
    hamiltonian, exponents, _ = random_model(5)
    tables = tables_of(hamiltonian, exponents, lorentzian_fwhm=40, points=9, signals=["absorption", "ld"])
    model = hpc_hops.prepare(hpc_hops.make_job(**tables, hierarchy={"depth": depth}, **more), comm)
    made = []
    monkeypatch.setattr(
        solutions, "InterleavedLayout", lambda *given: made.append(given) or layouts.InterleavedLayout(*given)
    )
    assert_differences(model, ARRAYS, 1e-3)
    assert comm.allreduce(len(made))


@pytest.mark.ranks
@pytest.mark.parametrize("fewest_rows", [0, 100], ids=["narrow", "wide"])
def test_a_breakdown_is_left_to_ksp(comm, monkeypatch, fewest_rows):
    """Prefactors that cancel make v₁ᵀv₁ vanish."""
    monkeypatch.setattr(layouts, "FEWEST_ROWS", fewest_rows)
    listed = [(0, 9000.0, 60.0), (0, -9000.0, 300.0)]
    tables = tables_of(
        np.array([[12000.0]]), [Exponents(*np.array(listed, complex).T[1:])], lorentzian_fwhm=20, points=9
    )
    job = hpc_hops.make_job(**tables, hierarchy={"depth": 5})
    found = (
        hpc_hops.prepare(job, comm).evaluate(derivatives=["site_energies"]).derivatives["absorption"]["site_energies"]
    )
    above, below = (
        dense_green([[12000 + step]], listed, job.spectrum.frequencies, 5).real.ravel() for step in (0.01, -0.01)
    )
    assert oracles.error(found[0], np.sum(job.aggregate.dipoles**2) * (above - below) / 0.02) < 1e-4


def test_a_frequency_right_on_the_site_energy_is_no_breakdown(monkeypatch):
    monkeypatch.delattr(solutions.Solutions, "_by_ksp")
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]]},
        bath={"temperature": 300, "drude": {"reorganization": 50, "cutoff": 100}},
        spectrum={"range": [11500, 12500], "points": 41},
    )
    assert_differences(hpc_hops.prepare(job), ["site_energies"], 1e-3)


MONOMER = {
    "bath.drude.reorganization": 40,
    "bath.drude.cutoff": 90,
    "bath.temperature": 120,
    "spectrum.lorentzian_fwhm": 30,
}
MONOMER |= {"bath.brownian.frequency": 400, "bath.brownian.huang_rhys": 0.2, "disorder.site_fwhm": 70}


@functools.cache
def monomers_derivative(key):
    def exact(step):
        strength, cutoff, temperature, width, mode, factor, spread = (
            MONOMER | {key: MONOMER[key] * (1 + step)}
        ).values()
        g = oracles.line_shape(temperature, [(strength, cutoff)], [(factor * mode, mode, 50)])
        return oracles.monomer(12000 + strength + factor * mode, g, np.linspace(11400, 13200, 61), width, spread)

    return (exact(1e-3) - exact(-1e-3)) / (2e-3 * MONOMER[key])


@pytest.mark.parametrize("disorder", ["exponent", "sampling"])
def test_those_by_the_keys_of_the_bath_are_a_monomers(disorder):
    strength, cutoff, temperature, width, mode, factor, spread = MONOMER.values()
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]], "energies_are": "zero-phonon"},
        bath={
            "temperature": temperature,
            "drude": {"reorganization": strength, "cutoff": cutoff},
            "brownian": {"frequency": mode, "huang_rhys": factor, "damping": 50},
        },
        disorder={"site_fwhm": spread, "method": disorder},
        spectrum={"range": [11400, 13200], "points": 61, "lorentzian_fwhm": width, "tolerance": 2e-4},
    )
    result = hpc_hops.prepare(job).evaluate(derivatives=list(MONOMER))
    for key in MONOMER:
        assert oracles.error(result.derivatives["absorption"][key], monomers_derivative(key)) < 1e-2, key


@pytest.mark.ranks
def test_those_of_emission_by_the_temperature_and_the_bath(comm):
    def exact(temperature=120, strength=40, cutoff=90):
        return emission_oracles.monomer(
            12000 - strength, emission_oracles.drude(strength, cutoff), temperature, result.frequency, 80
        )

    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]]},
        bath={"temperature": 120, "drude": {"reorganization": 40, "cutoff": 90}},
        spectrum={"signals": ["fluorescence"], "range": [11200, 12500], "points": 27, "lorentzian_fwhm": 80},
    )
    keys = {
        "bath.temperature": ("temperature", 120),
        "bath.drude.reorganization": ("strength", 40),
        "bath.drude.cutoff": ("cutoff", 90),
    }
    result = hpc_hops.prepare(job, comm).evaluate(derivatives=list(keys))
    for key, (name, value) in keys.items():
        difference = exact(**{name: value + 0.5}) - exact(**{name: value - 0.5})
        assert oracles.error(result.derivatives["fluorescence"][key], difference) < 2e-2, key


def test_they_are_saved_and_bad_names_are_refused(tmp_path):
    spectrum = {"range": [11600, 12500], "points": 40, "lorentzian_fwhm": 60, "by_site": True}
    model = hpc_hops.prepare(hpc_hops.make_job(aggregate=TRIMER, spectrum=spectrum))
    result = model.evaluate(site_energies=[12000, 12100, 12200], derivatives=["dipoles", "spectrum.lorentzian_fwhm"])
    result.save(tmp_path / "result.h5")
    again = hpc_hops.load_result(tmp_path / "result.h5")
    assert again.job.spectrum.by_site and np.array_equal(again.sites["absorption"], result.sites["absorption"])
    assert {name: values.shape for name, values in again.derivatives["absorption"].items()} == {
        "dipoles": (3, 3, 40),
        "spectrum.lorentzian_fwhm": (40,),
    }
    assert not model.evaluate().derivatives
    for names, words in (
        (["site_energy"], 'mean "site_energies"'),
        (["spectrum.points"], "no parameter"),
        (7, "must be names"),
    ):
        with pytest.raises(hpc_hops.InputError, match=words):
            model.evaluate(derivatives=names)


@pytest.mark.ranks
@pytest.mark.parametrize("more", [{}, {"disorder": {"site_fwhm": 25, "method": "sampling"}}], ids=["plain", "levels"])
def test_a_run_that_stops_among_the_shares_resumes_on_other_ranks(comm, shared_tmp_path, more):
    hamiltonian, exponents, _ = random_model(12, (1, 1))
    tables = tables_of(hamiltonian, exponents, tolerance=5e-2, points=15, lorentzian_fwhm=80, by_site=True)
    job, path, stops = hpc_hops.make_job(**tables, **more), shared_tmp_path / "result.h5", 0

    def attempt(ranks):
        with contextlib.suppress(hpc_hops.Stopped):
            return hpc_hops.run(job, ranks, output=path, resume=True, max_seconds=1e-9)

    while (result := on_root(comm, lambda: attempt(MPI.COMM_SELF)) if stops % 2 else attempt(comm)) is None:
        stops += 1
        assert stops < 200
    whole = hpc_hops.run(job, comm)
    assert result.warnings == whole.warnings
    assert all(oracles.error(result.sites[name], whole.sites[name]) < 2e-3 for name in whole.signals)
