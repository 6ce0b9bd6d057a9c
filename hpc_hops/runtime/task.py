"""Long work that can be stopped, saved and resumed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

T = TypeVar("T")

UNFINISHED = 0.99  # A task reports no larger share than this before its end, since 1 says that it is done.


@dataclass(frozen=True, eq=False)
class Slab:
    """This rank's part of an array of `total` entries along its first axis, beginning at `start`. May be empty."""

    values: np.ndarray
    start: int
    total: int


# A plain array is the same on every rank that names it. Ranks may name different arrays.
Arrays = Mapping[str, "np.ndarray | Slab"]


class Saved(Protocol):
    """Named arrays read back from a checkpoint. No call is collective."""

    def __contains__(self, name: str) -> bool: ...

    def length(self, name: str) -> int:
        """The size of the first axis."""

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> np.ndarray:
        """The whole array, or a range of its first axis."""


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
