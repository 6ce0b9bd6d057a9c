"""The kinds of value that a key can take. Each parser returns the clean value or says what was expected."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hpc_hops.arrays import as_numpy
from hpc_hops.model.fit import Column
from hpc_hops.model.limits import MAX_MAGNITUDE
from hpc_hops.model.units import unit_name
from hpc_hops.wording import listed, nearest, shown

Parser = Callable[[Any], Any]
IN_A_FILE = "Name a file's column of standard deviations as the third of `columns`, as in columns = [1, 2, 3]."


class Unexpected(Exception):
    """A value of the wrong kind. The text continues a sentence that starts with the key."""


def as_python(value: Any) -> Any:
    """Turn an array or one of its numbers into a list or a number of Python's own."""
    value = as_numpy(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def number(bound: str | None = None) -> Parser:
    """A finite real number; `bound` is "positive" or "non-negative"."""

    def parse(value: Any) -> float:
        value = as_python(value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            advice = " Write it without quotes or a unit." if isinstance(value, str) else ""
            raise Unexpected(f"must be a number, not {shown(value)}.{advice}")
        if not abs(value) <= MAX_MAGNITUDE or 0 < abs(value) < 1 / MAX_MAGNITUDE:
            raise Unexpected(f"must be a finite number of ordinary size, not {shown(value)}.")
        if (bound == "positive" and value <= 0) or (bound == "non-negative" and value < 0):
            raise Unexpected(f"must be {bound}, not {value:g}.")
        return float(value) + 0.0

    return parse


def whole(least: int, most: int = 2**31 - 1) -> Parser:
    def parse(value: Any) -> int:
        value = as_python(value)
        if isinstance(value, float) and math.isfinite(value) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or value < least:
            raise Unexpected(f"must be a whole number from {least} up, not {shown(value)}.")
        if value > most:
            raise Unexpected(f"is {shown(value)}, over the limit of {most:,}. Lower it.")
        return value

    return parse


def flag(value: Any) -> bool:
    value = as_python(value)
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    if not isinstance(value, bool):
        raise Unexpected(f"must be true or false, not {shown(value)}.")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise Unexpected(f"must be text in quotes, not {shown(value)}.")
    return os.fspath(value)


def name(value: Any) -> str:
    """Text that may also be written as a whole number, such as the name of a chain or an assembly."""
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else text(value)


def not_among(value: Any, names: Iterable[str]) -> Unexpected:
    names = list(names)
    guess = nearest(value, names) if isinstance(value, str) else None
    options = listed(f'"{option}"' for option in names)
    return Unexpected(f"must be {options}, not {shown(value)}." + (f' Did you mean "{guess}"?' if guess else ""))


def choice(*names: str, also: Mapping[str, str] | None = None) -> Parser:
    """One of `names`, in any letter case and with any of space, hyphen and underscore. `also` has other spellings."""

    def squeezed(word: str) -> str:
        return re.sub(r"[\s_*·-]", "", word).lower() or word

    known = {squeezed(spelling): meaning for spelling, meaning in {**(also or {}), **{n: n for n in names}}.items()}

    def parse(value: Any) -> str:
        if not isinstance(value, str) or squeezed(value) not in known:
            raise not_among(value, names)
        return known[squeezed(value)]

    return parse


def unit(*names: str) -> Parser:
    def parse(value: Any) -> str:
        found = unit_name(value, names) if isinstance(value, str) else None
        if found is None:
            raise not_among(value, names)
        return found

    return parse


def several(each: Parser, count: int | None = None) -> Parser:
    """A list. Unless it has a fixed `count`, one value alone will do."""

    def parse(value: Any) -> list[Any]:
        value = as_python(value)
        values = list(value) if isinstance(value, list | tuple | range) else [value]
        if not values or count not in (None, len(values)):
            raise Unexpected(f"must be a list of {count or 'one or more'} values, not {shown(value)}.")
        return [each(item) for item in values]

    return parse


def measurements(value: Any) -> Column:
    """A list of numbers that may have gaps. An entry that is masked, None or not finite becomes NaN."""

    def entry(item: Any) -> float:
        item = as_python(item)
        item = item[0] if isinstance(item, list) and len(item) == 1 else item  # A table of one column.
        if item is None or (isinstance(item, float) and not math.isfinite(item)):
            return math.nan
        # The far tail of a computed band is as good as zero.
        return 0.0 if isinstance(item, float) and abs(item) < 1 / MAX_MAGNITUDE else float(number()(item))

    heading = next(iter(getattr(value, "columns", [getattr(value, "name", "")])), "")
    return Column(np.array(several(entry)(value)), heading if isinstance(heading, str) else "")


def deviations(value: Any) -> float | Column:
    """One standard deviation for all points, or one for each."""
    if isinstance(value, str | Mapping):
        raise Unexpected(f"must be a number or a list, not {shown(value)}. {IN_A_FILE}")
    return measurements(value) if isinstance(as_python(value), list | tuple) else float(number("positive")(value))


def words(each: Parser) -> Parser:
    """A list of names, which may also be one text with commas, as is easiest to type after --set."""
    return lambda value: several(each)(value.strip("[] ").split(",") if isinstance(value, str) else value)


def or_table(plain: Parser) -> Parser:
    """Also accept a table, such as one by residue, which is checked once the sites are known."""
    return lambda value: value if isinstance(value, Mapping) else plain(value)


def or_flag(plain: Parser, off: str, on: str) -> Parser:
    return lambda value: (on if value else off) if isinstance(value, bool) else plain(value)


def or_infinite(plain: Parser) -> Parser:
    """Infinity becomes the largest number that a job can have, which every file format can hold."""
    return lambda value: MAX_MAGNITUDE if isinstance(value, float) and value == math.inf else plain(value)


def or_word(plain: Parser, word: str) -> Parser:
    def parse(value: Any) -> Any:
        try:
            return word if isinstance(value, str) and value.lower() == word else plain(value)
        except Unexpected as problem:
            raise Unexpected(f'{problem} It may also be "{word}".') from None

    return parse


def column(value: Any) -> int | str:
    return value if isinstance(value, str) else int(whole(1)(value))


def span(value: Any) -> tuple[int, int]:
    """A site, or a run of sites such as "1-18"."""
    if not isinstance(value, str):
        site = whole(1)(value)
        return site, site
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", value)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
        raise Unexpected(f'must list sites from 1, such as [1, 2] or ["1-18", 20], not {shown(value)}.')
    return int(match[1]), int(match[2] or match[1])


def deferred(value: Any) -> Any:
    """An array or a table, which is checked only once its unit and size are known."""
    return as_numpy(value)
