"""One clock for all ranks, which says when to write a checkpoint and when to stop."""

from __future__ import annotations

import math
import os
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from hpc_hops.errors import HopsError
from hpc_hops.runtime.launcher import whole_number

if TYPE_CHECKING:
    from mpi4py import MPI

ASK_SLURM_AFTER = 5.0  # Seconds. A short run neither waits for the controller nor burdens it.
SLURM_MARGIN = 60.0  # Seconds kept free at the end of an allocation, or a fifth of a short one.

# After SIGTERM, the seconds in which the work must come to a point where it can be saved. Slurm kills after 30.
TERM_SECONDS = 25
# Once the run must stop, a step may go on for so many seconds before it is given up.
GRACE_SECONDS = 1.5
SLICE_SECONDS = 0.5  # Between looks at the clock: short for a stop, long for the cost of agreeing on it.

_GO, _SAVE, _ALLOCATION, _MAX_SECONDS, _SIGNAL, _TERMINATION = range(6)
_requests: list[int] = []  # Signals that have arrived and that no clock has answered yet.
_running: list[Clock] = []
_is_overdue: list[Callable[[], bool]] = []  # One for each `Clock.interruptible` block that is open.


class Interrupted(HopsError):
    """A step was given up because the run must stop. Whoever began the step catches this, and so no user sees it."""


@dataclass(frozen=True)
class Watch:
    """What rank 0 asks and tells while groups work apart. `is_due` gets the seconds until they could all meet, and
    says whether they should. `show` gets the share of the work that is done."""

    is_due: Callable[[float], bool] = lambda _seconds: False
    show: Callable[[float], None] = lambda _share: None


def deadline(seconds: float) -> Callable[[], bool]:
    """A function that says whether this many seconds have passed on this rank."""
    end = time.monotonic() + seconds
    return lambda: time.monotonic() >= end


def give_way(comm: MPI.Comm) -> None:
    """For a loop whose work cannot be saved half done. Collective on the ranks that are in that loop.

    Within `Clock.interruptible` it raises Interrupted once a stop is overdue. Elsewhere it costs nothing.
    """
    if _is_overdue and comm.allreduce(int(_is_overdue[-1]())):
        raise Interrupted("a step was given up, because the run must stop")


def finish(advance: Callable[[float], float], comm: MPI.Comm) -> None:
    """Advance a task to its end, as part of a larger step, and `give_way` between its slices."""
    while advance(SLICE_SECONDS) < 1:
        give_way(comm)


def stop_is_requested() -> bool:
    """Whether a signal to this rank waits for the next `Clock.poll`."""
    return bool(_requests)


def defers_termination() -> bool:
    """For a handler of SIGTERM: leave it to the next `Clock.poll`, if a clock is running.

    Should that be too long in coming, the signal is raised again, and this says no.
    """
    return bool(_running) and _running[-1].defers_termination()


