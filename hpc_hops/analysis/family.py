"""A family is two or more results of one scan. Here is whether results are one, their order, and their common name."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpc_hops.io.results.contents import ResultData
from hpc_hops.wording import listed, printable

MARKED = ("not converged", "approximate")  # No picture or table of such a result leaves out its status.


def with_status(text: str, result: ResultData) -> str:
    """A label or a heading, followed by the result's status if the reader must know it."""
    return f"{text} ({result.status})" if result.status in MARKED else text


def is_family(results: Sequence[ResultData]) -> bool:
    """Whether two or more results all come from a scan of one key, in one unit, and no value is repeated."""
    scans = [result.scan for result in results if result.scan is not None]
    if len(scans) < max(2, len(results)) or len({(scan.key, scan.unit) for scan in scans}) > 1:
        return False
    # 77 and 77.0 are one value.
    return len({scan.value if scan.number is None else scan.number for scan in scans}) == len(scans)


def family_warnings(results: Sequence[ResultData]) -> list[str]:
    """A warning if the jobs of a family differ in other keys too, as when a pattern of names catches an old scan."""
    if not is_family(results):
        return []
    (source, first), *others = ((result.job.source, result.scan) for result in results if result.scan)
    odd = [other for other, scan in others if scan.rest != first.rest]
    if not odd:
        return []
    return [
        f"the jobs of {source} and {listed(odd, 'and')} differ in more than {printable(first.key)}, which "
        "their labels do not show. Scan all values with one job, or draw them with labels of your own."
    ]


def scanned_numbers(results: Sequence[ResultData]) -> list[float]:
    """The scanned values, if the results are a family and all values are numbers. Otherwise the list is empty."""
    numbers = [result.scan.number for result in results if result.scan is not None and result.scan.number is not None]
    return numbers if len(numbers) == len(results) and is_family(results) else []


def in_order(results: Sequence[ResultData]) -> list[ResultData]:
    """Sort a family of numbers, which a shell lists as 150, 300, 77. Any other results keep their order."""
    numbers = scanned_numbers(results)
    return [results[place] for place in np.argsort(numbers)] if numbers else list(results)


def stem_of(results: Sequence[ResultData]) -> Path:
    """The folder and STEM of a family's files STEM-VALUE.h5, or else the first result's path without its suffix.

    STEM may hold dots, so add a suffix to its name, and not by `with_suffix`.
    """
    first = Path(results[0].job.source)
    if not is_family(results):
        return first.parent / first.stem
    # A name may spell its value in another way, so only the words that all names start with count.
    words = zip(*(stem_without_value(result).split("-") for result in results), strict=False)
    shared = [word[0] for word in itertools.takewhile(lambda word: len(set(word)) == 1, words)]
    return first.parent / ("-".join(shared).rstrip("-") or first.stem)


def stem_without_value(result: ResultData) -> str:
    """The stem of a result's file, less its -VALUE. The value may have hyphens of its own, as 1e-3 has."""
    stem = Path(result.job.source).stem
    return stem if result.scan is None else stem.removesuffix(f"-{result.scan.value}")
