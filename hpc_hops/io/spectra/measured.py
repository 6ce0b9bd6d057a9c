"""Measured spectra: which column is the axis, what it is in, and what was measured."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables import headings
from hpc_hops.io.tables.headings import ANY, WAVELENGTH, Meaning
from hpc_hops.io.tables.reader import read_table
from hpc_hops.io.tables.stated import SIZES, Stated, in_captions, in_heading
from hpc_hops.io.tables.table import Columns, Table, numbered
from hpc_hops.model.quantities import ABSORBANCE, ABSORBED, COUNTS, EMITTED, POWERS, QUANTITIES, RATIOS
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS
from hpc_hops.wording import listed, shown

OPTICAL_NM = (100, 5000)
SHORTEST_IN_AIR = 200  # In nm. Air absorbs below it.
NO_DEVIATION = re.compile(r"(?<![a-z])(var(iance)?|rel(ative)?|rsd|cv|weights?|snr|s/n|ci)(?![a-z])|[σs][²2]$", re.I)
AIR = r"(?<![a-z])(air|aire|aria)(?![a-z]|-(?!wave))|luft|воздух|空气"
# A caption may also speak of the air around the sample, so only these words in it are certain.
IN_AIR = re.compile(rf"({WAVELENGTH}|(?<!\d )nm)\W*((are|given|in|standard)\W+)*({AIR})|({AIR})\W*wave", re.I)
# A transmittance that states no unit is a fraction if at most the first share of its points is above this value, and in
# per cent if the second share is. Spikes, or a band that lets no light through, then decide nothing.
HIGHEST_FRACTION, FEW, MANY = 1.5, 0.05, 0.25
COLUMNS = "data_columns (--data-columns 1 2), which names the axis and the values"
UNLIKE_SCANS = 2.0  # Scans differ by more than noise if merging them makes the curve this many times rougher.


@dataclass(frozen=True, eq=False)
class Measured:
    """Data from elsewhere. `columns` is keyed by signal, or by None if the one column is for whichever is wanted.

    `unit` is None if nothing says it, and wavelengths are in vacuum. `quantities` has, under the same keys, which of
    QUANTITIES was measured, or None if nothing says it; the values have been converted from it. One column of several
    may have NaN. `reading` tells what was read. `hint` is the signal that the column under None is likely to be.
    `molar` says whether a column is in M⁻¹ cm⁻¹, and is None where nothing tells.
    `deviations` are the standard deviations of the one column, if they were given, and converted with it.
    """

    source: str
    places: Reals
    unit: str | None
    columns: dict[str | None, Reals]
    quantities: dict[str | None, str | None]
    reading: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    from_file: bool = True
    hint: str | None = None
    molar: dict[str | None, bool | None] = field(default_factory=dict)
    deviations: Reals | None = None


def read_spectrum(
    path: str | os.PathLike[str],
    columns: Columns | None = None,
    unit: str | None = None,
    quantity: str | None = None,
    factor: float | None = None,
    block: int | None = None,
    medium: str | None = None,
    deviations: bool = False,
    **options: Any,
) -> Measured:
    """A spectrum as an instrument exports it. The `options` are those of `read_table`.

    `columns` are the axis and the values. `unit` is that of the axis, and `medium` says whether its wavelengths are in
    "air" or in "vacuum". `quantity` is one of QUANTITIES, and `factor` multiplies the values in place of any that the
    file states. `block` chooses among several spectra, whether they follow each other or stand side by side.
    With `deviations`, a third of the `columns` may have the standard deviations of the values.
    """
    table = _side_by_side(path, block, options) if block and columns is None else None
    table = table or read_table(path, columns, block=block, gaps=True, **options)
    if table.uneven and table.shifted:
        raise InputError(table.shifted)
    if len(table.values) == 2 and table.values.shape[1] > 4 and not table.labels and columns is None:
        table = table.transposed()
    width = table.values.shape[1]
    if width < 2 or (columns is not None and width > 2 + deviations):
        hint = table.hint or ' If its commas part the columns, set delimiter = "comma".' * (width == 1)
        raise InputError(f"{table.source}: a spectrum needs two columns, the axis and the values, not {width}.{hint}")
    return as_spectrum(table, columns is not None, unit, quantity, factor, medium)


def as_spectrum(
    table: Table, chosen: bool, unit: str | None, quantity: str | None, factor: float | None, medium: str | None = None
) -> Measured:
    """`chosen` says that the table's columns were named as the axis, the values and any standard deviations."""
    warnings = list(table.doubts)
    table = replace(table, labels=table.labels or ("",) * table.values.shape[1])
    table = table if chosen else _axis_first(table, warnings)
    uncertain, deviations = chosen and len(table.labels) == 3, None
    taken = _meanings(table.columns([0, 1]) if uncertain else table, quantity, chosen)
    table = _without_gaps(table, taken, warnings)
    places, unit = _axis(table, unit)
    kept, values, quantities, molar, hint, lines = np.ones(len(places), bool), {}, {}, {}, None, []
    if _is_in_air(table, unit, medium):
        places, unit, lines = _in_vacuum(places), "nm", ["wavelengths brought from air to vacuum"]
    for column, meaning in taken.items():
        signal = meaning.signals[0] if len(meaning.signals) == 1 else None
        stated = in_heading(table.labels[column], "ordinate")
        times, size = (table.factor * stated.factor, meaning.size) if factor is None else (factor, 1.0)
        raw = table.values[:, column] * times
        quantities[signal] = _quantity(meaning, raw, unit, table.source)
        kind = QUANTITIES[quantities[signal] or ABSORBANCE]
        with np.errstate(all="ignore"):
            values[signal] = size * kind.convert(raw)
            deviations = size * kind.spread(raw, times * _deviations(table)) if uncertain else None
        # A `factor` is taken for 1 / (concentration × path), unless a conversion follows it.
        molar[signal] = kind.molar if kind.how else factor is not None or meaning.molar
        # Where the scale is free, it does not matter which way round a factor is meant.
        if factor is None and stated.guessed and (molar[signal] or kind.how or kind.signals == RATIOS):
            raise stated.two_ways(table.source)
        hint = "fluorescence" if "emission" in meaning.marks else None if meaning.signals == ANY else meaning.signals[0]
        kept &= np.isfinite(values[signal]) | np.isnan(raw)
        how = f", as {kind.how}" * bool(kind.how) + f", times {size:g}" * (size != 1)
        lines.append(f"{signal or 'values'}{how}: first {raw[0]:.8g}, last {raw[-1]:.8g}")
    if not kept.any():
        raise InputError(f"{table.source}: none of its values can be a {listed(quantities.values())}. Set `quantity`.")
    if lost := (~kept).sum():
        warnings.append(f"{table.place(int(kept.argmin()))}: {lost} points that let no light through were left out.")
    warnings += _order_doubts(table.columns([0, *taken]))
    span = f"{len(places):,} points from {places[0]:.8g} to {places[-1]:.8g} {unit or '(no unit stated)'}"
    left = [shown(label) for column, label in enumerate(table.labels) if column > uncertain * 2 and column not in taken]
    lines += [f"passed over {note}" for note in (*table.notes, *(f"the column {label}" for label in left))]
    reading = (f"{table.source}: {span}", *(f"  {line}" for line in lines))
    values = {signal: column[kept] for signal, column in values.items()}
    found = Measured(table.source, places[kept], unit, values, quantities, reading, tuple(warnings), True, hint, molar)
    return found if deviations is None else replace(found, deviations=deviations[kept])


