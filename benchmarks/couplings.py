"""What general couplings cost on two ranks."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import proteins
from models import answer, job_with, table, worker

import hpc_hops
from hpc_hops.runtime.start import start

REPEATS = 6  # The jobs that are compared take turns, and the fastest run of each counts.
ANTENNA = "antenna of 42, 77 K"
FMO = "FMO, 4 K"
MODE = {"frequency": 180, "huang_rhys": 0.22, "damping": 20}

# These are the keys to set in each model. The other entries are compared with the first.
CHANGES: dict[str, dict[str, dict[str, Any]]] = {
    ANTENNA: {
        "independent": {},
        "phonons correlated over 5 Å": {"bath.renger_marcus.correlation_length": 5},
        "disorder correlated over 5 Å": {"disorder.correlation_length": 5},
        "both": {"bath.renger_marcus.correlation_length": 5, "disorder.correlation_length": 5},
        "phonons correlated over 20 Å": {"bath.renger_marcus.correlation_length": 20},
        "both, over an infinite length": {
            "bath.renger_marcus.correlation_length": np.inf,
            "disorder.correlation_length": np.inf,
        },
    },
    FMO: {
        "independent": {},
        "a mode on each site": {"bath.brownian": MODE},
        "that mode, shared with equal weights": {"bath.brownian": MODE | {"shared": True}},
        "that mode, shared with alternating signs": {"bath.brownian": MODE | {"shared": [1, -1, 1, -1, 1, -1, 1]}},
        "a weak mode on two bonds": {"bath.brownian": MODE | {"huang_rhys": 0.02, "bonds": [[1, 2], [3, 4]]}},
        "couplings spread by 15 cm⁻¹": {"disorder.coupling_fwhm": 15},
        "magnetic dipoles": {"aggregate.magnetic_dipoles": np.random.default_rng(7).normal(0, 0.1, (7, 3))},
    },
}


def measure(name: str, change: str) -> None:
    job = job_with(proteins.MODELS[name](), CHANGES[name][change])
    result = hpc_hops.run(job, start(), max_memory=proteins.MEMORY)
    answer({"rows": result.rows, "status": result.status, "run": result.timings["total"]})


def fastest(name: str) -> list[dict[str, Any]]:
    """Return the figures for each change of this model, with the shortest of its times."""
    rounds = [[worker(__file__, 2, name, change) for change in CHANGES[name]] for _ in range(REPEATS)]
    if failed := [run for runs in rounds for run in runs if run["status"] != "converged"]:
        raise SystemExit(f"{name} gave {failed[0]}")
    return [
        runs[0] | {key: min(run[key] for run in runs) for key in ("wall", "run")} for runs in zip(*rounds, strict=True)
    ]


def general_rows() -> Iterator[list[str]]:
    for name, changes in CHANGES.items():
        runs = fastest(name)
        for change, run in zip(changes, runs, strict=True):
            ratios = (f"{run[key] / runs[0][key]:.2f}" for key in ("rows", "wall", "run"))
            yield [name if run is runs[0] else "", change, *ratios]


def main() -> None:
    table(["model", "couplings", "rows", "time", "time without start-up"], general_rows())


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
