"""An array as a job gives it: inline, as a path, or as a table with `file` or `values`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.files.arrays import array_table
from hpc_hops.files.reader import read_table
from hpc_hops.files.table import Columns, Table
from hpc_hops.job.schema import ARRAY
from hpc_hops.job.section import Section
from hpc_hops.job.values import not_among
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.model.units import ANGSTROMS, DEBYES, WAVENUMBERS, Units, unit_name

SIZES = {"energy": WAVENUMBERS, "length": ANGSTROMS, "dipole": DEBYES}


@dataclass(frozen=True, eq=False)
class Source:
    """A table as it was written, and the keys that say how to understand it."""

    table: Table
    options: Section

    def layout(self, *allowed: str) -> str | None:
        layout: str | None = self.options.get("layout")
        if layout is not None and layout not in allowed:
            problem = str(not_among(layout, allowed)) if allowed else "has no meaning for this array. Remove it."
            raise self.options.error(problem, "layout")
        return layout

    def example(self, keys: str) -> str:
        """How to write this array with further keys."""
        given = f'file = "{self.options.get("file")}"' if "file" in self.options else "values = [...]"
        return f"{self.options.name.rpartition('.')[2]} = {{ {given}, {keys} }}"


def source_of(section: Section, key: str) -> Source:
    given = section.get(key)
    if not isinstance(given, Mapping):
        given = {"file" if isinstance(given, str | os.PathLike) else "values": given}
    options = Section(section.origin, section.path(key), given, ARRAY)
    options.exclude("values", "file", "dataset", "delimiter", "decimal", "skip_rows")
    if "values" in options:
        return Source(_moderate(array_table(options.get("values"), options.place(), options.get("columns"))), options)
    options.need("file", "the path of a file, or the numbers as `values`")
    return Source(file_table(options, options.get("columns"), ragged=True), options)


def locate(options: Section) -> Path:
    """The file that a table names. Paths written on Windows are understood too."""
    given, folder = options.get("file"), options.origin.folder
    for spelling in (given, given.replace("\\", "/"), os.path.expanduser(given) if given.isprintable() else given):
        if os.path.exists(folder / spelling):
            return Path(folder / spelling)
    if os.path.exists(given):
        problem = f"names {given}, which is not in {folder}. Paths are relative to the job file"
        raise options.error(f"{problem}: write {os.path.abspath(given)}.")
    return Path(folder / given)


def file_table(options: Section, columns: Columns | None, ragged: bool = False) -> Table:
    path = locate(options)
    try:
        table = read_table(path, columns, ragged=ragged, **options.only("dataset", "delimiter", "decimal", "skip_rows"))
    except InputError as error:
        raise InputError(f"{options.place()}: {error}") from None
    return _moderate(table)


def _moderate(table: Table) -> Table:
    if max(np.nanmax(table.values), -np.nanmin(table.values)) > MAX_MAGNITUDE:
        row = int((np.abs(table.values) > MAX_MAGNITUDE).any(axis=1).argmax())
        raise InputError(f"{table.place(row)}: a number is above {MAX_MAGNITUDE:g} in size. Correct it.")
    return table


def factor(options: Section, units: Units, quantity: str | None) -> float:
    """What turns numbers in the `unit` of these options into the job's unit of an energy, a length or a dipole."""
    if "unit" not in options:
        return 1.0
    if quantity is None:
        raise options.error("has no meaning for pure numbers. Remove it.", "unit")
    if quantity == "energy" and units.natural:
        if unit_name(options.get("unit"), ["natural"]):
            return 1.0
        raise options.error('cannot be converted to units.energy = "natural". Remove one of them.', "unit")
    sizes = SIZES[quantity]
    name = unit_name(options.get("unit"), sizes)
    if name is None:
        raise options.error(str(not_among(options.get("unit"), sizes)), "unit")
    return sizes[name] / sizes[getattr(units, quantity)]


def from_wavelengths(values: np.ndarray, options: Section, units: Units) -> np.ndarray:
    """Transition energies in the job's unit. These alone may be given as wavelengths in nm."""
    if units.natural or not unit_name(options.get("unit", ""), ["nm"]):
        return values * factor(options, units, "energy")
    if (values <= 0).any():
        raise options.error(f"has the wavelength {values.min():g} nm. Wavelengths must be positive.")
    return 1e7 / values / WAVENUMBERS[units.energy]
