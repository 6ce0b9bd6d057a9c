"""`hpc-hops bath`: the exponents of a job's baths and how well they fit. Needs neither MPI nor PETSc."""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from hpc_hops.bath.report import describe_baths, exponentials_tables
from hpc_hops.cli import options
from hpc_hops.errors import InputError
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.io.job.document import coupling_keys
from hpc_hops.io.job.text import key_lines
from hpc_hops.io.results.load_job import load_job
from hpc_hops.model.budget import BATH, budget_of
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths
from hpc_hops.plotting import style
from hpc_hops.plotting.bath import draw_baths
from hpc_hops.runtime.storage.filesystem import check_writable
from hpc_hops.runtime.storage.publish import writing_derived

LISTED_BATHS = 10
MISSED = "\n# These exponents are not converged: they miss the bath's share of the tolerance.\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="a job file, or a result file whose job is meant")
    options.add_set(parser)
    parser.add_argument("-o", "--plot", metavar="PICTURE", help="draw J, α and the monomer's spectrum against the fit")
    parser.add_argument("--write", metavar="FILE.toml", help="write the exponents as [[bath.exponentials]] tables")
    parser.add_argument("--all", action="store_true", help=f"list every distinct bath, not the first {LISTED_BATHS}")


def main(arguments: argparse.Namespace) -> int:
    job = load_job(arguments.job, arguments.set)
    if not job.bath.parts:
        raise InputError(f"{job.source} has no bath. Add a part such as [[bath.drude]].")
    require_broadening(job)
    inputs = [arguments.job, *job.inputs]
    if arguments.plot is not None:
        style.check_picture(arguments.plot, inputs)
    if arguments.write is not None:
        if arguments.plot is not None and Path(arguments.write).resolve() == Path(arguments.plot).resolve():
            raise InputError(
                f"{arguments.write} is named for both the picture and the exponents. Give each a name of its own."
            )
        check_writable(arguments.write, inputs)
    if arguments.write is not None and job.is_general:  # The tables must stand for the common parts too.
        job = replace(job, unreduced=True)
    share = budget_of(job).share(BATH)
    observable = Absorption.of(job)
    baths = fit_baths(observable, share, sampled=True)
    print(
        "\n".join(
            describe_baths(job, baths, share, None if arguments.all else LISTED_BATHS, readout=observable.readout)
        ),
        flush=True,
    )
    for warning in (*job.warnings, *baths.warnings):
        print(f"warning: {warning}", file=sys.stderr)
    if arguments.write is not None:
        text = exponentials_tables(job, baths, lambda part: key_lines(coupling_keys(part, job.aggregate.sites)))
        with writing_derived(arguments.write, option="--write") as temporary:
            temporary.write_text(text + MISSED * (not baths.met), encoding="utf-8")
    if arguments.plot is not None:
        if not any(map(len, baths.exponents)):
            raise InputError(f"{job.source}: no site has exponents, so there is nothing to draw. Leave out -o.")
        with style.styled():
            style.save(draw_baths(job, baths), arguments.plot)
    return 0 if baths.met else 3
