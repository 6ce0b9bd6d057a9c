"""Options and output that the commands have in common."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Literal

NOT_CONVERGED = 3
SIGNAL_NAMES = "absorption, cd, ld, fluorescence, cpl, dispersion, g_abs and g_lum"
DATA_OPTIONS: dict[str, tuple[type, Any, str]] = {
    "unit": (str, "UNIT", "of the axis, such as nm (default: as the file says, else the result's)"),
    "medium": (str, "NAME", "of the wavelengths: air or vacuum (default: as the file says, else vacuum)"),
    "quantity": (
        str,
        "NAME",
        "what the values are, such as absorbance, epsilon, percent-transmittance, mdeg, lineshape, counts-per-nm or "
        "power-per-nm (default: as the file says)",
    ),
    "factor": (float, "X", "multiplies the values, in place of any factor that the file states"),
    "columns": (str, ("AXIS", "VALUES"), "of a wider file, by number from 1 or by heading"),
    "block": (int, "N", "which of several spectra in the file, from 1"),
    "sheet": (str, "NAME", "of a workbook, by name or by number from 1"),
    "cells": (str, "RANGE", "of a sheet, such as A2:B400"),
    "dataset": (str, "NAME", "which array of an .npz, HDF5 or JSON file"),
    "delimiter": (str, "NAME", "space, tab, comma, semicolon, bar or ampersand (default: detected)"),
    "decimal": (str, "MARK", "the decimal mark, . or , (default: detected)"),
    "skip_rows": (int, "N", "lines to pass over at the top"),
}


def add_set(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override one key of the job")


def add_memory(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--max-memory", metavar="SIZE", help="for each rank, such as 2G (default: what there is)")


def add_run(parser: argparse.ArgumentParser, resume: str) -> None:
    add_set(parser)
    parser.add_argument("--resume", action="store_true", help=resume)
    parser.add_argument("--max-seconds", type=float, metavar="S", help="then write a checkpoint and exit with 75")
    add_memory(parser)
    text = "between checkpoints (600)"
    parser.add_argument("--checkpoint-seconds", type=float, default=600.0, metavar="S", help=text)
    log = parser.add_mutually_exclusive_group()
    log.add_argument("-v", "--verbose", action="store_true", help="also print every refinement step")
    log.add_argument("-q", "--quiet", action="store_true", help="print only failures")


def verbosity(arguments: argparse.Namespace) -> bool | Literal["brief"]:
    if arguments.quiet or arguments.verbose:
        return bool(arguments.verbose)
    return "brief"


def allow_negative_values(parser: argparse.ArgumentParser) -> None:
    """Before Python 3.13 or so, argparse takes -1e2 for an option."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def add_range(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--range", nargs=2, type=float, metavar=("FROM", "TO"), help=text)


def add_axis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--unit", help="of the axis: cm-1, eV, meV, hartree, THz or nm (default: the job's)")
    text = "molar absorption coefficients, in 1/(M cm), and emission as counts"
    parser.add_argument("--molar", action="store_true", help=text)
    add_quantity(parser, "lineshape; with --molar, counts for each unit of the axis")


def add_quantity(parser: argparse.ArgumentParser, default: str) -> None:
    text = f"of emission: lineshape, counts-per-energy or counts-per-nm (default: {default})"
    parser.add_argument("--quantity", metavar="NAME", help=text)


def add_sites(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--sites", nargs="*", metavar="GROUP", help=f"with spectrum.by_site: {text}")


def site_groups(arguments: argparse.Namespace) -> Any:
    return False if arguments.sites == ["none"] else arguments.sites


def add_data(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading measured data")
    for name, (kind, metavar, text) in DATA_OPTIONS.items():
        more: dict[str, Any] = {"nargs": 2} if name == "columns" else {}
        group.add_argument(f"--data-{name.replace('_', '-')}", type=kind, metavar=metavar, help=text, **more)


def data_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    return {f"data_{name}": getattr(arguments, f"data_{name}") for name in DATA_OPTIONS}


def add_record(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result computed with solver.method=time")
    parser.add_argument("--t-max", type=float, metavar="FS", help="use c(t) only up to this time")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def print_json(value: Any) -> None:
    """Strict JSON, which has null in place of NaN and infinity."""

    def plain(item: Any) -> Any:
        if dataclasses.is_dataclass(item):
            item = vars(item)
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(plain(value), indent=2, allow_nan=False))


def warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for text in warnings:
        print(f"warning: {text}", file=sys.stderr)


def exit_code(comm: Any, status: str, warnings: Sequence[str]) -> int:
    """Collective. For "not converged", rank 0 prints the reason, which is the last warning."""
    missed = status == "not converged"
    if comm.rank == 0 and missed:
        sys.stdout.flush()
        print(f"hpc-hops: not converged. {warnings[-1]}", file=sys.stderr, flush=True)
    comm.Barrier()  # The launcher ends all ranks as soon as one leaves with a code other than 0.
    return NOT_CONVERGED if missed else 0


def number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
