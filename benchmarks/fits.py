"""How often a fit finds the true values from a random start, and how often they lie within its standard errors.

The data are computed at a fifth of the fit's tolerance, and get a new seeded noise each time. Each rank fits alone.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import models
import numpy as np

import hpc_hops
from hpc_hops.io.job.load import overridden

NOISE = 0.01  # Of the highest value.
COUNTS, DARK = 2000, 500  # Photons at the highest point, and in the detector's background.
ABSORBANCE, PHOTOMETRIC = 1.5, 1e-3  # The highest absorbance, and the noise of a transmittance.
ENERGY_SPREAD, FACTOR = 100.0, 1.5  # Of the starts around the truth: in cm⁻¹, and for a positive key.
NEAR_SPREAD = 20.0  # In cm⁻¹, for a fit without a search.
FOUND = 6  # Standard errors. A fit with all its values so close has found the true minimum.


# Each draws the keys of a [[fit.data]] from the frequencies and the line shape.
Draw = Callable[[np.ndarray, np.ndarray, np.random.Generator], dict[str, Any]]


def even(_frequencies: np.ndarray, shape: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    return {"values": shape / np.abs(shape).max() + rng.normal(0, NOISE, len(shape)), "quantity": "lineshape"}


def counts(frequencies: np.ndarray, shape: np.ndarray, rng: np.random.Generator, dark: int = 0) -> dict[str, Any]:
    rates = np.maximum(frequencies**5 * shape, 0)
    return {"values": rng.poisson(COUNTS * rates / rates.max() + dark), "quantity": "counts-per-nm"}


def normalised(frequencies: np.ndarray, shape: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    drawn = counts(frequencies, shape, rng, DARK)
    return drawn | {"values": (drawn["values"] - DARK) / COUNTS}


def transmittance(frequencies: np.ndarray, shape: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    passed = 10 ** (-ABSORBANCE * frequencies * shape / np.max(frequencies * shape))
    return {"values": rng.normal(passed, PHOTOMETRIC), "quantity": "transmittance"}


@dataclass(frozen=True)
class Case:
    """The site energies vary, and the `keys`. Each of the `spectra` has its own keys of [[fit.data]].

    A case that starts `near` the truth has no search, which makes it cheap enough for many draws.
    """

    example: str
    truth: dict[str, Any]
    spectra: list[dict[str, Any]]
    seeds: int
    keys: dict[str, float] = field(default_factory=dict)
    draw: Draw = even
    near: bool = False


TRIMER = {"aggregate.energies": [14980, 14750, 15090], "spectrum.points": 161}
MONOMER = {
    "aggregate": {"energies": 14900, "dipoles": [[4, 0, 0]]},
    "disorder": None,
    "spectrum": {"range": [14100, 15500], "points": 141, "gaussian_fwhm": 150},
}
EMITTED, ABSORBED = [{"signal": "fluorescence"}], [{"signal": "absorption"}]
CASES = {
    "trimer with disorder: absorption and CD, noise given": Case(
        "fit",
        TRIMER,
        [{"signal": name, "noise": NOISE} for name in ("absorption", "cd")],
        100,
        {"disorder.site_fwhm": 90},
    ),
    "trimer: absorption with a baseline and fluorescence, noise from the residuals": Case(
        "fit",
        TRIMER | {"disorder": None, "bath.temperature": 150},
        [{"signal": "absorption", "baseline": "linear"}, {"signal": "fluorescence"}],
        60,
        {"bath.drude.reorganization": 30},
    ),
    "FMO at 4 K: absorption, CD and LD, noise given": Case(
        "protein",
        {"spectrum.points": 276},
        [{"signal": name, "noise": NOISE} for name in ("absorption", "cd", "ld")],
        30,
    ),
    "monomer: even noise, from the residuals": Case("fit", MONOMER, ABSORBED, 200, near=True),
    "monomer: photon counts": Case("fit", MONOMER, EMITTED, 200, draw=counts, near=True),
    "monomer: counts less a dark background, normalised": Case(
        "fit", MONOMER, EMITTED, 200, draw=normalised, near=True
    ),
    "monomer: absorbance from a transmittance": Case("fit", MONOMER, ABSORBED, 200, draw=transmittance, near=True),
}


def one_fit(case: Case, job: hpc_hops.Job, exact: hpc_hops.Result, seed: int, comm: Any) -> dict[str, Any]:
    rng, hamiltonian, data = np.random.default_rng(seed), job.aggregate.hamiltonian, []
    for keys in case.spectra:
        data.append({"axis": exact.frequency, **case.draw(exact.frequency, exact.signals[keys["signal"]], rng), **keys})
    start = {key: value * FACTOR ** rng.normal() for key, value in case.keys.items()}
    spread = NEAR_SPREAD if case.near else ENERGY_SPREAD
    start["aggregate.hamiltonian"] = hamiltonian + np.diag(rng.normal(0, spread, len(hamiltonian)))
    start["fit"] = {
        "vary": ["site_energies", *case.keys],
        "data": data,
        "seed": seed,
        "starts": 0 if case.near else None,
    }
    began = time.perf_counter()
    result = hpc_hops.fit(overridden(job, start, "fit"), comm)
    deviations = (result.fit.values - [*np.diag(hamiltonian), *case.keys.values()]) / np.sqrt(
        np.diag(result.fit.covariance)
    )
    return {
        "deviations": deviations.tolist(),
        "seconds": time.perf_counter() - began,
        "warned": bool(
            result.fit.rivals or result.status != "converged" or not all(each.is_noise for each in result.fit.spectra)
        ),
    }


def measure(case: Case) -> list[dict[str, Any]]:
    from mpi4py import MPI

    signals = {"spectrum.signals": [keys["signal"] for keys in case.spectra]}
    job, world = models.example(case.example, case.truth | case.keys | signals), MPI.COMM_WORLD
    exact = hpc_hops.run(overridden(job, {"spectrum.tolerance": job.spectrum.tolerance / 5}, "data"))
    mine = [one_fit(case, job, exact, seed, MPI.COMM_SELF) for seed in range(world.rank, case.seeds, world.size)]
    return [each for part in world.allgather(mine) for each in part]


def line(name: str) -> list[object]:
    fits = models.worker(__file__, 2, name)["fits"]
    deviations = np.abs([each["deviations"] for each in fits])
    shares = (f"{np.mean(deviations < errors):.1%}" for errors in (1, 2))
    found, warned = np.sum(deviations.max(axis=1) < FOUND), sum(each["warned"] for each in fits)
    return [
        name,
        len(fits),
        found,
        warned,
        deviations.size,
        *shares,
        f"{np.median([each['seconds'] for each in fits]):.2g} s",
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        models.answer({"fits": measure(CASES[sys.argv[2]])})
    else:
        header = ["case", "fits", "found", "warned", "values", "within 1 error", "within 2", "one fit on one rank"]
        models.table(header, map(line, CASES))
