"""Each site's share of the signals, gathered into groups of sites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.job.values import Unexpected, span, words
from hpc_hops.io.results.contents import ResultData
from hpc_hops.wording import name_sites, shown

Groups = Sequence[str | int | Sequence[int]] | str


@dataclass(frozen=True, eq=False)
class Group:
    """`result` is the whole one, but that its signals are the share of these `sites`."""

    name: str
    sites: list[int]
    result: ResultData


def groups_of(result: ResultData, wanted: Groups, most: int | None = None) -> list[Group]:
    """Each of the `wanted` is such as "1-18", "B800=19-27,30" or [1, 2]. The other sites form one more.

    With none, each site is a group, or neighbours share one so that there are at `most` so many.
    """
    if not result.sites:
        raise InputError(f"{result.job.source} has no shares of the sites. Run it again with spectrum.by_site = true.")
    count, named = result.job.aggregate.sites, []
    for given in [wanted] if isinstance(wanted, str) else wanted:
        name, _, text = given.rpartition("=") if isinstance(given, str) else ("", "", given)
        try:
            spans = words(span)(text)
        except Unexpected:
            raise InputError(
                f'sites (--sites): {shown(given)} is no group. Write it as "1-18" or "NAME=1,3,5-7".'
            ) from None
        if max(last for _, last in spans) > count:
            raise InputError(
                f"sites (--sites): {shown(given)} goes beyond the {count} sites of {result.job.source}. Correct it."
            )
        named.append((name, sorted({site for first, last in spans for site in range(first - 1, last)})))
    uses = np.bincount([site for _, sites in named for site in sites], minlength=count)
    if uses.max() > 1:
        raise InputError(f"sites (--sites): site {uses.argmax() + 1} is in two groups. Keep it in one.")
    if not named:
        named = [("", list(map(int, run))) for run in np.array_split(np.arange(count), min(count, most or count))]
    elif not uses.all():
        named.append(("others", list(map(int, np.flatnonzero(uses == 0)))))
    return [
        Group(
            name or name_sites(sites),
            sites,
            replace(result, signals={key: each[sites].sum(axis=0) for key, each in result.sites.items()}),
        )
        for name, sites in named
    ]
