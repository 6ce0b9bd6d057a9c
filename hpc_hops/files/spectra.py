"""Measured spectra: which column is the axis, what it is in, and what was measured."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.files import emitted
from hpc_hops.files.emitted import COUNTS, EMISSIONS, LINESHAPE, RATIOS
from hpc_hops.files.reader import read_table
from hpc_hops.files.stated import SIZES, SUPERSCRIPTS, Stated, in_captions, in_heading
from hpc_hops.files.table import Columns, Table
from hpc_hops.model.arrays import Reals
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS
from hpc_hops.model.wording import listed, shown

# An ellipticity of 1 mdeg is a difference in absorbance of 4π / (180,000 ln 10).
ABSORBANCE_PER_MDEG = 4 * math.pi / (180_000 * math.log(10))
# What a column's label can say that it holds. The first match counts: "delta epsilon" is CD, and "CD [mdeg]" is mdeg.
QUANTITIES = {
    "dispersion": r"dispersion",
    "ld": r"ld|linear dichroism",
    "mdeg": r"mdeg|milli ?deg\w*",
    "cd": r"e?cd|circular ?dichroism|ellipticity|(delta|δ) ?(epsilon|eps|ε|a)",
    "log-epsilon": r"(log|lg|logarithm) ?(10)? ?(of )?(e|ε|eps|epsilon|(molar )?(extinction|absorptivity))",
    "absorbance": r"m?abs|absorption|absorbance|m?od|optical density|epsilon|eps|ε|extinction|absorptivity|^a$",
    "percent-transmittance": r"(%|percent) ?t(rans\w*)?|t(rans\w*)? ?(in )?(%|percent)",
    "transmittance": r"transmi\w+|^t$",
    "reflectance": r"reflect\w+|% ?r|r ?%",
}
SIGNAL_OF = {"dispersion": "dispersion", "ld": "ld", "cd": "cd", "mdeg": "cd"}  # The others are absorption.
AXIS = re.compile(
    r"\W*(wave ?(length|number)|(photon )?energy|frequency|lambda|λ|wl\b|wellenl|longueur)", re.IGNORECASE
)
# Whether a column's label says that it is in M⁻¹ cm⁻¹. The first match counts: "ε (norm.)" is not, "Abs (M-1 cm-1)" is.
# "Absorption", "extinction" and "CD" are used for both, and a unit in mM may or may not have been converted.
MOLAR_WORDS = (
    (r"a\.? ?u|arb\w*|norm\w*|rel(ative)?|ellipticity|(m|milli ?)?deg\w*", False),
    (r"[mµμu](m|mol) ?(-1|cm)", None),
    (r"(m|mol) ?-1\W*(l |dm3 )?cm ?-1|cm ?-1\W*(m|mol) ?-1|(l|1|dm3) (m|mol)\W+cm", True),
    (r"(delta|δ)? ?(epsilon|eps|ε|ϵ)|molar|extinction coeff\w*", True),
    (r"(delta|δ)? ?(m?abs|absorbance|m?od)|(delta|δ) ?a|^a$|optical density|intensity|counts|cps", False),
)
OPTICAL_NM = (100, 5000)
HIGHEST_FRACTION = 1.5  # A transmittance above this is in per cent.


@dataclass(frozen=True, eq=False)
class Measured:
    """Data from elsewhere. `columns` is keyed by signal, or by None if the one column is for whichever is wanted.

    `unit` is None if nothing says it. `quantities` has, under the same keys, what was measured; the values have been
    brought from it to absorbance, to ε, or to a difference in absorbance. `reading` tells what was read.
    Emission stays as it was counted, and a dissymmetry factor may have NaN. `hint` is the signal of the excited
    state, or the factor, that the column under None is likely to be. `headings` are as the file has them.
    `molar` says whether a column is in M⁻¹ cm⁻¹, and is None where nothing tells.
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
    headings: dict[str | None, str] = field(default_factory=dict)
    molar: dict[str | None, bool | None] = field(default_factory=dict)


def read_spectrum(
    path: str | os.PathLike[str],
    columns: Columns | None = None,
    unit: str | None = None,
    quantity: str | None = None,
    factor: float | None = None,
    block: int | None = None,
    **options: Any,
) -> Measured:
    """A spectrum as an instrument exports it. The `options` are those of `read_table`.

    `columns` are the axis and the values. `unit` is that of the axis, `quantity` is one of CHOICES, and `factor`
    multiplies the values in place of any that the file states. `block` chooses among several spectra, whether they
    follow each other or stand side by side.
    """
    return as_spectrum(_two_or_more_columns(path, columns, block, options), columns is not None, unit, quantity, factor)


