"""One signal along one axis, taken from a result or from measured data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_hops.analysis.conversions import Presentation, convert_axis, is_absorbed, is_counted, quantity_factor
from hpc_hops.analysis.dissymmetry import G_FACTORS, dissymmetry
from hpc_hops.analysis.inputs import Loaded, axis_of, name_of
from hpc_hops.arrays import Flags, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.quantities import ABSORBANCE, LINESHAPE
from hpc_hops.model.signals import shown_signals
from hpc_hops.model.units import Units
from hpc_hops.wording import listed

ROUNDING = 1e-12  # A change of units may move a place by this share of itself.


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` at `places`, which rise strictly. A value is NaN in a gap, or where a ratio is undefined."""

    places: Reals
    values: Reals

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.places[0]), float(self.places[-1])

    @property
    def height(self) -> float:
        return float(np.abs(np.nan_to_num(self.values)).max(initial=0.0))

    def without_gaps(self) -> Curve:
        known = ~np.isnan(self.values)
        return Curve(self.places[known], self.values[known])

    def within(self, low: float, high: float) -> Curve:
        inside = _is_between(self.places, low, high)
        return Curve(self.places[inside], self.values[inside])

    def scaled(self, factor: float) -> Curve:
        return Curve(self.places, factor * self.values)

    def extent(self, unit: str) -> str:
        """The range of the curve in words, for a message."""
        return f"{self.places[0]:.6g} to {self.places[-1]:.6g} {unit}"

    def interpolant(self) -> Callable[[Reals], Reals]:
        """A cubic spline through each stretch between the gaps. It is NaN outside those stretches."""
        from scipy.interpolate import CubicSpline

        stretches = np.ma.clump_unmasked(np.ma.masked_invalid(self.values))
        pieces = [(self.places[stretch], self.values[stretch]) for stretch in stretches]
        splines = [(x[0], x[-1], CubicSpline(x, y) if len(x) > 1 else np.poly1d(y)) for x, y in pieces]

        def values_at(places: Reals) -> Reals:
            values = np.full(len(places), np.nan)
            for low, high, spline in splines:
                inside = _is_between(places, low, high)
                values[inside] = spline(places[inside])
            return values

        return values_at


def _is_between(places: Reals, low: float, high: float) -> Flags:
    slack = ROUNDING * np.abs(places).max(initial=0.0)
    return (places >= low - slack) & (places <= high + slack)


def holds(spectrum: Loaded, name: str) -> bool:
    """Whether `curve_of` can give this signal."""
    if isinstance(spectrum, Measured):
        return name in spectrum.columns
    return _needed_signal(name) in (*spectrum.signals, "dispersion")


def _needed_signal(name: str) -> str:
    return G_FACTORS[name].numerator.name if name in G_FACTORS else name


def stored_values(result: ResultData, name: str) -> Reals:
    """A line shape as the result holds it, or a dissymmetry factor. A signal that was not computed is refused."""
    if not holds(result, name):
        needed = _needed_signal(name)
        raise InputError(f'{result.job.source} has no {needed}. Run it again with "{needed}" in spectrum.signals.')
    if name in G_FACTORS:
        return dissymmetry(result, name)
    return result.dispersion if name == "dispersion" else result.signals[name]


def presented_values(result: ResultData, name: str, presentation: Presentation) -> Reals:
    """A signal on the result's own frequencies, as the quantity that the presentation asks for."""
    values = stored_values(result, name)
    if name in G_FACTORS:
        return values
    signal, quantity, job = shown_signals()[name], presentation.quantity(name), result.job
    if quantity == LINESHAPE:
        return values * signal.rescaling(job.units, presentation.units)
    return values * quantity_factor(signal, quantity, result.frequency, job.units, job.source)


def curve_of(spectrum: Loaded, name: str, presentation: Presentation) -> Curve:
    """A signal as the presentation shows it. Measured data must have gone through `assign_signals`."""
    if isinstance(spectrum, Measured):
        values = _presented_column(spectrum, name, presentation)
    else:
        values = presented_values(spectrum, name, presentation)
    places, unit = axis_of(spectrum)
    places = convert_axis(places, unit or presentation.units.energy, presentation.axis, name_of(spectrum))
    # The places are sorted, and the values at a repeated place are averaged.
    exists = np.isfinite(places)
    distinct, numbers = np.unique(places[exists], return_inverse=True)
    return Curve(distinct, np.bincount(numbers, values[exists]) / np.bincount(numbers))


def measured_quantity(data: Measured, name: str, units: Units) -> str | None:
    """The quantity whose factor of ν̃ a measured column has, or None if its values are to be taken as they stand."""
    stated = data.quantities.get(name)
    if is_counted(name):
        return stated
    if stated is None or units.natural or not is_absorbed(name):
        return None
    # No measurement has frequencies that are not positive. Other programs give their line shapes along such an axis.
    return ABSORBANCE if stated != LINESHAPE and data.places.min() > 0 else LINESHAPE


def _presented_column(data: Measured, name: str, presentation: Presentation) -> Reals:
    """The measured values lose the factor of the quantity that was measured, and get that of the one that is shown."""
    if name not in data.columns:
        raise InputError(
            f"{data.source} has {listed(data.columns, 'and')} but no {name}. Choose another signal. If its heading "
            "is wrong, set data_columns (--data-columns) and data_quantity (--data-quantity)."
        )
    units = presentation.units
    measured, wanted = measured_quantity(data, name, units), presentation.quantity(name)
    if measured is None or measured == wanted:
        return data.columns[name]
    frequencies = convert_axis(data.places, data.unit or units.energy, units.energy, data.source)
    if not (frequencies > 0).all():
        raise InputError(
            f"{data.source}: {measured} can become {wanted} only along a positive axis, but this one reaches "
            f"{data.places.min():g}. Remove those rows, or correct data_quantity (--data-quantity)."
        )
    new = quantity_factor(shown_signals()[name], wanted, frequencies, units, data.source)
    old = quantity_factor(shown_signals()[name], measured, frequencies, units, data.source)
    return data.columns[name] * new / old
