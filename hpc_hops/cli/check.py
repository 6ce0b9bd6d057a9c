"""`hpc-hops check`: validate a job and print it as understood. Needs neither MPI nor PETSc."""

from __future__ import annotations

import argparse

from hpc_hops.cli import options
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.io.job.describe import LISTED, describe
from hpc_hops.io.results.load_job import load_job
from hpc_hops.model.methods import EXCITONS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="a job file, or a result file whose job is meant")
    options.add_set(parser)
    parser.add_argument("--all", action="store_true", help="list every site and bath part, however many there are")
    parser.add_argument("--no-sizes", action="store_true", help="do not fit the baths or count the hierarchy")


def main(arguments: argparse.Namespace) -> int:
    job = load_job(arguments.job, arguments.set)
    require_broadening(job)
    print("\n".join(describe(job, arguments.all)), flush=True)
    options.warn(job.warnings)
    if job.fit is not None:
        from hpc_hops.fitting.setup import setup_of

        setup = setup_of(job)
        lines = [*setup.describe(), *setup.space.describe()[: None if arguments.all else LISTED]]
        print("\n".join(["", "fit", *(f"  {line}" for line in lines)]), flush=True)
        options.warn(setup.warnings)
    if not arguments.no_sizes and job.solver.method != EXCITONS:
        from hpc_hops.observables.registry import kinds_of
        from hpc_hops.planning.memory import describe_size
        from hpc_hops.planning.plan import fit_baths, make_plan

        for number, kind in enumerate(kinds_of(job)):
            observable, title = kind.of(job), f"size of the {kind.name}" if number else "size"
            baths = fit_baths(observable)
            lines = describe_size(make_plan(observable, baths))
            print("\n".join(["", title, *(f"  {line}" for line in lines)]), flush=True)
            options.warn(baths.warnings)
    return 0
