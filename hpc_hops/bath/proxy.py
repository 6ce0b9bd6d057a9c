"""TRANSITIONAL"""

from typing import TYPE_CHECKING, Any

from hpc_hops.bath.fit import problem_of
from hpc_hops.bath.surrogate.spectra import HORIZON, Surrogate

__all__ = ["HORIZON", "Proxy"]

if TYPE_CHECKING:
    Proxy = Any
else:
    Surrogate.levels = property(lambda self: self.basis.levels)
    Surrogate.shares = property(lambda self: self.basis.shares)

    def Proxy(job, families):
        return problem_of(job).surrogate()
