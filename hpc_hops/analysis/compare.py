"""Measures of the difference between two spectra, and the shift and scale that make it least."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_hops.analysis import peaks
from hpc_hops.analysis.conversions import is_counted, presentation_for, wavenumber_power
from hpc_hops.analysis.curves import Curve, curve_of, holds, measured_quantity
from hpc_hops.analysis.dissymmetry import G_FACTORS, gap_warnings
from hpc_hops.analysis.inputs import Loaded, Source, checked_signals, load_spectra, name_of
from hpc_hops.analysis.peaks import PeakPair, ZeroPhononLine
from hpc_hops.arrays import SMALL, Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.quantities import ABSORBANCE
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import shown_signals

OTHER_SCALE = 2.0  # Spectra whose sizes differ by this factor are taken to be on different scales.
CANDIDATES = 6  # So many maxima of the cross-correlation are tried, which is more than a progression has strong peaks.
MAX_POINTS = 1 << 16  # The grid of the cross-correlation has no more points, which bounds the time.
SHIFT_ACCURACY = 1e-8  # As a share of a peak's width. Exact spectra must match far better than any tolerance.
GAP_STEPS = 3  # An interval longer than so many usual steps is a gap, and not just an uneven step.


@dataclass(frozen=True)
class Comparison:
    """How A = `scale` × spectrum(ω − `shift`) differs from the reference B. What cannot be measured is NaN.

    Attributes:
        signal: The signal that was compared.
        unit: The unit of all frequencies and widths here.
        range: The first and the last frequency that was compared.
        points: The number of frequencies that were compared.
        shift: What was added to the frequencies of the spectrum.
        scale: What its values were multiplied by. It is never negative.
        error: Σ|A − B| / Σ|B|, which is the measure of `spectrum.tolerance`.
        max_error: max|A − B| / max|B|.
        position_error: The mean distance between paired peaks, weighted by their heights in B.
        intensity_error: Σ|h_A − h_B| / Σ|h_B| over the heights of all peaks. A missing partner counts as zero.
        peaks: The peaks of both, by rising position. A dissymmetry factor has none.
        zero_phonon_line: The lowest peak of both, or None if either has no peak.
        reading: What was taken from measured files, and as which quantity the signal was compared.
        warnings: What speaks against the comparison, such as a result that is not converged.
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
    """Measure how one signal of a spectrum differs from that of a reference, where both exist.

    The sums run over the points of the coarser grid. The finer spectrum is interpolated by a cubic spline, but not
    across a gap. All frequencies are in the energy unit of the first result.

    Args:
        spectrum: A `Result`, the path of a result file or of a measured file, a pair `(axis, values)` of arrays or
            pandas Series, or a DataFrame of two columns. Points that are NaN or masked are left out with a warning.
        reference: Any of the same. The errors are relative to it.
        signal: A signal such as "absorption", "cd" or "fluorescence", or else "dispersion", "g_abs" or "g_lum".
        shift: Whether to move the spectrum along the axis first, to fit the reference best. It is the line shape that
            moves, before any factor of ν̃ is applied. A dissymmetry factor takes the shift of its denominator.
        scale: Whether to scale the spectrum first, to fit the reference best. Measured emission needs this.
        range: The two frequencies between which to compare.
        molar: Whether to take results as ε or Δε. That is always done beside a measured absorbance or CD.
        quantity: As what emission is compared: "lineshape", "counts-per-energy" or "counts-per-nm". The default is
            what was measured. Two results are compared as line shapes, or with `molar` as counts per energy.
        **reading: How measured data are read. `data_unit` is the unit of the axis if the file states none; the
            default is that of the result. `data_quantity` says what the values are, such as "absorbance" or "mdeg".
            `data_medium` is "air" or "vacuum", for wavelengths. `data_columns`, `data_block`, `data_factor`,
            `data_sheet`, `data_cells`, `data_dataset`, `data_delimiter`, `data_decimal` and `data_skip_rows` are a
            job's options for a file.

    Returns:
        The errors, the peaks of both spectra, and any fitted shift and scale.

    Raises:
        InputError: If a spectrum cannot be read or lacks the signal, or if the two share no frequency.
    """
    (signal,) = checked_signals([signal])
    if not isinstance(shift, bool | np.bool_) or not isinstance(scale, bool | np.bool_):
        raise InputError("shift and scale say whether to fit these two. Give True or False.")
    both, units = load_spectra([spectrum, reference], reading, [signal], scale)
    measured = [each for each in both if isinstance(each, Measured)]
    # By default a signal is compared as the quantity that was measured. If both were, the reference decides.
    quantities = [measured_quantity(data, signal, units) for data in measured]
    counted = quantities[-1] if measured and is_counted(signal) else None
    presentation = presentation_for([signal], units.energy, units, molar or ABSORBANCE in quantities, quantity, counted)
    own, other = (curve_of(each, signal, presentation) for each in both)
    warnings = [*_warnings_about(both[0], signal, own), *_warnings_about(both[1], signal, other)]

    if signal in G_FACTORS:
        offset = _shift_of_denominator(both, signal, range) if shift else 0.0
        own = _shifted(own, offset, power=1)
    else:
        own, other = own.without_gaps(), other.without_gaps()
        power = wavenumber_power(shown_signals()[signal], presentation.quantity(signal))
        offset = _best_shift(own, other.within(*checked_range(range)), scale, power) if shift else 0.0
        own = _shifted(own, offset, power)

    grid = _common_grid(own, other.within(*checked_range(range)))
    if not len(grid):
        raise InputError(
            f"{name_of(both[0])} covers {own.extent(units.energy)} and {name_of(both[1])} covers "
            f"{other.extent(units.energy)}, so they share no point{'' if range is None else ' in the range'}. "
            "If measured data has another axis, name it with data_unit (--data-unit nm)."
        )
    values, exact = own.interpolant()(grid), other.interpolant()(grid)
    defined = ~np.isnan(values + exact)
    if not defined.any():
        raise InputError(
            f"{signal} is nowhere defined in both {name_of(both[0])} and {name_of(both[1])}: the "
            f"{G_FACTORS[signal].denominator.name} is negligible in one or the other. Choose a range in which both "
            "have a band."
        )
    grid, values, exact = grid[defined], values[defined], exact[defined]
    factor = _best_scale(values, exact) if scale else 1.0
    is_arbitrary = counted or (ABSORBANCE in quantities and not all(data.molar.get(signal) for data in measured))
    if is_arbitrary and not scale and not 1 / OTHER_SCALE < _ratio(values, exact) < OTHER_SCALE:
        warnings.append("Measured emission and absorbances have no absolute scale. Fit one with scale (--scale).")

    # Peaks are looked for in each curve's own points, which no interpolation has blurred.
    own, other = own.scaled(factor).within(grid[0], grid[-1]), other.within(grid[0], grid[-1])
    found, expected = ([], []) if signal in G_FACTORS else (peaks.peaks_of(own), peaks.peaks_of(other))
    pairs = peaks.paired(found, expected)
    heights, wanted = np.nan_to_num([(pair.height, pair.reference_height) for pair in pairs]).reshape(-1, 2).T

    notes = [line for data in measured for line in data.reading]
    if is_counted(signal):
        notes.append(f"{signal} is compared as {presentation.emission}")
    elif ABSORBANCE in quantities:
        notes.append(f"{signal} is compared as a molar coefficient")
    warnings = list(dict.fromkeys(warnings))
    warn_caller(warnings)
    return Comparison(
        signal=signal,
        unit=units.energy,
        range=(float(grid[0]), float(grid[-1])),
        points=len(grid),
        shift=offset,
        scale=factor,
        error=_ratio(factor * values - exact, exact),
        max_error=_ratio(np.abs(factor * values - exact).max(), np.abs(exact).max()),
        position_error=peaks.position_error(pairs),
        intensity_error=_ratio(heights - wanted, wanted) if pairs else math.nan,
        peaks=pairs,
        zero_phonon_line=peaks.zero_phonon_line(own, found[0], other, expected[0]) if found and expected else None,
        reading=tuple(notes),
        warnings=tuple(warnings),
    )


