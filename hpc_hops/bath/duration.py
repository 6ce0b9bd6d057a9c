"""TRANSITIONAL"""

from hpc_hops.bath.proxy import Proxy, problem_of
from hpc_hops.bath.surrogate.window import WindowErrors as Tails
from hpc_hops.model.job import Job

__all__ = ["Tails", "followed"]


def followed(job: Job, families: object, share: float) -> Proxy:
    return problem_of(job).surrogate(share)
