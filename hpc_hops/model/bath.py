"""The vibrations that the sites couple to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Indices, ReadOnlyArrays, Reals
from hpc_hops.model.couplings import squared_distances
from hpc_hops.model.densities import Density
from hpc_hops.model.formula import InvalidValue
from hpc_hops.model.geometry import Geometry
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.model.operators import Operators
from hpc_hops.model.roots import symmetric_root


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


def correlation_by_distance(
    key: str, length: float, geometry: Geometry, sites: Sequence[int]
) -> SiteCorrelation | None:
    """Return the correlations of these sites for the correlation length under `key`, or None if that is zero."""
    if not length:
        return None
    if length == MAX_MAGNITUDE:  # That is how a job holds an infinite length.
        return SiteCorrelation(np.ones((len(sites),) * 2), length)
    if geometry.positions is None:
        raise InvalidValue(f"{key} needs the centre of each site. Give aggregate.positions.")
    distances = np.sqrt(squared_distances(geometry.positions[list(sites)], slice(None)))
    return SiteCorrelation(np.exp(-distances / length), length)
