"""The problem of finding a thermal state, and its solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.hierarchy.thermal import ThermalModel
from hpc_hops.solvers.imaginary_time.trace import ControlVariate
from hpc_hops.solvers.interface import Problem

FINER = 0.05  # The state is found to this share of the solver's error, since a digit more costs few terms of a series.

Emitter = TypeVar("Emitter")


@dataclass(frozen=True, eq=False, kw_only=True)
class ThermalProblem(Problem):
    """The trace in the partition function is taken over more and more vectors, until it is within `trace_error`."""

    thermal: ThermalModel
    trace_error: float

    @property
    def accuracy(self) -> float:
        """The relative error of a vector in imaginary time. A second signal, CPL, is a small difference."""
        return self.target * FINER ** (3 if len(self.readout.names) > 1 else 1)

    def summed_by_site(self, values: Complexes) -> Complexes:
        """Add up the values of each site's rows on all ranks."""
        operator, sites = self.operator, self.thermal.model.sites
        real, imaginary = (np.bincount(operator.row_sites, part, sites) for part in (values.real, values.imag))
        return np.asarray(operator.comm.allreduce(real + 1j * imaginary))


@dataclass(frozen=True, eq=False)
class RowWeights:
    """`time` is the imaginary time that is spent on each local row, for which an error in its energy acts.

    A dark state's light comes from rows on which it spends next to no time. So each row also has a `light`: weight
    that passes from it to site n adds that much, times entry n of the `gains`, to the dipole strength.
    """

    time: Reals
    light: Reals
    gains: Reals


@dataclass(frozen=True, eq=False)
class State(Generic[Emitter]):
    """One complex in equilibrium.

    Attributes:
        emitter: The `Sources` from which a solver goes on, or at T = 0 the `Poles` of the spectrum.
        expectations: The dipole strength that emits, and then the population of each site.
        error: The relative error of the state. It acts on each signal in proportion to the signal's bound.
        bounds: The most that the terms of each signal could add up to.
        weigh: Weighs the rows. It is collective.
        partition_error: The relative error of Z from too few trial vectors. `population_error` is Σ|δP| from that.
        gap: At T = 0, the energy from the lowest level up to the first that is empty.
        control: A control variate for the next refinement step.
    """

    emitter: Emitter
    expectations: Reals
    error: float
    bounds: Reals
    weigh: Callable[[], RowWeights]
    partition_error: float = 0.0
    population_error: float = 0.0
    gap: float = math.inf
    control: ControlVariate | None = None

    def signal_errors(self, problem: ThermalProblem, sizes: Reals) -> Reals:
        """Return the relative errors that the state and Z leave in signals of these sizes, as 2 × S."""
        readout, uncancelled = problem.readout, sizes / np.maximum(self.bounds, TINY)
        gains = np.maximum(uncancelled[readout.lead] / uncancelled, 1.0)
        return np.asarray(np.array([self.error * gains, np.full(len(sizes), self.partition_error)]) * readout.present)
