"""A validated job: the model, the spectrum that is wanted of it, and how that is to be computed.

Every number is in the job's own units with ħ = k_B = 1: a temperature is an energy and a time is an inverse energy.
Sites count from 0. Arrays are read-only.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hpc_hops.arrays import Complexes, ReadOnlyArrays, Reals
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import Bath
from hpc_hops.model.disorder import Disorder
from hpc_hops.model.fit import Fit
from hpc_hops.model.formula import Formula
from hpc_hops.model.units import Units

# The arrays of an aggregate by the names under which they are evaluated, differentiated and fitted.
SITE_ENERGIES = "site_energies"
COUPLINGS = "couplings"
DIPOLES = "dipoles"


class Lineshape(Protocol):
    """A factor exp(−g(t)) on c(t). All that it can move into the job's frequencies lies between `low` and `high`.

    `step` resolves it, and nothing needs it beyond the time `longest`.
    """

    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def step(self) -> float: ...
    @property
    def longest(self) -> float: ...

    def factor(self, step: float, count: int) -> Complexes:
        """At t = 0, step, ... (count − 1) step."""


@dataclass(frozen=True, eq=False)
class Spectrum(ReadOnlyArrays):
    """What to compute. `frequencies` keeps the user's order; `ld_axis` has length 1.

    `has_range` says whether the user, rather than the program, chose the frequencies.

    Only the solvers' copy has a `common` line shape: that of a bath which moves all sites together. Its
    `tail_accuracy` is the factor by which a broadening must be more exact because the frequencies hold only a tail.
    """

    frequencies: Reals
    signals: tuple[str, ...] = ("absorption",)
    ld_axis: tuple[float, float, float] = (0.0, 0.0, 1.0)
    lorentzian_fwhm: float = 0.0
    gaussian_fwhm: float = 0.0
    tolerance: float = 1e-3
    by_site: bool = False
    common: Lineshape | None = None
    tail_accuracy: float = 1.0
    has_range: bool = True


@dataclass(frozen=True)
class Hierarchy:
    truncation: str = "adaptive"
    depth: int | None = None
    max_energy: float | None = None
    max_particles: int | None = None
    max_modes: int | None = None
    max_quanta: int | None = None
    terminator: bool = False
    form: str = "number-state"


@dataclass(frozen=True)
class Solver:
    method: str = "sweep"
    groups: int | None = None
    t_max: float | None = None
    dt: float | None = None
    petsc_options: str = ""


@dataclass(frozen=True, eq=False)
class JobTables:
    """The tables from which a job was read. A scan, and the `set` of a fitted spectrum, read another job from them.

    `files` holds what was read from the job's files, so that they are not needed again.
    """

    document: dict[str, Any]
    folder: Path
    files: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that defines a run.

    `source` names the job in messages. `warnings` point out input that looks like a mistake, and `readings` tell what
    was taken from each file. `inputs` lists those files, which no output may replace. A run ignores `fit`.
    Its keys are varied through its `formula`. Once a key has been varied, the job has no `tables`.

    An `unreduced` job has the same spectra, but its hierarchy takes every shared or correlated part of the bath as it
    is written, without splitting off what is common to all sites. It therefore has all the resonances, and its rows
    stay valid when weights or correlations change.
    """

    units: Units
    aggregate: Aggregate
    bath: Bath
    spectrum: Spectrum
    hierarchy: Hierarchy = field(default_factory=Hierarchy)
    solver: Solver = field(default_factory=Solver)
    disorder: Disorder | None = None
    source: str = "job"
    warnings: tuple[str, ...] = ()
    readings: tuple[str, ...] = ()
    fit: Fit | None = None
    formula: Formula[Job] | None = field(default=None, repr=False)
    tables: JobTables | None = field(default=None, repr=False)
    unreduced: bool = False
    inputs: tuple[Path, ...] = field(default=(), repr=False)

    @property
    def is_general(self) -> bool:
        """Whether the job has more than an independent bath and an independent static shift on each site."""
        return any(part.is_general for part in self.bath.parts) or bool(self.disorder and self.disorder.is_general)

    @property
    def has_correlation_length(self) -> bool:
        """Whether the bath or the disorder depends on the positions of the sites."""
        correlations = [part.correlation for part in self.bath.parts] + [self.disorder and self.disorder.correlation]
        return any(each and each.length for each in correlations)

    def differences(self, other: Job) -> set[str]:
        """Return those of "aggregate", "bath", "disorder" and "spectrum" in which the two jobs differ."""
        pairs = {
            "aggregate": (self.aggregate.arrays, other.aggregate.arrays),
            "bath": (self.bath, other.bath),
            "disorder": (self.disorder, other.disorder),
            "spectrum": (self.spectrum, other.spectrum),
        }
        return {name for name, pair in pairs.items() if not _equal(*pair)}


def _equal(first: Any, second: Any) -> bool:
    """Compare by value, through dataclasses, tuples and arrays."""
    if first is second:
        return True
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    if is_dataclass(first) and type(first) is type(second):
        return all(_equal(getattr(first, each.name), getattr(second, each.name)) for each in fields(first))
    return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)
