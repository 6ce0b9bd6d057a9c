"""Read a measured spectrum: find its axis and the unit of that, and convert the values from what was measured."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.spectra.headings import TITLE_LINES, is_axis, meaning_of, meaning_with_captions, separate_words
from hpc_hops.io.spectra.instruments import instrument_table
from hpc_hops.io.spectra.vocabulary import ANY_SIGNAL, Meaning, Trait
from hpc_hops.io.tables.reader import read_table
from hpc_hops.io.tables.stated_units import UNIT_SIZES, WAVELENGTH, StatedUnit, unit_in_heading, units_in_captions
from hpc_hops.io.tables.table import MAX_QUANTITY_COLUMNS, Columns, Table, choose_by_number
from hpc_hops.model.quantities import ABSORBANCE, ABSORBED, COUNTS, EMITTED, POWERS, QUANTITIES, RATIOS
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS
from hpc_hops.wording import listed, shown

OPTICAL_NM = (100, 5000)  # Wavelengths that state no unit are taken to be in nm if they lie in this range.
SHORTEST_IN_AIR = 200  # In nm. Air absorbs below this wavelength, and the formula for its index has poles.
MAX_FRACTION = 1.5  # Noise and a drifting baseline do not lift a transmittance that is a fraction above this.
SPIKE_SHARE = 0.05  # A transmittance is a fraction if at most this share of its points lies above MAX_FRACTION.
PERCENT_SHARE = 0.25  # It is in per cent if at least this share does, since a strong band may darken the rest.
UNLIKE_SCANS = 2.0  # Scans differ by more than noise if merging them makes the curve this many times rougher.
NOT_A_DEVIATION = r"(?i)(?<![a-z])(var(iance)?|rel(ative)?|rsd|cv|weights?|snr|s/n|ci)(?![a-z])|[σs][²2]$"
AIR = r"(?<![a-z])(air|aire|aria)(?![a-z]|-(?!wave))|luft|воздух|空气"
# A caption may also speak of the air around the sample, so only these phrases in it are certain.
WAVELENGTH_IN_AIR = rf"(?i)({WAVELENGTH}|(?<!\d )nm)\W*((are|given|in|standard)\W+)*({AIR})|({AIR})\W*wave"
COLUMNS_OPTION = "data_columns (--data-columns 1 2), which names the axis and the values"


@dataclass(frozen=True, eq=False)
class Measured:
    """A measured spectrum. Its dictionaries are keyed by signal, or by None if the only column names no signal."""

    source: str
    places: Reals  # The points of the axis. Wavelengths are in vacuum.
    unit: str | None  # The unit of the axis, if anything states it.
    columns: dict[str | None, Reals]  # The converted values. One column of several may have NaN.
    quantities: dict[str | None, str | None]  # The key of QUANTITIES that was measured, if anything states it.
    reading: tuple[str, ...] = ()  # Lines that tell the user what was read.
    warnings: tuple[str, ...] = ()
    from_file: bool = True
    hint: str | None = None  # The signal that the column under None is likely to be.
    molar: dict[str | None, bool | None] = field(default_factory=dict)  # Whether the values are in M⁻¹ cm⁻¹, if known.
    deviations: Reals | None = None  # The standard deviations of the only column, if they were given.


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
    """Read a spectrum as an instrument exports it. The `options` are those of `read_table`.

    `columns` are the axis and the values. `unit` is that of the axis, and `medium` says whether its wavelengths are in
    "air" or in "vacuum". `quantity` is one of QUANTITIES, and `factor` multiplies the values in place of any that the
    file states. `block` chooses among several spectra, whether they follow each other or stand side by side.
    With `deviations`, a third of the `columns` may hold the standard deviations of the values.
    """
    read = partial(read_table, path, columns, gaps=True, parse_text=instrument_table, **options)
    spectra = []
    if block and columns is None:
        with suppress(InputError):  # Spectra that follow each other cannot be read as one table.
            spectra = _side_by_side(read())
    table = choose_by_number(spectra, block, "block", spectra[0].source) if len(spectra) > 1 else read(block=block)
    if table.gaps_are_ambiguous and table.shifted_row_error:
        raise InputError(table.shifted_row_error)
    if len(table.values) == 2 and table.values.shape[1] > MAX_QUANTITY_COLUMNS and not table.labels and columns is None:
        table = table.transposed()
    width = table.values.shape[1]
    if width < 2 or (columns is not None and width > (3 if deviations else 2)):
        hint = table.hint or (' If its commas part the columns, set delimiter = "comma".' if width == 1 else "")
        raise InputError(f"{table.source}: a spectrum needs two columns, the axis and the values, not {width}.{hint}")
    return as_spectrum(table, columns is not None, unit, quantity, factor, medium)


def as_spectrum(
    table: Table, chosen: bool, unit: str | None, quantity: str | None, factor: float | None, medium: str | None = None
) -> Measured:
    """Interpret a table as a spectrum. With `chosen`, its columns are the axis, the values and any deviations."""
    warnings = list(table.warnings)
    table = replace(table, labels=table.labels or ("",) * table.values.shape[1])
    if not chosen:
        table = _with_axis_first(table, warnings)
    has_deviations = chosen and len(table.labels) == 3
    labels = table.labels[:2] if has_deviations else table.labels
    if len(labels) == 2:
        meanings = {1: _meaning_of_only_column(table, quantity, chosen)}
    else:
        meanings = _meanings_of_columns(table, quantity)
    table = _without_gaps(table, meanings, warnings)

    axis, unit = _axis_and_unit(table, unit)
    in_air = medium == "air" if medium else _says_air(table)
    if in_air and unit not in (None, "nm"):
        raise InputError(f'{table.source}: only wavelengths can be in air, not {unit}. Set `medium` to "vacuum".')
    if in_air:
        axis, unit = _air_to_vacuum(axis), "nm"
    report = ["wavelengths brought from air to vacuum"] if in_air else []
    columns, quantities, molar, deviations = {}, {}, {}, None
    valid = np.ones(len(axis), bool)
    for column, meaning in meanings.items():
        signal = meaning.signals[0] if len(meaning.signals) == 1 else None
        stated = unit_in_heading(table.labels[column], "ordinate")
        times, size = (table.factor * stated.factor, meaning.size) if factor is None else (factor, 1.0)
        raw = table.values[:, column] * times
        quantities[signal] = _quantity_name(meaning, raw, unit, table.source)
        kind = QUANTITIES[quantities[signal] or ABSORBANCE]
        # The user's factor is taken for 1 / (concentration × path), unless a conversion follows it.
        molar[signal] = kind.molar if kind.conversion else factor is not None or meaning.molar
        if factor is None and stated.ambiguous and (molar[signal] or kind.conversion or kind.signals == RATIOS):
            raise stated.ambiguous_factor_error(table.source)
        with np.errstate(all="ignore"):
            columns[signal] = size * kind.convert(raw)
            if has_deviations:
                deviations = size * kind.propagate_errors(raw, times * _deviations(table))
        valid &= np.isfinite(columns[signal]) | np.isnan(raw)
        converted = f", as {kind.conversion}" if kind.conversion else ""
        scaled = "" if size == 1 else f", times {size:g}"
        report.append(f"{signal or 'values'}{converted}{scaled}: first {raw[0]:.8g}, last {raw[-1]:.8g}")
    if not valid.any():
        raise InputError(f"{table.source}: none of its values can be a {listed(quantities.values())}. Set `quantity`.")
    if not valid.all():
        first = table.place(int(valid.argmin()))
        warnings.append(f"{first}: {np.sum(~valid)} points that let no light through were left out.")
    warnings += _check_order(table.columns([0, *meanings]))

    unused = [f"the column {shown(label)}" for index, label in enumerate(labels) if index not in (0, *meanings)]
    report += [f"passed over {note}" for note in (*table.notes, *unused)]
    span = f"{len(axis):,} points from {axis[0]:.8g} to {axis[-1]:.8g} {unit or '(no unit stated)'}"
    likeliest = None if meaning.signals == ANY_SIGNAL else meaning.signals[0]
    return Measured(
        table.source,
        axis[valid],
        unit,
        columns={signal: values[valid] for signal, values in columns.items()},
        quantities=quantities,
        reading=(f"{table.source}: {span}", *(f"  {line}" for line in report)),
        warnings=tuple(warnings),
        hint="fluorescence" if Trait.EMISSION in meaning.traits else likeliest,
        molar=molar,
        deviations=None if deviations is None else deviations[valid],
    )


def _side_by_side(table: Table) -> list[Table]:
    """Split a table into spectra that each have an axis of their own, as Cary writes them."""
    axes = [column for column, label in enumerate(table.labels) if is_axis(label)]
    spans = itertools.pairwise([*axes, len(table.labels)])
    return [table.columns(range(*span)).with_note(f"the other {len(axes) - 1} spectra") for span in spans]


def _with_axis_first(table: Table, warnings: list[str]) -> Table:
    axes, width = [column for column, label in enumerate(table.labels) if is_axis(label)], len(table.labels)
    if width > 2 and len(axes) > 1:
        raise InputError(f"{table.source} has {len(axes)} spectra side by side. Set `block`, or {COLUMNS_OPTION}.")
    if width == 2 and len(table.values) > 4:  # Fewer points may well rise or fall by chance.
        steps = [np.diff(column[np.isfinite(column)]) for column in table.values.T]
        monotonic = [column for column, step in enumerate(steps) if (step > 0).all() or (step < 0).all()]
        if monotonic == [0] and axes == [1]:
            raise InputError(f"{table.source}: its headings seem swapped. Name the axis and the values with `columns`.")
        if monotonic == [1] and not axes:
            axes = [1]
            warnings.append(f"{table.source}: only its second column runs one way, so that was taken as the axis.")
    axis = axes[0] if len(axes) == 1 else 0
    return table.columns([axis, *(column for column in range(width) if column != axis)])


def _axis_and_unit(table: Table, given: str | None) -> tuple[Reals, str | None]:
    """Return the first column in nm or in a unit that a job can have, and that unit."""
    label = table.labels[0]
    stated = unit_in_heading(label, "energy")
    if "natural" in label.lower():
        stated = StatedUnit(label, "natural")
    elif stated.unit == "hartree" and "hartree" not in label.lower():
        stated = StatedUnit(label, unknown="a.u.")
    elif not stated and not given:
        captions = table.captions[:TITLE_LINES]
        titles = [each for each in units_in_captions(captions, "energy") if each.unit not in (None, "hartree")]
        stated = titles[0] if len(titles) == 1 else stated
    axis, unit = table.values[:, 0] * (table.factor * stated.factor), stated.unit
    if unit and unit in NANOMETRES:
        axis, unit = axis * NANOMETRES[unit], "nm"
    elif unit and unit in UNIT_SIZES["energy"] and unit not in WAVENUMBERS:
        axis, unit = axis * UNIT_SIZES["energy"][unit], "cm-1"
    if given and unit and given != unit:
        raise InputError(f"{table.source}: the axis is labelled {shown(label)}, not {given}. Leave the unit out.")
    unit = given or unit
    if not unit:
        is_wavelength = re.search(WAVELENGTH, label, re.IGNORECASE)
        is_optical = OPTICAL_NM[0] <= np.median(axis) <= OPTICAL_NM[1]
        if stated.unconvertible or (not is_optical if is_wavelength else stated.unknown):
            raise InputError(f"{table.source}: the unit of the axis {shown(label)} is unclear. Name it with `unit`.")
        if is_wavelength:
            unit = "nm"
        elif re.search(r"wave ?number|wellenzahl", label, re.IGNORECASE):
            unit = "cm-1"
    is_too_small = unit in (None, "cm-1", "nm") and stated.factor == 1 and np.abs(axis).min() < OPTICAL_NM[0]
    if table.thousands_error and is_too_small:
        raise InputError(table.thousands_error)
    return axis, unit


def _says_air(table: Table) -> bool:
    """Tell whether the file says that its wavelengths are in air. Refuse one that may or may not mean that."""
    label, *captions = (separate_words(line).replace("_", " ") for line in (table.labels[0], *table.captions))
    about_axis = [label]
    if "vac" not in label.lower():
        about_axis += [line for line in captions if re.search(rf"(?i){WAVELENGTH}|^\W*medium|(?<!\d )\bnm\b", line)]
    mentions = [line for line in about_axis if re.search(AIR, line, re.IGNORECASE)]
    for line in mentions:
        if "vac" in line.lower() or not (line == label or re.search(WAVELENGTH_IN_AIR, line)):
            raise InputError(f'{table.source}: {shown(line)} speaks of air. Set `medium` to "air" or "vacuum".')
    return bool(mentions)


def _air_to_vacuum(wavelengths: Reals) -> Reals:
    """Convert wavelengths in nm with Ciddor's refractive index of standard air."""
    square = (1e3 / np.maximum(wavelengths, SHORTEST_IN_AIR)) ** 2
    return np.asarray(wavelengths * (1 + 0.05792105 / (238.0185 - square) + 0.00167917 / (57.362 - square)))


