"""How the claimed error compares with the true one on cold, disordered aggregates, against sampling by brute force."""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from models import error, table

import hpc_hops

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from cold_aggregates import brute_force, cold_tables

MOST_SECONDS = 60  # A reference is given up after so long.
NEAR = 0.9  # If an error exceeds this share of its claim, the reference is made again with less noise.
FINEST = 10  # Its estimate is then the tolerance over this.
METHODS = {"default": {}, "sampling": {"method": "sampling"}}


def reference(seed: int, cache: Path | None) -> tuple[dict[str, np.ndarray], dict[str, float]] | None:
    """Return the spectra by brute force, or None if that is too slow, as where its exponents cancel each other."""
    stored = cache and cache / f"cold-{seed}.pickle"
    if stored and stored.exists():
        return pickle.loads(stored.read_bytes())
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            found = pool.apply_async(brute_force, [cold_tables(seed)]).get(MOST_SECONDS)
        except multiprocessing.TimeoutError:
            found = None
    if stored:
        stored.write_bytes(pickle.dumps(found))
    return found


def measure(
    seed: int, found: tuple[dict[str, np.ndarray], dict[str, float]] | None
) -> dict[str, tuple[str, bool, float, float, float]]:
    """Return for each method the status, whether it sampled, the worst error over its claim and over the tolerance,
    and the time. The reference's own error is left in, so the ratios are too high, if anything.
    """
    tables = cold_tables(seed)
    tolerance = tables["spectrum"]["tolerance"]
    if found is None or max(found[1].values()) > tolerance / 2:
        print(f"{seed:4} no reference", flush=True)
        return {}
    exact, outcomes = found[0], {}
    for method, keys in METHODS.items():
        began = time.perf_counter()
        result = hpc_hops.run(hpc_hops.make_job(**tables | {"disorder": tables["disorder"] | keys}), max_memory="1G")
        seconds = time.perf_counter() - began
        if any(error(result.signals[name], exact[name]) > NEAR * result.error_estimates[name] for name in exact):
            exact = brute_force(tables, FINEST)[0]
        errors = {name: error(result.signals[name], exact[name]) for name in exact}
        worst = max(errors, key=lambda name: errors[name] / result.error_estimates[name])
        ratio, sampled = errors[worst] / result.error_estimates[worst], "samples" in result.counts
        parts = " ".join(
            f"{source} {part:.1e}" for source, part in result.error_parts[worst].items() if part > tolerance / 100
        )
        size = f"{result.status:13} {result.rows:8} rows {seconds:5.1f} s"
        print(f"{seed:4} {method:8} {size}  {worst:10} {errors[worst]:.1e} = {ratio:.2f} × ({parts})", flush=True)
        outcomes[method] = result.status, sampled, ratio, max(errors.values()) / tolerance, seconds
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=116, help="the number of aggregates")
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--cache", type=Path, help="a folder of your own that keeps the references")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    with ThreadPoolExecutor(2) as threads:  # Before MPI starts in this process.
        references = list(threads.map(partial(reference, cache=options.cache), seeds))
    found = list(filter(None, map(measure, seeds, references)))
    rows, failed = [], False
    for method in METHODS:
        statuses, sampled, ratios, shares, seconds = map(np.array, zip(*(each[method] for each in found), strict=True))
        met = statuses == "converged"
        figures = (*np.percentile(ratios, [5, 50, 95, 100]), shares[met].max())
        times = f"{np.median(seconds):.1f} s", f"{seconds.max():.0f} s"
        rows.append([method, len(met), met.sum(), sampled.sum(), *(f"{figure:.2f}" for figure in figures), *times])
        failed |= shares[met].max() > 1 or ratios.max() > 1
    print()
    ratios_heading = ["true/claimed: 5 %", "median", "95 %", "largest", "largest true/tolerance"]
    table(["method", "judged", "converged", "sampled", *ratios_heading, "median time", "longest"], rows)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
