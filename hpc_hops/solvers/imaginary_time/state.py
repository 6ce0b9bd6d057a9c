"""What the two ways to the emitting state have in common."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.solvers.imaginary_time.problem import Control, ThermalProblem
from hpc_hops.solvers.interface import Response
from hpc_hops.solvers.sources import Sources

ERRORS = ("cooling", "partition")
FINER = 0.05  # Than the solver that follows, and more so where a signal is a small difference.


@dataclass(frozen=True, eq=False)
class Poles:
    """This rank's part of an emission that is known outright: e_s(t) = Σ_k strengths[s, k] exp(−i energies[k] t).

    k runs over the emitting levels, and for each over the states. `amplitudes` has the local rows of each level,
    and `levels` its energy.
    """

    strengths: Complexes
    energies: Complexes
    amplitudes: Complexes | None = None
    levels: Complexes | None = None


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
class State:
    """One complex in equilibrium. Its `emitter` is the start vectors of a solver, or at T = 0 the answer.

    `equilibrium` is as in a `Response`. `errors` are the relative ones of the cooling and of Z. The first acts on each
    signal in proportion to its `reach`, the most that its terms could add up to. `weigh` is collective.

    At T = 0 the first empty level lies `gap` above the lowest. `population_noise` is Σ|δP| from too few cooled vectors.
    Where all were cooled, they give a `control` for the next level.
    """

    emitter: Sources | Poles
    equilibrium: Reals
    errors: tuple[float, float]
    reach: Reals
    weigh: Callable[[], RowWeights]
    gap: float = math.inf
    population_noise: float = 0.0
    control: Control | None = None

    def errors_in(self, problem: ThermalProblem, sizes: Reals) -> Reals:
        """The relative ones of signals of these sizes, 2 × S."""
        readout, per_reach = problem.readout, sizes / np.maximum(self.reach, TINY)
        gains = np.maximum(per_reach[readout.lead] / per_reach, 1.0)
        return np.asarray(np.array([self.errors[0] * gains, self.errors[1] + 0 * gains]) * readout.present)

    def added_to(self, problem: ThermalProblem, response: Response, counts: dict[str, float]) -> Response:
        errors = dict(zip(ERRORS, self.errors_in(problem, problem.readout.sizes(response.values)), strict=True))
        return replace(
            response,
            errors=response.errors | errors,
            counts=response.counts | counts,
            expectations=self.equilibrium,
            gap=self.gap,
            control=self.control,
            derived_errors={"partition": np.array([self.errors[1], self.population_noise])},
        )


def accuracy_of(problem: ThermalProblem) -> float:
    """That of the cooled vectors. A digit more costs few terms."""
    return problem.target * FINER ** (1 + 2 * (len(problem.readout.names) > 1))


def populations_from(squares: Complexes, problem: ThermalProblem) -> Complexes:
    """The sums over each site's rows on all ranks."""
    operator, sites = problem.operator, problem.readout.starts.shape[1]
    real, imaginary = (np.bincount(operator.row_sites, part, sites) for part in (squares.real, squares.imag))
    return np.asarray(operator.comm.allreduce(real + 1j * imaginary))
