"""Spectra as CSV, and a result's job as a job file."""

from __future__ import annotations

import csv
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpc_hops.analysis import axes, counts
from hpc_hops.analysis.arguments import as_result, checked_signals, paths_among
from hpc_hops.analysis.curves import in_job_units, values_of
from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.analysis.family import MARKED, in_order, is_family
from hpc_hops.analysis.sites import Groups, groups_of
from hpc_hops.arrays import Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.job.text import job_text
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.limits import MAX_JOB_BYTES
from hpc_hops.model.quantities import LINESHAPE
from hpc_hops.model.signals import shown_signals
from hpc_hops.model.units import Units
from hpc_hops.runtime.storage.atomic import PathLike, check_writable
from hpc_hops.runtime.storage.outputs import writing_derived
from hpc_hops.runtime.storage.publish import NEW_FILE, writing
from hpc_hops.wording import name_sites, printable, shown


def export(
    result: ResultData | PathLike | Sequence[ResultData | PathLike],
    output: PathLike | None = None,
    *,
    unit: str | None = None,
    molar: bool = False,
    quantity: str | None = None,
    signals: Sequence[str] | None = None,
    sites: Groups | bool | None = None,
    fitted: bool = False,
) -> dict[str, Reals]:
    """The columns of a result or result file under their headings, written as CSV if `output` is given.

    They are the axis, each signal and the dispersion, in the order of the job's frequencies. `unit`, such as "eV" or
    "nm", changes only the axis. `molar` gives ε and Δε in M⁻¹ cm⁻¹ for a mole of aggregates, and emission as
    counts for each unit of the axis. `quantity` chooses that for itself: "lineshape", "counts-per-energy" or
    "counts-per-nm". `signals` chooses the columns, and may hold "g_abs" and "g_lum", which are NaN where undefined.
    `sites` adds the share of each site if it is True, or of each of its groups, such as ["1-18", "19-27"].
    `fitted` gives a fit's measured points with their fit instead.

    The headings of a result that is "not converged" or "approximate" end with that status.

    A file at `output` is replaced only if `export` wrote it and it is unchanged. An `output` that ends in .toml gets
    the result's job, which for a fit has the fitted values.

    Several results, such as a scan's, give one table, whose headings end with the value or the name of each. They
    share the axis if they have the same, and otherwise each has its own, with NaN below the end of a shorter one.
    """
    given = [result] if isinstance(result, ResultData | str | os.PathLike) else result
    if not isinstance(given, Sequence) or not given:
        raise InputError(f"Expected a Result, the path of a result file, or a list of them, not {shown(result)}.")
    results = in_order(list(map(as_result, given)))
    as_job = output is not None and os.fspath(output).lower().endswith(".toml")
    if len(results) > 1 and (as_job or fitted):
        raise InputError(f"{'A job file' if as_job else 'fitted (--fitted)'} takes one result. Export each by itself.")
    unit = axes.axis_unit(unit, results[0].job.units.energy)
    tables = [_columns(each, unit, molar, quantity, signals, sites) for each in results]
    columns = tables[0] if len(results) == 1 else _joined(tables, _names(results))
    if fitted:
        columns = _fitted(results[0], unit, next(iter(columns)))
    if len(results) == 1 and results[0].status in MARKED:
        plain = ("spectrum", next(iter(tables[0])), "measured")
        columns = {name + f" ({results[0].status})" * (name not in plain): values for name, values in columns.items()}
    if output is not None and as_job:
        _write_job(results[0], output)
    elif output is not None:
        _write_table(columns, output, paths_among(*results))
    for each in (each for each in results if each.status == "not converged"):
        warn_caller([f"It is that of {each.job.source}."], each.status)
    return columns


