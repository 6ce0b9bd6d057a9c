"""A bath as the aggregate feels it: a coupling operator L with the exponents of its α(t).

It adds Σ_j √p_j L (b_j + b_j†) − i w_j b_j†b_j to A. Different baths are independent of each other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hpc_hops.bath.channels import Channels
from hpc_hops.bath.exponents import Exponents


@dataclass(frozen=True)
class Coupling:
    """A real symmetric operator L on the sites, as all its `entries` (n, m, L_nm) that are not zero."""

    entries: frozenset[tuple[int, int, float]]

    def __post_init__(self) -> None:
        places = {(n, m) for n, m, weight in self.entries if weight != 0 and (m, n, weight) in self.entries}
        if len(places) != len(self.entries):
            raise ValueError("a coupling operator lists each entry that is not zero once, and is symmetric")

    @classmethod
    def on_site(cls, site: int) -> Coupling:
        """|n⟩⟨n|, which moves the energy of one site."""
        return cls(frozenset({(site, site, 1.0)}))


@dataclass(frozen=True, eq=False)
class CoupledBath:
    coupling: Coupling
    exponents: Exponents


def on_each_site(exponents: Sequence[Exponents]) -> list[CoupledBath]:
    """Site n gets a bath of its own with `exponents[n]`."""
    return [CoupledBath(Coupling.on_site(site), each) for site, each in enumerate(exponents)]


def in_channels(channels: Channels, exponents: Sequence[Exponents]) -> list[CoupledBath]:
    """A bath for each operator of each channel, with the channel's `exponents`."""
    baths = on_each_site(exponents[: channels.sites])
    for operators, own in zip(channels.operators, exponents[channels.sites :], strict=True):
        entries: list[list[tuple[int, int, float]]] = [[] for _ in range(len(operators))]
        columns = operators.numbers, operators.rows, operators.columns, operators.weights
        for number, row, column, weight in zip(*(each.tolist() for each in columns), strict=True) if len(own) else ():
            entries[number].append((row, column, weight))
        baths += [CoupledBath(Coupling(frozenset(each)), own) for each in entries]
    return baths
