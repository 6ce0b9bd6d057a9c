"""What the residuals of one spectrum say of its noise: whether it is the same at all points, and whether it is noise.

The noise of photon counts grows with the signal, and that of an absorbance as less light gets through. Least squares
with equal weights still finds the right values for such uneven noise, but its usual errors are several times too small.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from hpc_hops.arrays import TINY, Reals
from hpc_hops.fitting.data import Observation
from hpc_hops.model.signals import SIGNALS

CHANCE = 1e-4  # Residuals that the assumed noise would give less often than this are something else.
FALSE_ALARM = 0.025  # Each test takes even noise for uneven so often. That does little harm, as the errors still hold.
FALSE_ALARM_IN_COUNTS = 0.25  # The noise of an emission is mostly uneven, so less evidence is asked for there.
QUIET = 0.01  # Points below this share of the largest variance hardly matter, and their few counts are not Gaussian.
REWEIGHTINGS = 4  # The line through the squared residuals converges within so many iterations.
STRETCHES = 8  # The variances of so many parts of a spectrum are compared, which leaves each enough points.
NEIGHBOURS = 7  # The variance at a point is estimated from so many points around it, which a band outspans.
BINS = 16  # Means over so many parts of a spectrum show a smooth residual that single points hide.
MOST_CORRELATION = 0.9  # Beyond this, the correlation of neighbours no longer tells how many points are independent.
MOST_LEVERAGE = 0.9  # A point that fixes a parameter alone has no residual, and so says nothing of its noise.


@dataclass(frozen=True, eq=False)
class Noise:
    """The `variances` of the points are relative to the assumed one. The residuals weigh `excess` times more than they.

    If the variances were estimated, each parameter's own variance has an `uncertainty`: its square over its degrees of
    freedom.
    """

    is_uneven: bool
    excess: float
    variances: Reals
    uncertainty: Reals | float = 0.0


def noise_of(
    data: Observation, curve: Reals, assumed: float, scatter: float, influence: Reals, leverages: Reals
) -> Noise:
    """Judge the residuals of a curve, which should have the standard deviation `assumed` and do have `scatter`.

    `influence` is that of each point on each parameter. Uneven variances follow the law of counts if they can.
    Otherwise each is its point's squared residual (White).
    """
    residuals, signal = data.residuals(curve), curve * data.deviations
    chance = FALSE_ALARM_IN_COUNTS if SIGNALS[data.signal].emits else FALSE_ALARM
    if not is_uneven(residuals, signal, CHANCE if data.noise else chance):
        return Noise(False, excess_of(residuals, assumed, scatter), np.ones(len(curve)))
    excess = excess_of(residuals, assumed, scatter, uneven=True)
    if excess == 1:
        excess = _excess_in_wings(residuals, signal, assumed)
    # A point draws the fit towards itself by its leverage, so its residual is enlarged again.
    drawn = np.minimum(leverages + data.linear_leverages(curve), MOST_LEVERAGE)
    squares = (residuals / max(assumed, scatter) / (1 - drawn)) ** 2
    if data.noise and leverages @ squares < leverages.sum():  # A noise that is given is never lowered.
        return Noise(True, excess, np.ones(len(curve)))
    if law := shot_noise(squares, signal):
        variances, freedom = law
        return Noise(True, excess, variances, (influence**2 @ variances) ** 2 / freedom)
    return Noise(True, excess, squares, influence**4 @ _local_mean(squares) ** 2)


def is_uneven(residuals: Reals, signal: Reals, chance: float = FALSE_ALARM) -> bool:
    """Tell whether the variance changes along the axis (Bartlett's test) or with the signal (Breusch and Pagan's)."""
    if not residuals.any():
        return False
    squares = residuals**2 / np.mean(residuals**2)
    parts = np.array_split(squares, min(STRETCHES, len(squares)))
    correction = 1 + (len(parts) + 1) / (3 * len(squares))
    bartlett = -sum(len(part) * math.log(part.mean() + TINY) for part in parts) / correction
    heights = _heights(signal) - _heights(signal).mean()
    trend = (squares @ heights) ** 2 / (2 * heights @ heights + TINY)
    return bool(chdtrc(len(parts) - 1, bartlett) < chance or chdtrc(1, trend) < chance)


def shot_noise(squares: Reals, signal: Reals) -> tuple[Reals, float] | None:
    """Return the variances a + b |signal| that fit the squared residuals, and on about how many points they rest.

    Counts have that law in any unit, with or without a dark background. None says that the residuals do not follow it.
    """
    terms, size = np.column_stack([np.ones(len(signal)), _heights(signal)]), squares.mean()
    squares, variances = squares / size, np.ones(len(signal))
    for _ in range(REWEIGHTINGS):  # A square scatters in proportion to its mean.
        weights = 1 / np.maximum(variances, QUIET * variances.max())
        variances = terms @ nnls(terms * weights[:, None], squares * weights)[0]
    loud = variances > QUIET * variances.max()
    if loud.sum() < 2 * STRETCHES or is_uneven(np.sqrt(squares[loud] / variances[loud]), signal[loud]):
        return None
    return size * variances, _effective_count(variances - variances.min() + QUIET * variances.mean())


def point_variances(residuals: Reals) -> Reals:
    """Estimate the variances from differences of neighbours, to which a smooth error of the model adds little."""
    halves = np.diff(residuals) ** 2 / 2
    return _local_mean(np.append(halves, halves[-1]))


def excess_of(residuals: Reals, assumed: float, scatter: float, uneven: bool = False) -> float:
    """Return by what factor the residuals weigh more than independent noise would, or 1 if they may be just that."""
    scaled = residuals / scatter
    variances = point_variances(scaled) if uneven else np.ones(len(scaled))
    count, squares = _effective_count(variances), float(scaled @ scaled)
    freedom = squares * count / len(scaled)
    are_large = scatter > assumed and chdtrc(freedom, freedom * (scatter / assumed) ** 2) < CHANCE
    correlation = float(scaled[1:] @ scaled[:-1] / (squares + TINY))
    are_correlated = math.erfc(math.atanh(correlation) * math.sqrt(count / 2)) / 2 < CHANCE
    bins = min(BINS, len(scaled))
    binned = float(np.mean([part.sum() ** 2 / len(part) for part in np.array_split(scaled, bins)]))
    loud_bins = _effective_count(np.array([part.mean() for part in np.array_split(variances, bins)]))
    if not (are_large or are_correlated or chdtrc(loud_bins, loud_bins * binned) < CHANCE):
        return 1.0
    correlation = min(max(correlation, 0.0), MOST_CORRELATION)
    return max((scatter / assumed) ** 2 * max((1 + correlation) / (1 - correlation), binned), 1.0)


def _excess_in_wings(residuals: Reals, signal: Reals, assumed: float) -> float:
    """Weight the residuals as counts, since a background that the model lacks hides under the noise of a loud band."""
    weighted = residuals / np.sqrt(_heights(signal) + QUIET)
    scatter = math.sqrt(np.mean(weighted**2))
    spare = max(assumed / math.sqrt(np.mean(residuals**2)), 1.0)  # Residuals far below a given noise do no harm.
    return excess_of(weighted, spare * scatter, scatter, uneven=True)


def _heights(signal: Reals) -> Reals:
    return np.asarray(np.abs(signal) / (np.abs(signal).max() + TINY))


def _local_mean(values: Reals) -> Reals:
    window = np.ones(min(NEIGHBOURS, len(values)))
    return np.convolve(values, window, "same") / np.convolve(np.ones(len(values)), window, "same")


def _effective_count(variances: Reals) -> float:
    """A sum of squares with these variances scatters like one of so many equal terms (Satterthwaite)."""
    shares = variances / (variances.sum() + TINY)
    return float(1 / (shares @ shares)) if shares.any() else float(len(shares))
