"""What the residuals of one spectrum say of its noise: whether it is the same at all points, and whether it is noise.

The noise of photon counts grows with the signal, and that of an absorbance as less light gets through. Least squares
with equal weights still finds the right values then, but its usual errors are several times too small.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from hpc_hops.arrays import TINY, Reals

# Even noise is taken for uneven so often by each of two tests. That does little harm, since the errors hold either way.
FALSE_ALARM = 0.025
QUIET = (
    0.01  # Of the largest variance. Points with less hardly enter the errors, and their few counts are not Gaussian.
)
REWEIGHTINGS = 4  # Of the line through the squared residuals, which settles within so many.
STRETCHES = 8  # The variances of so many parts of a spectrum are compared.
NEIGHBOURS = 7  # The variance at a point is estimated from so many points around it.
CHANCE = 1e-4  # Residuals that noise would give less often than this are more than noise.
BINS = 16  # Means over so many stretches of a spectrum show a smooth residual that single points hide.
MOST_CORRELATION = 0.9  # Beyond it, the likeness of neighbours no longer tells how many points are independent.


def is_uneven(residuals: Reals, signal: Reals, chance: float = FALSE_ALARM) -> bool:
    """Whether the variance changes along the axis (Bartlett's test) or with the signal (Breusch and Pagan's).

    Each test takes even noise for uneven with this `chance`.
    """
    if not residuals.any():
        return False
    squares = residuals**2 / np.mean(residuals**2)
    parts = np.array_split(squares, min(STRETCHES, len(squares)))
    correction = 1 + (len(parts) + 1) / (3 * len(squares))
    bartlett = -sum(len(part) * math.log(part.mean() + TINY) for part in parts) / correction
    level = np.abs(signal) / (np.abs(signal).max() + TINY)
    level -= level.mean()
    trend = (squares @ level) ** 2 / (2 * level @ level + TINY)
    return bool(chdtrc(len(parts) - 1, bartlett) < chance or chdtrc(1, trend) < chance)


def shot_noise(squares: Reals, signal: Reals) -> tuple[Reals, float] | None:
    """The variances a + b |signal| that fit the squared residuals, and on about how many points they rest.

    Counts have that law in any unit, with or without a dark background. None if the residuals do not follow it.
    """
    terms = np.column_stack([np.ones(len(signal)), np.abs(signal) / (np.abs(signal).max() + TINY)])
    squares, size = squares / squares.mean(), squares.mean()
    variances = np.ones(len(signal))
    for _ in range(REWEIGHTINGS):  # A square scatters in proportion to its mean.
        weights = 1 / np.maximum(variances, QUIET * variances.max())
        variances = terms @ nnls(terms * weights[:, None], squares * weights)[0]
    loud = variances > QUIET * variances.max()
    if loud.sum() < 2 * STRETCHES or is_uneven(np.sqrt(squares[loud] / variances[loud]), signal[loud]):
        return None
    return size * variances, _effective_count(variances - variances.min() + QUIET * variances.mean())


def local_mean(values: Reals) -> Reals:
    """Over each point's neighbours."""
    window = np.ones(min(NEIGHBOURS, len(values)))
    return np.convolve(values, window, "same") / np.convolve(np.ones(len(values)), window, "same")


def point_variances(residuals: Reals) -> Reals:
    """From the differences of neighbours, to which a smooth error of the model adds next to nothing."""
    halves = np.diff(residuals) ** 2 / 2
    return local_mean(np.append(halves, halves[-1]))


def excess_of(residuals: Reals, noise: float, scatter: float, uneven: bool = False) -> float:
    """By what factor the residuals weigh more than independent noise would. It is 1 if they may be just that.

    `noise` is the standard deviation that they should have, and `scatter` the one that they have.
    """
    left = residuals / scatter
    variances = point_variances(left) if uneven else np.ones(len(left))
    count, squares = _effective_count(variances), float(left @ left)
    freedom = squares * count / len(left)
    large = scatter > noise and chdtrc(freedom, freedom * (scatter / noise) ** 2) < CHANCE
    likeness = float(left[1:] @ left[:-1] / (squares + TINY))
    bins = min(BINS, len(left))
    binned = float(np.mean([part.sum() ** 2 / len(part) for part in np.array_split(left, bins)]))
    loud = _effective_count(np.array([part.mean() for part in np.array_split(variances, bins)]))
    smooth = chdtrc(loud, loud * binned) < CHANCE or math.erfc(math.atanh(likeness) * math.sqrt(count / 2)) / 2 < CHANCE
    if not (large or smooth):
        return 1.0
    likeness = min(max(likeness, 0.0), MOST_CORRELATION)
    return max((scatter / noise) ** 2 * max((1 + likeness) / (1 - likeness), binned), 1.0)


def excess_in_wings(residuals: Reals, signal: Reals, noise: float) -> float:
    """The same with the weights of counts. A background that the model lacks hides under the noise of a loud band."""
    weighted = residuals / np.sqrt(np.abs(signal) / (np.abs(signal).max() + TINY) + QUIET)
    scatter = math.sqrt(np.mean(weighted**2))
    spare = max(noise / math.sqrt(np.mean(residuals**2)), 1.0)  # Residuals far below a given noise do no harm.
    return excess_of(weighted, spare * scatter, scatter, True)


def _effective_count(variances: Reals) -> float:
    """A sum of squares with these variances scatters like one of so many equal terms (Satterthwaite)."""
    shares = variances / (variances.sum() + TINY)
    return float(1 / (shares @ shares)) if shares.any() else float(len(shares))
