"""One signal along one axis, taken from a result, a measured file or a pair of arrays."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.analysis import axes, counts
from hpc_hops.analysis.dissymmetry import FACTORS, dissymmetry, measured_g_abs
from hpc_hops.arrays import Reals, as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.job.schema import MEASURED, OTHER_QUANTITIES
from hpc_hops.io.job.values import Unexpected, choice
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.read import read_result
from hpc_hops.io.spectra.measured import OPTICAL_NM, Measured, as_spectrum, read_spectrum
from hpc_hops.io.tables.table import Table
from hpc_hops.io.tables.text import HDF5_SIGNATURE, first_bytes
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.model.quantities import ABSORBANCE, ABSORBED, LINESHAPE, POWERS, QUANTITIES
from hpc_hops.model.signals import shown_signals
from hpc_hops.model.units import Units
from hpc_hops.runtime.storage.atomic import PathLike
from hpc_hops.runtime.storage.container import open_container
from hpc_hops.wording import listed, shown

Source = ResultData | Measured | PathLike | tuple[Any, ...]

# Each is a keyword with data_ before it.
OPTIONS = MEASURED | {"quantity": choice(*QUANTITIES, also=OTHER_QUANTITIES)}


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` at `places`, which rise strictly. They are NaN in a gap, or where a dissymmetry factor is undefined."""

    places: Reals
    values: Reals

    @property
    def height(self) -> float:
        return float(np.abs(np.nan_to_num(self.values)).max(initial=0.0))

    @property
    def defined(self) -> Curve:
        known = ~np.isnan(self.values)
        return Curve(self.places[known], self.values[known])

    def within(self, low: float, high: float) -> Curve:
        inside = (self.places >= low) & (self.places <= high)
        return Curve(self.places[inside], self.values[inside])


def load(source: Source, keywords: Mapping[str, Any], deviations: bool = False) -> ResultData | Measured:
    """A result if that is what `source` is or names, and otherwise measured data, read with the data_ keywords.

    With `deviations`, a third column or array may have the standard deviations of the values.
    """
    options: dict[str, Any] = _parsed(keywords) | {"deviations": deviations}
    if isinstance(source, ResultData | Measured):
        return source
    if isinstance(source, str | os.PathLike) and first_bytes(Path(source), MAX_DATA_BYTES).startswith(HDF5_SIGNATURE):
        with open_container(source, "readable HDF5 file", "Copy it again.") as file:
            ours = "format_version" in file.attrs or "checkpoint_version" in file.attrs
        if ours:
            return read_result(source)
    try:
        found = read_spectrum(source, **options) if isinstance(source, str | os.PathLike) else _arrays(source, options)
    except InputError as error:
        raise InputError(_in_own_terms(str(error))) from None
    return replace(found, warnings=tuple(map(_in_own_terms, found.warnings)))


def name_of(item: ResultData | Measured) -> str:
    return item.job.source if isinstance(item, ResultData) else item.source


def holds(item: ResultData | Measured, signal: str) -> bool:
    """Measured data must have been `assigned`."""
    if isinstance(item, Measured):
        return signal in item.columns
    return (FACTORS[signal][0].name if signal in FACTORS else signal) in (*item.signals, "dispersion")


def assigned(data: Measured, signals: list[str], assumed_unit: str, scaled: bool = False) -> Measured:
    """The data with a signal for each column, and a quantity for the emission among `signals`, which are those wanted.

    A column that names no signal is the one that its heading hints at, or else the first that its quantity can be.
    Emission that states no quantity was counted along the file's axis. Other such values are an absorbance if they are
    to be `scaled` and their axis is in nm, as a spectrometer gives them. `reading` tells of all this.
    """
    columns, quantities, molar, notes = dict(data.columns), dict(data.quantities), dict(data.molar), []
    emitted = list(filter(counts.emits, signals))
    if None in columns:
        signal = _signal_of(data, signals)
        columns[signal], quantities[signal] = columns.pop(None), quantities.pop(None)
        molar[signal] = molar.pop(None, None)
        if emitted and signal not in emitted:
            notes.append(f"values taken as {signal}; for emission, set data_quantity (--data-quantity)")
        if signal in ABSORBED and quantities[signal] is None and scaled:
            quantities[signal] = ABSORBANCE if data.unit == "nm" else None
            other = LINESHAPE if quantities[signal] else ABSORBANCE
            taken = "an absorbance, from the axis" if quantities[signal] else "they stand"
            notes.append(f"values taken as {taken}; if they are {other}, set data_quantity (--data-quantity)")
    for signal in emitted:
        if signal in columns and quantities[signal] not in (*counts.QUANTITIES, *POWERS):
            quantities[signal] = counts.along(data.unit or assumed_unit)
            notes.append(
                f"{signal} taken as {quantities[signal]}, from the axis; if not, set data_quantity (--data-quantity)"
            )
        elif signal in columns:
            notes.append(f"{signal} taken as {quantities[signal]}")
    if "g_abs" in signals and "g_abs" not in columns and (ratio := measured_g_abs(data)) is not None:
        columns["g_abs"], quantities["g_abs"] = ratio, None
        notes.append("g_abs taken as ΔA / A")
    start = "  " if data.from_file else f"{data.source}: "
    reading = (*(data.reading if data.from_file else ()), *(start + note for note in notes))
    return replace(data, columns=columns, quantities=quantities, reading=reading, molar=molar)


