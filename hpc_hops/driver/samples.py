"""The samples of the static disorder. They depend on the job's seed alone, and not on the ranks."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_hops.arrays import Indices, Keys, Reals
from hpc_hops.model.job import Disorder
from hpc_hops.model.roots import common_variance, symmetric_root
from hpc_hops.model.units import FWHM_PER_SIGMA

# Sample i belongs to sequence i mod REPLICAS. Their scatter measures the noise, which one Sobol sequence cannot tell.
REPLICAS = 8
PILOTS = 8  # The samples on which the rows of a level are weighed.
TRIALS = 2 * REPLICAS  # The first samples, on which the levels are compared.
CELL = 2.0**-30  # Of the Sobol points. Half of it keeps them from 0, whose quantile is infinite.
COUNTS = 2.0 ** np.arange(24)  # The numbers of samples for which the unseen light is tabulated.


@dataclass(frozen=True, eq=False)
class Deviations:
    """What is left to sample once the `common_fwhm` of all sites together has been taken out.

    That is independent of the rest, and merely moves the spectrum. The `sites` have standard deviations of their own,
    or else their shifts are a `root` times independent numbers. The `couplings` are those of the disorder's pairs.

    With `centres`, the normal numbers are drawn from an even mixture of Gaussians about those. `unseen` is the share
    of each signal and derived quantity that each of COUNTS samples may miss. driver/importance.py finds both.
    """

    sites: Reals
    root: Reals | None
    couplings: Reals
    common_fwhm: float
    centres: Reals | None = None
    unseen: Reals | None = None

    def __len__(self) -> int:
        """The shifts of a sample."""
        return len(self.sites) + len(self.couplings)

    @property
    def varies(self) -> bool:
        return len(self.couplings) > 0 or (len(self.sites) > 1 and (self.root is None or bool(self.root.any())))

    def shifts(self, normal: Reals) -> Reals:
        """A line for each of independent normal numbers."""
        own, count = self.sites, len(self.sites)
        shifts = normal * np.append(own, self.couplings)
        if self.root is not None:
            shifts[:, :count] = normal[:, :count] @ self.root
        elif own.all():  # Not by BLAS, whose rounding of a line depends on the other lines.
            shifts[:, :count] -= np.average(shifts[:, :count], axis=1, weights=own**-2.0)[:, None]
        return shifts

    def weighted(self, normal: Reals) -> Samples:
        weights = np.ones(len(normal)) if self.centres is None else likelihood_ratios(normal, self.centres)
        return Samples(self.shifts(normal), weights)


@dataclass(frozen=True, eq=False)
class Samples:
    """A line of `shifts` for each: those of the site energies less their common part, and then those of the couplings.

    Each counts in an average with its entry of the `weights`, whose mean is about 1.
    """

    shifts: Reals
    weights: Reals

    @classmethod
    def undisturbed(cls, sites: int) -> Samples:
        return cls(np.zeros((1, sites)), np.ones(1))

    def __len__(self) -> int:
        return len(self.shifts)

    def __getitem__(self, chosen: slice | Indices) -> Samples:
        return Samples(self.shifts[chosen], self.weights[chosen])


def likelihood_ratios(normal: Reals, centres: Reals) -> Reals:
    """The standard normal density at each line, over that of an even mixture of such densities about the `centres`."""
    exponents = np.einsum("bd,cd->bc", normal, centres) - np.sum(centres**2, axis=1) / 2
    return np.asarray(1 / np.exp(exponents).mean(axis=1))


def deviations_of(disorder: Disorder) -> Deviations:
    """For independent sites the common part is the mean of the shifts, weighted by 1/σ²."""
    widths, root = disorder.site_fwhm, None
    if disorder.correlation is None:
        common = float(np.sum(widths**-2.0)) ** -0.5 if widths.all() else 0.0
    else:
        covariance = np.outer(widths, widths) * disorder.correlation.matrix
        common = math.sqrt(common_variance(covariance))
        root = symmetric_root(covariance - common**2, float(covariance.max())) / FWHM_PER_SIGMA
    return Deviations(widths / FWHM_PER_SIGMA, root, disorder.pair_fwhm / FWHM_PER_SIGMA, common)


def samples_of(deviations: Deviations, seed: int, numbers: Indices) -> Samples:
    """Those with these numbers. In a mixture, the first coordinate of a Sobol point picks its Gaussian."""
    from scipy.special import ndtri

    if (centres := deviations.centres) is None:
        return deviations.weighted(ndtri(sobol_points(len(deviations), seed, numbers)))
    points = sobol_points(1 + len(deviations), seed, numbers)
    return deviations.weighted(ndtri(points[:, 1:]) + centres[(points[:, 0] * len(centres)).astype(int)])


def sobol_points(dimensions: int, seed: int, numbers: Indices) -> Reals:
    points = np.empty((len(numbers), dimensions))
    for replica in np.unique(numbers % REPLICAS):
        mine = numbers % REPLICAS == replica
        points[mine] = _sequence(dimensions, seed, int(replica)).at(numbers[mine] // REPLICAS)
    return points + CELL / 2


def pilots_of(deviations: Deviations, seed: int, level: int) -> Samples:
    """Fresh samples for each level, so that rows are never judged on the samples for which they were chosen.

    They come in opposite pairs: every site is then low in half of them. The Gaussians of a mixture take turns.
    """
    normal = np.random.default_rng([seed, REPLICAS, level]).normal(size=(PILOTS // 2, len(deviations)))
    normal = np.vstack([normal, -normal])
    if (centres := deviations.centres) is not None:
        stride = len(centres) // PILOTS
        normal += centres[::-1][level % stride :: stride]
    return deviations.weighted(normal)


class _Childless(np.random.SeedSequence):
    """SciPy 1.10 draws from the generator that it is given, and later versions from its child. So that a seed gives the
    same samples with all, this is its own."""

    def spawn(self, n_children: int) -> list[Any]:
        return [self] * n_children


class _Sequence:
    """SciPy's scrambled Sobol points, at any places. SciPy itself would go through all points before them, in every
    group and for every ticket. A point is the first one, XOR a direction for each bit of its place's Gray code."""

    def __init__(self, sites: int, seed: int, replica: int) -> None:
        from scipy.stats.qmc import Sobol

        self._engine = Sobol(sites, seed=np.random.default_rng(_Childless([seed, replica])))
        self._first, self._directions = self._draw(0), [np.zeros(sites, np.uint32)]

    def at(self, places: Indices) -> Reals:
        codes, points = places ^ places >> 1, np.tile(self._first, (len(places), 1))
        for bit in range(int(places.max()).bit_length()):
            if bit + 1 == len(self._directions):
                self._directions.append(self._draw(2**bit) ^ self._first ^ self._directions[-1])
            points[codes >> bit & 1 == 1] ^= self._directions[bit + 1]
        return np.asarray(points * CELL)

    def _draw(self, place: int) -> Keys:
        if skipped := place - self._engine.num_generated:
            self._engine.fast_forward(skipped)
        return np.asarray(self._engine.random(1)[0] / CELL, np.uint32)


_sequence = functools.lru_cache(maxsize=REPLICAS)(_Sequence)  # Scrambling costs far more than drawing.
