"""`hpc-hops plot`: draw spectra."""

from __future__ import annotations

import argparse

from hpc_hops.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", metavar="RESULT", help="result files, drawn over each other")
    text = "the picture: .png, .pdf, .svg, ... (default: the name of the first result, or of a scan, with .png)"
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    text = f"what is drawn, of {options.SIGNAL_NAMES} (default: those that were computed)"
    parser.add_argument("--signals", nargs="+", metavar="NAME", help=text)
    options.add_axis(parser)
    options.add_range(parser, "of the axis, in its unit")
    parser.add_argument("--normalize", action="store_true", help="bring every curve to a maximum of 1")
    parser.add_argument("--convergence", action="store_true", help="add the history and the parts of the error")
    parser.add_argument("--labels", nargs="+", metavar="TEXT", help="for the results and then the measured data")
    text = "a measured spectrum to overlay; may be repeated"
    parser.add_argument("--data", action="append", default=[], metavar="FILE", help=text)
    options.add_sites(
        parser, "stack the shares of these groups, such as B850=1-18 19-27, or `none` (default: each site)"
    )
    options.add_data(parser)


def main(arguments: argparse.Namespace) -> int:
    from hpc_hops.analysis.family import stem_of
    from hpc_hops.analysis.inputs import Source, load_spectrum
    from hpc_hops.io.spectra.measured import Measured
    from hpc_hops.plotting.panels import signals_to_draw, with_data
    from hpc_hops.plotting.spectra import plot
    from hpc_hops.plotting.style import check_picture
    from hpc_hops.result import load_result

    results = [load_result(path) for path in arguments.results]
    output = arguments.output or f"{stem_of(results)}.png"
    check_picture(output, [*arguments.results, *arguments.data])
    data: list[Source] = [load_spectrum(path, options.data_keywords(arguments)) for path in arguments.data]
    names = ("signals", "unit", "range", "molar", "quantity", "normalize", "convergence", "labels")
    keywords = {name: getattr(arguments, name) for name in names}
    plot(results, output, data=data, sites=options.site_groups(arguments), **keywords)
    for spectrum in with_data(results, data, signals_to_draw(results, arguments.signals), {}):
        if isinstance(spectrum, Measured):
            print(*spectrum.reading, sep="\n")
    print(f"Wrote {output}")
    return 0
