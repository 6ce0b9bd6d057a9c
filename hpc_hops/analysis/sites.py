"""The sites' shares of the signals, summed over groups of sites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.job.values import Unexpected, span, words
from hpc_hops.io.results.contents import ResultData
from hpc_hops.wording import name_sites, shown

GroupOfSites = str | int | Sequence[int]  # Such as "1-18", "B800=19-27,30" or [1, 2].
Groups = Sequence[GroupOfSites] | str


@dataclass(frozen=True, eq=False)
class Group:
    """Some sites, counted from 0, and a copy of the result whose signals are only their share."""

    name: str
    sites: list[int]
    result: ResultData


def groups_of(result: ResultData, wanted: Groups | bool | None, most: int | None = None) -> list[Group]:
    """The `wanted` groups, and one more for the remaining sites.

    If no group is named, each site is one, or neighbours share one so that there are at `most` so many.
    """
    if not result.sites:
        raise InputError(f"{result.job.source} has no shares of the sites. Run it again with spectrum.by_site = true.")
    count = result.job.aggregate.sites
    if wanted is None or isinstance(wanted, bool):
        wanted = []
    named = [_parsed(given, result) for given in ([wanted] if isinstance(wanted, str) else wanted)]
    uses = np.bincount([site for _, sites in named for site in sites], minlength=count)
    if uses.max() > 1:
        raise InputError(f"sites (--sites): site {uses.argmax() + 1} is in two groups. Keep it in one.")
    if not named:
        named = [("", run.tolist()) for run in np.array_split(np.arange(count), min(count, most or count))]
    elif not uses.all():
        named.append(("others", np.flatnonzero(uses == 0).tolist()))
    groups = []
    for name, sites in named:
        signals = {signal: shares[sites].sum(axis=0) for signal, shares in result.sites.items()}
        groups.append(Group(name or name_sites(sites), sites, replace(result, signals=signals)))
    return groups


def _parsed(given: GroupOfSites, result: ResultData) -> tuple[str, list[int]]:
    """The name of a group, which may be empty, and its sites."""
    name, _, numbers = given.rpartition("=") if isinstance(given, str) else ("", "", given)
    try:
        spans = words(span)(numbers)
    except Unexpected:
        message = f'sites (--sites): {shown(given)} is no group. Write it as "1-18" or "NAME=1,3,5-7".'
        raise InputError(message) from None
    count = result.job.aggregate.sites
    if max(last for _, last in spans) > count:
        raise InputError(
            f"sites (--sites): {shown(given)} goes beyond the {count} sites of {result.job.source}. Correct it."
        )
    return name, sorted({site for first, last in spans for site in range(first - 1, last)})
