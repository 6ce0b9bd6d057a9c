"""The table that every reader returns, and the options with which a user chooses it from a file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.wording import listed, shown

Item = TypeVar("Item")
Columns = Sequence[int | str] | int | str
PERCENTAGES = "percentages"  # This unit is added to the label of a column whose cells, such as 15%, were read as 0.15.
DELIMITERS = {"semicolon": ";", "tab": "\t", "comma": ",", "bar": "|", "ampersand": "&", "space": " "}
MAX_QUANTITY_COLUMNS = 4  # In a wider table the labels are taken for the names of sites, and not of quantities.


class ReadOptions(NamedTuple):
    """What the user has said about a file. The fields are the keys that stand beside `file` in a job."""

    source: str  # The name of the file in messages.
    columns: Columns | None = None
    dataset: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    sheet: int | str | None = None
    cells: str | None = None
    block: int | None = None
    frame: int | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers from a file or from a job, with what the file says about them and what was skipped."""

    values: Reals  # Rows × columns, with NaN where a cell is missing.
    lines: Indices  # The line or row of the file, from 1, on which each row stands.
    labels: tuple[str, ...] = ()  # One for each column, or none.
    source: str = "table"
    counted_in: str = "row"  # What `lines` counts, for messages: "line", "row" or "column".
    hint: str = ""  # A sentence about another way to read the file, for a message about a wrong shape.
    names: tuple[str, ...] = ()  # One for each row, or none.
    corner: str = ""  # The heading above the names.
    captions: tuple[str, ...] = ()  # The titles and comments, which may state a unit.
    notes: tuple[str, ...] = ()  # What was skipped and is plainly not data.
    warnings: tuple[str, ...] = ()  # Most of these are about what was skipped but could be damaged data.
    factor: float = 1.0  # A factor that stands before the whole table. It is not yet applied to `values`.
    length_unit: str = ""  # The unit of lengths that the format prescribes, if any.
    is_one_frame: bool = False  # The whole table is one frame of a trajectory. Otherwise `frame` chooses a row.
    gaps_are_ambiguous: bool = False  # Blanks separate the cells, so a short row does not show which cell it lacks.
    # Whether the last three faults matter depends on the use of the table. Each is an error message, or is empty.
    nan_error: str = ""  # A cell says NaN or #N/A, which only a measured spectrum may have.
    thousands_error: str = ""  # A number such as 12.410 could be 12410, which matters if the unit is cm⁻¹ or nm.
    shifted_row_error: str = ""  # A row has a cell too many or too few, so `columns` may take the wrong ones from it.

    def place(self, row: int) -> str:
        """Name the file and the line of a row, for a message."""
        return f"{self.source}, {self.counted_in} {self.lines[row]}"

    @property
    def size(self) -> str:
        return "{} × {}".format(*self.values.shape)

    def rows(self, chosen: np.ndarray | slice) -> Table:
        names = tuple(np.array(self.names, object)[chosen]) if self.names else ()
        return replace(self, values=self.values[chosen], lines=self.lines[chosen], names=names)

    def columns(self, chosen: Sequence[int]) -> Table:
        labels = tuple(self.labels[column] for column in chosen) if self.labels else ()
        return replace(self, values=self.values[:, list(chosen)], labels=labels)

    def with_note(self, note: str) -> Table:
        """Return the table with a note on something that was skipped before it was read."""
        return replace(self, notes=(note, *self.notes))

    def without_index(self, rows: int, columns: int) -> Table:
        """Drop a first row or a first column (1 or 0 of each) that only numbers the others."""
        notes = list(self.notes)
        if rows:
            notes.append("the first row, which numbers the columns")
        if columns:
            notes.append("the first column, which numbers the rows")
        rest = self.rows(slice(rows, None))
        return replace(rest, values=rest.values[:, columns:], labels=self.labels[columns:], notes=tuple(notes))

    def transposed(self) -> Table:
        lines = np.arange(1, self.values.shape[1] + 1)
        return replace(self, values=self.values.T, lines=lines, labels=self.names, names=(), counted_in="column")

    def require_full(self) -> None:
        """Refuse a table with missing cells, and name the first."""
        missing = np.isnan(self.values)
        if not missing.any():
            return
        counts = (~missing).sum(axis=1)
        usual = counts.max() if len(counts) < 3 else np.bincount(counts).argmax()
        has_hole = (missing[:, :-1] & ~missing[:, 1:]).any(axis=1)
        row = int(np.argmax(has_hole if has_hole.any() else counts != usual))
        problem = f"a cell is empty or missing, in column {missing[row].argmax() + 1} of the numbers or before"
        if counts[row] > usual and not has_hole[row]:
            problem = f"other rows have {usual} numbers, but this has {counts[row]}"
        remedy = "Check that the file is not cut off" if row == len(counts) - 1 else "Correct that row"
        raise InputError(f"{self.place(row)}: {problem}. {remedy}.{self.hint}")


