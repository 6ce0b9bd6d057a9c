"""The two bath parts that usually come from files: lists of modes, and tables of J."""

from __future__ import annotations

import re

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.layouts import list_cells
from hpc_hops.io.job.schema import FILE, MODE_COLUMNS, READING
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import Source, file_table, scaled, source_of
from hpc_hops.io.tables.stated_units import UNIT_SIZES
from hpc_hops.io.tables.table import Table, counts_up
from hpc_hops.model import densities
from hpc_hops.model.formula import Formula, InvalidValue, built
from hpc_hops.model.limits import MAX_MODES
from hpc_hops.model.units import Units, unit_name

MODE_LABELS = {
    "frequency": r"freq.*|omega.*|wavenumbers?|ω.*|w",
    "reorganization": r"reorg.*|lambda.*|λ.*",
    "huang_rhys": r"huang.*|hrf?|s",
    "damping": r"damping.*|gamma.*|γ.*",
}
TABLE_NOISE = 0.05  # A tabulated J may fall below zero by this share of its peak and still count as noise.
CUT_OFF = 0.2  # A table that ends above this share of its peak has probably lost its rest.
PRINTED = 1e-6  # A difference below this share of the peak is the rounding of printed numbers.


def read_modes(part: Section) -> Formula[densities.Modes]:
    """Read [[bath.modes]], from the columns of a file, from keys of their own, or from both."""
    found: dict[str, tuple[Formula[Reals], Table]] = {}
    if "file" in part:
        table, names = _mode_table(part)
        columns, _ = Source(table, part).converted_columns(table.values.T, list(map(_quantity, names)))
        found = {name: (column, table) for name, column in zip(names, columns, strict=True)}
    else:
        for key in part.only(*FILE):
            raise part.error("describes a file, but `file` is missing. Give it, or remove this key.", key)
    for name in part.only(*MODE_COLUMNS):
        if name in found:
            raise part.error("is also a column of the file. Remove one of them.", name)
        source = source_of(part, name)
        found[name] = source.array(list_cells(source), _quantity(name)), source.table
    for name, meaning in (("frequency", "the frequencies"), ("damping", "one damping for all modes (0 for none)")):
        if name not in found:
            raise part.error(f"is missing. Give {meaning}, or name such a column of `file` in `columns`.", name)
    if ("reorganization" in found) == ("huang_rhys" in found):
        raise part.error("needs either `reorganization` or `huang_rhys`, as a key or in `columns`, and not both.")
    frequencies = found["frequency"][0]
    count = len(frequencies.value)
    if count > MAX_MODES:
        raise part.error(f"has {count:,} modes, over the limit of {MAX_MODES:,}. Bin them into a table.")
    for name, (column, table) in found.items():
        values = column.value
        if len(values) not in (1, count):
            raise part.error(f"has {len(values)} values for {count} modes. Give one, or one for each.", name)
        wrong = values <= 0 if name == "frequency" else values < 0
        if wrong.any():
            place = table.place(int(wrong.argmax())) if len(table.values) == len(values) else table.source
            bound = "positive" if name == "frequency" else "zero or positive"
            raise InputError(f"{place}: the {name} must be {bound}. Correct or remove that mode.")
    if "reorganization" in found:
        strengths = found["reorganization"][0]
    else:
        strengths = Formula(np.multiply, found["huang_rhys"][0], frequencies)
    keys = {"frequencies": frequencies, "reorganizations": strengths, "dampings": found["damping"][0]}
    return Formula(built, part.name, densities.Modes, **keys)


def _quantity(column: str) -> str | None:
    return None if column == "huang_rhys" else "energy"


def _mode_table(part: Section) -> tuple[Table, list[str]]:
    given = part.get("columns", [])
    names = [name for name in given if name != "skip"]
    places = [number + 1 for number, name in enumerate(given) if name != "skip"] if "skip" in given else None
    table = _without_numbering(file_table(part, places), len(names))
    labelled = [_mode_label(label) for label in table.labels]
    if not given and (not labelled or not all(labelled)):
        raise part.error('is missing. Say what each column holds, as in ["frequency", "huang_rhys"].', "columns")
    names = names or labelled
    if len(set(names)) < len(names):
        raise part.error("names a quantity twice. Name each once.", "columns")
    if len(names) != table.values.shape[1]:
        problem = f"names {len(names)} columns, but {table.source} has {table.values.shape[1]}"
        raise part.error(f'{problem}. Name each, with "skip" for those to leave out.{table.hint}', "columns")
    for name, label, meaning in zip(names, table.labels, labelled, strict=False):
        if meaning not in ("", name):
            problem = f'calls a column "{name}" that {table.source} heads "{label}"'
            raise part.error(f"{problem}. Correct one of them, or pass over the header with `skip_rows`.", "columns")
    return table, names


