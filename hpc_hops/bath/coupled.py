"""A bath as the aggregate feels it: a coupling operator L with the exponents of its α(t).

It adds Σ_j √p_j L (b_j + b_j†) − i w_j b_j†b_j to A. Different baths are independent of each other.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hpc_hops.bath.exponents import Exponents, joined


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


def merged(baths: Iterable[CoupledBath]) -> list[CoupledBath]:
    """Baths with the same operator act as one whose α is the sum of theirs. It takes the place of the first."""
    parts: dict[Coupling, list[Exponents]] = {}
    for bath in baths:
        parts.setdefault(bath.coupling, []).append(bath.exponents)
    return [CoupledBath(coupling, joined(exponents)) for coupling, exponents in parts.items()]
