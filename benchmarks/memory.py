"""Peak memory for each row and rank, against what the program predicts before it commits to a hierarchy."""

from __future__ import annotations

import math
import sys

from models import MODE, MODELS, answer, example, peak_bytes, plan_of, table, worker
from proteins import MODELS as PROTEINS

import hpc_hops
from hpc_hops.runtime.memory import resident
from hpc_hops.runtime.start import start


def fixed(depth: int, pade_terms: int, **others: object) -> hpc_hops.Job:
    """Return FMO at a fixed depth, broadened so that few steps are needed."""
    keys = {
        "hierarchy.truncation": "depth",
        "hierarchy.depth": depth,
        "bath.pade_terms": pade_terms,
        "solver.groups": 1,
    }
    keys |= {"spectrum.lorentzian_fwhm": 600, "spectrum.points": 9, "spectrum.tolerance": 1e-2}
    return example("fmo", keys | {key.replace("__", "."): value for key, value in others.items()})


def protein(name: str, **disorder: str) -> hpc_hops.Job:
    tables = PROTEINS[name]()
    return hpc_hops.make_job(**tables | {"disorder": tables["disorder"] | disorder})


# Each case has its job, and the numbers of ranks on which the memory of all ranks is measured.
CASES = {
    "FMO, depth 5, shifted Lanczos": (lambda: fixed(5, 2), [1]),
    "FMO, depth 5, terminator": (lambda: fixed(5, 2, hierarchy__terminator=True), [1]),
    "FMO, depth 5, time": (lambda: fixed(5, 2, solver__method="time"), [1]),
    "FMO, depth 5, frequency": (lambda: fixed(5, 2, solver__method="frequency"), [1]),
    "monomer, depth 40": (
        lambda: example("monomer", {"hierarchy.depth": 40, "bath.pade_terms": 2, "spectrum.lorentzian_fwhm": 3000}),
        [1],
    ),
    "FMO with a mode, adaptive, 1e-5": (lambda: example("fmo", MODE | {"spectrum.tolerance": 1e-5}), [1]),
    "double ring, adaptive": (MODELS["double ring of 27, 300 K"], [1, 2]),
    "J-chain, adaptive": (MODELS["J-chain of 10, S = 0.6"], [1]),
    "antenna of 1,000, adaptive": (MODELS["antenna of 1,000"], [1]),
    "FMO, depth 5, samples in batches": (lambda: fixed(5, 2, disorder__site_fwhm=100, disorder__samples=8), [1]),
    "helix of 20, under a window": (lambda: protein("helix of 20 dyes, 300 K"), [1]),
    "J-chain of 60, multilevel Monte Carlo": (lambda: protein("J-chain of 60, 77 K, 5e-2", method="sampling"), [1]),
    "FMO, depth 7, shifted Lanczos": (lambda: fixed(7, 3, hierarchy__max_modes=5), [1, 2, 4]),
}
# On these numbers of ranks, the memory of the fullest rank is measured.
SPLIT = {
    "FMO, depth 7, shifted Lanczos": [2, 8, 16],
    "double ring, adaptive": [8],
    "helix of 20, under a window": [8],
    "J-chain, adaptive": [8],
    "FMO, depth 5, samples in batches": [4],
}


def measure(name: str) -> None:
    comm = start()
    from hpc_hops.hierarchy.rules import is_fixed
    from hpc_hops.planning.memory import bytes_needed, fullest_share, typical_size
    from hpc_hops.solvers.interface import Hints

    job = CASES[name][0]()
    plan = plan_of(job)
    before = resident()
    result = hpc_hops.run(job, comm)
    peaks = comm.allgather(peak_bytes() - before)
    if is_fixed(job.hierarchy):
        predicted = bytes_needed(plan, plan.basis.count(job.hierarchy, math.inf))
    else:
        predicted = bytes_needed(plan, typical_size(result.rows, result.nonzeros), refining=Hints())
    figures = {"rows": result.rows, "all": sum(peaks), "largest": max(peaks), "predicted": predicted}
    answer(figures | {"predicted for the largest": predicted * fullest_share(comm.size)})


def row(name: str, ranks: int) -> list[object]:
    run = worker(__file__, ranks, name)
    each = (f"{run[figure] / run['rows']:.0f}" for figure in ("all", "predicted"))
    return [name, ranks, f"{run['rows']:,}", *each, f"{run['largest'] / 2**20:,.0f} MB", f"{run['wall']:.0f} s"]


def fullest(name: str, ranks: int) -> list[object]:
    run = worker(__file__, ranks, name)
    share = run["largest"] / run["predicted for the largest"]
    return [name, ranks, f"{run['largest'] / 2**20:,.0f} MB", f"{share:.2f}"]


def main() -> None:
    header = ["hierarchy", "ranks", "rows", "bytes a row", "predicted", "largest rank", "run"]
    table(header, (row(name, ranks) for name, (_, counts) in CASES.items() for ranks in counts))
    header = ["hierarchy", "ranks", "fullest rank", "over its prediction"]
    table(header, (fullest(name, ranks) for name, counts in SPLIT.items() for ranks in counts))


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1:2] == ["--worker"] else main()
