"""What every solver is given, what it returns, and how it is driven."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.solvers.sources import Sources

if TYPE_CHECKING:
    from hpc_hops.hierarchy.operator import Operator
    from hpc_hops.hierarchy.thermal import Thermal
    from hpc_hops.model.job import Solver as Settings
    from hpc_hops.model.job import Spectrum
    from hpc_hops.model.readout import Readout
    from hpc_hops.runtime.groups import Groups
    from hpc_hops.runtime.slab import Arrays, Saved

UNFINISHED = 0.99  # The largest share that a task reports before its end.
POPULATION_SHARES = 2.5  # Their noise may be so many times `trace_error`, since no solver or window adds to it.
TICK = 1e-9  # Seconds. A clock may show none for a short step.


@dataclass(frozen=True)
class Aim:
    """An `error` below the tolerance, to which a solver goes on if it can: to stop short of it is no failure.

    `products` with the matrix and cooled `vectors` were needed for the tolerance alone, in a problem much like this.
    """

    error: float
    products: int = 0
    vectors: int = 0


@dataclass(frozen=True, eq=False)
class Control:
    """What the fewest cooled vectors get wrong in a like problem whose answer is known: a `factor` for Z, and what is
    `missed` of each population. `products` are those of their pairs on each site, over Z. It is a control variate."""

    factor: float = 1.0
    missed: Reals | float = 0.0
    products: Reals | float = 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    """One linear response to compute. `operator` is this group's copy of A; `tolerance` is the solver's share.

    `window` is the length of a flat top on c(t). Only a method that `takes_window` is given one, unless the
    spectrum has a common line shape, which cannot be applied to frequencies without it.
    After `patience` products a sweep that has stalled may end with the error that it has.

    Emission has a `thermal`, and the `shifts` by which its operator was moved for a sample. The solvers proper are
    given it once its start vectors are `cooled`. The cooling begins with room for `vectors` of them, and takes more
    until its partition function is within `trace_error`. A `control` from a smaller hierarchy lets the fewest do.
    """

    operator: Operator
    groups: Groups
    readout: Readout
    spectrum: Spectrum
    settings: Settings
    tolerance: float
    aim: Aim | None = None
    window: float = math.inf
    patience: float = math.inf
    thermal: Thermal | None = None
    shifts: Reals | float = 0.0
    cooled: Sources | None = None
    vectors: int = 0
    trace_error: float = math.inf
    control: Control | None = None

    @property
    def sources(self) -> Sources:
        return self.cooled or Sources(self.operator, self.readout.starts, self.readout.probes)

    @property
    def target(self) -> float:
        return min(self.tolerance, self.aim.error) if self.aim else self.tolerance


@dataclass(frozen=True, eq=False)
class Response:
    """Σ_x i probeᵀ(ω + iγ − A)⁻¹ start, broadened, as S × F `values`: the real parts are the signals.

    `errors` maps a source ("solver", "transform") to the relative error that it leaves in each signal. `correlation`
    is S × len(time), without a window and in the frame that rotates with the operator's origin; `time` is an inverse
    energy. `unstable` says that c(t) grows. `counts` are figures of cost, such as "products" and "iterations".
    `edges` (2 × S × F) are what the last two stretches of a window add to the values. In emission, `equilibrium`
    has the dipole strength and then each site's population, and at T = 0 the first empty level lies `gap` above the
    lowest. `derived_errors` are those of the dispersion, or of the two parts of the equilibrium, where they differ from
    the leading signal's. A `control` is for the cooling of the next level. The same on all ranks.
    """

    values: Complexes
    errors: dict[str, Reals]
    residuals: Reals | None = None
    time: Reals | None = None
    correlation: Complexes | None = None
    unstable: bool = False
    warnings: tuple[str, ...] = ()
    counts: dict[str, float] = field(default_factory=dict)
    edges: Complexes | None = None
    equilibrium: Reals | None = None
    gap: float = math.inf
    control: Control | None = None
    derived_errors: dict[str, Reals] = field(default_factory=dict)


class Task(Protocol):
    """Work that proceeds in slices of time, between which it can be saved. Every call is collective on all groups."""

    def advance(self, seconds: float) -> float:
        """Work for about this long, and at least one step. Returns the share done, equal on all ranks; 1 is the end."""

    def save(self) -> Arrays:
        """The state. Rows have the same global order on any number of ranks, so vectors are saved as slabs."""

    def restore(self, saved: Saved) -> None:
        """Take up a saved state before the first `advance`, on any number of ranks and groups."""


class Solver(Task, Protocol):
    """Made from a `Problem`; `solvers/methods.py` lists them."""

    def response(self) -> Response:
        """The outcome, once `advance` has returned 1."""

    def destroy(self) -> None:
        """Free the PETSc objects that the solver made."""
