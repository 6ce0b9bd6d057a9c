"""`hpc-hops submit`: check a job, write a Slurm script for it, and submit that."""

from __future__ import annotations

import argparse
import math
import os
import shutil
import sys
from pathlib import Path

from hpc_hops.cli import options
from hpc_hops.cli.slurm import Request, sbatch, sbatch_options, script
from hpc_hops.errors import InputError
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.io.job.scan import require_distinct
from hpc_hops.io.results.earlier import check_result_path
from hpc_hops.io.results.load_job import load_job, load_scan
from hpc_hops.model.job import Job
from hpc_hops.runtime.memory import parse_size
from hpc_hops.runtime.storage.filesystem import check_writable
from hpc_hops.runtime.storage.publish import writing_derived
from hpc_hops.workflows.output import checked_scan_paths, scan_name


def add_submit_arguments(parser: argparse.ArgumentParser) -> None:
    options.allow_negative_values(parser)
    options.add_job(parser, "a job file, which is fitted if it has a [fit]; or a result file")
    parser.add_argument("--dry-run", action="store_true", help="print the script; write and submit nothing")
    parser.add_argument("--script", metavar="FILE", help="where to keep the script (RESULT.sbatch)")
    run = parser.add_argument_group("the run")
    run.add_argument("-o", "--output", metavar="RESULT.h5", help="the result file (the job's name, in this folder)")
    run.add_argument("--scan", nargs="+", metavar=("KEY", "VALUE"), help="run `scan` with this key and these values")
    run.add_argument("--resume", action="store_true", help="continue from a checkpoint, if there is one")
    run.add_argument("-v", "--verbose", action="store_true", help="also log every refinement step")
    run.add_argument("--max-memory", metavar="SIZE", help="for each rank, such as 2G (what Slurm grants)")
    text = "at the time limit, checkpoint and queue again, at most this often"
    run.add_argument("--requeue", type=_count, default=0, metavar="TIMES", help=text)
    size = parser.add_argument_group("the allocation")
    size.add_argument("-n", "--ranks", type=_count, help="MPI ranks in all (one on each node)")
    size.add_argument("-N", "--nodes", type=_count, help="nodes (as many as the ranks need)")
    size.add_argument("--ranks-per-node", type=_count, metavar="COUNT", help="instead of --ranks")
    size.add_argument("-t", "--time", help="time limit, as Slurm writes it ($SBATCH_TIMELIMIT, or 1:00:00)")
    size.add_argument("--memory-per-rank", metavar="SIZE", help="memory to ask for, such as 2G (the site's default)")
    site = parser.add_argument_group("the site")
    site.add_argument("-A", "--account", help="the account to charge")
    site.add_argument("-p", "--partition", help="the partition to run in")
    site.add_argument("--module", action="append", default=[], help="a module to load; may be repeated")
    site.add_argument("--mpi", help="srun's MPI plugin, such as pmix or pmi2 (the site's default)")
    text = "any other option of sbatch"
    site.add_argument("--sbatch", action="append", default=[], metavar="NAME[=VALUE]", help=text)


def submit(arguments: argparse.Namespace) -> int:
    # The job is checked now, rather than after hours in the queue.
    job, output = _check_scan(arguments) if arguments.scan else _check_job(arguments)
    inputs = [arguments.job, *job.inputs, output]
    path = Path(arguments.script or output.parent / f"{output.stem}.sbatch")
    request = _request(arguments, job, output)
    text = script(request)
    for log in request.values_of("--output") + request.values_of("--error"):
        if os.path.isfile(log):  # Slurm would append to it.
            check_writable(log, [*inputs, path])
    if arguments.dry_run:
        print(text, end="")
        return 0
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not on PATH. Submit from a login node, or print the script with --dry-run.")
    with writing_derived(path, inputs, "--script") as temporary:
        temporary.write_text(text, encoding=sys.getfilesystemencoding())
    number, remarks = sbatch(path, sbatch_options(request))
    if remarks:
        print(remarks, file=sys.stderr)
    print(f"Submitted batch job {number}")
    result = output.with_stem(f"{output.stem}-*") if arguments.scan else output
    print(f"script {path}\nresult {result}")
    return 0


def _request(arguments: argparse.Namespace, job: Job, output: Path) -> Request:
    job_file = os.path.join(os.getcwd(), arguments.job)
    # With -P, a file in the working folder cannot be imported in place of a module of the same name.
    command = [sys.executable, "-P", "-m", "hpc_hops"]
    command += ["scan"] if arguments.scan else ["run" if job.fit is None else "fit", job_file]
    command += ["-o", str(output.absolute()), *(f"--set={setting}" for setting in arguments.set)]
    if arguments.max_memory:
        command.append(f"--max-memory={_megabytes(arguments.max_memory)}")
    if arguments.resume or arguments.requeue:
        command.append("--resume")
    if arguments.verbose:
        command.append("--verbose")
    if arguments.scan:
        command += ["--", job_file, *arguments.scan]  # A value may look like an option.
    allocation = {
        "nodes": arguments.nodes,
        "ntasks": arguments.ranks,
        "ntasks-per-node": arguments.ranks_per_node,
        "time": arguments.time or os.environ.get("SBATCH_TIMELIMIT") or "1:00:00",
        "mem-per-cpu": arguments.memory_per_rank and _megabytes(arguments.memory_per_rank),
        "account": arguments.account,
        "partition": arguments.partition,
    }
    words = [f"--{name}={value}" for name, value in allocation.items() if value]
    words += ["--" + option.removeprefix("--") for option in arguments.sbatch]
    return Request(output.stem, tuple(command), tuple(words), tuple(arguments.module), arguments.mpi, arguments.requeue)


def _check_job(arguments: argparse.Namespace) -> tuple[Job, Path]:
    """Return the job of a run or a fit, and the path of its result."""
    job = load_job(arguments.job, arguments.set)
    require_broadening(job)
    options.warn(job.warnings)
    if job.fit is not None:
        from hpc_hops.fitting.setup import setup_of

        options.warn(setup_of(job).warnings)
    output = Path(arguments.output or options.default_output(arguments.job))
    check_writable(output, [arguments.job])
    check_result_path(output, job)
    return job, output


def _check_scan(arguments: argparse.Namespace) -> tuple[Job, Path]:
    """Return the first job of a scan, and the NAME.h5 after which its results are named."""
    key, *values = arguments.scan
    if not values:
        raise InputError("--scan needs a key and then its values, as in --scan bath.temperature 77 300.")
    series = load_scan(arguments.job, arguments.set, key, values)
    require_distinct(series, map(series.job, range(len(series))))
    options.warn(series.base.warnings)
    output = Path(arguments.output or ".")
    name = scan_name(series, output)
    if not arguments.dry_run or name == output or output.exists():  # A dry run must not make the folder.
        checked_scan_paths(series, output)
    return series.base, name


def _megabytes(size: str) -> str:
    return f"{math.ceil(parse_size(size) / 2**20)}M"


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)
