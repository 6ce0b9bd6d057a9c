"""`hpc-hops lines`: list positions, widths and strengths from a stored c(t)."""

from __future__ import annotations

import argparse

from hpc_hops.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_record(parser)
    parser.add_argument("--method", default="harmonic", help="harmonic (default), or compressive for undamped lines")
    options.add_range(parser, "list only these positions, in the job's energy unit")
    text = "leave out lines with less than this share of the whole strength (default: 1e-3)"
    parser.add_argument("--threshold", type=float, default=1e-3, metavar="SHARE", help=text)
    parser.add_argument("--emission", action="store_true", help="the lines of fluorescence and CPL")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def main(arguments: argparse.Namespace) -> int:
    from hpc_hops.analysis.lines import lines
    from hpc_hops.model.signals import ABSORPTION, SIGNALS
    from hpc_hops.result import load_result

    result = load_result(arguments.result)
    names = ("method", "range", "t_max", "threshold", "emission")
    found = lines(result, **{name: getattr(arguments, name) for name in names})
    units = result.job.units
    columns = {"position": found.position, "fwhm": found.fwhm, "uncertainty": found.uncertainty}
    columns |= {name: strengths.real for name, strengths in found.strengths.items()}
    columns["dispersive"] = found.strengths["fluorescence" if arguments.emission else "absorption"].imag
    rows = [{name: float(values[row]) for name, values in columns.items()} for row in range(len(found))]
    if arguments.json:
        options.print_json(
            {"unit": units.energy, "lines": rows, "unexplained": found.unexplained, "warnings": found.warnings}
        )
    else:
        energies = {"position": "#.7g", "fwhm": "#.4g", "uncertainty": ".0e"}  # With the format of each.
        unit_row = [
            units.energy if name in energies else SIGNALS.get(name, ABSORPTION).weight_unit(units) for name in columns
        ]
        cells = [[format(value, energies.get(name, ".4e")) for name, value in row.items()] for row in rows]
        options.print_table(list(columns), [unit_row, *cells])
        print(f"\n{len(found)} lines. All steady lines together miss {found.unexplained:.1e} of c(t).")
    options.warn(found.warnings)
    return 0
