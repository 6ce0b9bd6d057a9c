"""One signal along one axis, taken from a result, a measured file or a pair of arrays."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_hops.analysis import axes
from hpc_hops.errors import InputError
from hpc_hops.files.reader import read_table
from hpc_hops.files.table import Columns, Table
from hpc_hops.files.text import HDF5_SIGNATURE, first_bytes
from hpc_hops.model.units import Units, unit_name
from hpc_hops.model.wording import listed, shown
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.container import open_container
from hpc_hops.results.result import Result, load_result

Source = Result | PathLike | tuple[np.ndarray, np.ndarray]

# The words by which a column's label names a signal. Those of absorption come last: "delta epsilon" is CD.
LABELS = {
    "dispersion": r"dispersion",
    "ld": r"ld|linear dichroism",
    "cd": r"e?cd|circular dichroism|ellipticity|mdeg|(delta|δ) ?(epsilon|eps|ε|a)",
    "absorption": r"abs|absorption|absorbance|od|epsilon|eps|ε|extinction",
}
MAX_FILE_BYTES = 2 * 1024**3


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` at `places`, which rise strictly."""

    places: np.ndarray
    values: np.ndarray

    def within(self, low: float, high: float) -> Curve:
        inside = (self.places >= low) & (self.places <= high)
        return Curve(self.places[inside], self.values[inside])


@dataclass(frozen=True, eq=False)
class Measured:
    """Data from elsewhere. `columns` is keyed by signal, or by None if the one column does not say what it is."""

    source: str
    places: np.ndarray
    unit: str | None
    columns: dict[str | None, np.ndarray]

    def curve(self, signal: str, assumed_unit: str, unit: str) -> Curve:
        """The values stay as they are: absorbance is not a density, so a change of axis has no Jacobian."""
        values = self.columns.get(signal, self.columns.get(None))
        if values is None:
            raise InputError(
                f"{self.source} has {listed(self.columns, 'and')} but no {signal}. "
                "Choose another signal, or name the columns with data_columns (--data-columns)."
            )
        return _ordered(axes.convert(self.places, self.unit or assumed_unit, unit, self.source), values)


def load(source: Source, unit: str | None, columns: Columns | None) -> Result | Measured:
    """A result if that is what `source` is or names, and otherwise measured data with this axis unit and columns."""
    if isinstance(source, Result):
        return source
    unit = unit and axes.axis_unit(unit, "")
    if not isinstance(source, str | os.PathLike):
        return _from_arrays(source, unit)
    if first_bytes(Path(source), MAX_FILE_BYTES).startswith(HDF5_SIGNATURE):
        with open_container(source, "readable HDF5 file", "Copy it again.") as file:
            ours = "format_version" in file.attrs or "checkpoint_version" in file.attrs
        if ours:
            return load_result(source)
    return _from_table(read_table(source, columns), unit, chosen=columns is not None)


def values_of(result: Result, signal: str, molar: bool) -> np.ndarray:
    """A signal on the result's own frequencies, in the job's units or molar."""
    values = result.dispersion if signal == "dispersion" else result.signals.get(signal)
    if values is None:
        raise InputError(f'{result.job.source} has no {signal}. Run it again with "{signal}" in spectrum.signals.')
    return axes.molar(signal, result.frequency, values, result.job.units, result.job.source) if molar else values


def curve_of(result: Result, signal: str, unit: str, molar: bool, units: Units) -> Curve:
    """A signal along the axis `unit`. Unless molar, its values are brought to `units`, so that results compare."""
    own, source = result.job.units, result.job.source
    values = values_of(result, signal, molar) * (1.0 if molar else axes.rescaling(signal, own, units))
    return _ordered(axes.convert(result.frequency, own.energy, unit, source), values)


def _ordered(places: np.ndarray, values: np.ndarray) -> Curve:
    """Sorted, with the mean of the values at a repeated place."""
    exists = np.isfinite(places)
    distinct, numbers = np.unique(places[exists], return_inverse=True)
    return Curve(distinct, np.bincount(numbers, values[exists]) / np.bincount(numbers))


def _from_arrays(pair: tuple[np.ndarray, np.ndarray], unit: str | None) -> Measured:
    try:
        data = np.array(pair)
    except ValueError:
        data = np.empty(0)
    if data.ndim != 2 or len(data) != 2 or not data.size or data.dtype.kind not in "iuf" or not np.isfinite(data).all():
        raise InputError(
            f"A spectrum is a Result, a path, or a pair (axis, values) of finite real arrays of one length, "
            f"not {shown(pair)}."
        )
    return Measured("data", data[0].astype(float), unit, {None: data[1].astype(float)})


def _from_table(table: Table, unit: str | None, chosen: bool) -> Measured:
    values = table.values
    if len(values) == 2 and values.shape[1] > 4 and not table.labels and not chosen:
        values = values.T
    width = values.shape[1]
    labels = table.labels or ("",) * width
    if width < 2 or (chosen and width != 2):
        raise InputError(f"{table.source}: a spectrum needs two columns, the axis and the values, not {width}.")
    stated = _stated_unit(labels[0])
    if unit and stated and unit != stated:
        raise InputError(f"{table.source}: the axis is labelled {shown(labels[0])}, not {unit}. Leave the unit out.")
    signals = [None if chosen else _stated_signal(label) for label in labels[1:]]
    named = [signal for signal in signals if signal]
    if width > 2 and (not named or len(set(named)) < len(named) or any(map(_names_axis, labels[1:]))):
        raise InputError(
            f"{table.source} has {width} columns, and it is unclear which to take. "
            "Name the axis and the values with data_columns (--data-columns 1 2)."
        )
    columns = {signal: values[:, number] for number, signal in enumerate(signals, 1) if signal or width == 2}
    return Measured(table.source, values[:, 0], unit or stated, columns)


def _stated_unit(label: str) -> str | None:
    """As in "Wavelength (nm)", "E / eV", "energy_meV" or "Wavenumber [cm^-1]"; not one with a factor, as 10³ cm⁻¹."""
    if re.search(r"10|1e\d", label):
        return None
    words = [*re.findall(r"[(\[]([^)\]]*)", label), *reversed(re.split(r"[\s_/,]+", label))]
    return next(
        (name for word in words if (name := unit_name(word, ("cm-1", "eV", "meV", "THz", "nm")))), None
    ) or next((name for name in ("hartree", "natural") if name in label.lower()), None)


def _stated_signal(label: str) -> str | None:
    name = re.split(r"[(\[/]", label)[0].lower().replace("_", " ")
    return next((signal for signal, words in LABELS.items() if re.search(rf"\b({words})\b", name)), None)


def _names_axis(label: str) -> bool:
    return bool(re.match(r"\s*(wave(length|number)|energy|frequency)", label.lower()))
