"""The solver of emission: find the emitting state, and go on from it with the job's own solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.model.window import CLOSED
from hpc_hops.runtime.groups import in_each_group
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.task import UNFINISHED
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.imaginary_time.ground import Relaxing, pace_of
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.state import Poles, State
from hpc_hops.solvers.imaginary_time.stepper import Stepper
from hpc_hops.solvers.imaginary_time.warm import Cooling
from hpc_hops.solvers.interface import Response, Solver

MOST_VALUES = 2**18  # Poles times points in one array.
# e(t) at T = 0 is stored for so many times the length that the spectrum resolves, or that the broadening leaves, in
# at most so many steps.
STORED_LENGTHS, MOST_STORED = 12, 2**14


def stepper_for(problem: ThermalProblem) -> Stepper:
    thermal = problem.thermal
    return Stepper(problem.operator, thermal, math.inf if thermal.temperature else pace_of(thermal))


def approach(problem: ThermalProblem, shifts: Reals, stepper: Stepper) -> Cooling | Relaxing:
    """The task that finds the state of each sample."""
    return (Cooling if problem.thermal.temperature else Relaxing)(problem, shifts, stepper)


class Equilibrating:
    """The same for the problem's own sample alone, as a task for all groups. Each works on its own copy."""

    def __init__(self, problem: ThermalProblem) -> None:
        self._problem, self._stepper = problem, stepper_for(problem)
        shifts = np.zeros(problem.thermal.model.sites) if problem.shifts is None else problem.shifts
        self._task = approach(problem, shifts[None], self._stepper)
        self.done = False

    @property
    def state(self) -> State:
        return self._task.states[0]

    def advance(self, seconds: float) -> float:
        share = min(in_each_group(self._problem.groups, lambda: self._task.advance(seconds)))
        self.done = share == 1
        return share

    def onward(self) -> ThermalProblem | None:
        """The problem that starts from the cooled vectors. There is none at T = 0."""
        emitter = self.state.emitter
        return None if isinstance(emitter, Poles) else replace(self._problem, start=emitter)

    def response(self, solved: Response | None) -> Response:
        """With what the cooling knows, from the response of `onward`."""
        problem, emitter = self._problem, self.state.emitter
        if isinstance(emitter, Poles):
            solved = _response_of(problem, emitter)
        assert solved is not None
        counts: dict[str, float] = {"cooled_vectors": self._task.vectors, "cooling_products": self._stepper.products}
        response: Response = problem.groups.world.bcast(self.state.added_to(problem, solved, counts))
        return response

    def save(self) -> Arrays:
        """All groups go on from the first one's vectors."""
        return self._task.save() if self._problem.groups.index == 0 else {}

    def restore(self, saved: Saved) -> None:
        self._task.restore(saved)
        self.done = self._problem.groups.world.allreduce(bool(self._task.states), MPI.LAND)

    def destroy(self) -> None:
        self._stepper.destroy()


class EmissionSolver:
    """A `Solver`. `make` gives the one that follows the cooling."""

    def __init__(self, problem: ThermalProblem, make: Callable[[ThermalProblem], Solver]) -> None:
        self._cooling, self._make = Equilibrating(problem), make
        self._solver: Solver | None = None

    def advance(self, seconds: float) -> float:
        if not self._cooling.done:
            return min(self._cooling.advance(seconds) / 2, UNFINISHED)
        solver = self._solver or self._begin()
        return 1.0 if solver is None else (1 + solver.advance(seconds)) / 2

    def response(self) -> Response:
        return self._cooling.response(self._solver.response() if self._solver else None)

    def save(self) -> Arrays:
        return {
            **self._cooling.save(),
            **({"imaginary_time/passed_on": np.ones(1), **self._solver.save()} if self._solver else {}),
        }

    def restore(self, saved: Saved) -> None:
        self._cooling.restore(saved)
        if "imaginary_time/passed_on" in saved and self._cooling.done and (solver := self._begin()):
            solver.restore(saved)

    def destroy(self) -> None:
        self._cooling.destroy()
        if self._solver is not None:
            self._solver.destroy()

    def _begin(self) -> Solver | None:
        problem = self._cooling.onward()
        self._solver = self._make(problem) if problem else None
        return self._solver


def resolvent_of(problem: ThermalProblem, poles: Poles, points: Complexes) -> Complexes:
    """The response at these absolute energies, S × points. Collective on the group."""
    return _summed(
        problem, poles, points - problem.operator.origin, lambda energies, z: 1j / (z - energies + TINY * 1j)
    )


def _summed(
    problem: ThermalProblem,
    poles: Poles,
    places: Complexes | Reals,
    term: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Complexes:
    """Sites with the same bath repeat each other's poles, so those are added first."""
    energies, where = np.unique(poles.energies, return_inverse=True)
    strengths = np.zeros((len(energies), len(poles.strengths)), complex)
    np.add.at(strengths, where, poles.strengths.T)
    total, block = np.zeros((len(poles.strengths), len(places)), complex), MOST_VALUES // len(places) + 1
    for first in range(0, len(energies), block):
        total += strengths[first : first + block].T @ term(energies[first : first + block, None], places)
    return np.asarray(problem.operator.comm.allreduce(total))


def _response_of(problem: ThermalProblem, poles: Poles) -> Response:
    rule, settings = sampling(problem.spectrum, problem.tolerance, problem.window), problem.settings
    at_points = resolvent_of(problem, poles, rule.points)
    values = rule.apply(at_points)
    lattice = rule.error(at_points).sum(axis=1) / problem.readout.sizes(values)
    edges = rule.edges(at_points) if rule.edge_weights else None
    response = Response(values, {"solver": 0 * lattice, "transform": lattice}, counts={"products": 0}, edges=edges)
    if settings.method != "time":
        return response
    width, common = problem.spectrum.lorentzian_fwhm / 2 + problem.spectrum.gaussian_fwhm, problem.spectrum.common
    lasting = CLOSED * problem.window if common else STORED_LENGTHS / width if width else 0.0
    end = settings.t_max or max(STORED_LENGTHS * problem.thermal.length, lasting)
    step = settings.dt or min(
        1 / (np.abs(problem.spectrum.frequencies - problem.operator.origin).max() + TINY), end / 32
    )
    times = step * np.arange(min(math.floor(end / step * (1 + 1e-12)), MOST_STORED) + 1)
    correlation = _summed(problem, poles, times, lambda e, t: np.exp(-1j * e * t))
    return replace(response, time=times, correlation=correlation * (common.factor(step, len(times)) if common else 1))
