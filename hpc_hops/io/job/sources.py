"""An array as a job gives it: inline, as a path, or as a table with `file` or `values`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.schema import ARRAY, READING
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.values import not_among
from hpc_hops.io.tables.arrays import array_table
from hpc_hops.io.tables.scales import Scale, scales_of
from hpc_hops.io.tables.stated import SIZES, units_of
from hpc_hops.io.tables.table import Columns, Table
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS, Units, unit_name


@dataclass(frozen=True, eq=False)
class Source:
    """A table as it was written, and the keys that say how to understand it. `notes` add to what it passed over."""

    table: Table
    options: Section
    notes: list[str] = field(default_factory=list)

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

    def converted(
        self, values: Reals, units: Units, quantity: str | None, power: int = 1, wavelengths: bool = False
    ) -> Reals:
        """The array that was made of the table, in the job's unit of this quantity to this power."""
        scales = self._scales(units, [quantity] * self.table.values.shape[1], wavelengths)
        # A first column that only numbers the rows has no unit.
        if len(set(scales[len(scales) in (2, 4) :])) > 1:
            problem = "the headings give the columns of one array different units or factors"
            raise InputError(f"{self.table.source}: {problem}. Give them all the same, or set `unit` and `factor`.")
        self.record(values, scales[-1:])
        return self._in_units(values, scales[-1], units, quantity, power, wavelengths)

    def column_factors(self, units: Units, quantities: Sequence[str | None]) -> tuple[list[float], list[Scale]]:
        """What brings each column to the job's unit of its quantity, and the scales that they came in."""
        scales = self._scales(units, quantities, False)
        self.record(self.table.values, scales)
        pairs = zip(scales, quantities, strict=True)
        return [float(self._in_units(np.ones(1), scale, units, kind)[0]) for scale, kind in pairs], scales

    def _scales(self, units: Units, quantities: Sequence[str | None], wavelengths: bool) -> list[Scale]:
        options, table, quantity = self.options, self.table, next(filter(None, quantities), None)
        default, unit = quantity and getattr(units, quantity), _given_unit(options, units, quantity, wavelengths)
        scales, warnings = scales_of(table, quantities, default, unit, options.get("factor"), wavelengths)
        if default == "natural" and any(scale.unit not in (None, default) for scale in scales):
            scales = [Scale(scale.unit and default, scale.factor) for scale in scales]
            warnings = [f'{table.source} states a unit, which has no meaning with units.energy = "natural".']
        thousands = quantity == "energy" and any(each.unit in ("cm-1", "nm") and each.factor == 1 for each in scales)
        if thousands and table.thousands:
            raise InputError(table.thousands)
        options.origin.warnings.extend(warnings)
        return scales

    def _in_units(
        self,
        values: Reals,
        scale: Scale,
        units: Units,
        quantity: str | None,
        power: int = 1,
        wavelengths: bool = False,
    ) -> Reals:
        factor, own = scale.factor, quantity and getattr(units, quantity)
        if quantity == "energy" and scale.unit in NANOMETRES:
            if not wavelengths:
                problem = (
                    f"the file gives these energies as wavelengths in {scale.unit}, which only site energies can be"
                )
                raise InputError(f"{self.table.source}: {problem}. Convert them, or say what they are in with `unit`.")
            said = " ".join((*self.table.labels, *self.table.captions))
            if "factor" not in self.options and re.search(r"(?<![a-z])air(?![a-z])", said, re.IGNORECASE):
                remedy = f"write {self.example('factor = 1.00028')} to bring them to vacuum, or else factor = 1"
                raise InputError(f"{self.table.source} speaks of air. If its wavelengths are in air, {remedy}.")
            if (values <= 0).any():
                raise self.options.error(
                    f"has the wavelength {values.min():g} {scale.unit}. Wavelengths must be positive."
                )
            return 1e7 / (values * (factor * NANOMETRES[scale.unit or ""])) / WAVENUMBERS[units.energy]
        if quantity and own and scale.unit and scale.unit != own:
            factor *= (SIZES[quantity][scale.unit] / SIZES[quantity][own]) ** power
        if not 0 < factor * max(values.max(), -values.min(), 1e-100) <= MAX_MAGNITUDE:
            raise self.options.error(f"is out of range with the factor {factor:g}. Correct it.")
        return values if factor == 1 else values * factor

    def record(self, values: Reals, scales: Sequence[Scale]) -> None:
        """For `check`: the numbers as the file has them."""
        if "file" not in self.options:
            return
        table, ends = self.table, [values[0], values[-1]] if values.ndim > 1 and values.shape[1] <= 4 else values.flat
        first, last = (", ".join(f"{number:.10g}" for number in np.atleast_1d(ends[end])) for end in (0, -1))
        units = [f"{scale.factor:g} × " * bool(scale.factor != 1) + (scale.unit or "no unit") for scale in scales]
        lines = [
            f"{self.options.name}: {table.source}, {table.counted_in}s {table.lines.min()}-{table.lines.max()}",
            f"  {' × '.join(map(str, values.shape))} numbers{' in ' * bool(units)}{', '.join(units)}; first {first}; "
            f"last {last}",
            *(f"  passed over {note}" for note in dict.fromkeys([*table.notes, *self.notes])),
        ]
        self.options.origin.readings.extend(lines)


