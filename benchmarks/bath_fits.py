"""How many exponents each route, and each of QuTiP's fitters, needs for the same error in a dimer's spectra.

    .venv/bin/python benchmarks/bath_fits.py [BATH]... [--errors 1e-2 1e-3 1e-4]

Every fit is judged alike, by the estimate that a run uses. Each of QuTiP's fitters gets the exact α(t) or its Fourier
transform on several grids, and its best grid counts. Terms of equal rate count as one, and a fit that grows does not
count. Without QuTiP 5.2 or later only the two routes are compared. Exit 1 if the default needs more than another.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import hpc_hops
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.fit.baths import fit_exponents
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Job
from hpc_hops.observables.absorption import Absorption

LENGTHS = (*range(1, 21), 23, 26, 30)
FITTERS = ("esprit", "prony", "espira-I", "espira-II", "aaa", "ps", "cf", "sd")
# These three call a general optimiser, which takes minutes for long fits. They return pairs of exponents.
MOST_TERMS = {"ps": 5, "cf": 3, "sd": 3}


def baths() -> dict[str, dict[str, Any]]:
    rng = np.random.default_rng(1)
    drude = [{"reorganization": 35, "cutoff": 106.18}]
    modes = {"frequency": np.sort(rng.uniform(50, 1600, 30)), "huang_rhys": rng.exponential(0.012, 30), "damping": 10}
    omega = np.linspace(0, 3000, 1501)
    peaks = sum(height / (1 + ((omega - at) / 40) ** 2) for at, height in ((250, 40), (750, 60), (1500, 110)))
    values = (0.4 * omega * np.exp(-omega / 150) + peaks * np.tanh(omega / 100)) * rng.normal(1, 0.05, len(omega))
    return {
        "drude-77K": {"temperature": 77, "drude": drude},
        "drude-0K": {"temperature": 0, "drude": drude},
        "drude-and-mode-77K": {
            "temperature": 77,
            "drude": drude,
            "brownian": [{"frequency": 180, "huang_rhys": 0.22, "damping": 20}],
        },
        "sub-ohmic-77K": {"temperature": 77, "ohmic": [{"reorganization": 30, "cutoff": 100, "power": 0.5}]},
        "b777-77K": {"temperature": 77, "renger_marcus": [{"huang_rhys": 0.5}]},
        "30-modes-77K": {"temperature": 77, "drude": drude, "modes": [modes]},
        "noisy-table-300K": {
            "temperature": 300,
            "table": [{"frequencies": omega, "values": values, "convention": "J"}],
        },
    }


def dimer(bath: dict[str, Any]) -> Job:
    aggregate = {"hamiltonian": [[12000, 100], [100, 12150]], "dipoles": [[1, 0, 0.2], [0.3, 0.9, 0.4]]}
    return hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum={"lorentzian_fwhm": 30})


def own_count(job: Job, route: str | None, error: float) -> int | None:
    job = replace(job, bath=replace(job.bath, fit=route))
    fitted = fit_exponents(Absorption.of(job).bath_problem, error)
    return len(fitted.exponents[0]) if fitted.met else None


def qutip_fits(surrogate: Surrogate, fitter: str) -> Iterator[Exponents]:
    """Yield fits of growing length on each grid."""
    from qutip import BosonicEnvironment  # type: ignore[import-not-found, import-untyped, unused-ignore]

    densities, temperature = surrogate.families[0].densities, surrogate.job.bath.temperature
    end = surrogate.times[np.flatnonzero(surrogate.monomers.cumulants[0].real < 7)[-1]]
    exact = exact_exponents(densities, temperature, 2 * end)
    scale = surrogate.reach  # QuTiP's optimisers expect numbers near 1.

    def density(omega: np.ndarray) -> np.ndarray:
        return np.pi * sum(part.J(np.abs(omega) * scale + 1e-9) for part in densities) / scale

    grids = [(0.25, 200), (0.5, 300), (1.0, 150), (1.0, 400)][:: 3 if fitter in MOST_TERMS else 1]
    if fitter == "espira-I":
        grids.append((0.6, 1500))
    for stretch, points in grids:
        if fitter in ("aaa", "ps", "sd"):
            half = np.union1d(np.linspace(0, 4 * stretch, points)[1:], np.geomspace(1e-3, 4 * stretch, 100))
            grid = half if fitter == "sd" else np.concatenate([-half[::-1], half])
            source = BosonicEnvironment.from_spectral_density(density, wMax=50, T=temperature / scale)
        else:
            grid = np.linspace(0, stretch * end * scale, points)
            # A Drude bath's α diverges at t = 0. Its mean over the first half step takes that place.
            values = exact.correlation(grid / scale) / scale**2
            values[0] = exact.correlation(np.linspace(0.005, 0.495, 50) * grid[1] / scale).mean() / scale**2
            source = BosonicEnvironment.from_correlation_function(values, tlist=grid, T=temperature / scale)
        for terms in range(1, MOST_TERMS[fitter] + 1) if fitter in MOST_TERMS else LENGTHS:
            for options in _options(fitter, terms):
                try:
                    found = source.approximate(fitter, grid, **options)[0].exponents
                # NumPy turns a NaN that reaches LAPACK into a SystemError.
                except (ArithmeticError, ValueError, RuntimeError, IndexError, TypeError, SystemError):
                    continue
                prefactors = np.array([term.coefficient for term in found], complex) * scale**2
                rates = np.array([term.exponent for term in found], complex) * scale
                fit = joined([Exponents(prefactors, rates.round(8))])
                kept = np.abs(fit.prefactors) > 1e-12 * np.abs(fit.prefactors).max(initial=0)
                if kept.any() and np.isfinite(fit.prefactors).all() and (fit.rates[kept].real >= 0).all():
                    yield Exponents(fit.prefactors[kept], fit.rates[kept])


def _options(fitter: str, terms: int) -> list[dict[str, Any]]:
    if fitter == "cf":
        return [{"Nr_max": terms, "Ni_max": terms, "target_rmse": None, "maxfev": 2000}]
    if fitter in ("ps", "sd"):
        extras = [{"Nk": count} for count in (1, 4, 12)] if fitter == "sd" else [{}]
        return [{"Nmax": terms, "target_rmse": None, "maxfev": 500, **extra} for extra in extras]
    return [{"Nmax": terms}] if fitter == "aaa" else [{"Nr": terms}]


def qutip_counts(job: Job, fitter: str, errors: list[float]) -> list[int | None]:
    surrogate = Absorption.of(job).bath_problem.surrogate()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        judged = [(len(fit), surrogate.errors([fit]).max()) for fit in qutip_fits(surrogate, fitter)]
    return [min((count for count, found in judged if found <= error), default=None) for error in errors]


def has_qutip() -> bool:
    try:
        from qutip import BosonicEnvironment
    except ImportError:
        return False
    return hasattr(BosonicEnvironment, "approximate")


def main() -> int:
    known = baths()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("baths", nargs="*", metavar="BATH", help=", ".join(known))
    parser.add_argument("--errors", nargs="+", type=float, default=[1e-2, 1e-3, 1e-4])
    arguments = parser.parse_args()
    if unknown := set(arguments.baths) - set(known):
        parser.error(f"no such bath: {', '.join(sorted(unknown))}")
    fitters = FITTERS if has_qutip() else ()
    print(f"Exponents for errors of {' / '.join(f'{error:g}' for error in arguments.errors)}; - is not reached.\n")
    print("| bath | " + " | ".join(["default", "spectral-density", *fitters, "seconds (default)"]) + " |")
    print("|---" * (len(fitters) + 4) + "|")
    beaten = False
    for name in arguments.baths or known:
        job = dimer(known[name])
        started = time.process_time()
        columns = [[own_count(job, None, error) for error in arguments.errors]]
        seconds = (time.process_time() - started) / len(arguments.errors)
        columns.append([own_count(job, "spectral-density", error) for error in arguments.errors])
        columns += [qutip_counts(job, fitter, arguments.errors) for fitter in fitters]
        counts = np.array([[count or np.inf for count in column] for column in columns])
        beaten |= bool((counts[0] > counts.min(axis=0)).any())
        cells = [" / ".join(str(count or "-") for count in column) for column in columns]
        print(f"| {name} | {' | '.join(cells)} | {seconds:.2f} |", flush=True)
    return int(beaten)


if __name__ == "__main__":
    sys.exit(main())
