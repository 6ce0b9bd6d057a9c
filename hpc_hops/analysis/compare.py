"""Measures of the difference between two spectra."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_hops.analysis import align, axes, counts, curves, dissymmetry
from hpc_hops.analysis.arguments import checked_signal
from hpc_hops.analysis.curves import Curve, Measured, Source, name_of
from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.analysis.peaks import Peak, peaks_of
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.quantities import ABSORBED, LINESHAPE
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import SIGNALS, shown_signals
from hpc_hops.model.units import Units

# The shape of the zero-phonon line is judged within this many half widths of its maximum.
SHAPE_REACH = 3.0
# A shift changes the factor of ν̃ of counts, and that the best shift. Each round gains about two digits.
SHIFT_ROUNDS = 3
OTHER_SCALE = 2.0  # Spectra whose sizes differ by this factor are taken to be on different scales.


@dataclass(frozen=True)
class PeakPair:
    """A peak of the spectrum and its partner in the reference. Where one has no partner, the other half is NaN."""

    position: float
    reference_position: float
    height: float
    reference_height: float


@dataclass(frozen=True)
class ZeroPhononLine:
    """The lowest peak of each spectrum. `shape_error` compares them with their maxima brought to one point.

    `asymmetry` is the upper half width less the lower, over their sum. A width that a neighbour hides is NaN.
    """

    position: float
    reference_position: float
    fwhm: float
    reference_fwhm: float
    asymmetry: float
    reference_asymmetry: float
    shape_error: float


@dataclass(frozen=True)
class Comparison:
    """How `scale` × spectrum(ω − `shift`) differs from the reference at `points` frequencies of `range`, in `unit`.

    `error` is Σ|S − S_ref| / Σ|S_ref|, the measure of `spectrum.tolerance`. `max_error` is max|S − S_ref| / max|S_ref|.
    `position_error` is the mean distance of paired peaks, weighted by the reference's heights. `intensity_error` is
    Σ|h − h_ref| / Σ|h_ref| over all peaks' heights, a missing partner counting as zero. `reading` tells what was
    taken from measured files and as what emission was compared. `warnings` are the doubts about the files, and say
    which result is approximate and where a dissymmetry factor is undefined. Such a factor has no `peaks`.
    """

    signal: str
    unit: str
    range: tuple[float, float]
    points: int
    shift: float
    scale: float
    error: float
    max_error: float
    position_error: float
    intensity_error: float
    peaks: tuple[PeakPair, ...]
    zero_phonon_line: ZeroPhononLine | None
    reading: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def compare(
    spectrum: Source,
    reference: Source,
    *,
    signal: str = "absorption",
    shift: bool = False,
    scale: bool = False,
    range: tuple[float, float] | None = None,
    molar: bool = False,
    quantity: str | None = None,
    **reading: Any,
) -> Comparison:
    """Compare one signal of two spectra where both exist. Each is a Result, a path, or a pair (axis, values).

    `shift` and `scale` first fit `spectrum` to `reference`. `molar` takes results as ε or Δε, as is always done beside
    a measured absorbance or CD. Frequencies, `range` among them, are in the energy unit of the first result. The
    axis of measured data is in `data_unit`, else in the unit that its heading names, else in that of the result.
    The other `reading` keywords are a job's options for a file with data_ before them, and `data_quantity`.

    Emission is compared as `quantity`: "lineshape", "counts-per-energy" or "counts-per-nm". By default that is what
    was measured, and for two results a line shape unless `molar`. "g_abs" and "g_lum" are compared where both are
    defined, and their `shift` is that of the absorption or the fluorescence.
    """
    signal = checked_signal(signal)
    if not isinstance(shift, bool | np.bool_) or not isinstance(scale, bool | np.bool_):
        raise InputError("shift and scale say whether to fit these two. Give True or False.")
    items = [curves.load(source, reading) for source in (spectrum, reference)]
    units = _units(*items)
    unit = units.energy
    items = curves.with_likely_units(items, unit)
    first, second = (curves.assigned(it, [signal], unit, scale) if isinstance(it, Measured) else it for it in items)
    measured = [item for item in (first, second) if isinstance(item, Measured)]
    absorbance = any(curves.has_molar_shape(item, signal) for item in measured) and not units.natural
    for item in (item for item in (first, second) if absorbance and isinstance(item, ResultData)):
        remedy = ' If the data are a line shape, set data_quantity (--data-quantity) to "lineshape".'
        axes.true_wavenumbers(item.frequency, item.job.units, item.job.source, "measured absorbances", remedy)
    molar = molar or absorbance
    recorded = [item.quantities.get(signal) for item in measured[::-1] if counts.emits(signal)]
    default = next(filter(None, recorded), counts.along(unit) if molar else LINESHAPE)
    quantity = counts.chosen_quantity(quantity, default, [signal])
    own, other = (curves.curve_of(item, signal, unit, molar, units, quantity) for item in (first, second))
    doubts = [*_doubts(first, signal, own), *_doubts(second, signal, other)]
    if signal not in FACTORS:
        own, other = own.defined, other.defined
    wanted = other.within(*checked_range(range))
    power = counts.power(SIGNALS[signal], quantity) if counts.emits(signal) else int(signal in FACTORS)
    if molar and signal in ABSORBED:
        power = shown_signals()[signal].wavenumber_power
    offset = 0.0
    if shift and signal in FACTORS:
        offset = _shift_of_denominator(first, second, signal, range)
    elif shift and min(len(own.places), len(wanted.places)) > 2:
        offset = _best_shift(own, wanted, scale, power)
    own = _moved(own, offset, power)
    grid = align.common_grid(own, wanted) if len(wanted.places) else wanted.places
    if not len(grid):
        spans = [
            f"{name_of(item)} covers {curve.places[0]:.6g} to {curve.places[-1]:.6g} {unit}"
            for item, curve in ((first, own), (second, other))
        ]
        raise InputError(
            f"{spans[0]} and {spans[1]}, so they share no point{' in the range' if range else ''}. "
            "If measured data has another axis, name it with data_unit (--data-unit nm)."
        )
    values, exact = align.interpolant(own)(grid), align.interpolant(other)(grid)
    defined = ~np.isnan(values + exact)
    if not defined.any():
        raise InputError(
            f"{signal} is nowhere defined in both {name_of(first)} and {name_of(second)}: the "
            f"{FACTORS[signal][1].name} is negligible in one or the other. Choose a range in which both have a band."
        )
    grid, values, exact = grid[defined], values[defined], exact[defined]
    size = _ratio(np.abs(values).sum(), np.abs(exact).sum())
    if not scale and not 1 / OTHER_SCALE < size < OTHER_SCALE:
        if recorded:
            doubts.append("Measured emission has no absolute scale. Fit one with scale (--scale).")
        elif absorbance and not all(item.molar.get(signal) for item in measured):
            doubts.append("An absorbance is ε times the concentration and the path. Fit that with scale (--scale).")
    factor = align.best_scale(values, exact) if scale else 1.0
    # Peaks are looked for in each curve's own points, which are not blurred by interpolation.
    ends = align.reach(Curve(grid, exact))
    own, other = Curve(own.places, factor * own.values).within(*ends), other.within(*ends)
    found, expected = ([], []) if signal in FACTORS else (peaks_of(own), peaks_of(other))
    pairs = _paired(found, expected)
    difference = np.abs(factor * values - exact)
    warn_caller(warnings := tuple(dict.fromkeys(doubts)))
    return Comparison(
        signal=signal,
        unit=unit,
        range=(float(grid[0]), float(grid[-1])),
        points=len(grid),
        shift=offset,
        scale=factor,
        error=_ratio(difference.sum(), np.abs(exact).sum()),
        max_error=_ratio(difference.max(), np.abs(exact).max()),
        position_error=_position_error(pairs),
        intensity_error=_intensity_error(pairs),
        peaks=pairs,
        zero_phonon_line=_zero_phonon_line(own, found[0], other, expected[0]) if found and expected else None,
        reading=(
            *(line for item in measured for line in item.reading),
            *[f"{signal} is compared as {quantity}"] * counts.emits(signal),
            *[f"{signal} is compared as a molar coefficient"] * absorbance,
        ),
        warnings=warnings,
    )


def _moved(curve: Curve, shift: float, power: int) -> Curve:
    """It is the line shape that moves. A factor ν̃^`power` is taken at the new place."""
    places = curve.places + shift
    if not (power and shift):
        return Curve(places, curve.values)
    ratios = np.divide(places, curve.places, out=np.zeros(len(places)), where=np.minimum(places, curve.places) > 0)
    return Curve(places, curve.values * ratios**power)


def _best_shift(curve: Curve, reference: Curve, scaled: bool, power: int) -> float:
    shift = 0.0
    for _ in range(SHIFT_ROUNDS if power else 1):
        shift += align.best_shift(_moved(curve, shift, power), reference, scaled)
    return shift


def _shift_of_denominator(
    first: ResultData | Measured, second: ResultData | Measured, signal: str, ends: tuple[float, float] | None
) -> float:
    """A ratio is flat across a band, so it cannot tell where the band is."""
    name = FACTORS[signal][1].name
    for item in (first, second):
        if not curves.holds(item, name):
            raise InputError(
                f"{name_of(item)} has no {name}, from which the shift of {signal} is found. "
                "Add that column, or leave out shift (--shift)."
            )
    return compare(first, second, signal=name, shift=True, scale=True, range=ends, molar=True).shift


def _doubts(item: ResultData | Measured, signal: str, curve: Curve) -> tuple[str, ...]:
    gaps = dissymmetry.gaps(item, signal, curve.values) if signal in FACTORS else ()
    if isinstance(item, Measured):
        return (*item.warnings, *gaps)
    approximate = f"{name_of(item)} is approximate: it comes from the theory of excitons."
    missed = f"{name_of(item)} is not converged, so the differences include its error."
    return (approximate,) * (item.status == "approximate") + (missed,) * (item.status == "not converged") + gaps


def _units(*items: ResultData | Measured) -> Units:
    for item in items:
        if isinstance(item, ResultData):
            return item.job.units
    stated = [item.unit for item in items if isinstance(item, Measured) and item.unit not in (None, "nm")]
    return Units(axes.axis_unit(stated[0] if stated else None, "cm-1"))


def _ratio(difference: float, size: float) -> float:
    return float(difference / size) if size else (math.inf if difference else 0.0)


def _paired(found: list[Peak], expected: list[Peak]) -> tuple[PeakPair, ...]:
    """Partners have one sign and are each other's nearest."""

    def nearest(peak: Peak, others: list[Peak]) -> Peak | None:
        alike = (other for other in others if other.height * peak.height > 0)
        return min(alike, key=lambda other: abs(other.position - peak.position), default=None)

    pairs, single = [], list(found)
    for peak in expected:
        partner = nearest(peak, found)
        if partner is not None and nearest(partner, expected) is peak:
            single.remove(partner)
            pairs.append(PeakPair(partner.position, peak.position, partner.height, peak.height))
        else:
            pairs.append(PeakPair(math.nan, peak.position, math.nan, peak.height))
    pairs += [PeakPair(peak.position, math.nan, peak.height, math.nan) for peak in single]
    return tuple(sorted(pairs, key=lambda pair: np.fmin(pair.position, pair.reference_position)))


