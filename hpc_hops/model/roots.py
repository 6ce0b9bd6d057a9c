"""Square roots R of a covariance of the site energies, R Rᵀ = covariance. Each column is an independent source."""

from __future__ import annotations

import numpy as np

from hpc_hops.arrays import Reals

ROUNDING = 1e-14  # An eigenvalue below this, times the number of sites and the largest entry, is zero.
# Sites that are alike but for rounding must be chosen in the same order on every machine, so the earlier is preferred.
PREFERENCE = 1e-6
# A root is narrowed only if that leaves fewer columns per site than this. A site with no column of its own is spread
# over all the others, which costs more rows of the hierarchy than a few spare columns do.
NARROW = 0.75


def symmetric_root(covariance: Reals, scale: float = 1.0) -> Reals:
    """Return the symmetric root, whose column b lies mostly on site b and reaches only as far as the correlation.

    It depends smoothly on the covariance. `scale` is the size of the numbers from which the covariance was made.
    """
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values * (values > ROUNDING * len(values) * scale)) @ vectors.T)


def narrow_root(covariance: Reals, negligible: float) -> Reals:
    """Return a root without the eigenvalues below `negligible`.

    If few are left, it has one column for each, rotated to lie as much as possible on one site. Otherwise it is
    symmetric.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > max(negligible, ROUNDING * len(values))
    root = vectors[:, kept] * np.sqrt(values[kept])
    if not kept.any():
        return root
    if kept.mean() > NARROW:
        return np.asarray(root @ vectors[:, kept].T)
    left, _, right = np.linalg.svd(root[_independent_sites(root)])
    return np.asarray(root @ (left @ right).T)


def common_variance(covariance: Reals) -> float:
    """Return the variance of the shift of all sites together that is independent of all other fluctuations.

    It is the largest c for which C − c is still a covariance. If C has an inverse, it is 1/Σ_nm (C⁻¹)_nm.
    """
    means = covariance.mean(axis=0)
    scale = float(np.abs(covariance).max())
    across = means - means.mean()
    values, vectors = np.linalg.eigh(covariance - means[:, None] - across)
    kept = values > ROUNDING * len(values) * scale
    rest = means.mean() - np.sum((across @ vectors[:, kept]) ** 2 / values[kept])
    return float(rest) if rest > ROUNDING * len(values) * scale else 0.0


def _independent_sites(root: Reals) -> list[int]:
    """Choose a site for each column by Gram-Schmidt with pivoting on the rows of the root."""
    left = np.sum(root**2, axis=1)
    bias = 1 - PREFERENCE * np.arange(len(root))
    chosen = []
    axes = np.zeros((root.shape[1],) * 2)
    for axis in axes:
        site = int(np.argmax(left * bias))
        chosen.append(site)
        axis[:] = root[site] - (axes @ root[site]) @ axes
        axis /= np.linalg.norm(axis)
        left -= (root @ axis) ** 2
        left[site] = -np.inf
    return sorted(chosen)
