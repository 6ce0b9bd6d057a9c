"""Fluorescence and CPL against closed forms, dense diagonalisations, detailed balance and the sum rule."""

import contextlib
from dataclasses import replace
from pathlib import Path

import emission_oracles as exact
import emitting_aggregates
import numpy as np
import oracles
import pytest
from cold_aggregates import density
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import hpc_hops
from hpc_hops.calculation import whole_job
from hpc_hops.runtime.checkpointer import Checkpointer
from hpc_hops.runtime.collective import on_root

BOTH = ["fluorescence", "cpl"]
TWISTED = {"dipoles": [[1, 0, 0], [0.8, 0.5, 0.1]], "positions": [[0, 0, 0], [0, 1, 4]]}
MODE = (900, 0.5)
TABLE = np.linspace(0, 600, 61)
# The parts of a job, with J from the manual's formulas and λ.
BATHS = {
    "drude": ({"reorganization": 30, "cutoff": 80}, exact.drude(30, 80)),
    "brownian": ({"frequency": 700, "reorganization": 200, "damping": 40}, exact.brownian(200, 700, 40)),
    "lorentzian": ({"frequency": 300, "width": 40, "reorganization": 50}, exact.brownian(50, np.hypot(300, 40), 80)),
    "ohmic": ({"reorganization": 40, "cutoff": 60, "power": 3}, None),
    "log_normal": ({"huang_rhys": 0.6, "cutoff": 40, "sigma": 0.7}, None),
    "renger_marcus": ({"huang_rhys": 0.6}, None),
    "modes": (
        {"frequency": [200, 480, 1300], "reorganization": [20, 30, 100], "damping": 30},
        lambda omega: sum(exact.brownian(*mode, 30)(omega) for mode in ((20, 200), (30, 480), (100, 1300))),
    ),
    "table": (
        {"frequencies": TABLE, "values": 20 * np.sin(np.pi * TABLE / 600) ** 2, "convention": "J"},
        lambda omega: np.interp(omega, TABLE, 20 * np.sin(np.pi * TABLE / 600) ** 2, right=0),
    ),
}


def vibronic_dimer(coupling, temperature, gap=0.0, tolerance=1e-3, **tables):
    return hpc_hops.make_job(
        aggregate={"hamiltonian": [[15000, coupling], [coupling, 15000 + gap]], **TWISTED},
        bath={"temperature": temperature, "brownian": {"frequency": MODE[0], "huang_rhys": MODE[1], "damping": 0}},
        spectrum={
            "signals": BOTH,
            "range": [10500, 16000],
            "points": 221,
            "lorentzian_fwhm": 120,
            "tolerance": tolerance,
        },
        **tables,
    )


def diagonalised(job, shifts=0.0, levels=16, hamiltonian=None):
    aggregate, spectrum = job.aggregate, job.spectrum
    hamiltonian = (aggregate.hamiltonian if hamiltonian is None else hamiltonian) + np.diag(
        shifts * np.ones(aggregate.sites)
    )
    lines, amplitudes, populations = exact.vibronic(hamiltonian, [MODE], job.bath.temperature / oracles.KELVIN, levels)
    geometry = aggregate.dipoles, aggregate.positions
    signals = exact.vibronic_signals(lines, amplitudes, *geometry, spectrum.frequencies, spectrum.lorentzian_fwhm)
    return signals, np.sum((amplitudes @ aggregate.dipoles) ** 2), populations


def assert_within_claims(result, signals, slack=0.0):
    assert result.status == "converged", result.warnings
    for name, values in signals.items():
        assert oracles.error(result.signals[name], values) - slack <= result.error_estimates[name]
        assert result.error_estimates[name] <= result.job.spectrum.tolerance


