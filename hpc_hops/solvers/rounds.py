"""Work that each group does alone, between two meetings of all groups."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from hpc_hops.errors import HopsError

if TYPE_CHECKING:
    from hpc_hops.parallel.groups import Groups

Outcome = TypeVar("Outcome")


def in_each_group(groups: Groups, work: Callable[[], Outcome]) -> list[Outcome]:
    """What `work` gives in every group, in their order, on all ranks. One group's HopsError is raised on all ranks."""
    outcome: Outcome | HopsError
    try:
        outcome = work()
    except HopsError as error:
        outcome = error
    outcomes = []
    for sent in groups.world.allgather([outcome] if groups.comm.rank == 0 else []):
        for item in sent:
            if isinstance(item, HopsError):
                raise outcome if isinstance(outcome, HopsError) and str(outcome) == str(item) else item
            outcomes.append(item)
    return outcomes


def deadline(seconds: float) -> Callable[[], bool]:
    """A function that says whether this many seconds have passed on this rank."""
    end = time.monotonic() + seconds
    return lambda: time.monotonic() >= end
