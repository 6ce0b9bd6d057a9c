"""An array as a job gives it: inline, as a path, or as a table with `file` or `values`."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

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
from hpc_hops.model.given import Given
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS, Units, unit_name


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

    def example(self, keys: str) -> str:
        """Show, for a message, how this array is written with further keys."""
        given = f'file = "{self.options.get("file")}"' if "file" in self.options else "values = [...]"
        return f"{self.options.name.rpartition('.')[2]} = {{ {given}, {keys} }}"

    @property
    def is_one_number(self) -> bool:
        return "values" in self.options and self.table.values.shape == (1, 1)

    @property
    def cells(self) -> Indices:
        """The flat index of each cell of the table, in the table's shape."""
        return np.arange(self.table.values.size).reshape(self.table.values.shape)

    def given(
        self, cells: Indices, units: Units, quantity: str | None, power: int = 1, wavelengths: bool = False
    ) -> Given:
        """Return the array made of these cells, which converts to the job's unit of this quantity to this power.

        With `wavelengths`, energies may also be given as those.
        """
        values = self.table.values.ravel()[cells]
        return self._as_written(self.scaled(values, units, quantity, power, wavelengths), cells)

    def without_unit(self, cells: Indices) -> Given:
        """As `given`, for an array whose unit is stated elsewhere."""
        factor = self.options.get("factor", self.table.factor)
        return self._as_written(Given(self.options.name, self.table.values, form="file", factor=factor), cells)

    def scaled(
        self, values: Reals, units: Units, quantity: str | None, power: int = 1, wavelengths: bool = False
    ) -> Given:
        """As `given`, for `values` that were computed from the table. Only their factor can be varied."""
        scales = self._scales(units, [quantity] * self.table.values.shape[1], wavelengths)
        # A first column that only numbers the rows has no unit.
        if len(set(scales[1:] if len(scales) in (2, 4) else scales)) > 1:
            problem = "the headings give the columns of one array different units or factors"
            raise InputError(f"{self.table.source}: {problem}. Give them all the same, or set `unit` and `factor`.")
        self.record(values, scales[-1:])
        return self._with_unit(values, scales[-1], units, quantity, power, wavelengths)

    def column_scales(self, units: Units, quantities: Sequence[str | None]) -> tuple[list[Given], list[Scale]]:
        """Return the number 1 in each column's unit, and the scales that the table or its keys state for them."""
        scales = self._scales(units, quantities, False)
        self.record(self.table.values, scales)
        pairs = zip(scales, quantities, strict=True)
        return [self._with_unit(np.ones(()), scale, units, quantity) for scale, quantity in pairs], scales

    def _as_written(self, given: Given, cells: Indices) -> Given:
        """Let `given` take its cells from the whole table. If the job writes that out, it gets the job's shape."""
        written, numbers = self.options.get("values"), self.table.values
        if written is not None and not np.isnan(numbers).any():
            is_list = isinstance(written, list | tuple)
            shape = (len(written), *np.shape(written[0])) if is_list else np.shape(written)
            if math.prod(shape) == numbers.size:
                return replace(given, written=numbers.reshape(shape), cells=cells, form="array")
        return replace(given, written=numbers, cells=cells)

    def _scales(self, units: Units, quantities: Sequence[str | None], wavelengths: bool) -> list[Scale]:
        options, table = self.options, self.table
        quantity = next(filter(None, quantities), None)
        default = getattr(units, quantity) if quantity else None
        unit = _given_unit(options, units, quantity, wavelengths)
        scales, warnings = scales_of(table, quantities, default, unit, options.get("factor"), wavelengths)
        if default == "natural" and any(scale.unit not in (None, default) for scale in scales):
            scales = [Scale(scale.unit and default, scale.factor) for scale in scales]
            warnings = [f'{table.source} states a unit, which has no meaning with units.energy = "natural".']
        thousands = quantity == "energy" and any(each.unit in ("cm-1", "nm") and each.factor == 1 for each in scales)
        if thousands and table.thousands_error:
            raise InputError(table.thousands_error)
        options.origin.warnings.extend(warnings)
        return scales

    def _with_unit(
        self,
        values: Reals,
        scale: Scale,
        units: Units,
        quantity: str | None,
        power: int = 1,
        wavelengths: bool = False,
    ) -> Given:
        given = Given(self.options.name, values, form="file", factor=scale.factor)
        if quantity is None or scale.unit in (None, getattr(units, quantity)):
            return given
        assert scale.unit is not None
        if quantity != "energy" or scale.unit not in NANOMETRES:
            sizes = UNIT_SIZES[quantity]
            return replace(given, unit=(sizes[scale.unit] / sizes[getattr(units, quantity)]) ** power)
        if not wavelengths:
            problem = f"the file gives these energies as wavelengths in {scale.unit}, which only site energies can be"
            raise InputError(f"{self.table.source}: {problem}. Convert them, or say what they are in with `unit`.")
        texts = " ".join((*self.table.labels, *self.table.captions))
        if "factor" not in self.options and re.search(r"(?<![a-z])air(?![a-z])", texts, re.IGNORECASE):
            remedy = f"write {self.example('factor = 1.00028')} to bring them to vacuum, or else factor = 1"
            raise InputError(f"{self.table.source} speaks of air. If its wavelengths are in air, {remedy}.")
        return replace(given, unit=NANOMETRES[scale.unit], wavenumbers=WAVENUMBERS[units.energy])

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
        return Source(
            _of_ordinary_size(array_table(options.get("values"), options.place(), options.get("columns"))), options
        )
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
    if (
        table.shifted_row_error and not np.isnan(table.values).any()
    ):  # The rows of a triangle differ in length by design.
        raise InputError(f"{options.place()}: {table.shifted_row_error}")
    options.origin.warnings.extend(table.warnings)
    return _of_ordinary_size(table)


def _of_ordinary_size(table: Table) -> Table:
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
    known = units_of(quantity) if wavelengths else list(UNIT_SIZES[quantity])
    name = unit_name(options.get("unit"), known)
    if name is None:
        raise options.error(str(not_among(options.get("unit"), known)), "unit")
    return name