@pytest.mark.parametrize("temperature", [0, 30, 300])
@pytest.mark.parametrize("kind", BATHS)
def test_a_monomer_emits_the_mirror_image_of_its_absorption(kind, temperature):
    part, spectral = BATHS[kind]
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000]], "dipoles": [[0, 2, 0]], "energies_are": "zero-phonon"},
        bath={"temperature": temperature, kind: part},
        spectrum={
            "signals": "fluorescence",
            "range": [10400, 12500],
            "points": 106,
            "lorentzian_fwhm": 60,
            "tolerance": 3e-3,
        },
    )
    result = hpc_hops.run(job, MPI.COMM_SELF)
    mirror = exact.monomer(12000, spectral or (lambda w: density({kind: part}, w)), temperature, result.frequency, 60)
    assert_within_claims(result, {"fluorescence": 4 * mirror}, 1e-5)
    assert result.emission.dipole_strength == pytest.approx(4)


@pytest.mark.ranks
@pytest.mark.parametrize(("coupling", "temperature"), [(500, 0), (500, 2), (500, 300), (-400, 0), (-400, 77)])
def test_a_vibronic_dimer_emits_as_its_diagonalisation_does(comm, coupling, temperature):
    job = vibronic_dimer(coupling, temperature, gap=100)
    result, (signals, strength, populations) = hpc_hops.run(job, comm), diagonalised(job)
    assert_within_claims(result, signals)
    assert result.emission.dipole_strength == pytest.approx(strength, rel=1e-3)
    assert np.allclose(result.emission.populations, populations, atol=5e-4)


def test_a_bath_too_cold_for_floats_is_cooled_without_overflow(monkeypatch):
    """At 1.5 K the partner of the mode is exp(−860). Only a job that is not taken at T = 0 meets that."""
    monkeypatch.setattr("hpc_hops.bath.fit.zero_temperature.OUTLASTING", np.inf)
    job = vibronic_dimer(1.0, 1.5, gap=2.0, tolerance=3e-3)
    result, (signals, _, populations) = hpc_hops.run(job, MPI.COMM_SELF), diagonalised(job)
    assert_within_claims(result, signals)
    assert result.emission.counts["products"] > 0 and np.allclose(result.emission.populations, populations, atol=2e-3)


@pytest.mark.ranks
def test_a_degenerate_lowest_level_emits_from_all_its_states(comm):
    angles = 2 * np.pi * np.arange(3) / 3
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    aggregate = {
        "hamiltonian": 14700 * np.eye(3) + 300,
        "dipoles": np.cross([0, 0, 1], ring) + np.array([0, 0, 0.4]),
        "positions": 5 * ring,
    }
    job = vibronic_dimer(0, 0)
    job = hpc_hops.make_job(
        aggregate=aggregate,
        bath={"temperature": 0, "brownian": {"frequency": MODE[0], "huang_rhys": MODE[1], "damping": 0}},
        spectrum={"signals": BOTH, "frequencies": job.spectrum.frequencies, "lorentzian_fwhm": 120},
    )
    result = hpc_hops.run(job, comm)
    assert_within_claims(result, diagonalised(job, levels=10)[0], 1e-5)
    assert np.allclose(result.emission.populations, 1 / 3, atol=1e-4)


@settings(max_examples=12)
@given(st.sampled_from(["mirror", "vibronic"]), st.integers(0, 2000))
def test_the_claim_covers_the_true_error_of_random_aggregates(kind, seed):
    tables = emitting_aggregates.random_tables(kind, seed)
    tables["spectrum"]["tolerance"] = 1e-2
    if kind == "vibronic":
        tables["aggregate"] = {
            name: values[:2, : 3 - (name == "hamiltonian")] for name, values in tables["aggregate"].items()
        }
        tables["bath"]["brownian"][0]["sites"] = [1, 2]
    assert_within_claims(
        hpc_hops.run(hpc_hops.make_job(**tables), MPI.COMM_SELF), *emitting_aggregates.exact_spectra(kind, tables)
    )


@pytest.mark.parametrize("seed", [2, 7])
def test_emission_is_in_detailed_balance_with_absorption(seed):
    tables = emitting_aggregates.random_tables("balance", seed)
    signals, doubt = emitting_aggregates.exact_spectra("balance", tables, MPI.COMM_SELF)
    assert doubt < 3e-4
    assert_within_claims(hpc_hops.run(hpc_hops.make_job(**tables), MPI.COMM_SELF), signals, doubt)