def _check_order(table: Table) -> Iterator[str]:
    """Yield a warning if the axis runs one way and then starts again, which means several scans or a slip."""
    steps = np.sign(np.diff(table.values[:, 0]))
    backwards = np.flatnonzero(steps == (1 if steps.sum() < 0 else -1))
    turns_once = np.count_nonzero(np.diff(steps[steps != 0])) == 1
    if not len(backwards) or (len(backwards) >= len(steps) / 10 and not turns_once):
        return  # The points are sorted, or are in no order at all.

    def roughness(points: Reals) -> float:
        return float(np.nansum(np.abs(np.diff(points[:, 1:], axis=0))))

    place = table.place(int(backwards[0]) + 1)
    merged = table.values[np.argsort(table.values[:, 0], kind="stable")]
    if roughness(merged) > UNLIKE_SCANS * roughness(table.values):
        raise InputError(f"{place}: the axis turns back, and another spectrum begins. Keep one in the file.")
    yield f"{place}: the axis turns back. The runs were merged as repeated scans. If they are not, check that row."


def _without_gaps(table: Table, meanings: dict[int, Meaning], warnings: list[str]) -> Table:
    """Keep the rows that have a point on the axis and a value. One column of several may keep a NaN."""
    known = np.isfinite(table.values)
    for column, meaning in meanings.items():
        # An empty row lies beside a longer spectrum, and a dissymmetry factor is undefined between the bands.
        lost = ~(known[:, 0] & known[:, column]) if table.nan_error else known[:, 0] != known[:, column]
        if lost.any() and meaning.signals[0] not in RATIOS:
            warnings.append(f"{table.place(int(lost.argmax()))}: {lost.sum():,} points with no value were left out.")
    kept = known[:, 0] & known[:, list(meanings)].any(axis=1)
    if not kept.any():
        raise InputError(f"{table.source}: no point has both a place and a value. Check `columns`, which count from 1.")
    return replace(table, values=np.where(known, table.values, np.nan)).rows(kept)


