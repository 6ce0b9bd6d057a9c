"""The peaks of a sampled spectrum, which may be noisy, and how they differ from those of another."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.analysis.curves import Curve
from hpc_hops.arrays import Reals

PROMINENCE = 0.01  # A peak stands out of its surroundings by at least this share of the largest value.
NOISE_MARGIN = 8.0  # White noise spans about so many standard deviations in thousands of points, so a peak needs more.
MEDIAN_DIFFERENCE = 0.6745 * math.sqrt(70)  # The median size of the fourth difference of unit white noise.
FEW_POINTS = 20  # A curve with no more points is rough by itself, so its noise cannot be estimated.
SHAPE_REACH = 3.0  # The shape of the zero-phonon line is judged within so many half widths of its maximum.


@dataclass(frozen=True)
class Peak:
    """A peak falls to half its height at `low` and `high`. Either is NaN if a neighbour or an end comes first."""

    position: float
    height: float
    low: float
    high: float

    @property
    def fwhm(self) -> float:
        return self.high - self.low

    @property
    def asymmetry(self) -> float:
        """The upper half width less the lower, over their sum."""
        return (self.high + self.low - 2 * self.position) / (self.fwhm or math.nan)

    @property
    def half_width(self) -> float:
        """The half width on the steeper side, which is least disturbed by neighbours."""
        return float(np.fmin(self.position - self.low, self.high - self.position))


@dataclass(frozen=True)
class PeakPair:
    """A peak of the spectrum and its partner in the reference. If either is missing, its two numbers are NaN.

    A peak stands out by 1 % of the maximum and by 8 times the noise. Partners have one sign and are each other's
    nearest.
    """

    position: float
    reference_position: float
    height: float
    reference_height: float


@dataclass(frozen=True)
class ZeroPhononLine:
    """The lowest peak of each spectrum. If that is a hot band, start the range of the comparison above it.

    Attributes:
        position: The place of its maximum in the spectrum.
        reference_position: The same in the reference.
        fwhm: Its full width at half maximum. It is NaN if a neighbouring peak hides it.
        reference_fwhm: The same in the reference.
        asymmetry: The upper half width less the lower, over their sum.
        reference_asymmetry: The same in the reference.
        shape_error: The relative difference within three half widths, after both maxima are brought to one point.
    """

    position: float
    reference_position: float
    fwhm: float
    reference_fwhm: float
    asymmetry: float
    reference_asymmetry: float
    shape_error: float


def peaks_of(curve: Curve) -> list[Peak]:
    """The positive maxima and the negative minima, by rising position."""
    from scipy.signal import find_peaks

    if len(curve.places) < 3:
        return []
    noise = _noise(curve.values)
    least = max(PROMINENCE * np.abs(curve.values).max(), NOISE_MARGIN * noise)
    peaks = []
    for sign in (1.0, -1.0):
        values = sign * curve.values
        tops = find_peaks(values, height=least, prominence=least)[0]
        bounds = [0, *tops, len(values) - 1]
        for before, top, after in zip(bounds, tops, bounds[2:], strict=False):
            around, left, right = slice(before, after + 1), slice(before, top + 1), slice(top, after + 1)
            position, height = _summit(curve.places[around], values[around], top - before, noise)
            low = _crossing(curve.places[left][::-1], values[left][::-1], height / 2)
            high = _crossing(curve.places[right], values[right], height / 2)
            peaks.append(Peak(position, sign * height, low, high))
    return sorted(peaks, key=lambda peak: peak.position)


def _noise(values: Reals) -> float:
    """The standard deviation of white noise, from the median fourth difference, to which a smooth curve adds little."""
    return float(np.median(np.abs(np.diff(values, 4)))) / MEDIAN_DIFFERENCE if len(values) > FEW_POINTS else 0.0


def _summit(places: Reals, values: Reals, top: int, noise: float) -> tuple[float, float]:
    """The vertex of a parabola through the highest point, its neighbours, and all within the noise of it."""
    lower = np.flatnonzero(values < values[top] - NOISE_MARGIN * noise)
    first = max(lower[lower < top], default=top - 1)
    last = min(lower[lower > top], default=top + 1)
    span = places[last] - places[first]
    bend, slope, level = np.polyfit((places[first : last + 1] - places[top]) / span, values[first : last + 1], 2)
    if bend >= 0 or abs(slope) > -2 * bend:
        return float(places[top]), float(values[top])
    return float(places[top] - span * slope / (2 * bend)), float(level - slope**2 / (4 * bend))


def _crossing(places: Reals, values: Reals, level: float) -> float:
    """The place where values that start at the top of a peak first fall to this level."""
    below = np.flatnonzero(values[1:] <= level)
    if not below.size or values[0] <= level:  # Beside a spike, the parabola can be far above the highest point.
        return math.nan
    pair = [below[0] + 1, below[0]]
    return float(np.interp(level, values[pair], places[pair]))


def paired(found: list[Peak], expected: list[Peak]) -> tuple[PeakPair, ...]:
    def nearest(peak: Peak, others: list[Peak]) -> Peak | None:
        alike = (other for other in others if other.height * peak.height > 0)
        return min(alike, key=lambda other: abs(other.position - peak.position), default=None)

    pairs = []
    single = list(found)
    for peak in expected:
        partner = nearest(peak, found)
        if partner is not None and nearest(partner, expected) is peak:
            single.remove(partner)
            pairs.append(PeakPair(partner.position, peak.position, partner.height, peak.height))
        else:
            pairs.append(PeakPair(math.nan, peak.position, math.nan, peak.height))
    pairs += [PeakPair(peak.position, math.nan, peak.height, math.nan) for peak in single]
    return tuple(sorted(pairs, key=lambda pair: np.fmin(pair.position, pair.reference_position)))


def position_error(pairs: tuple[PeakPair, ...]) -> float:
    whole = [pair for pair in pairs if math.isfinite(pair.position + pair.reference_position)]
    distances = [abs(pair.position - pair.reference_position) for pair in whole]
    return float(np.average(distances, weights=[abs(pair.reference_height) for pair in whole])) if whole else math.nan


def zero_phonon_line(curve: Curve, peak: Peak, reference: Curve, expected: Peak) -> ZeroPhononLine:
    shape_error = math.nan
    if math.isfinite(expected.half_width):
        reach = SHAPE_REACH * expected.half_width
        below = min(reach, peak.position - curve.places[0], expected.position - reference.places[0])
        above = min(reach, curve.places[-1] - peak.position, reference.places[-1] - expected.position)
        detunings = np.linspace(-below, above, 201)
        shape = curve.interpolant()(peak.position + detunings) / peak.height
        exact = reference.interpolant()(expected.position + detunings) / expected.height
        shape_error = float(np.abs(shape - exact).sum() / np.abs(exact).sum())
    return ZeroPhononLine(
        peak.position, expected.position, peak.fwhm, expected.fwhm, peak.asymmetry, expected.asymmetry, shape_error
    )
