"""Spectra as CSV, and a result's job as a job file."""

from __future__ import annotations

import csv
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpc_hops.analysis.conversions import FORMS, Presentation, axis_unit, convert_axis, presentation_for
from hpc_hops.analysis.curves import presented_values
from hpc_hops.analysis.dissymmetry import G_FACTORS
from hpc_hops.analysis.family import in_order, is_family, with_status
from hpc_hops.analysis.inputs import Groups, Results, as_results, checked_signals, groups_of, input_paths
from hpc_hops.arrays import Reals
from hpc_hops.caller import warn_caller
from hpc_hops.errors import InputError
from hpc_hops.io.job.text import job_text
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.limits import MAX_JOB_BYTES
from hpc_hops.model.quantities import LINESHAPE
from hpc_hops.model.signals import shown_signals
from hpc_hops.runtime.storage.filesystem import PathLike, check_writable
from hpc_hops.runtime.storage.publish import NEW_FILE, writing, writing_derived
from hpc_hops.wording import name_sites, printable

Table = dict[str, Reals]  # Columns under their headings.


def export(
    result: Results,
    output: PathLike | None = None,
    *,
    unit: str | None = None,
    molar: bool = False,
    quantity: str | None = None,
    signals: Sequence[str] | None = None,
    sites: Groups | bool | None = None,
    fitted: bool = False,
) -> dict[str, Reals]:
    """Give the spectra of a result as columns, and write them as CSV in full precision.

    Args:
        result: A `Result` or the path of a result file. A list of them, such as a scan's, gives one table, whose
            headings end with the value or the name of each. They share the axis if they have the same. Otherwise each
            has its own, and a shorter one is filled up with NaN.
        output: The file to write, if any. A file that is there already is replaced only if `export` wrote it and it is
            unchanged. A name that ends in .toml gets the result's job instead, which for a fit has the fitted values.
        unit: The unit of the axis: "cm-1", "eV", "meV", "hartree", "THz" or "nm" (in vacuum). The default is the
            job's. Frequencies that are not positive have no wavelength, and are left out.
        molar: Whether to give ε and Δε in M⁻¹ cm⁻¹, for a mole of aggregates and with no correction for the medium, and
            emission as counts. It needs absolute site energies and true dipole lengths.
        quantity: As what emission is given: "lineshape", "counts-per-energy" or "counts-per-nm". The area of the counts
            is the radiative rate in vacuum. The default is a line shape, or with `molar` counts along the axis.
        signals: The columns to give, by default those that were computed and "dispersion". The list may hold the
            dissymmetry factors "g_abs" and "g_lum", which are NaN (an empty cell) where the denominator is negligible.
        sites: True adds the share of each site, and a list such as `["1-18", "19-27"]` that of each group of sites.
            It needs a result with `spectrum.by_site`.
        fitted: Whether to give the measured points of a fit instead, one spectrum below the other, with the fit, the
            baseline and the residuals.

    Returns:
        The columns under their headings, which name the units. The first is the axis, in the order of the job's
            frequencies. The headings of a result that is "not converged" or "approximate" end with that status.

    Raises:
        InputError: If a result lacks what is asked for, or if `output` must not be replaced.
    """
    results = in_order(as_results(result))
    as_job = output is not None and os.fspath(output).lower().endswith(".toml")
    if len(results) > 1 and (as_job or fitted):
        raise InputError(f"{'A job file' if as_job else 'fitted (--fitted)'} takes one result. Export each by itself.")
    axis = axis_unit(unit, results[0].job.units.energy)
    tables = []
    for each in results:
        names = checked_signals(signals) or [*each.signals, "dispersion"]
        presentation = presentation_for(names, axis, each.job.units, molar, quantity)
        tables.append(_spectra_table(each, names, presentation, sites))
    table = _fit_table(results[0], axis) if fitted else _joined(tables, results, _axis_heading(axis))
    if output is not None and as_job:
        _write_job(results[0], output)
    elif output is not None:
        _write_csv(table, output, input_paths(*results))
    for each in results:
        if each.status == "not converged":
            warn_caller([f"It is that of {each.job.source}."], each.status)
    return table


