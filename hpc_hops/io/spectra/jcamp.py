"""Read spectra in JCAMP-DX, plain or compressed, with every check that the format offers.

The `jcamp` package is not used because it prints a failed check and returns the numbers all the same.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables.arrays import array_table
from hpc_hops.io.tables.table import ReadOptions, Table, choose_by_number
from hpc_hops.model.limits import MAX_POINTS
from hpc_hops.wording import listed, shown

DATA_RECORDS = ("XYDATA", "XYPOINTS")
# In compressed data, a letter stands for the sign and the first digit of a number. The standard has three sets of them:
# for a value (SQZ), for the difference from the last value (DIF), and for the count of a repeated item (DUP).
SQZ = {letter: digit for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", -9)}
DIF = {letter: digit for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", -9)}
DUP = {letter: digit for digit, letter in enumerate("STUVWXYZs", 1)}
# E and e are compressed digits too, so only uncompressed data can have exponents.
PLAIN_TOKEN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?|[^\s,;]")
COMPRESSED_TOKEN = re.compile(r"[@%A-Za-s]\d*\.?\d*|[-+]?(?:\d+\.?\d*|\.\d+)|[^\s,;]")


Points = tuple[Reals, list[float], list[int]]  # The axis, the values before YFACTOR, and the line of each point.


@dataclass
class _Block:
    """One spectrum of a file, from ##TITLE= to ##END=."""

    source: str
    records: dict[str, str] = field(default_factory=dict)
    lines: list[tuple[int, str]] = field(default_factory=list)  # The number and the text of each line of data.

    def number(self, name: str, default: float = math.nan) -> float:
        try:
            value = float(self.records[name].replace(",", ".")) if name in self.records else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.source}: ##{name}= is missing or not a number. Export the spectrum again.")
        return value

    def damage(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.source}, line {line}: {problem}. The file is damaged: export or fetch it again.")


def is_jcamp(text: str) -> bool:
    return bool(re.match(r"\s*##\s*\w[^=\n]*=", text) and re.search(r"(?im)^\s*##\s*(JCAMP|XYDATA|XYPOINTS)", text))


def jcamp_table(text: str, options: ReadOptions) -> Table:
    """Return the axis and the values of one block, labelled with their units."""
    source = options.source
    spectra = [block for block in _split_blocks(text, source) if block.records.keys() & DATA_RECORDS]
    if not spectra:
        raise InputError(f"{source}: it holds no ##XYDATA= or ##XYPOINTS=. Export the spectrum itself, not its peaks.")
    titles = [f"{number} ({shown(block.records['TITLE'])})" for number, block in enumerate(spectra, 1)]
    if len(spectra) > 1 and not options.block:
        raise InputError(f"{source} holds {len(spectra)} spectra. Choose one with `block`: {listed(titles)}.")
    block = choose_by_number(spectra, options.block, "block", source)
    x, y, lines = _points(block, options.decimal)
    data = np.column_stack([x, np.array(y) * block.number("YFACTOR", 1.0)])
    units = [block.records.get("XUNITS", ""), block.records.get("YUNITS", "")]
    return replace(
        array_table(data, source, options.columns, units),
        lines=np.array(lines),
        counted_in="line",
        notes=(f"all but block {titles[(options.block or 1) - 1]} of {len(spectra)}",) if len(spectra) > 1 else (),
        captions=(f"Type: {block.records.get('DATATYPE', '')}", block.records["TITLE"]),
    )


def _split_blocks(text: str, source: str) -> list[_Block]:
    blocks = [_Block(source, {"TITLE": ""})]
    name = ""
    for number, whole_line in enumerate(text.split("\n"), 1):
        line = whole_line.partition("$$")[0].strip()
        if line.startswith("##"):
            label, _, value = line[2:].partition("=")
            name = re.sub(r"[\s/_-]", "", label).upper()
            if name == "TITLE":
                blocks.append(_Block(source))
            elif name in DATA_RECORDS and blocks[-1].lines:  # More data follow under the same header.
                blocks.append(_Block(source, {key: text for key, text in blocks[-1].records.items() if key != "END"}))
            blocks[-1].records[name] = value.strip()
        elif line.strip(",; ") and name in DATA_RECORDS:
            blocks[-1].lines.append((number, line))
    return blocks


