"""The paper's form against the number-state form on the same rows, and the iterations of the `frequency` solver."""

from __future__ import annotations

from typing import Any

from models import ABSORPTION, error, example, table

# isort: split
import hpc_hops

FORMS = ("number-state", "paper")
DEPTHS = (1, 2, 3, 4)
MONOMER_DEPTHS = (4, 8, 16)


def solve(name: str, depth: int, overrides: dict[str, Any]) -> hpc_hops.Result:
    return hpc_hops.run(example(name, ABSORPTION | {"hierarchy.depth": depth, "bath.pade_terms": 1} | overrides))


def iterations(result: hpc_hops.Result) -> str:
    return f"{result.counts['iterations']:,.0f}" + (" (rescaled)" if result.counts["rescaled"] else "")


def compare_forms(name: str, depths: tuple[int, ...]) -> list[list[str]]:
    """The truncation error is against a far deeper hierarchy with the same exponents."""
    tight = {"bath.pade_terms": 1, "spectrum.tolerance": 1e-4}
    exact = hpc_hops.run(example(name, ABSORPTION | tight | {"hierarchy.depth": 2 * depths[-1] - 2})).absorption
    rows = []
    for depth in depths:
        by_frequency, by_time = (
            [solve(name, depth, tight | {"hierarchy.form": form, "solver.method": method}) for form in FORMS]
            for method in ("frequency", "time")
        )
        apart = max(error(paper.absorption, state.absorption) for state, paper in (by_frequency, by_time))
        rows.append(
            [
                f"{name}, {depth}",
                f"{by_time[0].rows:,}",
                " / ".join(f"{error(result.absorption, exact):.2e}" for result in by_frequency),
                f"{apart:.0e}",
                " / ".join(map(iterations, by_frequency)),
                " / ".join(f"{result.counts['products']:,.0f}" for result in by_time),
            ]
        )
    return rows


def main() -> None:
    print("Pairs are number-state / paper.\n")
    table(
        ["model, depth", "rows", "truncation error", "forms differ by", "GMRES iterations", "products in `time`"],
        compare_forms("fmo", DEPTHS) + compare_forms("monomer", MONOMER_DEPTHS),
    )
    large = hpc_hops.run(example("fmo", {"hierarchy.depth": 5, "bath.pade_terms": 2, "solver.method": "frequency"}))
    each = large.counts["iterations"] / large.counts["points"]
    print(f"`frequency` on {large.rows:,} rows, {large.counts['points']:.0f} points: {each:.2f} iterations a point.")


if __name__ == "__main__":
    main()
