"""Which unit and factor hold for each column of a table, from what the file states and what the user gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables.stated import SIZES, Stated, in_captions, in_heading
from hpc_hops.io.tables.table import Table
from hpc_hops.model.units import NANOMETRES
from hpc_hops.wording import listed, shown

# A title may speak of other things, and "a.u." may mean arbitrary units. Their unit is taken only if it puts the
# energies below this many cm⁻¹, or the wavelengths between these many nm.
HIGHEST_ENERGY = 3e5
WAVELENGTHS = (100, 20_000)
# With more columns than this, their labels are the names of sites.
FEW_COLUMNS = 4
CONFIRM = "Set `unit` to confirm or change it."


@dataclass(frozen=True)
class Scale:
    """A column's numbers times `factor` are in `unit`. That is None for pure numbers."""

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
    """A scale for each column, and warnings that say what was taken from the file. What is unclear is refused.

    Each column holds pure numbers (None) or one and the same quantity. The user's `unit` and `factor` win over the
    file's, and the `default` unit holds where neither says anything. Only with `wavelengths` may an energy be one.
    """
    quantity = next(filter(None, quantities), None)
    own = _of_columns(table, quantities)
    general = _of_table(table, quantity)
    warnings: list[str] = []
    if unit is None:
        units = _units(table, own, general, quantities, default, wavelengths, warnings)
    else:
        units = [unit] * len(own)
        if other := next((stated for stated in own if stated.unit not in (None, unit)), None):
            warnings.append(f'{table.source}: unit = "{unit}" was used, although the file says {shown(other.text)}.')
    factors = _factors(table, own, general, quantities, warnings) if factor is None else [factor] * len(own)
    return [Scale(kind and name, times) for kind, name, times in zip(quantities, units, factors, strict=True)], warnings


def _of_columns(table: Table, quantities: Sequence[str | None]) -> list[Stated]:
    labels = table.labels or ("",) * len(quantities)
    # Among many columns a statement counts only if all but the first make it, so two tell if the rest need be read.
    if len(labels) <= FEW_COLUMNS or any(map(in_heading, labels[:2], quantities)):
        found = list(map(in_heading, labels, quantities))
        if len(found) <= FEW_COLUMNS or len({(stated.unit, stated.factor, stated.unknown) for stated in found[1:]}) < 2:
            return found
    return [Stated("")] * len(labels)


def _of_table(table: Table, quantity: str | None) -> list[Stated]:
    """The corner speaks for a whole matrix, and the names of a few rows for a table that lies on its side."""
    headings = [table.corner, *(table.names if len(table.names) < FEW_COLUMNS else ())]
    found = [stated for heading in headings if (stated := in_heading(heading, quantity)).unit or stated.factor != 1]
    return [*found, *in_captions(table.captions, quantity)]