def _deviations(table: Table) -> Reals:
    """The third column, which must be in the unit of the second."""

    def factors(label: str) -> tuple[float, ...]:
        unit = re.sub(r"^[^(\[/]*", "", label)
        return in_heading(label, "ordinate").factor, headings.in_label(unit).size, 0.01 if "%" in label else 1.0

    pairs = zip(factors(table.labels[2]), factors(table.labels[1]), strict=True)
    if NO_DEVIATION.search(table.labels[2]) or any(own not in (1, usual) for own, usual in pairs):
        raise InputError(
            f"{table.source}: the third of `columns` must have standard deviations in the unit of "
            f"{shown(table.labels[1])}, but is headed {shown(table.labels[2])}. Convert it, or leave it out."
        )
    return table.values[:, 2]


def _meanings(table: Table, given: str | None, chosen: bool) -> dict[int, Meaning]:
    """The columns of values that are taken, and what each holds. Of several, it is those that name their signal."""
    if len(table.labels) == 2:
        first, label = table.labels
        # A title of two words looks like two headings, and one with a separator after it like that of the axis.
        title = "" if headings.is_axis(first) else f"{first} {label}".strip()
        if label and {"name", "changed"} & (headings.in_label(title, True).marks - headings.in_label(label).marks):
            label = title
        meaning, text = headings.in_file(label, table.captions if label else [title, *table.captions])
        # Counts that are given for a whole figure are meant for the emission in another file.
        if given and (chosen or given not in COUNTS or meaning.signals[0] not in ABSORBED or meaning.signals == ANY):
            return {1: _overruled(meaning, given)}
        if meaning.problem:
            raise InputError(
                f"{table.source}: {shown(text)} is {meaning.problem}. Convert the values yourself, or say with "
                f"`quantity` which they are of {listed(QUANTITIES)}."
            )
        return {1: meaning}
    found = {column: headings.in_label(label) for column, label in enumerate(table.labels) if column}
    signals = [meaning.signals[0] for meaning in found.values() if meaning.signals != ANY]
    # Several scans of the emission do not stand in the way of the other columns.
    named = [signal for signal in signals if signal not in EMITTED or signals.count(signal) == 1]
    found = {column: each for column, each in found.items() if each.signals != ANY and each.signals[0] in named}
    meant = [column for column, each in found.items() if given and each.signals[0] in QUANTITIES[given].signals]
    if not named or len(set(named)) < len(named) or (given and not meant and given not in COUNTS):
        raise InputError(f"{table.source} has {len(table.labels)} columns. Say which to take with {COLUMNS}.")
    found |= {column: _overruled(found[column], str(given)) for column in meant}
    return {column: replace(meaning, signals=meaning.signals[:1]) for column, meaning in found.items()}


