"""Decide which unit and factor hold for each column of a table, from what the file states and what the user gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables.stated_units import UNIT_SIZES, StatedUnit, unit_in_heading, units_in_captions
from hpc_hops.io.tables.table import MAX_QUANTITY_COLUMNS, Table
from hpc_hops.model.units import NANOMETRES
from hpc_hops.wording import listed, shown

# A title may speak of other things, and "a.u." may mean arbitrary units. So their unit must suit the numbers.
MAX_ENERGY = 3e5  # In cm⁻¹. No electronic excitation of a molecule lies higher.
WAVELENGTH_RANGE = (100, 20_000)  # In nm, from the vacuum ultraviolet to the mid infrared.


class Scale(NamedTuple):
    """The numbers of a column, multiplied by `factor`, are in `unit`. Pure numbers have the unit None."""

    unit: str | None
    factor: float


def scales_of(
    table: Table,
    quantities: Sequence[str | None],
    default: str | None,
    unit: str | None = None,
    factor: float | None = None,
    wavelengths: bool = False,
) -> tuple[list[Scale], list[str]]:
    """Return the scale of each column, and warnings that say what was taken from the file. Refuse what is unclear.

    Each column holds either pure numbers (None in `quantities`) or one and the same quantity. The user's `unit` and
    `factor` win over the file's, and the `default` unit holds where neither says anything. `wavelengths` allows an
    energy to be given as a wavelength.
    """
    statements = _Statements(table, quantities)
    units = statements.units(default, wavelengths) if unit is None else statements.overruled_by(unit)
    factors = statements.factors() if factor is None else [factor] * len(units)
    columns = zip(quantities, units, factors, strict=True)
    return [Scale(name if quantity else None, times) for quantity, name, times in columns], statements.warnings


class _Statements:
    """What the heading of each column says about units, and what the titles say of the whole table."""

    def __init__(self, table: Table, quantities: Sequence[str | None]) -> None:
        self.table = table
        self.quantities = quantities
        self.quantity = next(filter(None, quantities), None)
        self.dimensional = [column for column, quantity in enumerate(quantities) if quantity]
        self.headings = _in_headings(table.labels or ("",) * len(quantities), quantities)
        # The corner speaks for a whole matrix, and the names of a few rows speak for a table that lies on its side.
        side_labels = [table.corner, *(table.names if len(table.names) < MAX_QUANTITY_COLUMNS else ())]
        at_side = (unit_in_heading(label, self.quantity) for label in side_labels)
        self.titles = [stated for stated in at_side if stated.unit or stated.factor != 1]
        self.titles += units_in_captions(table.captions, self.quantity)
        self.warnings: list[str] = []

    def overruled_by(self, unit: str) -> list[str | None]:
        if other := next((stated for stated in self.headings if stated.unit not in (None, unit)), None):
            self._warn(f'unit = "{unit}" was used, although the file says {shown(other.text)}.')
        return [unit] * len(self.headings)

    def units(self, default: str | None, wavelengths: bool) -> list[str | None]:
        """A column without a unit takes that of the other columns, else that of a title, else the default."""
        table, source = self.table, self.table.source
        # A title above a single column has become its heading.
        in_label = units_in_captions(table.labels, self.quantity) if len(self.headings) == 1 else []
        if len({stated.unit for stated in in_label if stated.unit}) > 1:
            raise InputError(f"{source}: {shown(table.labels[0])} names several units. Say which holds with `unit`.")
        headings = self._without_arbitrary_units()
        unitless = [column for column in self.dimensional if headings[column].unit is None]
        found = {headings[column].unit: headings[column] for column in self.dimensional if headings[column].unit}
        titles = self.titles if unitless and not found else []
        self._refuse_unknown([headings[column] for column in unitless], titles)
        for stated in {stated.unit: stated for stated in titles if stated.unit}.values():
            if self.quantity == "energy" and not _suits_energies(table.values[:, unitless], stated, wavelengths):
                raise InputError(f"{source}: the unit in {shown(stated.text)} does not suit the numbers. Set `unit`.")
            found[stated.unit] = stated
        if unitless and len(found) > 1:
            raise InputError(
                f"{source} speaks of {listed(found, 'and')}, and does not say which holds for all of these numbers. "
                "Give each column its unit in its heading, or set `unit`."
            )

        confirm = "Set `unit` to confirm or change it."
        for unit, stated in found.items():
            if unit != default:
                others = ", for the columns that state none too" if unitless and not titles else ""
                self._warn(f"the unit {unit} was taken from {shown(stated.text)}{others}. {confirm}")
        if found:
            default = next(iter(found))
        elif self.quantity == "length" and table.length_unit not in ("", default):
            default = table.length_unit
            self._warn(f"its format is in {default}, so that unit was taken. {confirm}")
        return [stated.unit or default for stated in headings]

    def _without_arbitrary_units(self) -> list[StatedUnit]:
        """Return the headings. "a.u." is not taken for hartree beside another unit, or above large numbers."""
        headings = self.headings
        if all(stated.unit != "hartree" for stated in headings):
            return headings
        spelt_out = any(word in stated.text.lower() for stated in headings for word in ("hartree", "ha)", "eh)"))
        only_unit = all(headings[column].unit in (None, "hartree") for column in self.dimensional)
        values = self.table.values[:, self.dimensional]
        if spelt_out or (only_unit and _suits_energies(values, StatedUnit("", "hartree"), wavelengths=False)):
            return headings
        return [each._replace(unit=None, unknown="a.u.") if each.unit == "hartree" else each for each in headings]

    def _refuse_unknown(self, headings: list[StatedUnit], titles: list[StatedUnit]) -> None:
        for stated in headings + titles:
            if stated.unconvertible:
                raise InputError(
                    f"{self.table.source}: {shown(stated.text)} gives the unit {shown(stated.unknown)}, which cannot "
                    "be converted with certainty. Convert the numbers, or say what they are in with `unit`: "
                    f"{listed(UNIT_SIZES[self.quantity or 'energy'])}."
                )
        for stated in headings:
            if stated.unknown:
                raise InputError(
                    f"{self.table.source}: {shown(stated.unknown)} in the heading {shown(stated.text)} is not known as "
                    f"a unit of {self.quantity}. Say what the numbers are in with `unit`."
                )

    def factors(self) -> list[float]:
        """A column whose heading states neither a unit nor a factor takes the factor of a title."""
        source = self.table.source
        in_titles = {stated.factor: stated for stated in self.titles if stated.factor != 1}
        if len(in_titles) > 1:
            raise InputError(f"{source} states the factors {listed(in_titles, 'and')}. Say which holds with `factor`.")
        title = next(iter(in_titles.values()), StatedUnit(""))
        # A title's factor that comes with a unit does not apply to pure numbers.
        chosen = [
            heading if heading.factor != 1 or heading.unit or (title.unit and not quantity) else title
            for heading, quantity in zip(self.headings, self.quantities, strict=True)
        ]
        for stated in {stated.factor: stated for stated in chosen if stated.factor != 1}.values():
            if stated.ambiguous:
                raise stated.ambiguous_factor_error(source)
            self._warn(
                f"the numbers under {shown(stated.text)} were multiplied by {stated.factor:g}. "
                "Set `factor` to confirm or change that."
            )
        for stated in self.titles:
            if stated.unknown and not stated.unconvertible and not in_titles:
                raise InputError(
                    f"{source}: {shown(stated.text)} speaks of a factor. Say by what to multiply the numbers with "
                    "`factor`, which is 1 if they are right as they stand."
                )
        return [self.table.factor * stated.factor for stated in chosen]

    def _warn(self, text: str) -> None:
        self.warnings.append(f"{self.table.source}: {text}")


def _in_headings(labels: Sequence[str], quantities: Sequence[str | None]) -> list[StatedUnit]:
    if len(labels) <= MAX_QUANTITY_COLUMNS:
        return list(map(unit_in_heading, labels, quantities))
    # In a wide table a unit counts only if all columns but the first state it. Two tell whether to parse the rest.
    if any(map(unit_in_heading, labels[:2], quantities)):
        found = list(map(unit_in_heading, labels, quantities))
        if len({(stated.unit, stated.factor, stated.unknown) for stated in found[1:]}) == 1:
            return found
    return [StatedUnit("")] * len(labels)


def _suits_energies(values: Reals, stated: StatedUnit, wavelengths: bool) -> bool:
    unit = str(stated.unit)
    first_is_index = values.shape[1] == 2 and unit not in NANOMETRES and (np.diff(values[:, 0]) == 1).all()
    if first_is_index or values.shape[1] > MAX_QUANTITY_COLUMNS:
        values = values[:, -1:]  # The last column is never the one that numbers the rows.
    largest = float(np.nanmax(np.abs(values), initial=0)) * stated.factor
    if unit in NANOMETRES:
        return wavelengths and WAVELENGTH_RANGE[0] <= largest * NANOMETRES[unit] <= WAVELENGTH_RANGE[1]
    return largest * UNIT_SIZES["energy"][unit] <= MAX_ENERGY