def as_spectrum(table: Table, chosen: bool, unit: str | None, quantity: str | None, factor: float | None) -> Measured:
    """`chosen` says that the table's two columns were named as the axis and the values."""
    warnings = list(table.doubts)
    if not chosen:
        table = _axis_first(table, warnings)
    taken = _signal_columns(table, quantity, chosen)
    table = _without_gaps(table, taken, warnings)
    places, unit = _axis(table, unit, warnings)
    kept, values, quantities, lines = np.ones(len(places), bool), {}, {}, []
    hint, molar = None, {}
    for signal, column in taken.items():
        label = table.labels[column] if table.labels else ""
        stated = in_heading(label, "ordinate")
        milli = 1e-3 if re.search(r"\bm(Abs|OD|AU)\b", label) else 1.0
        raw = table.values[:, column] * (table.factor * stated.factor * milli if factor is None else factor)
        if factor is None and stated.guessed:
            warnings.append(
                f"{table.source}: the values under {shown(label)} were multiplied by {stated.factor:g}. Set `factor` "
                "if that is wrong."
            )
        if signal is None:
            hint = None if _quantity(label) and _signal(label) not in RATIOS else emitted.hint_in(label)
            hint = hint or ("fluorescence" if quantity in COUNTS else None)
        quantities[signal] = _column_quantity(signal, label, quantity, raw, table)
        values[signal], how = _absorbance(raw, quantities[signal])
        molar[signal] = _is_molar(label, quantities[signal], factor)
        kept &= np.isfinite(values[signal]) | np.isnan(raw)
        lines.append(f"{signal or 'values'}{how}: first {raw[0]:.8g}, last {raw[-1]:.8g}")
    if not kept.all():
        if not kept.any():
            raise InputError(
                f"{table.source}: none of its values can be a {listed(quantities.values())}. Set `quantity`."
            )
        warnings.append(
            f"{table.place(int(kept.argmin()))}: {(~kept).sum()} points that let no light through were left out."
        )
    warnings += _order_doubts(table)
    span = f"{len(places):,} points from {places[0]:.8g} to {places[-1]:.8g} {unit or '(no unit stated)'}"
    left = [shown(label) for column, label in enumerate(table.labels) if column and column not in taken.values()]
    notes = [*table.notes, *(f"the column {label}" for label in left)]
    reading = (
        f"{table.source}: {span}",
        *(f"  {line}" for line in lines),
        *(f"  passed over {note}" for note in notes),
    )
    values = {signal: column[kept] for signal, column in values.items()}
    headings = {signal: table.labels[column] for signal, column in taken.items() if table.labels}
    return Measured(
        table.source, places[kept], unit, values, quantities, reading, tuple(warnings), True, hint, headings, molar
    )


def _without_gaps(table: Table, taken: dict[str | None, int], warnings: list[str]) -> Table:
    """The rows that have a place and a value. One column of several may keep a NaN."""
    known = np.isfinite(table.values)
    for column in taken.values():
        # An empty row lies beside a longer spectrum, and a dissymmetry factor is undefined between the bands.
        lost = ~(known[:, 0] & known[:, column]) if table.undefined else known[:, 0] != known[:, column]
        if lost.any() and not (table.labels and _signal(table.labels[column]) in RATIOS):
            warnings.append(f"{table.place(int(lost.argmax()))}: {lost.sum():,} points with no value were left out.")
    kept = known[:, 0] & known[:, list(taken.values())].any(axis=1)
    if not kept.any():
        raise InputError(f"{table.source}: no point has both a place and a value. Check `columns`, which count from 1.")
    return replace(table, values=np.where(known, table.values, np.nan)).rows(kept)


def _two_or_more_columns(
    path: str | os.PathLike[str], columns: Columns | None, block: int | None, options: dict[str, Any]
) -> Table:
    table = _side_by_side(path, block, options) if block and columns is None else None
    table = table or read_table(path, columns, block=block, gaps=True, **options)
    if len(table.values) == 2 and table.values.shape[1] > 4 and not table.labels and columns is None:
        table = table.transposed()
    width = table.values.shape[1]
    if width < 2 or (columns is not None and width != 2):
        hint = table.hint or ' If its commas part the columns, set delimiter = "comma".' * (width == 1)
        raise InputError(f"{table.source}: a spectrum needs two columns, the axis and the values, not {width}.{hint}")
    if columns is None and len(_axes(table)) > 1 and width > 2:
        raise InputError(
            f"{table.source} has {len(_axes(table))} spectra side by side. Choose one with `block`, from 1, or name "
            "its "
            "axis and values with data_columns (--data-columns 1 2)."
        )
    return table


