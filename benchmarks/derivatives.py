"""What the derivatives by all site energies cost in evaluations, and how far they are from differences."""

from __future__ import annotations

import sys
from functools import partial

import models
import numpy as np
import proteins
from prepared import shortest_time

import hpc_hops

EMITTING = {"spectrum.signals": ["fluorescence"], "spectrum.tolerance": 1e-2}
ZERO_KELVIN = {"bath.temperature": 0, "spectrum.gaussian_fwhm": 80}
CASES = {
    "FMO, 77 K, three signals": lambda: models.example("fmo"),
    "FMO, 4 K, disorder as an exponent": lambda: models.example("protein"),
    "FMO, 4 K, disorder sampled": lambda: models.example("protein", {"disorder.method": "sampling"}),
    "FMO with 62 modes, 77 K": lambda: hpc_hops.make_job(**proteins.MODELS["FMO with 62 modes, 77 K"]()),
    "double ring of 27, 300 K": models.MODELS["double ring of 27, 300 K"],
    "J-chain of 10, S = 0.6": models.MODELS["J-chain of 10, S = 0.6"],
    "J-chain of 60, 77 K, disorder sampled": lambda: hpc_hops.make_job(
        **proteins.MODELS["J-chain of 60, 77 K, 5e-2"]()
    ),
    "antenna of 100": models.MODELS["antenna of 100"],
    "antenna of 1,000": models.MODELS["antenna of 1,000"],
    "FMO, 77 K, fluorescence": lambda: models.example("fmo", {"spectrum.signals": ["fluorescence"]}),
    "FMO, 77 K, fluorescence with disorder": lambda: models.example("protein", EMITTING | {"bath.temperature": 77}),
    "antenna of 30, fluorescence with disorder": lambda: models.antenna(30, EMITTING | {"disorder.site_fwhm": 150}),
    "antenna of 96, 77 K, fluorescence with disorder, 2e-2": lambda: hpc_hops.make_job(
        **proteins.model(
            proteins.sites_of(models.antenna(96)), proteins.phonons(77), 140, [13900, 16100], "fluorescence", 2e-2
        )
    ),
    "antenna of 100, fluorescence": lambda: models.antenna(100, EMITTING),
    "antenna of 300, fluorescence": lambda: models.antenna(300, EMITTING),
    "FMO, 0 K, fluorescence with disorder": lambda: models.example("protein", EMITTING | {"bath.temperature": 0}),
    "antenna of 100, 0 K, fluorescence": lambda: models.antenna(100, EMITTING | ZERO_KELVIN),
}
# The finite differences take these steps in cm⁻¹ along a random direction, and the better one counts. A short step is
# spoilt by the solver's error, and a long one by the close energy levels of single samples.
STEPS = (0.3, 0.01)
SECONDS = 5  # An evaluation is repeated for about so long, up to nine times, and the best time counts.


def measure(name: str) -> dict[str, float]:
    from mpi4py import MPI

    with hpc_hops.prepare(CASES[name]()) as model:
        direction = np.random.default_rng(0).normal(size=len(model.site_energies))
        at = partial(model.evaluate, site_energies=model.site_energies)
        results = []
        repeats = MPI.COMM_WORLD.bcast(int(np.clip(SECONDS / shortest_time(at, 1), 1, 9)))
        plain, both = (
            shortest_time(at, repeats),
            shortest_time(lambda: results.append(at(derivatives=["site_energies"])), repeats),
        )
        found = results[0].derivatives
        errors = []
        for step in STEPS:
            above, below = (at(site_energies=model.site_energies + x * direction).signals for x in (step, -step))
            pairs = ((direction @ found[n]["site_energies"], (above[n] - below[n]) / (2 * step)) for n in found)
            errors.append(max(models.error(*pair) for pair in pairs))
    return {"seconds": plain, "ratio": both / plain, "error": min(errors)}


def line(name: str) -> list[object]:
    found = models.worker(__file__, 2, name)
    return [name, f"{found['seconds']:.2f} s", f"{found['ratio']:.1f}", f"{found['error']:.0e}"]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        models.answer(measure(sys.argv[2]))
    else:
        models.table(
            ["model", "one evaluation", "with derivatives, in evaluations", "from differences"], map(line, CASES)
        )
