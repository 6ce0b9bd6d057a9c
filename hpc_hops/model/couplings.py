"""Couplings from the geometry."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Flags, Indices, Reals
from hpc_hops.model.job import Aggregate
from hpc_hops.model.units import ANGSTROMS, DEBYES, WAVENUMBERS, Units

# 1 D² / (4π ε₀ Å³) is 1e-19 J.
WAVENUMBERS_PER_SQUARE_DEBYE = 1e-19 / (6.62607015e-34 * 2.99792458e10)
BLOCK = 64  # Rows at a time, so that no N × N × 3 array is made.


def coupling_constant(units: Units) -> float:
    """1/4πε₀ in the job's units. It is 1 in natural units."""
    if units.natural:
        return 1.0
    size = DEBYES[units.dipole] ** 2 / ANGSTROMS[units.length] ** 3
    return WAVENUMBERS_PER_SQUARE_DEBYE * size / WAVENUMBERS[units.energy]


def squared_distances(positions: Reals, rows: slice | Indices) -> Reals:
    """|R_n − R_m|² for the sites n in `rows` and all m."""
    return np.asarray(sum((positions[rows, axis, None] - positions[:, axis]) ** 2 for axis in range(3)))


def point_dipole_rows(dipoles: Reals, positions: Reals, rows: slice | Indices) -> Reals:
    """μ_n·μ_m / R³ − 3 (μ_n·R)(μ_m·R) / R⁵ for the sites n in `rows` and all m. NaN where centres coincide."""
    # No matrix products: their last bits depend on the processor, and a job must be the same on every node.
    apart = positions.T[:, rows, None] - positions.T[:, None, :]
    own, other = dipoles.T[:, rows, None], dipoles.T[:, None, :]
    squares = _dot(apart, apart)
    squares[squares == 0] = np.nan
    along = _dot(own, apart) * _dot(other, apart)
    return np.asarray((_dot(own, other) - 3 * along / squares) / (squares * np.sqrt(squares)))


def _dot(a: Reals, b: Reals) -> Reals:
    return np.asarray(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


def point_dipole(dipoles: Reals, positions: Reals) -> Reals:
    """The N × N couplings without their constant: exactly symmetric, with a zero diagonal."""
    couplings = np.zeros((len(dipoles), len(dipoles)))
    for start in range(0, len(dipoles), BLOCK):
        rows = slice(start, start + BLOCK)
        upper = np.triu(point_dipole_rows(dipoles, positions, rows), start + 1)
        couplings[rows] += upper
        couplings[:, rows] += upper.T
    return couplings


def with_dipoles(aggregate: Aggregate, dipoles: Reals) -> Aggregate:
    """Couplings that were computed from the dipoles follow them."""
    rule, hamiltonian = aggregate.point_dipoles, aggregate.hamiltonian
    if rule is not None and aggregate.positions is not None:
        couplings = point_dipole(dipoles, aggregate.positions) * rule.constant + 0.0
        hamiltonian = np.where(_computed(aggregate), couplings, hamiltonian)
    return replace(aggregate, hamiltonian=hamiltonian, dipoles=dipoles)


def holding(aggregate: Aggregate, pairs: Iterable[tuple[int, ...]]) -> Aggregate:
    """The couplings of these pairs of sites no longer follow the dipoles."""
    rule = aggregate.point_dipoles
    return replace(aggregate, point_dipoles=rule and replace(rule, given=tuple(dict.fromkeys([*rule.given, *pairs]))))


def coupling_slopes(aggregate: Aggregate) -> Reals:
    """∂V_nm/∂μ_n as N × 3 × N, which is the field of dipole m at site n. The couplings must be computed ones."""
    assert aggregate.point_dipoles is not None and aggregate.positions is not None
    apart, computed = aggregate.positions[:, :, None] - aggregate.positions.T, _computed(aggregate)[:, None]
    squares = np.where(computed, np.sum(apart**2, axis=1, keepdims=True), np.inf)
    along = np.sum(apart * aggregate.dipoles.T, axis=1, keepdims=True)
    return np.asarray(
        aggregate.point_dipoles.constant * (aggregate.dipoles.T - 3 * apart * along / squares) / squares**1.5
    )


def _computed(aggregate: Aggregate) -> Flags:
    assert aggregate.point_dipoles is not None
    computed = ~np.eye(aggregate.sites, dtype=bool)
    first, second = np.array(aggregate.point_dipoles.given, int).reshape(-1, 2).T
    computed[first, second] = computed[second, first] = False
    return computed


def disturbed(hamiltonian: Reals, shifts: Reals, pairs: Indices) -> Reals:
    """H for each line of `shifts`, which has one for each site, and then perhaps one for each of the `pairs`."""
    sites = len(hamiltonian)
    matrices = hamiltonian + shifts[..., :sites, None] * np.eye(sites)
    if shifts.shape[-1] > sites:
        for first, second in (pairs.T, pairs.T[::-1]):
            matrices[..., first, second] += shifts[..., sites:]
    return np.asarray(matrices)


def off_diagonal(hamiltonian: Reals) -> Reals:
    """V_nm, as a new array."""
    return np.ascontiguousarray(hamiltonian - np.diag(np.diag(hamiltonian)), dtype=float)
