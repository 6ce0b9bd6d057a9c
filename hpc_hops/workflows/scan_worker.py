"""What one group of ranks does in a scan. Every call is collective on that group."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

from hpc_hops.errors import HopsError, Stopped
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.job.scan import Scan
from hpc_hops.io.results.scanned import ScanPoint
from hpc_hops.io.results.summary import in_brief
from hpc_hops.model.job import Job
from hpc_hops.planning.memory import bytes_of_results
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.launcher import restarts
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.scheduler import Chunk
from hpc_hops.workflows.launch import Options, check_before_work, with_checkpoints
from hpc_hops.workflows.output import checked_output, write_or_rescue
from hpc_hops.workflows.run import computed
from hpc_hops.workflows.scan_files import Files, finished

if TYPE_CHECKING:
    from hpc_hops.result import Result
    from hpc_hops.runtime.groups import Groups


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one value: a `failure`, or a `status` with its `warnings` and perhaps the whole `result`."""

    scanned: ScanPoint
    failure: HopsError | None = None
    status: str = ""
    warnings: tuple[str, ...] = ()
    result: Result | None = None


class Worker:
    """A context manager. Its values share one clock, so that a limit or a signal holds for them all.

    `attend` lets rank 0 hand out values to the other groups in the middle of a value of its own.
    """

    def __init__(
        self,
        series: Scan,
        groups: Groups,
        options: Options,
        files: Files | None,
        attend: Callable[[], None],
        keep_results: bool,
    ) -> None:
        self._series, self._groups, self._options, self._files = series, groups, options, files
        self._attend, self._keep_results = attend, keep_results
        self._clock = options.clock(groups.comm)
        self._progress = options.progress(groups.comm, among_others=groups.count > 1)
        self._progress.shows_shares = groups.index == 0  # Several groups would overwrite each other's line.
        self._resumes = options.resume or bool(on_root(groups.comm, restarts))
        self._stack, self._worked = ExitStack(), False
        self.outcomes: dict[int, Outcome] = {}

    def __enter__(self) -> Self:
        self._stack.callback(self._progress.close)
        if self._files is not None:
            self._stack.enter_context(self._clock)
        return self

    def __exit__(self, *_failure: object) -> None:
        self._stack.close()

    def work(self, ticket: Chunk) -> None:
        """A group begins one value before it looks at the clock, so that resuming always gets somewhere."""
        index, series, comm = ticket.first, self._series, self._groups.comm
        if self._worked and self._files is not None and self._clock.poll() == "stop":
            return
        scanned = ScanPoint(series.key, series.texts[index], series.unit(series.base.units), series.rest)
        path = None if self._files is None else self._files.paths[index]
        try:
            job = on_root(comm, partial(series.job, index))
            found = on_root(comm, partial(finished, path, job)) if path and self._resumes else None
            result = replace(found, scan=scanned) if found else self._run(job, scanned, index)
        except HopsError as error:
            self.outcomes[index] = Outcome(scanned, error)
            self._progress.line(f"{scanned}: {'stopped' if isinstance(error, Stopped) else 'failed'}")
            return
        self.outcomes[index] = Outcome(
            scanned, None, result.status, result.warnings, result if self._keep_results else None
        )
        where = "" if path is None else f"; {'found' if found else 'wrote'} {path}"
        self._progress.line(f"{index + 1} of {len(series)}, {scanned}: {in_brief(result)}{where}")

    def reason(self) -> str:
        """Why this group would stop, if it would."""
        return self._clock.reason if self._clock.poll() == "stop" else ""

    def _run(self, job: Job, scanned: ScanPoint, index: int) -> Result:
        comm, options, files = self._groups.comm, self._options, self._files
        self._worked, self._progress.topic = True, f"{scanned}, "
        notes = check_before_work(job, comm)
        place, remarks = checked_output(files.paths[index] if files else None, job, comm)
        self._clock.restart_interval()
        plain = Runtime(
            comm,
            options.memory(comm),
            self._progress,
            options.verbose is True,
            reserved=bytes_of_results(job),
            attend=self._attend,
        )
        with with_checkpoints(plain, place, options, partial(fingerprint, job), self._clock) as runtime:
            result = replace(computed(job, (*notes, *remarks), runtime)[1], scan=scanned)
            if files is not None:
                write_or_rescue(files.paths[index], result, comm, files.endings[index])
        return result
