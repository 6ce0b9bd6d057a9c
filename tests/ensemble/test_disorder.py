import numpy as np
import oracles
import pytest
from mpi4py import MPI

import hpc_hops

DIMER = {"hamiltonian": np.array([[12000, -90], [-90, 12060.0]]), "dipoles": [[1, 0, 0], [0.6, 0.7, 0.4]]}
DIMER["positions"] = [[0, 0, 0], [3, -4, 9]]
SPECTRUM = {"range": [11600, 12500], "points": 91, "signals": ["absorption", "cd"], "lorentzian_fwhm": 40}
DRUDE = {"temperature": 150, "drude": {"reorganization": 20, "cutoff": 100}}


def run(comm, disorder, aggregate=DIMER, spectrum=(), **tables):
    spectrum = SPECTRUM | {"tolerance": 1e-2} | dict(spectrum)
    return hpc_hops.run(hpc_hops.make_job(aggregate=aggregate, spectrum=spectrum, disorder=disorder, **tables), comm)


def by_quadrature(frequencies, widths):
    nodes = np.linspace(-5, 5, 61)
    weights = np.outer(*[np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()] * 2).ravel()
    shifts = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) * widths / oracles.FWHM
    energies, vectors = np.linalg.eigh(DIMER["hamiltonian"] + shifts[:, :, None] * np.eye(2))
    lines = 20 / ((frequencies[:, None, None] - energies) ** 2 + 400)
    green = np.einsum("s,fse,sne,sme->fnm", weights, lines, vectors, vectors, optimize=True)
    return oracles.signals(green, DIMER["dipoles"], DIMER["positions"])


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["exponent", "sampling"])
@pytest.mark.parametrize("widths", [[120, 70], [0, 100]])
def test_both_routes_agree_with_a_quadrature_over_the_site_energies(comm, method, widths):
    result = run(comm, {"site_fwhm": widths, "method": method})
    assert result.status == "converged"
    for name, exact in by_quadrature(result.frequency, np.array(widths)).items():
        assert name == "ld" or oracles.error(result.signals[name], exact) <= result.error_estimates[name]


@pytest.mark.parametrize("bath", [{}, DRUDE], ids=["bare", "with a bath"])
def test_a_monomers_disorder_is_a_gaussian_broadening(comm, bath):
    monomer = {"hamiltonian": [[12000]], "dipoles": [[0, 0, 1]], "positions": [[0, 0, 0]]}
    result = run(comm, {"site_fwhm": 150}, monomer, {"lorentzian_fwhm": 0, "tolerance": 1e-3}, bath=bath)
    exact = oracles.monomer(12000, oracles.line_shape(150, [(20, 100)] if bath else []), result.frequency, 0, 150)
    assert oracles.error(result.absorption, exact) <= max(result.error_estimates["absorption"], 1e-7) <= 1e-3


@pytest.mark.ranks
def test_samples_depend_on_the_seed_and_not_on_the_ranks(comm):
    tables = {"bath": DRUDE, "hierarchy": {"depth": 2}, "spectrum": {"tolerance": 1e-3}}
    result = run(comm, {"site_fwhm": 100, "samples": 11, "seed": 4}, **tables)
    assert (result.status, result.counts["samples"], result.groups) == ("fixed", 11, comm.size)
    assert np.allclose(
        result.cd, run(MPI.COMM_SELF, {"site_fwhm": 100, "samples": 11, "seed": 4}, **tables).cd, atol=1e-9
    )
    assert oracles.error(result.cd, run(comm, {"site_fwhm": 100, "samples": 11, "seed": 5}, **tables).cd) > 1e-3


@pytest.mark.parametrize("method", ["sweep", "time"])
def test_sampling_with_a_bath_agrees_with_the_exponent(comm, method):
    exponent = run(comm, {"site_fwhm": 90}, bath=DRUDE, spectrum={"tolerance": 1e-3})
    sampled = run(
        comm,
        {"site_fwhm": 90, "method": "sampling"},
        bath=DRUDE,
        spectrum={"tolerance": 3e-2},
        solver={"method": method},
    )
    assert "samples" not in exponent.counts
    assert oracles.error(sampled.cd, exponent.cd) <= sampled.error_estimates["cd"] <= 3e-2
    if method == "time":
        assert oracles.error(hpc_hops.transform(sampled).absorption, sampled.absorption) < 1e-3


def test_too_few_samples_are_not_called_converged(comm):
    result = run(comm, {"site_fwhm": 200, "samples": 4}, spectrum={"tolerance": 1e-3})
    assert result.status == "not converged"
    assert "disorder.samples" in result.warnings[-1]


@pytest.mark.ranks
def test_disorder_far_wider_than_the_lines_turns_to_sampling(comm):
    ring = np.roll(np.eye(30), 1, axis=0)
    aggregate = {"hamiltonian": 12000 * np.eye(30) - 250 * (ring + ring.T), "dipoles": [[0, 0, 1]] * 30}
    spectrum = {"signals": ["absorption"], "range": [11000, 12800], "lorentzian_fwhm": 2, "tolerance": 0.05}
    result = run(comm, {"site_fwhm": 300}, aggregate, spectrum)
    assert (result.status, result.rows) == ("converged", 30)
    shifts = np.random.default_rng(0).normal(0, 300 / oracles.FWHM, (10_000, 30))
    energies, vectors = np.linalg.eigh(aggregate["hamiltonian"] + shifts[:, :, None] * np.eye(30))
    counted = np.histogram(energies, np.linspace(10990, 12810, 92), weights=vectors.sum(axis=1) ** 2)[0]
    assert oracles.error(result.absorption, counted * np.pi / 20 / len(shifts)) < 0.05
