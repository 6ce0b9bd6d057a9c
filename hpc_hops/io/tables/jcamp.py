"""Spectra in JCAMP-DX, plain or compressed, with every check that the format offers.

The `jcamp` package is not used because it prints a failed check and returns the numbers all the same.
"""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables.arrays import array_table
from hpc_hops.io.tables.table import Columns, Table, numbered
from hpc_hops.model.limits import MAX_POINTS
from hpc_hops.wording import listed, shown

DATA = ("XYDATA", "XYPOINTS")
OTHER_DATA = {"PEAKTABLE": "a list of peaks", "PEAKASSIGNMENTS": "a list of peaks", "NTUPLES": "NTUPLES"}
# A letter stands for a number's sign and first digit, and says whether it is a value, a difference or a count.
VALUES = {letter: digit for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", -9)}
DIFFERENCES = {letter: digit for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", -9)}
COUNTS = {letter: digit for digit, letter in enumerate("STUVWXYZs", 1)}
# E and e are also compressed digits, so an exponent needs its sign, unless nothing in the block is compressed.
PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)"
TOKENS = {
    False: re.compile(rf"{PLAIN}(?:[Ee][-+]?\d+)?|[^\s,;]"),
    True: re.compile(rf"[@%A-Za-s]\d*\.?\d*|{PLAIN}|[^\s,;]"),
}


@dataclass
class _Block:
    """The labelled records, and the lines of the data with their numbers."""

    source: str
    records: dict[str, str] = field(default_factory=dict)
    lines: list[tuple[int, str]] = field(default_factory=list)
    ended: bool = False

    def number(self, name: str, default: float | None = None) -> float:
        try:
            value = float(self.records[name].replace(",", ".")) if default is None or name in self.records else default
        except (KeyError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.source}: ##{name}= is missing or not a number. Export the spectrum again.")
        return value

    def damage(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.source}, line {line}: {problem}. The file is damaged: export or fetch it again.")


def is_jcamp(text: str) -> bool:
    return bool(re.match(r"\s*##\s*\w[^=\n]*=", text) and re.search(r"(?im)^\s*##\s*(JCAMP|XYDATA|XYPOINTS)", text))


def jcamp_table(text: str, source: str, columns: Columns | None, block: int | None, decimal: str | None) -> Table:
    """The axis and the values of one block, labelled with their units."""
    everything = _blocks(text, source)
    blocks = [found for found in everything if found.records.keys() & DATA]
    if not blocks:
        kinds = [kind for name, kind in OTHER_DATA.items() if any(name in found.records for found in everything)]
        problem = f"it holds {kinds[0]}, which cannot be read" if kinds else "it holds no ##XYDATA= or ##XYPOINTS="
        raise InputError(f"{source}: {problem}. Export the spectrum itself, as XYDATA or as CSV.")
    titles = [f"{number} ({shown(found.records['TITLE'])})" for number, found in enumerate(blocks, 1)]
    if len(blocks) > 1 and not block:
        raise InputError(f"{source} holds {len(blocks)} spectra. Choose one with `block`: {listed(titles)}.")
    chosen = numbered(blocks, block, "block", source)
    places, values, lines = _points(_with_decimal_points(chosen, decimal))
    data = np.column_stack([places, np.array(values) * chosen.number("YFACTOR", 1.0)])
    table = array_table(data, source, columns, [chosen.records.get(name, "") for name in ("XUNITS", "YUNITS")])
    notes = [f"all but block {titles[(block or 1) - 1]} of {len(blocks)}"] * (len(blocks) > 1)
    captions = (f"Type: {chosen.records.get('DATATYPE', '')}", chosen.records.get("TITLE", ""))
    return replace(table, lines=np.array(lines), counted_in="line", notes=tuple(notes), captions=captions)


def _with_decimal_points(block: _Block, decimal: str | None) -> _Block:
    """Commas part the numbers, but some programs write decimal commas too. The format's checks tell which they are."""
    other = replace(block, lines=[(line, re.sub(r"(\d+),(\d+)", r"\1.\2", text)) for line, text in block.lines])
    if decimal or other == block or any("." in text for _, text in block.lines):
        return other if decimal == "," else block
    sound = []
    for reading in (block, other):
        with suppress(InputError):
            _points(reading)
            sound.append(reading)
    if len(sound) > 1:
        raise InputError(f'{block.source}: its commas could be decimal marks or not. Set `decimal` to "," or ".".')
    return sound[0] if sound else block


def _points(block: _Block) -> tuple[Reals, list[float], list[int]]:
    paired = "XYPOINTS" in block.records or "++" not in block.records["XYDATA"]
    places, values, lines = _pairs(block) if paired else _evenly_spaced(block)
    if not block.ended:
        raise InputError(f"{block.source}: there is no ##END= after the data, so the file is cut off. Fetch it again.")
    if len(values) != block.number("NPOINTS", len(values)):
        problem = f"there are {len(values)} points, but ##NPOINTS= says {block.records['NPOINTS']}"
        raise block.damage(lines[-1] if lines else 1, problem)
    return places, values, lines


def _blocks(text: str, source: str) -> list[_Block]:
    blocks, name = [_Block(source, {"TITLE": ""})], ""
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("$$")[0].strip()
        if line.startswith("##"):
            label, _, value = line[2:].partition("=")
            name = re.sub(r"[\s/_-]", "", label).upper()
            if name == "TITLE" or (name in DATA and blocks[-1].lines):
                blocks.append(_Block(source, {} if name == "TITLE" else dict(blocks[-1].records)))
            blocks[-1].records[name] = value.strip()
            blocks[-1].ended |= name == "END"
        elif line and name in DATA:
            blocks[-1].lines.append((number, line))
    return blocks


def _pairs(block: _Block) -> tuple[Reals, list[float], list[int]]:
    numbers, lines = [], []
    for line, text in block.lines:
        found, _ = _decoded(block, line, text, False, MAX_POINTS)
        if len(found) % 2:
            raise block.damage(line, f"{shown(text)} is not pairs of numbers")
        numbers += found
        lines += [line] * (len(found) // 2)
    return np.array(numbers[::2]) * block.number("XFACTOR", 1.0), numbers[1::2], lines


def _evenly_spaced(block: _Block) -> tuple[Reals, list[float], list[int]]:
    """Each line starts with its place, and after a line that ends in a difference it repeats the last value."""
    count, first, last = (block.number(name) for name in ("NPOINTS", "FIRSTX", "LASTX"))
    if not 1 <= count <= MAX_POINTS:
        raise InputError(f"{block.source}: ##NPOINTS= is {count:g}, but must be from 1 to the limit of {MAX_POINTS:,}.")
    step, unit = (last - first) / max(count - 1, 1), block.number("XFACTOR", 1.0)
    compressed = any(re.search(r"[@%A-DF-Za-df-s]|(?<![\d.])[Ee]|[Ee]\d+[Ee]", text) for _, text in block.lines)
    values: list[float] = []
    lines: list[int] = []
    repeats = False
    for line, text in block.lines:
        (place, *found), differenced = _decoded(block, line, text, compressed, int(count) - len(values) + 2)
        if repeats and (not found or not math.isclose(found[0], values[-1], rel_tol=1e-9, abs_tol=1e-9)):
            raise block.damage(line, "the check value is not the last of the line before")
        # Writers round the place, and some give that of the point after the check value.
        expected = first + step * (len(values) - repeats)
        if abs(place * unit - expected) > 1.5 * abs(step) + abs(unit) * (place == round(place)):
            raise block.damage(line, f"the line starts at {place * unit:g}, where {expected:g} is due")
        values += found[repeats:]
        lines += [line] * (len(values) - len(lines))
        repeats = differenced
    return first + step * np.arange(len(values)), values, lines


def _decoded(block: _Block, line: int, text: str, compressed: bool, most: int) -> tuple[list[float], bool]:
    """The numbers of a line, and whether the last was given as a difference."""
    numbers: list[float] = []
    difference = None
    for token in TOKENS[compressed].findall(text):
        letter, rest = token[0], token[1:]
        try:
            if compressed and letter in COUNTS and len(numbers) > 1:
                count = min(int(f"{COUNTS[letter]}{rest}"), most + 1)  # More are refused below, and take no memory.
                numbers += [numbers[-1] + (difference or 0) * step for step in range(1, count)]
            elif compressed and letter in DIFFERENCES and len(numbers) > 1:
                difference = float(f"{DIFFERENCES[letter]}{rest}")
                numbers.append(numbers[-1] + difference)
            else:
                numbers.append(float(f"{VALUES[letter]}{rest}" if compressed and letter in VALUES else token))
                difference = None
        except ValueError:
            raise block.damage(line, f"{shown(token)} is not a number") from None
        if len(numbers) > most:
            raise block.damage(line, "there are more points than ##NPOINTS= says")
    if not numbers:
        raise block.damage(line, "there is no number")
    return numbers, difference is not None
