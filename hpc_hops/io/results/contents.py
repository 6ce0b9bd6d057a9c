"""What a result holds, and so what its file does."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hpc_hops.arrays import Numbers, Reals
from hpc_hops.io.results.fitted import Fitted
from hpc_hops.io.results.scanned import ScanPoint
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job


@dataclass(frozen=True, eq=False, repr=False)
class Emission:
    """The excited state in equilibrium, and how the signals of emission were computed.

    `dipole_strength` is the emitting ⟨μ²⟩, the fluorescence's area over π, and `populations` has each site's share
    of the excitation. Both are averaged over any disorder. The other fields are to emission what those of the same
    names in `Result` are to absorption.
    """

    dipole_strength: float
    populations: Reals
    history: dict[str, np.ndarray] = field(default_factory=dict)
    exponents: tuple[Exponents, ...] = ()
    groups: int = 1
    rows: int = 0
    nonzeros: int = 0
    counts: dict[str, float] = field(default_factory=dict)
    time: Reals | None = None
    correlation: Numbers | None = None

    def __repr__(self) -> str:
        return f"<Emission of {len(self.populations)} sites, with a dipole strength of {self.dipole_strength:.4g}>"


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The numbers of a `Result`, which explains them. Files, analyses and figures need no more than these."""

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
    emission: Emission | None = None
    sites: dict[str, Reals] = field(default_factory=dict)
    derivatives: dict[str, dict[str, Reals]] = field(default_factory=dict)
    fit: Fitted | None = None
    scan: ScanPoint | None = None
    other_estimates: dict[str, float] = field(default_factory=dict)

    @property
    def frequency(self) -> Reals:
        return self.job.spectrum.frequencies

    @property
    def absorption(self) -> Reals:
        return self.signals["absorption"]

    @property
    def cd(self) -> Reals | None:
        """None unless the job asked for it."""
        return self.signals.get("cd")

    @property
    def ld(self) -> Reals | None:
        """None unless the job asked for it."""
        return self.signals.get("ld")

    @property
    def fluorescence(self) -> Reals | None:
        """None unless the job asked for it or for CPL."""
        return self.signals.get("fluorescence")

    @property
    def cpl(self) -> Reals | None:
        """None unless the job asked for it."""
        return self.signals.get("cpl")
