"""The solvers of emission. Each finds the thermal state, and then leaves real time to the solver of absorption."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.hierarchy.outer_rows import BINS, SolutionWeights
from hpc_hops.model.budget import IMAGINARY_TIME, PARTITION
from hpc_hops.runtime.groups import in_each_group
from hpc_hops.runtime.stop import advance_to_end
from hpc_hops.runtime.task import UNFINISHED, Arrays, Saved
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.imaginary_time.ground_state import GroundStateSearch
from hpc_hops.solvers.imaginary_time.poles import Poles
from hpc_hops.solvers.imaginary_time.propagation import Propagation
from hpc_hops.solvers.imaginary_time.state import ThermalProblem
from hpc_hops.solvers.imaginary_time.stepper import Stepper
from hpc_hops.solvers.interface import Response, Solver
from hpc_hops.solvers.lanczos.batched import Batch, BatchLanczos
from hpc_hops.solvers.lanczos.task import Guide, SolveAndWeigh

LIGHT_COLUMN = BINS - 2  # This column of the weights holds `RowWeights.light`.
TIME_COLUMN = BINS - 1  # This one holds `RowWeights.time`.
MOST_GAIN = 1e12  # This keeps the scores of rows finite where nothing emits.

RealTime = TypeVar("RealTime", Solver, SolveAndWeigh)


def state_task(problem: ThermalProblem, shifts: Reals, stepper: Stepper) -> Propagation | GroundStateSearch:
    """Return the task that finds the state of each sample, whose `shifts` are one line."""
    method = Propagation if problem.thermal.temperature else GroundStateSearch
    return method(problem, shifts, stepper)


class _TwoStages(Generic[RealTime]):
    """A task for all groups, each of which finds the state of the problem's one sample on its own copy of A.

    Above T = 0 the task in real time follows, which `make` makes from a problem that starts from that state.
    """

    def __init__(self, problem: ThermalProblem, make: Callable[[ThermalProblem], RealTime]) -> None:
        self._problem, self._stepper = problem, Stepper(problem.operator, problem.thermal)
        shifts = np.zeros(problem.thermal.model.sites) if problem.shifts is None else problem.shifts
        self._imaginary = state_task(problem, shifts[None], self._stepper)
        self._make: Callable[[ThermalProblem], RealTime] = make
        self._real: RealTime | None = None
        self._has_state, self.seconds = False, 0.0

    def advance(self, seconds: float) -> float:
        if self._has_state:
            real = self._real or self._begin_real_time()
            return 1.0 if real is None else (1 + real.advance(seconds)) / 2
        began = time.perf_counter()
        share = min(in_each_group(self._problem.groups, lambda: self._imaginary.advance(seconds)))
        self.seconds += time.perf_counter() - began
        self._has_state = share == 1
        return min(share / 2, UNFINISHED)

    def save(self) -> Arrays:
        """All groups will go on from the first one's vectors."""
        arrays = self._imaginary.save() if self._problem.groups.index == 0 else {}
        return {**arrays, "imaginary_time/passed_on": np.ones(1), **self._real.save()} if self._real else arrays

    def restore(self, saved: Saved) -> None:
        self._imaginary.restore(saved)
        self._has_state = self._problem.groups.world.allreduce(bool(self._imaginary.states), MPI.LAND)
        if "imaginary_time/passed_on" in saved and self._has_state and (real := self._begin_real_time()):
            real.restore(saved)

    def destroy(self) -> None:
        self._stepper.destroy()
        if self._real is not None:
            self._real.destroy()

    def _begin_real_time(self) -> RealTime | None:
        emitter = self._imaginary.states[0].emitter
        if not isinstance(emitter, Poles):
            self._real = self._make(replace(self._problem, start=emitter))
        return self._real

    def _completed(self, solved: Response | None) -> Response:
        """Add what is known of the state to the response in real time, if there is one."""
        problem, state = self._problem, self._imaginary.states[0]
        if isinstance(state.emitter, Poles):
            solved = state.emitter.response(problem)
        assert solved is not None
        of_state, of_partition = state.signal_errors(problem, problem.readout.sizes(solved.values))
        counts = {"cooled_vectors": self._imaginary.vectors, "cooling_products": self._stepper.products}
        response = replace(
            solved,
            errors=solved.errors | {IMAGINARY_TIME.name: of_state, PARTITION.name: of_partition},
            counts=solved.counts | counts,
            expectations=state.expectations,
            gap=state.gap,
            control=state.control,
            derived_errors={PARTITION.name: np.array([state.partition_error, state.population_error])},
        )
        response = problem.groups.world.bcast(response)
        return response


