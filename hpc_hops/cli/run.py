"""`hpc-hops run`: compute the spectra of a job."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import hpc_hops
from hpc_hops.cli import options
from hpc_hops.runtime.abort import run_guarded
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.start import start

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.result import Result


def add_arguments(
    parser: argparse.ArgumentParser, job: str = "a job file, or a result file whose job is to be run again"
) -> None:
    parser.add_argument("job", type=Path, help=job)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="RESULT.h5", help="default: the job's name, in this folder"
    )
    options.add_run(parser, "continue from RESULT.h5.checkpoint, if there is one")


def main(arguments: argparse.Namespace) -> int:
    return execute(arguments, "run")


def execute(arguments: argparse.Namespace, function: str) -> int:
    """Call the public `function` of this name on all ranks, and print the verdict."""
    comm = start()
    return run_guarded(comm, lambda: _run(comm, arguments, getattr(hpc_hops, function)))


def _run(comm: MPI.Intracomm, arguments: argparse.Namespace, run: Callable[..., Result]) -> int:
    from hpc_hops.io.results.load_job import load_job
    from hpc_hops.io.results.summary import summary

    job = on_root(comm, lambda: load_job(arguments.job, arguments.set))
    output = arguments.output or on_root(comm, lambda: _default_output(arguments.job))
    result = run(
        job,
        comm,
        output=output,
        resume=arguments.resume,
        max_seconds=arguments.max_seconds,
        max_memory=arguments.max_memory,
        checkpoint_seconds=arguments.checkpoint_seconds,
        verbose=options.verbosity(arguments),
    )
    if comm.rank == 0 and not arguments.quiet:
        print(*summary(result), f"wrote {output}", sep="\n", flush=True)
    return options.exit_code(comm, result.status, result.warnings)


def _default_output(job: Path) -> Path:
    """A result that is run again is not replaced unless -o says so."""
    output = Path(f"{job.stem}.h5")
    return Path(f"{job.stem}-rerun.h5") if output.exists() and output.samefile(job) else output
