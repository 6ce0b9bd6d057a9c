"""What a result holds, and so what its file does."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hpc_hops.bath.exponents import Exponents
from hpc_hops.model.arrays import Numbers, Reals
from hpc_hops.model.job import Job


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """The fields of `Result`, which explains them."""

    job: Job
    status: str
    signals: dict[str, Reals]
    dispersion: Reals
    error_estimates: dict[str, float] = field(default_factory=dict)
    error_parts: dict[str, dict[str, float]] = field(default_factory=dict)
    history: dict[str, np.ndarray] = field(default_factory=dict)
    exponents: tuple[Exponents, ...] = ()
    method: str = "sweep"
    ranks: int = 1
    groups: int = 1
    rows: int = 0
    nonzeros: int = 0
    timings: dict[str, float] = field(default_factory=dict)
    counts: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    residuals: Reals | None = None
    time: Reals | None = None
    correlation: Numbers | None = None
    origin: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)