def _overruled(meaning: Meaning, given: str) -> Meaning:
    """The user's quantity wins. The file still tells which of its signals is likeliest, and a unit such as mOD."""
    given = given.removeprefix("percent-") if "fraction" in meaning.marks else given
    kind = QUANTITIES[given]
    signals = tuple(sorted(kind.signals, key=lambda signal: signal not in meaning.signals))
    molar = meaning.molar if kind.molar is None else kind.molar
    return Meaning(signals, given, molar, 1.0 if kind.how else meaning.size, meaning.marks & {"emission"} | {"given"})


def _quantity(meaning: Meaning, values: Reals, unit: str | None, source: str) -> str | None:
    quantity, marks, signals = meaning.quantity, meaning.marks, meaning.signals
    if "given" in marks:
        return quantity
    if "power" in marks:
        per = quantity or COUNTS[unit not in ("nm", None)]
        return next((power for power, counts in POWERS.items() if counts == per), quantity)
    if quantity in ("transmittance", "absorptance") or ("fraction" in marks and signals == ANY):
        return _with_its_unit(quantity or "transmittance", marks, values[~np.isnan(values)], source)
    if marks & {"percent", "fraction"} and "emission" not in marks and signals[0] not in EMITTED:
        raise InputError(
            f"{source}: the values are in per cent, but the file does not say of what. Set `quantity`, for one to "
            "percent-transmittance, to percent-absorptance, or to absorbance if 100 % is only the highest point."
        )
    if quantity or signals == ANY or signals[0] in EMITTED:
        return quantity
    return signals[0] if signals[0] in QUANTITIES else ABSORBANCE


