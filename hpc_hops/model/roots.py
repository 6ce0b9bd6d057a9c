"""From a covariance of the site energies to independent sources of it: weights R with R Rᵀ = covariance."""

from __future__ import annotations

import numpy as np

from hpc_hops.arrays import Reals

ROUNDING = 1e-14  # For each site, of the largest entry. A smaller eigenvalue is zero.
# Sites that are alike but for rounding must be chosen in the same order on every machine, so the earlier is preferred.
PREFERENCE = 1e-6
# Columns for each site. A site that has none of its own lies thinly in all, which costs more than a few spare ones.
NARROW = 0.75


def symmetric_root(covariance: Reals, scale: float = 1.0) -> Reals:
    """Source b lies mostly on site b, and reaches only as far as the correlation does. It is smooth in that.

    `scale` is the size of the numbers from which the covariance was made.
    """
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values * (values > ROUNDING * len(values) * scale)) @ vectors.T)


def narrow_root(covariance: Reals, negligible: float) -> Reals:
    """Without the eigenvalues below `negligible`. If that leaves few, it has a column for each of those, as close as
    can be to a site of its own. Otherwise it is symmetric."""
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
    """The largest c for which covariance − c is one too: the variance of a shift of all sites together that is
    independent of all that is left. For a covariance C that has an inverse it is 1/Σ_nm (C⁻¹)_nm."""
    means, scale = covariance.mean(axis=0), float(np.abs(covariance).max())
    across = means - means.mean()
    values, vectors = np.linalg.eigh(covariance - means[:, None] - across)
    kept = values > ROUNDING * len(values) * scale
    rest = means.mean() - np.sum((across @ vectors[:, kept]) ** 2 / values[kept])
    return float(rest) if rest > ROUNDING * len(values) * scale else 0.0


def _independent_sites(root: Reals) -> list[int]:
    """One for each column: in turn, the site of which those before leave the most."""
    left, bias, chosen = np.sum(root**2, axis=1), 1 - PREFERENCE * np.arange(len(root)), []
    axes = np.zeros((root.shape[1],) * 2)
    for axis in axes:
        chosen.append(site := int(np.argmax(left * bias)))
        axis[:] = root[site] - (axes @ root[site]) @ axes
        axis /= np.linalg.norm(axis)
        left -= (root @ axis) ** 2
        left[site] = -np.inf
    return sorted(chosen)
