"""Whether results are the members of one scan, in what order they go, and what they are called together."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

from hpc_hops.io.results.contents import ResultData
from hpc_hops.wording import listed, printable

MARKED = ("not converged", "approximate")  # No picture or table of such a result leaves out its status.


def is_family(results: Sequence[ResultData]) -> bool:
    """Whether two or more results all come from a scan of one key, in one unit, and no value is repeated."""
    scans = [result.scan for result in results if result.scan is not None]
    if len(scans) < max(2, len(results)) or len({(scan.key, scan.unit) for scan in scans}) > 1:
        return False
    # 77 and 77.0 are one value.
    return len({scan.value if scan.number is None else scan.number for scan in scans}) == len(scans)


def doubts_about(results: Sequence[ResultData]) -> list[str]:
    """A pattern of names may catch what an earlier scan of another job has left."""
    scans = [(result.scan, result.job.source) for result in results if result.scan] * is_family(results)
    odd = [source for scan, source in scans if scan.rest != scans[0][0].rest]
    if not odd:
        return []
    return [
        f"the jobs of {scans[0][1]} and {listed(odd, 'and')} differ in more than {printable(scans[0][0].key)}, which "
        "their labels do not show. Scan all values with one job, or draw them with labels of your own."
    ]


def numbers_of(results: Sequence[ResultData]) -> list[float]:
    """The values of a family if all of them are numbers, and else nothing."""
    numbers = [result.scan.number for result in results if result.scan is not None and result.scan.number is not None]
    return numbers if len(numbers) == len(results) and is_family(results) else []


def in_order(results: Sequence[ResultData]) -> list[ResultData]:
    """By rising value if they are a family of numbers, which a shell lists as 150, 300, 77. Otherwise as given."""
    numbers = numbers_of(results)
    return [results[place] for place in sorted(range(len(numbers)), key=numbers.__getitem__)] or list(results)


def stem_of(results: Sequence[ResultData]) -> Path:
    """The folder and STEM of a family's files STEM-VALUE.h5. For any other results, the first's path with no ending.

    STEM may hold dots, so add an ending to its name, and not by `with_suffix`.
    """
    first = Path(results[0].job.source)
    if not is_family(results):
        return first.parent / first.stem
    # A name may spell its value in another way, so only the words that all names start with count.
    words = zip(*(without_value(result).split("-") for result in results), strict=False)
    shared = [word[0] for word in itertools.takewhile(lambda word: len(set(word)) == 1, words)]
    return first.parent / ("-".join(shared).rstrip("-") or first.stem)


def without_value(result: ResultData) -> str:
    """The stem of a result's file, less its -VALUE. That may have hyphens of its own, as 1e-3 has."""
    stem = Path(result.job.source).stem
    return stem if result.scan is None else stem.removesuffix(f"-{result.scan.value}")