def _units(
    table: Table,
    own: list[Stated],
    general: list[Stated],
    quantities: Sequence[str | None],
    default: str | None,
    wavelengths: bool,
    warnings: list[str],
) -> list[str | None]:
    quantity, source = next(filter(None, quantities), None), table.source
    # A title over a single column has become its heading.
    if len(own) == 1 and len({stated.unit for stated in in_captions(table.labels, quantity)} - {None}) > 1:
        raise InputError(f"{source}: {shown(table.labels[0])} names several units. Say which holds with `unit`.")
    used = [column for column, kind in enumerate(quantities) if kind]
    if any(stated.unit == "hartree" for stated in own) and not _is_atomic(table, own, used):
        own = [replace(stated, unit=None, unknown="a.u.") if stated.unit == "hartree" else stated for stated in own]
    silent = [column for column in used if own[column].unit is None]
    headed = {own[column].unit: own[column] for column in used if own[column].unit}
    for stated in [*(own[column] for column in silent), *(general if silent and not headed else ())]:
        if stated.foreign:
            raise InputError(
                f"{source}: {shown(stated.text)} gives the unit {shown(stated.unknown)}, which cannot be converted "
                "with certainty. Convert the numbers, or say what they are in with `unit`: "
                f"{listed(SIZES[quantity or 'energy'])}."
            )
    if unclear := next((own[column] for column in silent if own[column].unknown), None):
        raise InputError(
            f"{source}: {shown(unclear.unknown)} in the heading {shown(unclear.text)} is not known as a unit of "
            f"{quantity}. Say what the numbers are in with `unit`."
        )
    titled = {stated.unit: stated for stated in general if stated.unit} if silent and not headed else {}
    for stated in titled.values():
        if not _is_plausible(table.values[:, silent], stated, quantity, wavelengths):
            raise InputError(f"{source}: the unit in {shown(stated.text)} does not suit the numbers. Set `unit`.")
    said = headed or titled
    if silent and len(said) > 1:
        raise InputError(
            f"{source} speaks of {listed(said, 'and')}, and does not say which holds for all of these numbers. Give "
            "each column its unit in its heading, or set `unit`."
        )
    rest = next(iter(said)) if len(said) == 1 else table.usual if quantity == "length" and table.usual else default
    if table.usual and not said and rest != default:
        warnings.append(f"{source}: its format is in {rest}, so that unit was taken. {CONFIRM}")
    for unit, stated in said.items():
        if unit != default:
            others = ", for the columns that state none too" * bool(headed and silent and len(said) == 1)
            warnings.append(f"{source}: the unit {unit} was taken from {shown(stated.text)}{others}. {CONFIRM}")
    return [stated.unit or rest for stated in own]


def _is_atomic(table: Table, own: list[Stated], used: list[int]) -> bool:
    """Whether a heading's "a.u." is hartree: not beside a column in another unit, nor for large numbers."""
    spelt = any(word in stated.text.lower() for stated in own for word in ("hartree", "ha)", "eh)"))
    alone = all(own[column].unit in (None, "hartree") for column in used)
    return spelt or (alone and _is_plausible(table.values[:, used], Stated("", "hartree"), "energy", False))


def _is_plausible(values: Reals, stated: Stated, quantity: str | None, wavelengths: bool) -> bool:
    if quantity != "energy" or stated.unit is None:
        return True
    # The last column is never the one that numbers the rows.
    numbered = values.shape[1] == 2 and stated.unit not in NANOMETRES and (np.diff(values[:, 0]) == 1).all()
    values = values[:, -1:] if numbered or values.shape[1] > FEW_COLUMNS else values
    largest = float(np.nanmax(np.abs(values), initial=0)) * stated.factor
    if stated.unit in NANOMETRES:
        return wavelengths and WAVELENGTHS[0] <= largest * NANOMETRES[stated.unit] <= WAVELENGTHS[1]
    return largest * SIZES["energy"][stated.unit] <= HIGHEST_ENERGY


def _factors(
    table: Table, own: list[Stated], general: list[Stated], quantities: Sequence[str | None], warnings: list[str]
) -> list[float]:
    """A title's factor that comes with a unit is not for the columns of pure numbers."""
    titled = {stated.factor: stated for stated in general if stated.factor != 1}
    if len(titled) > 1:
        raise InputError(f"{table.source} states the factors {listed(titled, 'and')}. Say which holds with `factor`.")
    title = next(iter(titled.values()), Stated(""))
    chosen = [
        stated if stated.factor != 1 or stated.unit or (title.unit and not kind) else title
        for stated, kind in zip(own, quantities, strict=True)
    ]
    for stated in {stated.factor: stated for stated in chosen if stated.factor != 1}.values():
        if stated.guessed:
            raise stated.two_ways(table.source)
        warnings.append(
            f"{table.source}: the numbers under {shown(stated.text)} were multiplied by {stated.factor:g}. "
            "Set `factor` to confirm or change that."
        )
    for stated in general:
        if stated.unknown and not stated.foreign and not titled:
            raise InputError(
                f"{table.source}: {shown(stated.text)} speaks of a factor. Say by what to multiply the numbers with "
                "`factor`, which is 1 if they are right as they stand."
            )
    return [table.factor * stated.factor for stated in chosen]
