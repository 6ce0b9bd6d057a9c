"""What every solver is given, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.runtime.task import Task as Task
from hpc_hops.solvers.sources import Sources

if TYPE_CHECKING:
    from hpc_hops.hierarchy.operator import Operator
    from hpc_hops.model.job import Solver as Settings
    from hpc_hops.model.job import Spectrum
    from hpc_hops.model.readout import Readout
    from hpc_hops.runtime.groups import Groups

TICK = 1e-9  # A clock may show no time for a short step, which is then taken to last so many seconds.


@dataclass(frozen=True)
class Aim:
    """An `error` below the tolerance, to which a solver goes on if it can. To stop short of it is no failure.

    A like problem needed so many `products` with the matrix for the tolerance alone.
    """

    error: float
    products: int = 0


@dataclass(frozen=True, eq=False)
class Hints:
    """What the solutions of like problems can tell a solver: their largest `counts`, and their latest `control`."""

    counts: Mapping[str, float] = field(default_factory=dict)
    control: Any = None

    def after(self, response: Response) -> Hints:
        return Hints.largest([self, Hints(response.counts, response.control or self.control)])

    @staticmethod
    def largest(several: Sequence[Hints]) -> Hints:
        names = sorted({name for each in several for name in each.counts})
        return Hints({name: max(each.counts.get(name, 0) for each in several) for name in names}, several[-1].control)


@dataclass(frozen=True, eq=False)
class Problem:
    """One linear response to compute.

    Attributes:
        operator: This group's copy of A.
        tolerance: The solver's share of the job's tolerance.
        window: The length of a flat top on c(t). Only a method that `takes_window` is given one, unless the spectrum
            has a common line shape, which cannot be applied without it.
        patience: After so many products, a solver that has stalled may end with the error that it has.
        shifts: Those of a sample of the disorder, by which the operator has been moved.
        start: Vectors over all rows from which to start, in place of those of the readout.
        harmless_error: The truncation is so coarse that a statistical error of this size does no harm.
        errors_cancel: It is a lower level of multilevel Monte Carlo, whose errors are added and taken away again.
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
    shifts: Reals | None = None
    start: Sources | None = None
    hints: Hints = field(default_factory=Hints)
    harmless_error: float = 0.0
    errors_cancel: bool = False

    @property
    def sources(self) -> Sources:
        return self.start or Sources(self.operator, self.readout.starts, self.readout.probes)

    @property
    def target(self) -> float:
        """The error to which a solver works."""
        return min(self.tolerance, self.aim.error) if self.aim else self.tolerance


@dataclass(frozen=True, eq=False)
class Response:
    """The solution of a `Problem`. It is the same on all ranks.

    Attributes:
        values: Σ_x i probeᵀ(ω + iγ − A)⁻¹ start, broadened, as S signals × F frequencies. Signals are its real part.
        errors: For each source of error, the relative error that it leaves in each signal.
        time: The times of `correlation`, as inverse energies.
        correlation: c(t) for each signal, without a window and in the frame that rotates with the operator's origin.
        unstable: Whether c(t) grows.
        counts: Figures of cost, such as "products" and "iterations".
        edges: What the last two stretches of a window add to the values, as 2 × S × F.
        expectations: Any expectation values that the observable has beside its spectra.
        gap: If the spectrum comes from the lowest eigenstates alone, the energy from there up to the next one.
        control: A control variate for the next refinement step, which only the solver that made it understands.
        derived_errors: The errors of the observable's derived quantities, where they are known apart from the signals'.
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
    expectations: Reals = field(default_factory=lambda: np.zeros(0))
    gap: float = math.inf
    control: Any = None
    derived_errors: dict[str, Reals] = field(default_factory=dict)


class Solver(Task, Protocol):
    """A task that is made from a `Problem`."""

    def response(self) -> Response:
        """Return the solution, once `advance` has returned 1."""

    def destroy(self) -> None:
        """Free the PETSc objects that the solver has made."""
