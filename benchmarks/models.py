"""The aggregates of the benchmarks, and what the benchmarks share."""

from __future__ import annotations

import json
import os
import shlex
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from hpc_hops.runtime.start import limit_threads

limit_threads()

import numpy as np  # noqa: E402

import hpc_hops  # noqa: E402

warnings.filterwarnings("ignore", "This is the standard theory of excitons")  # It is asked for on purpose.

JOBS = Path(__file__).resolve().parents[1] / "jobs"
ABSORPTION = {"spectrum.signals": ["absorption"], "spectrum.tolerance": 1e-3}
MODE = {"bath.brownian": [{"frequency": 180, "reorganization": 39.6, "damping": 20}]}
# The environment before MPI starts in this process and leaves its traces there.
ENVIRONMENT = dict(os.environ)


def example(name: str, overrides: dict[str, Any] | None = None) -> hpc_hops.Job:
    return hpc_hops.load_job(JOBS / f"{name}.toml", overrides or {})


def antenna(sites: int) -> hpc_hops.Job:
    """Made-up chlorophylls on a jittered cubic lattice of 12.5 Å, with random orientations and energies."""
    rng, side = np.random.default_rng(sites), np.arange(np.ceil(sites ** (1 / 3)) + 2)
    lattice = np.stack(np.meshgrid(side, side, side), axis=-1).reshape(-1, 3) - side.mean()
    positions = 12.5 * lattice[np.argsort(np.linalg.norm(lattice, axis=1))[:sites]] + rng.uniform(-2, 2, (sites, 3))
    dipoles = rng.normal(size=(sites, 3))
    dipoles *= 4.5 / np.linalg.norm(dipoles, axis=1, keepdims=True)
    aggregate = {"energies": rng.normal(14800, 150, sites), "dipoles": dipoles, "positions": positions}
    return hpc_hops.make_job(
        aggregate=aggregate | {"couplings": "point-dipole"},
        bath={"temperature": 300, "drude": {"reorganization": 35, "cutoff": 106.18}},
        spectrum={"range": [13800, 16000], "points": 551},
    )


def chain() -> hpc_hops.Job:
    bath = {"drude": {"reorganization": 100, "cutoff": 100}, "temperature": 300}
    bath["brownian"] = {"frequency": 1400, "reorganization": 840, "damping": 100}
    hamiltonian = 18000 * np.eye(10) - 600 * (np.eye(10, k=1) + np.eye(10, k=-1))
    aggregate = {"hamiltonian": hamiltonian, "dipoles": [[0, 0, 1]] * 10}
    return hpc_hops.make_job(aggregate=aggregate, bath=bath, spectrum={"range": [14500, 24000], "points": 951})


MODELS: dict[str, Callable[[], hpc_hops.Job]] = {
    "FMO, 77 K, three signals": lambda: example("fmo"),
    "FMO with a 180 cm⁻¹ mode": lambda: example("fmo", ABSORPTION | MODE),
    "double ring of 27, 300 K": lambda: example(
        "double-ring", ABSORPTION | {"bath.drude": [{"reorganization": 100, "cutoff": 53}]}
    ),
    "J-chain of 10, S = 0.6": chain,
    "antenna of 100": lambda: antenna(100),
    "antenna of 300": lambda: antenna(300),
    "antenna of 1,000": lambda: antenna(1000),
}


def error(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(values - exact).sum() / np.abs(exact).sum())


def peak_bytes() -> int:
    """The most that this process has held. Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def launch(ranks: int, *words: object) -> tuple[str, float]:
    """Run Python with these arguments on new ranks. Returns what it printed and the seconds that it took."""
    launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    began = time.perf_counter()
    command = [*launcher, sys.executable, *map(str, words)]
    done = subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, timeout=1800, check=True)
    return done.stdout, time.perf_counter() - began


def worker(script: str, ranks: int, *words: object) -> dict[str, Any]:
    """The figures that `script --worker ...` prints as JSON, with the wall time as "wall"."""
    output, seconds = launch(ranks, script, "--worker", *words)
    return {**json.loads(output.splitlines()[-1]), "wall": seconds}


def answer(figures: dict[str, Any]) -> None:
    """The other end of `worker`: rank 0 prints them."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
