"""One signal along one axis, taken from a result, a measured file or a pair of arrays."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.aggregate.signals import shown_signals
from hpc_hops.analysis import axes
from hpc_hops.errors import InputError
from hpc_hops.files.spectra import CHOICES, OPTICAL_NM, Measured, as_spectrum, read_spectrum
from hpc_hops.files.table import Table
from hpc_hops.files.text import HDF5_SIGNATURE, first_bytes
from hpc_hops.job.schema import FILE
from hpc_hops.job.values import Unexpected, choice
from hpc_hops.model.arrays import Reals
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.model.units import Units
from hpc_hops.model.wording import listed, shown
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.container import open_container
from hpc_hops.results.read import load_result
from hpc_hops.results.result import Result

Source = Result | Measured | PathLike | tuple[np.ndarray, np.ndarray]

# A job's options for a file, and what was measured. Each is a keyword with data_ before it.
OPTIONS = {name: parser for name, parser in FILE.items() if name not in ("file", "frame")} | {
    "quantity": choice(*CHOICES, also={"%T": "percent-transmittance", "T": "transmittance", "A": "absorbance"})
}


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` at `places`, which rise strictly."""

    places: Reals
    values: Reals

    def within(self, low: float, high: float) -> Curve:
        inside = (self.places >= low) & (self.places <= high)
        return Curve(self.places[inside], self.values[inside])


def load(source: Source, keywords: Mapping[str, Any]) -> Result | Measured:
    """A result if that is what `source` is or names, and otherwise measured data, read with the data_ keywords."""
    options = _parsed(keywords)
    if isinstance(source, Result | Measured):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_arrays(source, options)
    if first_bytes(Path(source), MAX_DATA_BYTES).startswith(HDF5_SIGNATURE):
        with open_container(source, "readable HDF5 file", "Copy it again.") as file:
            ours = "format_version" in file.attrs or "checkpoint_version" in file.attrs
        if ours:
            return load_result(source)
    try:
        found = read_spectrum(source, **options)
    except InputError as error:
        raise InputError(_in_own_terms(str(error))) from None
    return replace(found, warnings=tuple(map(_in_own_terms, found.warnings)))


def measured_curve(data: Measured, signal: str, assumed_unit: str, unit: str) -> Curve:
    """The values stay as they are: absorbance is not a density, so a change of axis has no Jacobian."""
    values = data.columns.get(signal, data.columns.get(None))
    if values is None:
        raise InputError(
            f"{data.source} has {listed(data.columns, 'and')} but no {signal}. "
            "Choose another signal, or name the columns with data_columns (--data-columns)."
        )
    return _ordered(axes.convert(data.places, data.unit or assumed_unit, unit, data.source), values)


def with_likely_units(items: list[Result | Measured], unit: str) -> list[Result | Measured]:
    """A file that states no unit is in `unit`, unless it meets the other spectra only if it is in nm."""
    known = [
        (item.frequency, item.job.units.energy) if isinstance(item, Result) else (item.places, item.unit)
        for item in items
    ]
    spans = [axes.convert(places, own, unit, "") for places, own in known if own and "natural" not in (own, unit)]

    def meets(places: Reals) -> bool:
        return any(places.min() <= np.nanmax(span) and np.nanmin(span) <= places.max() for span in spans)

    def settled(item: Result | Measured) -> Result | Measured:
        if isinstance(item, Result) or item.unit or not item.from_file or not spans or meets(item.places):
            return item
        optical = OPTICAL_NM[0] <= item.places.min() and item.places.max() <= OPTICAL_NM[1]
        if not (optical and meets(axes.convert(item.places, "nm", unit, item.source))):
            return item
        warning = (
            f"{item.source} states no unit, and was taken to be in nm. Confirm that with data_unit (--data-unit nm)."
        )
        return replace(item, unit="nm", warnings=(*item.warnings, warning))

    return list(map(settled, items))


def values_of(result: Result, signal: str, molar: bool) -> Reals:
    """A signal on the result's own frequencies, in the job's units or molar."""
    values = result.dispersion if signal == "dispersion" else result.signals.get(signal)
    if values is None:
        raise InputError(f'{result.job.source} has no {signal}. Run it again with "{signal}" in spectrum.signals.')
    if not molar:
        return values
    return axes.molar(shown_signals()[signal], result.frequency, values, result.job.units, result.job.source)


def curve_of(result: Result, signal: str, unit: str, molar: bool, units: Units) -> Curve:
    """A signal along the axis `unit`. Unless molar, its values are brought to `units`, so that results compare."""
    own, source = result.job.units, result.job.source
    values = values_of(result, signal, molar) * (1.0 if molar else shown_signals()[signal].rescaling(own, units))
    return _ordered(axes.convert(result.frequency, own.energy, unit, source), values)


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


def _from_arrays(pair: tuple[Reals, Reals], options: dict[str, Any]) -> Measured:
    try:
        data = np.array(pair)
    except ValueError:
        data = np.empty(0)
    if data.ndim != 2 or len(data) != 2 or not data.size or data.dtype.kind not in "iuf" or not np.isfinite(data).all():
        raise InputError(
            f"A spectrum is a Result, a path, or a pair (axis, values) of finite real arrays of one length, "
            f"not {shown(pair)}."
        )
    table = Table(data.T.astype(float), np.arange(1, data.shape[1] + 1), source="data")
    return replace(
        as_spectrum(table, True, options.get("unit"), options.get("quantity"), options.get("factor")), from_file=False
    )