def _mode_label(label: str) -> str:
    """Return the quantity that a heading such as "Huang-Rhys factor", "mode frequency (meV)" or "S_k" names."""
    text = re.split(r"[(\[/]", label.strip().lower())[0].strip()
    words = [text, *re.split(r"[\s_]+", text)]
    return next((name for word in words for name, pattern in MODE_LABELS.items() if re.fullmatch(pattern, word)), "")


def _without_numbering(table: Table, width: int) -> Table:
    """Drop a column that counts the rows, and the row 0, 1, ... that pandas writes as a header."""
    if table.values.shape[1] == width + 1 and len(table.values) > 1 and counts_up(table.values[:, 0]):
        table = table.without_index(0, 1)
    if table.lines[0] <= 2 and len(table.values) > 1 and table.values[0].tolist() == list(range(width)):
        return table.without_index(1, 0)
    return table


def read_tabulated(part: Section) -> Formula[densities.Table]:
    """Read [[bath.table]]. Its rows are put in ascending order, without repeats and negative frequencies."""
    meanings = '"J" if λ = ∫ values/ω dω, "pi_J" if λ = (1/π) ∫ values/ω dω, or "huang_rhys" if λ = ∫ values·ω dω'
    convention = part.need("convention", meanings)
    if "file" not in part and ("frequencies" in part or "values" in part):
        table, columns = _table_of_lists(part)
    else:
        table = _table_in_file(part)
        columns = [Formula(np.asarray, column) for column in table.values.T]
    quantities = ["energy", None if convention == "huang_rhys" else "energy"]
    (scale, height), stated = Source(table, part).converted_columns((1.0, 1.0), quantities)
    rows = _ascending_rows(table, part)
    rows = rows[_positive_half(table.rows(rows), convention, part)]
    omega, values = (Formula(np.take, column, rows) for column in columns)
    values = Formula(_as_density, omega, values, convention)
    _check_shape(values.value, table.rows(rows), part)
    inverse_unit = _inverse_unit(table, stated[0].unit, part.units) if convention == "huang_rhys" else None
    wanted = part.given("reorganization", bound="non-negative") if "reorganization" in part else None
    keys = {"scale": scale, "height": height, "inverse_unit": inverse_unit, "reorganization": wanted}
    return Formula(built, part.name, _tabulated, omega=omega, values=values, **keys)


def _as_density(omega: Reals, values: Reals, convention: str) -> Reals:
    """Return J in the table's own units."""
    return values * omega**2 if convention == "huang_rhys" else values / np.pi if convention == "pi_J" else values


def _tabulated(
    omega: Reals, values: Reals, scale: float, height: float, inverse_unit: float | None, reorganization: float | None
) -> densities.Table:
    """Return the density in the job's unit, to which `scale` brings ω and `height` the values, and with any given λ.

    If the values came from J/ω², that was in the inverse of an energy unit whose size is `inverse_unit`.
    """
    if values.min() < -TABLE_NOISE * max(values.max(), 0.0):
        raise InvalidValue("values are too negative to be noise.")
    if inverse_unit is not None:
        height *= scale * (scale / inverse_unit)
    table = densities.Table(omega * scale, np.where(omega > 0, np.maximum(values, 0.0) * height, 0.0))
    if reorganization is None:
        return table
    if table.reorganization <= 0 < reorganization:
        raise InvalidValue("reorganization cannot be reached by scaling the table, which is all zero.")
    factor = reorganization / table.reorganization if reorganization else 0.0
    return densities.Table(table.frequencies, table.values * factor)


def _inverse_unit(table: Table, frequency_unit: str | None, units: Units) -> float:
    """Return the size of the unit in whose inverse J/ω² is given. That is ω's, unless the heading names another."""
    if units.natural:
        return 1.0
    named = re.search(r"[(\[] *(?:1/(\w+)|(\w+)\^?-1|(cm)) *[)\]]", "".join(table.labels[1:]))
    unit = None
    if named:
        unit = "cm-1" if named[3] else unit_name(named[1] or named[2], UNIT_SIZES["energy"])
    return UNIT_SIZES["energy"][unit or frequency_unit or units.energy] / UNIT_SIZES["energy"][units.energy]


def _table_of_lists(part: Section) -> tuple[Table, list[Formula[Reals]]]:
    """Return the keys `frequencies` and `values` side by side as a table, and each by itself."""
    part.exclude("values", "columns", *READING)
    lists, headings = [], []
    captions: tuple[str, ...] = ()
    for key in ("frequencies", "values"):
        part.need(key, "both `frequencies` and `values`, or a `file`")
        source = source_of(part, key)
        if "unit" in source.options:
            raise source.options.error(f"applies to both lists. Give it as {part.path('unit')}.", "unit")
        factor = source.factor(source.options.get("factor", source.table.factor))
        lists.append(Formula(scaled, source.options.name, source.numbers(list_cells(source)), factor))
        headings.append("".join(source.table.labels[-1:]))
        captions += source.table.captions
        source.record(lists[-1].value, [])
    omega, values = (each.value for each in lists)
    if len(omega) != len(values):
        raise part.error(f"has {len(values)} entries for {len(omega)} frequencies.", "values")
    numbers = np.column_stack([omega, values])
    lines = np.arange(1, len(numbers) + 1)
    return Table(numbers, lines, tuple(headings), part.place(), "entry", captions=captions), lists


