"""What the functions of the analysis are given: results, measured spectra, and names of signals and of sites."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_hops.analysis.conversions import axis_unit, convert_axis, counts_along, is_absorbed, is_counted, one_of
from hpc_hops.analysis.dissymmetry import G_FACTORS, measured_g_abs
from hpc_hops.arrays import Reals, as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.job.schema import MEASURED, OTHER_QUANTITIES
from hpc_hops.io.job.values import Unexpected, choice, span, words
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.read import read_result
from hpc_hops.io.spectra.measured import OPTICAL_NM, Measured, as_spectrum, read_spectrum
from hpc_hops.io.tables.table import Table
from hpc_hops.io.tables.text import HDF5_SIGNATURE, first_bytes
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.model.quantities import ABSORBANCE, COUNTS, LINESHAPE, POWERS, QUANTITIES
from hpc_hops.model.signals import shown_signals
from hpc_hops.model.units import Units
from hpc_hops.runtime.storage.container import open_container
from hpc_hops.runtime.storage.filesystem import PathLike
from hpc_hops.wording import listed, name_sites, shown

Loaded = ResultData | Measured
Source = Loaded | PathLike | tuple[Any, ...]
Results = ResultData | PathLike | Sequence[ResultData | PathLike]
Groups = Sequence[str | int | Sequence[int]] | str  # A group of sites is such as "1-18", "B800=19-27,30" or [1, 2].

# The options for reading a measured file. Each is a keyword with data_ before it.
OPTIONS = MEASURED | {"quantity": choice(*QUANTITIES, also=OTHER_QUANTITIES)}
SET_QUANTITY = "set data_quantity (--data-quantity)"


def checked_signals(names: Sequence[str] | None) -> list[str]:
    """The distinct signals in a list of names, or in a single name."""
    given = [names] if isinstance(names, str) else names or []
    return list(dict.fromkeys(one_of("signal", name, [*shown_signals(), *G_FACTORS]) for name in given))


def input_paths(*sources: object) -> list[PathLike]:
    """The files behind these sources, which an output must not overwrite."""
    paths: list[PathLike] = []
    for source in sources:
        if isinstance(source, str | os.PathLike):
            paths.append(source)
        elif isinstance(source, ResultData):
            measured = [Path(spectrum.source) for spectrum in source.fit.spectra] if source.fit else []
            # The data of a fit may have been moved together with its result.
            moved = [Path(source.job.source).parent / path.name for path in measured]
            paths += [source.job.source, *source.job.inputs, *measured, *moved]
    return paths


def name_of(spectrum: Loaded) -> str:
    return spectrum.job.source if isinstance(spectrum, ResultData) else spectrum.source


def axis_of(spectrum: Loaded) -> tuple[Reals, str | None]:
    """The points of a spectrum, and their unit if it is known."""
    if isinstance(spectrum, ResultData):
        return spectrum.frequency, spectrum.job.units.energy
    return spectrum.places, spectrum.unit


def as_results(given: Results) -> list[ResultData]:
    sources = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    results = [as_result(source) for source in sources]
    if not results:
        raise InputError("The list of results is empty. Give at least one.")
    return results


def as_result(source: ResultData | PathLike) -> ResultData:
    if isinstance(source, ResultData):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a Result or the path of a result file, not {shown(source)}.")
    return read_result(source)


def load_spectrum(source: Source, keywords: Mapping[str, Any], deviations: bool = False) -> Loaded:
    """A result, if that is what `source` is or names. Anything else is read as measured, with the data_ `keywords`.

    With `deviations`, a third column or array may hold the standard deviations of the values.
    """
    options: dict[str, Any] = _reading_options(keywords) | {"deviations": deviations}
    if isinstance(source, Loaded):
        return source
    if isinstance(source, str | os.PathLike) and _is_own_file(source):
        return read_result(source)
    try:
        data = read_spectrum(source, **options) if isinstance(source, str | os.PathLike) else _arrays(source, options)
    except InputError as error:
        raise InputError(_with_keywords(str(error))) from None
    return replace(data, warnings=tuple(map(_with_keywords, data.warnings)))


def load_spectra(
    sources: Sequence[Source], keywords: Mapping[str, Any], wanted: list[str], scaled: bool
) -> tuple[list[Loaded], Units]:
    """Load spectra that are to be held against each other, and assign measured columns to the `wanted` signals.

    The units that come with them are those of the first result, or else have the first energy that the data state.
    """
    spectra = [load_spectrum(source, keywords) for source in sources]
    known = [each.job.units for each in spectra if isinstance(each, ResultData)]
    known += [Units(each.unit) for each in spectra if isinstance(each, Measured) and each.unit and each.unit != "nm"]
    units = known[0] if known else Units()
    spectra = with_likely_units(spectra, units.energy)
    return [assign_signals(s, wanted, units.energy, scaled) if isinstance(s, Measured) else s for s in spectra], units


def with_likely_units(spectra: list[Loaded], unit: str) -> list[Loaded]:
    """Take a file that states no unit to be in nm, if only then it overlaps the others. Otherwise it is in `unit`."""
    known = []
    for each in spectra:
        places, own = axis_of(each)
        if own and "natural" not in (own, unit):
            known.append(convert_axis(places, own, unit, name_of(each)))

    def overlaps(places: Reals) -> bool:
        return any(places.min() <= np.nanmax(other) and np.nanmin(other) <= places.max() for other in known)

    def with_unit(data: Loaded) -> Loaded:
        if isinstance(data, ResultData) or data.unit or not data.from_file or not known or overlaps(data.places):
            return data
        optical = OPTICAL_NM[0] <= data.places.min() and data.places.max() <= OPTICAL_NM[1]
        if not (optical and overlaps(convert_axis(data.places, "nm", unit, data.source))):
            return data
        text = f"{data.source} states no unit, and was taken to be in nm. Confirm that with data_unit (--data-unit nm)."
        return replace(data, unit="nm", warnings=(*data.warnings, text))

    return [with_unit(each) for each in spectra]


def assign_signals(data: Measured, wanted: list[str], assumed_unit: str, scaled: bool = False) -> Measured:
    """Decide what the file has left open: the signal of an unnamed column, and the quantity of any `wanted` emission.

    Emission that states no quantity was counted along the file's axis. An unnamed column along nm that is to be
    `scaled` is an absorbance, as a spectrometer gives it. Each such decision is added to the data's `reading`.
    """
    columns, quantities, molar = dict(data.columns), dict(data.quantities), dict(data.molar)
    emitted = [name for name in wanted if is_counted(name)]
    notes = []
    if None in columns:
        signal = _signal_of_unnamed_column(data, wanted)
        columns[signal] = columns.pop(None)
        quantities[signal] = quantities.pop(None)
        molar[signal] = molar.pop(None, None)
        if emitted and signal not in emitted:
            notes.append(f"values taken as {signal}; for emission, {SET_QUANTITY}")
        if is_absorbed(signal) and quantities[signal] is None and scaled:
            if data.unit == "nm":
                quantities[signal] = ABSORBANCE
                notes.append(f"values taken as an absorbance, from the axis; if they are {LINESHAPE}, {SET_QUANTITY}")
            else:
                notes.append(f"values taken as they stand; if they are {ABSORBANCE}, {SET_QUANTITY}")
    for signal in (name for name in emitted if name in columns):
        if quantities[signal] in (LINESHAPE, *COUNTS, *POWERS):
            notes.append(f"{signal} taken as {quantities[signal]}")
        else:
            quantities[signal] = counts_along(data.unit or assumed_unit)
            notes.append(f"{signal} taken as {quantities[signal]}, from the axis; if not, {SET_QUANTITY}")
    if "g_abs" in wanted and "g_abs" not in columns and (ratio := measured_g_abs(data)) is not None:
        columns["g_abs"] = ratio
        quantities["g_abs"] = None
        notes.append("g_abs taken as ΔA / A")
    if data.from_file:
        reading = (*data.reading, *(f"  {note}" for note in notes))
    else:
        reading = tuple(f"{data.source}: {note}" for note in notes)
    return replace(data, columns=columns, quantities=quantities, molar=molar, reading=reading)


def _signal_of_unnamed_column(data: Measured, wanted: list[str]) -> str:
    """The signal that the column's heading hints at, or else the first of the `wanted` that its quantity can be."""
    quantity = data.quantities[None]
    possible = wanted
    if quantity is not None and quantity != LINESHAPE:
        measures = QUANTITIES[quantity].signals
        possible = [signal for signal in wanted if signal in measures]
        if not possible:
            kind = f"emission and not {wanted[0]}" if is_counted(measures[0]) else f"no measure of {wanted[0]}"
            raise InputError(
                f"{data.source} holds {quantity}, which is {kind}. Choose the signal {listed(measures)}, or another "
                "data_quantity (--data-quantity)."
            )
    if data.hint in possible:
        return str(data.hint)
    if data.hint and is_counted(data.hint):
        return next(filter(is_counted, possible), possible[0])
    return possible[0]


