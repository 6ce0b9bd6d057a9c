"""The vibrations that the sites couple to: the values that the solvers use, and the descriptions that give them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Indices, ReadOnlyArrays, Reals
from hpc_hops.model.couplings import squared_distances
from hpc_hops.model.densities import Modes, Table
from hpc_hops.model.density import Density
from hpc_hops.model.given import Given, InvalidValue
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.model.operators import Operators
from hpc_hops.model.roots import symmetric_root

TABLE_NOISE = 0.05  # A tabulated J may fall below zero by this share of its peak and still count as noise.


@dataclass(frozen=True, eq=False)
class SiteCorrelation(ReadOnlyArrays):
    """The correlations C_nm among some sites, with 1 on the diagonal. With a `length` they are exp(−R_nm/length)."""

    matrix: Reals
    length: float | None = None

    @cached_property
    def root(self) -> Reals:
        return symmetric_root(self.matrix)


@dataclass(frozen=True, eq=False)
class BathPart(ReadOnlyArrays):
    """One term of J(ω), and the `sites` on which it acts, in ascending order.

    Each site has an independent copy of it, unless the part is *general*: one copy is `shared`, with a weight for each
    site, or the copies have a `correlation`, or each of the `bonds`, which are pairs of sites, has a copy.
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
        """Σ_b (L_b²)_nn for each of the part's sites, where L_b is the coupling operator of copy b."""
        if self.bonds is not None:
            return np.unique(self.bonds, return_counts=True)[1].astype(float)
        return np.ones(len(self.sites)) if self.shared is None else self.shared**2

    def operators(self, sites: int) -> Operators:
        """Return the coupling operators L_b of a general part, in an aggregate of so many sites."""
        if self.bonds is not None:
            return Operators.bonds(sites, self.bonds, np.ones(len(self.bonds)))
        if self.correlation is not None:
            return Operators.diagonal(sites, np.array(self.sites), self.correlation.root)
        assert self.shared is not None
        return Operators.diagonal(sites, np.array(self.sites), self.shared[:, None])


@dataclass(frozen=True, eq=False)
class Bath:
    temperature: float = 0.0
    parts: tuple[BathPart, ...] = ()
    pade_terms: int | None = None
    fit: str | None = None

    def reorganizations(self, sites: int) -> Reals:
        """Return each site's reorganization energy λ_n = Σ λ L_nn², to which a part on bonds adds nothing."""
        total = np.zeros(sites)
        for part in self.parts:
            if part.bonds is None:
                total[list(part.sites)] += part.density.reorganization * part.strengths
        return total


def correlation_among(
    correlation: SiteCorrelation | Given | None, sites: Sequence[int], positions: Reals | None
) -> SiteCorrelation | None:
    """Return the correlations of these sites, which are described by their matrix or by a correlation length."""
    if not isinstance(correlation, Given):
        return correlation
    length = correlation.number()
    if not length:
        return None
    if length == MAX_MAGNITUDE:  # That is how a job holds an infinite length.
        return SiteCorrelation(np.ones((len(sites),) * 2), length)
    if positions is None:
        raise InvalidValue(f"{correlation.key} needs the centre of each site. Give aggregate.positions.")
    distances = np.sqrt(squared_distances(positions[list(sites)], slice(None)))
    return SiteCorrelation(np.exp(-distances / length), length)


@dataclass(frozen=True, eq=False)
class DensityFormula:
    """A spectral density of one `kind`, with the `arguments` that the user gave its constructor."""

    kind: type[Density]
    arguments: dict[str, Given]

    def build(self) -> Density:
        return self.kind(**{name: given.array() for name, given in self.arguments.items()})


@dataclass(frozen=True, eq=False)
class ModeList:
    """Many modes, whose strengths are given either as reorganization energies or as Huang-Rhys factors."""

    frequency: Given
    damping: Given
    reorganization: Given | None = None
    huang_rhys: Given | None = None

    def build(self) -> Density:
        frequencies = self.frequency.array()
        if self.huang_rhys is not None:
            return Modes(frequencies, self.huang_rhys.array() * frequencies, self.damping.array())
        assert self.reorganization is not None
        return Modes(frequencies, self.reorganization.array(), self.damping.array())


@dataclass(frozen=True, eq=False)
class TabulatedDensity:
    """A table of J, πJ or J/ω², as its `convention` says, which may be scaled to a `reorganization` energy.

    The two scales bring its columns to the job's unit. For J/ω² the values are in the inverse of an energy unit whose
    size is `inverse_unit`.
    """

    frequencies: Given
    values: Given
    convention: str
    frequency_scale: Given
    value_scale: Given
    inverse_unit: float = 1.0
    reorganization: Given | None = None

    def unscaled(self) -> Reals:
        """Return J in the table's own units."""
        if self.convention == "huang_rhys":
            return self.values.array() * self.frequencies.array() ** 2
        return self.values.array() / math.pi if self.convention == "pi_J" else self.values.array()

    def build(self) -> Density:
        values = self.unscaled()
        if values.min() < -TABLE_NOISE * max(values.max(), 0.0):
            raise ValueError("values are too negative to be noise")
        scale, height = self.frequency_scale.number(), self.value_scale.number()
        if self.convention == "huang_rhys":
            height *= scale * (scale / self.inverse_unit)
        omega = self.frequencies.array() * scale
        table = Table(omega, np.where(omega > 0, np.maximum(values, 0.0) * height, 0.0))
        if self.reorganization is None:
            return table
        wanted = self.reorganization.number()
        if table.reorganization <= 0 < wanted:
            raise ValueError("reorganization cannot be reached by scaling the table, which is all zero")
        return Table(omega, table.values * (wanted / table.reorganization if wanted else 0.0))


DensityDescription = DensityFormula | ModeList | TabulatedDensity


@dataclass(frozen=True, eq=False)
class PartDescription:
    """One table [[bath.KIND]], which `name` names in messages. A `correlation` that is `Given` is a length."""

    name: str
    density: DensityDescription
    sites: tuple[int, ...]
    shared: Given | None = None
    correlation: SiteCorrelation | Given | None = None
    bonds: Indices | None = None

    def build(self, positions: Reals | None) -> BathPart:
        try:
            density = self.density.build()
        except InvalidValue:
            raise
        except ValueError as error:  # A density knows only the last word of its key.
            raise InvalidValue(f"{self.name}.{error}.") from None
        shared = None if self.shared is None else self.shared.array() + 0.0  # Adding zero turns −0 into 0.
        correlation = correlation_among(self.correlation, self.sites, positions)
        return BathPart(density, self.sites, shared, correlation, self.bonds)


@dataclass(frozen=True, eq=False)
class BathDescription:
    """The table [bath]."""

    temperature: Given
    parts: tuple[PartDescription, ...]
    pade_terms: int | None
    fit: str | None

    def build(self, positions: Reals | None) -> Bath:
        parts = tuple(part.build(positions) for part in self.parts)
        return Bath(self.temperature.number(), parts, self.pade_terms, self.fit)
