"""The distribution of the static disorder, and samples from it. They depend on the seed, and not on the ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.model.disorder import Disorder
from hpc_hops.model.roots import common_variance, symmetric_root
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.numerics.sobol import REPLICAS, normal_quantiles, sobol_points

WEIGHING_SAMPLES = 8  # The rows of a refinement step are weighed on so many samples.


@dataclass(frozen=True, eq=False)
class Samples:
    """Each sample has a line of `shifts`: those of the site energies, and then those of the disordered couplings.

    It counts in an average with its entry of `weights`. Their mean is about 1.
    """

    shifts: Reals
    weights: Reals

    @classmethod
    def unshifted(cls, sites: int) -> Samples:
        return cls(np.zeros((1, sites)), np.ones(1))

    def __len__(self) -> int:
        return len(self.shifts)

    def __getitem__(self, chosen: slice | Indices) -> Samples:
        return Samples(self.shifts[chosen], self.weights[chosen])


@dataclass(frozen=True, eq=False)
class Distribution:
    """What is left to sample once the shift that all sites have in common has been taken out.

    That common shift is independent of the rest and only moves the spectrum, so it is a Gaussian broadening.

    Attributes:
        site_deviations: The standard deviation of each site's energy.
        root: If the sites are correlated, their shifts are independent normal numbers times this matrix.
        coupling_deviations: The standard deviation of each disordered coupling.
        common_fwhm: The width of the common shift.
        centres: For importance sampling, the normal numbers are drawn from an even mixture of Gaussians about these.
        unseen: The share of each signal and derived quantity that may lie in complexes too rare for 1, 2, 4, ...
            samples to have met them. ensemble/importance.py finds this and the centres.
    """

    site_deviations: Reals
    root: Reals | None
    coupling_deviations: Reals
    common_fwhm: float
    seed: int = 0
    centres: Reals | None = None
    unseen: Reals | None = None

    @property
    def dimensions(self) -> int:
        return len(self.site_deviations) + len(self.coupling_deviations)

    @property
    def varies(self) -> bool:
        """Whether two samples differ at all."""
        sites_vary = len(self.site_deviations) > 1 and (self.root is None or bool(self.root.any()))
        return sites_vary or len(self.coupling_deviations) > 0

    def shifts(self, normal: Reals) -> Reals:
        """Turn each line of independent normal numbers into the shifts of one sample."""
        deviations, sites = self.site_deviations, len(self.site_deviations)
        shifts = normal * np.append(deviations, self.coupling_deviations)
        if self.root is not None:
            shifts[:, :sites] = normal[:, :sites] @ self.root
        elif deviations.all():  # A matrix product would not do, since BLAS rounds a line differently beside others.
            shifts[:, :sites] -= np.average(shifts[:, :sites], axis=1, weights=deviations**-2.0)[:, None]
        return shifts

    def samples(self, numbers: Indices) -> Samples:
        """Return the samples with these numbers. In a mixture, the first coordinate of a point picks its Gaussian."""
        if self.centres is None:
            return self._weighted(normal_quantiles(sobol_points(self.dimensions, self.seed, numbers)))
        points = sobol_points(1 + self.dimensions, self.seed, numbers)
        chosen = (points[:, 0] * len(self.centres)).astype(int)
        return self._weighted(normal_quantiles(points[:, 1:]) + self.centres[chosen])

    def weighing_samples(self, step: int, seed: int) -> Samples:
        """Return fresh samples for each refinement step, so that rows are never judged on those that chose them.

        They come in antithetic pairs, so that every site is low in half of them. A mixture's Gaussians take turns.
        """
        normal = np.random.default_rng([seed, REPLICAS, step]).normal(size=(WEIGHING_SAMPLES // 2, self.dimensions))
        normal = np.vstack([normal, -normal])
        if self.centres is not None:
            stride = len(self.centres) // WEIGHING_SAMPLES
            normal += self.centres[::-1][step % stride :: stride]
        return self._weighted(normal)

    def _weighted(self, normal: Reals) -> Samples:
        weights = np.ones(len(normal)) if self.centres is None else likelihood_ratios(normal, self.centres)
        return Samples(self.shifts(normal), weights)


def likelihood_ratios(normal: Reals, centres: Reals) -> Reals:
    """Return the standard normal density at each line, over that of an even mixture of Gaussians about the centres."""
    exponents = np.einsum("bd,cd->bc", normal, centres) - np.sum(centres**2, axis=1) / 2
    return np.asarray(1 / np.exp(exponents).mean(axis=1))


def distribution_of(disorder: Disorder) -> Distribution:
    """For independent sites, the common shift is the mean of their shifts, weighted by 1/σ²."""
    widths, root = disorder.site_fwhm, None
    if disorder.correlation is None:
        common = float(np.sum(widths**-2.0)) ** -0.5 if widths.all() else 0.0
    else:
        covariance = np.outer(widths, widths) * disorder.correlation.matrix
        common = math.sqrt(common_variance(covariance))
        root = symmetric_root(covariance - common**2, float(covariance.max())) / FWHM_PER_SIGMA
    return Distribution(widths / FWHM_PER_SIGMA, root, disorder.pair_fwhm / FWHM_PER_SIGMA, common, disorder.seed)
