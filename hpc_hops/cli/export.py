"""`hpc-hops export`"""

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
    from hpc_hops.analysis.dissymmetry import FACTORS, dissymmetry, gaps
    from hpc_hops.analysis.export import export
    from hpc_hops.analysis.family import MARKED, doubts_about, is_family, stem_of
    from hpc_hops.result import load_result

    results = list(map(load_result, arguments.results))
    result, stem = results[0], stem_of(results)
    output = arguments.output or stem.with_name(
        stem.name + "-and-others" * (len(results) > 1 and not is_family(results)) + ".csv"
    )
    names = ("signals", "unit", "molar", "quantity", "fitted")
    columns = export(
        results, output, sites=options.site_groups(arguments), **{name: getattr(arguments, name) for name in names}
    )
    rows = len(next(iter(columns.values())))
    print(f"Wrote {output}")
    if len(results) == 1 and result.fit is not None and not arguments.output:
        export(result, job := stem.with_name(f"{stem.name}-fitted.toml"))
        print(f"Wrote {job}")
    factors = [name for name in FACTORS if any(heading.split()[0] == name for heading in columns)]
    options.warn(text for each in results for name in factors for text in gaps(each, name, dissymmetry(each, name)))
    if not arguments.fitted and rows < (most := max(len(each.frequency) for each in results)):
        options.warn([f"{most - rows} frequencies are not positive and have no wavelength."])
    options.warn(f"{each.job.source} is {each.status}." for each in results if each.status in MARKED)
    options.warn(doubts_about(results))
    return 0
