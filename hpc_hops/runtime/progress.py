"""Progress from rank 0: a line that rewrites itself on a terminal or in a notebook, and sparse plain lines in a log."""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

from hpc_hops.runtime.launcher import launch
from hpc_hops.runtime.notebook import CellLine, notebook_shell

if TYPE_CHECKING:
    from mpi4py import MPI

REDRAW_SECONDS = 0.2  # A shorter phase shows nothing, and so never pays for the import of tqdm.
CELL_SECONDS = 1.0  # Work that is over sooner leaves a notebook's cell as it is.
LOG_SECONDS = (10.0, 600.0)  # The gap between lines in a log is a quarter of the phase's age, within these bounds.


class Progress:
    """Prints to standard output. No call is collective, and only rank 0 prints.

    If `enabled` is None nothing is printed, but a notebook shows the latest line. The `topic` goes before each phase.
    `among_others` says that other ranks write to the same terminal.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        enabled: bool | None = True,
        stream: TextIO | None = None,
        now: Callable[[], float] = time.monotonic,
        among_others: bool = False,
    ) -> None:
        self.topic, self.shows_shares = "", True
        self._enabled = bool(enabled) and comm.rank == 0
        shell = notebook_shell() if enabled is not False and comm.rank == 0 else None
        self._cell, self._cell_due = CellLine(shell) if shell else None, time.monotonic() + CELL_SECONDS
        self._stream = stream or sys.stdout
        self._now = now
        self._terminal = self._enabled and _is_terminal(self._stream)
        self._wipe = "\r\033[K" * (self._terminal and among_others)
        self._bar: Any = None
        self._phase: str | None = None
        self._began = self._shown = self._share = 0.0

    def line(self, text: str) -> None:
        """Print a line that stays."""
        if not self._enabled:
            self._show_in_cell(text)
            return
        self.close()
        with self._writing():
            self._stream.write(self._wipe + self._encodable(text) + "\n")
            self._stream.flush()

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.line(f"warning: {warning}")

    def update(self, phase: str, share: float) -> None:
        """Say that this share of a phase is done. Cheap enough to be called at every step.

        The time left is not told: most phases learn only as they go how much work they need.
        """
        now, phase = self._now(), self.topic + phase
        if phase != self._phase or share < self._share:
            self._phase, self._began, self._shown = phase, now, now
        self._share = share
        age = now - self._began
        gap = REDRAW_SECONDS if self._terminal or self._cell else min(max(age / 4, LOG_SECONDS[0]), LOG_SECONDS[1])
        if now - self._shown < gap or not self.shows_shares:
            return
        self._shown = now
        text = f"{phase}: {min(share, 1):.0%} after {duration(age)}"
        if self._cell:
            self._show_in_cell(text)
        elif not self._terminal:
            self.line(text)
        elif self._enabled:
            with self._writing():
                self._draw(self._encodable(text))

    def close(self) -> None:
        """Wipe the unfinished line, if there is one."""
        if self._cell:
            self._cell.wipe()
        bar, self._bar = self._bar, None
        if bar is not None:
            with self._writing():
                bar.close()

    def _encodable(self, text: str) -> str:
        """The stream is the caller's, and in the C locale it takes only ASCII."""
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        return text.encode(encoding, "backslashreplace").decode(encoding)

    def _show_in_cell(self, text: str) -> None:
        if self._cell and time.monotonic() >= self._cell_due:
            self._cell.show(text)

    def _draw(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(text)
            return
        try:
            from tqdm import tqdm
        except ImportError:  # No reason to lose the run either.
            self._terminal = False
            return

        class Line(tqdm):
            """Without the thread and the semaphore that tqdm would start inside a rank."""

            monitor_interval = 0
            _lock = threading.RLock()

        width = shutil.get_terminal_size().columns - 1
        self._bar = Line(desc=text, bar_format="{desc}", file=self._stream, leave=False, ncols=width, nrows=2)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError:  # A closed pipe or a full log is no reason to lose the run.
            self._enabled = False


def duration(seconds: float) -> str:
    """Such as "45 s", "12 min" or "3.5 h"."""
    if seconds < 99.5:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5970 else f"{seconds / 3600:.1f} h"


def _is_terminal(stream: TextIO) -> bool:
    if not stream.isatty() or os.environ.get("TERM") == "dumb":
        return False
    if launch() is None:
        return True
    # Open MPI gives every rank a pseudo-terminal, even in a batch job. What counts is where the launcher writes.
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False
