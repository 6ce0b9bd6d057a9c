"""`hpc-hops export`: write spectra as CSV, or the job of a result."""

from __future__ import annotations

import argparse

from hpc_hops.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", metavar="RESULT", help="a result file, or several for one table")
    text = "spectra, or with .toml the job (default: the result's name with .csv, and for a fit with -fitted.toml too)"
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    text = f"the columns, of {options.SIGNAL_NAMES} (default: those that were computed, and the dispersion)"
    parser.add_argument("--signals", nargs="+", metavar="NAME", help=text)
    options.add_axis(parser)
    options.add_sites(parser, "add the share of each site, or of these groups, such as 1-18 19-27")
    parser.add_argument("--fitted", action="store_true", help="of a fit: the measured points with their fit")


def main(arguments: argparse.Namespace) -> int:
    from hpc_hops.analysis.dissymmetry import G_FACTORS, dissymmetry, gap_warnings
    from hpc_hops.analysis.export import export
    from hpc_hops.analysis.family import MARKED, family_warnings, is_family, stem_of
    from hpc_hops.result import load_result

    results = [load_result(path) for path in arguments.results]
    stem = stem_of(results)
    output = arguments.output or (
        f"{stem}.csv" if len(results) == 1 or is_family(results) else f"{stem}-and-others.csv"
    )
    keywords = {name: getattr(arguments, name) for name in ("signals", "unit", "molar", "quantity", "fitted")}
    table = export(results, output, sites=options.site_groups(arguments), **keywords)
    print(f"Wrote {output}")
    if len(results) == 1 and results[0].fit is not None and not arguments.output:
        export(results[0], f"{stem}-fitted.toml")
        print(f"Wrote {stem}-fitted.toml")

    factors = [name for name in G_FACTORS if any(heading.split()[0] == name for heading in table)]
    for result in results:
        for name in factors:
            options.warn(gap_warnings(result, name, dissymmetry(result, name)))
    left_out = max(len(result.frequency) for result in results) - max(map(len, table.values()))
    if left_out > 0 and not arguments.fitted:
        options.warn([f"{left_out} frequencies are not positive and have no wavelength."])
    options.warn(f"{result.job.source} is {result.status}." for result in results if result.status in MARKED)
    options.warn(family_warnings(results))
    return 0