@pytest.mark.parametrize("coupling", [-120, 120])
def test_the_area_on_the_default_range_is_the_dipole_strength_of_a_sum_over_paths(coupling):
    """It rises on cooling in a J-dimer, and falls in an H-dimer."""
    hamiltonian, dipoles, strengths = (
        np.array([[0, coupling], [coupling, 50.0]]),
        np.array([[1, 0, 0], [1, 0.3, 0]]),
        [],
    )
    for temperature in (300, 100):
        job = hpc_hops.make_job(
            aggregate={"hamiltonian": hamiltonian + 12000 * np.eye(2), "dipoles": dipoles},
            bath={"temperature": temperature, "brownian": {"frequency": 400, "reorganization": 150, "damping": 300}},
            spectrum={"signals": "fluorescence"},
        )
        result = hpc_hops.run(job, MPI.COMM_SELF)
        matrix, _ = exact.extrapolated_thermal_matrix(hamiltonian, exact.brownian(150, 400, 300), temperature)
        strengths.append(np.sum(matrix * (dipoles @ dipoles.T)) / matrix.trace())
        assert result.status == "converged" and result.emission.dipole_strength == pytest.approx(
            strengths[-1], rel=1e-3
        )
        assert np.allclose(result.emission.populations, matrix.diagonal() / matrix.trace(), atol=1e-3)
        assert result.fluorescence.sum() * np.diff(result.frequency)[0] == pytest.approx(
            np.pi * strengths[-1], rel=3e-3
        )
    assert (strengths[1] > strengths[0]) == (coupling < 0)


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=pytest.mark.ranks), 4])
def test_under_disorder_each_complex_has_its_own_equilibrium(comm, seed):
    tables = emitting_aggregates.random_tables("disordered", seed)
    tables["spectrum"]["tolerance"] = 2e-2
    signals, doubt = on_root(comm, lambda: emitting_aggregates.exact_spectra("disordered", tables))
    assert_within_claims(hpc_hops.run(hpc_hops.make_job(**tables), comm), signals, doubt)


def test_a_cold_disordered_dimer_emits_as_it_does_with_its_bath_cut_into_modes():
    """Here β is longer than the window, so the fit must hold at times that no spectrum shows."""
    hamiltonian, dipoles = np.array([[12000, -80], [-80, 12130.0]]), np.array([[1, 0, 0], [0.2, 0.9, 0]])
    bath = {"temperature": 8, "renger_marcus": {"huang_rhys": 0.6}}
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": hamiltonian, "dipoles": dipoles},
        bath=bath,
        spectrum={"signals": "fluorescence", "range": [11100, 12400], "points": 131, "tolerance": 2e-2},
        disorder={"site_fwhm": 180},
    )
    frequencies = job.spectrum.frequencies
    expected = exact.disordered_dimer(hamiltonian, dipoles, lambda w: density(bath, w), 8, 180, frequencies, modes=7)
    assert_within_claims(hpc_hops.run(job, MPI.COMM_SELF), {"fluorescence": expected})


@pytest.mark.ranks
@pytest.mark.parametrize("temperature", [0, 150])
def test_a_prepared_model_emits_at_other_parameters(comm, temperature):
    job = vibronic_dimer(-300, temperature, tolerance=1e-4)
    hamiltonian = np.array([[15030, -280], [-280, 14980.0]])
    moved = {"site_energies": np.diag(hamiltonian), "couplings": hamiltonian * (1 - np.eye(2))}
    signals, _, populations = diagonalised(job, hamiltonian=hamiltonian)
    with hpc_hops.prepare(job, comm) as model:
        result, refined = model.evaluate(**moved), model.refined(**moved).evaluate()
        steps = [model.evaluate(site_energies=[15000 + step, 15000]).fluorescence for step in (-0.2, -0.1, 0.1, 0.2)]
    assert result.status == "fixed" and not result.error_estimates and type(result.job) is hpc_hops.Job
    assert all(oracles.error(result.signals[name], signals[name]) < 1e-3 for name in BOTH)
    assert np.allclose(result.emission.populations, populations, atol=1e-3)
    assert oracles.error(2 * (steps[2] - steps[1]), steps[3] - steps[0]) < 1e-3
    assert_within_claims(refined, signals)


