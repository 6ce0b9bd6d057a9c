"""The samples of the static disorder. They depend on the job's seed alone, and not on the ranks."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

from hpc_hops.model.arrays import Indices, Reals

# Sample i belongs to sequence i mod REPLICAS. Their scatter measures the noise, which one Sobol sequence cannot tell.
REPLICAS = 8
PILOTS = 8  # The samples on which the rows of a level are weighed.
TRIALS = 2 * REPLICAS  # The first samples, on which the levels are compared.
HALF_CELL = 2.0**-31  # Of the 30-bit Sobol points. It keeps them from 0, whose quantile is infinite.


def site_shifts(deviations: Reals, seed: int, numbers: Indices) -> Reals:
    """The shifts of the site energies in these samples, less their common part."""
    return without_common_part(deviations, normal_samples(len(deviations), seed, numbers))


def normal_samples(sites: int, seed: int, numbers: Indices) -> Reals:
    from scipy.special import ndtri

    points = np.empty((len(numbers), sites))
    for replica in np.unique(numbers % REPLICAS):
        mine = numbers % REPLICAS == replica
        places = numbers[mine] // REPLICAS
        sequence = _sequence(sites, seed, int(replica)).reset()
        if places.min():
            sequence.fast_forward(int(places.min()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That this slice of a round is no power of two.
            points[mine] = sequence.random(int(np.ptp(places)) + 1)[places - places.min()]
    return np.asarray(ndtri(points + HALF_CELL))


def pilot_shifts(deviations: Reals, seed: int, level: int) -> Reals:
    """Fresh samples for each level, so that rows are never judged on the samples for which they were chosen.

    They come in opposite pairs: every site is then low in half of them.
    """
    normal = np.random.default_rng([seed, REPLICAS, level]).normal(size=(PILOTS // 2, len(deviations)))
    return without_common_part(deviations, np.vstack([normal, -normal]))


def common_width(widths: Reals) -> float:
    """Of the shifts' mean, weighted by 1/σ². That is independent of the rest, and merely moves the spectrum."""
    return float(np.sum(widths**-2.0)) ** -0.5 if widths.all() else 0.0


def without_common_part(deviations: Reals, normal: Reals) -> Reals:
    shifts = deviations * normal
    if deviations.all():
        shifts -= (shifts @ deviations**-2.0 / np.sum(deviations**-2.0))[:, None]
    return shifts


@functools.lru_cache(maxsize=REPLICAS)
def _sequence(sites: int, seed: int, replica: int) -> Any:
    """Scrambling costs far more than drawing."""
    from scipy.stats.qmc import Sobol

    return Sobol(sites, seed=np.random.default_rng([seed, replica]))
