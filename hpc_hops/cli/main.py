"""The `hpc-hops` command: find the subcommand, run it, and turn failures into exit codes."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from hpc_hops import __version__
from hpc_hops.errors import HopsError, InputError
from hpc_hops.runtime.start import limit_threads

# Each is a module of this package with add_arguments(parser) and main(arguments). Only the one in use is imported.
COMMANDS = {
    "run": "compute the spectra of a job",
    "scan": "run a job for each value of one key",
    "fit": "fit a job to measured spectra",
    "check": "validate a job and print it as understood",
    "bath": "show the exponents of a job's baths and how well they fit",
    "plot": "draw spectra",
    "export": "write spectra as CSV, or the job of a result",
    "compare": "measure the difference between two spectra",
    "lines": "list positions, widths and strengths from a stored c(t)",
    "transform": "turn a stored c(t) into a spectrum with another window, grid or method",
    "resonances": "list positions, widths and strengths from the matrix itself",
    "submit": "write a Slurm script and submit it",
    "example": "list the example jobs, or write one out",
    "doctor": "check the installation",
}


def main(words: Sequence[str] | None = None) -> int:
    limit_threads()
    if isinstance(sys.stdout, io.TextIOWrapper):  # As on standard error, a letter that the locale lacks is escaped.
        sys.stdout.reconfigure(errors="backslashreplace")
    if words is None:
        atexit.register(gc.freeze)  # Python's last search for garbage would take a twentieth of a small run.
    try:
        code = _command(list(sys.argv[1:] if words is None else words))
        sys.stdout.flush()
        return code
    except BrokenPipeError:  # Whoever read the output, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except HopsError as error:
        print(f"hpc-hops: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError:
        print(
            "hpc-hops: the input does not fit into the memory. Make it smaller, or give the program more.",
            file=sys.stderr,
        )
        return InputError.exit_code


def _command(words: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="hpc-hops", description="Exact linear spectra of molecular aggregates.")
    parser.add_argument("--version", action="version", version=f"hpc-hops {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:
            module = importlib.import_module(f"hpc_hops.cli.{name}")
            module.add_arguments(command)
    arguments = parser.parse_args(words)
    warnings.formatwarning = lambda message, *_place, **_more: f"warning: {message}\n"  # type: ignore[assignment]
    return int(module.main(arguments))
