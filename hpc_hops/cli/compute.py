"""The commands that solve a hierarchy on all ranks: `run`, `fit`, `scan` and `resonances`.

The package's other modules are imported only within a command, when signals and failures are already handled.
"""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hpc_hops
from hpc_hops.cli import options
from hpc_hops.runtime.abort import run_guarded
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.start import start

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.arrays import Reals
    from hpc_hops.model.job import Job
    from hpc_hops.workflows.resonances import Resonances

# Most eigenvalues belong to dark states of the bath, and the table of resonances leaves those out.
BRIGHT_SHARE = 1e-4  # A resonance is listed if it has this share of the dipole strength.
ELECTRONIC_SHARE = 0.05  # It is also listed if this share of its eigenvector has no quanta in the bath.
LISTED_SITES = 3  # A row of the table has room for this many sites.
LISTED_SITE_SHARE = 0.1  # A site with a smaller share of the eigenvector is named only if no other has more.


def _collective(command: Callable[[Namespace, MPI.Intracomm], str | None]) -> Callable[[Namespace], int]:
    """Make a command run on all ranks. It returns the reason why its result is not converged, or else None."""

    def exit_code(arguments: Namespace, comm: MPI.Intracomm) -> int:
        reason = command(arguments, comm)
        if reason is not None and comm.rank == 0:
            sys.stdout.flush()
            print(f"hpc-hops: not converged. {reason}", file=sys.stderr, flush=True)
        comm.Barrier()  # The launcher ends all ranks as soon as one leaves with a code other than 0.
        return 0 if reason is None else options.NOT_CONVERGED

    def guarded(arguments: Namespace) -> int:
        comm = start()
        return run_guarded(comm, lambda: exit_code(arguments, comm))

    return guarded


def _add_run_options(parser: ArgumentParser, resume: str) -> None:
    parser.add_argument("--resume", action="store_true", help=resume)
    parser.add_argument("--max-seconds", type=float, metavar="S", help="then write a checkpoint and exit with 75")
    options.add_memory(parser)
    parser.add_argument("--checkpoint-seconds", type=float, default=600, metavar="S", help="between checkpoints (600)")
    log = parser.add_mutually_exclusive_group()
    log.add_argument("-v", "--verbose", action="store_true", help="also print every refinement step")
    log.add_argument("-q", "--quiet", action="store_true", help="print only failures")


def _run_keywords(arguments: Namespace) -> dict[str, Any]:
    keywords = options.keywords(arguments, "resume", "max_seconds", "max_memory", "checkpoint_seconds")
    return keywords | {"verbose": False if arguments.quiet else arguments.verbose or "brief"}


def add_run_arguments(parser: ArgumentParser, job: str = "a job file, or a result file whose job is run again") -> None:
    options.add_job(parser, job)
    parser.add_argument("-o", "--output", type=Path, metavar="RESULT.h5", help="default: JOB.h5 in this folder")
    _add_run_options(parser, "continue from RESULT.h5.checkpoint, if there is one")


def add_fit_arguments(parser: ArgumentParser) -> None:
    add_run_arguments(parser, "a job file with a [fit] table")


@_collective
def run(arguments: Namespace, comm: MPI.Intracomm) -> str | None:
    from hpc_hops.io.results.summary import summary

    job = on_root(comm, lambda: hpc_hops.load_job(arguments.job, arguments.set))
    output = arguments.output or on_root(comm, lambda: options.default_output(arguments.job))
    workflow = hpc_hops.fit if arguments.command == "fit" else hpc_hops.run
    result = workflow(job, comm, output=output, **_run_keywords(arguments))
    if comm.rank == 0 and not arguments.quiet:
        print(*summary(result), f"wrote {output}", sep="\n", flush=True)
    return result.warnings[-1] if result.status == "not converged" else None


fit = run


def add_scan_arguments(parser: ArgumentParser) -> None:
    options.allow_negative_values(parser)
    options.add_job(parser)
    parser.add_argument("key", help="as --set spells it, such as bath.temperature or couplings.1.2")
    parser.add_argument("values", nargs="+", metavar="value", help="each as --set spells it")
    text = "NAME.h5 for NAME-VALUE.h5, or a folder (default: JOB-KEY-VALUE.h5 in this folder)"
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="NAME.h5", help=text)
    text = "how many values run at once; fewer leave each more ranks and memory (default: as many as can)"
    parser.add_argument("--groups", type=int, metavar="N", help=text)
    _add_run_options(parser, "skip the values that are done, and continue from any checkpoints")