def _with_its_unit(quantity: str, marks: frozenset[str], values: Reals, source: str) -> str:
    """Whether a transmittance or an absorptance is a fraction or in per cent. A spike decides nothing."""
    high, count = int(np.sum(values * (100 if "fraction" in marks else 1) > HIGHEST_FRACTION)), len(values)
    few = high <= max(FEW * count, 1) and high < count / 2
    if marks & {"percent", "fraction"}:
        # A spreadsheet that has lost its format holds fractions under %T.
        percent, clear = "fraction" not in marks, quantity == "absorptance" or not few or FEW * count < 1
    else:
        percent, clear = not few, few or (high >= MANY * count and float(np.median(values)) <= 100 * HIGHEST_FRACTION)
    if not clear or "emission" in marks:
        raise InputError(
            f"{source}: its {quantity} could be a fraction, in per cent or a bare intensity. Set `quantity` to "
            f"{quantity} or percent-{quantity}, or convert it."
        )
    return f"percent-{quantity}" if percent else quantity


def _without_gaps(table: Table, taken: dict[int, Meaning], warnings: list[str]) -> Table:
    """The rows that have a place and a value. One column of several may keep a NaN."""
    known = np.isfinite(table.values)
    for column, meaning in taken.items():
        # An empty row lies beside a longer spectrum, and a dissymmetry factor is undefined between the bands.
        lost = ~(known[:, 0] & known[:, column]) if table.undefined else known[:, 0] != known[:, column]
        if lost.any() and meaning.signals[0] not in RATIOS:
            warnings.append(f"{table.place(int(lost.argmax()))}: {lost.sum():,} points with no value were left out.")
    kept = known[:, 0] & known[:, list(taken)].any(axis=1)
    if not kept.any():
        raise InputError(f"{table.source}: no point has both a place and a value. Check `columns`, which count from 1.")
    return replace(table, values=np.where(known, table.values, np.nan)).rows(kept)


def _side_by_side(path: str | os.PathLike[str], block: int, options: dict[str, Any]) -> Table | None:
    """One of several spectra that each have an axis of their own, as Cary writes them."""
    spans = []
    with suppress(InputError):  # The spectra may follow each other instead.
        table = read_table(path, gaps=True, **options)
        spans = list(itertools.pairwise([*_axes(table), len(table.labels)]))
    if len(spans) < 2:
        return None
    notes = (f"all but spectrum {block} of {len(spans)}", *table.notes)
    return replace(table.columns(range(*numbered(spans, block, "block", table.source))), notes=notes)


def _axes(table: Table) -> list[int]:
    return [column for column, label in enumerate(table.labels) if headings.is_axis(label)]


def _axis_first(table: Table, warnings: list[str]) -> Table:
    axes, width = _axes(table), table.values.shape[1]
    if width > 2 and len(axes) > 1:
        raise InputError(f"{table.source} has {len(axes)} spectra side by side. Choose with `block` or with {COLUMNS}.")
    steps = [np.diff(column[np.isfinite(column)]) for column in table.values.T if width == 2 and len(column) > 4]
    running = [column for column, step in enumerate(steps) if (step > 0).all() or (step < 0).all()]
    if running == [0] and axes == [1]:
        raise InputError(f"{table.source}: its headings seem swapped. Name the axis and the values with `columns`.")
    if running == [1] and not axes:
        axes = [1]
        warnings.append(f"{table.source}: only its second column runs one way, so that was taken as the axis.")
    return table.columns(sorted(range(width), key=lambda column: [column] != axes))


