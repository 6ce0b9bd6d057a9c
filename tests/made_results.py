"""Results whose spectra and c(t) are known exactly, made without the hierarchy."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from hpc_hops.io.job.load import make_job
from hpc_hops.io.results.contents import Emission
from hpc_hops.model.exponents import Exponents
from hpc_hops.result import Result

AGGREGATE = {
    "hamiltonian": [[12000.0, 150.0], [150.0, 12300.0]],
    "dipoles": [[3.0, 0.0, 1.0], [1.0, 2.0, -2.0]],
    "positions": [[0.0, 0.0, 0.0], [2.0, 3.0, 9.0]],
}


def lorentzians(frequencies, energies, weights, fwhm):
    """Return Σ_k weights[..., k] i / (ω − E_k + iΓ/2)."""
    return np.asarray(weights) @ (1j / (frequencies - np.asarray(energies)[:, None] + 0.5j * fwhm))


def result_of(job, energies, weights, t_max=None, dt=1.0, **fields):
    """Return a result with lines at complex `energies`, with one row of `weights` for each signal. Times are in fs."""
    weights, origin = np.atleast_2d(weights), float(np.mean(np.diag(job.aggregate.hamiltonian)))
    values = lorentzians(job.spectrum.frequencies, energies, weights, job.spectrum.lorentzian_fwhm)
    if t_max is not None:
        time = dt * np.arange(round(t_max / dt) + 1) * job.units.femtosecond
        correlation = weights @ np.exp(-1j * np.outer(np.asarray(energies) - origin, time))
        fields |= {"time": time, "correlation": correlation, "method": "time"}
    signals = dict(zip(job.spectrum.signals, values.real, strict=True))
    return Result(job, fields.pop("status", "fixed"), signals, values[0].imag, origin=origin, **fields)


def excitons(job):
    """Return the energies of the bare Hamiltonian, and their weights in absorption, CD and LD along z."""
    energies, states = np.linalg.eigh(job.aggregate.hamiltonian)
    mu, centres = job.aggregate.dipoles, job.aggregate.positions
    rotation = np.einsum("nmx,nmx->nm", centres[:, None] - centres, np.cross(mu[:, None], mu))
    pairs = (mu @ mu.T, rotation, (mu * [-0.5, -0.5, 1]) @ mu.T)
    return energies, np.array([np.einsum("nk,nm,mk->k", states, pair, states) for pair in pairs])


def chiral_dimer(t_max=None, spectrum=(), **fields):
    """Return a result with two lines of 40 cm⁻¹ in all three signals."""
    grid = {"signals": ["absorption", "cd", "ld"], "range": [11500, 12800], "points": 651, "lorentzian_fwhm": 40}
    job = make_job(aggregate=AGGREGATE, spectrum=grid | dict(spectrum))
    return result_of(job, *excitons(job), t_max, **fields)


def emitting_dimer(temperature=300.0, stokes=120.0, t_max=None, spectrum=(), aggregate=AGGREGATE):
    """Return a result in which each exciton emits with its Boltzmann weight, `stokes` below where it absorbs.

    The emission's c(t) has its own step, and is half as long again.
    """
    grid = {"signals": ["absorption", "cd"], "range": [11300, 12800], "points": 751, "lorentzian_fwhm": 40}
    job = make_job(aggregate=aggregate, spectrum=grid | dict(spectrum))
    energies, weights = excitons(job)
    shares = np.exp(-(energies - energies[0]) / (0.6950348 * temperature))
    shares /= shares.sum()
    absorbed = result_of(job, energies, weights[:2], t_max)
    emitted = result_of(job, energies - stokes, shares * weights[:2], t_max and 1.5 * t_max, dt=1.5)
    populations = np.linalg.eigh(job.aggregate.hamiltonian)[1] ** 2 @ shares
    signals = absorbed.signals | {"fluorescence": emitted.absorption, "cpl": emitted.cd}
    return dataclasses.replace(
        absorbed,
        job=make_job(aggregate=aggregate, spectrum=grid | dict(spectrum) | {"signals": list(signals)}),
        signals=signals,
        emission=Emission(shares @ weights[0], populations, time=emitted.time, correlation=emitted.correlation),
    )


def converged_emission():
    """Return an `emitting_dimer` with a history and the parts of the error, for absorption and for emission."""
    result, full = emitting_dimer(), full_result()
    history = {"rows": np.array([30, 2500])}
    parts = {name: full.error_parts[name] for name in ("absorption", "cd")}
    for n, name in enumerate(("fluorescence", "cpl"), 1):
        history |= {f"estimate_{name}": n * np.array([9e-2, 4e-4]), f"change_{name}": n * np.array([np.nan, 5e-2])}
        parts[name] = {"bath": 1e-4 * n, "hierarchy": 2e-4 * n, "cooling": 7e-5 * n, "partition": 3e-5 * n}
    return dataclasses.replace(
        result,
        status="converged",
        history={key: values for key, values in full.history.items() if not key.endswith("_ld")},
        error_parts=parts,
        error_estimates={name: sum(part.values()) for name, part in parts.items()},
        emission=dataclasses.replace(result.emission, history=history, rows=2500),
    )


def full_result():
    """Return a result with every field filled."""
    shared = Exponents(np.array([1 + 2j, 3 - 1j]), np.array([50.0 + 0j, 5 - 180j]))
    names = ("absorption", "cd", "ld")
    history = {
        "rows": np.array([14, 90, 420]),
        "nonzeros": np.array([50, 700, 4000]),
        "seconds": np.array([0.1, 0.2, 1]),
    }
    for number, name in enumerate(names, 1):
        history[f"estimate_{name}"] = number * np.array([4e-2, 3e-3, 2e-4])
        history[f"change_{name}"] = number * np.array([np.nan, 2e-2, 1e-3])
    return chiral_dimer(
        t_max=50,
        status="converged",
        error_estimates={name: 2e-4 * number for number, name in enumerate(names, 1)},
        error_parts={
            name: {"bath": 5e-5 * n, "hierarchy": 1.5e-4 * n, "solver": 0.0} for n, name in enumerate(names, 1)
        },
        history=history,
        exponents=(shared, shared),
        ranks=3,
        groups=2,
        rows=420,
        nonzeros=5_000_000_000,
        timings={"total": 1.5, "selection": 0.5},
        counts={"products": 207.0},
        warnings=("λ looks large", "a second warning"),
        residuals=np.linspace(1e-6, 1e-5, 651),
    )


@functools.cache
def vibronic_dimer():
    """Return the job of an H-dimer with one undamped mode on each site at T = 0, and its exact lines."""
    levels, frequency, huang_rhys = 14, 1400.0, 0.6
    hamiltonian, dipoles = np.array([[18000.0, 600.0], [600.0, 18000.0]]), np.array([[1.0, 0, 0], [0.8, 0.6, 0]])
    lower, one = np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(levels)
    matrix = np.kron(hamiltonian, np.eye(levels**2))
    for site, mode in enumerate((np.kron(lower, one), np.kron(one, lower))):
        matrix += frequency * np.kron(np.eye(2), mode.T @ mode)
        matrix += frequency * np.sqrt(huang_rhys) * np.kron(np.diag(np.eye(2)[site]), mode + mode.T)
    energies, states = np.linalg.eigh(matrix)
    job = make_job(
        aggregate={"hamiltonian": hamiltonian, "dipoles": dipoles},
        bath={"temperature": 0, "brownian": [{"frequency": frequency, "huang_rhys": huang_rhys, "damping": 0}]},
        spectrum={"range": [15500, 24500], "points": 1801, "lorentzian_fwhm": 60},
    )
    return job, energies, ((dipoles.T @ states[:: levels**2]) ** 2).sum(axis=0)


def error(values, exact):
    return np.abs(values - exact).sum() / np.abs(exact).sum()
