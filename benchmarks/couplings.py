"""What general couplings cost on two ranks, and that they cost other jobs nothing."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import proteins
from models import ENVIRONMENT, MODELS, answer, table, worker

import hpc_hops
from hpc_hops.parallel.start import start

ROOT = Path(__file__).resolve().parents[1]
REPEATS = 6  # The jobs that are compared take turns, and the fastest run of each counts.
ANTENNA, FMO = "antenna of 42, 77 K", "FMO, 4 K"
MODE = {"frequency": 180, "huang_rhys": 0.22, "damping": 20}

# For each model, keys to set. The first entry is what the others are compared with.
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
PLAIN = ("FMO, 77 K, three signals", "double ring of 27, 300 K", "antenna of 1,000", FMO, ANTENNA)


def job_of(name: str, change: str) -> hpc_hops.Job:
    if name in MODELS:
        return MODELS[name]()
    tables = proteins.MODELS[name]()
    for path, value in CHANGES[name][change].items():
        *parents, key = path.split(".")
        place = tables
        for parent in parents:
            place = place[parent]
        place[key] = value
    return hpc_hops.make_job(**tables)


def measure(name: str, change: str) -> None:
    result = hpc_hops.run(job_of(name, change), start(), max_memory=proteins.MEMORY)
    answer({"rows": result.rows, "status": result.status, "run": result.timings["total"], "from": hpc_hops.__file__})


def fastest(*calls: tuple[Path, str, str]) -> list[dict[str, Any]]:
    """Each has the folder of a package, a model and a change."""
    rounds = []
    for _ in range(REPEATS):
        rounds.append([])
        for folder, *words in calls:
            ENVIRONMENT["PYTHONPATH"] = str(folder)
            rounds[-1].append(run := worker(__file__, 2, *words))
            if run["status"] != "converged" or not Path(run["from"]).is_relative_to(folder):
                raise SystemExit(f"{words} gave {run}")
    return [
        runs[0] | {key: min(run[key] for run in runs) for key in ("wall", "run")} for runs in zip(*rounds, strict=True)
    ]


def ratios(run: dict[str, Any], other: dict[str, Any]) -> list[str]:
    return [f"{run['wall']:.2f} s", *(f"{run[key] / other[key]:.2f}" for key in ("wall", "run"))]


def general_rows() -> Iterator[list[str]]:
    for name, changes in CHANGES.items():
        runs = fastest(*((ROOT, name, change) for change in changes))
        for change, run in zip(changes, runs, strict=True):
            yield [name * (run is runs[0]), change, f"{run['rows']:,}", *ratios(run, runs[0])]


def plain_rows(folder: Path) -> Iterator[list[str]]:
    for name in PLAIN:
        without, run = fastest((folder, name, "independent"), (ROOT, name, "independent"))
        yield [name, f"{without['rows']:,}", f"{run['rows']:,}", *ratios(run, without)]


def build_without(folder: Path) -> bool:
    """Build the last version that has no general couplings there, if git knows it."""

    def git(*words: str) -> bytes:
        return subprocess.run(["git", "-C", ROOT, *words], capture_output=True, check=True).stdout

    try:
        first = git("log", "--diff-filter=A", "--format=%H", "--", "hpc_hops/job/coupling_keys.py").split()[-1]
        archive = git("archive", f"{first.decode()}^")
    except (OSError, IndexError, subprocess.CalledProcessError):
        return False
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    for words in (["setup.py", "-q", "build_ext", "--inplace"], ["-m", "compileall", "-q", "hpc_hops"]):
        subprocess.run([sys.executable, *words], cwd=folder, check=True)
    return True


def main() -> None:
    times = ["whole command", "ratio", "ratio without start-up"]
    table(["model", "couplings", "rows", *times], general_rows())
    with tempfile.TemporaryDirectory() as folder:
        if build_without(Path(folder)):
            table(["job with independent sites", "rows without the feature", "with", *times], plain_rows(Path(folder)))
        else:
            print("The second table needs the project's whole git history.")


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