def _meaning_of_only_column(table: Table, given: str | None, chosen: bool) -> Meaning:
    axis_label, label = table.labels[:2]
    # A title of two words looks like two headings, and one with a delimiter after it like the heading of the axis.
    title = "" if is_axis(axis_label) else f"{axis_label} {label}".strip()
    only_in_title = meaning_of(title, is_title=True).traits & ~meaning_of(label).traits
    if label and only_in_title & (Trait.HAS_NAME | Trait.TRANSFORMED):
        label = title
    meaning, text = meaning_with_captions(label, table.captions if label else [title, *table.captions])
    # Counts that are given for a whole figure are meant for the emission in another file.
    is_absorbed = meaning.signals != ANY_SIGNAL and meaning.signals[0] in ABSORBED
    if given and not (given in COUNTS and is_absorbed and not chosen):
        return _with_given_quantity(meaning, given)
    if meaning.problem:
        raise InputError(
            f"{table.source}: {shown(text)} is {meaning.problem}. Convert the values yourself, or say with "
            f"`quantity` which they are of {listed(QUANTITIES)}."
        )
    return meaning


def _meanings_of_columns(table: Table, given: str | None) -> dict[int, Meaning]:
    """Of several columns of values, take those whose headings name their signal."""
    meanings = {column: meaning_of(label) for column, label in enumerate(table.labels[1:], 1)}
    named = {column: meaning.signals[0] for column, meaning in meanings.items() if meaning.signals != ANY_SIGNAL}
    # Several scans of the emission are left out, so that they do not stand in the way of the other columns.
    signals = list(named.values())
    named = {column: name for column, name in named.items() if name not in EMITTED or signals.count(name) == 1}
    overruled = [column for column, name in named.items() if given and name in QUANTITIES[given].signals]
    if not named or len(set(named.values())) < len(named) or (given and not overruled and given not in COUNTS):
        raise InputError(f"{table.source} has {len(table.labels)} columns. Say which to take with {COLUMNS_OPTION}.")
    for column in overruled:
        meanings[column] = _with_given_quantity(meanings[column], str(given))
    return {column: meanings[column]._replace(signals=meanings[column].signals[:1]) for column in named}


