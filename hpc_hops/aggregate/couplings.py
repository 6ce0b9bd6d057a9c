"""Couplings from the geometry."""

from __future__ import annotations

import numpy as np

from hpc_hops.job.units import ANGSTROMS, DEBYES, WAVENUMBERS, Units

# 1 D² / (4π ε₀ Å³) is 1e-19 J.
WAVENUMBERS_PER_SQUARE_DEBYE = 1e-19 / (6.62607015e-34 * 2.99792458e10)


def coupling_constant(units: Units) -> float:
    """1/4πε₀ in the job's units. It is 1 in natural units."""
    if units.natural:
        return 1.0
    size = DEBYES[units.dipole] ** 2 / ANGSTROMS[units.length] ** 3
    return WAVENUMBERS_PER_SQUARE_DEBYE * size / WAVENUMBERS[units.energy]


def squared_distances(positions: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """|R_n − R_m|² for the sites n in `rows` and all m."""
    return np.asarray(sum((positions[rows, axis, None] - positions[:, axis]) ** 2 for axis in range(3)))


def point_dipole_rows(dipoles: np.ndarray, positions: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """μ_n·μ_m / R³ − 3 (μ_n·R)(μ_m·R) / R⁵ for the sites n in `rows` and all m. NaN where centres coincide."""
    centres = positions - positions.mean(axis=0)
    own = np.sum(dipoles * centres, axis=1)
    along = (own[rows, None] - dipoles[rows] @ centres.T) * (centres[rows] @ dipoles.T - own)
    squares = squared_distances(positions, rows)
    squares[squares == 0] = np.nan
    return np.asarray((dipoles[rows] @ dipoles.T - 3 * along / squares) / (squares * np.sqrt(squares)))


def point_dipole(dipoles: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The N × N couplings without their constant: exactly symmetric, with a zero diagonal."""
    couplings = np.zeros((len(dipoles), len(dipoles)))
    for start in range(0, len(dipoles), 64):
        rows = slice(start, start + 64)
        couplings[rows] = np.triu(point_dipole_rows(dipoles, positions, rows), start + 1)
    return couplings + couplings.T
