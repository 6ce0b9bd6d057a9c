"""The log of a run. Progress is one line that rewrites itself on a terminal or in a notebook, and sparse in a file."""

from __future__ import annotations

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TextIO

from hpc_hops.runtime.launcher import launch

if TYPE_CHECKING:
    from mpi4py import MPI

REDRAW_SECONDS = 0.2  # A line that is redrawn more often cannot be read.
CELL_SECONDS = 1.0  # Work that is over sooner leaves a notebook's cell as it is.
SHORTEST_GAP_SECONDS = 10.0  # A phase that is over sooner needs no line in a file.
LONGEST_GAP_SECONDS = 600.0  # A file that stayed silent for longer would suggest that the run hangs.
ERASE_LINE = "\r\033[K"

# The display of the notebook's latest cell, by that cell's number. All runs of a loop share it.
_cell_display: dict[int, Any] = {}


class Progress:
    """Prints the log to standard output. No call is collective, and only rank 0 prints.

    If `verbose` is None, nothing is printed, but a notebook shows the latest line until `close` is called.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        verbose: bool | str | None = True,
        stream: TextIO | None = None,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self.prefix = ""  # A scan puts its value before the name of each phase and step.
        self.shows_percentages = True
        self._prints = bool(verbose) and comm.rank == 0
        self._stream, self._now = stream or sys.stdout, now
        self._is_terminal = self._prints and _is_terminal(self._stream)
        self._cell = _notebook_cell() if verbose is not False and comm.rank == 0 else None
        self._cell_due = time.monotonic() + CELL_SECONDS
        self._status = ""  # The text of the line that rewrites itself.
        self._phase = ""
        self._phase_began = self._last_shown = self._fraction = 0.0

    def line(self, text: str) -> None:
        """Print a line that stays."""
        if self._prints:
            self.close()
            # On a terminal, the first rank of another group may have left its own unfinished line.
            self._write(f"{ERASE_LINE}{text}\n" if self._is_terminal else f"{text}\n")
        else:
            self._show_status(text)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.line(f"warning: {warning}")

    def update(self, phase: str, fraction: float) -> None:
        """Report that this fraction of a phase is done. This is cheap enough to be called at every step.

        The time left is not shown, because most phases learn only as they go how much work they need.
        """
        now, phase = self._now(), self.prefix + phase
        if phase != self._phase or self._fraction >= 1 > fraction:
            self._phase = phase
            self._phase_began = self._last_shown = now
        self._fraction = fraction
        age = now - self._phase_began
        can_redraw = self._is_terminal or self._cell is not None
        gap = REDRAW_SECONDS if can_redraw else min(max(age / 4, SHORTEST_GAP_SECONDS), LONGEST_GAP_SECONDS)
        if self.shows_percentages and now - self._last_shown >= gap:
            self._last_shown = now
            show = self._show_status if can_redraw else self.line
            show(f"{phase}: {min(fraction, 1):.0%} after {duration(age)}")

    def close(self) -> None:
        """Erase the line that rewrites itself, if there is one."""
        if self._status:
            self._show_status("")

    def _show_status(self, text: str) -> None:
        if self._is_terminal:
            self._status = text[: shutil.get_terminal_size().columns - 1]  # A line that wraps cannot be erased.
            self._write(ERASE_LINE + self._status)
        elif self._cell is not None and time.monotonic() >= self._cell_due:
            self._status = text
            _display_in_cell(self._cell, text)

    def _write(self, text: str) -> None:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"  # In the C locale, it takes only ASCII.
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except OSError:  # A closed pipe or a full disk is no reason to lose the run.
            self._prints = self._is_terminal = False


def duration(seconds: float) -> str:
    """Return a time as in "45 s", "12 min" or "3.5 h"."""
    if seconds < 99.5:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 99.5 * 60 else f"{seconds / 3600:.1f} h"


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


def _notebook_cell() -> int | None:
    """Return the number of the running cell in Jupyter, VS Code or Colab, and None elsewhere."""
    ipython = sys.modules.get("IPython")
    shell: Any = ipython.get_ipython() if ipython else None
    return shell.execution_count if hasattr(shell, "kernel") else None


def _display_in_cell(cell: int, text: str) -> None:
    content = {"text/plain": text}
    if cell in _cell_display:
        _cell_display[cell].update(content, raw=True)
    else:
        _cell_display.clear()
        _cell_display[cell] = sys.modules["IPython.display"].display(content, raw=True, display_id=True)
