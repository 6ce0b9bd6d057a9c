"""What a job's [fit] asks for, as it was written. The package `fitting` checks it and reads the data."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals

SHIFT = "shift"  # The name of the parameter that moves all site energies together.
BASELINES = ("none", "constant", "linear", "quadratic")  # The index of each is the number of its terms.


@dataclass(frozen=True, eq=False)
class Column:
    """Measured `values`, with NaN in any gaps. The `name` is that of a pandas Series, and counts as a heading."""

    values: Reals
    name: str = ""

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Reals:
        return np.array(self.values, dtype)


@dataclass(frozen=True, eq=False)
class Data:
    """One measured spectrum, given as a [[fit.data]], which `place` names in messages.

    Its `source` is a file, or the columns of an axis, its values and perhaps their standard deviations. `reading` has
    the options for reading it, and `overrides` the job's keys that differ for this spectrum. `noise` is one standard
    deviation for all points.
    """

    place: str
    source: Path | tuple[Column, ...]
    reading: dict[str, Any]
    overrides: dict[str, Any]
    signal: str = "absorption"
    quantity: str | None = None
    noise: float | None = None
    range: tuple[float, float] | None = None
    scale: float | None = None
    baseline: str = "none"


@dataclass(frozen=True, eq=False)
class Fit:
    """`bounds` and `priors` are keyed by a parameter or by a part of one. A prior is a width, or a mean and a width."""

    vary: tuple[str, ...]
    data: tuple[Data, ...]
    bounds: dict[str, tuple[float, ...]] = field(default_factory=dict)
    priors: dict[str, tuple[float, ...]] = field(default_factory=dict)
    tie: tuple[tuple[str, ...], ...] = ()
    period: int | None = None
    starts: int | None = None
    seed: int = 0
