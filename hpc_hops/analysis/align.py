"""Two spectra on one grid, and the shift and scale that bring one closest to the other."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpc_hops.analysis.curves import Curve
from hpc_hops.arrays import SMALL, Reals

CANDIDATES = 6  # Maxima of the cross-correlation: more than a progression has strong peaks.
MAX_POINTS = 1 << 16  # Of its grid, to bound the time.
ROUNDING = 1e-12  # Of a change of units.
COARSER = 0.9  # Grids that differ by less count as equal, and the reference's is taken.
GAP_STEPS = 3  # An interval of more usual steps than this is a gap, and not just an uneven step.
SHIFT_ACCURACY = 1e-8  # As a share of the interval searched.


def interpolant(curve: Curve) -> Callable[[Reals], Reals]:
    """A cubic spline, which is zero outside the curve's range. If the curve has gaps, it is NaN outside its pieces."""
    from scipy.interpolate import CubicSpline

    if np.isnan(curve.values).any():
        return lambda places: _piecewise(curve, places)
    if len(curve.places) < 2:
        return lambda places: np.full(len(places), curve.values[0])
    spline, (low, high) = CubicSpline(curve.places, curve.values), reach(curve)
    return lambda places: np.where((places >= low) & (places <= high), spline(places), 0.0)


def _piecewise(curve: Curve, places: Reals) -> Reals:
    values = np.full(len(places), np.nan)
    edges = np.flatnonzero(np.diff(np.pad(~np.isnan(curve.values), 1)))
    for start, stop in edges.reshape(-1, 2):
        piece = Curve(curve.places[start:stop], curve.values[start:stop])
        low, high = reach(piece)
        inside = (places >= low) & (places <= high)
        values[inside] = interpolant(piece)(places[inside])
    return values


def reach(curve: Curve) -> tuple[float, float]:
    """The curve's range, with room for the rounding of a change of units."""
    slack = ROUNDING * np.abs(curve.places).max()
    return curve.places[0] - slack, curve.places[-1] + slack


def common_grid(curve: Curve, reference: Curve) -> Reals:
    """The points of the coarser curve where both exist: it is the finer one that can be interpolated well.

    Those in a gap of the finer one are left out.
    """
    own, other = curve.within(*reach(reference)).places, reference.within(*reach(curve)).places
    grid, finer = (own, reference.places) if 2 <= len(own) < COARSER * len(other) else (other, curve.places)
    if min(len(grid), len(finer)) < 3:
        return grid
    after, step = np.searchsorted(finer, grid).clip(1, len(finer) - 1), np.median(np.diff(finer))
    above, below = finer[after] - grid, grid - finer[after - 1]
    wide = above + below > GAP_STEPS * max(step, np.median(np.diff(grid)))
    return grid[~wide | (np.minimum(above, below) < step / 2)]


def best_scale(values: Reals, reference: Reals) -> float:
    """The factor that minimises Σ|factor × values − reference|: a weighted median of the ratios.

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

    def distance(shift: float) -> float:
        values = moved(reference.places - shift)
        factor = best_scale(values, reference.values) if scaled else 1.0
        return float(np.abs(factor * values - reference.values).sum())

    both = (curve.places, reference.places)
    step = max(min(np.median(np.diff(places)) for places in both), max(map(np.ptp, both)) / MAX_POINTS)
    own, other = (np.arange(places[0], places[-1] + step / 2, step) for places in both)
    overlaps = np.pad(correlate(fixed(other), moved(own)), 1)
    tops = find_peaks(overlaps)[0]
    tops = tops[np.argsort(-overlaps[tops])[:CANDIDATES]]
    shifts = [0.0]
    for top, width in zip(tops, peak_widths(overlaps, tops)[0], strict=True):
        centre, span = other[0] - own[0] + (top - len(own)) * step, max(2.0, width / 2) * step
        found = minimize_scalar(
            lambda part, centre=centre, span=span: distance(centre + part * span),
            bounds=(-1, 1),
            method="bounded",
            options={"xatol": SHIFT_ACCURACY},
        )
        shifts.append(float(centre + found.x * span))
    return min(shifts, key=distance)
