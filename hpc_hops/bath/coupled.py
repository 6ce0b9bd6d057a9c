"""A bath as the aggregate feels it: a coupling operator L with the exponents of its α(t).

It adds Σ_j √p_j L (b_j + b_j†) − i w_j b_j†b_j to A. Different baths are independent of each other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.bath.channels import Channels, without_tails
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.operators import Operators


@dataclass(frozen=True)
class Coupling:
    """A symmetric operator L on the sites, as all its `entries` (n, m, L_nm) that are not zero.

    It is real, except where a bath and the disorder have one exponent between them.
    """

    entries: frozenset[tuple[int, int, complex]]

    def __post_init__(self) -> None:
        places = {(n, m) for n, m, weight in self.entries if weight != 0 and (m, n, weight) in self.entries}
        if len(places) != len(self.entries):
            raise ValueError("a coupling operator lists each entry that is not zero once, and is symmetric")

    @classmethod
    def on_site(cls, site: int) -> Coupling:
        """Return |n⟩⟨n|, which moves the energy of one site."""
        return cls(frozenset({(site, site, 1.0)}))


@dataclass(frozen=True, eq=False)
class CoupledBath:
    """If the static disorder is an exponent, the slowest of this bath's exponents holds so much `variance` of it."""

    coupling: Coupling
    exponents: Exponents
    variance: float = 0.0


def in_channels(channels: Channels, exponents: Sequence[Exponents]) -> list[CoupledBath]:
    """Return a bath for each operator of each channel, with the channel's `exponents`, and then any merged ones."""
    exponents, merged = _merge_equal_rates(channels, list(exponents))
    couplings = [[Coupling.on_site(site)] for site in range(channels.sites)]
    for operators, own in zip(channels.operators, exponents[channels.sites :], strict=True):
        couplings.append(couplings_of(operators) if len(own) else [Coupling(frozenset())] * len(operators))
    variances = np.zeros(len(exponents)) if merged else channels.variances
    baths = []
    for listed, own, variance in zip(couplings, exponents, variances, strict=True):
        baths += [CoupledBath(coupling, own, variance) for coupling in listed]
    return baths + merged


def couplings_of(operators: Operators) -> list[Coupling]:
    entries: list[list[tuple[int, int, complex]]] = [[] for _ in range(len(operators))]
    columns = operators.numbers, operators.rows, operators.columns, operators.weights
    for number, row, column, weight in zip(*(each.tolist() for each in columns), strict=True):
        entries[number].append((row, column, weight))
    return [Coupling(frozenset(each)) for each in entries]


def _merge_equal_rates(channels: Channels, exponents: list[Exponents]) -> tuple[list[Exponents], list[CoupledBath]]:
    """Merge the modes that the sites' own channels and the crossing one have at the same rates.

    Such rates arise where one fit stands for both the bath and the disorder. If a rate has the prefactors a D on the
    sites and b in the channel, whose covariance K has the diagonal D, its whole covariance is a D + b K. One root of
    that has half the modes of the two. Return the exponents that are left, and the merged baths.
    """
    channel = channels.crossing
    if channel is None:
        return exponents, []
    rates = np.intersect1d(exponents[0].rates, exponents[channel].rates)
    rates = rates[rates != 0]
    if not len(rates):
        return exponents, []
    operators, sites = channels.operators[channel - channels.sites], channels.sites
    sizes, variances = np.sqrt(operators.strengths), channels.at_sites(channels.site_variances)
    values, vectors = np.linalg.eigh(operators.around(np.ones((sites, sites))) / np.outer(sizes, sizes))
    baths = []
    for place, rate in enumerate(sorted(rates, key=abs)):
        a, b = (own.prefactors[own.rates == rate].sum() for own in (exponents[0], exponents[channel]))
        a /= sizes[0] ** 2
        root = sizes[:, None] * (vectors * np.sqrt((a + b * values) / (a + b)) @ vectors.T)
        couplings = couplings_of(Operators.diagonal(sites, np.arange(sites), without_tails(root, channels.negligible)))
        own = Exponents(np.array([a + b]), np.array([rate]))
        variance = variances[0] / sizes[0] ** 2 if place == 0 else 0.0
        baths += [CoupledBath(coupling, own, variance) for coupling in couplings]
    for index in (*range(sites), channel):
        kept = ~np.isin(exponents[index].rates, rates)
        exponents[index] = Exponents(exponents[index].prefactors[kept], exponents[index].rates[kept])
    return exponents, baths
