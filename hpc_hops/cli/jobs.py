"""The commands that help to write a job: `example`, `check` and `bath`. They need neither MPI nor PETSc."""

from __future__ import annotations

import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import hpc_hops
from hpc_hops.cli import options
from hpc_hops.errors import HopsError, InputError
from hpc_hops.runtime.storage.filesystem import check_writable
from hpc_hops.runtime.storage.publish import NEW_FILE, writing, writing_derived
from hpc_hops.wording import listed, nearest, shown

LISTED_BATHS = 10  # A protein can have a bath of its own on each of hundreds of sites.


def add_example_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example to write as NAME.toml; without it, a list")
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="where to write it (here)")


def example(arguments: Namespace) -> int:
    examples = _examples()
    if arguments.name is None:
        width = max(map(len, examples))
        for name, path in sorted(examples.items()):
            print(f"{name:<{width}}  {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return 0
    name = arguments.name.lower().removesuffix(".toml")
    if name not in examples:
        guess = nearest(name, examples)
        advice = f"Did you mean {guess}?" if guess else f"Choose {listed(sorted(examples))}."
        raise InputError(f"there is no example {shown(arguments.name)}. {advice}")
    job = examples[name]
    named = re.findall(r"[\w-]+\.(?:dat|csv|pdb|py)\b", job.read_text(encoding="utf-8"))
    shipped = [file for file in named if (job.parent / file).exists()]  # The example's script makes the others.
    contents = {arguments.output / file: (job.parent / file).read_bytes() for file in (*shipped, job.name)}
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() not in (b"", content):
                raise InputError(f"{path} exists and differs from the example. Move it, or choose a folder with -o.")
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with writing(path, NEW_FILE) as temporary:
                temporary.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Choose another folder with -o.") from None
    # This goes to standard error, so that redirecting the output into the job file does no harm.
    print(f"Wrote {listed(reversed(contents), 'and')}.", file=sys.stderr)
    return 0


def _examples() -> dict[str, Path]:
    """Return the example jobs by name. They lie inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "examples", package.parent / "jobs"):
        if examples := {path.stem: path for path in folder.glob("*.toml")}:
            return examples
    raise HopsError(f"the examples are missing from {package}. Install the package again.")


def add_check_arguments(parser: ArgumentParser) -> None:
    options.add_job(parser)
    parser.add_argument("--all", action="store_true", help="list every site and bath part, however many there are")
    parser.add_argument("--no-sizes", action="store_true", help="do not fit the baths or count the hierarchy")


def check(arguments: Namespace) -> int:
    from hpc_hops.io.job.checks import require_broadening
    from hpc_hops.io.job.describe import LISTED, describe
    from hpc_hops.model.methods import EXCITONS

    job = hpc_hops.load_job(arguments.job, arguments.set)
    require_broadening(job)
    print(*describe(job, arguments.all), sep="\n")
    options.warn(job.warnings)
    if job.fit is not None:
        from hpc_hops.fitting.setup import setup_of

        setup = setup_of(job)
        parameters = setup.space.describe()[: None if arguments.all else LISTED]
        _print_section("fit", [*setup.describe(), *parameters], setup.warnings)
    if not arguments.no_sizes and job.solver.method != EXCITONS:
        from hpc_hops.observables.registry import kinds_of
        from hpc_hops.planning.memory import describe_size
        from hpc_hops.planning.plan import fit_baths, make_plan

        for number, kind in enumerate(kinds_of(job)):
            observable = kind.of(job)
            baths = fit_baths(observable)
            title = f"size of the {kind.name}" if number else "size"
            _print_section(title, describe_size(make_plan(observable, baths)), baths.warnings)
    return 0


def _print_section(title: str, lines: Iterable[str], warnings: Iterable[str]) -> None:
    print(f"\n{title}", *lines, sep="\n  ")
    options.warn(warnings)


def add_bath_arguments(parser: ArgumentParser) -> None:
    options.add_job(parser)
    parser.add_argument("-o", "--plot", metavar="PICTURE", help="draw J, α and the monomer's spectrum against the fit")
    parser.add_argument("--write", metavar="FILE.toml", help="write the exponents as [[bath.exponentials]] tables")
    parser.add_argument("--all", action="store_true", help=f"list every distinct bath, not the first {LISTED_BATHS}")


def bath(arguments: Namespace) -> int:
    from hpc_hops.bath.report import describe_baths, exponentials_tables
    from hpc_hops.io.job.checks import require_broadening
    from hpc_hops.io.job.document import coupling_keys
    from hpc_hops.io.job.text import key_lines
    from hpc_hops.model.budget import BATH, budget_of
    from hpc_hops.observables.absorption import Absorption
    from hpc_hops.planning.plan import fit_baths
    from hpc_hops.plotting import style
    from hpc_hops.plotting.bath import draw_baths

    job, picture, tables = hpc_hops.load_job(arguments.job, arguments.set), arguments.plot, arguments.write
    if not job.bath.parts:
        raise InputError(f"{job.source} has no bath. Add a part such as [[bath.drude]].")
    require_broadening(job)
    inputs = [arguments.job, *job.inputs]
    if picture is not None:
        style.check_picture(picture, inputs)
    if tables is not None:
        if picture is not None and Path(tables).resolve() == Path(picture).resolve():
            raise InputError(f"{tables} is named for both the picture and the exponents. Give each a name of its own.")
        check_writable(tables, inputs)
        if job.is_general:  # The tables must also replace the parts that are common to all sites.
            job = replace(job, unreduced=True)

    share, observable = budget_of(job).share(BATH), Absorption.of(job)
    baths = fit_baths(observable, share, sampled=True)
    most = None if arguments.all else LISTED_BATHS
    print(*describe_baths(job, baths, share, most, readout=observable.readout), sep="\n")
    options.warn([*job.warnings, *baths.warnings])
    if tables is not None:
        text = exponentials_tables(job, baths, lambda part: key_lines(coupling_keys(part, job.aggregate.sites)))
        if not baths.met:
            text += "\n# These exponents are not converged: they miss the bath's share of the tolerance.\n"
        with writing_derived(tables, option="--write") as temporary:
            temporary.write_text(text, encoding="utf-8")
    if picture is not None:
        if not any(map(len, baths.exponents)):
            raise InputError(f"{job.source}: no site has exponents, so there is nothing to draw. Leave out -o.")
        with style.styled():
            style.save(draw_baths(job, baths), picture)
    return 0 if baths.met else options.NOT_CONVERGED
