"""The builders, each of which places some of an aggregate's sites.

To add a regular arrangement, write a subclass of `RegularBuilder` and list it in `REGULAR_BUILDERS`. The fields that
it declares with `key` become the keys of [[aggregate.KIND]], and can be set, scanned, fitted and differentiated.
"""

# `key` returns a dataclass field, which the linter cannot know.
# ruff: noqa: RUF009

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Indices, ReadOnlyArrays, Reals
from hpc_hops.model.given import Given, InvalidValue, key


@dataclass(frozen=True, eq=False)
class Geometry:
    """The transition dipoles and the centres of N sites, each N × 3. `labels` say where built sites came from."""

    dipoles: Reals
    positions: Reals | None
    labels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Builder(ReadOnlyArrays):
    """A source of `sites` sites. It may give each an `energy`, and each pair of its `neighbours` a `coupling`."""

    sites: int
    energy: Given | None = None
    coupling: Given | None = None

    def geometry(self) -> Geometry:
        raise NotImplementedError

    def neighbours(self) -> Indices:
        """Return the pairs of neighbouring sites as rows, counted within this builder."""
        return np.empty((0, 2), int)


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteList(Builder):
    """Sites whose dipoles and centres are listed one by one."""

    dipoles: Given
    positions: Given | None

    def geometry(self) -> Geometry:
        return Geometry(self.dipoles.array(), None if self.positions is None else self.positions.array())


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure(Builder):
    """The pigments of a structure file, with the unit vectors along their transition dipoles."""

    directions: Reals
    centres: Reals
    labels: tuple[str, ...]
    dipole_length: Given

    def geometry(self) -> Geometry:
        return Geometry(self.dipole_length.array().reshape(-1, 1) * self.directions, self.centres, self.labels)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegularBuilder(Builder):
    """Sites in a regular arrangement, which `name` labels. The rows of `dipole` repeat along the sites."""

    name: str
    dipole: Given
    origin: Given

    DIPOLE_AXES = "its [radial, tangential, axial] components"

    def neighbours(self) -> Indices:
        first = np.arange(self.sites - 1)
        return np.column_stack([first, first + 1])

    def _helix(self, radius: float = 0.0, rise: float = 0.0, twist: float = 0.0, phase: float = 0.0) -> Geometry:
        """Place site n at the angle phase + n·twist around the z axis, and at the height n·rise.

        Angles are in degrees from the x axis, so a positive twist with a positive rise is right-handed.
        """
        steps = np.arange(self.sites)
        angles = np.radians(phase + twist * steps)
        cos, sin = np.cos(angles), np.sin(angles)
        radial, tangential, axial = self.dipole.array()[steps % len(self.dipole)].T
        dipoles = np.column_stack([radial * cos - tangential * sin, radial * sin + tangential * cos, axial])
        positions = np.column_stack([radius * cos, radius * sin, rise * steps]) + self.origin.array()
        return Geometry(dipoles, positions, (self.name,) * self.sites)


@dataclass(frozen=True, eq=False, kw_only=True)
class Chain(RegularBuilder):
    spacing: Given = key("the distance between neighbours")

    DIPOLE_AXES = "[x, y, z]"

    def geometry(self) -> Geometry:
        return self._helix(rise=self.spacing.number())


@dataclass(frozen=True, eq=False, kw_only=True)
class Ring(RegularBuilder):
    radius: Given = key("the distance from the axis")
    phase: Given = key("the angle of the first site in degrees", bound=None, default=0.0)

    def geometry(self) -> Geometry:
        if self.sites % len(self.dipole):
            raise InvalidValue(
                f"{self.dipole.key} has {len(self.dipole)} rows, which do not repeat evenly over {self.sites} sites."
            )
        return self._helix(radius=self.radius.number(), twist=360 / self.sites, phase=self.phase.number())

    def neighbours(self) -> Indices:
        pairs = super().neighbours()
        return np.vstack([pairs, [self.sites - 1, 0]]) if self.sites > 2 else pairs


@dataclass(frozen=True, eq=False, kw_only=True)
class Helix(RegularBuilder):
    radius: Given = key("the distance from the axis", bound="non-negative")
    rise: Given = key("the step along the axis from one site to the next", bound=None)
    twist: Given = key("the angle in degrees from one site to the next", bound=None)
    phase: Given = key("the angle of the first site in degrees", bound=None, default=0.0)

    def geometry(self) -> Geometry:
        radius, rise = self.radius.number(), self.rise.number()
        if not (radius or rise) and self.sites > 1:
            raise InvalidValue(
                f"aggregate.{self.name} has no radius and no rise, so all its sites are at one place. Give it either."
            )
        return self._helix(radius, rise, self.twist.number(), self.phase.number())


REGULAR_BUILDERS: dict[str, type[RegularBuilder]] = {"chain": Chain, "ring": Ring, "helix": Helix}
