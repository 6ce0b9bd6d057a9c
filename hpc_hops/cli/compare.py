"""`hpc-hops compare`: measure the difference between two spectra."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from hpc_hops.cli import options
from hpc_hops.cli.options import number

if TYPE_CHECKING:
    from hpc_hops.analysis.compare import Comparison


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spectrum", metavar="A", help="a result file or a measured spectrum")
    parser.add_argument("reference", metavar="B", help="likewise; errors are relative to this one")
    parser.add_argument("--signal", default="absorption", help=f"one of {options.SIGNAL_NAMES} (default: the first)")
    parser.add_argument("--shift", action="store_true", help="first move A along the axis to fit B best")
    parser.add_argument("--scale", action="store_true", help="first scale A to fit B best")
    options.add_range(parser, "compare only here, in the result's energy unit")
    parser.add_argument("--molar", action="store_true", help="take results as molar coefficients, like an absorbance")
    options.add_quantity(parser, "what was measured; else lineshape, or with --molar counts-per-energy")
    options.add_data(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def main(arguments: argparse.Namespace) -> int:
    from hpc_hops.analysis.compare import compare

    names = ("signal", "shift", "scale", "range", "molar", "quantity")
    keywords = {name: getattr(arguments, name) for name in names} | options.data_keywords(arguments)
    found = compare(arguments.spectrum, arguments.reference, **keywords)
    if arguments.json:
        options.print_json(found)
    else:
        _print(found, arguments)
    options.warn(found.warnings)
    return 0


def _print(found: Comparison, arguments: argparse.Namespace) -> None:
    unit = "" if found.unit == "natural" else f" {found.unit}"
    print(f"A = {arguments.spectrum}", f"B = {arguments.reference}", *found.reading, sep="\n")
    print(f"{found.signal} at {found.points} points from {found.range[0]:.6g} to {found.range[1]:.6g}{unit}\n")
    measures = {
        "best shift of A": f"{found.shift:+.5g}{unit}" if arguments.shift else None,
        "best scale of A": f"{found.scale:.5g}" if arguments.scale else None,
        "overall error": number(found.error, ".2e"),
        "largest error": number(found.max_error, ".2e"),
        "peak position error": number(found.position_error, ".3g") + unit if found.peaks else None,
        "peak intensity error": number(found.intensity_error, ".2e") if found.peaks else None,
        "zero-phonon shape error": found.zero_phonon_line and number(found.zero_phonon_line.shape_error, ".2e"),
    }
    for name, text in measures.items():
        if text:
            print(f"{name:25}{text}")
    if found.peaks:
        rows = [
            (
                number(pair.position, "#.7g"),
                number(pair.reference_position, "#.7g"),
                number(pair.position - pair.reference_position, "+.3g"),
                number(pair.height, ".4e"),
                number(pair.reference_height, ".4e"),
                number(pair.height / pair.reference_height, ".4f"),
            )
            for pair in found.peaks
        ]
        print()
        options.print_table(("peak in A", "peak in B", "A - B", "height in A", "height in B", "A / B"), rows)
    if line := found.zero_phonon_line:
        both = (
            ("A", line.position, line.fwhm, line.asymmetry),
            ("B", line.reference_position, line.reference_fwhm, line.reference_asymmetry),
        )
        cells = [(name, f"{at:#.7g}", number(fwhm, "#.4g"), number(skew, "+.3f")) for name, at, fwhm, skew in both]
        print()
        options.print_table(("zero-phonon line", "position", "FWHM", "asymmetry"), cells)