def _warnings_about(spectrum: Loaded, signal: str, curve: Curve) -> list[str]:
    warnings: list[str] = []
    if isinstance(spectrum, Measured):
        warnings += spectrum.warnings
    elif spectrum.status == "approximate":
        warnings.append(f"{name_of(spectrum)} is approximate: it comes from Redfield theory.")
    elif spectrum.status == "not converged":
        warnings.append(f"{name_of(spectrum)} is not converged, so the differences include its error.")
    if signal in G_FACTORS:
        warnings += gap_warnings(spectrum, signal, curve.values)
    return warnings


def _ratio(above: Reals, below: Reals) -> float:
    """Σ|above| / Σ|below|, which is 0 if both vanish."""
    if not below.any():
        return math.inf if above.any() else 0.0
    return float(np.abs(above).sum() / np.abs(below).sum())


def _common_grid(curve: Curve, reference: Curve) -> Reals:
    """The points of the coarser curve where both exist, since it is the finer one that can be interpolated well.

    Points in a gap of the finer curve are left out.
    """
    if not len(reference.places):
        return reference.places
    own, other = curve.within(*reference.ends).places, reference.within(*curve.ends).places
    grid, finer = (own, reference.places) if 2 <= len(own) < len(other) else (other, curve.places)
    if min(len(grid), len(finer)) < 3:
        return grid
    step = np.median(np.diff(finer))
    after = np.searchsorted(finer, grid).clip(1, len(finer) - 1)
    above, below = finer[after] - grid, grid - finer[after - 1]
    in_gap = above + below > GAP_STEPS * max(step, np.median(np.diff(grid)))
    return grid[~in_gap | (np.minimum(above, below) < step / 2)]