def _spectra_table(
    result: ResultData, names: list[str], presentation: Presentation, sites: Groups | bool | None
) -> Table:
    places = convert_axis(result.frequency, result.job.units.energy, presentation.axis, result.job.source)
    table = {_axis_heading(presentation.axis): places}
    for name in names:
        table[_heading(name, presentation)] = presented_values(result, name, presentation)
    if sites is not None and sites is not False:
        for group in groups_of(result, sites):
            owner = f" of {name_sites(group.sites).replace(',', '')}"
            for name in names:
                if name in group.result.signals:
                    table[_heading(name, presentation, owner)] = presented_values(group.result, name, presentation)
    exists = np.isfinite(places)
    return {heading: values[exists] for heading, values in table.items()}


def _axis_heading(axis: str) -> str:
    return "wavelength (nm)" if axis == "nm" else f"frequency ({axis})"


def _heading(name: str, presentation: Presentation, owner: str = "") -> str:
    if name in G_FACTORS:
        return name
    signal, quantity = shown_signals()[name], presentation.quantity(name)
    if quantity == LINESHAPE:
        return f"{name}{owner} ({signal.unit(presentation.units)})"
    form = FORMS[quantity]
    symbol = f"{signal.molar_name}_per_{form.per}" if form.per else signal.molar_name
    return f"{symbol}{owner} ({form.unit})"


def _fit_table(result: ResultData, axis: str) -> Table:
    if result.fit is None:
        raise InputError(f"{result.job.source} is not the result of a fit. Leave out fitted (--fitted).")
    spectra = result.fit.spectra

    def stacked(field: str) -> Reals:
        return np.concatenate([getattr(spectrum, field) for spectrum in spectra])

    return {
        "spectrum": np.repeat(np.arange(1.0, len(spectra) + 1), [len(each.frequency) for each in spectra]),
        _axis_heading(axis): convert_axis(stacked("frequency"), result.job.units.energy, axis, result.job.source),
        "measured": stacked("measured"),
        **{with_status(field, result): stacked(field) for field in ("fitted", "baseline", "residuals")},
    }


def _joined(tables: list[Table], results: list[ResultData], axis_heading: str) -> Table:
    """The tables side by side. If there are several, each heading ends with the value or the name of its result."""
    if len(results) == 1:
        names = [""]
    elif is_family(results):
        names = [f" at {result.scan}" for result in results]
    else:
        names = [f" of {printable(Path(result.job.source).stem)}" for result in results]
        names = [name if names.count(name) == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]
    share_axis = all(np.array_equal(table[axis_heading], tables[0][axis_heading]) for table in tables)
    length = max(len(table[axis_heading]) for table in tables)
    joined = {}
    for table, name, result in zip(tables, names, results, strict=True):
        for heading, values in table.items():
            if not (share_axis and heading == axis_heading):
                heading = with_status(heading + name, result)
            joined[heading] = np.pad(values, (0, length - len(values)), constant_values=np.nan)
    return joined


def _write_csv(table: Table, output: PathLike, inputs: list[PathLike]) -> None:
    # A user's text stands only at the end of a heading. Without separators it cannot start a cell, and so a formula.
    headings = [re.sub("[;,]", " ", heading) for heading in table]
    encoding = "ascii" if all(map(str.isascii, headings)) else "utf-8-sig"  # Excel needs the mark to read UTF-8.
    with writing_derived(output, inputs) as temporary, open(temporary, "w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(headings)
        for row in zip(*table.values(), strict=True):
            # repr reads back exactly. A spreadsheet takes an empty cell for a gap, but not "nan".
            writer.writerow("" if math.isnan(value) else repr(float(value)) for value in row)


def _write_job(result: ResultData, output: PathLike) -> None:
    """Write the result's job as a job file. An existing file that holds anything else is never replaced."""
    if result.fit is None:
        remarks = [f"The job of a result that is {result.status}."]
    else:
        remarks = ["The job of a fit, which has found these values:"]
        remarks += [f"  {name} = {value}" for name, value in result.fit.lines()]
        if result.status != "converged":
            remarks.append(f"The result is {result.status}.")
    remarks.append("Below, the site energies are vertical ones, and each bath has its reorganization energy.")
    text = job_text(result.job, remarks).encode(errors="replace")
    if len(text) > MAX_JOB_BYTES:
        raise InputError(f"{output} would be too long for a job file. Give the result file itself to `hpc-hops run`.")
    check_writable(output)
    with writing(output, NEW_FILE) as temporary:
        temporary.write_bytes(text)
