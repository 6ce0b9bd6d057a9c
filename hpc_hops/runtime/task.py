"""Long work that can be stopped, saved and resumed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from hpc_hops.runtime.slab import Arrays, Saved

T = TypeVar("T")

UNFINISHED = 0.99  # A task reports no larger share than this before its end, since 1 says that it is done.


class Task(Protocol):
    """Work that proceeds in slices of time, between which it can be saved. Every call is collective."""

    def advance(self, seconds: float) -> float:
        """Work for about this long, and at least one step. Return the share that is done, the same on all ranks."""

    def save(self) -> Arrays:
        """Return the state. Rows have one global order on any number of ranks, so vectors are saved as slabs."""

    def restore(self, saved: Saved) -> None:
        """Take up a saved state before the first `advance`, on any number of ranks and groups."""


class SingleStep(Generic[T]):
    """A function as a task. It has no state to save, so it begins again if it is interrupted."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self.outcome: T

    def advance(self, seconds: float) -> float:
        self.outcome = self._work()
        return 1.0

    def save(self) -> Arrays:
        return {}

    def restore(self, saved: Saved) -> None:
        pass
