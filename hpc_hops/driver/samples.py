"""The samples of the static disorder. They depend on the job's seed alone, and not on the ranks."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_hops.model.arrays import Indices, Keys, Reals
from hpc_hops.model.job import Disorder
from hpc_hops.model.roots import common_variance, symmetric_root
from hpc_hops.model.units import FWHM_PER_SIGMA

# Sample i belongs to sequence i mod REPLICAS. Their scatter measures the noise, which one Sobol sequence cannot tell.
REPLICAS = 8
PILOTS = 8  # The samples on which the rows of a level are weighed.
TRIALS = 2 * REPLICAS  # The first samples, on which the levels are compared.
CELL = 2.0**-30  # Of the Sobol points. Half of it keeps them from 0, whose quantile is infinite.


@dataclass(frozen=True, eq=False)
class Deviations:
    """What is left to sample once the `common_fwhm` of all sites together has been taken out.

    That is independent of the rest, and merely moves the spectrum. The `sites` have standard deviations of their own,
    or else their shifts are a `root` times independent numbers. The `couplings` are those of the disorder's pairs.
    """

    sites: Reals
    root: Reals | None
    couplings: Reals
    common_fwhm: float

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


def site_shifts(deviations: Deviations, seed: int, numbers: Indices) -> Reals:
    """The shifts of the site energies in these samples, less their common part, and then those of the couplings."""
    return deviations.shifts(normal_samples(len(deviations), seed, numbers))


def normal_samples(sites: int, seed: int, numbers: Indices) -> Reals:
    from scipy.special import ndtri

    points = np.empty((len(numbers), sites))
    for replica in np.unique(numbers % REPLICAS):
        mine = numbers % REPLICAS == replica
        points[mine] = _sequence(sites, seed, int(replica)).at(numbers[mine] // REPLICAS)
    return np.asarray(ndtri(points + CELL / 2))


def pilot_shifts(deviations: Deviations, seed: int, level: int) -> Reals:
    """Fresh samples for each level, so that rows are never judged on the samples for which they were chosen.

    They come in opposite pairs: every site is then low in half of them.
    """
    normal = np.random.default_rng([seed, REPLICAS, level]).normal(size=(PILOTS // 2, len(deviations)))
    return deviations.shifts(np.vstack([normal, -normal]))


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
