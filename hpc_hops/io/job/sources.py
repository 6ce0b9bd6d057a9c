"""An array as a job gives it: inline, as a path, or as a table with `file` or `values`."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.schema import ARRAY, READING
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.values import not_among
from hpc_hops.io.tables.arrays import array_table
from hpc_hops.io.tables.scales import Scale, scales_of
from hpc_hops.io.tables.stated_units import UNIT_SIZES, units_of
from hpc_hops.io.tables.table import Columns, Table
from hpc_hops.model.formula import Formula, Given, InvalidValue
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS, unit_name


@dataclass(frozen=True, eq=False)
class Source:
    """A table as it was written, with the keys that say how to understand it.

    `notes` name what was left out when the table was made into an array, such as a column of row numbers.
    """

    table: Table
    options: Section
    notes: list[str] = field(default_factory=list)

    def layout(self, *allowed: str) -> str | None:
        """Return the key `layout` if it was given, and refuse one that is not `allowed` for this array."""
        layout: str | None = self.options.get("layout")
        if layout is not None and layout not in allowed:
            problem = str(not_among(layout, allowed)) if allowed else "has no meaning for this array. Remove it."
            raise self.options.error(problem, "layout")
        return layout

    def example(self, **keys: object) -> str:
        """Show, for a message, how this array is written with further keys."""
        given = f'file = "{self.options.get("file")}"' if "file" in self.options else "values = [...]"
        further = ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
        return f"{self.options.name.rpartition('.')[2]} = {{ {given}, {further} }}"

    def error(self, problem: str) -> InputError:
        """Return an error whose sentence starts with the array's key and any file."""
        return self.options.error(f"in {self.options.get('file')} {problem}" if "file" in self.options else problem)

    @property
    def is_one_number(self) -> bool:
        return "values" in self.options and self.table.values.shape == (1, 1)

    @property
    def cells(self) -> Indices:
        """The flat index of each cell of the table, in the table's shape."""
        return np.arange(self.table.values.size).reshape(self.table.values.shape)

    def pair_cells(self, meaning: str, alone: bool = False) -> Indices:
        """Return the cells of a table with two columns. With `alone`, any two numbers will do for one pair."""
        self.layout()
        self.table.require_full()
        cells = self.cells.reshape(1, 2) if alone and self.cells.size == 2 else self.cells
        if cells.shape[1] != 2:
            raise self.error(f"is {self.table.size}, but must be pairs {meaning}.")
        return cells

    def numbers(self, cells: Indices) -> Formula[Reals]:
        """Return these cells with no conversion. If the job writes them out, they can vary, in the job's own shape."""
        written, numbers = self.options.get("values"), self.table.values
        if written is not None and not np.isnan(numbers).any():
            shape = (len(written), *np.shape(written[0])) if isinstance(written, list | tuple) else np.shape(written)
            if math.prod(shape) == numbers.size:
                return Formula(np.take, Given(self.options.name, numbers.reshape(shape)), cells)
        return Formula(np.asarray, numbers.ravel()[cells])

    def array(self, cells: Indices, quantity: str | None, power: int = 1, wavelengths: bool = False) -> Formula[Reals]:
        """Return the array that is made of these cells, as `converted` does."""
        return self.converted(self.numbers(cells), quantity, power, wavelengths)

    def converted(
        self, values: Formula[Reals] | Reals, quantity: str | None, power: int = 1, wavelengths: bool = False
    ) -> Formula[Reals]:
        """Return values from this table in the job's unit of a quantity, to some power. Their factor can vary.

        With `wavelengths`, energies may also be given as those.
        """
        scales = self._scales([quantity] * self.table.values.shape[1], wavelengths)
        # A first column that only numbers the rows has no unit.
        if len(set(scales[1:] if len(scales) in (2, 4) else scales)) > 1:
            problem = "the headings give the columns of one array different units or factors"
            raise InputError(f"{self.table.source}: {problem}. Give them all the same, or set `unit` and `factor`.")
        self.record(values.value if isinstance(values, Formula) else values, scales[-1:])
        name, unit, factor = self.options.name, scales[-1].unit, self.factor(scales[-1].factor)
        if not (wavelengths and unit in NANOMETRES):
            return Formula(scaled, name, values, factor, self._unit_size(unit, quantity) ** power)
        texts = " ".join((*self.table.labels, *self.table.captions))
        if "factor" not in self.options and re.search(r"(?<![a-z])air(?![a-z])", texts, re.IGNORECASE):
            remedy = f"write {self.example(factor=1.00028)} to bring them to vacuum, or else factor = 1"
            raise InputError(f"{self.table.source} speaks of air. If its wavelengths are in air, {remedy}.")
        nanometres = Formula(scaled, name, values, factor, NANOMETRES[unit])
        return Formula(_as_energies, name, nanometres, WAVENUMBERS[self.options.units.energy])

    def converted_columns(
        self, columns: Iterable[Reals | float], quantities: Sequence[str | None]
    ) -> tuple[list[Formula[Any]], list[Scale]]:
        """Convert values from each column of the table, and return them with the scales that are stated for those.

        The factor can vary only if all columns have the same.
        """
        scales = self._scales(quantities, False)
        self.record(self.table.values, scales)
        common = self.factor(scales[0].factor) if len({scale.factor for scale in scales}) == 1 else None
        return [
            Formula(scaled, self.options.name, values, common or scale.factor, self._unit_size(scale.unit, quantity))
            for values, scale, quantity in zip(columns, scales, quantities, strict=True)
        ], scales

    def factor(self, value: float) -> Given:
        return Given(self.options.path("factor"), value, "positive")

    def _scales(self, quantities: Sequence[str | None], wavelengths: bool) -> list[Scale]:
        options, table = self.options, self.table
        quantity = next(filter(None, quantities), None)
        default = getattr(options.units, quantity) if quantity else None
        unit = _given_unit(options, quantity, wavelengths)
        scales, warnings = scales_of(table, quantities, default, unit, options.get("factor"), wavelengths)
        if default == "natural" and any(scale.unit not in (None, default) for scale in scales):
            scales = [Scale(scale.unit and default, scale.factor) for scale in scales]
            warnings = [f'{table.source} states a unit, which has no meaning with units.energy = "natural".']
        thousands = quantity == "energy" and any(each.unit in ("cm-1", "nm") and each.factor == 1 for each in scales)
        if thousands and table.thousands_error:
            raise InputError(table.thousands_error)
        options.origin.warnings.extend(warnings)
        return scales

    def _unit_size(self, unit: str | None, quantity: str | None) -> float:
        """Return the size of a unit in the job's own."""
        if quantity is None or unit is None or unit == getattr(self.options.units, quantity):
            return 1.0
        if quantity == "energy" and unit in NANOMETRES:
            problem = f"the file gives these energies as wavelengths in {unit}, which only site energies can be"
            raise InputError(f"{self.table.source}: {problem}. Convert them, or say what they are in with `unit`.")
        return UNIT_SIZES[quantity][unit] / UNIT_SIZES[quantity][getattr(self.options.units, quantity)]

    def record(self, values: Reals, scales: Sequence[Scale]) -> None:
        """Note for `hpc-hops check` what was read, with the first and last numbers as the file has them."""
        if "file" not in self.options:
            return
        table = self.table
        ends = [values[0], values[-1]] if values.ndim > 1 and values.shape[1] <= 4 else values.flat
        first, last = (", ".join(f"{number:.10g}" for number in np.atleast_1d(ends[end])) for end in (0, -1))
        units = ", ".join(map(_unit_text, scales))
        amount = f"{' × '.join(map(str, values.shape))} numbers" + (f" in {units}" if units else "")
        lines = [
            f"{self.options.name}: {table.source}, {table.counted_in}s {table.lines.min()}-{table.lines.max()}",
            f"  {amount}; first {first}; last {last}",
            *(f"  passed over {note}" for note in dict.fromkeys([*table.notes, *self.notes])),
        ]
        self.options.origin.readings.extend(lines)


