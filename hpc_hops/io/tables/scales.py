"""Decide which unit and factor hold for each column of a table, from what the file states and what the user gives."""

from __future__ import annotations

import re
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
    quantity = next(filter(None, quantities), None)
    headings = _in_headings(table.labels or ("",) * len(quantities), quantities)
    # The corner speaks for a whole matrix, and the names of a few rows speak for a table that lies on its side.
    side_labels = [table.corner, *(table.names if len(table.names) < MAX_QUANTITY_COLUMNS else ())]
    at_side = (unit_in_heading(label, quantity) for label in side_labels)
    titles = [each for each in at_side if each.unit or each.factor != 1] + units_in_captions(table.captions, quantity)
    if unit is None:
        units, warnings = _units(table, quantities, headings, titles, default, wavelengths)
    else:
        units, others = [unit] * len(headings), [each.text for each in headings if each.unit not in (None, unit)]
        warnings = [f'unit = "{unit}" was used, although the file says {shown(text)}.' for text in others[:1]]
    factors = [factor] * len(units) if factor is not None else _factors(table, quantities, headings, titles, warnings)
    scales = [Scale(kind and name, times) for kind, name, times in zip(quantities, units, factors, strict=True)]
    return scales, [f"{table.source}: {text}" for text in warnings]


def _units(
    table: Table,
    quantities: Sequence[str | None],
    headings: list[StatedUnit],
    titles: list[StatedUnit],
    default: str | None,
    wavelengths: bool,
) -> tuple[list[str | None], list[str]]:
    """A column without a unit takes that of the other columns, else that of a title, else the default."""
    source, quantity = table.source, next(filter(None, quantities), None)
    dimensional = [column for column, kind in enumerate(quantities) if kind]
    # A title above a single column has become its heading.
    if len(headings) == 1 and len({each.unit for each in units_in_captions(table.labels, quantity) if each.unit}) > 1:
        raise InputError(f"{source}: {shown(table.labels[0])} names several units. Say which holds with `unit`.")
    # "a.u." is not taken for hartree beside another unit, or above large numbers.
    stated_units = {headings[column].unit for column in dimensional} - {None}
    says_au = "hartree" in stated_units and not any(re.search(r"(?i)hartree|ha\)|eh\)", each.text) for each in headings)
    hartree = StatedUnit("", "hartree")
    if says_au and (len(stated_units) > 1 or not _suits_energies(table.values[:, dimensional], hartree, wavelengths)):
        headings = [StatedUnit(each.text, unknown="a.u.") if each.unit == "hartree" else each for each in headings]

    unitless = [column for column in dimensional if headings[column].unit is None]
    found = {headings[column].unit: headings[column] for column in dimensional if headings[column].unit}
    titles = titles if unitless and not found else []
    for stated in [*(headings[column] for column in unitless), *(title for title in titles if title.unconvertible)]:
        if stated.unknown:
            raise InputError(
                f"{source}: {shown(stated.text)} gives the unit {shown(stated.unknown)}, which cannot be converted "
                "with certainty. Convert the numbers, or say what they are in with `unit`: "
                f"{listed(UNIT_SIZES[quantity or 'energy'])}."
            )
    for stated in {stated.unit: stated for stated in titles if stated.unit}.values():
        if quantity == "energy" and not _suits_energies(table.values[:, unitless], stated, wavelengths):
            raise InputError(f"{source}: the unit in {shown(stated.text)} does not suit the numbers. Set `unit`.")
        found[stated.unit] = stated
    if unitless and len(found) > 1:
        raise InputError(f"{source} speaks of {listed(found, 'and')}. Give each column its unit, or set `unit`.")
    if not found and quantity == "length" and table.length_unit:
        found[table.length_unit] = StatedUnit("its format")
    others = ", for the columns that state none too" if 0 < len(unitless) < len(dimensional) else ""
    warnings = [
        f"the unit {unit} was taken from {shown(stated.text)}{others}. Set `unit` to confirm or change it."
        for unit, stated in found.items()
        if unit != default
    ]
    return [stated.unit or next(iter(found), default) for stated in headings], warnings


def _factors(
    table: Table,
    quantities: Sequence[str | None],
    headings: list[StatedUnit],
    titles: list[StatedUnit],
    warnings: list[str],
) -> list[float]:
    """A column whose heading states neither a unit nor a factor takes the factor of a title."""
    in_titles = {stated.factor: stated for stated in titles if stated.factor != 1}
    unclear = list(in_titles.values())[1:] if in_titles else [t for t in titles if t.unknown and not t.unconvertible]
    if unclear:
        raise InputError(
            f"{table.source}: {shown(unclear[0].text)} speaks of a factor that is unclear. Say by what to multiply the "
            "numbers with `factor`, which is 1 if they are right as they stand."
        )
    title = next(iter(in_titles.values()), StatedUnit(""))
    # A title's factor that comes with a unit does not apply to pure numbers.
    chosen = [
        heading if heading.factor != 1 or heading.unit or (title.unit and not quantity) else title
        for heading, quantity in zip(headings, quantities, strict=True)
    ]
    for stated in {stated.factor: stated for stated in chosen if stated.factor != 1}.values():
        if stated.ambiguous:
            raise stated.ambiguous_factor_error(table.source)
        text = shown(stated.text)
        warnings.append(f"the numbers under {text} were multiplied by {stated.factor:g}. Set `factor` to confirm that.")
    return [table.factor * stated.factor for stated in chosen]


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
