"""Run a job for each value of one key, side by side on groups of ranks."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpc_hops.caller import warn_caller
from hpc_hops.errors import HopsError, InputError, Stopped
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.job.scan import Scan, require_distinct, scan_of
from hpc_hops.io.results.contents import ScanPoint
from hpc_hops.io.results.earlier import holds_result_of
from hpc_hops.io.results.summary import in_brief
from hpc_hops.model.job import Job
from hpc_hops.result import Result, load_result
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.launcher import restarts
from hpc_hops.runtime.petsc import destroying, has_petsc, require_petsc
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.scheduler import DEDICATED_MANAGER_GROUPS, Chunk, Workload, WorkQueue
from hpc_hops.runtime.start import start
from hpc_hops.runtime.stop import Clock
from hpc_hops.runtime.storage.copies import unshared_nodes
from hpc_hops.wording import listed, printable
from hpc_hops.workflows.launch import (
    Options,
    Verbosity,
    check_before_work,
    require_job,
    require_solver,
    with_checkpoints,
)
from hpc_hops.workflows.output import checked_output, checked_scan_paths, scan_name, write_or_rescue
from hpc_hops.workflows.run import computed, new_warnings

if TYPE_CHECKING:
    from mpi4py import MPI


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

    Every value is checked before any is run. If one fails, the others are finished before that is raised. Each
    result's `scan` has the `key`, the `value` as text, its `number` and its `unit`. The arguments that are not listed
    here are those of `run`. So are the warnings, but all are issued after the work, and each only once.

    Args:
        key: The key to vary, as --set spells it, such as "bath.temperature" or "couplings.1.2".
        values: Its values.
        output: With NAME.h5, each result is written to NAME-VALUE.h5. Any other path is a folder for them.
        groups: How many values run at once, each on its own group of ranks. By default there are as many as can be.
        resume: Whether to skip the values that are done, and continue the others from their checkpoints.
    """
    require_job(job, "scan")
    options = Options(output, resume, max_seconds, max_memory, checkpoint_seconds, verbose)
    series, world = scan_of(job, key, values), start(comm)
    outcomes = run_series(series, world, options, groups, keep_results=True)
    raise_failures(outcomes)
    for each in outcomes:
        if each.reason:
            warn_caller([each.reason], "not converged", world.rank)
    warn_caller(merged_warnings(outcomes), rank=world.rank)
    return [each.result for each in outcomes if each.result is not None]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one value of a scan."""

    point: ScanPoint
    failure: HopsError | None = None
    reason: str = ""  # Why its result is not converged. This is empty otherwise, and is not among the `warnings`.
    warnings: tuple[str, ...] = ()
    result: Result | None = None


def run_series(
    series: Scan, world: MPI.Intracomm, options: Options, wanted_groups: int | None, keep_results: bool
) -> list[Outcome]:
    """Check every value, and then run them all. The outcomes hold their results only with `keep_results`."""
    count = _count_groups(len(series), world.size, wanted_groups)
    on_root(world, lambda: require_distinct(series, _solvable_jobs(series)))
    paths = [] if options.output is None else on_root(world, partial(checked_scan_paths, series, options.output))
    if paths and count > 1 and (unshared := unshared_nodes(paths[0], world)):
        raise InputError(
            f"{paths[0].parent} is not seen from {listed(unshared, 'and')}, where a scan would leave some of its "
            "results. Use a folder that all nodes share, or one group (--groups 1)."
        )
    # One group cannot tell with how many others it shares a node, so the memory is divided beforehand.
    options = replace(options, max_memory=options.memory(world))
    with destroying(split(world, count)) as groups:
        queue = WorkQueue(groups, [Workload(max_chunk=1, uneven=True)])
        clock = Clock(groups.comm, options.max_seconds, options.checkpoint_seconds)
        progress = Progress(groups.comm, options.verbose)
        progress.shows_percentages = groups.index == 0  # Those of all groups would flood the log.
        worker = _Worker(series, paths, options, groups.comm, clock, progress, queue.dispatch, keep_results)
        with closing(progress), clock if paths else nullcontext():  # Without files, a scan cannot stop and resume.
            queue.run(worker.work, [0], [len(series)])
            gathered = world.allgather(worker.outcomes if groups.comm.rank == 0 else {})
            outcomes = {index: outcome for of_group in gathered for index, outcome in of_group.items()}
            if len(outcomes) < len(series) or any(isinstance(each.failure, Stopped) for each in outcomes.values()):
                clock.poll()  # This sets the clock's reason, if this group has one.
                done = sum(each.failure is None for each in outcomes.values())
                raise Stopped(
                    f"stopped because {max(world.allgather(clock.reason))}, with {done} of {len(series)} values done. "
                    "Repeat the command with --resume to go on."
                )
    return [outcomes[index] for index in range(len(series))]


def _count_groups(values: int, ranks: int, wanted: int | None) -> int:
    if wanted is not None and (isinstance(wanted, bool) or not isinstance(wanted, int) or wanted < 1):
        raise InputError(f"groups (--groups) must be a whole number from 1 up, not {wanted!r}.")
    if wanted is not None and wanted < ranks:
        require_petsc("A group of several ranks", "Leave out groups (--groups).")
    useful = values + 1 if values >= DEDICATED_MANAGER_GROUPS else values
    return min(ranks, wanted or ranks, useful) if has_petsc() else ranks


def _solvable_jobs(series: Scan) -> Iterator[Job]:
    for index in range(len(series)):
        job = series.job(index)
        require_solver(job)
        yield job


@dataclass(eq=False)
class _Worker:
    """Runs the values that one group of ranks is given. They share a clock, so a limit or a signal holds for all."""

    series: Scan
    paths: list[Path]  # It is empty if the results are not written.
    options: Options
    comm: MPI.Intracomm
    clock: Clock
    progress: Progress
    dispatch: Callable[[], None]  # With this, rank 0 hands out values in the middle of one of its own.
    keep_results: bool
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    has_worked: bool = False  # A group begins one value before it may stop, so that resuming always gets somewhere.

    def work(self, chunk: Chunk) -> None:
        """Run the single value of a chunk, or find its result from an earlier scan. Collective on the group."""
        index, series = chunk.first, self.series
        path = self.paths[index] if self.paths else None
        if path and self.has_worked and self.clock.poll() == "stop":
            return
        point = ScanPoint(series.key, series.texts[index], series.unit(series.base.units), series.rest)
        try:
            job = on_root(self.comm, partial(series.job, index))
            if path and on_root(self.comm, partial(self._is_done, path, job)):
                result = replace(on_root(self.comm, partial(load_result, path)), job=job, scan=point)
                where = f"; found {path}"
            else:
                result = self._run(job, point, path)
                where = f"; wrote {path}" if path else ""
        except HopsError as error:
            self.outcomes[index] = Outcome(point, failure=error)
            self.progress.line(f"{point}: {'stopped' if isinstance(error, Stopped) else 'failed'}")
            return
        reason = f"{point}: {result.warnings[-1]}" if result.status == "not converged" else ""
        kept = result if self.keep_results else None
        self.outcomes[index] = Outcome(point, reason=reason, warnings=tuple(new_warnings(result, ())), result=kept)
        self.progress.line(f"{index + 1} of {len(series)}, {point}: {in_brief(result)}{where}")

    def _is_done(self, path: Path, job: Job) -> bool:
        return (self.options.resume or restarts() > 0) and holds_result_of(path, job)

    def _run(self, job: Job, point: ScanPoint, path: Path | None) -> Result:
        comm, options = self.comm, self.options
        self.has_worked = True
        self.progress.prefix = f"{point}, "
        notes = check_before_work(job, comm)
        place, remarks = checked_output(path, job, comm)
        self.clock.restart_interval()
        plain = Runtime(comm, options.memory(comm), self.progress, options.verbose is True, dispatch=self.dispatch)
        with with_checkpoints(plain, place, options, partial(fingerprint, job), self.clock) as runtime:
            result = replace(computed(job, (*notes, *remarks), runtime)[1], scan=point)
            if path and options.output is not None:
                ending = path.name.removeprefix(scan_name(self.series, options.output).stem)
                write_or_rescue(path, result, comm, ending)
        return result


def raise_failures(outcomes: list[Outcome]) -> None:
    failed = [each for each in outcomes if each.failure is not None]
    if failed:
        more = f" So did {len(failed) - 1} more." if len(failed) > 1 else ""
        rest = " The other values are done." if len(failed) < len(outcomes) else ""
        kind = InputError if all(isinstance(each.failure, InputError) for each in outcomes) else HopsError
        raise kind(f"{failed[0].point} failed: {failed[0].failure}{more}{rest}")


def merged_warnings(outcomes: list[Outcome]) -> list[str]:
    """Return each warning once. One that only some of the values have begins with those values."""
    values_with = defaultdict(list)
    for each in outcomes:
        for text in dict.fromkeys(each.warnings):
            values_with[text].append(printable(each.point.value))
    key = printable(outcomes[0].point.key)
    return [
        text if len(values) == len(outcomes) else f"{key} = {listed(values, 'and')}: {text}"
        for text, values in values_with.items()
    ]
