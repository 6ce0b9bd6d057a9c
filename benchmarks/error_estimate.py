"""How the claimed error compares with the true one, on seeded random aggregates with exact spectra."""

from __future__ import annotations

import argparse
import pickle
import sys
from pathlib import Path

import numpy as np

import hpc_hops

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import emitting_aggregates
import general_aggregates
import random_aggregates
from oracles import error

# Each kind of aggregate has the module that makes it, and the number that are run.
KINDS = dict.fromkeys(random_aggregates.KINDS, (random_aggregates, 70))
KINDS |= dict.fromkeys(emitting_aggregates.KINDS, (emitting_aggregates, 15))
KINDS |= dict.fromkeys(general_aggregates.KINDS, (general_aggregates, 10))


def computed(tables: dict[str, dict], seed: int, displaced: float) -> hpc_hops.Result:
    """Run the job, or refine it from a model whose site energies and couplings are `displaced` at random."""
    job = hpc_hops.make_job(**tables)
    if not displaced:
        return hpc_hops.run(job, max_memory="1G")
    rng, energies = np.random.default_rng(seed), np.diag(job.aggregate.hamiltonian)
    couplings = job.aggregate.hamiltonian - np.diag(energies)
    start = np.diag(rng.normal(energies, displaced)) + couplings * rng.normal(1, displaced / 500)
    job = hpc_hops.make_job(**tables | {"aggregate": tables["aggregate"] | {"hamiltonian": start}})
    with hpc_hops.prepare(job, max_memory="1G") as model:
        return model.refined(site_energies=energies, couplings=couplings).evaluate()


def measure(
    kind: str, seed: int, overrides: dict[str, dict], cache: Path | None, displaced: float
) -> tuple[str, float, float]:
    """Return the status, and the true error of the worst signal over the claimed one and over the tolerance."""
    maker = KINDS[kind][0]
    tables = maker.random_tables(kind, seed)
    stored = cache and cache / f"{kind}-{seed}.pickle"
    exact, uncertainty = (
        pickle.loads(stored.read_bytes()) if stored and stored.exists() else maker.exact_spectra(kind, tables)
    )
    if stored:
        stored.write_bytes(pickle.dumps((exact, uncertainty)))
    tolerance = tables["spectrum"]["tolerance"]
    if not uncertainty < tolerance / 10:
        return "no reference", np.nan, np.nan
    result = computed(tables | overrides, seed, displaced)
    errors = {name: error(values, exact[name]) for name, values in result.signals.items() if name in exact}
    # A claim far below the reference's own uncertainty cannot be judged by it.
    worst = max(errors, key=lambda name: errors[name] / max(result.error_estimates[name], 2 * uncertainty))
    ratio = errors[worst] / max(result.error_estimates[worst], 2 * uncertainty)
    parts = " ".join(f"{source} {part:.1e}" for source, part in result.error_parts[worst].items())
    outcome = f"{result.status:13} {(result.emission or result).rows:8} rows"
    print(f"{kind:9} {seed:3} {outcome}  {worst:12} {errors[worst]:.1e} = {ratio:.2f} × ({parts})", flush=True)
    return result.status, ratio, max(errors.values()) / tolerance


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--each", type=int, help="aggregates of each kind; 70 for absorption, 15 for emission, 10 if general"
    )
    parser.add_argument(
        "--first", type=int, default=3000, help="the first seed; those below 3000 served to set the estimator"
    )
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    parser.add_argument("--truncation", default="adaptive")
    parser.add_argument("--method", default="sweep")
    parser.add_argument("--displaced", type=float, default=0, help="refine a model prepared so many cm⁻¹ away")
    parser.add_argument("--cache", type=Path, help="a folder of your own that keeps the exact spectra")
    options = parser.parse_args()
    overrides = {"hierarchy": {"truncation": options.truncation}, "solver": {"method": options.method}}
    outcomes = {
        kind: [
            measure(kind, options.first + number, overrides, options.cache, options.displaced)
            for number in range(options.each or KINDS[kind][1])
        ]
        for kind in options.kinds
    }
    makers = {"absorption": random_aggregates, "emission": emitting_aggregates, "general": general_aggregates}
    for group, maker in makers.items():
        if rows := [outcome for kind in options.kinds if kind in maker.KINDS for outcome in outcomes[kind]]:
            outcomes[f"all {group}"] = rows
    failed = False

    print("\n| kind | judged | converged | true/claimed: 5 % | median | 95 % | largest | largest true/tolerance |")
    print("|---|---|---|---|---|---|---|---|")
    for kind, rows in outcomes.items():
        ratios = np.array([ratio for status, ratio, _ in rows if status != "no reference"])
        shares = [share for status, _, share in rows if status == "converged"]
        figures = " | ".join(f"{figure:.2f}" for figure in (*np.percentile(ratios, [5, 50, 95, 100]), max(shares)))
        print(f"| {kind} | {len(ratios)} | {len(shares)} | {figures} |")
        failed |= bool(max(shares) > 1 or ratios.max() > 1)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
