"""Small jobs with one bath, and their exact line shapes by quadrature along the real axis. Energies are in cm⁻¹."""

import numpy as np
from oracles import KELVIN

from hpc_hops import make_job
from hpc_hops.bath.fit.baths import fit_exponents
from hpc_hops.observables.absorption import Absorption

DRUDE = {"drude": [{"reorganization": 35, "cutoff": 106.18}]}
DIMER = {
    "hamiltonian": [[12000, 100], [100, 12150]],
    "dipoles": [[1, 0, 0.2], [0.3, 0.9, 0.4]],
    "positions": [[0, 0, 0], [1, 2, 8]],
}
OMEGA = np.linspace(0, 1500, 301)
EVERY_KIND = {
    "drude": {"reorganization": 35, "cutoff": 106},
    "brownian": {"frequency": 180, "damping": 60, "huang_rhys": 0.2},
    "lorentzian": {"frequency": 150, "width": 50, "reorganization": 30},
    "ohmic": {"reorganization": 40, "cutoff": 60, "power": 3},
    "log_normal": {"cutoff": 38, "sigma": 0.7, "huang_rhys": 0.4},
    "renger_marcus": {"huang_rhys": 0.3},
    "modes": {"frequency": [200, 520], "reorganization": [10, 26], "damping": [30, 80]},
    "table": {"frequencies": OMEGA, "values": 0.3 * OMEGA * np.exp(-OMEGA / 120), "convention": "J"},
    "exponentials": {"prefactors": [[4000, -300], [900, 0]], "frequencies": [[-50, 90], [-300, 20]]},
}


def monomer_job(bath, temperature=77, **spectrum):
    spectrum = {"range": [11400, 13400], "points": 161, **spectrum}
    aggregate = {"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]]}
    return make_job(aggregate=aggregate, bath={"temperature": temperature, **bath}, spectrum=spectrum)


def dimer_job(bath, temperature=77, **spectrum):
    spectrum = {"range": [11400, 13400], "points": 161, **spectrum}
    return make_job(aggregate=DIMER, bath={"temperature": temperature, **bath}, spectrum=spectrum)


def fitted(job, share, observable=Absorption, **options):
    return fit_exponents(observable.of(job).bath_problem, share, **options)


def quadrature(width=4.0, even_until=2400):
    """Return Gauss nodes and weights on (0, 1e9). The panels have this width where J has peaks, and grow elsewhere."""
    edges = [np.geomspace(1e-18, width, 90), np.arange(width, even_until, width), np.geomspace(even_until, 1e9, 900)]
    edges = np.unique(np.concatenate(edges))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    return (edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel(), np.outer(
        np.diff(edges), weights / 2
    ).ravel()


def line_shape(density, temperature, times, width=4.0):
    """Return g(t) = ∫ J/ω² [coth(ω/2T) (1 − cos ωt) + i (sin ωt − ωt)] dω for a function J."""
    omega, weights = quadrature(width)
    weights = weights * density(omega) / omega**2
    thermal = weights / np.tanh(omega / (2 * temperature * KELVIN)) if temperature else weights
    phases = np.outer(times, omega)
    return 2 * np.sin(phases / 2) ** 2 @ thermal + 1j * (np.sin(phases) @ weights - times * (weights @ omega))


def shape_of(exponents, times):
    """Return the line-shape function g(t) of fitted exponents."""
    terms = zip(exponents.prefactors, exponents.rates, strict=True)
    return sum((p / w**2 * (np.expm1(-w * times) + w * times) for p, w in terms), 0j * times)


def monomer_error(job, exponents, end, steps=500, width=4.0):
    """Return the true Σ|δS| / Σ|S| that `exponents` leave in a monomer whose c(t) is gone by the time `end`."""
    times = np.linspace(0, end, steps)
    parts = [part.density for part in job.bath.parts]
    exact = line_shape(lambda omega: sum(part.J(omega) for part in parts), job.bath.temperature / KELVIN, times, width)
    window = job.spectrum.lorentzian_fwhm * times / 2
    assert np.exp(-exact[-1].real - window[-1]) < 1e-3
    kernel = np.exp(1j * np.outer(job.spectrum.frequencies - 12000, times) - window)
    kernel[:, 0] /= 2
    right, found = ((kernel @ np.exp(-shape)).real for shape in (exact, shape_of(exponents, times)))
    return np.abs(found - right).sum() / np.abs(right).sum()
