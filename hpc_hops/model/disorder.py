"""Gaussian static disorder of the site energies and the couplings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Indices, ReadOnlyArrays, Reals
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import SiteCorrelation, correlation_among
from hpc_hops.model.couplings import off_diagonal
from hpc_hops.model.given import Given, InvalidValue
from hpc_hops.model.limits import MAX_RANDOM_NUMBERS
from hpc_hops.model.operators import Operators


@dataclass(frozen=True, eq=False)
class Disorder(ReadOnlyArrays):
    """Random shifts with one width for each site. `method` is "exponent", "sampling" or left to the program.

    The shifts of the sites may have a `correlation`. Each coupling has an independent shift, whose width is its entry
    of `coupling_fwhm` (N × N).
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
    def effective_fwhm(self) -> Reals:
        """The effective width of each site at short times, from the disorder of its energy and of its couplings."""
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
        """Yield the operators of any correlated shifts, and those of any couplings. Their weights are widths."""
        sites = len(self.site_fwhm)
        if self.correlation is not None:
            yield Operators.diagonal(sites, np.arange(sites), self.site_fwhm[:, None] * self.correlation.root)
        if len(self.pairs):
            yield Operators.bonds(sites, self.pairs, self.pair_fwhm)


@dataclass(frozen=True, eq=False)
class DisorderDescription:
    """The table [disorder]. A `correlation` that is `Given` is a length."""

    site_fwhm: Given
    correlation: SiteCorrelation | Given | None
    coupling_fwhm: Given | None
    samples: int | None = None
    seed: int = 0
    method: str | None = None

    def build(self, aggregate: Aggregate) -> Disorder | None:
        """Return the disorder, or None if all widths are zero. A coupling that is zero has no disorder."""
        widths = self.site_fwhm.array()
        correlation = correlation_among(self.correlation, range(aggregate.sites), aggregate.positions)
        coupling_widths = self._coupling_widths(aggregate)
        if not widths.any() and coupling_widths is None:
            return None
        return Disorder(
            widths, self.samples, self.seed, self.method, correlation if widths.any() else None, coupling_widths
        )

    def _coupling_widths(self, aggregate: Aggregate) -> Reals | None:
        if self.coupling_fwhm is None:
            return None
        widths = self.coupling_fwhm.array() * (off_diagonal(aggregate.hamiltonian) != 0)
        count = np.count_nonzero(widths) // 2
        if count > MAX_RANDOM_NUMBERS - aggregate.sites:
            raise InvalidValue(
                f"{self.coupling_fwhm.key} spreads {count:,} couplings, over the limit of "
                f"{MAX_RANDOM_NUMBERS - aggregate.sites:,}. Give it as a matrix, with zeros for the weak ones."
            )
        return widths if count else None
