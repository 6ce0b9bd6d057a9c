"""Imaginary time and the solvers after it on a fixed hierarchy, against the paper's equations as a dense matrix."""

import emission_oracles as exact
import numpy as np
import oracles
import pytest
from scipy import linalg
from small_models import tables_of

import hpc_hops
from hpc_hops.model.exponents import Exponents
from hpc_hops.runtime.collective import on_root
from hpc_hops.solvers.imaginary_time.propagation import Propagation

ON_RANKS = pytest.mark.ranks
DEPTH, WIDTH = 3, 50.0


def balanced_model(seed, temperature, sites=3):
    """Each site has one pair, and the first a real rate as well."""
    rng, beta = np.random.default_rng(seed), 1 / (temperature * oracles.KELVIN)
    couplings = np.triu(rng.normal(0, 70, (sites, sites)), 1)
    exponents = []
    for site in range(sites):
        p, w = rng.uniform(2000, 6000) * np.exp(0.2j * rng.normal()), rng.uniform(10, 60) + 1j * rng.uniform(150, 400)
        terms = [(p, w), (np.conj(p * np.exp(1j * beta * w)), np.conj(w)), (900 * np.exp(-10j * beta), 20)]
        exponents.append(Exponents(*np.array(terms[: 2 + (site == 0)]).T))
    tables = tables_of(np.diag(rng.normal(12000, 80, sites)) + couplings + couplings.T, exponents, seed)
    tables["bath"]["temperature"] = temperature
    wanted = {"signals": ["fluorescence", "cpl"], "range": [11100, 12400], "tolerance": 1e-5, "lorentzian_fwhm": WIDTH}
    tables["spectrum"] |= wanted
    return tables, [
        (n, p, w) for n, each in enumerate(exponents) for p, w in zip(each.prefactors, each.rates, strict=True)
    ]


def dense_emission(tables, listed):
    """μᵀ exp(−βA) exp(−iAt) μ / Z, with the phase that makes it real at t = 0."""
    aggregate, spectrum = tables["aggregate"], tables["spectrum"]
    sites, beta = len(aggregate["dipoles"]), 1 / (tables["bath"]["temperature"] * oracles.KELVIN)
    hamiltonian = aggregate["hamiltonian"] - 12000 * np.eye(sites)
    matrix = oracles.paper_matrix(hamiltonian, listed, oracles.states(len(listed), DEPTH))
    rates, vectors = np.linalg.eig(matrix)
    left, right = vectors[:sites], np.linalg.solve(vectors, linalg.expm(-1j * beta * matrix)[:, :sites])
    frequencies = np.linspace(*spectrum["range"], spectrum["points"]) - 12000
    green = (left / (WIDTH / 2 - 1j * frequencies[:, None, None] - rates)) @ right
    weights, state = exact.weights_of(aggregate["dipoles"], aggregate["positions"]), left @ right
    strength = np.sum(state * weights["fluorescence"])
    norm = abs(state.trace()) * strength / abs(strength)
    signals = {name: np.einsum("fnm,nm->f", green / norm, weight).real for name, weight in weights.items()}
    half = linalg.expm(-0.5j * beta * matrix)
    populations = np.sum(half[:sites].T * half[:, :sites], axis=1).reshape(-1, sites).sum(axis=0)
    return signals, abs(strength / norm), (populations / state.trace()).real


@pytest.mark.parametrize("temperature", [pytest.param(40, marks=ON_RANKS), 250])
@pytest.mark.parametrize(
    "solver",
    [{}, {"groups": 2}, {"method": "time"}, {"method": "frequency"}, {"method": "frequency", "groups": 1}],
    ids=str,
)
def test_every_solver_gives_the_dense_emission(comm, solver, temperature):
    tables, listed = balanced_model(temperature, temperature)
    result = hpc_hops.run(hpc_hops.make_job(**tables, hierarchy={"depth": DEPTH}, solver=solver), comm)
    signals, strength, populations = on_root(comm, lambda: dense_emission(tables, listed))
    assert result.status == "fixed" and not result.error_estimates
    assert all(oracles.error(result.signals[name], signals[name]) < 1e-5 for name in signals)
    assert result.emission.dipole_strength == pytest.approx(strength, rel=1e-6)
    assert np.allclose(result.emission.populations, populations, atol=1e-6)
    if solver.get("method") == "time":
        assert result.emission.correlation[0, 0] == pytest.approx(strength, rel=1e-6)


def test_the_papers_form_gives_the_same_emission(comm):
    tables, listed = balanced_model(1, 100)
    job = hpc_hops.make_job(**tables, hierarchy={"depth": DEPTH, "form": "paper"}, solver={"method": "time"})
    assert oracles.error(hpc_hops.run(job, comm).cpl, dense_emission(tables, listed)[0]["cpl"]) < 1e-5