def _side_by_side(path: str | os.PathLike[str], block: int, options: dict[str, Any]) -> Table | None:
    """One of several spectra that each have an axis of their own, as Cary writes them."""
    try:
        table = read_table(path, gaps=True, **options)
    except InputError:
        return None
    axes = [*_axes(table), table.values.shape[1]]
    if len(axes) < 3:
        return None
    if block >= len(axes):
        raise InputError(f"{table.source}: there is no block {block}, only {len(axes) - 1}. Correct `block`.")
    notes = (f"all but spectrum {block} of {len(axes) - 1}", *table.notes)
    return replace(table.columns(range(axes[block - 1], axes[block])), notes=notes)


def _axes(table: Table) -> list[int]:
    return [column for column, label in enumerate(table.labels) if _is_axis(label)]


def _is_axis(label: str) -> bool:
    """A label such as "Abs at 800 nm" or "absorption (D^2 / cm-1)" names a unit, but not an axis."""
    alone = in_heading(label, "energy").unit and not re.search(r"\d\s*[a-zA-Z]|a\.?u", label.replace("-1", ""))
    return bool(AXIS.match(label) or (alone and not _quantity(label) and not emitted.quantity_in(label)))


def _axis_first(table: Table, warnings: list[str]) -> Table:
    axes, width = _axes(table), table.values.shape[1]
    if (
        not axes
        and width == 2
        and len(table.values) > 4
        and not _is_monotonic(table.values[:, 0])
        and _is_monotonic(table.values[:, 1])
    ):
        axes = [1]
        warnings.append(f"{table.source}: only its second column runs one way, so that was taken as the axis.")
    axis = axes[0] if axes and (width > 2 or len(axes) == 1) else 0
    return table.columns([axis, *(column for column in range(width) if column != axis)]) if axis else table


def _is_monotonic(values: Reals) -> bool:
    return bool(np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0))


def _axis(table: Table, given: str | None, warnings: list[str]) -> tuple[Reals, str | None]:
    """The places in nm or in a unit that a job can have, and that unit."""
    label = table.labels[0] if table.labels else ""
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
    if not (unit or given):
        unit = _implied_unit(table, label, places, stated, warnings)
    if table.thousands and (unit or given) in (None, "cm-1") and stated.factor == 1 and np.abs(places).max() < 1000:
        warnings.append(table.thousands)
    return places, given or unit


def _implied_unit(table: Table, label: str, places: Reals, stated: Stated, warnings: list[str]) -> str | None:
    wavelength = re.search(r"wave ?length|lambda|λ|\bwl\b|wellenlänge|longueur", label, re.IGNORECASE)
    if stated.foreign or (wavelength and not OPTICAL_NM[0] <= np.median(places) <= OPTICAL_NM[1]):
        raise InputError(f"{table.source}: the unit of the axis {shown(label)} is unclear. Name it with `unit`.")
    if stated.unknown:
        warnings.append(
            f"{table.source}: {shown(stated.unknown)} is not known as a unit of the axis. Name it with `unit`."
        )
    return "nm" if wavelength else "cm-1" if re.search(r"wave ?number|wellenzahl", label, re.IGNORECASE) else None


def _quantity(label: str) -> str | None:
    """What stands before the unit says most: "absorption (D^2 / cm-1)" and "Abs (T = 77 K)" are absorption."""
    name = re.split(r"[(\[/]", label)[0].lower().replace("_", " ").strip(' ."')
    whole = re.sub(r"[\s_()\[\]/]+", " ", label.lower()).strip(' ."')
    found = [
        next((kind for kind, words in QUANTITIES.items() if re.search(rf"(?<![\w%])({words})(?!\w)", text)), None)
        for text in (name, whole)
    ]
    refined = {("cd", "mdeg"), ("transmittance", "percent-transmittance"), ("absorbance", "log-epsilon")}
    return found[1] if found[0] is None or tuple(found) in refined else found[0]


def _quantity_in_captions(table: Table) -> str | None:
    """Where the column does not say, the header may, as in "Y Mode  %T"."""
    for caption in table.captions if table.values.shape[1] == 2 else ():
        said = re.match(
            r'\W*(y ?-?(units?|mode|axis|label)|ordinate|(photometric|measur\w+|data) mode)\b[\s:=,;"]*(.+)',
            caption,
            re.I,
        )
        kind = _quantity(said[5].strip(" ,;")) if said else None
        if kind:
            return kind
    stated = {_quantity(re.sub(r"[#,;]", " ", caption)) for caption in table.captions[:10]} - {None}
    return stated.pop() if len(stated) == 1 and stated <= {"percent-transmittance", "log-epsilon", "mdeg"} else None