def _with_given_quantity(meaning: Meaning, given: str) -> Meaning:
    """The user's quantity wins. The file still tells which of its signals is likeliest, and a unit such as mOD."""
    if Trait.FRACTION in meaning.traits:
        given = given.removeprefix("percent-")
    quantity = QUANTITIES[given]
    return Meaning(
        signals=tuple(sorted(quantity.signals, key=lambda signal: signal not in meaning.signals)),
        quantity=given,
        molar=meaning.molar if quantity.molar is None else quantity.molar,
        size=1.0 if quantity.conversion else meaning.size,
        traits=(meaning.traits & Trait.EMISSION) | Trait.FROM_USER,
    )


def _deviations(table: Table) -> Reals:
    """Return the third column, which must hold standard deviations in the unit of the second."""

    def scale_factors(label: str) -> tuple[float, ...]:
        unit = re.sub(r"^[^(\[/]*", "", label)
        return unit_in_heading(label, "ordinate").factor, meaning_of(unit).size, 0.01 if "%" in label else 1.0

    pairs = zip(scale_factors(table.labels[2]), scale_factors(table.labels[1]), strict=True)
    if re.search(NOT_A_DEVIATION, table.labels[2]) or any(own not in (1, of_values) for own, of_values in pairs):
        raise InputError(
            f"{table.source}: the third of `columns` must have standard deviations in the unit of "
            f"{shown(table.labels[1])}, but is headed {shown(table.labels[2])}. Convert it, or leave it out."
        )
    return table.values[:, 2]


