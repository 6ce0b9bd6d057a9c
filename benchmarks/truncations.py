"""The errors of the truncation rules at equal numbers of rows, and what the terminator gains."""

from __future__ import annotations

from dataclasses import replace

from models import ABSORPTION, MODE, error, example, plan_of, table

# isort: split
import numpy as np

import hpc_hops
from hpc_hops.model.job import Hierarchy

SIZES = (1_000, 10_000, 100_000)
FINEST = 5e-6  # The tolerance of the reference.
RULES = {
    "depth": Hierarchy("depth"),
    "depth, terminator": Hierarchy("depth", terminator=True),
    "energy": Hierarchy("energy"),
    "energy, terminator": Hierarchy("energy", terminator=True),
    "depth, 2 particles": Hierarchy("depth", max_particles=2),
    "depth, 2 modes": Hierarchy("depth", max_modes=2),
}


def compare_rules(overrides: dict) -> None:
    """Give each rule the most rows within each size. All have the same exponents, so only the truncation differs."""
    job = example("fmo", ABSORPTION | overrides | {"bath.pade_terms": 2})
    exponents = plan_of(job, bath_error=1.0).baths.exponents[0]
    given = {
        "prefactors": np.column_stack([exponents.prefactors.real, exponents.prefactors.imag]),
        "frequencies": np.column_stack([-exponents.rates.imag, exponents.rates.real]),
    }
    job = example("fmo", ABSORPTION | {"bath.drude": [], "bath.exponentials": [given]})

    def run(hierarchy: Hierarchy, tolerance: float) -> hpc_hops.Result:
        return hpc_hops.run(replace(job, hierarchy=hierarchy, spectrum=replace(job.spectrum, tolerance=tolerance)))

    def cell(result: hpc_hops.Result) -> str:
        return f"{error(result.absorption, exact):.1e} ({result.rows:,})"

    exact = run(Hierarchy(), FINEST).absorption
    rows = []
    for name, rule in RULES.items():
        basis = plan_of(replace(job, hierarchy=rule)).basis
        results = [run(basis.larger_rule(basis.smallest_rule(), np.inf, size), 1e-4) for size in SIZES]
        assert all(result.rows <= size for result, size in zip(results, SIZES, strict=True))
        rows.append([name, *map(cell, results)])
    selected = [run(Hierarchy(), tolerance) for tolerance in 10 ** -np.arange(1, 4.6, 0.25)]
    best = (
        max((result for result in selected if result.rows <= size), key=lambda result: result.rows) for size in SIZES
    )
    table(["error (rows) within", *(f"{size:,} rows" for size in SIZES)], [*rows, ["adaptive", *map(cell, best)]])


def main() -> None:
    for name, overrides in {"FMO at 77 K": {}, "FMO with a 180 cm⁻¹ mode": MODE}.items():
        print(f"{name}:\n")
        compare_rules(overrides)


if __name__ == "__main__":
    main()
