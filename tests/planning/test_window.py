"""The window in time: what it is claimed to cost, and what is done when it is too short."""

import numpy as np
import oracles
import pytest
from cold_aggregates import correlation
from scipy.special import erfc

import hpc_hops
from hpc_hops.bath.surrogate.window import WindowErrors
from hpc_hops.calculation import compute
from hpc_hops.planning.window import window_error

MONOMER = {"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]]}
DIMER = {"hamiltonian": np.array([[12000, -90], [-90, 12060.0]]), "dipoles": [[1, 0, 0], [0.6, 0.7, 0.4]]}
SPECTRUM = {"range": [11500, 12700], "points": 121, "tolerance": 1e-2}
P, W = np.array([6000 - 1000j]), np.array([80 + 0j])
BATH = {"exponentials": {"prefactors": [[6000, -1000]], "frequencies": [[0, 80]]}}


def dimer_by_quadrature(frequencies, fwhm):
    """The mean of the two shifts is a Gaussian broadening, and their difference takes Gauss-Hermite's rule."""
    sigma, fine = fwhm / oracles.FWHM, np.arange(10500.0, 13700, 8)
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    total = 0
    for node, weight in zip(nodes * sigma / np.sqrt(2), weights / weights.sum(), strict=True):
        green = oracles.dimer_green_function(DIMER["hamiltonian"] + np.diag([node, -node]), P, W, fine, 0, 16)
        total = total + weight * oracles.signals(green, DIMER["dipoles"])["absorption"]
    kernel = np.exp(-(((frequencies[:, None] - fine) / sigma) ** 2))
    return kernel @ total / kernel.sum(axis=1)


@pytest.fixture(scope="module")
def exact():
    return dimer_by_quadrature(np.linspace(11500, 12700, 121), 100)


def run(comm, method=None):
    disorder = {"site_fwhm": 100} | ({"method": method} if method else {})
    return hpc_hops.run(hpc_hops.make_job(aggregate=DIMER, bath=BATH, spectrum=SPECTRUM, disorder=disorder), comm)


@pytest.mark.parametrize(
    "envelope",
    [lambda t: np.exp(-t), lambda t: np.exp(-(t**2)), lambda t: (1 + t) ** -3.0, lambda t: np.exp(-t) * np.cos(9 * t)],
    ids=["exponential", "Gaussian", "power", "beating"],
)
@pytest.mark.parametrize("length", [2.5, 4.0, 7.0])
def test_two_edges_bound_what_follows_the_window(envelope, length):
    times = 0.01 * np.arange(2**15)
    tops = [1.0, *(erfc(6 * (times / length - edge)) / 2 for edge in (1, 0.85, 0.7))]
    lost, *edges = np.abs(np.fft.fft(-np.diff([top * envelope(times) for top in tops], axis=0))).sum(axis=1)
    assert lost <= 1.1 * window_error(np.array(edges))


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["exponent", "sampling"])
def test_a_window_is_stored_and_counted_in_the_error(comm, exact, method):
    result = run(comm, method)
    assert result.status == "converged" and result.counts["window"] > 0
    assert 0 < result.error_parts["absorption"]["window"] <= 3e-3
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"]


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["exponent", "sampling"])
def test_the_hierarchy_lengthens_a_window_that_the_surrogates_made_far_too_short(comm, exact, method, monkeypatch):
    right = run(comm, method).counts["window"]
    shortest = WindowErrors.shortest
    monkeypatch.setattr(WindowErrors, "shortest", lambda *given: shortest(*given) / 4)
    monkeypatch.setattr(
        WindowErrors,
        "errors",
        lambda self, length, earlier=0.0, real=WindowErrors.errors: real(self, length, earlier) * bool(earlier),
    )
    result = run(comm, method)
    assert result.status == "converged" and result.counts["window"] > 0.6 * right
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"]


def test_a_run_goes_on_without_a_window_if_none_will_do(comm, exact, monkeypatch):
    monkeypatch.setattr(WindowErrors, "shortest", lambda *_: 0.01)
    monkeypatch.setattr(compute, "MOST_WINDOWS", 1)
    result = run(comm)
    assert result.status == "converged" and "window" not in result.counts
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"]


@pytest.mark.parametrize("tables", [{"hierarchy": {"depth": 3}}, {"solver": {"method": "time"}}, {"disorder": {}}])
def test_a_job_that_sets_its_own_course_or_has_nothing_to_gain_gets_no_window(comm, tables):
    job = {"aggregate": DIMER, "bath": BATH, "spectrum": SPECTRUM, "disorder": {"site_fwhm": 20}} | tables
    assert "window" not in hpc_hops.run(hpc_hops.make_job(**job), comm).counts


def test_a_revival_after_a_silence_is_inside_the_window(comm):
    """One strong, undamped mode: c(t) is gone for most of its period."""
    bath = {"temperature": 0, "brownian": {"frequency": 60, "huang_rhys": 5, "damping": 0}}
    spectrum = {"range": [11500, 12800], "points": 261, "gaussian_fwhm": 25, "tolerance": 1e-2}
    result = hpc_hops.run(hpc_hops.make_job(aggregate=MONOMER, bath=bath, spectrum=spectrum), comm)
    exact = oracles.monomer(12000, oracles.exponential_line_shape([5 * 60**2], [60j]), result.frequency, 0, 25)
    assert result.status == "converged" and "window" in result.counts
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"]


def test_a_cold_monomer_agrees_with_a_quadrature_of_its_density(comm):
    bath = {"temperature": 4, "renger_marcus": {"huang_rhys": 0.8}}
    job = hpc_hops.make_job(
        aggregate=MONOMER, bath=bath, spectrum=SPECTRUM | {"tolerance": 3e-3}, disorder={"site_fwhm": 80}
    )
    result, times = hpc_hops.run(job, comm), 1e-4 * np.arange(1500)
    shape = correlation(bath, times)
    for _ in range(2):
        shape = 1e-4 * (shape.cumsum() - shape / 2 - shape[0] / 2)
    decay = np.exp(-shape - (80 / oracles.FWHM * times) ** 2 / 2)
    exact = (np.exp(1j * np.outer(result.frequency - 12000, times)) @ decay - 0.5).real * 1e-4
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"] <= 3e-3


def test_a_slow_bath_carries_the_disorder_and_spares_its_exponent(comm):
    """Uncoupled sites, so that the closed form holds."""
    aggregate = {"hamiltonian": np.diag([12000, 12300.0]), "dipoles": [[1, 0, 0], [0, 1, 0]]}
    bath = {"temperature": 300, "drude": {"reorganization": 150, "cutoff": 40}}
    spectrum = {"range": [10500, 13800], "points": 111, "tolerance": 1e-2}
    result = hpc_hops.run(
        hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum=spectrum, disorder={"site_fwhm": 300}), comm
    )
    for site in result.exponents:
        assert site.prefactors[site.rates == 0] == pytest.approx([-((300 / oracles.FWHM) ** 2)])
    shape = oracles.line_shape(300, [(150, 40)])
    exact = sum(oracles.monomer(energy, shape, result.frequency, 0, 300) for energy in (12000, 12300))
    assert oracles.error(result.absorption, exact) <= result.error_estimates["absorption"] <= 1e-2
