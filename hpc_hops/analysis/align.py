"""Two spectra on one grid, and the shift and scale that bring one closest to the other."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpc_hops.analysis.curves import Curve
from hpc_hops.arrays import SMALL, Reals

CANDIDATES = 6  # So many maxima of the cross-correlation are tried, which is more than a progression has strong peaks.
MAX_POINTS = 1 << 16  # The grid of the cross-correlation has no more points, which bounds the time.
SHIFT_ACCURACY = 1e-8  # As a share of a peak's width. Exact spectra must match far better than any tolerance.
ROUNDING = 1e-12  # A change of units may move a place by this share of itself.
GAP_STEPS = 3  # An interval longer than so many usual steps is a gap, and not just an uneven step.


def interpolant(curve: Curve) -> Callable[[Reals], Reals]:
    """A cubic spline that is zero outside the curve's range. If the curve has gaps, it is NaN outside its pieces."""
    from scipy.interpolate import CubicSpline

    if np.isnan(curve.values).any():
        return lambda places: _piecewise(curve, places)
    if len(curve.places) < 2:
        return lambda places: np.full(len(places), curve.values[0])
    spline = CubicSpline(curve.places, curve.values)
    low, high = padded_range(curve.places)
    return lambda places: np.where((places >= low) & (places <= high), spline(places), 0.0)


def _piecewise(curve: Curve, places: Reals) -> Reals:
    values = np.full(len(places), np.nan)
    for stretch in np.ma.clump_unmasked(np.ma.masked_invalid(curve.values)):
        piece = Curve(curve.places[stretch], curve.values[stretch])
        low, high = padded_range(piece.places)
        inside = (places >= low) & (places <= high)
        values[inside] = interpolant(piece)(places[inside])
    return values


def padded_range(places: Reals) -> tuple[float, float]:
    """The first and the last place, with room for the rounding of a change of units."""
    slack = ROUNDING * np.abs(places).max()
    return places[0] - slack, places[-1] + slack


def common_grid(curve: Curve, reference: Curve) -> Reals:
    """The points of the coarser curve where both exist, since it is the finer one that can be interpolated well.

    Points in a gap of the finer curve are left out.
    """
    if not len(reference.places):
        return reference.places
    own = curve.within(*padded_range(reference.places)).places
    other = reference.within(*padded_range(curve.places)).places
    grid, finer = (own, reference.places) if 2 <= len(own) < len(other) else (other, curve.places)
    if min(len(grid), len(finer)) < 3:
        return grid
    step = np.median(np.diff(finer))
    after = np.searchsorted(finer, grid).clip(1, len(finer) - 1)
    above, below = finer[after] - grid, grid - finer[after - 1]
    in_gap = above + below > GAP_STEPS * max(step, np.median(np.diff(grid)))
    return grid[~in_gap | (np.minimum(above, below) < step / 2)]


def best_scale(values: Reals, reference: Reals) -> float:
    """The factor that minimises Σ|factor × values − reference|, which is a weighted median of the ratios.

    It is never negative, since a CD of the wrong sign is no match. Where it would be, the sizes are made equal.
    """
    used = np.abs(values) > SMALL
    if not used.any():
        return 1.0
    ratios, weights = reference[used] / values[used], np.abs(values[used])
    order = np.argsort(ratios)
    median = ratios[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    return float(median if median > 0 else np.abs(reference).sum() / weights.sum())


def best_shift(curve: Curve, reference: Curve, scaled: bool) -> float:
    """What to add to the curve's places to minimise its summed distance from the whole of the reference.

    Each of the highest maxima of the cross-correlation is refined, so a progression does not lock on the wrong peak.
    """
    from scipy.optimize import minimize_scalar
    from scipy.signal import correlate, find_peaks, peak_widths

    moved, fixed = interpolant(curve), interpolant(reference)

    def distance(offset: float, centre: float = 0.0) -> float:
        values = moved(reference.places - centre - offset)
        factor = best_scale(values, reference.values) if scaled else 1.0
        return float(np.abs(factor * values - reference.values).sum())

    both = (curve.places, reference.places)
    step = max(min(np.median(np.diff(places)) for places in both), max(map(np.ptp, both)) / MAX_POINTS)
    own, other = (np.arange(places[0], places[-1] + step / 2, step) for places in both)
    overlaps = np.pad(correlate(fixed(other), moved(own)), 1)  # The padding lets a maximum lie at either end.
    tops = find_peaks(overlaps)[0]
    tops = tops[np.argsort(-overlaps[tops])[:CANDIDATES]]
    shifts = [0.0]
    for top, width in zip(tops, peak_widths(overlaps, tops)[0], strict=True):
        centre = other[0] - own[0] + (top - len(own)) * step
        span = max(2.0, width / 2) * step
        found = minimize_scalar(
            distance, method="bounded", bounds=(-span, span), args=(centre,), options={"xatol": SHIFT_ACCURACY * span}
        )
        shifts.append(float(centre + found.x))
    return min(shifts, key=distance)
