"""`hpc-hops export`"""

from __future__ import annotations

import argparse
from pathlib import Path

from hpc_hops.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result file")
    text = "spectra, or with .toml the job (default: the result's name with .csv, and for a fit with -fitted.toml too)"
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    text = f"the columns, of {options.SIGNAL_NAMES} (default: those that were computed, and the dispersion)"
    parser.add_argument("--signals", nargs="+", metavar="NAME", help=text)
    options.add_axis(parser)
    options.add_sites(parser, "add the share of each site, or of these groups, such as 1-18 19-27")
    parser.add_argument("--fitted", action="store_true", help="of a fit: the measured points with their fit")


def main(arguments: argparse.Namespace) -> int:
    from hpc_hops.analysis.dissymmetry import FACTORS, gaps
    from hpc_hops.analysis.export import export
    from hpc_hops.results.read import load_result

    result, path = load_result(arguments.result), Path(arguments.result)
    output = arguments.output or path.with_suffix(".csv")
    names = ("signals", "unit", "molar", "quantity", "fitted")
    columns = export(
        result, output, sites=options.site_groups(arguments), **{name: getattr(arguments, name) for name in names}
    )
    rows = len(next(iter(columns.values())))
    print(f"Wrote {output}")
    if result.fit is not None and not arguments.output:
        export(result, job := path.with_name(f"{path.stem}-fitted.toml"))
        print(f"Wrote {job}")
    options.warn(text for name in FACTORS if name in columns for text in gaps(result, name, columns[name]))
    if not arguments.fitted and rows < len(result.frequency):
        options.warn([f"{len(result.frequency) - rows} frequencies are not positive and have no wavelength."])
    if result.status in ("not converged", "approximate"):
        options.warn([f"{path} is {result.status}."])
    return 0