def _quantity_name(meaning: Meaning, values: Reals, axis_unit: str | None, source: str) -> str | None:
    """Return the key of QUANTITIES for a column, or None if nothing says what it holds."""
    quantity, traits, signals = meaning.quantity, meaning.traits, meaning.signals
    if Trait.FROM_USER in traits:
        return quantity
    if Trait.POWER in traits:
        counts = quantity or ("counts-per-nm" if axis_unit in ("nm", None) else "counts-per-energy")
        return next((power for power in POWERS if POWERS[power] == counts), quantity)
    if quantity in ("transmittance", "absorptance") or (Trait.FRACTION in traits and signals == ANY_SIGNAL):
        return _fraction_or_percent(quantity or "transmittance", traits, values[~np.isnan(values)], source)
    if traits & (Trait.PERCENT | Trait.FRACTION) and Trait.EMISSION not in traits and signals[0] not in EMITTED:
        raise InputError(
            f"{source}: the values are in per cent, but the file does not say of what. Set `quantity`, for one to "
            "percent-transmittance, to percent-absorptance, or to absorbance if 100 % is only the highest point."
        )
    if quantity or signals == ANY_SIGNAL or signals[0] in EMITTED:
        return quantity
    return signals[0] if signals[0] in QUANTITIES else ABSORBANCE


def _fraction_or_percent(quantity: str, traits: Trait, values: Reals, source: str) -> str:
    """Decide whether a transmittance or an absorptance is a fraction or in per cent. A single spike decides nothing."""
    as_written = 100 * values if Trait.FRACTION in traits else values
    high, count = int(np.sum(as_written > MAX_FRACTION)), len(values)
    looks_like_fraction = high <= max(SPIKE_SHARE * count, 1) and high < count / 2
    if traits & (Trait.PERCENT | Trait.FRACTION):
        is_percent = Trait.FRACTION not in traits
        # A spreadsheet that has lost its format holds fractions under %T. A few points cannot show that.
        is_clear = quantity == "absorptance" or not looks_like_fraction or SPIKE_SHARE * count < 1
    else:
        is_percent = not looks_like_fraction
        looks_like_percent = high >= PERCENT_SHARE * count and float(np.median(values)) <= 100 * MAX_FRACTION
        is_clear = looks_like_fraction or looks_like_percent
    if not is_clear or Trait.EMISSION in traits:
        raise InputError(
            f"{source}: its {quantity} could be a fraction, in per cent or a bare intensity. Set `quantity` to "
            f"{quantity} or percent-{quantity}, or convert it."
        )
    return f"percent-{quantity}" if is_percent else quantity