def _axis(table: Table, given: str | None) -> tuple[Reals, str | None]:
    """The places in nm or in a unit that a job can have, and that unit."""
    label = table.labels[0]
    stated = in_heading(label, "energy")
    if stated.unit == "hartree" and "hartree" not in label.lower():
        stated = Stated(label, unknown="a.u.")
    if "natural" in label.lower():
        stated = Stated(label, "natural")
    titled = [] if stated.unit or given else in_captions(table.captions[:10], "energy")
    titled = [found for found in titled if found.unit not in (None, "hartree")]
    stated = titled[0] if len(titled) == 1 and not stated else stated
    places, unit = table.values[:, 0] * (table.factor * stated.factor), stated.unit
    if unit in NANOMETRES:
        places, unit = places * NANOMETRES[unit or ""], "nm"
    elif unit in SIZES["energy"] and unit not in WAVENUMBERS:
        places, unit = places * SIZES["energy"][unit or ""], "cm-1"
    if given and unit and given != unit:
        raise InputError(f"{table.source}: the axis is labelled {shown(label)}, not {given}. Leave the unit out.")
    unit, wavelength = given or unit, re.search(WAVELENGTH, label, re.IGNORECASE)
    optical = OPTICAL_NM[0] <= np.median(places) <= OPTICAL_NM[1]
    if not unit and (stated.foreign or (not optical if wavelength else stated.unknown)):
        raise InputError(f"{table.source}: the unit of the axis {shown(label)} is unclear. Name it with `unit`.")
    unit = unit or ("nm" if wavelength else "cm-1" if re.search(r"wave ?number|wellenzahl", label, re.I) else None)
    if table.thousands and unit in (None, "cm-1", "nm") and stated.factor == 1 and np.abs(places).min() < 100:
        raise InputError(table.thousands)
    return places, unit


def _is_in_air(table: Table, unit: str | None, given: str | None) -> bool:
    label, *captions = (headings.JOINT.sub(" ", line).replace("_", " ") for line in (table.labels[0], *table.captions))
    captions = [] if "vac" in label.lower() else captions
    about = [label, *(line for line in captions if re.search(rf"{WAVELENGTH}|^\W*medium|(?<!\d )\bnm\b", line, re.I))]
    said = [] if given else [line for line in about if re.search(AIR, line, re.I)]
    if doubts := [line for line in said if "vac" in line.lower() or not (line == label or IN_AIR.search(line))]:
        raise InputError(f'{table.source}: {shown(doubts[0])} speaks of air. Set `medium` to "air" or "vacuum".')
    if (in_air := given == "air" or bool(said)) and unit not in (None, "nm"):
        raise InputError(f'{table.source}: only wavelengths can be in air, not {unit}. Set `medium` to "vacuum".')
    return in_air


def _in_vacuum(wavelengths: Reals) -> Reals:
    """With Ciddor's refractive index of standard air."""
    square = (1e3 / np.maximum(wavelengths, SHORTEST_IN_AIR)) ** 2
    return np.asarray(wavelengths * (1 + 0.05792105 / (238.0185 - square) + 0.00167917 / (57.362 - square)))


def _order_doubts(table: Table) -> Iterator[str]:
    """Any order will do, but an axis that runs one way and then starts again is several scans, or has a slip."""
    steps = np.sign(np.diff(table.values[:, 0]))
    back = np.flatnonzero(steps == (1 if steps.sum() < 0 else -1))
    if len(back) and (len(back) < len(steps) / 10 or np.count_nonzero(np.diff(steps[steps != 0])) == 1):
        place, mixed = table.place(int(back[0]) + 1), table.rows(np.argsort(table.values[:, 0], kind="stable"))
        apart, together = (np.nansum(np.abs(np.diff(each.values[:, 1:], axis=0))) for each in (table, mixed))
        if together > UNLIKE_SCANS * apart:
            raise InputError(f"{place}: the axis turns back, and another spectrum begins. Keep one in the file.")
        yield f"{place}: the axis turns back. Scans of one spectrum were merged. If it is none, check that row."
