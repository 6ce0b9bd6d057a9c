"""The rules that compute the excitonic couplings V_nm from the geometry.

To add one, write a subclass of `CouplingRule`, and name it in `COUPLING_RULES` and `_read_couplings` of
io/job/aggregate_table.py.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.model.formula import InvalidValue
from hpc_hops.model.geometry import Geometry
from hpc_hops.model.units import ANGSTROMS, DEBYES, WAVENUMBERS, Units

WAVENUMBERS_PER_SQUARE_DEBYE = 1e-19 / (6.62607015e-34 * 2.99792458e10)  # 1 D² / (4π ε₀ Å³) is 1e-19 J.
BLOCK = 64  # Couplings are computed for so many rows at a time, so that no N × N × 3 array is made.


class CouplingRule:
    """Computes the couplings of all pairs of sites, also whenever their dipoles change."""

    def matrix(self, geometry: Geometry) -> Reals:
        """Return the symmetric N × N couplings with a zero diagonal."""
        raise NotImplementedError

    def dipole_slopes(self, geometry: Geometry) -> Reals:
        """Return ∂V_nm/∂μ_n as N × 3 × N."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class PointDipoles(CouplingRule):
    """V_nm = [μ_n·μ_m − 3 (μ_n·r̂)(μ_m·r̂)] / (4πε₀ ε r³), where ε is the `dielectric`."""

    units: Units
    dielectric: float

    @property
    def constant(self) -> float:
        """1/4πε₀ε in the job's units. In natural units 4πε₀ is 1."""
        units = self.units
        if units.natural:
            return 1 / self.dielectric
        size = DEBYES[units.dipole] ** 2 / ANGSTROMS[units.length] ** 3
        return WAVENUMBERS_PER_SQUARE_DEBYE * size / WAVENUMBERS[units.energy] / self.dielectric

    def matrix(self, geometry: Geometry) -> Reals:
        if geometry.positions is None:
            raise InvalidValue("aggregate.positions is missing. Point-dipole couplings need the centre of each site.")
        sites = len(geometry.dipoles)
        couplings = np.zeros((sites, sites))
        with np.errstate(all="ignore"):
            for start in range(0, sites, BLOCK):
                rows = slice(start, start + BLOCK)
                upper = np.triu(point_dipole_rows(geometry.dipoles, geometry.positions, rows), start + 1)
                couplings[rows] += upper
                couplings[:, rows] += upper.T
            couplings *= self.constant
        if not np.isfinite(couplings).all():
            first, second = np.argwhere(~np.isfinite(couplings))[0] + 1
            raise InvalidValue(
                f"aggregate has sites {first} and {second} at the same place, where a point-dipole coupling is "
                "infinite. Move one, or give the couplings as a matrix."
            )
        return couplings

    def dipole_slopes(self, geometry: Geometry) -> Reals:
        """The slope is the field of dipole m at site n."""
        assert geometry.positions is not None
        apart = geometry.positions[:, :, None] - geometry.positions.T
        squares = np.sum(apart**2, axis=1, keepdims=True)
        squares[squares == 0] = np.inf
        along = np.sum(apart * geometry.dipoles.T, axis=1, keepdims=True)
        return np.asarray(self.constant * (geometry.dipoles.T - 3 * apart * along / squares) / squares**1.5)


def point_dipole_rows(dipoles: Reals, positions: Reals, rows: slice | Indices) -> Reals:
    """Return μ_n·μ_m / R³ − 3 (μ_n·R)(μ_m·R) / R⁵ for the sites n in `rows` and all m, or NaN where R is zero."""
    # No matrix products: their last bits depend on the processor, and a job must be the same on every node.
    apart = positions.T[:, rows, None] - positions.T[:, None, :]
    own, other = dipoles.T[:, rows, None], dipoles.T[:, None, :]
    squares = _dot(apart, apart)
    squares[squares == 0] = np.nan
    along = _dot(own, apart) * _dot(other, apart)
    return np.asarray((_dot(own, other) - 3 * along / squares) / (squares * np.sqrt(squares)))


def _dot(a: Reals, b: Reals) -> Reals:
    return np.asarray(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


def squared_distances(positions: Reals, rows: slice | Indices) -> Reals:
    """Return |R_n − R_m|² for the sites n in `rows` and all m."""
    return np.asarray(sum((positions[rows, axis, None] - positions[:, axis]) ** 2 for axis in range(3)))


def with_shifts(hamiltonian: Reals, shifts: Reals, pairs: Indices) -> Reals:
    """Return H for each row of `shifts`, which has a shift for each site and then perhaps one for each of `pairs`."""
    sites = len(hamiltonian)
    matrices = hamiltonian + shifts[..., :sites, None] * np.eye(sites)
    if shifts.shape[-1] > sites:
        for first, second in (pairs.T, pairs.T[::-1]):
            matrices[..., first, second] += shifts[..., sites:]
    return np.asarray(matrices)


def off_diagonal(hamiltonian: Reals) -> Reals:
    """Return the couplings V_nm as a new array."""
    return np.ascontiguousarray(hamiltonian - np.diag(np.diag(hamiltonian)), dtype=float)