class EmissionSolver(_TwoStages[Solver]):
    """The `Solver` of one spectrum."""

    def response(self) -> Response:
        return self._completed(self._real.response() if self._real else None)


class ThermalSolveAndWeigh(_TwoStages[SolveAndWeigh]):
    """Solves one refinement step, and weighs its rows in imaginary as well as in real time."""

    response: Response
    weights: SolutionWeights

    def __init__(self, problem: ThermalProblem, guide: Guide | None, expected: Complexes | None) -> None:
        scale = problem.thermal.model.scale
        super().__init__(problem, lambda started: SolveAndWeigh(started, scale, guide=guide, expected=expected))
        self.guide, self._expected = guide, expected

    def advance(self, seconds: float) -> float:
        share, real = super().advance(seconds), self._real
        if real is not None:
            self.guide = real.guide
        if share < 1:
            return share
        if real is None:
            empty = np.zeros((self._problem.operator.local_rows, BINS), np.float32)
            self._finish(None, SolutionWeights(empty, np.zeros(BINS), np.ones(BINS), 0.0))
        else:
            self.seconds += real.seconds
            self._finish(real.response, real.weights)
        return 1.0

    def _finish(self, solved: Response | None, weights: SolutionWeights) -> None:
        """Add the two weights of the thermal state to those of real time, which has one for each bin of frequency.

        The kernels take a fixed number of columns. So two pairs of bins in the middle are merged to make room.
        """
        rows, readout, values = self._imaginary.states[0].weigh(), self._problem.readout, weights.values
        self.response = response = self._completed(solved)
        merged = np.array([BINS // 2 - 2, BINS // 2])
        kept = np.delete(np.arange(BINS), merged + 1)
        values[:, merged] += values[:, merged + 1]
        values[:, :LIGHT_COLUMN] = values[:, kept]
        values[:, LIGHT_COLUMN] = rows.light
        # An error in a complex's equilibrium counts in the populations, and again as much as that complex emits.
        expected = response.values if self._expected is None else self._expected
        brightness = min(readout.sizes(response.values)[0] / readout.sizes(expected)[0], MOST_GAIN)
        values[:, TIME_COLUMN] = rows.time * self._problem.thermal.model.scale * (1 + brightness) / 2
        centres, widths = (np.append(each[kept], [1.0, 1.0]) for each in (weights.centres, weights.widths))
        self.weights = SolutionWeights(values, centres, widths, weights.damping, rows.gains)


class ThermalBatch:
    """Solves a batch of samples of the disorder, each from its own equilibrium, as `BatchLanczos` does."""

    def __init__(self, problem: ThermalProblem, rule: Sampling) -> None:
        self._problem, self._rule, self._stepper = problem, rule, Stepper(problem.operator, problem.thermal)
        self._lanczos = BatchLanczos(problem, rule) if problem.thermal.temperature else None

    def solve(self, shifts: Reals, weights: Reals, sizes: Reals) -> Batch:
        problem, passes_before = self._problem, self._stepper.products
        task = state_task(problem, shifts, self._stepper)
        advance_to_end(task.advance, problem.operator.comm)
        if isinstance(task, Propagation):
            assert self._lanczos is not None
            batch = self._lanczos.solve(shifts, weights, sizes, [state.emitter for state in task.states])
        else:
            spectra = np.array([state.emitter.resolvent(problem, self._rule.points) for state in task.states])
            values = np.asarray(weights[:, None, None] * spectra, complex)
            batch = Batch(values, np.zeros((len(shifts), len(sizes))), failed=np.zeros(len(shifts), bool), steps=0)
        return replace(
            batch,
            expectations=weights[:, None] * [state.expectations for state in task.states],
            start_errors=np.array([state.signal_errors(problem, sizes) * sizes for state in task.states]),
            extra_passes=self._stepper.products - passes_before,
        )

    def destroy(self) -> None:
        self._stepper.destroy()
        if self._lanczos is not None:
            self._lanczos.destroy()