@_collective
def scan(arguments: Namespace, comm: MPI.Intracomm) -> str | None:
    from hpc_hops.io.results.load_job import load_scan
    from hpc_hops.workflows.launch import Options
    from hpc_hops.workflows.scan import merged_warnings, raise_failures, run_series

    settings = Options(arguments.output, **_run_keywords(arguments))
    series = on_root(comm, lambda: load_scan(arguments.job, arguments.set, arguments.key, arguments.values))
    outcomes = run_series(series, comm, settings, arguments.groups, keep_results=False)
    if comm.rank == 0 and not arguments.quiet:
        options.warn(merged_warnings(outcomes))
    raise_failures(outcomes)
    return "\n".join(each.reason for each in outcomes if each.reason) or None


def add_resonances_arguments(parser: ArgumentParser) -> None:
    options.add_job(parser)
    options.add_range(parser, "search these positions, in the job's energy unit (default: the job's frequencies)")
    text = "the greatest width to search (default: that of the range, less for a large matrix)"
    parser.add_argument("--max-fwhm", type=float, metavar="WIDTH", help=text)
    options.add_memory(parser)
    parser.add_argument("--all", action="store_true", help="also list the dark states of the bath, as --json does")
    options.add_json(parser)


@_collective
def resonances(arguments: Namespace, comm: MPI.Intracomm) -> str | None:
    job = on_root(comm, lambda: hpc_hops.load_job(arguments.job, arguments.set))
    found = hpc_hops.resonances(job, comm, **options.keywords(arguments, "range", "max_fwhm", "max_memory"))
    warnings = list(found.warnings)
    reason = warnings.pop() if found.status == "not converged" else None
    if comm.rank == 0:
        if arguments.json:
            _print_resonances_as_json(job, found)
        else:
            _print_resonances(job, found, arguments.all)
        options.warn(warnings)
    return reason


def _columns(found: Resonances) -> dict[str, list[float]]:
    columns = {"position": found.position, "fwhm": found.fwhm}
    columns |= {name: strengths.real for name, strengths in found.strengths.items()}
    columns["dispersive"] = found.strengths["absorption"].imag
    if found.rotational_strength is not None:
        columns["rotational_strength"] = found.rotational_strength
    return {name: (values + 0.0).tolist() for name, values in columns.items()}  # The sum turns −0 into 0.


def _print_resonances_as_json(job: Job, found: Resonances) -> None:
    columns = {**_columns(found), "electronic": found.electronic.tolist(), "sites": found.sites.tolist()}
    document = {
        "unit": job.units.energy,
        "resonances": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        "growing": [{"position": value.real, "rate": value.imag} for value in map(complex, found.growing)],
        **{name: getattr(found, name) for name in ("range", "max_fwhm", "found", "rows", "status", "warnings")},
    }
    options.print_json(document)


def _print_resonances(job: Job, found: Resonances, list_all: bool) -> None:
    from hpc_hops.model.signals import ABSORPTION, SIGNALS

    columns, energy = _columns(found), job.units.energy
    units = {"position": energy, "fwhm": energy, "rotational_strength": "1e-40 cgs"}
    formats = {"position": "#.7g", "fwhm": "#.4g"}
    is_bright = abs(found.strengths["absorption"]) >= BRIGHT_SHARE * (job.aggregate.dipoles**2).sum()
    lines = (list_all | is_bright | (found.electronic >= ELECTRONIC_SHARE) | (found.fwhm < 0)).nonzero()[0]
    unit_row = [units.get(name) or SIGNALS.get(name, ABSORPTION).weight_unit(job.units) for name in columns]
    rows = [[*unit_row, "share"]]
    for line in lines:
        cells = [format(values[line], formats.get(name, ".4e")) for name, values in columns.items()]
        rows.append([*cells, _main_sites(found.sites[line])])
    options.print_table([*columns, "sites"], rows)
    print(
        f"\n{len(found)} resonances of {found.rows:,} rows lie in {found.range[0]:.7g} to {found.range[1]:.7g} "
        f"{energy} with a width up to {found.max_fwhm:.4g}.\nThey carry {found.found:.1%} of the dipole strength."
    )
    if len(lines) < len(found):
        print(f"{len(found) - len(lines)} dark states of the bath are not shown; --all shows them.")


def _main_sites(shares: Reals) -> str:
    """Name the sites with the largest shares of an eigenvector, as in "3:60% 1:25%"."""
    shares = shares.round(9)  # Sites that are equal by symmetry must not be told apart by rounding.
    largest = (-shares).argsort(kind="stable")[:LISTED_SITES]
    least = min(LISTED_SITE_SHARE, 0.999 * shares.max())
    return " ".join(f"{site + 1}:{shares[site]:.0%}" for site in largest if shares[site] >= least)
