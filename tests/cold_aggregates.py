"""Seeded cold, disordered aggregates with super-Ohmic baths, and their spectra by brute force.

The reference uses neither the program's window, its fit, its multilevel Monte Carlo nor its samples. α(t) comes from a
quadrature of J, and its exponents from the matrix pencil method. Every sample is solved on one hierarchy, to all times.
"""

import math
from unittest import mock

import numpy as np
from oracles import FWHM, KELVIN

import hpc_hops
from hpc_hops.planning import plan

SHAPES = ("cluster", "cluster", "ring", "chain")
FINER = 3  # The reference's whole estimate is the tolerance over this. Its true error is about half of that.
FIRST_SAMPLES = 256
MOST_SAMPLES = 5376  # A reference may take `finer` times so many samples.


def cold_tables(seed):
    rng = np.random.default_rng([seed, 77])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    shape, sites, coupling = SHAPES[seed % len(SHAPES)], int(rng.integers(2, 7)), between(20, 200)
    if shape == "cluster":
        couplings = np.triu(rng.normal(0, coupling, (sites, sites)) * 0.5 ** rng.integers(0, 4, (sites, sites)), 1)
        energies = rng.normal(12000, between(20, 200), sites)
    else:
        couplings, energies = rng.choice([-1, 1]) * coupling * np.eye(sites, k=1), np.full(sites, 12000.0)
        couplings[0, -1] = couplings[0, 1] if shape == "ring" else couplings[0, -1]
    hamiltonian = np.diag(energies) + couplings + couplings.T
    dipoles = rng.normal(size=(sites, 3)) + (shape == "chain") * np.array([0, 0, 2])
    factor, kind = between(0.15, 1.0), ("renger_marcus", "log_normal", "ohmic")[rng.integers(3)]
    parts = {
        "renger_marcus": {"huang_rhys": factor},
        "log_normal": {"huang_rhys": factor, "cutoff": between(20, 70), "sigma": rng.uniform(0.5, 0.9)},
        "ohmic": {"power": 3, "cutoff": (cutoff := between(10, 50)), "reorganization": 2 * factor * cutoff},
    }
    bath = {"temperature": float(rng.choice([0, 2, 4, 10, 20, 40, 77])), kind: parts[kind]}
    if rng.random() < 0.3:
        bath["brownian"] = {"frequency": between(100, 400), "huang_rhys": between(0.02, 0.2), "damping": between(5, 30)}
    widths = between(50, 300) * (rng.uniform(0.6, 1.4, sites) if rng.random() < 0.3 else np.ones(sites))
    levels = np.linalg.eigvalsh(hamiltonian)
    low, high = levels[0] - 2 * widths.max() - 150, levels[-1] + 2 * widths.max() + 400
    if rng.random() < 0.2:
        high = levels[0] + widths.mean() / 2  # The red edge alone, where the lines are sharpest.
    signals = ["absorption", *(name for name in ("cd", "ld") if rng.random() < 0.4)]
    tolerance = float(rng.choice([3e-3, 1e-2] if sites == 2 else [1e-2, 2e-2, 3e-2]))
    return {
        "aggregate": {"hamiltonian": hamiltonian, "dipoles": dipoles, "positions": rng.normal(0, 8, (sites, 3))},
        "bath": bath,
        "spectrum": {"range": [low, high], "points": 241, "signals": signals, "tolerance": tolerance},
        "disorder": {"site_fwhm": widths},
    }


