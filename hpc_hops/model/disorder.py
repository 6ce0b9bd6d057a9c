"""Gaussian static disorder of the site energies and the couplings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpc_hops.arrays import Indices, ReadOnlyArrays, Reals
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import SiteCorrelation
from hpc_hops.model.couplings import off_diagonal
from hpc_hops.model.formula import InvalidValue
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


def disorder_of(
    site_fwhm: Reals, correlation: SiteCorrelation | None, coupling_fwhm: Reals | None, **sampling: Any
) -> Disorder | None:
    """Return the disorder, or None if all widths are zero."""
    if site_fwhm.any():
        return Disorder(site_fwhm, correlation=correlation, coupling_fwhm=coupling_fwhm, **sampling)
    return None if coupling_fwhm is None else Disorder(site_fwhm, coupling_fwhm=coupling_fwhm, **sampling)


def coupling_widths(widths: Reals, aggregate: Aggregate) -> Reals | None:
    """Return the N × N widths of the couplings that are not zero, or None if no such coupling has a width."""
    widths = widths * (off_diagonal(aggregate.hamiltonian) != 0)
    count, most = np.count_nonzero(widths) // 2, MAX_RANDOM_NUMBERS - aggregate.sites
    if count > most:
        raise InvalidValue(
            f"disorder.coupling_fwhm spreads {count:,} couplings, over the limit of {most:,}. Give it as a matrix, "
            "with zeros for the weak ones."
        )
    return widths if count else None
