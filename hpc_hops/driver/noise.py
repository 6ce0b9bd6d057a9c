"""The noise of an average on several levels, which levels to use, and how many samples each should get. Needs no MPI.

The average is E[S_0] + E[S_1 − S_0] + ..., with the same samples on both sides of each difference. A *term* whose
samples scatter by s and cost C is given samples in proportion to s/√C, which makes the whole cost (Σ s√C / noise)².
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from hpc_hops.arrays import SMALL, TINY, Indices, Numbers, Reals
from hpc_hops.driver.samples import REPLICAS

# The error of the mean is distributed like one replica's distance from it, over √(replicas − 1). The claim is the
# mean distance plus so many standard deviations. Student's bound on a ninth value after eight would be 3.2 at 99 %,
# but distances have a longer tail than a Gaussian.
DEVIATIONS = 4.0
LEAST_FACTOR = 2.0  # On the mean distance, since eight distances may well lie close together by chance.
# The factor for a noise that has a single independent value: Student's at 99.9 %, since a result has several such
# numbers and a run ends in the first round that looks good. It falls with this power of the number of values.
SINGLE_FACTOR, FREEDOM_POWER = 7.0, 1.4
FEWEST = 2 * REPLICAS  # Samples of a term. With fewer, a sequence's mean is a single sample.
FEWEST_ALONE = 4 * REPLICAS  # The same for the first term, which has the most variance.
MOST_SAMPLES = 2**22  # They would take days. Then the noise is reported as it is.
SAMPLES_POWER = 1.5  # The samples grow as this power of 1/noise: Sobol points do better than the 2 of random ones.
MARGIN = 1.05  # The aim is this far inside what is allowed.
MOST_GROWTH = 4  # Of a term in one round, since its scatter is known only roughly.
FILLED = 0.5  # Of the groups' time in a short round, the share that is filled: costs are known to a factor of two.
FILLED_GROUPS = 17  # With fewer there is next to none to fill, and the numbers of samples do not depend on them.
MOST_CANDIDATES = 8  # Of the hierarchies below the last, the largest so many are tried in every combination.
# What the root of a variance, summed over the frequencies, becomes in a claim.
CLAIM_PER_SCATTER = 1.7


def distances(means: Numbers) -> Reals:
    """Σ_ω of each replica's distance from the mean of all, scaled to the error of that mean: replicas × ... ."""
    return np.asarray(np.abs(means - means.mean(axis=0)).sum(axis=-1) / math.sqrt(len(means) - 1))


def spread_of(means: Numbers) -> Reals:
    """A bound on the error of the mean of each signal, from the replicas' own averages (replicas × S × F)."""
    each = distances(means)
    mean = each.mean(axis=0)
    return np.asarray(np.maximum(mean + DEVIATIONS * each.std(axis=0, ddof=1), LEAST_FACTOR * mean))


def noise_of(means: Numbers) -> Reals:
    """The absolute error that is claimed. It is more than the spread where the noise has few independent values."""
    mean = distances(means).mean(axis=0)
    deviations = np.moveaxis(means - means.mean(axis=0), 0, -2) / (mean[..., None, None] + TINY)
    products = deviations @ deviations.conj().swapaxes(-1, -2)
    squares = np.sum(np.abs(products) ** 2, axis=(-2, -1)) + TINY
    freedom = np.abs(np.trace(products, axis1=-2, axis2=-1)) ** 2 / squares
    return np.asarray(np.maximum(spread_of(means), SINGLE_FACTOR / np.maximum(freedom, 1) ** FREEDOM_POWER * mean))


def more_samples(counts: Indices, noises: Reals, costs: Reals, excess: float, most: int = MOST_SAMPLES) -> Indices:
    """The samples of each term for the next round, from the `noises` that they have now, and the `excess` of all."""
    scatters = noises * np.sqrt(counts) + TINY
    wanted = np.linalg.norm(noises) + TINY
    best = scatters / np.sqrt(costs) * (scatters @ np.sqrt(costs)) / wanted / wanted
    best *= (MARGIN * excess) ** SAMPLES_POWER
    grown = REPLICAS * np.ceil(np.clip(best, counts, MOST_GROWTH * counts) / REPLICAS).astype(np.int64)
    if np.array_equal(grown, counts):
        grown[np.argmax(noises**2 / (counts * costs))] += REPLICAS
    return np.asarray(np.maximum(np.minimum(grown, most), counts))