def scaled(key: str, values: Any, factor: float, unit: float = 1.0) -> Any:
    """Return the values times the user's factor and the size of their unit. A large matrix is not copied in vain."""
    product = factor * unit
    values = values if product == 1 else values * product
    if max(np.max(values), -np.min(values)) > MAX_MAGNITUDE:
        raise InvalidValue(f"{key} is out of range with the factor {product:g}. Correct it.")
    return values


def _as_energies(key: str, nanometres: Reals, unit: float) -> Reals:
    """Convert wavelengths to energies in a unit of so many cm⁻¹."""
    if nanometres.min() <= 1e7 / MAX_MAGNITUDE:
        raise InvalidValue(f"{key} has the wavelength {nanometres.min():g}. Wavelengths must be positive.")
    return 1e7 / nanometres / unit


def _unit_text(scale: Scale) -> str:
    unit = scale.unit or "no unit"
    return unit if scale.factor == 1 else f"{scale.factor:g} × {unit}"


def source_of(section: Section, key: str) -> Source:
    """Read the array under this key, whether it is inline, a path, or a table with `file` or `values`."""
    given = section.get(key)
    if not isinstance(given, Mapping):
        given = {"file" if isinstance(given, str | os.PathLike) else "values": given}
    options = Section(section.origin, section.path(key), given, ARRAY)
    options.exclude("values", "file", *READING)
    if "values" in options:
        table = array_table(options.get("values"), options.place(), options.get("columns"))
        return Source(_of_ordinary_size(table), options)
    options.need("file", "the path of a file, or the numbers as `values`")
    return Source(file_table(options, options.get("columns"), ragged=True), options)


