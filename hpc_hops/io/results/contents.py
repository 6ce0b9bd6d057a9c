"""What a result holds, and so what its file does."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from hpc_hops.arrays import Numbers, Reals
from hpc_hops.io.results.fitted import Fitted
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job
from hpc_hops.wording import printable


@dataclass(frozen=True)
class ScanPoint:
    """The value that a scan gave to the job of one result.

    Attributes:
        key: The key of the job that was scanned, such as "bath.temperature".
        value: Its value, as `--set` spells it.
        unit: The unit of the value. It is empty if none is known.
        rest: A hash of the job's other keys, which is the same for all results of one scan.
    """

    key: str
    value: str
    unit: str = ""
    rest: str = ""

    @property
    def number(self) -> float | None:
        """The value as a number, or None if it is not one finite number."""
        try:
            number = float(self.value)
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def __str__(self) -> str:
        return printable(f"{self.key} = {self.value} {self.unit}".strip())


@dataclass(frozen=True, eq=False, repr=False)
class Emission:
    """The excited state in equilibrium, and the hierarchy of its own from which fluorescence and CPL were computed.

    `history`, `exponents`, `groups`, `rows`, `nonzeros`, `counts`, `time` and `correlation` are to emission what the
    members of a result with these names are to absorption.

    Attributes:
        dipole_strength: The emitting ⟨μ²⟩, which is the area of the fluorescence over π, averaged over any disorder.
        populations: Each site's share of the excitation, averaged likewise.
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
    """The members of every `Result`. All values are in the units of the job.

    Attributes:
        job: The job that was computed. After a fit, it has the fitted values.
        status: "converged", "not converged", "fixed" for a truncation that the job gave, or "approximate".
        signals: The spectra along `frequency`, by name. "absorption" is always among them.
        dispersion: The imaginary counterpart of the absorption.
        error_estimates: For each signal, a bound on Σ|S − S_exact| / Σ|S_exact|. It is empty if the status is
            "fixed" or "approximate".
        error_parts: For each signal, the parts of its estimate by their source, such as "bath" or "truncation".
        other_estimates: The error estimates of "dispersion", "emission/dipole_strength", "emission/populations" and
            `"sites/<signal>"`.
        history: Columns with one entry for each refinement step, such as "rows" and "estimate_absorption".
        exponents: The `prefactors` p and `rates` w of α(t) = Σ p exp(−wt), for each site and then for each general
            coupling.
        method: The `solver.method` that was used.
        ranks: The number of MPI processes.
        groups: The number of groups of them that worked side by side.
        rows: The number of equations in the last hierarchy.
        nonzeros: The number of entries in its matrix.
        timings: The wall time of each phase, and the "total", in seconds.
        counts: Other costs, such as the matrix "products" and the "samples" of the disorder.
        warnings: What speaks against the job or the result. They include the reason if it is not converged.
        residuals: The residuals of the absorption's linear systems, if the solver has any. Under a window in time they
            stay large even when the spectrum has converged.
        time: The times of `correlation`, as inverse energies. For fs, divide by `job.units.femtosecond`.
        correlation: c(t) from the solver "time", with a row for each signal of absorption and without broadening. A
            signal is Re ∫₀^∞ exp(i(ω − origin)t) c(t) dt. Magnetic dipoles add a last row, whose transform over ω is
            their part of CD.
        origin: The frequency with which the frame of c(t) rotates.
        versions: The versions of the program and its libraries, if the result was read from a file.
        emission: The state that emits, if fluorescence or CPL was computed.
        sites: With `spectrum.by_site`, each site's share of each signal, as N × frequencies.
        derivatives: The derivatives that a prepared model was asked for, by signal and then by parameter.
        fit: What a fit has found, if this is its result.
        scan: The scanned key and its value, if this result is one of a scan.
    """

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
        """The frequencies of the job, in the order given."""
        return self.job.spectrum.frequencies

    @property
    def absorption(self) -> Reals:
        """The line shape of the absorption, whose area is π Σ|μ|²."""
        return self.signals["absorption"]

    @property
    def cd(self) -> Reals | None:
        """The circular dichroism, or None unless the job asked for it."""
        return self.signals.get("cd")

    @property
    def ld(self) -> Reals | None:
        """The linear dichroism, or None unless the job asked for it."""
        return self.signals.get("ld")

    @property
    def fluorescence(self) -> Reals | None:
        """The line shape of the emission, or None unless the job asked for it or for CPL."""
        return self.signals.get("fluorescence")

    @property
    def cpl(self) -> Reals | None:
        """The circularly polarised luminescence, or None unless the job asked for it."""
        return self.signals.get("cpl")
