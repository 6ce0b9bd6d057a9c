"""Where the sites are, and the regular shapes in which they can be arranged.

To add a shape, write a subclass of `Shape` and list it in `SHAPES`. The fields that it declares with `key` become the
keys of [[aggregate.KIND]], and can be set, scanned, fitted and differentiated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.model.formula import InvalidValue, key

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Geometry:
    """The transition dipoles and the centres of N sites, each N × 3. `labels` say where built sites came from."""

    dipoles: Reals
    positions: Reals | None
    labels: tuple[str, ...] = ()


def joined(pieces: tuple[Geometry, ...]) -> Geometry:
    """Return the sites of several builders, one after the other."""
    return Geometry(
        np.concatenate([piece.dipoles for piece in pieces]),
        np.concatenate([piece.positions for piece in pieces if piece.positions is not None]),
        tuple(label for piece in pieces for label in piece.labels),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Shape:
    """So many `sites` in a regular arrangement, with this `label`. The rows of `dipole` repeat along them."""

    label: str
    sites: int
    dipole: Reals
    origin: Reals

    DIPOLE_AXES = "its [radial, tangential, axial] components"

    def geometry(self) -> Geometry:
        raise NotImplementedError

    def neighbours(self) -> list[Pair]:
        """Return the pairs of neighbouring sites, each with the lower site first."""
        return [(site, site + 1) for site in range(self.sites - 1)]

    def _helix(self, radius: float = 0.0, rise: float = 0.0, twist: float = 0.0, phase: float = 0.0) -> Geometry:
        """Place site n at the angle phase + n·twist around the z axis, and at the height n·rise.

        Angles are in degrees from the x axis, so a positive twist with a positive rise is right-handed.
        """
        steps = np.arange(self.sites)
        angles = np.radians(phase + twist * steps)
        cos, sin = np.cos(angles), np.sin(angles)
        radial, tangential, axial = self.dipole[steps % len(self.dipole)].T
        dipoles = np.column_stack([radial * cos - tangential * sin, radial * sin + tangential * cos, axial])
        positions = np.column_stack([radius * cos, radius * sin, rise * steps]) + self.origin
        return Geometry(dipoles, positions, (self.label,) * self.sites)


@dataclass(frozen=True, eq=False, kw_only=True)
class Chain(Shape):
    spacing: float = key("the distance between neighbours")

    DIPOLE_AXES = "[x, y, z]"

    def geometry(self) -> Geometry:
        return self._helix(rise=self.spacing)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ring(Shape):
    radius: float = key("the distance from the axis")
    phase: float = key("the angle of the first site in degrees", bound=None, default=0.0)

    def __post_init__(self) -> None:
        rows = len(self.dipole)
        if self.sites % rows:
            raise InvalidValue(f"dipole has {rows} rows, which do not repeat evenly over {self.sites} sites.")

    def geometry(self) -> Geometry:
        return self._helix(radius=self.radius, twist=360 / self.sites, phase=self.phase)

    def neighbours(self) -> list[Pair]:
        return [*super().neighbours(), (0, self.sites - 1)] if self.sites > 2 else super().neighbours()


@dataclass(frozen=True, eq=False, kw_only=True)
class Helix(Shape):
    radius: float = key("the distance from the axis", bound="non-negative")
    rise: float = key("the step along the axis from one site to the next", bound=None)
    twist: float = key("the angle in degrees from one site to the next", bound=None)
    phase: float = key("the angle of the first site in degrees", bound=None, default=0.0)

    def __post_init__(self) -> None:
        if not (self.radius or self.rise) and self.sites > 1:
            raise InvalidValue(
                "rise is zero. With no radius and no rise all sites are at one place, so give it either."
            )

    def geometry(self) -> Geometry:
        return self._helix(self.radius, self.rise, self.twist, self.phase)


SHAPES: dict[str, type[Shape]] = {"chain": Chain, "ring": Ring, "helix": Helix}
