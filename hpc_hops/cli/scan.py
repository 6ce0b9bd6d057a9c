"""`hpc-hops scan`: run a job for each value of one key."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from hpc_hops.cli import options
from hpc_hops.runtime.abort import run_guarded
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.start import start

if TYPE_CHECKING:
    from mpi4py import MPI


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.allow_negative_values(parser)
    parser.add_argument("job", type=Path, help="a job file, or a result file whose job is meant")
    parser.add_argument("key", help="as --set spells it, such as bath.temperature or couplings.1.2")
    parser.add_argument("values", nargs="+", metavar="value", help="each as --set spells it")
    text = "NAME.h5 for NAME-VALUE.h5, or a folder (default: JOB-KEY-VALUE.h5 in this folder)"
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="NAME.h5", help=text)
    text = "how many values run at once; fewer leave each more ranks and memory (default: as many as can)"
    parser.add_argument("--groups", type=int, metavar="N", help=text)
    options.add_run(parser, "pass over the values that are done, and continue from any checkpoints")


def main(arguments: argparse.Namespace) -> int:
    comm = start()
    return run_guarded(comm, lambda: _scan(comm, arguments))


def _scan(comm: MPI.Intracomm, arguments: argparse.Namespace) -> int:
    from hpc_hops.io.results.load_job import load_series
    from hpc_hops.workflows.launch import Options
    from hpc_hops.workflows.scan import raise_failures, reasons_of, run_series, warnings_of

    limits = arguments.max_seconds, arguments.max_memory, arguments.checkpoint_seconds
    how = Options(arguments.output, arguments.resume, *limits, options.verbosity(arguments))
    series = on_root(comm, lambda: load_series(arguments.job, arguments.set, arguments.key, arguments.values))
    outcomes = run_series(series, comm, how, arguments.groups, keep_results=False)
    if comm.rank == 0 and not arguments.quiet:
        options.warn(warnings_of(outcomes))
    raise_failures(outcomes)
    reasons = reasons_of(outcomes)
    return options.exit_code(comm, "not converged" if reasons else "", ["\n".join(reasons)])