@ON_RANKS
@pytest.mark.parametrize("temperature", [0, 60])
def test_samples_in_batches_agree_with_samples_one_by_one(comm, temperature):
    tables, _ = balanced_model(2, temperature or 1)
    tables["bath"]["temperature"] = temperature
    for part in tables["bath"]["exponentials"] * (not temperature):
        part |= {key: part[key][:1] for key in ("prefactors", "frequencies")}
    tables |= {"hierarchy": {"depth": 2}, "disorder": {"site_fwhm": 120, "samples": 11}}
    batched, alone = (hpc_hops.run(hpc_hops.make_job(**tables, solver={"method": m}), comm) for m in ("sweep", "time"))
    assert all(oracles.error(batched.signals[name], alone.signals[name]) < 1e-4 for name in ("fluorescence", "cpl"))
    assert np.allclose(batched.emission.populations, alone.emission.populations, atol=1e-6)


@pytest.mark.parametrize(("sites", "temperature"), [pytest.param(60, 300, marks=ON_RANKS), (120, 300), (120, 40)])
def test_a_large_aggregate_propagates_few_vectors_and_knows_the_error_of_that(comm, sites, temperature):
    """With one quantum in all, the rows with k = 0 have a self-energy, and exp(−βA) is a contour integral."""
    rng, beta = np.random.default_rng(sites), 1 / (temperature * oracles.KELVIN)
    hamiltonian = np.diag(rng.normal(0, 100, sites)) - 70 * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    dipoles, thermal = rng.normal(0, 0.3, (sites, 3)) + np.array([0, 0, 1]), 1 / np.expm1(200 * beta)
    job = hpc_hops.make_job(
        aggregate={"hamiltonian": hamiltonian + 12000 * np.eye(sites), "dipoles": dipoles},
        bath={"temperature": temperature, "brownian": {"frequency": 200, "huang_rhys": 0.002, "damping": 0}},
        spectrum={"signals": "fluorescence", "range": [11000, 12500], "points": 61, "lorentzian_fwhm": 90},
        hierarchy={"depth": 1},
    )
    result = hpc_hops.run(job, comm)
    levels, states = np.linalg.eigh(hamiltonian)
    matrix = np.zeros((sites, sites))
    low, high, count = levels[0] - 200 - 1 / beta, levels[-1] + 300, 1500
    for angle in np.pi * (np.arange(count) + 0.5) / count:
        z = (low + high) / 2 + (high - low) / 2 * np.cos(angle) + 3j / beta * np.sin(angle)
        slope = -(high - low) / 2 * np.sin(angle) + 3j / beta * np.cos(angle)
        own = 0.002 * 200**2 * states**2 @ ((thermal + 1) / (z - levels - 200) + thermal / (z - levels + 200))
        green = np.linalg.inv(np.diag(z - own) - hamiltonian)
        matrix += (np.exp(-beta * (z - levels[0])) * slope * green).imag / count
    strength, claim = (
        np.sum(matrix * (dipoles @ dipoles.T)) / matrix.trace(),
        result.error_parts["fluorescence"]["partition"],
    )
    assert result.emission.counts["cooled_vectors"] <= 32
    assert abs(result.emission.dipole_strength / strength - 1) < claim + 1e-6 < 3e-4
    assert np.abs(result.emission.populations - matrix.diagonal() / matrix.trace()).sum() < 5e-3


def test_a_small_hierarchy_spares_the_larger_ones_most_vectors_as_their_control_variate(monkeypatch):
    """By symmetry all sites of a ring have the same population."""
    sites, controls = 26, []
    find = Propagation._next_control
    monkeypatch.setattr(Propagation, "_next_control", lambda *given: controls.append(find(*given)) or controls[-1])
    angles, step = 2 * np.pi * np.arange(sites) / sites, np.roll(np.eye(sites), 1, axis=0)
    job = hpc_hops.make_job(
        aggregate={
            "hamiltonian": 12000 * np.eye(sites) - 200 * (step + step.T),
            "dipoles": np.transpose([np.cos(angles), np.sin(angles), np.zeros(sites)]),
        },
        bath={"temperature": 300, "drude": {"reorganization": 100, "cutoff": 100}},
        spectrum={"signals": "fluorescence", "range": [10500, 13000], "points": 101, "tolerance": 1e-2},
    )
    emission = hpc_hops.run(job).emission
    assert any(controls) and emission.counts["cooled_vectors"] < sites
    assert np.abs(emission.populations - 1 / sites).sum() < 1e-2