def _position_error(pairs: tuple[PeakPair, ...]) -> float:
    whole = [pair for pair in pairs if math.isfinite(pair.position + pair.reference_position)]
    distances = [abs(pair.position - pair.reference_position) for pair in whole]
    return float(np.average(distances, weights=[abs(pair.reference_height) for pair in whole])) if whole else math.nan


def _intensity_error(pairs: tuple[PeakPair, ...]) -> float:
    if not pairs:
        return math.nan
    heights, expected = np.nan_to_num([(pair.height, pair.reference_height) for pair in pairs]).T
    return _ratio(np.abs(heights - expected).sum(), np.abs(expected).sum())


def _zero_phonon_line(curve: Curve, peak: Peak, reference: Curve, expected: Peak) -> ZeroPhononLine:
    shape_error = math.nan
    if math.isfinite(expected.half_width):
        below = min(peak.position - curve.places[0], expected.position - reference.places[0])
        above = min(curve.places[-1] - peak.position, reference.places[-1] - expected.position)
        reach = SHAPE_REACH * expected.half_width
        detunings = np.linspace(-min(reach, below), min(reach, above), 201)
        shape = align.interpolant(curve)(peak.position + detunings) / peak.height
        exact = align.interpolant(reference)(expected.position + detunings) / expected.height
        shape_error = _ratio(np.abs(shape - exact).sum(), np.abs(exact).sum())
    return ZeroPhononLine(
        peak.position, expected.position, peak.fwhm, expected.fwhm, peak.asymmetry, expected.asymmetry, shape_error
    )