def _is_own_file(path: PathLike) -> bool:
    """Whether this is a result or a checkpoint. Measured data may come in HDF5 too."""
    if not first_bytes(Path(path), MAX_DATA_BYTES).startswith(HDF5_SIGNATURE):
        return False
    with open_container(path, "readable HDF5 file", "Copy it again.") as file:
        return "format_version" in file.attrs or "checkpoint_version" in file.attrs


def _reading_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Check the data_ keywords, and give them under the names that the reader takes."""
    options = {}
    for keyword, value in keywords.items():
        name = keyword.removeprefix("data_")
        if name == keyword or name not in OPTIONS:
            known = listed((f"data_{name}" for name in OPTIONS), "and")
            raise TypeError(f"{keyword!r} is no keyword here. Those for data are {known}.")
        try:
            if value is not None:
                options[name] = axis_unit(value, "") if name == "unit" else OPTIONS[name](value)
        except Unexpected as problem:
            raise InputError(f"{_spelt(name)} {problem}") from None
    return options


def _with_keywords(message: str) -> str:
    """The reader's advice names the keys of a job file. Add the keywords and options that stand for them here."""
    any_key = "|".join(OPTIONS)
    keys = dict.fromkeys(quoted or bare for quoted, bare in re.findall(rf"`({any_key})`|\b({any_key}) = ", message))
    if not keys:
        return message
    return f"{message.replace(' beside `file`', '')} Here that is {listed(map(_spelt, keys), 'and')}."


