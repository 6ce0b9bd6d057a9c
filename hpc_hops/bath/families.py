"""Which sites can share a fit: those whose spectral densities are equal, or equal up to a factor."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from hpc_hops.bath.densities import Exponentials, Table
from hpc_hops.bath.exponents import Exponents, joined
from hpc_hops.model.arrays import Indices, Reals
from hpc_hops.model.density import Density
from hpc_hops.model.job import Bath

STRENGTHS = ("reorganization", "reorganizations", "values")
TABLE_PEAKS = 40  # Nothing is known of a table, so it counts as very structured.
DIGITS = 12  # Densities that agree to so many are one, whatever the scaling has rounded.


@dataclass(frozen=True, eq=False)
class Family:
    """Site `sites[i]` has the sum of `densities` times `factors[i]`. The largest factor is 1."""

    densities: tuple[Density, ...]
    sites: Indices
    factors: Reals

    @property
    def modes(self) -> Reals:
        """Those with any strength, as in `Density.mode_table`."""
        table = np.hstack([density.mode_table() for density in self.densities])
        return np.asarray(table[:, table[2] > 0])

    @property
    def reorganization(self) -> float:
        return sum(density.reorganization for density in self.densities)

    @property
    def tabulated(self) -> bool:
        return any(isinstance(density, Table) for density in self.densities)

    @property
    def peaks(self) -> int:
        """Roughly how many peaks J has, each of which makes α(t) ring."""
        narrow = [part for part in self.densities if part.low_power > 3]
        return int(np.sum(self.modes[1] < 2 * self.modes[0])) + len(narrow) + TABLE_PEAKS * self.tabulated


def densities_of_sites(bath: Bath, sites: int) -> list[tuple[Density, ...]]:
    each: list[list[Density]] = [[] for _ in range(sites)]
    for part in bath.parts:
        for site in part.sites:
            each[site].append(part.density)
    return [tuple(densities) for densities in each]


def families_of(bath: Bath, sites: int) -> list[Family]:
    """The families of the parts that need a fit: all but given exponentials and parts without strength."""
    shapes: dict[tuple[Density, ...], Hashable] = {}
    members: dict[Hashable, list[tuple[int, tuple[Density, ...]]]] = {}
    for site, densities in enumerate(densities_of_sites(bath, sites)):
        active = tuple(part for part in densities if not isinstance(part, Exponentials) and part.reorganization > 0)
        if active:
            if active not in shapes:
                shapes[active] = shape_of(active)
            members.setdefault(shapes[active], []).append((site, active))
    families = []
    for listed in members.values():
        strengths = np.array([sum(part.reorganization for part in active) for _, active in listed])
        places = np.array([site for site, _ in listed])
        families.append(Family(listed[int(strengths.argmax())][1], places, strengths / strengths.max()))
    return families


def given_exponents(bath: Bath, sites: int) -> list[Exponents]:
    """The exponentials that the job gives for each site. Sites with the same parts share one object."""
    each = [
        tuple(part for part in parts if isinstance(part, Exponentials)) for parts in densities_of_sites(bath, sites)
    ]
    made = {parts: joined(Exponents(*part.terms()) for part in parts) for parts in set(each)}
    return [made[parts] for parts in each]


def shape_of(densities: Sequence[Density]) -> Hashable:
    """Equal for sums of densities that differ only in their order and by a common factor."""
    total = sum(density.reorganization for density in densities)
    keys = []
    for density in densities:
        names = [item.name for item in fields(density) if getattr(density, item.name) is not None]  # type: ignore[arg-type]
        values = [np.ravel(getattr(density, name)) / (total if name in STRENGTHS else 1) for name in names]
        mantissas, powers = np.frexp(np.concatenate(values))
        keys.append((type(density).__name__, np.ldexp(mantissas.round(DIGITS), powers).tobytes()))
    return tuple(sorted(keys))
