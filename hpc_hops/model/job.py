"""A validated job.

Every number is in the job's own units with ħ = k_B = 1: a temperature is an energy and a time is an inverse energy.
Sites count from 0. Arrays are read-only.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.model.density import Density
from hpc_hops.model.fit import Fit
from hpc_hops.model.operators import Operators
from hpc_hops.model.roots import symmetric_root
from hpc_hops.model.units import Units

# The arrays of an aggregate by the names under which they are evaluated, differentiated and fitted.
SITE_ENERGIES, COUPLINGS, DIPOLES = "site_energies", "couplings", "dipoles"


class _ReadOnly:
    """Holds its arrays as read-only and row-major, also after it was sent to another rank."""

    def __post_init__(self) -> None:
        self.__setstate__(dict(vars(self)))

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value = np.ascontiguousarray(value).view()
                value.flags.writeable = False
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class PointDipoles:
    """The couplings are those of point dipoles, with the `constant` 1/4πε₀ε, but for the `given` pairs of sites."""

    constant: float
    given: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Aggregate(_ReadOnly):
    """H_nm with vertical energies on its diagonal (N × N), transition dipoles μ_n and centres R_n (N × 3).

    `labels` say where built sites came from, such as a residue. They are only for display, and may be empty.
    `energies_are` is how the user gave the energies, and so how a prepared model takes new ones.
    `magnetic_dipoles` (N × 3) are in Bohr magnetons, each about its own site's centre.
    With `point_dipoles` its couplings were computed, and follow any change of the dipoles.
    """

    hamiltonian: Reals
    dipoles: Reals
    positions: Reals | None = None
    labels: tuple[str, ...] = ()
    energies_are: str = "vertical"
    magnetic_dipoles: Reals | None = None
    point_dipoles: PointDipoles | None = None

    @property
    def sites(self) -> int:
        return len(self.hamiltonian)


@dataclass(frozen=True, eq=False)
class SiteCorrelation(_ReadOnly):
    """C_nm among some sites, with 1 on its diagonal. It is exp(−R_nm/length) if it has a `length`."""

    matrix: Reals
    length: float | None = None

    @cached_property
    def root(self) -> Reals:
        return symmetric_root(self.matrix)


@dataclass(frozen=True, eq=False)
class BathPart(_ReadOnly):
    """One term of J(ω), and the rising `sites` on which it acts.

    Each has a copy of its own, unless the part is *general*: one copy is `shared` with a weight for each site, or the
    copies have a `correlation`, or there is one for each of the `bonds`, which are pairs of sites.
    """

    density: Density
    sites: tuple[int, ...]
    shared: Reals | None = None
    correlation: SiteCorrelation | None = None
    bonds: Indices | None = None

    @property
    def is_general(self) -> bool:
        return not (self.shared is None and self.correlation is None and self.bonds is None)

    @property
    def strengths(self) -> Reals:
        """Σ_b (L_b²)_nn for each of its sites."""
        if self.bonds is not None:
            return np.unique(self.bonds, return_counts=True)[1].astype(float)
        return np.ones(len(self.sites)) if self.shared is None else self.shared**2

    def operators(self, sites: int) -> Operators:
        """Those of its copies, in an aggregate of so many sites. It must be general."""
        if self.bonds is not None:
            return Operators.bonds(sites, self.bonds, np.ones(len(self.bonds)))
        weights = self.correlation.root if self.correlation else np.reshape(self.shared, (-1, 1))  # type: ignore[arg-type]
        return Operators.diagonal(sites, np.array(self.sites), weights)


@dataclass(frozen=True, eq=False)
class Bath:
    temperature: float = 0.0
    parts: tuple[BathPart, ...] = ()
    pade_terms: int | None = None
    fit: str | None = None

    def reorganizations(self, sites: int) -> Reals:
        """λ_n = Σ λ L_nn² of each site, to which a bond adds nothing."""
        total = np.zeros(sites)
        for part in self.parts:
            total[list(part.sites)] += part.density.reorganization * part.strengths * (part.bonds is None)
        return total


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
class Spectrum(_ReadOnly):
    """What to compute. `frequencies` keeps the user's order; `ld_axis` has length 1.

    Only the solvers' copy has a `common` line shape: that of a bath which moves all sites together. Its
    `faintness` is the factor by which a broadening must be more exact because the frequencies hold only a tail.
    """

    frequencies: Reals
    signals: tuple[str, ...] = ("absorption",)
    ld_axis: tuple[float, float, float] = (0.0, 0.0, 1.0)
    lorentzian_fwhm: float = 0.0
    gaussian_fwhm: float = 0.0
    tolerance: float = 1e-3
    by_site: bool = False
    common: Lineshape | None = None
    faintness: float = 1.0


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
class Disorder(_ReadOnly):
    """Gaussian static disorder, one width for each site. `method` is "exponent", "sampling" or left to the program.

    The sites' shifts may have a `correlation`. Each coupling is shifted by itself, with its entry of `coupling_fwhm`.
    """

    site_fwhm: Reals
    samples: int | None = None
    seed: int = 0
    method: str | None = None
    correlation: SiteCorrelation | None = None
    coupling_fwhm: Reals | None = None

    @property
    def is_general(self) -> bool:
        return self.correlation is not None or self.coupling_fwhm is not None

    @property
    def felt_fwhm(self) -> Reals:
        """The width that each site has at short times, from its own energy and from its couplings."""
        if self.coupling_fwhm is None:
            return self.site_fwhm
        return np.asarray(np.sqrt(self.site_fwhm**2 + np.sum(self.coupling_fwhm**2, axis=1)))

    @cached_property
    def pairs(self) -> Indices:
        """The sites n < m of each coupling that has a width."""
        return np.zeros((0, 2), np.int64) if self.coupling_fwhm is None else np.argwhere(np.triu(self.coupling_fwhm))

    @property
    def pair_fwhm(self) -> Reals:
        return np.zeros(0) if self.coupling_fwhm is None else self.coupling_fwhm[self.pairs[:, 0], self.pairs[:, 1]]

    def operators(self) -> Iterator[Operators]:
        """Those of its correlated sites and those of its couplings, if it has any. Their weights are widths."""
        sites = len(self.site_fwhm)
        if self.correlation is not None:
            yield Operators.diagonal(sites, np.arange(sites), self.site_fwhm[:, None] * self.correlation.root)
        if len(self.pairs):
            yield Operators.bonds(sites, self.pairs, self.pair_fwhm)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A job's tables as its user wrote them, from which it can be made again with other values of its keys.

    `files` has what was read from its files, by their names and options. `aggregate` is the one that they give,
    and `built` is what [aggregate] gives by itself, if that is known.
    """

    document: dict[str, Any]
    folder: Path
    files: dict[str, Any]
    aggregate: Aggregate
    built: Any = None


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that defines a run. `source` names it in messages; `warnings` are doubts about the input, and
    `readings` tell what was taken from each of its files. A run takes no notice of `fit`.

    A `unreduced` job has the same spectra, but its hierarchy takes every general part just as it is written, with no
    economy. So it has all the resonances, and its rows still serve when weights or correlations change.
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
    recipe: Recipe | None = field(default=None, repr=False)
    unreduced: bool = False
    inputs: tuple[Path, ...] = field(default=(), repr=False)  # The files that it names, which no output may replace.

    @property
    def is_general(self) -> bool:
        """Whether it has more than an independent bath and an independent shift on each site."""
        return any(part.is_general for part in self.bath.parts) or bool(self.disorder and self.disorder.is_general)

    @property
    def has_correlation_length(self) -> bool:
        """Whether its baths or its disorder change with the positions."""
        correlations = [part.correlation for part in self.bath.parts] + [self.disorder and self.disorder.correlation]
        return any(each and each.length for each in correlations)


@dataclass(frozen=True, eq=False)
class Emitting(Job):
    """A job as its emission is computed. That needs other exponents and other rows than its absorption, so a run
    takes the two in turn, through the same steps.

    If the job is so cold that bath.temperature has been set to zero here, the lowest levels are still populated at
    the job's own `level_temperature`. Leaving out the baths' thermal motion costs the error `neglected`.
    """

    level_temperature: float = 0.0
    neglected: float = 0.0
