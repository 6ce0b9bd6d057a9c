"""Whole adaptive runs at a tolerance of 1e-3 on two ranks: their size, time and memory, and what selection costs."""

from __future__ import annotations

import sys

from models import MODELS, answer, peak_bytes, table, worker

import hpc_hops
from hpc_hops.runtime.memory import resident
from hpc_hops.runtime.start import start


def measure(name: str) -> None:
    comm = start()
    job = MODELS[name]()
    from hpc_hops.calculation import whole_job  # noqa: F401  The imports must not count as memory of the run.

    before = resident()
    result = hpc_hops.run(job, comm)
    figures = {"rows": result.rows, "nonzeros": result.nonzeros, "memory": comm.allreduce(peak_bytes() - before)}
    answer({**figures, **result.timings, "error": max(result.error_estimates.values())})


def row(name: str) -> list[str]:
    run = min((worker(__file__, 2, name) for _ in range(2)), key=lambda run: run["wall"])
    start_up = run["wall"] - run["total"] + run["bath"]
    times = (f"{seconds:.2f} s" for seconds in (run["wall"], start_up, run["solve"], run["selection"]))
    sizes = f"{run['rows']:,}", f"{run['nonzeros']:,}", f"{run['error']:.1e}", f"{run['memory'] / 2**20:.0f} MB"
    return [name, *sizes, *times, f"{(run['wall'] - start_up) / run['solve']:.1f}"]


def main() -> None:
    sizes = ["model", "rows", "nonzeros", "estimate", "memory"]
    times = ["whole run", "start-up and fit", "last solve", "scoring and growth", "(whole − start-up) / last solve"]
    table(sizes + times, map(row, MODELS))


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1:2] == ["--worker"] else main()
