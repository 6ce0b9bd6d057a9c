"""Options and output that the commands have in common."""

from __future__ import annotations

import json
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

NOT_CONVERGED = 3  # The exit code of a command that has written its best result, but has missed the tolerance.


def add_job(parser: ArgumentParser, text: str = "a job file, or a result file whose job is meant") -> None:
    parser.add_argument("job", metavar="JOB", help=text)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override one key of the job")


def add_memory(parser: ArgumentParser) -> None:
    parser.add_argument("--max-memory", metavar="SIZE", help="for each rank, such as 2G (default: what there is)")


def add_range(parser: ArgumentParser, text: str) -> None:
    parser.add_argument("--range", nargs=2, type=float, metavar=("FROM", "TO"), help=text)


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def allow_negative_values(parser: ArgumentParser) -> None:
    """Let -1e2 be a value. Older versions of argparse take it for an option."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def keywords(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return these options as keyword arguments. An option has the same name as its parameter in Python."""
    return {name: getattr(arguments, name) for name in names}


def default_output(job: str) -> Path:
    """Return the job's name with .h5, or another name if the job is that very result file."""
    stem = Path(job).stem
    output = Path(f"{stem}.h5")
    return Path(f"{stem}-rerun.h5") if output.exists() and output.samefile(job) else output


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def print_json(value: Any) -> None:
    """Print strict JSON, which has null in place of NaN and infinity. A dataclass becomes an object."""
    strict = json.loads(json.dumps(value, default=asdict), parse_constant=lambda _name: None)
    print(json.dumps(strict, indent=2))


def warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for text in warnings:
        print(f"warning: {text}", file=sys.stderr)