def _points(block: _Block, decimal: str | None) -> Points:
    """Commas separate the numbers, but some programs write decimal commas too. The format's checks tell which it is."""
    if "END" not in block.records:
        raise InputError(f"{block.source}: there is no ##END= after the data, so the file is cut off. Fetch it again.")
    converted = replace(block, lines=[(line, re.sub(r"(\d+),(\d+)", r"\1.\2", text)) for line, text in block.lines])
    readings = [converted if decimal == "," else block]
    if not decimal and converted != block and not any("." in text for _, text in block.lines):
        readings.append(converted)
    is_paired = "XYPOINTS" in block.records or "++" not in block.records["XYDATA"]
    valid, errors = [], []
    for reading in readings:
        try:
            x, y, lines = _paired_points(reading) if is_paired else _evenly_spaced_points(reading)
            if len(y) != block.number("NPOINTS", len(y)):
                problem = f"there are {len(y)} points, but ##NPOINTS= says {block.records['NPOINTS']}"
                raise block.damage(max(lines, default=1), problem)
            valid.append((x, y, lines))
        except InputError as error:
            errors.append(error)
    if len(valid) > 1:
        raise InputError(f'{block.source}: its commas could be decimal marks or not. Set `decimal` to "," or ".".')
    if not valid:
        raise errors[0]
    return valid[0]


def _paired_points(block: _Block) -> Points:
    numbers, lines = [], []
    for line, text in block.lines:
        found, _ = _decode_line(block, line, text, compressed=False, limit=MAX_POINTS)
        if len(found) % 2:
            raise block.damage(line, f"{shown(text)} is not pairs of numbers")
        numbers += found
        lines += [line] * (len(found) // 2)
    return np.array(numbers[::2]) * block.number("XFACTOR", 1.0), numbers[1::2], lines


def _evenly_spaced_points(block: _Block) -> Points:
    """Each line starts with its x. After a line that ends in a difference, the last y is repeated as a check."""
    count, first, last = (block.number(name) for name in ("NPOINTS", "FIRSTX", "LASTX"))
    if not 1 <= count <= MAX_POINTS:
        raise InputError(f"{block.source}: ##NPOINTS= is {count:g}, but must be from 1 to the limit of {MAX_POINTS:,}.")
    step = (last - first) / max(count - 1, 1)
    x_factor = block.number("XFACTOR", 1.0)
    compressed = any(re.search(r"[@%A-DF-Za-df-s]|(?<![\d.])[Ee]|[Ee]\d+[Ee]", text) for _, text in block.lines)
    values: list[float] = []
    lines: list[int] = []
    has_check_value = False
    for line, text in block.lines:
        (x, *ys), ends_in_difference = _decode_line(block, line, text, compressed, limit=int(count) - len(values) + 2)
        index = len(values)
        if has_check_value:
            if not ys or not math.isclose(ys.pop(0), values[-1], rel_tol=1e-9, abs_tol=1e-9):
                raise block.damage(line, "the check value is not the last of the line before")
            index -= 1
        # Writers round x, and some give that of the point after the check value.
        expected = first + step * index
        rounding = abs(x_factor) if x.is_integer() else 0
        if abs(x * x_factor - expected) > 1.5 * abs(step) + rounding:
            raise block.damage(line, f"the line starts at {x * x_factor:g}, where {expected:g} is due")
        values += ys
        lines += [line] * len(ys)
        has_check_value = ends_in_difference
    return first + step * np.arange(len(values)), values, lines


def _decode_line(block: _Block, line: int, text: str, compressed: bool, limit: int) -> tuple[list[float], bool]:
    """Return the numbers of a line, and whether the last was given as a difference. Refuse more than `limit`."""
    numbers: list[float] = []
    difference = None
    for token in (COMPRESSED_TOKEN if compressed else PLAIN_TOKEN).findall(text):
        letter, digits = token[0], token[1:]
        try:
            if compressed and letter in DUP and len(numbers) > 1:
                count = min(int(f"{DUP[letter]}{digits}"), limit + 1)  # More are refused below, and take no memory.
                numbers += [numbers[-1] + (difference or 0) * step for step in range(1, count)]
            elif compressed and letter in DIF and len(numbers) > 1:
                difference = float(f"{DIF[letter]}{digits}")
                numbers.append(numbers[-1] + difference)
            else:
                numbers.append(float(f"{SQZ[letter]}{digits}" if compressed and letter in SQZ else token))
                difference = None
        except ValueError:
            raise block.damage(line, f"{shown(token)} is not a number") from None
        if len(numbers) > limit:
            raise block.damage(line, "there are more points than ##NPOINTS= says")
    return numbers, difference is not None
