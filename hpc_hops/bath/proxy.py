"""TRANSITIONAL"""

from typing import TYPE_CHECKING, Any

from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.bath.surrogate.spectra import HORIZON, Surrogate
from hpc_hops.model.job import Job
from hpc_hops.model.readout import readout_of

__all__ = ["HORIZON", "Proxy"]

if TYPE_CHECKING:
    Proxy = Any
else:
    Surrogate.levels = property(lambda self: self.basis.levels)
    Surrogate.shares = property(lambda self: self.basis.shares)

    def Proxy(job, families):
        return problem_of(job).surrogate()


def problem_of(job: Job) -> BathProblem:
    names = [name for name in job.spectrum.signals if name in ("cd", "ld")]
    return BathProblem(job, readout_of(job, ["absorption", *names]))
