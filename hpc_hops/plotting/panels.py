"""What a figure of spectra shows: which curves, in which panels, and on what scales."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_hops.analysis import counts, curves
from hpc_hops.analysis.arguments import checked_signals
from hpc_hops.analysis.curves import Curve, Measured, Source
from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.quantities import COUNTS, LINESHAPE, POWERS
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import ABSORPTION, FLUORESCENCE, shown_signals
from hpc_hops.model.units import Units
from hpc_hops.wording import listed

# The signal in whose panel each one of the excited state is drawn.
BESIDE = {"fluorescence": "absorption", "cpl": "cd", "g_lum": "g_abs"}
# Data that do not say whether they are molar are taken to be so if they are within this factor of the first result.
# Less than a tenth of a panel shows no shape, and scaling loses less than a wrong guess, since the legend tells of it.
MOLAR_LATITUDE = 10.0


@dataclass(frozen=True, eq=False)
class Panels:
    """`curves` has, for each signal, the curves under the numbers of the `items` that have one. Results come first.

    `unit` and `ends` are those of the axis, and `quantity` is that of the emission. Signals that are `apart` each have
    a panel of their own. `fitted` has the signal and number of each curve that is measured on no known scale, and so
    gets the height of the first result's.
    """

    items: list[ResultData | Measured]
    curves: dict[str, dict[int, Curve]]
    unit: str
    ends: tuple[float, float]
    units: Units
    molar: bool
    normalize: bool
    quantity: str
    apart: bool = False
    fitted: frozenset[tuple[str, int]] = frozenset()

    @property
    def results(self) -> list[ResultData]:
        return [item for item in self.items if isinstance(item, ResultData)]

    @property
    def stack(self) -> list[list[str]]:
        """The signals of each panel, with emission second."""
        panels: dict[str, list[str]] = {}
        for name in self.curves:
            panels.setdefault(name if self.apart else BESIDE.get(name, name), []).append(name)
        return [sorted(names, key=BESIDE.__contains__) for names in panels.values()]

    @property
    def mixed(self) -> bool:
        """Whether the figure has both absorption and emission."""
        return not self.apart and len({name in BESIDE for name in self.curves}) == 2

    @property
    def emission_is_scaled(self) -> bool:
        """A line shape keeps its values, unless it must share an axis with a molar coefficient."""
        shared = any(counts.emits(name) and BESIDE[name] in self.curves for name in self.curves)
        return self.quantity != LINESHAPE or (self.molar and shared)


def gather(
    results: Sequence[ResultData], data: Sequence[Source], signals: Sequence[str] | None, reading: Mapping[str, Any]
) -> tuple[list[ResultData | Measured], list[str]]:
    """The results and the data, each column of which now has its signal; and the signals to be drawn."""
    unit = results[0].job.units.energy
    items = curves.with_likely_units([curves.load(source, reading) for source in (*results, *data)], unit)
    names = checked_signals(signals) or [name for name in shown_signals() if any(name in r.signals for r in results)]
    for name in names:
        if not any(curves.holds(result, name) for result in results):
            curves.values_of(results[0], name, molar=False)  # Refuses a signal that was not computed.
    return [curves.assigned(each, names, unit, True) if isinstance(each, Measured) else each for each in items], names


def panels_of(
    items: list[ResultData | Measured],
    names: list[str],
    unit: str,
    range: tuple[float, float] | None,
    molar: bool,
    normalize: bool,
    quantity: str | None,
) -> Panels:
    """From what `gather` gives. The other arguments are those of `plot`."""
    results = [item for item in items if isinstance(item, ResultData)]
    data, units = [item for item in items if isinstance(item, Measured)], results[0].job.units
    for item in data:
        if not any(curves.holds(item, name) for name in names):
            raise InputError(
                f"{item.source} has {listed(item.columns, 'and')}, and none of the signals that are drawn. Choose "
                "others, or if its heading is wrong set data_quantity (--data-quantity)."
            )
    counted = any(item.quantities.get(name) in (*COUNTS, *POWERS) for item in data for name in names)
    quantity = counts.chosen_quantity(quantity, counts.along(unit) if molar or counted else LINESHAPE, names)
    found = {
        name: {
            number: curves.curve_of(item, name, unit, molar, units, quantity)
            for number, item in enumerate(items)
            if curves.holds(item, name)
        }
        for name in names
    }
    panels = Panels(items, found, unit, _ends(found, items, range, unit), units, molar, normalize, quantity)
    fitted = ((name, number) for name in names for number in found[name] if _is_fitted(panels, name, number))
    panels, scale = replace(panels, fitted=frozenset(fitted)), _emission_scale(panels, results)
    return replace(panels, curves={name: _scaled(panels, name, scale if counts.emits(name) else 1.0) for name in names})


def _ends(
    found: dict[str, dict[int, Curve]],
    items: list[ResultData | Measured],
    wanted: tuple[float, float] | None,
    unit: str,
) -> tuple[float, float]:
    """The range of the axis, which by default is that of the results. Every curve must show in it."""
    drawn = [(items[number], curve) for shown in found.values() for number, curve in shown.items()]
    spans = np.array([curve.places[[0, -1]] for item, curve in drawn if isinstance(item, ResultData)])
    low, high = (spans.min(), spans.max()) if wanted is None else checked_range(wanted)
    for item, curve in drawn:
        if curve.places[0] > high or curve.places[-1] < low:
            remedy = "Change the range." if wanted else "Name its axis with data_unit (--data-unit nm)."
            raise InputError(
                f"{curves.name_of(item)} covers {curve.places[0]:.6g} to {curve.places[-1]:.6g} {unit}, outside the "
                f"{low:.6g} to {high:.6g} that are drawn. {remedy}"
            )
    return low, high


def _is_fitted(panels: Panels, name: str, number: int) -> bool:
    item, shown = panels.items[number], panels.curves[name]
    if isinstance(item, ResultData) or name in FACTORS:
        return False
    if not panels.molar or counts.emits(name):
        return True
    if (molar := item.molar.get(name)) is not None:
        return not molar
    # Where both exist, so that neither the range that is drawn nor a band that was not computed decides.
    data, first = shown[number], shown[min(shown)]
    measured, computed = (one.within(*other.places[[0, -1]]).height for one, other in ((data, first), (first, data)))
    measured, computed = measured or data.height, computed or first.height
    return not computed / MOLAR_LATITUDE <= measured <= computed * MOLAR_LATITUDE


def _emission_scale(panels: Panels, results: list[ResultData]) -> float:
    """One factor for all computed emission, so that results keep their ratios, and CPL its ratio to the fluorescence.

    It brings the first fluorescence to the height of its absorption if the two sides share a panel, and else to 1.
    """
    emitted = [name for name in panels.curves if counts.emits(name)]
    if not emitted or not panels.emission_is_scaled:
        return 1.0
    first = next(result for result in results if FLUORESCENCE.name in result.signals)
    absorbed, height = (
        curves.curve_of(first, signal.name, panels.unit, panels.molar, panels.units, panels.quantity).height
        for signal in (ABSORPTION, FLUORESCENCE)
    )
    shared = any(BESIDE[name] in panels.curves for name in emitted)
    return (absorbed if shared and absorbed else 1.0) / (height or 1.0)


def _scaled(panels: Panels, name: str, scale: float) -> dict[int, Curve]:
    shown = panels.curves[name]
    tops = {number: curve.within(*panels.ends).height for number, curve in shown.items()}
    scaled = {}
    for number, curve in shown.items():
        factor = scale
        if tops[number] and (panels.normalize or (name, number) in panels.fitted):
            factor = (1.0 if panels.normalize else scale * tops[min(tops)] or tops[number]) / tops[number]
        scaled[number] = Curve(curve.places, curve.values * factor)
    return scaled
