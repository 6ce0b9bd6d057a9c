"""TRANSITIONAL"""

from hpc_hops.bath.fit.baths import FittedBaths
from hpc_hops.model.job import Job
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths


def fit_job(job: Job, share: float | None = None) -> FittedBaths:
    return fit_baths(Absorption.of(job), share, sampled=True)