def density(bath, omega):
    """Return J(ω), from the formulas of the manual."""
    total = np.zeros_like(omega)
    if part := bath.get("renger_marcus"):
        for weight, scale in ((0.8, 0.069 * 8.065543937), (0.5, 0.24 * 8.065543937)):
            shape = omega**5 * np.exp(-np.sqrt(omega / scale)) / (2 * math.factorial(7) * scale**4)
            total += part["huang_rhys"] * weight / 1.3 * shape
    if part := bath.get("log_normal"):
        shape = np.exp(-(np.log(omega / part["cutoff"]) ** 2) / (2 * part["sigma"] ** 2))
        total += part["huang_rhys"] * omega * shape / (part["sigma"] * np.sqrt(2 * np.pi))
    if part := bath.get("ohmic"):
        ratio = omega / part["cutoff"]
        total += part["reorganization"] * ratio ** part["power"] * np.exp(-ratio) / math.gamma(part["power"])
    if part := bath.get("brownian"):
        centre, damping = part["frequency"], part["damping"]
        height = 2 / np.pi * part["huang_rhys"] * centre**3 * damping
        total += height * omega / ((centre**2 - omega**2) ** 2 + (damping * omega) ** 2)
    return total


def correlation(bath, times):
    """Return α(t) by the midpoint rule, in steps that are fine against every scale of J and of the times."""
    omega = np.arange(0.125, 6000, 0.25)
    weights, thermal = 0.25 * density(bath, omega), bath["temperature"] * KELVIN
    coth = 1 / np.tanh(omega / (2 * thermal)) if thermal else 1.0
    return np.array([(weights * coth) @ np.cos(omega * t) - 1j * weights @ np.sin(omega * t) for t in times])


def pencil_exponents(bath, width, allowed):
    """Return the fewest exponents whose error in g(t), times the decay exp(−width² t²/2), stays below `allowed`.

    The same holds for the double integrals of δα(t) exp(iΔt), on which the rates at the gaps Δ depend.
    """
    step = 8e-4
    times = step * np.arange(int(min(max(5 / width, 0.15), 0.6) / step))
    alpha, half = correlation(bath, times), len(times) // 2
    basis = np.linalg.svd(np.array([alpha[i : i + half] for i in range(len(times) - half)]))[0]
    turns = np.exp(1j * np.outer(np.linspace(-600, 600, 61), times))
    for count in range(2, 30):
        rates = -np.log(np.linalg.eigvals(np.linalg.pinv(basis[:-1, :count]) @ basis[1:, :count])) / step
        rates = np.abs(rates.real) + 1j * rates.imag
        waves = np.exp(-np.outer(times, rates))
        prefactors = np.linalg.lstsq(waves, alpha, rcond=None)[0]
        missed = turns * (waves @ prefactors - alpha)
        once = step * (missed.cumsum(axis=1) - missed / 2 - missed[:, :1] / 2)
        error = np.abs(step * once.cumsum(axis=1) * np.exp(-((width * times) ** 2) / 2)).max()
        if error < allowed:
            break
    return prefactors, rates, error


def brute_force(tables, finer=FINER):
    """Return the spectra, and the uncertainty of each."""
    tolerance, widths = tables["spectrum"]["tolerance"], np.array(tables["disorder"]["site_fwhm"]) / FWHM
    prefactors, rates, missed = pencil_exponents(tables["bath"], np.sum(widths**-2.0) ** -0.5, tolerance / 30)
    given = {"prefactors": np.c_[prefactors.real, prefactors.imag], "frequencies": np.c_[-rates.imag, rates.real]}
    samples = FIRST_SAMPLES
    while True:
        job = hpc_hops.make_job(
            aggregate=tables["aggregate"],
            bath={"exponentials": given},
            spectrum=tables["spectrum"] | {"tolerance": tolerance / 2},
            disorder=tables["disorder"] | {"samples": samples, "seed": 1000},
        )
        with mock.patch.object(plan, "gains_by_window", return_value=False):
            result = hpc_hops.run(job, max_memory="1G")
        assert "window" not in result.counts
        excess = max(result.error_estimates.values()) * finer / tolerance
        if excess <= 1 or samples >= MOST_SAMPLES * finer:
            return result.signals, {name: claim + missed for name, claim in result.error_estimates.items()}
        samples = min(256 * math.ceil(samples * (1.15 * excess) ** 1.4 / 256), MOST_SAMPLES * finer)
