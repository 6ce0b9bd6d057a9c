"""The aggregates of the benchmarks, and the tools that they share.

A benchmark uses the package's public names wherever they serve. tests/test_benchmarks.py checks all others.
"""

from __future__ import annotations

import json
import os
import shlex
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest import mock

from hpc_hops.runtime.start import limit_threads, start

limit_threads()

import numpy as np  # noqa: E402

import hpc_hops  # noqa: E402

if TYPE_CHECKING:
    from hpc_hops.hierarchy.operator import Operator
    from hpc_hops.planning.plan import Plan

warnings.filterwarnings("ignore", "This is Redfield theory")  # It is asked for on purpose.

JOBS = Path(__file__).resolve().parents[1] / "jobs"
ABSORPTION = {"spectrum.signals": ["absorption"], "spectrum.tolerance": 1e-3}
MODE = {"bath.brownian": [{"frequency": 180, "reorganization": 39.6, "damping": 20}]}
# The environment before MPI starts in this process and leaves its traces there.
ENVIRONMENT = dict(os.environ)


def example(name: str, overrides: dict[str, Any] | None = None) -> hpc_hops.Job:
    return hpc_hops.load_job(JOBS / f"{name}.toml", overrides or {})


def job_with(tables: dict[str, Any], keys: dict[str, Any]) -> hpc_hops.Job:
    """Set keys such as "bath.temperature" in the tables, and return their job."""
    for path, value in keys.items():
        *parents, key = path.split(".")
        place = tables
        for parent in parents:
            place = place.setdefault(parent, {})
        place[key] = value
    return hpc_hops.make_job(**tables)


def antenna(sites: int, overrides: dict[str, Any] | None = None) -> hpc_hops.Job:
    """Return made-up chlorophylls on a jittered cubic lattice of 12.5 Å, with random orientations and energies."""
    rng = np.random.default_rng(sites)
    side = np.arange(np.ceil(sites ** (1 / 3)) + 2)
    lattice = np.stack(np.meshgrid(side, side, side), axis=-1).reshape(-1, 3) - side.mean()
    positions = 12.5 * lattice[np.argsort(np.linalg.norm(lattice, axis=1))[:sites]] + rng.uniform(-2, 2, (sites, 3))
    dipoles = rng.normal(size=(sites, 3))
    dipoles *= 4.5 / np.linalg.norm(dipoles, axis=1, keepdims=True)
    aggregate = {"energies": rng.normal(14800, 150, sites), "dipoles": dipoles, "positions": positions}
    tables = {
        "aggregate": aggregate | {"couplings": "point-dipole"},
        "bath": {"temperature": 300, "drude": {"reorganization": 35, "cutoff": 106.18}},
        "spectrum": {"range": [13800, 16000], "points": 551},
    }
    return job_with(tables, overrides or {})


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


def plan_of(job: hpc_hops.Job, bath_error: float | None = None) -> Plan:
    """Return the plan with which a run of the absorption begins. Its baths may be fitted to another error."""
    from hpc_hops.observables.absorption import Absorption
    from hpc_hops.planning.plan import fit_baths, make_plan

    observable = Absorption.of(job)
    return make_plan(observable, fit_baths(observable, bath_error))


@contextmanager
def operator_of(job: hpc_hops.Job) -> Iterator[Operator]:
    """Give the matrix of the converged or fixed hierarchy of a job without disorder, on all ranks. Collective."""
    comm = start()
    from hpc_hops.ensemble.single import SingleComplex
    from hpc_hops.hierarchy.operator import make_operator
    from hpc_hops.refinement.refine import refine
    from hpc_hops.workflows.launch import Options, runtime_for

    with runtime_for(job, comm, Options()) as runtime:
        plan = plan_of(job)
        truncation = refine(SingleComplex(plan), runtime)
    operator = make_operator(comm, truncation.matrix_on_all(plan.basis, comm))
    try:
        yield operator
    finally:
        operator.destroy()


@contextmanager
def wrapped(owner: object, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Within the block, a call of this function or method goes to `wrapper(original, *arguments)`."""
    original = getattr(owner, name)
    with mock.patch.object(owner, name, lambda *arguments, **keys: wrapper(original, *arguments, **keys)):
        yield


def error(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(values - exact).sum() / np.abs(exact).sum())


def peak_bytes() -> int:
    """Return the most memory that this process has held. This works on Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def launch(ranks: int, *words: object) -> tuple[str, float]:
    """Run Python with these arguments on new ranks. Return what it printed and the seconds that it took."""
    launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    began = time.perf_counter()
    command = [*launcher, sys.executable, *map(str, words)]
    done = subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, timeout=1800, check=True)
    return done.stdout, time.perf_counter() - began


def worker(script: str, ranks: int, *words: object) -> dict[str, Any]:
    """Return the figures that `script --worker ...` prints as JSON, with the wall time as "wall"."""
    output, seconds = launch(ranks, script, "--worker", *words)
    return {**json.loads(output.splitlines()[-1]), "wall": seconds}


def answer(figures: dict[str, Any]) -> None:
    """Print a worker's figures on rank 0, for `worker` to read."""
    if start().rank == 0:
        print(json.dumps(figures))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
