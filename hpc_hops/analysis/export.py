"""Spectra as CSV."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_hops.aggregate.signals import shown_signals
from hpc_hops.analysis import axes, counts
from hpc_hops.analysis.arguments import as_result, checked_signals, paths_among
from hpc_hops.analysis.curves import in_job_units, values_of
from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.files.emitted import LINESHAPE
from hpc_hops.model.arrays import Reals
from hpc_hops.model.units import Units
from hpc_hops.results.atomic import PathLike, check_writable, replacing
from hpc_hops.results.result import Result


def export(
    result: Result | PathLike,
    output: PathLike | None = None,
    *,
    unit: str | None = None,
    molar: bool = False,
    quantity: str | None = None,
    signals: Sequence[str] | None = None,
) -> dict[str, Reals]:
    """The columns of a result or result file under their headings, written as CSV if `output` is given.

    They are the axis, each signal and the dispersion, in the order of the job's frequencies. `unit`, such as "eV" or
    "nm", changes only the axis. `molar` gives ε and Δε in M⁻¹ cm⁻¹ for a mole of aggregates, and emission as
    counts for each unit of the axis. `quantity` chooses that for itself: "lineshape", "counts-per-energy" or
    "counts-per-nm". `signals` chooses the columns, and may hold "g_abs" and "g_lum", which are NaN where undefined.
    """
    result = as_result(result)
    units = result.job.units
    unit = axes.axis_unit(unit, units.energy)
    places = axes.convert(result.frequency, units.energy, unit, result.job.source)
    exists = np.isfinite(places)
    columns = {f"{'wavelength' if unit == 'nm' else 'frequency'} ({unit})": places[exists]}
    names = checked_signals(signals) or [*result.signals, "dispersion"]
    quantity = counts.chosen_quantity(quantity, counts.along(unit) if molar else LINESHAPE, names)
    for name in names:
        columns[_heading(name, units, molar, quantity)] = values_of(result, name, molar, quantity)[exists]
    if output is not None:
        check_writable(output, paths_among(result))
        # No text of the user's goes into the file.
        rows = (map(_cell, row) for row in zip(*columns.values(), strict=True))
        with replacing(output) as temporary:
            temporary.write_text("".join(",".join(row) + "\n" for row in (columns, *rows)), encoding="ascii")
    return columns


def _cell(value: float) -> str:
    """repr is the shortest form that reads back exactly. A spreadsheet takes an empty cell for a gap, but not "nan"."""
    return "" if math.isnan(value) else repr(float(value))


def _heading(name: str, units: Units, molar: bool, quantity: str) -> str:
    if name in FACTORS:
        return name
    signal = shown_signals()[name]
    if in_job_units(name, molar, quantity):
        return f"{name} ({signal.unit(units)})"
    if signal.emits:
        return f"{signal.molar_name}{quantity.removeprefix('counts').replace('-', '_')} ({counts.UNITS[quantity]})"
    return f"{signal.molar_name} ({axes.MOLAR_UNIT})"
