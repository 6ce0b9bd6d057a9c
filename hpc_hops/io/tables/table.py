"""Numbers read from a file or given inline, with what the file says about them and what was passed over."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.wording import listed, shown

Item = TypeVar("Item")
Columns = Sequence[int | str] | int | str
PERCENTAGES = "percentages"  # Ends the label of a column whose cells are such as 15%, and were read as 0.15.
DELIMITERS = {"semicolon": ";", "tab": "\t", "comma": ",", "bar": "|", "ampersand": "&", "space": " "}


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is rows × columns. `lines` counts from 1: lines of a text file, else rows (`counted_in` says which).

    Values are finite, except that NaN marks the cells that a ragged table lacks. `labels` has one name for each column
    and `names` one for each row, or they are empty; `corner` heads the names. `captions` are the titles and comments,
    which may state a unit. Whatever was passed over is in `notes` if it is plainly not data, and otherwise in `doubts`,
    which are warnings. `thousands` is a refusal that holds only if the numbers could be in the thousands. `hint` is a
    sentence about another possible reading, for a message about a wrong shape. `factor` stands before the whole table,
    and is not yet in `values`. `usual` is the unit of lengths that the format prescribes. `undefined` is the message
    about the first cell that says NaN, #N/A or the like, which only a measured spectrum may have. If it is
    `uneven`, blanks part its cells and some rows are short, so that nothing tells which cell they lack. `shifted` is
    the doubt about a row from which `columns` may take the wrong cells, which a job refuses.
    """

    values: Reals
    lines: Indices
    labels: tuple[str, ...] = ()
    source: str = "table"
    counted_in: str = "row"
    hint: str = ""
    names: tuple[str, ...] = ()
    corner: str = ""
    captions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    thousands: str = ""
    factor: float = 1.0
    usual: str = ""
    undefined: str = ""
    uneven: bool = False
    shifted: str = ""

    def place(self, row: int) -> str:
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

    def unnumbered(self, rows: int, columns: int) -> Table:
        """The table without a first row or a first column (1 or 0 of each) that only numbers the others."""
        notes = ["the first row, which numbers the columns"] * rows
        notes += ["the first column, which numbers the rows"] * columns
        rest = self.rows(slice(rows, None))
        return replace(rest, values=rest.values[:, columns:], labels=self.labels[columns:], notes=(*self.notes, *notes))

    def transposed(self) -> Table:
        lines = np.arange(1, self.values.shape[1] + 1)
        return replace(self, values=self.values.T, lines=lines, labels=self.names, names=(), counted_in="column")

    def require_full(self) -> None:
        """Refuse a table with missing cells."""
        missing = np.isnan(self.values)
        if not missing.any():
            return
        counts = (~missing).sum(axis=1)
        gaps = missing[:, :-1] & ~missing[:, 1:]
        if gaps.any():
            row, column = (int(index) for index in np.unravel_index(gaps.argmax(), gaps.shape))
            raise InputError(
                f"{self.place(row)}: a cell is empty, {self._position(column)}. Fill in its value.{self.hint}"
            )
        usual = int(counts.max()) if len(counts) < 3 else int(np.bincount(counts).argmax())
        odd = np.flatnonzero(counts != usual)
        if odd.size:
            row, found = int(odd[0]), int(counts[odd[0]])
            problem = f"other rows have {usual} numbers, but this has {found}"
            if found < usual:
                problem += f": a cell is empty or missing, {self._position(found)} or before"
            cause = "The file seems to be cut off" if row == len(counts) - 1 and found < usual else "Correct that row"
            raise InputError(f"{self.place(row)}: {problem}. {cause}.{self.hint}")
        raise InputError(f"{self.place(0)}: the last column is empty. Check `columns`, which count from 1.")

    def _position(self, column: int) -> str:
        heading = f" ({shown(self.labels[column])})" if self.labels and self.labels[column] else ""
        return f"in column {column + 1} of the numbers{heading}"


def counts_up(values: Reals) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..., as the numbers of rows or columns are."""
    return len(values) > 0 and values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def whole_and_rising(values: Reals) -> bool:
    """Whether these could be labels, such as residue numbers."""
    return bool(np.all(values >= 0) and np.all(values == np.round(values)) and np.all(np.diff(values) > 0))


def last_digit(values: Reals) -> float:
    """The unit of the last decimal place that these numbers were printed with, or 0 if they have many."""
    for places in range(10):
        if np.array_equal(np.round(values, places), values, equal_nan=True):
            return 10.0**-places
    return 0.0


def numbered(items: Sequence[Item], number: int | None, key: str, source: str) -> Item:
    """The block, frame or model that the option `key` chooses, counting from 1, or else the first."""
    if (number or 1) > len(items):
        raise InputError(f"{source}: there is no {key} {number}, only {len(items):,}. Correct `{key}`.")
    return items[(number or 1) - 1]


def chosen_columns(columns: Columns, labels: Sequence[str], width: int, source: str) -> list[int]:
    """Positions from 0 of the columns named by number from 1, by label (with or without its unit), or by a range."""
    names = [label.strip().lower() for label in labels]
    bare = [re.sub(r"\s*([(\[]|\s/).*", "", name) for name in names]
    chosen: list[int] = []
    for column in [columns] if isinstance(columns, int | str) else columns:
        word = str(column).strip().lower()
        span = re.fullmatch(r"(\d{1,9})(?: *- *(\d{0,9}))?", word)
        if isinstance(column, str) and word and names.count(word) == 1:
            chosen.append(names.index(word))
        elif span:
            first, last = int(span[1]), int(span[1] if span[2] is None else span[2] or width)
            if not 1 <= first <= last <= width:
                raise InputError(f"{source}: there is no column {column}. Columns count from 1 to {width} here.")
            chosen.extend(range(first - 1, last))
        elif word and bare.count(word) == 1:
            chosen.append(bare.index(word))
        else:
            known = f" or by the label {listed(shown(label) for label in labels if label)}" if any(labels) else ""
            problem = "several columns are" if word in names + bare else "no column is"
            raise InputError(f"{source}: {problem} labelled {shown(column)}. Choose columns by number from 1{known}.")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{source}: `columns` must name at least one column, and each only once.")
    return chosen
