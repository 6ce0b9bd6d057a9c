"""Decide when to write a checkpoint and when to stop: on a signal, at a time limit, or near the allocation's end."""

from __future__ import annotations

import enum
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from hpc_hops.errors import HopsError
from hpc_hops.runtime.launcher import query_seconds_left, stated_seconds_left

if TYPE_CHECKING:
    from mpi4py import MPI

SLICE_SECONDS = 0.5  # Work runs this long between polls of the clock, so a stop is prompt and polling costs little.
GRACE_SECONDS = 1.5  # Once the run must stop, a step that cannot be saved half done gets this long to finish.
TERM_SECONDS = 25  # After SIGTERM the work must reach a poll within this time, because Slurm kills after 30 s.
ASK_SLURM_AFTER = 5.0  # A run of fewer seconds than this neither waits for Slurm's controller nor burdens it.
SLURM_MARGIN_SECONDS = 60.0  # This much is kept free at the end of an allocation, or a fifth of a short one.

# Signal handlers belong to the whole process, and so does this state.
_pending_signals: set[int] = set()
_open_clocks: list[Clock] = []
_overdue_tests: list[Callable[[], bool]] = []  # There is one for each open `Clock.interruptible` block.


class _Event(enum.IntEnum):
    """What a rank finds when it polls the clock. The highest value on any rank holds for all."""

    NONE = enum.auto()
    CHECKPOINT_DUE = enum.auto()
    ALLOCATION_ENDS = enum.auto()
    TIME_LIMIT = enum.auto()
    SIGUSR1 = enum.auto()
    SIGTERM = enum.auto()


class Interrupted(HopsError):
    """A step was abandoned because the run must stop. Whoever began the step catches this, so no user sees it."""


@dataclass(frozen=True)
class Monitor:
    """Rank 0's access to the clock and the progress line while the groups work independently.

    `is_due` is given the seconds that the groups would need to synchronise, and returns whether they should do so.
    `show` is given the fraction of the work that is done.
    """

    is_due: Callable[[float], bool] = lambda _seconds: False
    show: Callable[[float], None] = lambda _fraction: None


def deadline(seconds: float) -> Callable[[], bool]:
    """Return a function that tells whether this many seconds have passed on this rank."""
    end = time.monotonic() + seconds
    return lambda: time.monotonic() >= end


def check_interrupt(comm: MPI.Comm) -> None:
    """Raise Interrupted if a stop is overdue. Call this regularly in a loop whose work cannot be saved half done.

    It is collective on the ranks that run the loop, and does nothing outside `Clock.interruptible`.
    """
    if _overdue_tests and comm.allreduce(int(_overdue_tests[-1]())):
        raise Interrupted("a step was given up, because the run must stop")


def advance_to_end(advance: Callable[[float], float], comm: MPI.Comm) -> None:
    """Run a task that is part of a larger step, and check for an interrupt between its time slices. Collective."""
    while advance(SLICE_SECONDS) < 1:
        check_interrupt(comm)


def stop_is_requested() -> bool:
    """Return whether this rank has received a signal to stop."""
    return bool(_pending_signals)


def defer_sigterm() -> bool:
    """Leave a SIGTERM to the next poll of the open clock. Return False if there is none, or no poll came in time."""
    return bool(_open_clocks) and _open_clocks[-1].defer_sigterm()


