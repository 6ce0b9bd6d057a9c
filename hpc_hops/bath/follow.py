"""TRANSITIONAL"""

from hpc_hops.bath.fit import problem_of
from hpc_hops.bath.fit.continuation import Continuation
from hpc_hops.model.job import Job


class Follower(Continuation):
    def __init__(self, job: Job, share: float, window: float, window_share: float) -> None:
        super().__init__(problem_of(job), share, window, window_share)
