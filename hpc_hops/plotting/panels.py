"""What a figure of spectra shows: which curves, in which panels, on what scales and under which labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from hpc_hops.analysis.conversions import FORMS, Presentation, is_absorbed, is_counted
from hpc_hops.analysis.curves import Curve, curve_of, holds, stored_values
from hpc_hops.analysis.dissymmetry import G_FACTORS
from hpc_hops.analysis.inputs import Loaded, Source, checked_signals, load_spectra, name_of
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.spectra.measured import Measured
from hpc_hops.model.quantities import ABSORBANCE, LINESHAPE
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import shown_signals
from hpc_hops.plotting import style
from hpc_hops.wording import listed

# Each of these signals of emission is drawn in the panel of its counterpart in absorption. Any other has its own.
COUNTERPARTS = {"fluorescence": "absorption", "cpl": "cd", "g_lum": "g_abs"}
# Data that do not say whether they are molar are taken to be so if they are within this factor of the first result.
# Less than a tenth of a panel shows no shape, and scaling loses less than a wrong guess, since the legend tells of it.
MOLAR_LATITUDE = 10.0


def signals_to_draw(results: Sequence[ResultData], wanted: Sequence[str] | None) -> list[str]:
    """The `wanted` signals, or else all that any of the results has."""
    names = checked_signals(wanted)
    for name in names:
        if not any(holds(result, name) for result in results):
            stored_values(results[0], name)  # This refuses the signal, and says how to compute it.
    return names or [name for name in shown_signals() if any(name in result.signals for result in results)]


def with_data(
    results: Sequence[ResultData], data: Sequence[Source], names: list[str], reading: Mapping[str, Any]
) -> list[Loaded]:
    """The results, followed by the data, which are read and assigned to the signals that are drawn."""
    return load_spectra([*results, *data], reading, names, scaled=True)[0]


def emits(name: str) -> bool:
    """Whether this signal or dissymmetry factor is one of emitted light."""
    return G_FACTORS[name].denominator.emits if name in G_FACTORS else shown_signals()[name].emits


class Panels:
    """The curves of a figure, on the scales on which they are drawn. The options are those of `plot`.

    Attributes:
        spectra: The results, followed by the measured data. A spectrum's place in this list is its number.
        stack: The signals of each panel, from the top. With `separate`, no two signals share a panel.
        curves: For each signal, the curves of the spectra that have it, under their numbers.
        ends: The range of the abscissa.
        matched: The signal and number of each measured curve of no known scale. It gets the first result's height.
        has_both: Whether dashes must tell emission from absorption.
    """

    def __init__(
        self,
        spectra: list[Loaded],
        names: list[str],
        presentation: Presentation,
        range: tuple[float, float] | None,
        normalize: bool,
        separate: bool,
    ) -> None:
        self.spectra = spectra
        self.results = [each for each in spectra if isinstance(each, ResultData)]
        self.presentation = presentation
        self.normalize = normalize
        self.separate = separate
        for data in spectra:
            if isinstance(data, Measured) and not any(holds(data, name) for name in names):
                raise InputError(
                    f"{data.source} has {listed(data.columns, 'and')}, and none of the signals that are drawn. Choose "
                    "others, or if its heading is wrong set data_quantity (--data-quantity)."
                )

        stack: dict[str, list[str]] = {}
        for name in names:
            stack.setdefault(name if separate else COUNTERPARTS.get(name, name), []).append(name)
        self.stack = [sorted(shared, key=emits) for shared in stack.values()]
        absorbs = any(is_absorbed(name) or name == "g_abs" for name in names)
        self.has_both = absorbs and any(map(emits, names)) and not separate
        # Counts have no scale that a reader needs. A line shape keeps its own, unless it shares an axis with ε.
        shares_axis = any(is_counted(name) and COUNTERPARTS.get(name) in names for name in names)
        self._scales_emission = presentation.emission != LINESHAPE or (presentation.molar and shares_axis)

        self.curves = {
            name: {n: curve_of(each, name, self.presentation) for n, each in enumerate(spectra) if holds(each, name)}
            for name in names
        }
        self.ends = self._checked_ends(range)
        self.matched = {(name, n) for name in names for n in self.curves[name] if self._has_unknown_scale(name, n)}
        scale = self._emission_scale(shares_axis)
        self.curves = {name: self._scaled(name, scale if is_counted(name) else 1.0) for name in names}

    def _checked_ends(self, wanted: tuple[float, float] | None) -> tuple[float, float]:
        """The `wanted` range of the abscissa, or else that of the results. Every curve must show in it."""
        drawn = [(self.spectra[n], curve) for curves in self.curves.values() for n, curve in curves.items()]
        computed = [curve.ends for spectrum, curve in drawn if isinstance(spectrum, ResultData)]
        whole = min(map(min, computed)), max(map(max, computed))
        low, high = whole if wanted is None else checked_range(wanted)
        for spectrum, curve in drawn:
            if curve.places[0] > high or curve.places[-1] < low:
                remedy = "Name its axis with data_unit (--data-unit nm)." if wanted is None else "Change the range."
                raise InputError(
                    f"{name_of(spectrum)} covers {curve.extent(self.presentation.axis)}, outside the "
                    f"{low:.6g} to {high:.6g} that are drawn. {remedy}"
                )
        return low, high

    def _has_unknown_scale(self, name: str, number: int) -> bool:
        data = self.spectra[number]
        if isinstance(data, ResultData) or name in G_FACTORS:
            return False
        if self.presentation.quantity(name) != ABSORBANCE:
            return True
        if data.molar.get(name) is not None:
            return not data.molar[name]
        # Heights are taken where both exist, so that neither the range that is drawn nor a missing band decides.
        own, first = self.curves[name][number], self.curves[name][min(self.curves[name])]
        measured = own.within(*first.ends).height or own.height
        computed = first.within(*own.ends).height or first.height
        return not computed / MOLAR_LATITUDE <= measured <= computed * MOLAR_LATITUDE

    def _emission_scale(self, shares_axis: bool) -> float:
        """One factor for all computed emission, so that results keep their ratios, and CPL its ratio to fluorescence.

        It brings the first fluorescence to the height of its absorption if the two share an axis, and else to 1.
        """
        emitted = [name for name in self.curves if is_counted(name)]
        if not emitted or not self._scales_emission:
            return 1.0
        computed = ((each, name) for name in ("fluorescence", *emitted) for each in self.results if holds(each, name))
        first, name = next(computed)
        target = curve_of(first, "absorption", self.presentation).height if shares_axis else 1.0
        return (target or 1.0) / (curve_of(first, name, self.presentation).height or 1.0)

    def _scaled(self, name: str, scale: float) -> dict[int, Curve]:
        heights = {number: curve.within(*self.ends).height for number, curve in self.curves[name].items()}
        first_height = scale * heights[min(heights)]
        scaled = {}
        for number, curve in self.curves[name].items():
            if heights[number] and self.normalize:
                scaled[number] = curve.scaled(1 / heights[number])
            elif heights[number] and (name, number) in self.matched:
                scaled[number] = curve.scaled(first_height / heights[number] or 1.0)
            else:
                scaled[number] = curve.scaled(scale)
        return scaled

    def ordinate_label(self, names: list[str]) -> str:
        """The label of the panel with these signals. In a stack of low panels, a unit has a line of its own."""
        titles, units = zip(*(self._title_and_unit(name) for name in names), strict=True)
        if len(names) == 2 and units[0] == units[1]:
            title = f"{titles[0]}, {titles[1].replace('Fluorescence', 'fluorescence')}"
            return f"{title}\n({units[0]})" if units[0] else title
        gap = "\n" if len(names) == 1 and len(self.stack) > 1 else " "
        return "\n".join(f"{title}{gap}({unit})" if unit else title for title, unit in zip(titles, units, strict=True))

    def _title_and_unit(self, name: str) -> tuple[str, str]:
        if name in G_FACTORS:
            return f"$g_{{{name.removeprefix('g_')}}}$", "norm." if self.normalize else ""
        signal, units = shown_signals()[name], self.presentation.units
        form = FORMS.get(self.presentation.quantity(name))
        if form is None:
            title = style.capitalized(signal.title)
            unit = "" if units.natural else signal.unit(units)
        else:
            title = f"{signal.molar_title} per {form.per}" if form.per else signal.molar_title
            unit = form.unit
        if self.normalize:
            return title, "norm."
        return title, "scaled" if is_counted(name) and self._scales_emission else style.typeset(unit)
