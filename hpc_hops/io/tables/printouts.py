"""Read two kinds of printed output that are delimited text with something more: MATLAB's display and XYZ files."""

from __future__ import annotations

import re
from dataclasses import replace

from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import split_cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.table import ReadOptions, Table, choose_by_number, last_digit

HEAD = 100_000  # A file shows within this many characters which kind it is.
FACTOR_LINE = re.compile(r"^[ \t]*(\d\.\d+e[-+]\d+)[ \t]*\*[ \t]*$", re.MULTILINE)
COLUMNS_LINE = re.compile(r"^[ \t]*Columns? (\d+)(?: (?:through|and|to) (\d+))?:?[ \t]*$", re.MULTILINE)
COUNT_LINE = re.compile(r"\s*\d{1,9}\s*")
ATOM_LINE = re.compile(r"\s*[A-Za-z]\w*(\s+[-+]?\.?\d\S*){3,}\s*")


def displayed_table(text: str, options: ReadOptions) -> Table:
    """Read delimited text, in which MATLAB may have taken out a common factor or wrapped the columns."""
    source = options.source
    factors: dict[int, float] = {}
    if FACTOR_LINE.search(text, 0, HEAD) or COLUMNS_LINE.search(text, 0, HEAD):
        text, factors = _unwrap_display(text, source)
    table = find_table(split_cells(text, options), options.columns, options.block)
    if options.skip_rows:
        table = table.with_note(f"the first {options.skip_rows} lines, as `skip_rows` says")
    for line in factors:
        if table.lines[0] < line <= table.lines[-1]:
            raise InputError(f"{source}, line {line}: a factor stands among the numbers. Keep one table in the file.")
    if factor := factors.get(int(table.lines[0])):
        warning = (
            f"{source} is MATLAB's display, whose factor {factor:g} was applied. It leaves few digits, none below "
            f"{factor * last_digit(table.values):g}. Save the array with writematrix to keep them all."
        )
        table = replace(table, factor=factor, warnings=(*table.warnings, warning), thousands_error="")
    return table


def _unwrap_display(text: str, source: str) -> tuple[str, dict[int, float]]:
    """Append the rows under "Columns 7 through 12" to those of the first columns, and keep all line numbers.

    Also return the common factors, each under the number of the first line that it applies to.
    """
    lines = text.split("\n")
    factors = {}
    pending_factor = None
    first_rows: list[int] = []  # The indices of the lines that hold the first columns.
    appended = None  # How many rows of later columns have been appended to them. It is None within the first columns.
    last_column = expected_numbers = 0
    for index, line in enumerate([*lines, "end"]):
        if not line.strip():
            continue
        factor, columns = FACTOR_LINE.fullmatch(line), COLUMNS_LINE.fullmatch(line)
        is_row = not factor and re.match(r"\s*[-+]?\.?\d", line)
        if not is_row and appended not in (None, len(first_rows)):
            raise InputError(
                f"{source}, line {index}: these columns have {appended} rows, but the first have {len(first_rows)}. "
                "Copy them again."
            )
        place = f"{source}, line {index + 1}"
        if factor:
            pending_factor = float(factor[1])
            lines[index] = ""
        elif columns:
            first_column = int(columns[1])
            if first_column not in (1, last_column + 1):
                raise InputError(f"{place}: the columns before {first_column} are missing. Copy them all.")
            last_column = int(columns[2] or first_column)
            expected_numbers = last_column - first_column + 1
            appended = None if first_column == 1 else 0
            if first_column == 1:
                first_rows = []
            lines[index] = ""
        elif is_row:
            if expected_numbers and len(line.split()) != expected_numbers:
                raise InputError(f"{place}: expected {expected_numbers} numbers, not {len(line.split())}. Correct it.")
            if pending_factor:
                factors[index + 1] = pending_factor
                pending_factor = None
            if appended is None:
                first_rows.append(index)
                continue
            if appended < len(first_rows):
                lines[first_rows[appended]] += f" {line}"
                lines[index] = ""
            appended += 1
        else:
            appended = None
            last_column = expected_numbers = 0
    if pending_factor:
        raise InputError(f"{source}: no numbers follow the factor {pending_factor:g}. Check that the file is complete.")
    return "\n".join(lines), factors


def xyz_table(text: str, options: ReadOptions) -> Table | None:
    """Read one frame of an XYZ file: a count, a comment and the atoms. Return None for any other kind of text."""
    head = text[:HEAD].split("\n", 3)
    if options.skip_rows or len(head) < 3 or not COUNT_LINE.fullmatch(head[0]) or not ATOM_LINE.fullmatch(head[2]):
        return None
    is_named_xyz = options.source.lower().endswith(".xyz")
    lines = text.rstrip().split("\n")
    frames: list[slice] = []
    start = 0
    while start < len(lines):
        has_count = COUNT_LINE.fullmatch(lines[start])
        if not has_count or start + 2 + int(lines[start]) > len(lines):
            if not is_named_xyz:
                return None
            raise InputError(
                f"{options.source}, line {start + 1 if has_count else frames[-1].start}: this count is not that of the "
                "atoms after it. Correct one of them."
            )
        frames.append(slice(start + 1, start + 2 + int(lines[start])))
        start = frames[-1].stop
    frame = frames[choose_frame(options.frame, len(frames), options.source)]
    # Empty lines in front keep the line numbers, and the comment may state another unit than ångström.
    frame_text = "\n" * frame.start + "# " + "\n".join(lines[frame])
    table = find_table(split_cells(frame_text, options._replace(delimiter=" ")), options.columns)
    if len(frames) > 1:
        table = table.with_note(f"the other {len(frames) - 1:,} frames")
    return replace(table, is_one_frame=True, length_unit="angstrom" if is_named_xyz else "")


def choose_frame(frame: int | None, frames: int, source: str) -> int:
    """Return the index of the frame with this number from 1. Of several frames, one must be chosen."""
    if frame is None and frames > 1:
        raise InputError(f"{source} holds {frames:,} frames, and a job takes one. Choose with frame = 1 beside `file`.")
    return choose_by_number(range(frames), frame, "frame", source)
