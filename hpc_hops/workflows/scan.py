"""One job for each value of a key, side by side on groups of ranks. Importing this starts neither MPI nor PETSc."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from hpc_hops.caller import warn_caller
from hpc_hops.errors import HopsError, InputError, Stopped
from hpc_hops.io.job.scan import Scan, require_distinct, series_of
from hpc_hops.model.job import Job
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.petsc import destroying, has_petsc, require_petsc
from hpc_hops.runtime.scheduler import DEDICATED_MANAGER_GROUPS, Workload
from hpc_hops.runtime.start import start
from hpc_hops.runtime.storage.copies import unshared_nodes
from hpc_hops.wording import listed, printable
from hpc_hops.workflows.launch import Options, Verbosity, require_job, require_solver
from hpc_hops.workflows.scan_files import files_of
from hpc_hops.workflows.scan_worker import Outcome, Worker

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
    verbose: Verbosity = None,
) -> list[Result]:
    """Run a job for each value of one key, and return the results in the order of the values, on all ranks.

    If a value fails, the others are finished before that is raised. The further arguments are those of `run`.

    Args:
        key: The key to vary, as --set spells it, such as "bath.temperature" or "couplings.1.2".
        values: Its values.
        output: With NAME.h5, each result is written to NAME-VALUE.h5. Any other path is a folder for them.
        groups: How many values run at once, each on its own group of ranks. By default there are as many as can be.
        resume: Whether to pass over the values that are done, and continue the others from their checkpoints.
    """
    require_job(job, "scan")
    options = Options(output, resume, max_seconds, max_memory, checkpoint_seconds, verbose)
    series, world = series_of(job, key, values), start(comm)
    outcomes = run_series(series, world, options, groups, keep_results=True)
    raise_failures(outcomes)
    for reason in reasons_of(outcomes):
        warn_caller([reason], "not converged", world.rank)
    warn_caller(warnings_of(outcomes), rank=world.rank)
    return [each.result for each in outcomes if each.result is not None]


def run_series(
    series: Scan, world: MPI.Intracomm, options: Options, wanted_groups: int | None, keep_results: bool
) -> list[Outcome]:
    """Check every value, and then run them all. Unless the results are kept, only verdicts reach all ranks."""
    from hpc_hops.runtime.groups import split
    from hpc_hops.runtime.scheduler import WorkQueue

    count = _count_groups(len(series), world.size, wanted_groups)
    on_root(world, partial(_check, series))
    output = options.output
    files = None if output is None else on_root(world, partial(files_of, series, output))
    if files is not None and count > 1 and (apart := unshared_nodes(files.paths[0], world)):
        raise InputError(
            f"{files.paths[0].parent} is not seen from {listed(apart, 'and')}, where a scan would leave some of its "
            "results. Use a folder that all nodes share, or one group (--groups 1)."
        )
    memory = options.memory(world)  # A group could not tell with how many others it shares a node.
    with destroying(split(world, count)) as groups:
        queue = WorkQueue(groups, [Workload(max_chunk=1, uneven=True)])
        with Worker(series, groups, replace(options, max_memory=memory), files, queue.dispatch, keep_results) as worker:
            queue.run(worker.work, [0], [len(series)])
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
    return min(ranks, wanted or ranks, values + (values >= DEDICATED_MANAGER_GROUPS)) if has_petsc() else ranks


def _check(series: Scan) -> None:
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
