"""What one group of ranks does in a scan. Every call is collective on that group."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

from hpc_hops.driver.output import Place, place_of, write_or_rescue
from hpc_hops.driver.prepared import PreparedModel, check_before_work
from hpc_hops.driver.scan_files import Files, finished
from hpc_hops.driver.session import Session
from hpc_hops.errors import HopsError, Stopped
from hpc_hops.io.job.series import Series
from hpc_hops.io.results.scanned import Scanned
from hpc_hops.io.results.summary import in_brief
from hpc_hops.model.job import Job
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.launcher import restarts
from hpc_hops.runtime.progress import Progress
from hpc_hops.runtime.scheduler import Ticket
from hpc_hops.runtime.slab import Arrays
from hpc_hops.runtime.stop import Clock, Watch

if TYPE_CHECKING:
    from hpc_hops.result import Result
    from hpc_hops.runtime.groups import Groups


@dataclass(frozen=True)
class Terms:
    """The arguments of `scan`, with the memory in bytes. Without `keep` only the verdicts reach all ranks."""

    output: str | os.PathLike[str] | None
    groups: int | None
    resume: bool
    max_seconds: float | None
    max_memory: int | None
    checkpoint_seconds: float
    verbose: bool | None
    keep: bool = True


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one value: a `failure`, or a `status` with its `warnings` and perhaps the whole `result`."""

    scanned: Scanned
    failure: HopsError | None = None
    status: str = ""
    warnings: tuple[str, ...] = ()
    result: Result | None = None


class Worker:
    """A context manager. Its values share one clock, so that a limit or a signal holds for them all.

    `attend` lets rank 0 deal to the other groups in the middle of a value of its own.
    """

    def __init__(
        self, series: Series, groups: Groups, terms: Terms, files: Files | None, attend: Callable[[], None]
    ) -> None:
        self.groups, self.terms, self.attend = groups, terms, attend
        self.clock = Clock(groups.comm, terms.max_seconds, terms.checkpoint_seconds)
        self.progress = Progress(groups.comm, terms.verbose, among_others=groups.count > 1)
        self.outcomes: dict[int, Outcome] = {}
        self._series, self._files, self._stack, self._worked = series, files, ExitStack(), False
        self._resumes = terms.resume or bool(on_root(groups.comm, restarts))

    def __enter__(self) -> Self:
        self._stack.callback(self.progress.close)
        if self._files is not None:
            self._stack.enter_context(self.clock)
        return self

    def __exit__(self, *_failure: object) -> None:
        self._stack.close()

    def work(self, ticket: Ticket) -> None:
        """A group begins one value before it looks at the clock, so that resuming always gets somewhere."""
        index, series, comm = ticket.first, self._series, self.groups.comm
        if self._worked and self._files is not None and self.clock.poll() == "stop":
            return
        scanned = Scanned(series.key, series.texts[index], series.unit(series.base.units), series.rest)
        path = None if self._files is None else self._files.paths[index]
        try:
            job = on_root(comm, partial(series.job, index))
            found = on_root(comm, partial(finished, path, job)) if path and self._resumes else None
            result = replace(found, scan=scanned) if found else self._run(job, scanned, index)
        except HopsError as error:
            self.outcomes[index] = Outcome(scanned, error)
            self.progress.line(f"{scanned}: {'stopped' if isinstance(error, Stopped) else 'failed'}")
            return
        self.outcomes[index] = Outcome(
            scanned, None, result.status, result.warnings, result if self.terms.keep else None
        )
        where = "" if path is None else f"; {'found' if found else 'wrote'} {path}"
        self.progress.line(f"{index + 1} of {len(series)}, {scanned}: {in_brief(result)}{where}")

    def reason(self) -> str:
        """Why this group would stop, if it would."""
        return self.clock.reason if self.clock.poll() == "stop" else ""

    def _run(self, job: Job, scanned: Scanned, index: int) -> Result:
        comm, files, self._worked = self.groups.comm, self._files, True
        notes, place = check_before_work(job, comm), place_of(files.paths[index] if files else None, job, comm)
        notes += place.notes if place else ()
        self.progress.topic = f"{scanned}, "
        with _Turn(job, place, self) as session:
            session.begin(self.terms.resume)
            if self.groups.index == 0:  # It alone shows how far its value has come.
                session.voice = self.progress
            with PreparedModel(session, notes) as model:
                result = replace(model.evaluate(), scan=scanned)
            if files is not None:
                write_or_rescue(files.paths[index], result, comm, files.endings[index])
                session.discard_checkpoint()
        return result


class _Turn(Session):
    """The session of one value."""

    def __init__(self, job: Job, place: Place | None, worker: Worker) -> None:
        terms = worker.terms
        super().__init__(job, worker.groups.comm, place, terms.max_seconds, terms.max_memory, terms.checkpoint_seconds)
        self.clock, self._attend = worker.clock, worker.attend
        self.clock.restart_interval()

    def __enter__(self) -> Self:
        self._stack.enter_context(self._reading)
        return self

    def watch(self, label: str) -> Watch:
        watch = super().watch(label)

        def show(share: float) -> None:
            self._attend()
            watch.show(share)

        return replace(watch, show=show)

    def _look(self, state: Callable[[], Arrays]) -> None:
        self._attend()
        super()._look(state)
