"""The form in which distributed arrays go to and from a file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np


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