def hastened(
    done: Indices, wanted: Indices, noises: Reals, costs: Reals, grains: Indices, groups: int, most: int
) -> Indices:
    """Samples that bring the `noises` down as far as those `wanted`, but sooner.

    On a large machine one pass of a dear term may outlast all else in a round. Then it rests, and the others make up
    for it.
    """
    if groups < FILLED_GROUPS:
        return wanted

    def length(counts: Indices) -> float:
        return float((costs * grains)[counts > done].max(initial=float((counts - done) @ costs) / groups))

    variances, choices = noises**2 * done / wanted, [wanted]
    for dearest in np.unique((costs * grains)[wanted > done])[:-1]:
        working = (wanted > done) & (costs * grains <= dearest)
        left = variances.sum() - np.sum(noises[~working] ** 2)
        if left > 0 and np.all((needed := wanted * (variances[working].sum() / left))[working] <= most):
            counts = np.minimum(grains * np.ceil(needed / grains), most).astype(np.int64)
            choices.append(np.where(working, np.maximum(counts, wanted), done))
    return min(choices, key=length)


def filled(
    done: Indices, wanted: Indices, scatters: Reals, costs: Reals, grains: Indices, groups: int, most: int
) -> Indices:
    """The samples that are `wanted`, and as many more as the groups can do in a round that is no longer for it.

    A round lasts as long as its dearest pass, which on a large machine would leave most groups idle. A term's best
    share of their time goes as s√C. It gets the root of that, so that dear terms are done with early and do not
    lengthen the later rounds too.
    """
    work, growing = wanted * costs, wanted > done
    idle = groups * (costs * grains)[growing].max(initial=0) * FILLED - (wanted - done) @ costs
    if idle <= 0 or groups < FILLED_GROUPS:
        return wanted
    shares = np.sqrt(np.nan_to_num(scatters, nan=0, posinf=0) * np.sqrt(costs)) + SMALL
    order = np.flatnonzero(growing)[np.argsort((work / shares)[growing])]
    level = np.min((np.cumsum(work[order]) + idle) / np.cumsum(shares[order]))
    counts = grains * np.floor(np.minimum(level * shares / costs, most) / grains).astype(np.int64)
    return np.asarray(np.where(growing, np.maximum(counts, wanted), wanted))


def scatter_of(upper: Reals, lower: Reals | float, allowed: Reals) -> float:
    """Of a term, from both its levels' signals on the same samples, over the noise that is `allowed`."""
    scatter = np.max(CLAIM_PER_SCATTER * (upper - lower).std(axis=0, ddof=1).sum(axis=1) / allowed)
    return float(np.nan_to_num(scatter, nan=math.inf))


def cheapest_ladder(trials: Sequence[Reals], costs: Sequence[float], allowed: Reals) -> tuple[tuple[int, ...], float]:
    """The numbers of the levels to use, which end with the last, and their expected cost.

    `trials` has each level's signals on the same few samples (samples × S × F), and `allowed` is the absolute noise.
    """

    def term(upper: int, lower: int | None) -> tuple[float, float]:
        scatter = scatter_of(trials[upper], 0 if lower is None else trials[lower], allowed)
        return scatter, costs[upper] + (0 if lower is None else costs[lower])

    last = len(trials) - 1
    candidates = sorted({0, *range(max(last - MOST_CANDIDATES, 0), last)} - {last})
    terms = {(upper, lower): term(upper, lower) for upper in (*candidates, last) for lower in (None, *candidates)}

    def cost(ladder: tuple[int, ...]) -> float:
        scatters, prices = np.array([terms[pair] for pair in zip(ladder, (None, *ladder), strict=False)]).T
        counts = scatters / np.sqrt(prices) * (scatters @ np.sqrt(prices))
        return float(np.maximum(counts, FEWEST) @ prices)

    choices = (itertools.combinations(candidates, count) for count in range(len(candidates) + 1))
    best = min(((*lower, last) for lower in itertools.chain.from_iterable(choices)), key=cost)
    return best, cost(best)
