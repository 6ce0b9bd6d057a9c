"""Whole commands for cold, disordered and structured models on two ranks, by the default method and by others.

The brackets hold the difference from the default method's spectra.
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from models import answer, antenna, error, example, peak_bytes, table, worker

import hpc_hops
from hpc_hops.runtime.start import start

MOST_SECONDS = 30  # Any method but the default is given up after so long.
MEMORY = "2G"  # Each rank may use so much.
Tables = dict[str, Any]


def sites_of(job: hpc_hops.Job) -> Tables:
    aggregate = job.aggregate
    return {"hamiltonian": aggregate.hamiltonian, "dipoles": aggregate.dipoles, "positions": aggregate.positions}


def model(
    aggregate: Tables, bath: Tables, fwhm: float, ends: list[float], signals: str, tolerance: float = 0.01
) -> Tables:
    spectrum = {"range": ends, "points": 351, "signals": ["absorption", *signals.split()], "tolerance": tolerance}
    return {"aggregate": aggregate, "bath": bath, "spectrum": spectrum, "disorder": {"site_fwhm": fwhm}}


def phonons(temperature: float, factor: float = 0.5) -> Tables:
    return {"temperature": temperature, "renger_marcus": {"huang_rhys": factor}}


def modes(count: int, damping: float) -> Tables:
    """Return made-up modes like a bacteriochlorophyll's, up to 1,700 cm⁻¹. Their Huang-Rhys factors sum to 1/3."""
    rng = np.random.default_rng(count)
    frequencies = np.sort(rng.uniform(50, 1700, count))
    return {"frequency": frequencies, "huang_rhys": rng.dirichlet(np.ones(count)) / 3, "damping": damping}


def dyes(temperature: float, reorganization: float, factor: float) -> Tables:
    mode = {"frequency": 1400, "huang_rhys": factor, "damping": 50}
    return {"temperature": temperature, "drude": {"reorganization": reorganization, "cutoff": 100}, "brownian": mode}


def stack(sites: int, energy: float, coupling: float, twist: float) -> Tables:
    angles, heights = np.radians(twist) * np.arange(sites), 3.5 * np.arange(sites)
    return {
        "hamiltonian": energy * np.eye(sites) + coupling * (np.eye(sites, k=1) + np.eye(sites, k=-1)),
        "dipoles": 8 * np.c_[np.cos(angles), np.sin(angles), 0 * angles],
        "positions": np.c_[0 * angles, 0 * angles, heights],
    }


def tabulated(omega: np.ndarray, values: np.ndarray, fwhm: float) -> Tables:
    return {
        "aggregate": {"hamiltonian": [[12000]], "dipoles": [[1, 0, 0]]},
        "bath": {"temperature": 77, "table": {"frequencies": omega, "values": values, "convention": "J"}},
        "spectrum": {"range": [11400, 14000], "points": 1301, "lorentzian_fwhm": fwhm},
    }


def ten_peaks() -> Tables:
    omega, centres = np.arange(0.5, 1200, 0.5), 100.0 * np.arange(1, 11)[:, None]
    shapes = np.exp(-((omega - centres) ** 2) / 4) / np.sqrt(4 * np.pi)
    return tabulated(omega, (0.03 * centres**2 * shapes).sum(axis=0), 30)


def long_table() -> Tables:
    omega = np.arange(10.0, 30001, 10)
    return tabulated(omega, 2 / np.pi * 8 * 450 * omega / (omega**2 + 450**2), 10)


def photosystem() -> Tables:
    """Return a model with the size and the bath of photosystem I, and no disorder."""
    spectrum = {"range": [13000, 18000], "points": 501, "signals": ["absorption", "cd", "ld"], "tolerance": 0.01}
    return {"aggregate": sites_of(antenna(96)), "bath": phonons(300) | {"modes": modes(69, 5)}, "spectrum": spectrum}


def fmo() -> Tables:
    return sites_of(example("fmo"))


