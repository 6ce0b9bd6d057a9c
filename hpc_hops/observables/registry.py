"""All observables, in the order in which a run computes them."""

from __future__ import annotations

from hpc_hops.model.job import Job
from hpc_hops.observables.absorption import Absorption
from hpc_hops.observables.emission import Emission
from hpc_hops.observables.observable import Observable

OBSERVABLES: list[type[Observable]] = [Absorption, Emission]


def kinds_of(job: Job) -> list[type[Observable]]:
    """Return the observables that a job's signals need. Every result has the absorption, which comes first."""
    return [kind for kind in OBSERVABLES if kind is Absorption or kind.requested_in(job)]