@pytest.mark.ranks
def test_a_long_disordered_chain_emits_as_its_complexes_do(comm):
    """With no bath each complex is its Hamiltonian's excitons, and other samples must give the same average."""
    sites, rng, width = 24, np.random.default_rng(5), 120.0
    hamiltonian, dipoles = 12000 * np.eye(sites) - 90 * (np.eye(sites, k=1) + np.eye(sites, k=-1)), [[0, 0, 1]] * sites
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": hamiltonian, "dipoles": dipoles},
        bath={"temperature": 60},
        spectrum={
            "signals": "fluorescence",
            "range": [11400, 12300],
            "points": 46,
            "lorentzian_fwhm": width,
            "tolerance": 2e-2,
        },
        disorder={"site_fwhm": 80},
    )
    result = hpc_hops.run(job, comm)
    levels, states = np.linalg.eigh(hamiltonian + rng.normal(0, 80 / oracles.FWHM, (3000, sites, 1)) * np.eye(sites))
    weights = np.array([exact.boltzmann(each, 60) for each in levels])
    strengths = (weights * states.sum(axis=1) ** 2).ravel() / len(levels)
    shapes = width / 2 / (np.subtract.outer(result.frequency, levels.ravel()) ** 2 + width**2 / 4)
    assert_within_claims(result, {"fluorescence": shapes @ strengths}, 4e-3)
    assert result.emission.dipole_strength == pytest.approx(strengths.sum(), rel=2e-2)


def test_the_theory_of_excitons_is_exact_for_uncoupled_sites():
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": np.diag([12000, 12060]), "dipoles": [[1, 0, 0], [0, 2, 0]]},
        bath={"temperature": 77, "drude": {"reorganization": 30, "cutoff": 80}},
        spectrum={"signals": "fluorescence", "range": [11200, 12400], "points": 61, "lorentzian_fwhm": 30},
        solver={"method": "excitons"},
    )
    result, weights = hpc_hops.run(job, MPI.COMM_SELF), exact.boltzmann([0, 60], 77)
    lines = [exact.monomer(line, exact.drude(30, 80), 77, result.frequency, 30) for line in (11970, 12030)]
    assert result.status == "approximate" and oracles.error(result.fluorescence, weights * [1, 4] @ lines) < 1e-3
    assert np.allclose(result.emission.populations, weights)


def test_a_range_on_a_sideband_is_not_spoilt_by_the_absorption_that_it_lacks():
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]], "energies_are": "zero-phonon"},
        bath={"temperature": 77, "brownian": {"frequency": 1400, "reorganization": 400, "damping": 60}},
        spectrum={"signals": "fluorescence", "range": [10200, 11000], "points": 81, "gaussian_fwhm": 40},
    )
    result = hpc_hops.run(job, MPI.COMM_SELF)
    g = oracles.line_shape(77, brownian=[(400, 1400, 60)])
    assert_within_claims(result, {"fluorescence": oracles.monomer(12400, g, 24000 - result.frequency, 0, 40)}, 1e-5)


def test_a_long_fit_under_disorder_leaves_most_of_its_share_to_the_rows():
    rng = np.random.default_rng(1)
    factors, frequencies = rng.dirichlet([1] * 40) / 3, rng.uniform(50, 1700, 40)
    modes = [(factor * frequency, frequency, 10) for factor, frequency in zip(factors, frequencies, strict=True)]
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]], "energies_are": "zero-phonon"},
        bath={
            "temperature": 77,
            "brownian": [dict(zip(("reorganization", "frequency", "damping"), mode, strict=True)) for mode in modes],
        },
        disorder={"site_fwhm": 50},
        spectrum={"signals": "fluorescence", "range": [10000, 12300], "points": 116, "tolerance": 1e-2},
    )
    result, vertical = hpc_hops.run(job, MPI.COMM_SELF), 12000 + sum(mode[0] for mode in modes)
    mirror = oracles.monomer(vertical, oracles.line_shape(77, brownian=modes), 24000 - result.frequency, 0, 50)
    assert_within_claims(result, {"fluorescence": mirror}, 1e-5)
    assert len(result.emission.exponents[0]) >= 24 and result.error_parts["fluorescence"]["bath"] < 1.5e-3


