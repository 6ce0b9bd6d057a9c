"""Numbers read from a file or given inline, each row knowing where it came from."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.model.wording import listed, shown

Columns = Sequence[int | str] | int | str


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is rows × columns. `lines` counts from 1: lines of a text file, else rows (`counted_in` says which).

    `labels` has one name for each column, or is empty. Values are finite, except that NaN marks the cells that a ragged
    table lacks. `hint` is a sentence about another possible reading, for a message about a wrong shape.
    """

    values: np.ndarray
    lines: np.ndarray
    labels: tuple[str, ...] = ()
    source: str = "table"
    counted_in: str = "row"
    hint: str = ""

    def place(self, row: int) -> str:
        return f"{self.source}, {self.counted_in} {self.lines[row]}"

    @property
    def size(self) -> str:
        return "{} × {}".format(*self.values.shape)

    def cut(self, rows: int, columns: int) -> Table:
        """The table without its first few rows and columns."""
        values = self.values[rows:, columns:]
        return Table(values, self.lines[rows:], self.labels[columns:], self.source, self.counted_in, self.hint)

    def require_full(self) -> None:
        """Refuse a table with missing cells."""
        missing = np.isnan(self.values)
        if not missing.any():
            return
        counts = (~missing).sum(axis=1)
        gaps = missing[:, :-1] & ~missing[:, 1:]
        if gaps.any():
            raise InputError(f"{self.place(int(gaps.any(axis=1).argmax()))}: a cell is empty. Fill in its value.")
        usual = int(counts[0]) if len(counts) < 3 else int(np.bincount(counts).argmax())
        odd = np.flatnonzero(counts != usual)
        if odd.size:
            cause = "The file seems to be cut off" if odd[0] == len(counts) - 1 else "Correct that row"
            problem = f"other rows have {usual} numbers, but this has {counts[odd[0]]}. {cause}."
            raise InputError(f"{self.place(odd[0])}: {problem}{self.hint}")
        raise InputError(f"{self.place(0)}: the last column is empty. Check `columns`, which count from 1.")


def counts_up(values: np.ndarray) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..., as the numbers of rows or columns are."""
    return len(values) > 0 and values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def whole_and_rising(values: np.ndarray) -> bool:
    """Whether these could be labels, such as residue numbers."""
    return bool(np.all(values >= 0) and np.all(values == np.round(values)) and np.all(np.diff(values) > 0))


def chosen_columns(columns: Columns, labels: Sequence[str], width: int, source: str) -> list[int]:
    """Positions from 0 of the columns named by number from 1, by label, or by a range such as "8-10"."""
    names = [label.strip().lower() for label in labels]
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
        else:
            known = f" or by the label {listed(shown(label) for label in labels if label)}" if any(labels) else ""
            problem = "several columns are" if word in names else "no column is"
            raise InputError(f"{source}: {problem} labelled {shown(column)}. Choose columns by number from 1{known}.")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{source}: `columns` must name at least one column, and each only once.")
    return chosen