def source_of(section: Section, key: str) -> Source:
    given = section.get(key)
    if not isinstance(given, Mapping):
        given = {"file" if isinstance(given, str | os.PathLike) else "values": given}
    options = Section(section.origin, section.path(key), given, ARRAY)
    options.exclude("values", "file", *READING)
    if "values" in options:
        return Source(_moderate(array_table(options.get("values"), options.place(), options.get("columns"))), options)
    options.need("file", "the path of a file, or the numbers as `values`")
    return Source(file_table(options, options.get("columns"), ragged=True), options)


def locate(options: Section) -> Path:
    """The file that a table names. Paths written on Windows are understood too."""
    given, folder = options.get("file"), options.origin.folder
    in_utf8 = os.fsdecode(given.encode(errors="replace"))  # In the C locale, Python spells other letters as bytes.
    at_home = os.path.expanduser(given) if given.isprintable() else given
    for spelling in (given, in_utf8, given.replace("\\", "/"), at_home):
        if os.path.exists(folder / spelling):
            options.origin.inputs.append(Path(folder / spelling).absolute())
            return Path(folder / spelling)
    if os.path.exists(given):
        problem = f"names {given}, which is not in {folder}. Paths are relative to the job file"
        raise options.error(f"{problem}: write {os.path.abspath(given)}.")
    return Path(folder / given)


def file_table(options: Section, columns: Columns | None, ragged: bool = False) -> Table:
    from hpc_hops.io.tables.reader import read_table  # Only the rank that reads a file pays for the readers.

    keys = options.only(*READING)

    def read() -> Table:
        path = locate(options)
        try:
            return read_table(path, columns, ragged=ragged, **keys)
        except InputError as error:
            raise InputError(f"{options.place()}: {error}") from None

    table = options.read_once((columns, ragged, keys), read, lambda found: found.values.size)
    if table.shifted and not np.isnan(table.values).any():  # The rows of a triangle differ in length by design.
        raise InputError(f"{options.place()}: {table.shifted}")
    options.origin.warnings.extend(table.doubts)
    return _moderate(table)


def _moderate(table: Table) -> Table:
    if max(np.nanmax(table.values), -np.nanmin(table.values)) > MAX_MAGNITUDE:
        row = int((np.abs(table.values) > MAX_MAGNITUDE).any(axis=1).argmax())
        raise InputError(f"{table.place(row)}: a number is above {MAX_MAGNITUDE:g} in size. Correct it.")
    return table


def _given_unit(options: Section, units: Units, quantity: str | None, wavelengths: bool) -> str | None:
    if "unit" not in options:
        return None
    if quantity is None:
        raise options.error("has no meaning for pure numbers. Remove it.", "unit")
    if quantity == "energy" and units.natural:
        if unit_name(options.get("unit"), ["natural"]):
            return "natural"
        raise options.error('cannot be converted to units.energy = "natural". Remove one of them.', "unit")
    known = units_of(quantity) if wavelengths else list(SIZES[quantity])
    name = unit_name(options.get("unit"), known)
    if name is None:
        raise options.error(str(not_among(options.get("unit"), known)), "unit")
    return name