def _columns(
    result: ResultData,
    unit: str,
    molar: bool,
    quantity: str | None,
    signals: Sequence[str] | None,
    sites: Groups | bool | None,
) -> dict[str, Reals]:
    units = result.job.units
    places = axes.convert(result.frequency, units.energy, unit, result.job.source)
    exists = np.isfinite(places)
    columns = {f"{'wavelength' if unit == 'nm' else 'frequency'} ({unit})": places[exists]}
    names = checked_signals(signals) or [*result.signals, "dispersion"]
    quantity = counts.chosen_quantity(quantity, counts.along(unit) if molar else LINESHAPE, names)
    for name in names:
        columns[_heading(name, units, molar, quantity)] = values_of(result, name, molar, quantity)[exists]
    for group in [] if sites is None or sites is False else groups_of(result, () if sites is True else sites):
        for name in (name for name in names if name in group.result.signals):
            heading = _heading(name, units, molar, quantity).replace(
                " (", f" of {name_sites(group.sites).replace(',', '')} (", 1
            )
            columns[heading] = values_of(group.result, name, molar, quantity)[exists]
    return columns


def _names(results: list[ResultData]) -> list[str]:
    """As they end the headings. No table of a result that cannot be trusted leaves out its status."""
    if is_family(results):
        names = [f"at {result.scan}" for result in results]
    else:
        names = [f"of {printable(Path(result.job.source).stem)}" for result in results]
        names = [name if names.count(name) == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]
    return [name + f" ({each.status})" * (each.status in MARKED) for name, each in zip(names, results, strict=True)]


def _joined(tables: list[dict[str, Reals]], names: list[str]) -> dict[str, Reals]:
    axis = next(iter(tables[0]))
    shared = all(np.array_equal(table[axis], tables[0][axis]) for table in tables)
    length = max(len(table[axis]) for table in tables)
    return {
        heading if shared and heading == axis else f"{heading} {name}": np.append(
            values, [math.nan] * (length - len(values))
        )
        for table, name in zip(tables, names, strict=True)
        for heading, values in table.items()
    }


def _write_table(columns: dict[str, Reals], output: PathLike, inputs: list[PathLike]) -> None:
    """A user's text stands only at the end of a heading, and a spreadsheet that parts it at a semicolon or a comma
    would still find no formula there."""
    headings = [re.sub("[;,]", " ", heading) for heading in columns]
    encoding = "ascii" if all(map(str.isascii, headings)) else "utf-8-sig"  # Excel needs the mark to read UTF-8.
    with writing_derived(output, inputs) as temporary, open(temporary, "w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(headings)
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _fitted(result: ResultData, unit: str, axis: str) -> dict[str, Reals]:
    """One spectrum below the other."""
    if result.fit is None:
        raise InputError(f"{result.job.source} is not the result of a fit. Leave out fitted (--fitted).")
    spectra = result.fit.spectra
    places = np.concatenate([each.frequency for each in spectra])
    columns = {
        "spectrum": np.repeat(np.arange(1.0, len(spectra) + 1), [len(each.frequency) for each in spectra]),
        axis: axes.convert(places, result.job.units.energy, unit, result.job.source),
    }
    return columns | {
        name: np.concatenate([getattr(each, name) for each in spectra])
        for name in ("measured", "fitted", "baseline", "residuals")
    }


def _write_job(result: ResultData, output: PathLike) -> None:
    """A job file that holds anything else is never replaced."""
    remarks = [f"The job of a result that is {result.status}."]
    if result.fit is not None:
        remarks = ["The job of a fit, which has found these values:"]
        remarks += [f"  {name} = {value}" for name, value in result.fit.lines()]
        remarks += [f"The result is {result.status}."] * (result.status != "converged")
    remarks.append("Below, the site energies are vertical ones, and each bath has its reorganization energy.")
    text = job_text(result.job, remarks).encode(errors="replace")
    if len(text) > MAX_JOB_BYTES:
        raise InputError(f"{output} would be too long for a job file. Give the result file itself to `hpc-hops run`.")
    check_writable(output)
    with writing(output, NEW_FILE) as temporary:
        temporary.write_bytes(text)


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
