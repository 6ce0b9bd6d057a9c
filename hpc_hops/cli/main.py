"""Find the subcommand, run it, and turn failures into exit codes."""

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

# Each command's module in this folder, and its summary. Only the module in use is imported. It has two functions for
# the command NAME: `add_NAME_arguments(parser)`, and `NAME(arguments)`, which returns the exit code.
COMMANDS = {
    "run": ("compute", "compute the spectra of a job"),
    "scan": ("compute", "run a job for each value of one key"),
    "fit": ("compute", "fit a job to measured spectra"),
    "check": ("jobs", "validate a job and print it as understood"),
    "bath": ("jobs", "show the exponents of a job's baths and how well they fit"),
    "plot": ("analysis", "draw spectra"),
    "export": ("analysis", "write spectra as CSV, or the job of a result"),
    "compare": ("analysis", "measure the difference between two spectra"),
    "lines": ("analysis", "list positions, widths and strengths from a stored c(t)"),
    "transform": ("analysis", "turn a stored c(t) into a spectrum with another window, grid or method"),
    "resonances": ("compute", "list positions, widths and strengths from the matrix itself"),
    "submit": ("submit", "write a Slurm script and submit it"),
    "example": ("jobs", "list the example jobs, or write one out"),
    "doctor": ("doctor", "check the installation"),
}


def main(words: Sequence[str] | None = None) -> int:
    """Run the command that is given by these words, or else by `sys.argv`, and return its exit code."""
    limit_threads()
    if isinstance(sys.stdout, io.TextIOWrapper):  # As on standard error, a letter that the locale lacks is escaped.
        sys.stdout.reconfigure(errors="backslashreplace")
    if words is None:
        words = sys.argv[1:]
        atexit.register(gc.freeze)  # Python's last garbage collection would take a twentieth of a small run.
    try:
        code = _dispatch(list(words))
        sys.stdout.flush()
        return code
    except BrokenPipeError:  # Whoever read the output, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except HopsError as error:
        print(f"hpc-hops: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError:
        remedy = "Make it smaller, or give the program more."
        print(f"hpc-hops: the input does not fit into the memory. {remedy}", file=sys.stderr)
        return InputError.exit_code


def _dispatch(words: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="hpc-hops", description="Exact linear spectra of molecular aggregates.")
    parser.add_argument("--version", action="version", version=f"hpc-hops {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:
            module = importlib.import_module(f"hpc_hops.cli.{module_name}")
            getattr(module, f"add_{name}_arguments")(command)
    arguments = parser.parse_args(words)
    warnings.formatwarning = lambda message, *_place, **_more: f"warning: {message}\n"  # type: ignore[assignment]
    return int(getattr(module, arguments.command)(arguments))
