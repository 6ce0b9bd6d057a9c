"""Measures of the difference between two spectra."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_hops.analysis import align, conversions, inputs
from hpc_hops.analysis.conversions import Presentation, is_counted
from hpc_hops.analysis.curves import Curve, curve_of, holds, measured_quantity
from hpc_hops.analysis.dissymmetry import G_FACTORS, gap_warnings
from hpc_hops.analysis.inputs import Loaded, Source, name_of
from hpc_hops.analysis.peaks import Peak, peaks_of
from hpc_hops.arrays import Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.quantities import ABSORBANCE, LINESHAPE
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import shown_signals
from hpc_hops.model.units import Units

SHAPE_REACH = 3.0  # The shape of the zero-phonon line is judged within so many half widths of its maximum.
SHIFT_ROUNDS = 3  # A shift changes any factor of ν̃, and that changes the best shift. Each round gains two digits.
OTHER_SCALE = 2.0  # Spectra whose sizes differ by this factor are taken to be on different scales.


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
    signal = inputs.checked_signal(signal)
    if not isinstance(shift, bool | np.bool_) or not isinstance(scale, bool | np.bool_):
        raise InputError("shift and scale say whether to fit these two. Give True or False.")
    both = [inputs.load_spectrum(source, reading) for source in (spectrum, reference)]
    units = _common_units(both)
    both = [
        inputs.assign_signals(each, [signal], units.energy, scale) if isinstance(each, Measured) else each
        for each in inputs.with_likely_units(both, units.energy)
    ]
    measured = [each for each in both if isinstance(each, Measured)]
    presentation = _presentation(both, signal, units, molar, quantity)
    own, other = (curve_of(each, signal, presentation) for each in both)
    warnings = [*_warnings_about(both[0], signal, own), *_warnings_about(both[1], signal, other)]

    if signal in G_FACTORS:
        wanted = other.within(*checked_range(range))
        offset = _shift_of_denominator(both, signal, range) if shift else 0.0
        own = _shifted(own, offset, power=1)
    else:
        own, other = own.without_gaps(), other.without_gaps()
        wanted = other.within(*checked_range(range))
        power = conversions.wavenumber_power(shown_signals()[signal], presentation.quantity(signal))
        offset = _best_shift(own, wanted, scale, power) if shift else 0.0
        own = _shifted(own, offset, power)

    grid = align.common_grid(own, wanted)
    if not len(grid):
        raise InputError(
            f"{name_of(both[0])} covers {own.extent(units.energy)} and {name_of(both[1])} covers "
            f"{other.extent(units.energy)}, so they share no point{' in the range' if range else ''}. "
            "If measured data has another axis, name it with data_unit (--data-unit nm)."
        )
    values, exact = align.interpolant(own)(grid), align.interpolant(other)(grid)
    defined = ~np.isnan(values + exact)
    if not defined.any():
        raise InputError(
            f"{signal} is nowhere defined in both {name_of(both[0])} and {name_of(both[1])}: the "
            f"{G_FACTORS[signal].denominator.name} is negligible in one or the other. Choose a range in which both "
            "have a band."
        )
    grid, values, exact = grid[defined], values[defined], exact[defined]
    factor = align.best_scale(values, exact) if scale else 1.0
    if not scale and not 1 / OTHER_SCALE < _ratio(np.abs(values).sum(), np.abs(exact).sum()) < OTHER_SCALE:
        warnings += _advice_on_scale(measured, signal, units)

    # Peaks are looked for in each curve's own points, which no interpolation has blurred.
    ends = align.padded_range(grid)
    own, other = own.scaled(factor).within(*ends), other.within(*ends)
    found, expected = ([], []) if signal in G_FACTORS else (peaks_of(own), peaks_of(other))
    pairs = _paired(found, expected)

    notes = [line for data in measured for line in data.reading]
    if is_counted(signal):
        notes.append(f"{signal} is compared as {presentation.emission}")
    elif _has_absorbance(measured, signal, units):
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
        error=_relative_error(factor * values, exact),
        max_error=_ratio(np.abs(factor * values - exact).max(), np.abs(exact).max()),
        position_error=_position_error(pairs),
        intensity_error=_intensity_error(pairs),
        peaks=pairs,
        zero_phonon_line=_zero_phonon_line(own, found[0], other, expected[0]) if found and expected else None,
        reading=tuple(notes),
        warnings=tuple(warnings),
    )


def _common_units(spectra: list[Loaded]) -> Units:
    """The units of the first result, or else the first unit of energy that measured data state."""
    for each in spectra:
        if isinstance(each, ResultData):
            return each.job.units
    stated = [each.unit for each in spectra if isinstance(each, Measured) and each.unit not in (None, "nm")]
    return Units(conversions.axis_unit(stated[0] if stated else None, "cm-1"))


def _presentation(spectra: list[Loaded], signal: str, units: Units, molar: bool, quantity: str | None) -> Presentation:
    """By default a signal is compared as the quantity that was measured. If both were, the reference decides."""
    measured = [each for each in spectra if isinstance(each, Measured)]
    if _has_absorbance(measured, signal, units):
        molar = True
        remedy = ' If the data are a line shape, set data_quantity (--data-quantity) to "lineshape".'
        for result in (each for each in spectra if isinstance(each, ResultData)):
            job = result.job
            conversions.true_wavenumbers(result.frequency, job.units, job.source, "measured absorbances", remedy)
    default = conversions.counts_along(units.energy) if molar else LINESHAPE
    if measured and is_counted(signal):
        default = measured[-1].quantities.get(signal) or default
    return Presentation(units.energy, units, molar, conversions.emission_quantity(quantity, default, [signal]))


def _has_absorbance(measured: list[Measured], signal: str, units: Units) -> bool:
    return any(measured_quantity(data, signal, units) == ABSORBANCE for data in measured)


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


def _advice_on_scale(measured: list[Measured], signal: str, units: Units) -> list[str]:
    """The likely reason why two spectra differ much in size, if there is one."""
    if measured and is_counted(signal):
        return ["Measured emission has no absolute scale. Fit one with scale (--scale)."]
    if _has_absorbance(measured, signal, units) and not all(data.molar.get(signal) for data in measured):
        return ["An absorbance is ε times the concentration and the path. Fit that with scale (--scale)."]
    return []


def _shifted(curve: Curve, shift: float, power: int) -> Curve:
    """Move the line shape in a curve that has the factor ν̃^`power`. That factor is taken at the new place."""
    places = curve.places + shift
    if not (power and shift):
        return Curve(places, curve.values)
    ratios = np.divide(places, curve.places, out=np.zeros(len(places)), where=np.minimum(places, curve.places) > 0)
    return Curve(places, curve.values * ratios**power)


def _best_shift(curve: Curve, reference: Curve, scaled: bool, power: int) -> float:
    shift = 0.0
    if min(len(curve.places), len(reference.places)) > 2:
        for _ in range(SHIFT_ROUNDS if power else 1):
            shift += align.best_shift(_shifted(curve, shift, power), reference, scaled)
    return shift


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


def _ratio(difference: float, size: float) -> float:
    if not size:
        return math.inf if difference else 0.0
    return float(difference / size)


def _relative_error(values: Reals, exact: Reals) -> float:
    return _ratio(np.abs(values - exact).sum(), np.abs(exact).sum())


def _paired(found: list[Peak], expected: list[Peak]) -> tuple[PeakPair, ...]:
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


def _position_error(pairs: tuple[PeakPair, ...]) -> float:
    whole = [pair for pair in pairs if math.isfinite(pair.position + pair.reference_position)]
    distances = [abs(pair.position - pair.reference_position) for pair in whole]
    return float(np.average(distances, weights=[abs(pair.reference_height) for pair in whole])) if whole else math.nan


def _intensity_error(pairs: tuple[PeakPair, ...]) -> float:
    if not pairs:
        return math.nan
    heights, expected = np.nan_to_num([(pair.height, pair.reference_height) for pair in pairs]).T
    return _relative_error(heights, expected)


def _zero_phonon_line(curve: Curve, peak: Peak, reference: Curve, expected: Peak) -> ZeroPhononLine:
    shape_error = math.nan
    if math.isfinite(expected.half_width):
        reach = SHAPE_REACH * expected.half_width
        below = min(reach, peak.position - curve.places[0], expected.position - reference.places[0])
        above = min(reach, curve.places[-1] - peak.position, reference.places[-1] - expected.position)
        detunings = np.linspace(-below, above, 201)
        shape = align.interpolant(curve)(peak.position + detunings) / peak.height
        exact = align.interpolant(reference)(expected.position + detunings) / expected.height
        shape_error = _relative_error(shape, exact)
    return ZeroPhononLine(
        peak.position, expected.position, peak.fwhm, expected.fwhm, peak.asymmetry, expected.asymmetry, shape_error
    )
