"""Solve one refinement step of an emission, and weigh its rows for imaginary as well as for real time."""

from __future__ import annotations

import time

import numpy as np

from hpc_hops.arrays import Complexes
from hpc_hops.hierarchy.outside import BINS, Weights
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.task import UNFINISHED
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.solver import Equilibrating
from hpc_hops.solvers.interface import Response
from hpc_hops.solvers.lanczos.task import Guide, SolveAndWeigh

MOST_GAIN = 1e12  # This keeps the scores finite where nothing emits.


class ThermalSolveAndWeigh:
    """Finds the thermal state, and goes on from it as `SolveAndWeigh` does. At T = 0 the state alone is needed."""

    response: Response
    weights: Weights

    def __init__(self, problem: ThermalProblem, guide: Guide | None, expected: Complexes | None) -> None:
        self._problem, self._expected = problem, expected
        self._imaginary = Equilibrating(problem)
        self._real: SolveAndWeigh | None = None
        self.guide, self.seconds = guide, 0.0

    def advance(self, seconds: float) -> float:
        if not self._imaginary.done:
            began = time.perf_counter()
            share = self._imaginary.advance(seconds)
            self.seconds += time.perf_counter() - began
            return min(share / 2, UNFINISHED)
        real = self._real or self._begin_real_time()
        if real is None:
            empty = np.zeros((self._problem.operator.local_rows, BINS), np.float32)
            return self._finish(None, Weights(empty, np.zeros(BINS), np.ones(BINS), 0.0))
        share = real.advance(seconds)
        self.guide = real.guide
        if share < 1:
            return (1 + share) / 2
        self.seconds += real.seconds
        return self._finish(real.response, real.weights)

    def save(self) -> Arrays:
        return {**self._imaginary.save(), **(self._real.save() if self._real else {})}

    def restore(self, saved: Saved) -> None:
        self._imaginary.restore(saved)
        if self._imaginary.done and (real := self._begin_real_time()):
            real.restore(saved)

    def destroy(self) -> None:
        self._imaginary.destroy()
        if self._real is not None:
            self._real.destroy()

    def _begin_real_time(self) -> SolveAndWeigh | None:
        if (problem := self._imaginary.onward()) is not None:
            self._real = SolveAndWeigh(problem, problem.thermal.model.scale, guide=self.guide, expected=self._expected)
        return self._real

    def _finish(self, response: Response | None, weights: Weights) -> float:
        """The four bins in the middle become two, which frees the last two for the light and the imaginary time."""
        rows, readout, values = self._imaginary.state.weigh(), self._problem.readout, weights.values
        self.response = response = self._imaginary.response(response)
        merged = np.array([BINS // 2 - 2, BINS // 2])
        kept = np.delete(np.arange(BINS), merged + 1)
        values[:, merged] += values[:, merged + 1]
        values[:, :-2] = values[:, kept]
        values[:, -2] = rows.light
        # An error in a complex's equilibrium counts in the populations, and again as much as that complex emits.
        expected = response.values if self._expected is None else self._expected
        brightness = min(readout.sizes(response.values)[0] / readout.sizes(expected)[0], MOST_GAIN)
        values[:, -1] = rows.time * self._problem.thermal.model.scale * (1 + brightness) / 2
        centres, widths = (np.append(each[kept], [1.0, 1.0]) for each in (weights.centres, weights.widths))
        self.weights = Weights(values, centres, widths, weights.damping, rows.gains)
        return 1.0