def _signal_of(data: Measured, wanted: list[str]) -> str:
    """That of the column under None."""
    quantity = data.quantities[None]
    measures = QUANTITIES[quantity or LINESHAPE].signals
    if not (possible := [signal for signal in wanted if signal in measures]):
        kind = f"emission and not {wanted[0]}" if counts.emits(measures[0]) else f"no measure of {wanted[0]}"
        raise InputError(
            f"{data.source} holds {quantity}, which is {kind}. Choose the signal {listed(measures)}, or another "
            "data_quantity (--data-quantity)."
        )
    if data.hint in possible:
        return str(data.hint)
    return next((signal for signal in possible if counts.emits(signal) and counts.emits(data.hint or "")), possible[0])


def has_molar_shape(data: Measured, signal: str) -> bool:
    """Whether the values are known to be proportional to ε or Δε, which have a factor of ν̃ that the signal lacks.

    No measurement has frequencies that are not positive. Those are relative, as other programs give their line shapes.
    """
    return signal in ABSORBED and data.quantities.get(signal) not in (None, LINESHAPE) and bool(data.places.min() > 0)


def with_likely_units(items: list[ResultData | Measured], unit: str) -> list[ResultData | Measured]:
    """A file that states no unit is in `unit`, unless it meets the other spectra only if it is in nm."""
    known = [
        (item.frequency, item.job.units.energy) if isinstance(item, ResultData) else (item.places, item.unit)
        for item in items
    ]
    spans = [axes.convert(places, own, unit, "") for places, own in known if own and "natural" not in (own, unit)]

    def meets(places: Reals) -> bool:
        return any(places.min() <= np.nanmax(span) and np.nanmin(span) <= places.max() for span in spans)

    def settled(item: ResultData | Measured) -> ResultData | Measured:
        if isinstance(item, ResultData) or item.unit or not item.from_file or not spans or meets(item.places):
            return item
        optical = OPTICAL_NM[0] <= item.places.min() and item.places.max() <= OPTICAL_NM[1]
        if not (optical and meets(axes.convert(item.places, "nm", unit, item.source))):
            return item
        warning = (
            f"{item.source} states no unit, and was taken to be in nm. Confirm that with data_unit (--data-unit nm)."
        )
        return replace(item, unit="nm", warnings=(*item.warnings, warning))

    return list(map(settled, items))


def values_of(result: ResultData, signal: str, molar: bool, quantity: str = LINESHAPE) -> Reals:
    """A signal on the result's own frequencies, in the job's units or molar; if it is emission, as `quantity`."""
    if signal in FACTORS:
        return dissymmetry(result, signal)
    values = result.dispersion if signal == "dispersion" else result.signals.get(signal)
    if values is None:
        raise InputError(f'{result.job.source} has no {signal}. Run it again with "{signal}" in spectrum.signals.')
    kind, units, source = shown_signals()[signal], result.job.units, result.job.source
    if kind.emits:
        return values * counts.factor(kind, quantity, result.frequency, units, source)
    return axes.molar(kind, result.frequency, values, units, source) if molar else values


def in_job_units(signal: str, molar: bool, quantity: str) -> bool:
    """Whether `values_of` gives the signal as it is stored."""
    return signal not in FACTORS and (quantity == LINESHAPE if counts.emits(signal) else not molar)


def curve_of(item: ResultData | Measured, signal: str, unit: str, molar: bool, units: Units, quantity: str) -> Curve:
    """A signal along the axis `unit`. Line shapes are brought to `units`, so that results compare.

    Measured data must have been `assigned`.
    """
    if isinstance(item, Measured):
        return _measured_curve(item, signal, unit, molar, units, quantity)
    own, values = item.job.units, values_of(item, signal, molar, quantity)
    if in_job_units(signal, molar, quantity):
        values = values * shown_signals()[signal].rescaling(own, units)
    return _ordered(axes.convert(item.frequency, own.energy, unit, item.job.source), values)