def _best_scale(values: Reals, reference: Reals) -> float:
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


def _shifted(curve: Curve, shift: float, power: int) -> Curve:
    places = curve.places + shift
    return Curve(places, curve.values * _gain(places, shift, power))


def _gain(places: Reals, shift: float, power: int) -> Reals | float:
    """How a curve's factor ν̃^`power` changes when its line shape is moved by `shift` to these places."""
    if not (power and shift):
        return 1.0
    return np.divide(places, places - shift, out=np.zeros(len(places)), where=places > max(shift, 0)) ** power


def _shift_of_denominator(both: list[Loaded], signal: str, ends: tuple[float, float] | None) -> float:
    """A dissymmetry factor is flat across a band, so only its denominator can tell where the band is."""
    name = G_FACTORS[signal].denominator.name
    for each in both:
        if not holds(each, name):
            raise InputError(
                f"{name_of(each)} has no {name}, from which the shift of {signal} is found. "
                "Add that column, or leave out shift (--shift)."
            )
    return compare(both[0], both[1], signal=name, shift=True, scale=True, range=ends, molar=True).shift


def _best_shift(curve: Curve, reference: Curve, scaled: bool, power: int) -> float:
    """What to add to the curve's places to minimise its summed distance from the whole of the reference.

    Each of the highest maxima of the cross-correlation is refined, so a progression does not lock on the wrong peak.
    """
    from scipy.optimize import minimize_scalar
    from scipy.signal import correlate, find_peaks, peak_widths

    if min(len(curve.places), len(reference.places)) <= 2:
        return 0.0
    moved, fixed = curve.interpolant(), reference.interpolant()

    def distance(offset: float, centre: float = 0.0) -> float:
        shift = centre + offset
        values = np.nan_to_num(moved(reference.places - shift)) * _gain(reference.places, shift, power)
        factor = _best_scale(values, reference.values) if scaled else 1.0
        return float(np.abs(factor * values - reference.values).sum())

    both = (curve.places, reference.places)
    step = max(min(np.median(np.diff(places)) for places in both), max(map(np.ptp, both)) / MAX_POINTS)
    own, other = (np.arange(places[0], places[-1] + step / 2, step) for places in both)
    # The padding lets a maximum lie at either end.
    overlaps = np.pad(correlate(np.nan_to_num(fixed(other)), np.nan_to_num(moved(own))), 1)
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