def test_a_state_that_cannot_emit_is_not_called_converged():
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000, 300], [300, 12000]], "dipoles": [[1, 0, 0], [1, 0, 0]]},
        spectrum={"signals": "fluorescence", "lorentzian_fwhm": 30},
    )
    result = hpc_hops.run(job, MPI.COMM_SELF)
    assert result.status == "not converged" and "is dark" in result.warnings[-1]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("temperature", "tables"),
    [
        (200, {}),
        (0, {}),
        (200, {"hierarchy": {"depth": 4}, "solver": {"method": "time"}}),
        (200, {"hierarchy": {"depth": 3}, "solver": {"method": "frequency"}}),
        (0, {"hierarchy": {"depth": 5}}),
        (100, {"disorder": {"site_fwhm": 30}}),
    ],
    ids=str,
)
def test_a_run_that_is_stopped_after_every_slice_emits_like_an_uninterrupted_one(
    comm, shared_tmp_path, monkeypatch, temperature, tables
):
    job, path = vibronic_dimer(300, temperature, tolerance=3e-2, **tables), shared_tmp_path / "result.h5"
    whole, result, stops, cooled, compute = hpc_hops.run(job, comm), None, 0, 0, whole_job.compute

    def unstoppable_in_absorption(observable, runtime, earlier):
        """After two stops there: its checkpoints have tests of their own."""
        if stops > 1 and observable.name == "absorption":
            runtime.checkpointer.finish_reading()
            runtime = replace(runtime, checkpointer=Checkpointer())
        return compute(observable, runtime, earlier)

    def attempt(ranks):
        with contextlib.suppress(hpc_hops.Stopped):
            return hpc_hops.run(job, ranks, output=path, resume=True, max_seconds=1e-9 if stops < 14 else 0.2)
        return None

    monkeypatch.setattr(whole_job, "compute", unstoppable_in_absorption)
    while result is None:
        result = on_root(comm, lambda: attempt(MPI.COMM_SELF)) if stops % 2 else attempt(comm)
        cooled += result is None and on_root(
            comm, lambda: b'"imaginary_time/' in Path(f"{path}.checkpoint").read_bytes()
        )
        stops += 1
        assert stops < 100
    assert cooled > 1 and result.status == whole.status and result.warnings == whole.warnings
    assert all(oracles.error(result.signals[name], whole.signals[name]) < 5e-3 for name in whole.signals)
    assert result.error_estimates.keys() == whole.error_estimates.keys() and len(result.exponents) == 2


@pytest.mark.ranks
def test_the_file_holds_the_emission_and_its_state(comm, shared_tmp_path):
    import h5py

    path = shared_tmp_path / "result.h5"
    result = hpc_hops.run(vibronic_dimer(300, 200, tolerance=1e-2, solver={"method": "time"}), comm, output=path)
    loaded = hpc_hops.load_result(path)
    with h5py.File(path) as file:
        assert file["fluorescence"].attrs["error_estimate"] == result.error_estimates["fluorescence"]
        assert file["cpl"].attrs["unit"] == "angstrom debye^2 / cm-1"
        assert file["emission/dipole_strength"][()] == result.emission.dipole_strength
    assert list(loaded.signals) == ["absorption", *BOTH] and np.array_equal(loaded.cpl, result.cpl)
    for name in ("populations", "rows", "correlation"):
        assert np.array_equal(getattr(loaded.emission, name), getattr(result.emission, name))
    assert np.array_equal(loaded.emission.history["rows"], result.emission.history["rows"])
    assert np.array_equal(loaded.emission.exponents[0].rates, result.emission.exponents[0].rates)