def locate(options: Section) -> Path:
    """Return the file that a table names. Paths written on Windows are understood too."""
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
    # Only the rank that reads a file pays for importing the readers.
    from hpc_hops.io.spectra.instruments import instrument_table
    from hpc_hops.io.tables.reader import read_table

    keys = options.only(*READING)

    def read() -> Table:
        path = locate(options)
        try:
            return read_table(path, columns, ragged=ragged, parse_text=instrument_table, **keys)
        except InputError as error:
            raise InputError(f"{options.place()}: {error}") from None

    table = options.read_once((columns, ragged, keys), read, lambda found: found.values.size)
    # The rows of a triangle differ in length by design.
    if table.shifted_row_error and not np.isnan(table.values).any():
        raise InputError(f"{options.place()}: {table.shifted_row_error}")
    options.origin.warnings.extend(table.warnings)
    return _of_ordinary_size(table)


def _of_ordinary_size(table: Table) -> Table:
    if max(np.nanmax(table.values), -np.nanmin(table.values)) > MAX_MAGNITUDE:
        row = int((np.abs(table.values) > MAX_MAGNITUDE).any(axis=1).argmax())
        raise InputError(f"{table.place(row)}: a number is above {MAX_MAGNITUDE:g} in size. Correct it.")
    return table


def _given_unit(options: Section, quantity: str | None, wavelengths: bool) -> str | None:
    if "unit" not in options:
        return None
    if quantity is None:
        raise options.error("has no meaning for pure numbers. Remove it.", "unit")
    if quantity == "energy" and options.units.natural:
        if unit_name(options.get("unit"), ["natural"]):
            return "natural"
        raise options.error('cannot be converted to units.energy = "natural". Remove one of them.', "unit")
    known = units_of(quantity) if wavelengths else list(UNIT_SIZES[quantity])
    name = unit_name(options.get("unit"), known)
    if name is None:
        raise options.error(str(not_among(options.get("unit"), known)), "unit")
    return name
