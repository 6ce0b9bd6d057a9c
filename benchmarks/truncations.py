"""The truncation rules at equal size, and what the terminator gains."""

from __future__ import annotations

from dataclasses import replace

from models import ABSORPTION, MODE, error, example, table

# isort: split
import numpy as np

import hpc_hops
from hpc_hops.bath.fit import fit_baths
from hpc_hops.driver.plan import make_plan
from hpc_hops.hierarchy.rules import count, enlarged, smallest
from hpc_hops.model.job import Hierarchy
from hpc_hops.model.readout import readout_of

SIZES = (1_000, 10_000, 100_000)
RULES = {
    "depth": Hierarchy("depth"),
    "depth, terminator": Hierarchy("depth", terminator=True),
    "energy": Hierarchy("energy"),
    "energy, terminator": Hierarchy("energy", terminator=True),
    "depth, 2 particles": Hierarchy("depth", max_particles=2),
    "depth, 2 modes": Hierarchy("depth", max_modes=2),
}


def compare_rules(overrides: dict) -> None:
    """All with the same exponents, so that only the truncation differs. Each rule gets the most rows within a size."""
    job = example("fmo", ABSORPTION | overrides | {"bath.pade_terms": 2})
    baths = fit_baths(job, 1.0)
    model = make_plan(job, readout_of(job), baths).model
    pairs = baths.exponents[0].prefactors, 1j * baths.exponents[0].rates
    given = {
        key: np.column_stack([z.real, z.imag]) for key, z in zip(("prefactors", "frequencies"), pairs, strict=True)
    }
    job = example("fmo", ABSORPTION | {"bath.drude": [], "bath.exponentials": [given]})

    def run(hierarchy: Hierarchy, tolerance: float) -> hpc_hops.Result:
        return hpc_hops.run(replace(job, hierarchy=hierarchy, spectrum=replace(job.spectrum, tolerance=tolerance)))

    def cell(result: hpc_hops.Result) -> str:
        return f"{error(result.absorption, exact):.1e} ({result.rows:,})"

    exact, rows = run(Hierarchy(), 5e-6).absorption, []
    for name, rule in RULES.items():
        rules = [enlarged(model, smallest(model, rule), np.inf, size) for size in SIZES]
        assert all(count(model, each).rows <= size for each, size in zip(rules, SIZES, strict=True))
        rows.append([name, *(cell(run(each, 1e-4)) for each in rules)])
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
