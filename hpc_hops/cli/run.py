"""`hpc-hops run`: compute the spectra of a job."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import hpc_hops
from hpc_hops.aggregate.signals import FLUORESCENCE
from hpc_hops.cli import options
from hpc_hops.parallel.failure import guarded, on_root
from hpc_hops.parallel.start import start

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.model.job import Job
    from hpc_hops.results.result import Result


def add_arguments(
    parser: argparse.ArgumentParser, job: str = "a job file, or a result file whose job is to be run again"
) -> None:
    parser.add_argument("job", type=Path, help=job)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="RESULT.h5", help="default: the job's name, in this folder"
    )
    options.add_set(parser)
    parser.add_argument("--resume", action="store_true", help="continue from RESULT.h5.checkpoint, if there is one")
    parser.add_argument("--max-seconds", type=float, metavar="S", help="then write a checkpoint and exit with 75")
    options.add_memory(parser)
    parser.add_argument(
        "--checkpoint-seconds", type=float, default=600.0, metavar="S", help="between checkpoints (600)"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only failures")


def main(arguments: argparse.Namespace) -> int:
    return execute(arguments, "run", summary)


def execute(arguments: argparse.Namespace, function: str, words: Callable[[Result], list[str]]) -> int:
    """Call the public `function` of this name on all ranks, and print these `words` about its result."""
    comm = start()
    return guarded(comm, lambda: _run(comm, arguments, getattr(hpc_hops, function), words))


def _run(
    comm: MPI.Intracomm, arguments: argparse.Namespace, run: Callable[..., Result], words: Callable[[Result], list[str]]
) -> int:
    from hpc_hops.results.load_job import load_job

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
        verbose=not arguments.quiet,
    )
    if comm.rank == 0 and not arguments.quiet:
        print(*words(result), f"wrote {output}", sep="\n", flush=True)
    return options.exit_code(comm, result.status, result.warnings)


def _default_output(job: Path) -> Path:
    """A result that is run again is not replaced unless -o says so."""
    output = Path(f"{job.stem}.h5")
    return Path(f"{job.stem}-rerun.h5") if output.exists() and output.samefile(job) else output


def summary(result: Result) -> list[str]:
    ranks = f"{result.ranks} rank{'s' * (result.ranks > 1)}" + f" in {result.groups} groups" * (result.groups > 1)
    rows = f"{result.rows:,} rows, " * bool(result.rows)
    lines = [f"{result.status}: {rows}{result.method} on {ranks}, {result.timings['total']:.1f} s"]
    emission, width = result.emission, max(10, *map(len, result.signals))
    if route := _route(result.job, result.counts):
        lines.append(f"  {'route':<{width}} {route}")
    if emission is not None:
        strength = f"dipole strength {emission.dipole_strength:.4g} {FLUORESCENCE.weight_unit(result.job.units)}"
        words = [strength, f"{emission.rows:,} rows" * bool(emission.rows), _route(result.job, emission.counts)]
        lines.append(f"  {'emission':<{width}} " + "; ".join(filter(None, words)))
    for name, estimate in result.error_estimates.items():
        parts = ", ".join(f"{source} {error:.1e}" for source, error in result.error_parts[name].items() if error)
        lines.append(f"  {name:<{width}} error below {estimate:.1e}" + f" ({parts})" * bool(parts))
    return lines


def _route(job: Job, counts: dict[str, float]) -> str:
    """How disorder was averaged and how far c(t) was followed, if there was any choice."""
    words = []
    terms = [(counts[f"samples_{n}"], counts[f"rows_{n}"]) for n in range(len(counts)) if f"rows_{n}" in counts]
    if terms:
        each = (f"{samples:,.0f} on " + (f"{rows:,.0f} rows" if rows else "excitons") for samples, rows in terms)
        words.append("samples of the disorder: " + ", ".join(each))
    elif "samples" in counts:
        words.append(f"{counts['samples']:,.0f} samples of the disorder")
    elif job.disorder is not None:
        words.append("disorder as " + ("an exponent" if job.aggregate.sites > 1 else "a Gaussian"))
    if "window" in counts:
        words.append(f"a window of {job.units.duration(counts['window'] * job.units.femtosecond)}")
    return "; ".join(words)
