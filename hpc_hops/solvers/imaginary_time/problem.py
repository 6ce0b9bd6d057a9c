"""A problem whose response starts from thermal equilibrium."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hpc_hops.arrays import Reals
from hpc_hops.hierarchy.thermal import Thermal
from hpc_hops.solvers.interface import Problem


@dataclass(frozen=True, eq=False)
class Control:
    """A control variate: what the fewest trial vectors got wrong in a like problem, whose answer was known.

    It has a `factor` for Z, and what was `missed` of each population. `products` are those of the trial vectors' pairs
    on each site, over Z.
    """

    factor: float = 1.0
    missed: Reals | float = 0.0
    products: Reals | float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ThermalProblem(Problem):
    """The trace in the partition function is taken over more and more vectors, until it is within `trace_error`."""

    thermal: Thermal
    trace_error: float = math.inf

    @property
    def vectors(self) -> int:
        """The number of vectors that like problems have needed."""
        return int(self.hints.counts.get("cooled_vectors", 0))

    @property
    def control(self) -> Control | None:
        """A control variate from a smaller hierarchy lets the fewest vectors do. It holds at no other parameters."""
        return None if self.aim else self.hints.control
