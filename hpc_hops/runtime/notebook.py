"""One line in a notebook's cell that rewrites itself. It needs no widgets."""

from __future__ import annotations

import sys
from typing import Any, ClassVar


def notebook_shell() -> Any:
    """IPython's shell if it is a kernel's, as in Jupyter, VS Code and Colab. IPython is never imported here."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return shell if hasattr(shell, "kernel") else None


class CellLine:
    """All work of one cell shares a line, so that a loop leaves no pile of empty ones."""

    _handles: ClassVar[dict[int, Any]] = {}

    def __init__(self, shell: Any) -> None:
        self._cell, self._showing = shell.execution_count, False

    def show(self, text: str) -> None:
        content, self._showing = {"text/plain": text}, bool(text)
        if self._cell in self._handles:
            self._handles[self._cell].update(content, raw=True)
        else:
            self._handles.clear()
            self._handles[self._cell] = sys.modules["IPython.display"].display(content, raw=True, display_id=True)

    def wipe(self) -> None:
        if self._showing:
            self.show("")
