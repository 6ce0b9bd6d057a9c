"""The estimated error of a bath's fit over its true error, on random aggregates of two to four sites.

    .venv/bin/python benchmarks/bath_estimate.py [--cases 40] [--seconds 15]

The true error is the difference between two converged runs: with the fit, and with a fit 30 times as accurate. A case
whose runs take too long is left out. Exit 1 if an estimate is below the true error.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from bath_fits import baths

import hpc_hops
from hpc_hops.bath.fit.baths import FittedBaths, fit_exponents
from hpc_hops.model.bath import Bath, BathPart
from hpc_hops.model.budget import BATH, budget_of
from hpc_hops.model.job import Job
from hpc_hops.observables.absorption import Absorption


def random_job(seed: int) -> tuple[str, Job]:
    rng = np.random.default_rng(seed)
    kinds = {name.rpartition("-")[0]: bath for name, bath in baths().items() if "modes" not in bath}
    kinds["strong-drude"] = {"drude": [{"reorganization": 200, "cutoff": 60}]}
    kinds["critical"] = {"brownian": [{"reorganization": 50, "frequency": 100, "damping": 200}]}
    name, temperature = str(rng.choice(list(kinds))), int(rng.choice([0, 77, 300]))
    sites, coupling = int(rng.choice([2, 2, 3, 4])), int(rng.choice([10, 50, 150, 400]))
    upper = np.triu(rng.normal(0, coupling, (sites, sites)), 1)
    hamiltonian = upper + upper.T + np.diag(rng.normal(12000, rng.choice([0, 100, 250]), sites))
    spectrum = {"signals": ["absorption", "cd", "ld"], "lorentzian_fwhm": rng.choice([10.0, 40.0]), "tolerance": 1e-2}
    if narrow := rng.random() < 0.3:
        centre = rng.normal(rng.choice(np.linalg.eigvalsh(hamiltonian)), 100)
        spectrum |= {"range": [centre - 50, centre + 50], "points": 101}
    geometry = {"dipoles": rng.normal(size=(sites, 3)), "positions": rng.normal(0, 8, (sites, 3))}
    bath = {**kinds[name], "temperature": temperature}
    job = hpc_hops.make_job(aggregate={"hamiltonian": hamiltonian, **geometry}, bath=bath, spectrum=spectrum)
    return f"{seed}: {name}, {temperature} K, {sites} sites, V ~ {coupling}{', narrow range' if narrow else ''}", job


def spectra(job: Job, fitted: FittedBaths, tolerance: float, seconds: float) -> np.ndarray:
    parts = tuple(BathPart(exponents.as_density(), (site,)) for site, exponents in enumerate(fitted.exponents))
    job = replace(job, bath=Bath(0.0, parts), spectrum=replace(job.spectrum, tolerance=tolerance))
    with tempfile.TemporaryDirectory() as directory:
        result = hpc_hops.run(job, output=Path(directory) / "result.h5", max_seconds=seconds)
    return np.array([result.signals[name] for name in job.spectrum.signals])


def ratios(job: Job, seconds: float) -> np.ndarray:
    """Return the estimated over the true error of each signal.

    As in a run, the estimate grows where the real spectrum is smaller than its surrogate.
    """
    problem = Absorption.of(job).bath_problem
    rough = fit_exponents(problem, budget_of(job).share(BATH))
    fine = fit_exponents(problem, rough.errors.max() / 30)
    right, found = (spectra(job, fitted, rough.errors.max() / 8, seconds) for fitted in (fine, rough))
    return np.asarray(
        rough.errors * np.maximum(rough.sizes, np.abs(right).sum(axis=1)) / np.abs(found - right).sum(axis=1)
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=15, help="the limit for one run")
    parser.add_argument("--seeds", type=int, nargs="+", help="only these cases")
    arguments = parser.parse_args()
    found = []
    seeds = arguments.seeds or range(arguments.cases)
    for seed in seeds:
        label, job = random_job(seed)
        try:
            found.append(ratios(job, arguments.seconds))
        except hpc_hops.Stopped:
            print(f"{label:<60}left out", flush=True)
        else:
            print(f"{label:<60}" + "".join(f"{ratio:7.1f}" for ratio in found[-1]), flush=True)
    if not found:
        return 1
    least, median, most = np.quantile(found, [0, 0.5, 1])
    print(f"\n{len(found)} of {len(seeds)} cases: least {least:.2f}, median {median:.1f}, most {most:.0f}")
    return int(least < 1)


if __name__ == "__main__":
    sys.exit(main())
