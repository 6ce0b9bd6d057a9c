"""The search for rare complexes as a step of a run, which can be stopped. Collective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from hpc_hops.bath.excitons import Share
from hpc_hops.driver.importance import importance_sampled
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samples import Deviations
from hpc_hops.driver.session import Session
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import give_way

SEARCHING = "plan/searching"  # In a checkpoint that is written before the search has ended.


@dataclass(eq=False)
class Search:
    """A task of a single step, which begins again if it is given up."""

    work: Callable[[], Deviations]
    found: Deviations | None = None

    def advance(self, seconds: float) -> float:
        self.found = self.work()
        return 1.0

    def save(self) -> Arrays:
        return {}

    def restore(self, saved: Saved) -> None:
        pass


def with_importance(session: Session, plan: Plan, shares: Callable[[float], Sequence[Share]]) -> Plan:
    """The plan with what is known of its rare complexes. `shares` gives the baths' α up to a time."""
    if plan.deviations is None or plan.deviations.unseen is not None:
        return plan
    search = partial(importance_sampled, plan, shares, partial(give_way, MPI.COMM_SELF))
    if session.saved is not None and SEARCHING not in session.saved:
        # Its sums may hold samples that were drawn plainly, so the rest must be too.
        return replace(plan, deviations=on_root(session.world, partial(search, shifted=False)))
    with session.keeping(lambda: {SEARCHING: np.ones(1)}):
        session.drive(task := Search(partial(on_root, session.world, search)), "rare complexes")
    return replace(plan, deviations=task.found)
