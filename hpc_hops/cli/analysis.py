"""The commands that work on results: `plot`, `export`, `compare`, `lines` and `transform`. They need no MPI."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

import hpc_hops
from hpc_hops.analysis.dissymmetry import G_FACTORS, dissymmetry, gap_warnings
from hpc_hops.analysis.family import MARKED, family_warnings, is_family, stem_of
from hpc_hops.cli import options
from hpc_hops.errors import InputError
from hpc_hops.model.limits import MAX_FREQUENCIES
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import ABSORPTION, SIGNALS, shown_signals
from hpc_hops.runtime.storage.filesystem import check_writable
from hpc_hops.wording import listed

if TYPE_CHECKING:
    from hpc_hops.analysis.compare import Comparison

SIGNAL_NAMES = listed([*shown_signals(), *G_FACTORS], "and")
QUANTITIES = "absorbance, epsilon, percent-transmittance, mdeg, lineshape, counts-per-nm or power-per-nm"
# The options that say how to read a measured spectrum, each with its type, placeholder and help.
DATA_OPTIONS: dict[str, tuple[type, Any, str]] = {
    "data_unit": (str, "UNIT", "of the axis, such as nm (default: as the file says, else the result's)"),
    "data_medium": (str, "NAME", "of the wavelengths: air or vacuum (default: as the file says, else vacuum)"),
    "data_quantity": (str, "NAME", f"what the values are, such as {QUANTITIES} (default: as the file says)"),
    "data_factor": (float, "X", "multiplies the values, in place of any factor that the file states"),
    "data_columns": (str, ("AXIS", "VALUES"), "of a wider file, by number from 1 or by heading"),
    "data_block": (int, "N", "which of several spectra in the file, from 1"),
    "data_sheet": (str, "NAME", "of a workbook, by name or by number from 1"),
    "data_cells": (str, "RANGE", "of a sheet, such as A2:B400"),
    "data_dataset": (str, "NAME", "which array of an .npz, HDF5 or JSON file"),
    "data_delimiter": (str, "NAME", "space, tab, comma, semicolon, bar or ampersand (default: detected)"),
    "data_decimal": (str, "MARK", "the decimal mark, . or , (default: detected)"),
    "data_skip_rows": (int, "N", "lines to skip at the top"),
}


def _add_data_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading measured data")
    for name, (kind, metavar, text) in DATA_OPTIONS.items():
        more: dict[str, Any] = {"nargs": 2} if name == "data_columns" else {}
        group.add_argument("--" + name.replace("_", "-"), type=kind, metavar=metavar, help=text, **more)


def _add_scale_options(parser: ArgumentParser, default_quantity: str) -> None:
    parser.add_argument("--molar", action="store_true", help="molar coefficients in 1/(M cm), and emission as counts")
    text = f"of emission: lineshape, counts-per-energy or counts-per-nm (default: {default_quantity})"
    parser.add_argument("--quantity", metavar="NAME", help=text)


def _add_curve_options(parser: ArgumentParser) -> None:
    """Add the options with which both `plot` and `export` choose their curves."""
    parser.add_argument("--signals", nargs="+", metavar="NAME", help=f"of {SIGNAL_NAMES} (default: those computed)")
    parser.add_argument("--unit", help="of the axis: cm-1, eV, meV, hartree, THz or nm (default: the job's)")
    _add_scale_options(parser, "lineshape; with --molar, counts for each unit of the axis")
    text = "with spectrum.by_site: the share of each site, of groups such as B850=1-18 19-27, or `none`"
    parser.add_argument("--sites", nargs="*", metavar="GROUP", help=text)


def _curve_keywords(arguments: Namespace) -> dict[str, Any]:
    sites = False if arguments.sites == ["none"] else arguments.sites
    return options.keywords(arguments, "signals", "unit", "molar", "quantity") | {"sites": sites}


def _add_correlation_options(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result computed with solver.method=time")
    parser.add_argument("--t-max", type=float, metavar="FS", help="use c(t) only up to this time")


def add_plot_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", metavar="RESULT", help="result files, drawn over each other")
    text = "the picture: .png, .pdf, .svg, ... (default: the name of the first result, or of a scan, with .png)"
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    _add_curve_options(parser)
    options.add_range(parser, "of the axis, in its unit")
    parser.add_argument("--normalize", action="store_true", help="bring every curve to a maximum of 1")
    parser.add_argument("--convergence", action="store_true", help="add the history and the parts of the error")
    parser.add_argument("--labels", nargs="+", metavar="TEXT", help="for the results and then the measured data")
    text = "a measured spectrum to overlay; may be repeated"
    parser.add_argument("--data", action="append", default=[], metavar="FILE", help=text)
    _add_data_options(parser)


def plot(arguments: Namespace) -> int:
    from hpc_hops.analysis.inputs import Source, load_spectrum
    from hpc_hops.io.spectra.measured import Measured
    from hpc_hops.plotting.panels import signals_to_draw, with_data
    from hpc_hops.plotting.style import check_picture

    results = [hpc_hops.load_result(path) for path in arguments.results]
    output = arguments.output or f"{stem_of(results)}.png"
    check_picture(output, [*arguments.results, *arguments.data])
    data: list[Source] = [load_spectrum(path, options.keywords(arguments, *DATA_OPTIONS)) for path in arguments.data]
    appearance = options.keywords(arguments, "range", "normalize", "convergence", "labels")
    hpc_hops.plot(results, output, data=data, **_curve_keywords(arguments), **appearance)
    for spectrum in with_data(results, data, signals_to_draw(results, arguments.signals), {}):
        if isinstance(spectrum, Measured):
            print(*spectrum.reading, sep="\n")
    print(f"Wrote {output}")
    return 0


def add_export_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", metavar="RESULT", help="a result file, or several for one table")
    text = "spectra, or with .toml the job (default: the result's name with .csv, and for a fit with -fitted.toml too)"
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    _add_curve_options(parser)
    parser.add_argument("--fitted", action="store_true", help="of a fit: the measured points with their fit")


def export(arguments: Namespace) -> int:
    results = [hpc_hops.load_result(path) for path in arguments.results]
    stem = stem_of(results)
    default = f"{stem}.csv" if len(results) == 1 or is_family(results) else f"{stem}-and-others.csv"
    output = arguments.output or default
    table = hpc_hops.export(results, output, fitted=arguments.fitted, **_curve_keywords(arguments))
    print(f"Wrote {output}")
    if len(results) == 1 and results[0].fit is not None and not arguments.output:
        hpc_hops.export(results[0], f"{stem}-fitted.toml")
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


def add_compare_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("spectrum", metavar="A", help="a result file or a measured spectrum")
    parser.add_argument("reference", metavar="B", help="likewise; errors are relative to this one")
    parser.add_argument("--signal", default="absorption", help=f"one of {SIGNAL_NAMES} (default: the first)")
    parser.add_argument("--shift", action="store_true", help="first move A along the axis to fit B best")
    parser.add_argument("--scale", action="store_true", help="first scale A to fit B best")
    options.add_range(parser, "compare only here, in the result's energy unit")
    _add_scale_options(parser, "what was measured; else lineshape, or with --molar counts-per-energy")
    _add_data_options(parser)
    options.add_json(parser)


def compare(arguments: Namespace) -> int:
    keywords = options.keywords(arguments, "signal", "shift", "scale", "range", "molar", "quantity", *DATA_OPTIONS)
    found = hpc_hops.compare(arguments.spectrum, arguments.reference, **keywords)
    if arguments.json:
        options.print_json(found)
    else:
        _print_errors(found, arguments)
        _print_peaks(found)
    options.warn(found.warnings)
    return 0


def _print_errors(found: Comparison, arguments: Namespace) -> None:
    unit = "" if found.unit == "natural" else f" {found.unit}"
    print(f"A = {arguments.spectrum}", f"B = {arguments.reference}", *found.reading, sep="\n")
    print(f"{found.signal} at {found.points} points from {found.range[0]:.6g} to {found.range[1]:.6g}{unit}\n")
    line = found.zero_phonon_line
    measures = {
        "best shift of A": f"{found.shift:+.5g}{unit}" if arguments.shift else None,
        "best scale of A": f"{found.scale:.5g}" if arguments.scale else None,
        "overall error": _number(found.error, ".2e"),
        "largest error": _number(found.max_error, ".2e"),
        "peak position error": _number(found.position_error, ".3g") + unit if found.peaks else None,
        "peak intensity error": _number(found.intensity_error, ".2e") if found.peaks else None,
        "zero-phonon shape error": _number(line.shape_error, ".2e") if line else None,
    }
    print(*(f"{name:25}{text}" for name, text in measures.items() if text), sep="\n")


def _print_peaks(found: Comparison) -> None:
    if found.peaks:
        rows = []
        for peak in found.peaks:
            positions = peak.position, peak.reference_position, peak.position - peak.reference_position
            heights = peak.height, peak.reference_height, peak.height / peak.reference_height
            rows.append(list(map(_number, (*positions, *heights), ("#.7g", "#.7g", "+.3g", ".4e", ".4e", ".4f"))))
        print()
        options.print_table(("peak in A", "peak in B", "A - B", "height in A", "height in B", "A / B"), rows)
    if line := found.zero_phonon_line:
        both = {
            "A": (line.position, line.fwhm, line.asymmetry),
            "B": (line.reference_position, line.reference_fwhm, line.reference_asymmetry),
        }
        rows = [[name, *map(_number, values, ("#.7g", "#.4g", "+.3f"))] for name, values in both.items()]
        print()
        options.print_table(("zero-phonon line", "position", "FWHM", "asymmetry"), rows)


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def add_lines_arguments(parser: ArgumentParser) -> None:
    _add_correlation_options(parser)
    parser.add_argument("--method", default="harmonic", help="harmonic (default), or compressive for undamped lines")
    options.add_range(parser, "list only these positions, in the job's energy unit")
    text = "leave out lines with less than this share of the whole strength (default: 1e-3)"
    parser.add_argument("--threshold", type=float, default=1e-3, metavar="SHARE", help=text)
    parser.add_argument("--emission", action="store_true", help="the lines of the emitted signals")
    options.add_json(parser)


def lines(arguments: Namespace) -> int:
    result = hpc_hops.load_result(arguments.result)
    found = hpc_hops.lines(result, **options.keywords(arguments, "method", "range", "t_max", "threshold", "emission"))
    units = result.job.units
    columns = {"position": found.position, "fwhm": found.fwhm, "uncertainty": found.uncertainty}
    columns |= {name: strengths.real for name, strengths in found.strengths.items()}
    columns["dispersive"] = found.strengths["fluorescence" if arguments.emission else "absorption"].imag
    rows = [{name: float(values[row]) for name, values in columns.items()} for row in range(len(found))]
    if arguments.json:
        document = {"unit": units.energy, "lines": rows, "unexplained": found.unexplained, "warnings": found.warnings}
        options.print_json(document)
    else:
        formats = {"position": "#.7g", "fwhm": "#.4g", "uncertainty": ".0e"}  # All other columns are strengths.
        weight_units = [SIGNALS.get(name, ABSORPTION).weight_unit(units) for name in columns if name not in formats]
        unit_row = [units.energy] * len(formats) + weight_units
        cells = [[format(value, formats.get(name, ".4e")) for name, value in row.items()] for row in rows]
        options.print_table(list(columns), [unit_row, *cells])
        print(f"\n{len(found)} lines. All steady lines together miss {found.unexplained:.1e} of c(t).")
    options.warn(found.warnings)
    return 0


def add_transform_arguments(parser: ArgumentParser) -> None:
    _add_correlation_options(parser)
    parser.add_argument("-o", "--output", required=True, metavar="NEW.h5", help="the new result file")
    parser.add_argument("--method", default="fourier", help="fourier (default), harmonic or compressive")
    options.add_range(parser, "of the new grid, in the job's energy unit (default: the job's)")
    parser.add_argument("--points", type=int, metavar="N", help="of the new grid (default: as many as before)")
    parser.add_argument("--lorentzian-fwhm", type=float, metavar="WIDTH", help="in place of the job's")
    parser.add_argument("--gaussian-fwhm", type=float, metavar="WIDTH", help="in place of the job's")


def transform(arguments: Namespace) -> int:
    check_writable(arguments.output, [arguments.result])
    old = hpc_hops.load_result(arguments.result)
    frequencies = None
    if arguments.range or arguments.points is not None:
        points = max(2, len(old.frequency)) if arguments.points is None else arguments.points
        if not 2 <= points <= MAX_FREQUENCIES:
            raise InputError(f"--points: {points} is not possible. Give a number from 2 to {MAX_FREQUENCIES:,}.")
        frequencies = np.linspace(*checked_range(arguments.range or (old.frequency.min(), old.frequency.max())), points)
    keywords = options.keywords(arguments, "method", "lorentzian_fwhm", "gaussian_fwhm", "t_max")
    new = hpc_hops.transform(old, frequencies=frequencies, **keywords)
    new.save(arguments.output)
    errors = ", ".join(f"{name} {parts['transform']:.1e}" for name, parts in new.error_parts.items())
    print(f"Wrote {arguments.output}. Error of the transform alone: {errors}")
    options.warn(new.warnings)
    return options.NOT_CONVERGED if new.status == "not converged" else 0