def _spelt(option: str) -> str:
    return f"data_{option} (--data-{option.replace('_', '-')})"


def _arrays(pair: Any, options: dict[str, Any]) -> Measured:
    """Measured data from arrays or pandas' objects, whose names count as headings."""
    if hasattr(pair, "reset_index"):
        frame = pair if pair.ndim == 2 and pair.shape[1] > 1 else pair.reset_index()
        pair = [column for _, column in frame.items()]
    try:
        allowed = (2, 3) if options["deviations"] else (2,)
        values = np.column_stack([_floats(column) for column in pair]) if len(pair) in allowed else np.empty(0)
    except (TypeError, ValueError):
        values = np.empty(0)
    if not values.size:
        raise InputError(
            f"A spectrum is a Result, a path, or a pair (axis, values) of real arrays of one length, not {shown(pair)}."
        )
    names = [getattr(column, "name", "") for column in pair]
    labels = tuple(name if isinstance(name, str) else "" for name in names)
    table = Table(values, np.arange(1, len(values) + 1), labels, source="data")
    data = as_spectrum(table, True, *map(options.get, ("unit", "quantity", "factor", "medium")))
    return replace(data, from_file=False)


def _floats(column: Any) -> Reals:
    """A column as an array of floats, in which masked points are NaN."""
    values = np.ma.asarray(as_numpy(column))
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise TypeError
    return np.asarray(np.ma.filled(values.astype(float), np.nan))


class Group(NamedTuple):
    """Some sites, counted from 0, and a copy of the result whose signals are only their share."""

    name: str
    sites: list[int]
    result: ResultData


def groups_of(result: ResultData, wanted: Groups | bool | None, most: int | None = None) -> list[Group]:
    """The `wanted` groups of sites, and one more for the remaining sites.

    If no group is named, each site is one, or neighbours share one so that there are at `most` so many.
    """
    if not result.sites:
        raise InputError(f"{result.job.source} has no shares of the sites. Run it again with spectrum.by_site = true.")
    count = result.job.aggregate.sites
    if wanted is None or isinstance(wanted, bool) or not len(wanted):
        wanted = [run.tolist() for run in np.array_split(1 + np.arange(count), min(count, most or count))]
    named = [_parsed_group(given, result) for given in ([wanted] if isinstance(wanted, str) else wanted)]
    uses = np.bincount([site for _, sites in named for site in sites], minlength=count)
    if uses.max() > 1:
        raise InputError(f"sites (--sites): site {uses.argmax() + 1} is in two groups. Keep it in one.")
    if not uses.all():
        named.append(("others", np.flatnonzero(uses == 0).tolist()))
    groups = []
    for name, sites in named:
        signals = {signal: shares[sites].sum(axis=0) for signal, shares in result.sites.items()}
        groups.append(Group(name or name_sites(sites), sites, replace(result, signals=signals)))
    return groups


def _parsed_group(given: object, result: ResultData) -> tuple[str, list[int]]:
    """The name of a group, which may be empty, and its sites."""
    name, _, numbers = given.rpartition("=") if isinstance(given, str) else ("", "", given)
    try:
        spans = words(span)(numbers)
    except Unexpected:
        raise InputError(f'sites (--sites): {shown(given)} is no group. Write "1-18" or "NAME=1,3,5-7".') from None
    count = result.job.aggregate.sites
    if max(last for _, last in spans) > count:
        raise InputError(
            f"sites (--sites): {shown(given)} goes beyond the {count} sites of {result.job.source}. Correct it."
        )
    return name, sorted({site for first, last in spans for site in range(first - 1, last)})
