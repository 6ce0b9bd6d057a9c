"""Which sites can share a fit: those whose spectral densities are equal, or equal up to a factor."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.bath.channels import STRENGTHS, channels_of
from hpc_hops.model.densities import Density, Exponentials, Table
from hpc_hops.model.job import Job
from hpc_hops.model.operators import Operators

TABLE_PEAKS = 40  # Nothing is known of a table, so it counts as very structured.
DIGITS = 12  # Densities that agree to so many digits are one, whatever the scaling has rounded.


@dataclass(frozen=True, eq=False)
class Family:
    """Site `sites[i]` has the sum of `densities` times `factors[i]`. The largest factor is 1.

    Or else the family is one general `channel` with its `operators`, and the factors are their strengths.
    """

    densities: tuple[Density, ...]
    sites: Indices
    factors: Reals
    operators: Operators | None = None
    channel: int = 0

    @property
    def channels(self) -> Indices:
        return self.sites if self.operators is None else np.array([self.channel])

    @property
    def scales(self) -> Reals:
        """The factor on the α(t) of each of its channels."""
        return self.factors if self.operators is None else np.ones(1)

    @property
    def modes(self) -> Reals:
        """The Brownian oscillators that have any strength, as in `Density.mode_table`."""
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
        underdamped = int(np.sum(self.modes[1] < 2 * self.modes[0]))
        return underdamped + len(narrow) + (TABLE_PEAKS if self.tabulated else 0)


def families_of(job: Job) -> list[Family]:
    """Group the parts that need a fit, which are all but given exponentials, common parts and those with no λ."""
    channels = channels_of(job)
    families = site_families(channels.densities[: channels.sites])
    for channel, operators in enumerate(channels.operators, channels.sites):
        families += _general_family(channels.densities[channel], operators, channel)
    return families


def common_family(job: Job) -> list[Family]:
    """Return the family of the common parts, if there are any. It needs no fit, and has no channel."""
    return _general_family(channels_of(job).common, Operators.identity(job.aggregate.sites), -1)


def site_families(each: Sequence[tuple[Density, ...]]) -> list[Family]:
    """Group the sites, given the densities that each has to itself."""
    shapes: dict[tuple[Density, ...], Hashable] = {}
    members: dict[Hashable, list[tuple[int, tuple[Density, ...]]]] = {}
    for site, densities in enumerate(each):
        if active := _active(densities):
            if active not in shapes:
                shapes[active] = shape_of(active)
            members.setdefault(shapes[active], []).append((site, active))
    families = []
    for listed in members.values():
        strengths = np.array([sum(part.reorganization for part in active) for _, active in listed])
        places = np.array([site for site, _ in listed])
        families.append(Family(listed[int(strengths.argmax())][1], places, strengths / strengths.max()))
    return families


def _general_family(densities: Sequence[Density], operators: Operators, channel: int) -> list[Family]:
    active, sites = _active(densities), np.flatnonzero(operators.strengths)
    return [Family(active, sites, operators.strengths[sites], operators, channel)] if active else []


def _active(densities: Sequence[Density]) -> tuple[Density, ...]:
    return tuple(part for part in densities if not isinstance(part, Exponentials) and part.reorganization > 0)


def shape_of(densities: Sequence[Density]) -> Hashable:
    """Return a key that is equal for sums of densities that differ only in their order and by a factor."""
    total = sum(density.reorganization for density in densities)
    keys = []
    for density in densities:
        names = [item.name for item in fields(density) if getattr(density, item.name) is not None]  # type: ignore[arg-type]
        values = [np.ravel(getattr(density, name)) / (total if name in STRENGTHS else 1) for name in names]
        mantissas, powers = np.frexp(np.concatenate(values))
        keys.append((type(density).__name__, np.ldexp(mantissas.round(DIGITS), powers).tobytes()))
    return tuple(sorted(keys))
