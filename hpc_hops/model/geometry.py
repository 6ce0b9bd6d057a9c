"""The geometry of chains, rings and helices. A chain and a ring are special helices."""

from __future__ import annotations

import numpy as np

from hpc_hops.arrays import Indices, Reals


def helix(
    sites: int, pattern: Reals, radius: float = 0.0, rise: float = 0.0, twist: float = 0.0, phase: float = 0.0
) -> tuple[Reals, Reals]:
    """Dipoles and positions of sites around the z axis: site n is at the angle phase + n·twist and the height n·rise.

    Angles are in degrees from the x axis, so a positive twist with a positive rise is right-handed. The rows of
    `pattern` are dipoles as (radial, tangential, axial), and repeat along the sites.
    """
    steps = np.arange(sites)
    angles = np.radians(phase + twist * steps)
    cos, sin = np.cos(angles), np.sin(angles)
    radial, tangential, axial = pattern[steps % len(pattern)].T
    dipoles = np.column_stack([radial * cos - tangential * sin, radial * sin + tangential * cos, axial])
    return dipoles, np.column_stack([radius * cos, radius * sin, rise * steps])


def neighbours(sites: int, closed: bool) -> Indices:
    """The pairs (n, n + 1) as rows, and the pair that closes a ring of three or more."""
    first = np.arange(sites if closed and sites > 2 else sites - 1)
    return np.column_stack([first, (first + 1) % sites])