def _signal(label: str) -> str | None:
    """Words of absorption win, as in "fluorescence-detected CD", but not in the unit, as in "CPL [mdeg]"."""
    kind, other = _quantity(label), emitted.signal_in(label)
    if other in RATIOS or (other and not _quantity(re.split(r"[(\[/]", label)[0])):
        return other
    return kind and SIGNAL_OF.get(kind, "absorption")


def _column_quantity(signal: str | None, label: str, given: str | None, values: Reals, table: Table) -> str | None:
    if signal in RATIOS or (not given and _signal(label) in RATIOS):
        return None
    if signal in EMISSIONS or (not given and _signal(label) in EMISSIONS):
        return given or emitted.quantity_in(label)
    if signal and given in COUNTS:  # It is meant for the emission beside this column, or in another file.
        given = None
    found = given or _quantity(label) or _quantity_in_captions(table) or emitted.quantity_in(label)
    return _settled(found, values, table, bool(given))


def _is_molar(label: str, quantity: str | None, factor: float | None) -> bool | None:
    """A `factor` is taken for 1 / (concentration × path), unless the logarithm of a transmittance follows it."""
    if quantity in ("transmittance", "percent-transmittance"):
        return False
    if quantity == "log-epsilon" or factor is not None:
        return True
    if quantity == "mdeg" or _signal(label) in EMISSIONS:
        return False
    text = re.sub(r"[\^{}$]", "", label.lower().translate(SUPERSCRIPTS)).replace("(-1)", "-1").replace("∆", "δ")
    text = re.sub(r"[\s_()\[\]/\\]+", " ", text).strip(' ."')
    return next((molar for words, molar in MOLAR_WORDS if re.search(rf"(?<!\w)({words})(?![^\W\d])", text)), None)


def _signal_columns(table: Table, quantity: str | None, chosen: bool) -> dict[str | None, int]:
    signals = [_signal(label) for label in table.labels[1:]] or [None] * (table.values.shape[1] - 1)
    # A quantity of emission does not say which signal a column is, so it leaves the headings in force.
    overruled = quantity and quantity not in COUNTS and not (quantity == LINESHAPE and EMISSIONS.keys() & set(signals))
    if len(signals) == 1:
        return {None if chosen or overruled else signals[0]: 1}
    # Several scans of the emission do not stand in the way of the other columns.
    signals = [None if signal in EMISSIONS and signals.count(signal) > 1 else signal for signal in signals]
    named = [signal for signal in signals if signal]
    if not named or len(set(named)) < len(named) or overruled:
        raise InputError(
            f"{table.source} has {len(signals) + 1} columns, and it is unclear which to take. "
            "Name the axis and the values with data_columns (--data-columns 1 2)."
        )
    return {signal: column for column, signal in enumerate(signals, 1) if signal}


def _settled(quantity: str | None, values: Reals, table: Table, given: bool) -> str | None:
    if quantity == "reflectance":
        raise InputError(
            f"{table.source} holds a reflectance, which is no measure of absorption. Convert it, or take it as it "
            'stands with quantity = "lineshape".'
        )
    return (
        "percent-transmittance"
        if quantity == "transmittance" and not given and np.nanmax(values) > HIGHEST_FRACTION
        else quantity
    )


def _absorbance(values: Reals, quantity: str | None) -> tuple[Reals, str]:
    """Values that are proportional to ε or Δε, and in words how they were had. NaN or infinite where there is none."""
    with np.errstate(all="ignore"):
        if quantity in ("transmittance", "percent-transmittance"):
            whole = 1 if quantity == "transmittance" else 100
            return -np.log10(values / whole), f", as absorbance from {'T' if whole == 1 else '%T'}"
        if quantity == "log-epsilon":
            return 10.0**values, ", as ε from log ε"
    return (values * ABSORBANCE_PER_MDEG, ", as ΔA from mdeg") if quantity == "mdeg" else (values, "")


def _order_doubts(table: Table) -> Iterator[str]:
    """Any order will do, but an axis that runs one way and then starts again is several scans, or has a slip."""
    steps = np.sign(np.diff(table.values[:, 0]))
    back = np.flatnonzero(steps == (1 if steps.sum() < 0 else -1))
    if len(back) and (len(back) < len(steps) / 10 or np.count_nonzero(np.diff(steps[steps != 0])) == 1):
        yield (
            f"{table.place(int(back[0]) + 1)}: the axis turns back. If these are several scans, they were mixed, and "
            "averaged where they meet: keep one. If not, check that row."
        )
