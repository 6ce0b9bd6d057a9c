"""What a prepared model saves against a fresh run in the same process, and how smooth its spectra are."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import models
import numpy as np

import hpc_hops

CASES = {
    "FMO, 77 K, three signals": lambda: models.example("fmo"),
    "FMO, tolerance 1e-2": lambda: models.example("fmo", {"spectrum.tolerance": 1e-2}),
    "FMO with a 180 cm⁻¹ mode": models.MODELS["FMO with a 180 cm⁻¹ mode"],
    "FMO, disorder of 80 cm⁻¹, 1e-2": lambda: models.example(
        "fmo", {"disorder.site_fwhm": 80, "spectrum.tolerance": 1e-2}
    ),
    "antenna of 100": models.MODELS["antenna of 100"],
}
SHIFT = 10.0  # The deviation of the new site energies, in cm⁻¹.


def shortest_time(call: Callable[[], Any], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def roughness(model: hpc_hops.PreparedModel, direction: np.ndarray) -> float:
    """Return the relative residual of a cubic fitted to the absorption at nine site energies within about 0.5 cm⁻¹."""
    steps = np.linspace(-0.025, 0.025, 9)
    spectra = np.array([model.evaluate(site_energies=model.site_energies + x * direction).absorption for x in steps])
    rest = spectra - np.vander(steps, 4) @ np.polyfit(steps, spectra, 3)
    return float(np.abs(rest).sum(axis=1).max() / np.abs(spectra[4]).sum())


def measure(name: str) -> dict[str, float]:
    job = CASES[name]()
    figures = {"run": shortest_time(partial(hpc_hops.run, job), 4)}
    with hpc_hops.prepare(job) as model:
        shifts = np.random.default_rng(0).normal(0, SHIFT, job.aggregate.sites)
        energies = model.site_energies + shifts
        figures["energies"] = shortest_time(partial(model.evaluate, site_energies=energies), 6)
        figures["couplings"] = shortest_time(partial(model.evaluate, couplings=1.02 * model.couplings), 6)
        figures["refined"] = shortest_time(partial(model.refined, site_energies=energies), 3)
        return figures | {"rows": model.evaluate().rows, "roughness": roughness(model, shifts)}


def line(name: str) -> list[object]:
    found = models.worker(__file__, 2, name)
    ratios = (f"{found[call] / found['run']:.2f}" for call in ("energies", "couplings", "refined"))
    return [name, f"{found['rows']:,}", f"{found['run']:.2f} s", *ratios, f"{found['roughness']:.0e}"]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        models.answer(measure(sys.argv[2]))
    else:
        header = ["model", "rows", "run", "new energies", "new couplings", "refined", "roughness"]
        models.table(header, map(line, CASES))
