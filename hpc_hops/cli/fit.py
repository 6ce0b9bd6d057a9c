"""`hpc-hops fit`: fit a job to measured spectra."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from hpc_hops.cli import run

if TYPE_CHECKING:
    from hpc_hops.results.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run.add_arguments(parser, "a job file with a [fit] table")


def main(arguments: argparse.Namespace) -> int:
    return run.execute(arguments, "fit", summary)


def summary(result: Result) -> list[str]:
    fit = result.fit
    assert fit is not None
    lines = [*run.summary(result), f"fit: {fit.verdict}"]
    for each in fit.spectra:
        lines.append(
            f"  {each.source}: off by {100 * each.error:.3g} %, with a scale of {each.scale:.4g} "
            f"and a noise of {each.noise:.2g}"
        )
    table = [["parameter", "start", "fitted", *(f"χ² = {value:.5g}" for value in fit.minima_chi_squared[: fit.rivals])]]
    for (name, value), start, others in zip(fit.lines(), fit.start, fit.minima[: fit.rivals].T, strict=True):
        table.append([name, f"{start:.6g}", value, *(f"{other:.6g}" for other in others)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines += ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
    if len(fit.minima) > fit.rivals:
        lines.append(f"  The next best minimum that was found has χ² = {fit.minima_chi_squared[fit.rivals]:.5g}.")
    return lines
