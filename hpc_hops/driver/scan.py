"""One job for each value of a key, side by side on groups of ranks. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from hpc_hops.caller import warn_caller
from hpc_hops.driver.prepared import require_job, require_solver
from hpc_hops.driver.run import checked_limits
from hpc_hops.driver.scan_files import files_of
from hpc_hops.driver.scan_worker import Outcome, Terms, Worker
from hpc_hops.errors import HopsError, InputError, Stopped
from hpc_hops.io.job.series import Series, require_distinct, series_of
from hpc_hops.model.job import Job
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.memory_limit import available
from hpc_hops.runtime.petsc import has_petsc, require_petsc
from hpc_hops.runtime.scheduler import ONLY_DEALS, Pile
from hpc_hops.runtime.start import start
from hpc_hops.runtime.storage.copies import nodes_apart
from hpc_hops.wording import listed, printable

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.result import Result


def scan(
    job: Job,
    key: str,
    values: Iterable[object],
    comm: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    groups: int | None = None,
    resume: bool = False,
    max_seconds: float | None = None,
    max_memory: int | str | None = None,
    checkpoint_seconds: float = 600.0,
    verbose: bool | None = None,
) -> list[Result]:
    """Run the job with each of the values at a key, as --set spells it. Collective: all ranks get all results.

    The ranks form `groups`, by default as many as there can be, which take the values as they come free. With an
    `output` NAME.h5 each result is written to NAME-VALUE.h5; any other output is a folder for them. `resume` passes
    over the values that are done. If one fails, the others are finished before that is raised. The rest is as in `run`.
    """
    require_job(job, "scan")
    memory = checked_limits(output, resume, max_seconds, max_memory, checkpoint_seconds)
    terms = Terms(output, groups, resume, max_seconds, memory, checkpoint_seconds, verbose)
    outcomes = run_series(series_of(job, key, values), world := start(comm), terms)
    raise_failures(outcomes)
    for reason in reasons_of(outcomes):
        warn_caller([reason], "not converged", world.rank)
    warn_caller(warnings_of(outcomes), rank=world.rank)
    return [each.result for each in outcomes if each.result is not None]


def run_series(series: Series, world: MPI.Intracomm, terms: Terms) -> list[Outcome]:
    """Every value is checked before any is run. Collective."""
    from hpc_hops.runtime.groups import split
    from hpc_hops.runtime.work_queue import Dealing

    count = _count_groups(len(series), world.size, terms.groups)
    on_root(world, partial(_check, series))
    output = terms.output
    files = None if output is None else on_root(world, partial(files_of, series, output))
    if files is not None and count > 1 and (apart := nodes_apart(files.paths[0], world)):
        raise InputError(
            f"{files.paths[0].parent} is not seen from {listed(apart, 'and')}, where a scan would leave some of its "
            "results. Use a folder that all nodes share, or one group (--groups 1)."
        )
    # A group could not tell with how many others it shares a node.
    memory = min(available(world), terms.max_memory or 2**62)
    terms = replace(terms, max_memory=memory)
    with destroying(split(world, count)) as groups:
        dealing = Dealing(groups, [Pile(most=1, scarce=True)])
        with Worker(series, groups, terms, files, dealing.attend) as worker:
            dealing.run(worker.work, [0], [len(series)])
            found = world.allgather(worker.outcomes if groups.comm.rank == 0 else {})
            outcomes = {index: outcome for each in found for index, outcome in each.items()}
            if len(outcomes) < len(series) or any(isinstance(each.failure, Stopped) for each in outcomes.values()):
                raise _stopped(outcomes.values(), len(series), world.allgather(worker.reason()))
    return [outcomes[index] for index in range(len(series))]


def raise_failures(outcomes: list[Outcome]) -> None:
    failed = [each for each in outcomes if each.failure is not None]
    if failed:
        more = f" So did {len(failed) - 1} more." * (len(failed) > 1)
        rest = " The other values are done." * (len(failed) < len(outcomes))
        kind = InputError if all(isinstance(each.failure, InputError) for each in outcomes) else HopsError
        raise kind(f"{failed[0].scanned} failed: {failed[0].failure}{more}{rest}")


def reasons_of(outcomes: list[Outcome]) -> list[str]:
    """One for each value that is not converged."""
    return [f"{each.scanned}: {each.warnings[-1]}" for each in outcomes if each.status == "not converged"]


def warnings_of(outcomes: list[Outcome]) -> list[str]:
    """All others: each once, with the values that have it unless all do."""
    values = defaultdict(list)
    for each in outcomes:
        for text in dict.fromkeys(each.warnings[: -1 if each.status == "not converged" else None]):
            values[text].append(printable(each.scanned.value))
    key = printable(outcomes[0].scanned.key)
    return [f"{key} = {listed(own, 'and')}: " * (len(own) < len(outcomes)) + text for text, own in values.items()]


def _count_groups(values: int, ranks: int, wanted: int | None) -> int:
    if wanted is not None and (isinstance(wanted, bool) or not isinstance(wanted, int) or wanted < 1):
        raise InputError(f"groups (--groups) must be a whole number from 1 up, not {wanted!r}.")
    if wanted is not None and wanted < ranks:
        require_petsc("A group of several ranks", "Leave out groups (--groups).")
    return min(ranks, wanted or ranks, values + (values >= ONLY_DEALS)) if has_petsc() else ranks


def _check(series: Series) -> None:
    def jobs() -> Iterator[Job]:
        for index in range(len(series)):
            require_solver(job := series.job(index))
            yield job

    require_distinct(series, jobs())


def _stopped(outcomes: Iterable[Outcome], count: int, reasons: list[str]) -> Stopped:
    done = sum(each.failure is None for each in outcomes)
    return Stopped(
        f"stopped because {max(reasons)}, with {done} of {count} values done. "
        "Repeat the command with --resume to go on."
    )
