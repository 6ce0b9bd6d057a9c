"""The noise of an average over several independent Sobol sequences, and how many more samples each term needs."""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.arrays import TINY, Indices, Numbers, Reals
from hpc_hops.numerics.sobol import REPLICAS

# The claim is the sequences' mean distance from their average, plus so many standard deviations of that distance.
# Student's bound on a ninth value after eight would be 3.2 at 99 %, but distances have a longer tail than a Gaussian.
DEVIATIONS = 4.0
LEAST_FACTOR = 2.0  # The claim is at least so many mean distances, since eight may lie close together by chance.
# A noise with one degree of freedom is claimed as so many mean distances. That is Student's bound at 99.9 %, since a
# result has several such numbers, and a run ends in the first round that looks good.
SINGLE_FACTOR = 7.0
FREEDOM_POWER = 1.4  # That factor falls with this power of the degrees of freedom.
FEWEST_SAMPLES = 2 * REPLICAS  # With fewer samples in a term, the mean of a sequence would be a single sample.
MOST_SAMPLES = 2**22  # So many would take days. The noise is then reported as it is.
SAMPLES_POWER = 1.5  # The samples grow as this power of 1/noise. Sobol points do better than the 2 of random ones.
MARGIN = 1.05  # A round aims this far inside the noise that is allowed.
MOST_GROWTH = 4  # A term grows by no more than this factor in a round, since its scatter is known only roughly.


def distances(means: Numbers) -> Reals:
    """Return Σ_ω of each sequence's distance from the mean of all, scaled to the error of that mean."""
    return np.asarray(np.abs(means - means.mean(axis=0)).sum(axis=-1) / math.sqrt(len(means) - 1))


def spread_of(means: Numbers) -> Reals:
    """Bound the error of the average of each signal, from the `means` of the sequences (sequences × S × F)."""
    each = distances(means)
    mean = each.mean(axis=0)
    return np.asarray(np.maximum(mean + DEVIATIONS * each.std(axis=0, ddof=1), LEAST_FACTOR * mean))


def noise_of(means: Numbers) -> Reals:
    """Return the absolute error that is claimed. It is more than the spread if the noise has few degrees of freedom."""
    mean = distances(means).mean(axis=0)
    deviations = np.moveaxis(means - means.mean(axis=0), 0, -2) / (mean[..., None, None] + TINY)
    covariance = deviations @ deviations.conj().swapaxes(-1, -2)
    squares = np.sum(np.abs(covariance) ** 2, axis=(-2, -1)) + TINY
    freedom = np.abs(np.trace(covariance, axis1=-2, axis2=-1)) ** 2 / squares
    return np.asarray(np.maximum(spread_of(means), SINGLE_FACTOR / np.maximum(freedom, 1) ** FREEDOM_POWER * mean))


def more_samples(counts: Indices, noises: Reals, costs: Reals, excess: float, most: int = MOST_SAMPLES) -> Indices:
    """Return the samples of each term for the next round, if their `noises` together are `excess` times too large."""
    scatters, total = noises * np.sqrt(counts) + TINY, np.linalg.norm(noises) + TINY
    best = scatters / np.sqrt(costs) * (scatters @ np.sqrt(costs)) / total / total
    best *= (MARGIN * excess) ** SAMPLES_POWER
    grown = REPLICAS * np.ceil(np.clip(best, counts, MOST_GROWTH * counts) / REPLICAS).astype(np.int64)
    if np.array_equal(grown, counts):
        grown[np.argmax(noises**2 / (counts * costs))] += REPLICAS
    return np.asarray(np.maximum(np.minimum(grown, most), counts))