def _measured_curve(data: Measured, signal: str, unit: str, molar: bool, units: Units, quantity: str) -> Curve:
    """The values lose the factor of ν̃ of what was measured, and get that of what is shown.

    An absorbance is not a density, so a change of axis has no Jacobian.
    """
    if signal not in data.columns:
        raise InputError(
            f"{data.source} has {listed(data.columns, 'and')} but no {signal}. Choose another signal. If its heading "
            "is wrong, set data_columns (--data-columns) and data_quantity (--data-quantity)."
        )
    values, own, measured = data.columns[signal], data.unit or units.energy, data.quantities[signal]
    if signal in ABSORBED and measured and not units.natural:
        measured, quantity = (ABSORBANCE if each else LINESHAPE for each in (has_molar_shape(data, signal), molar))
    elif not counts.emits(signal):
        measured = quantity
    if measured != quantity:
        frequencies, kind = axes.convert(data.places, own, units.energy, data.source), shown_signals()[signal]
        if not (frequencies > 0).all():
            raise InputError(
                f"{data.source}: {measured} can become {quantity} only along a positive axis, but this one reaches "
                f"{data.places.min():g}. Remove those rows, or correct data_quantity (--data-quantity)."
            )
        new, old = (
            axes.molar(kind, frequencies, np.ones(len(values)), units, data.source)
            if each == ABSORBANCE
            else counts.factor(kind, str(each), frequencies, units, data.source)
            for each in (quantity, measured)
        )
        values = values * new / old
    return _ordered(axes.convert(data.places, own, unit, data.source), values)


def _ordered(places: Reals, values: Reals) -> Curve:
    """Sorted, with the mean of the values at a repeated place."""
    exists = np.isfinite(places)
    distinct, numbers = np.unique(places[exists], return_inverse=True)
    return Curve(distinct, np.bincount(numbers, values[exists]) / np.bincount(numbers))


def _parsed(keywords: Mapping[str, Any]) -> dict[str, Any]:
    options = {}
    for keyword, value in keywords.items():
        name = keyword.removeprefix("data_")
        if name == keyword or name not in OPTIONS:
            raise TypeError(
                f"{keyword!r} is no keyword here. Those for data are "
                f"{listed((f'data_{name}' for name in OPTIONS), 'and')}."
            )
        try:
            if value is not None:
                options[name] = axes.axis_unit(value, "") if name == "unit" else OPTIONS[name](value)
        except Unexpected as problem:
            raise InputError(f"{keyword} (--{keyword.replace('_', '-')}) {problem}") from None
    return options


def _in_own_terms(message: str) -> str:
    """The reader's advice names the keys of a job, which here are keywords and options."""
    keys = dict.fromkeys(
        filter(None, map("".join, re.findall(rf"`({'|'.join(OPTIONS)})`|\b({'|'.join(OPTIONS)}) = ", message)))
    )
    spelt = [f"data_{key} (--data-{key.replace('_', '-')})" for key in keys]
    return f"{message.replace(' beside `file`', '')} Here that is {listed(spelt, 'and')}." if spelt else message


def _arrays(pair: Any, options: dict[str, Any]) -> Measured:
    """Masked points count as NaN. The names of pandas' objects count as headings."""
    if hasattr(pair, "reset_index"):
        frame = pair if pair.ndim == 2 and pair.shape[1] > 1 else pair.reset_index()
        pair = [column for _, column in frame.items()]
    try:
        complete = 2 <= len(pair) <= 2 + options["deviations"]
        data = np.column_stack([_floats(column) for column in pair]) if complete else np.empty(0)
    except (TypeError, ValueError):
        data = np.empty(0)
    if not data.size:
        raise InputError(
            f"A spectrum is a Result, a path, or a pair (axis, values) of real arrays of one length, not {shown(pair)}."
        )
    labels = tuple(name if isinstance(name := getattr(column, "name", ""), str) else "" for column in pair)
    table = Table(data, np.arange(1, len(data) + 1), labels, source="data")
    found = as_spectrum(table, True, *map(options.get, ("unit", "quantity", "factor", "medium")))
    return replace(found, from_file=False)


def _floats(column: Any) -> Reals:
    values = np.ma.asarray(as_numpy(column))
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise TypeError
    return np.asarray(np.ma.filled(values.astype(float), np.nan))
