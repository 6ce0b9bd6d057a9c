"""The tables [fit] and [[fit.data]]. Their files are not read here, so that a run does without them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hpc_hops.io.job.schema import FIT_DATA, MEASURED
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.settings import read_range
from hpc_hops.io.job.sources import locate
from hpc_hops.io.job.values import IN_A_FILE, Parser, Unexpected, number, several, text
from hpc_hops.model.fit import Column, Data, Fit
from hpc_hops.wording import shown


def read_fit(section: Section) -> Fit | None:
    """Return None if the table is empty."""
    if not section.values:
        return None
    vary = section.need("vary", 'the parameters, such as ["site_energies", "disorder.site_fwhm"]')
    if not (data := section.parts("data", FIT_DATA)):
        raise section.error("is missing. Give each measured spectrum a [[fit.data]] with its `file`.", "data")
    return Fit(
        tuple(dict.fromkeys(name.strip() for name in vary)),
        tuple(_data(each) for each in data),
        _by_parameter(section, "bounds", _bound),
        _by_parameter(section, "priors", _prior),
        _ties(section),
        **section.only("period", "starts", "seed"),
    )


def _data(section: Section) -> Data:
    section.exclude("file", "axis", "values")
    source: Path | tuple[Column, ...]
    lists = ["axis", "values", "noise"] if isinstance(section.get("noise"), Column) else ["axis", "values"]
    if "values" in section or "axis" in section:
        source = tuple(section.need(key, "the place of each value" if key == "axis" else "them") for key in lists)
        for key, column in zip(lists, source, strict=True):
            if len(column) != len(source[0]):
                problem = f"has {len(column)} entries for the {len(source[0])} of `axis`. Give one for each."
                raise section.error(problem, key)
    elif "noise" in lists:
        raise section.error(f"can be a list only beside `axis` and `values`. {IN_A_FILE}", "noise")
    else:
        section.need("file", "the path of a measured spectrum, or its `axis` and `values`")
        source = locate(section)
    ends = read_range(section) if "range" in section else None
    if ends and ends[0] == ends[1]:
        raise section.error(f"is empty, with both ends at {ends[0]:g}. Widen it.", "range")
    return Data(
        section.place(),
        source,
        section.only(*MEASURED),
        dict(_flat(section, "set")),
        range=(min(ends), max(ends)) if ends else None,
        noise=None if "noise" in lists else section.get("noise"),
        **section.only("signal", "quantity", "scale", "baseline"),
    )


def _flat(section: Section, key: str) -> Iterator[tuple[str, Any]]:
    """Yield the dotted paths and values of a table, since TOML nests a dotted key that is not in quotes."""

    def leaves(table: Mapping[str, Any], start: str) -> Iterator[tuple[str, Any]]:
        for name, value in table.items():
            yield from leaves(value, f"{start}{name}.") if isinstance(value, Mapping) else [(f"{start}{name}", value)]

    if not isinstance(given := section.get(key, {}), Mapping):
        raise section.error(f'must be a table, such as {{ "bath.temperature" = ... }}, not {shown(given)}.', key)
    return leaves(given, "")


def _by_parameter(section: Section, key: str, parse: Parser) -> dict[str, tuple[float, ...]]:
    found = {}
    for name, given in _flat(section, key):
        try:
            found[name] = tuple(parse(given))
        except Unexpected as problem:
            raise section.error(str(problem), f"{key}.{name}") from None
    return found


def _bound(given: Any) -> Any:
    lower, upper = several(lambda end: end if end in (-math.inf, math.inf) else number()(end), 2)(given)
    if not lower < upper:
        raise Unexpected(f"must be [lower, upper], not {shown(given)}.")
    return lower, upper


def _prior(given: Any) -> Any:
    numbers = several(number())(given)
    if len(numbers) > 2 or numbers[-1] <= 0:
        raise Unexpected(f"must be a positive width, or [mean, width], not {shown(given)}.")
    return numbers


def _ties(section: Section) -> tuple[tuple[str, ...], ...]:
    given = section.get("tie", [])
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = [given]
    try:
        return tuple(map(tuple, several(several(text))(given))) if given != [] else ()
    except Unexpected:
        example = '[["site_energies.1", "site_energies.2"]]'
        raise section.error(f"must be lists of parameters, such as {example}, not {shown(given)}.", "tie") from None