MODELS: dict[str, Callable[[], Tables]] = {
    "FMO, 4 K": lambda: model(fmo(), phonons(4), 100, [11900, 13000], "cd ld"),
    "FMO with 62 modes, 77 K": lambda: model(
        fmo(), phonons(77, 0.29) | {"modes": modes(62, 10)}, 100, [11700, 14500], "cd"
    ),
    "antenna of 42, 77 K": lambda: model(sites_of(antenna(42)), phonons(77), 140, [13900, 16100], "cd"),
    "antenna of 312, 300 K": lambda: model(sites_of(antenna(312)), phonons(300), 140, [13500, 16400], "cd"),
    "double ring of 27, 77 K, 2e-2": lambda: model(
        sites_of(example("double-ring")),
        {"temperature": 77, "drude": {"reorganization": 100, "cutoff": 53}},
        400,
        [10800, 13600],
        "cd",
        0.02,
    ),
    "J-chain of 60, 77 K, 5e-2": lambda: model(
        stack(60, 18000, -600, 0), dyes(77, 100, 0.3), 200, [15900, 18700], "", 0.05
    ),
    "helix of 20 dyes, 300 K": lambda: model(stack(20, 20000, 650, 28), dyes(300, 250, 0.6), 500, [16000, 26000], "cd"),
    "antenna of 96 with 69 modes, 300 K, no disorder": photosystem,
    "monomer, a table of ten peaks, 1e-3": ten_peaks,
    "monomer, a table to 30,000 cm⁻¹, 1e-3": long_table,
}


def on_one_level() -> AbstractContextManager[object]:
    """Within the block, all samples are solved on the largest hierarchy, as in plain Monte Carlo."""
    from hpc_hops.ensemble import multilevel

    return mock.patch.object(multilevel, "cheapest_combination", lambda trials, _allowed: (len(trials) - 1,))


def measure(name: str, method: str, folder: str) -> None:
    comm = start()
    tables = MODELS[name]()
    if method == "redfield":
        tables["solver"] = {"method": "excitons"}
    elif method != "default":
        tables["disorder"]["method"] = "sampling"
    limits = {"max_memory": MEMORY, "max_seconds": None if method == "default" else MOST_SECONDS}
    try:
        with on_one_level() if method == "plain" else nullcontext():
            result = hpc_hops.run(hpc_hops.make_job(**tables), comm, output=Path(folder, f"{method}.h5"), **limits)
    except hpc_hops.Stopped:
        answer({})
    else:
        answer({"status": result.status, "memory": max(comm.allgather(peak_bytes()))})


def estimate_of(result: hpc_hops.Result, estimate: float) -> str:
    return f"{estimate:.1e}" if result.status == "converged" else f"{estimate:.1e} (not converged)"


def row(name: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        first = worker(__file__, 2, name, "default", folder)
        exact = hpc_hops.load_result(Path(folder, "default.h5"))

        def other(method: str) -> str:
            if method != "redfield" and exact.job.disorder is None:
                return ""
            run = worker(__file__, 2, name, method, folder)
            if "status" not in run:
                return f"over {MOST_SECONDS} s"
            result = hpc_hops.load_result(Path(folder, f"{method}.h5"))
            apart = max(error(result.signals[signal], values) for signal, values in exact.signals.items())
            return f"{run['wall']:.1f} s ({apart:.1e})"

        disorder = "sampling" if "samples" in exact.counts else "exponent" if exact.job.disorder else ""
        estimate = estimate_of(exact, max(exact.error_estimates.values()))
        sizes = f"{exact.counts['window']:,.0f} fs", max(map(len, exact.exponents)), f"{exact.rows:,}", estimate
        costs = f"{first['memory'] / 2**20:.0f} MB", f"{first['wall']:.1f} s"
        return [name, disorder, *map(str, sizes), *costs, *map(other, ("multilevel", "plain", "redfield"))]


def main() -> None:
    default = ["model", "disorder", "window", "exponents", "rows", "estimate", "memory a rank", "time"]
    table([*default, "multilevel Monte Carlo", "plain Monte Carlo", "Redfield theory"], map(row, MODELS))


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