def counts_up(values: Reals) -> bool:
    """Tell whether the values are 0, 1, 2, ... or 1, 2, 3, ..., as the numbers of rows or columns are."""
    return len(values) > 0 and values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def whole_and_rising(values: Reals) -> bool:
    """Tell whether the values could be labels, such as residue numbers."""
    return bool(np.all(values >= 0) and np.all(values == np.round(values)) and np.all(np.diff(values) > 0))


def last_digit(values: Reals) -> float:
    """Return the unit of the last decimal place that the values were printed with, or 0 if they have many."""
    for places in range(10):
        if np.array_equal(np.round(values, places), values, equal_nan=True):
            return 10.0**-places
    return 0.0


def choose_by_number(items: Sequence[Item], number: int | None, key: str, source: str) -> Item:
    """Return the block, frame or model that the option `key` chooses, counting from 1, or else the first."""
    if (number or 1) > len(items):
        raise InputError(f"{source}: there is no {key} {number}, only {len(items):,}. Correct `{key}`.")
    return items[(number or 1) - 1]


def choose_frame(frame: int | None, frames: int, source: str) -> int:
    """Return the index of the frame with this number from 1. Of several frames, one must be chosen."""
    if frame is None and frames > 1:
        raise InputError(f"{source} holds {frames:,} frames, and a job takes one. Choose with frame = 1 beside `file`.")
    return choose_by_number(range(frames), frame, "frame", source)


def choose_columns(columns: Columns | None, labels: Sequence[str], width: int, source: str) -> list[int]:
    """Return the indices of the columns that are named by number from 1, by range, or by label. None names all."""
    if columns is None:
        return list(range(width))
    names = [label.strip().lower() for label in labels]
    without_units = [re.sub(r"\s*([(\[]|\s/).*", "", name) for name in names]
    chosen: list[int] = []
    for column in [columns] if isinstance(columns, int | str) else columns:
        word = str(column).strip().lower()
        span = re.fullmatch(r"(\d{1,9})(?: *- *(\d{0,9}))?", word)
        if isinstance(column, str) and word and names.count(word) == 1:
            chosen.append(names.index(word))
        elif span:
            first = int(span[1])
            last = first if span[2] is None else int(span[2] or width)
            if not 1 <= first <= last <= width:
                raise InputError(f"{source}: there is no column {column}. Columns count from 1 to {width} here.")
            chosen.extend(range(first - 1, last))
        elif word and without_units.count(word) == 1:
            chosen.append(without_units.index(word))
        else:
            known = f" or by the label {listed(shown(label) for label in labels if label)}" if any(labels) else ""
            problem = "several columns are" if word in names + without_units else "no column is"
            raise InputError(f"{source}: {problem} labelled {shown(column)}. Choose columns by number from 1{known}.")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{source}: `columns` must name at least one column, and each only once.")
    return chosen