def _table_in_file(part: Section) -> Table:
    part.need("file", "the path of a table with the columns ω and J")
    part.exclude("file", "frequencies", "values")
    table = file_table(part, part.get("columns"))
    if len(table.values) == 2 and table.values.shape[1] > 4:
        table = table.transposed()
    # 0, 1, 2, ... may just as well be the frequencies of a table with two columns of values.
    table = _without_numbering(table, 2) if table.values.shape[1] == 2 else table
    if table.values.shape[1] != 2:
        raise InputError(
            f"{table.source}: a table of a spectral density has two columns, ω and its value, but this has "
            f"{table.values.shape[1]}. If two of them are that, choose them with {part.path('columns')} = [1, 2]. "
            "Poles and residues are not such a table; exponents of α(t) go in [[bath.exponentials]]."
        )
    if "columns" not in part and [_mode_label(label) == "frequency" for label in table.labels] == [False, True]:
        return table.columns([1, 0])
    return table


def _ascending_rows(table: Table, part: Section) -> Indices:
    """Return the rows by ascending frequency, each point once. A table that is sorted neither way is refused."""
    steps = np.sign(np.diff(table.values[:, 0]))
    direction = -1 if steps.sum() < 0 else 1
    if (wrong := np.flatnonzero(steps == -direction)).size:
        before, after = table.values[wrong[0] : wrong[0] + 2, 0]
        raise InputError(
            f"{table.place(wrong[0] + 1)}: the frequency {after:g} is out of order after {before:g}. "
            "Correct it or sort the table, and check that its first column is the frequency."
        )
    repeats = np.flatnonzero(steps == 0) + 1
    gaps = np.abs(table.values[repeats, 1] - table.values[repeats - 1, 1])
    if (wrong := repeats[gaps > PRINTED * np.abs(table.values[:, 1]).max()]).size:
        omega, value = table.values[wrong[0]]
        raise InputError(
            f"{table.place(wrong[0])}: the frequency {omega:g} comes twice, with {table.values[wrong[0] - 1, 1]:g} "
            f"and with {value:g}. Keep one of them, or save the frequencies with more digits."
        )
    if repeats.size:
        part.warn(f"{table.place(repeats[0])}: a point is repeated ({repeats.size} in all). Each is counted once.")
    return np.delete(np.arange(len(table.values)), repeats)[::direction]


def _positive_half(table: Table, convention: str, part: Section) -> Indices:
    """Return the rows with ω ≥ 0. The values at negative frequencies must mirror those, or be zero."""
    omega, values = table.values.T
    below = omega < 0
    if (~below).sum() < 2:
        raise InputError(f"{table.source}: a table needs at least two frequencies that are not negative.")
    if values[below].any():
        mirror = np.interp(-omega[below], omega[~below], values[~below], right=np.nan)
        gaps = np.abs(np.abs(values[below]) - np.abs(mirror)) if convention == "huang_rhys" else values[below] + mirror
        if (wrong := np.abs(np.nan_to_num(gaps)) > TABLE_NOISE * np.abs(values).max()).any():
            raise InputError(
                f"{table.place(int(wrong.argmax()))}: the values at negative frequencies do not mirror the others. "
                "Give J itself for ω ≥ 0, not a spectrum that already holds the temperature."
            )
    if below.any():
        part.warn(f"{table.source}: the {below.sum()} rows at negative frequencies were left out.")
    return np.flatnonzero(~below)


def _check_shape(values: Reals, table: Table, part: Section) -> None:
    """Refuse a J that is clearly negative or does not start from zero, and warn of noise and of an abrupt end."""
    row = int(values.argmin())
    peak = max(values.max(), 0.0)
    if values[row] < -TABLE_NOISE * peak:
        raise InputError(
            f"{table.place(row)}: the value {table.values[row, 1]:g} is too negative to be noise. A spectral density "
            "is nowhere negative: check the sign and the columns, or smooth the table."
        )
    if values[row] < -PRINTED * peak:
        negative = (values < 0).sum()
        part.warn(f"{table.place(row)}: negative values ({negative} in all) were taken for noise and set to 0.")
    if table.values[0, 0] == 0 and values[0] > TABLE_NOISE * peak:
        raise InputError(
            f"{table.place(0)}: J is not zero at ω = 0, so λ would be infinite. If the values are J/ω², set "
            'convention = "huang_rhys". If not, correct that row.'
        )
    if values[-1] > CUT_OFF * peak:
        part.warn(f"{table.source} ends where J is still {values[-1] / peak:.0%} of its peak. Past that J is 0.")