@contextmanager
def handling(number: int, handler: Callable[[int, object], None]) -> Iterator[None]:
    """Handle a signal within the block. Python allows that only in the main thread; elsewhere this does nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if before is None else before)


@contextmanager
def early_requests() -> Iterator[None]:
    """Keep SIGUSR1 for the next `Clock.poll` within the block. By default it would kill the process."""
    try:
        with handling(signal.SIGUSR1, lambda number, _frame: _requests.append(number)):
            yield
    finally:
        _requests.clear()


class Clock:
    """Watches SIGUSR1, SIGTERM, `max_seconds`, the end of the Slurm allocation, and the `interval` between checkpoints.

    Use it as a context manager. A signal may reach any rank; the times are those of rank 0. A program that handles
    SIGTERM itself keeps its handler.
    """

    def __init__(self, comm: MPI.Comm, max_seconds: float | None = None, interval: float = 600) -> None:
        self.reason = ""
        self._comm = comm
        self._max_seconds = math.inf if max_seconds is None else max_seconds
        self._interval = interval
        self._began = time.monotonic()
        self._last_save = self._last_poll = self._longest_step = self._save_seconds = 0.0
        self._allocation_end: float | None = None
        self._handlers = ExitStack()
        self._overdue = False

    def __enter__(self) -> Clock:
        self._handlers.enter_context(early_requests())
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            self._handlers.enter_context(handling(signal.SIGTERM, self._terminate))
        _running.append(self)
        return self

    def __exit__(self, *_failure: object) -> None:
        _running.remove(self)
        terminated = signal.SIGTERM in _requests
        if terminated and not self._overdue:
            signal.alarm(0)
        self._handlers.close()
        # The work has ended before the signal was answered. The program around it is still meant to end.
        if terminated and not self.reason and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.raise_signal(signal.SIGTERM)

    @property
    def elapsed(self) -> float:
        """Seconds since the clock was made, as this rank counts them."""
        return time.monotonic() - self._began

    def poll(self, comm: MPI.Comm | None = None) -> Literal["go", "save", "stop"]:
        """What to do now, the same on all ranks. "stop" is final, and sets `reason`. Collective: one reduction.

        A `comm` with only some of the ranks must begin with the same one.
        """
        from mpi4py import MPI

        if self.reason:
            return "stop"
        agreed = memoryview(bytearray(4)).cast("i")
        agreed[0] = self._verdict()
        (self._comm if comm is None else comm).Allreduce(MPI.IN_PLACE, [agreed, MPI.INT], op=MPI.MAX)
        if agreed[0] in (_GO, _SAVE):
            return "go" if agreed[0] == _GO else "save"
        self.reason = {
            _SIGNAL: "SIGUSR1 arrived",
            _TERMINATION: "SIGTERM arrived",
            _MAX_SECONDS: f"the limit of {self._max_seconds:g} s was reached",
            _ALLOCATION: "the Slurm allocation is about to end",
        }[agreed[0]]
        if signal.SIGTERM in _requests:
            signal.alarm(0)  # The checkpoint may take whatever time the sender allows.
        return "stop"

    @contextmanager
    def interruptible(self, has_gained: bool) -> Iterator[None]:
        """Let `give_way` break off the work of the block after a signal.

        `max_seconds` does so only in a run that `has_gained` something, or a step that is longer would never be done.
        """
        due = self._max_seconds if has_gained else math.inf

        def is_overdue() -> bool:
            nonlocal due
            due = min(due, self.elapsed) if _requests else due
            return self.elapsed >= due + GRACE_SECONDS

        _is_overdue.append(is_overdue)
        try:
            yield
        finally:
            _is_overdue.pop()

    def is_due(self, seconds: float) -> bool:
        """Whether to come to a `poll`, if that takes so many seconds. For rank 0 alone."""
        self._longest_step = max(self._longest_step, seconds)
        return self._verdict() != _GO

    def is_due_on(self, comm: MPI.Comm) -> bool:
        """The same for some ranks that work apart, by the times of their first. Collective on them."""
        from mpi4py import MPI

        return bool(comm.allreduce(bool(_requests) or (comm.rank == 0 and self._by_time() != _GO), MPI.LOR))

    def defers_termination(self) -> bool:
        """Launchers pass the signal on, so it may well come twice."""
        if signal.SIGTERM not in _requests:
            _requests.append(signal.SIGTERM)
            if not self.reason:
                self._handlers.enter_context(handling(signal.SIGALRM, self._give_up))
                signal.alarm(TERM_SECONDS)
        return not self._overdue

    def saved(self, seconds: float) -> None:
        """Note that a checkpoint has just been written, and how long that took: the last one needs as long."""
        self._last_save = self._last_poll = self.elapsed
        self._save_seconds = seconds

    def restart_interval(self) -> None:
        """New work begins, of which there is nothing to save yet."""
        self._last_save = self.elapsed

    def _terminate(self, number: int, _frame: object) -> None:
        if not self.defers_termination():
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def _give_up(self, _number: int, _frame: object) -> None:
        self._overdue = True
        signal.raise_signal(signal.SIGTERM)

    def _verdict(self) -> int:
        if _requests:
            return _TERMINATION if signal.SIGTERM in _requests else _SIGNAL
        return self._by_time() if self._comm.rank == 0 else _GO

    def _by_time(self) -> int:
        now = self.elapsed
        self._longest_step = max(self._longest_step, now - self._last_poll)
        self._last_poll = now
        if now + self._save_seconds >= self._max_seconds:
            return _MAX_SECONDS
        if self._allocation_is_ending(now):
            return _ALLOCATION
        return _SAVE if now - self._last_save >= self._interval else _GO

    def _allocation_is_ending(self, now: float) -> bool:
        def too_near(end: float) -> bool:
            return now + self._longest_step + 2 * self._save_seconds + min(SLURM_MARGIN, end / 5) >= end

        if self._allocation_end is None:
            stated = whole_number("SLURM_JOB_END_TIME")  # Since Slurm 23.02.
            if stated is None and now < ASK_SLURM_AFTER:
                return False
            self._allocation_end = now + (stated - time.time() if stated else _ask_slurm() or math.inf)
        if too_near(self._allocation_end) and (left := _ask_slurm()):  # The limit may have been raised since.
            self._allocation_end = now + left
        return too_near(self._allocation_end)


def _ask_slurm() -> float | None:
    """Seconds left in this allocation, or None if there is none or Slurm does not say."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdecimal():
        return None
    import subprocess

    # The last task of an array has the array's own number, for which squeue lists every task.
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, stdin=subprocess.DEVNULL).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.search(rf"^{job} (\S+)", answer, re.MULTILINE)
    return slurm_seconds(found[1]) if found else None


def slurm_seconds(text: str) -> float | None:
    """Read a duration as Slurm writes it: M, M:S, H:M:S, D-H, D-H:M, D-H:M:S or UNLIMITED. None if it is none."""
    if text.upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    found = re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", text)
    if not found:
        return None
    fields = [int(field) for field in found[2].split(":")]
    units = (3600, 60, 1) if found[1] or len(fields) == 3 else (60, 1)
    return 86400 * int(found[1] or 0) + sum(field * unit for field, unit in zip(fields, units, strict=False))