@contextmanager
def handling(number: int, handler: Callable[[int, object], None]) -> Iterator[None]:
    """Handle a signal within the block. Python allows that only in the main thread, so elsewhere this does nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def recording_sigusr1() -> Iterator[None]:
    """Keep a SIGUSR1 that arrives within the block for the next `Clock.poll`. By default it would kill the process."""
    try:
        with handling(signal.SIGUSR1, lambda number, _frame: _pending_signals.add(number)):
            yield
    finally:
        _pending_signals.clear()


class Clock:
    """Watches SIGUSR1, SIGTERM, `max_seconds`, the end of the Slurm allocation, and the `interval` between checkpoints.

    Use it as a context manager. A signal may reach any rank, but only rank 0's times count. A program that handles
    SIGTERM itself keeps its handler.
    """

    def __init__(self, comm: MPI.Comm, max_seconds: float | None = None, interval: float = 600) -> None:
        self.reason = ""  # Why the run must stop. It is empty until a poll has said so.
        self._comm = comm
        self._max_seconds = math.inf if max_seconds is None else max_seconds
        self._interval = interval
        self._began = time.monotonic()  # All other times are seconds since then.
        self._last_save = self._last_poll = 0.0
        self._longest_step = self._save_seconds = 0.0
        self._allocation_end: float | None = None
        self._handlers = ExitStack()
        self._sigterm_expired = False

    def __enter__(self) -> Clock:
        self._handlers.enter_context(recording_sigusr1())
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            self._handlers.enter_context(handling(signal.SIGTERM, self._on_sigterm))
        _open_clocks.append(self)
        return self

    def __exit__(self, *_failure: object) -> None:
        _open_clocks.remove(self)
        got_sigterm = signal.SIGTERM in _pending_signals
        if got_sigterm and not self._sigterm_expired:
            signal.alarm(0)
        self._handlers.close()
        # If the work has ended before a poll saw the signal, the program around it is still meant to end.
        if got_sigterm and not self.reason and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.raise_signal(signal.SIGTERM)

    @property
    def elapsed(self) -> float:
        """The seconds since the clock was made, as this rank counts them."""
        return time.monotonic() - self._began

    def poll(self, comm: MPI.Comm | None = None) -> Literal["go", "save", "stop"]:
        """Return what to do next, which is the same on all ranks. "stop" is final, and sets `reason`. Collective.

        A `comm` that has only some of the clock's ranks must have the same rank 0.
        """
        from mpi4py import MPI

        if self.reason:
            return "stop"
        event = (self._comm if comm is None else comm).allreduce(self._event(), MPI.MAX)
        if event == _Event.NONE:
            return "go"
        if event == _Event.CHECKPOINT_DUE:
            return "save"
        self.reason = {
            _Event.ALLOCATION_ENDS: "the Slurm allocation is about to end",
            _Event.TIME_LIMIT: f"the limit of {self._max_seconds:g} s was reached",
            _Event.SIGUSR1: "SIGUSR1 arrived",
            _Event.SIGTERM: "SIGTERM arrived",
        }[event]
        if signal.SIGTERM in _pending_signals:
            signal.alarm(0)  # The checkpoint may take whatever time the sender allows.
        return "stop"

    def is_due(self, seconds: float) -> bool:
        """Return whether the ranks should gather for a poll, given that this takes so many seconds. For rank 0 only."""
        self._longest_step = max(self._longest_step, seconds)
        return self._event() != _Event.NONE

    def is_due_on(self, group: MPI.Comm) -> bool:
        """Return whether a group should gather for a poll, by the times of its own first rank. Collective on it."""
        is_due = stop_is_requested() or (group.rank == 0 and self._timed_event() != _Event.NONE)
        return any(group.allgather(is_due))

    @contextmanager
    def interruptible(self, has_progressed: bool) -> Iterator[None]:
        """Let `check_interrupt` abandon the work of the block after a signal, or after `max_seconds`.

        The time limit counts only if the run `has_progressed`. Otherwise a longer step could never be completed.
        """
        stop_time = self._max_seconds if has_progressed else math.inf

        def is_overdue() -> bool:
            nonlocal stop_time
            if stop_is_requested():
                stop_time = min(stop_time, self.elapsed)
            return self.elapsed >= stop_time + GRACE_SECONDS

        _overdue_tests.append(is_overdue)
        try:
            yield
        finally:
            _overdue_tests.pop()

    def saved(self, seconds: float) -> None:
        """Note that a checkpoint has just been written in this time. As much is kept free for the final one."""
        self._last_save = self._last_poll = self.elapsed
        self._save_seconds = seconds

    def restart_interval(self) -> None:
        """Postpone the next regular checkpoint, because new work begins of which there is nothing to save yet."""
        self._last_save = self.elapsed

    def defer_sigterm(self) -> bool:
        """Record a SIGTERM for the next poll, and return whether there is still time to wait for that poll."""
        if signal.SIGTERM not in _pending_signals:  # It may well arrive twice, since launchers pass it on.
            _pending_signals.add(signal.SIGTERM)
            if not self.reason:
                self._handlers.enter_context(handling(signal.SIGALRM, self._expire_sigterm))
                signal.alarm(TERM_SECONDS)
        return not self._sigterm_expired

    def _on_sigterm(self, number: int, _frame: object) -> None:
        if not self.defer_sigterm():
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def _expire_sigterm(self, _number: int, _frame: object) -> None:
        self._sigterm_expired = True
        signal.raise_signal(signal.SIGTERM)

    def _event(self) -> _Event:
        if _pending_signals:
            return _Event.SIGTERM if signal.SIGTERM in _pending_signals else _Event.SIGUSR1
        return self._timed_event() if self._comm.rank == 0 else _Event.NONE

    def _timed_event(self) -> _Event:
        now = self.elapsed
        self._longest_step = max(self._longest_step, now - self._last_poll)
        self._last_poll = now
        if now + self._save_seconds >= self._max_seconds:
            return _Event.TIME_LIMIT
        if self._allocation_is_ending(now):
            return _Event.ALLOCATION_ENDS
        return _Event.CHECKPOINT_DUE if now - self._last_save >= self._interval else _Event.NONE

    def _allocation_is_ending(self, now: float) -> bool:
        """Return whether one more step and a checkpoint might no longer fit into the Slurm allocation."""

        def is_too_near(end: float) -> bool:
            margin = min(SLURM_MARGIN_SECONDS, end / 5)
            return now + self._longest_step + 2 * self._save_seconds + margin >= end

        if self._allocation_end is None:
            left = stated_seconds_left()
            if left is None and now < ASK_SLURM_AFTER:
                return False
            self._allocation_end = now + (left or query_seconds_left() or math.inf)
        if is_too_near(self._allocation_end) and (left := query_seconds_left()):  # The limit may have been raised.
            self._allocation_end = now + left
        return is_too_near(self._allocation_end)


class StopRelay:
    """Tells ranks that work independently for a long time that they must stop, without making any of them wait.

    Each rank tests `has_reason` for itself. A signal may reach only one rank, so that rank passes it on to all others.
    The relay is made and destroyed collectively.
    """

    def __init__(self, world: MPI.Intracomm, has_reason: Callable[[], bool]) -> None:
        self._comm = world.Dup()
        self._has_reason = has_reason
        self._sends: list[MPI.Request] = []
        self._stopping = False
        self._outer_exception = sys.exception()

    def must_stop(self) -> bool:
        """Return whether this rank must stop. This is cheap, and not collective."""
        comm = self._comm
        self._stopping = self._stopping or comm.Iprobe()
        if not self._stopping and self._has_reason():
            self._stopping = True
            if stop_is_requested():
                self._sends = [comm.isend(None, rank) for rank in range(comm.size) if rank != comm.rank]
        for request in self._sends:  # Messages move only while their sender is inside MPI.
            request.Test()
        return self._stopping

    def destroy(self) -> None:
        comm = self._comm
        # If a new exception is passing through, the other ranks may not come here, and must not be waited for.
        if sys.exception() is self._outer_exception:
            for rank, has_sent in enumerate(comm.allgather(bool(self._sends))):
                if has_sent and rank != comm.rank:
                    comm.recv(source=rank)
            for request in self._sends:
                request.Wait()
        comm.Free()
