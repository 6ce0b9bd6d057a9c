"""Solve one level of the hierarchy of emission, and weigh its rows for the cooling as well as for the real time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpc_hops.driver.survey import Survey
from hpc_hops.hierarchy.outside import BINS, Weights
from hpc_hops.model.arrays import Reals
from hpc_hops.parallel.slab import Arrays, Saved
from hpc_hops.solvers.cooling.solver import Equilibrating
from hpc_hops.solvers.cooling.state import ERRORS
from hpc_hops.solvers.interface import Problem, Response

COOLING_SHARE = 0.5  # Of a sample's time, for the display of progress.


class CooledSurvey(Survey):
    """Each sample is cooled before its sweep. At T = 0 that is all."""

    def __init__(self, problem: Problem, shifts: Reals, scale: float) -> None:
        super().__init__(problem, shifts, scale)
        self._uncooled = problem
        self._cooling: Equilibrating | None = None
        self._sums |= {name: np.zeros(len(problem.readout.names)) for name in ERRORS}
        self._sums["equilibrium"] = np.zeros(1 + problem.readout.starts.shape[1])

    def advance(self, seconds: float) -> float:
        cooling, index = self._cooling or self._cool(), self._index
        if not cooling.done:
            return (index + COOLING_SHARE * self._timed(cooling, seconds)) / len(self._shifts)
        if (onward := cooling.onward()) is None:
            empty = np.zeros((self._problem.operator.local_rows, BINS), np.float32)
            self._finish(None, Weights(empty, np.zeros(BINS), np.ones(BINS), 0.0))
            return self._index / len(self._shifts)
        self._problem = onward
        share = super().advance(seconds)
        return share + (1 - COOLING_SHARE) * ((index + 1) / len(self._shifts) - share) * (self._index == index)

    def save(self) -> Arrays:
        return {**super().save(), **(self._cooling.save() if self._cooling else {})}

    def restore(self, saved: Saved) -> None:
        self._index = int(saved.read("survey/index")[0])
        if "cooling/counts" in saved:
            cooling = self._cool()
            cooling.restore(saved)
            self._problem = (cooling.done and cooling.onward()) or self._problem
        super().restore(saved)

    def destroy(self) -> None:
        super().destroy()
        if self._cooling is not None:
            self._cooling.destroy()
        self._cooling, self._problem = None, self._uncooled

    def _cool(self) -> Equilibrating:
        self._cooling = Equilibrating(replace(self._uncooled, shifts=self._shifts[self._index]))
        return self._cooling

    def _finish(self, response: Response | None, weights: Weights) -> None:
        """The two bins in the middle become one, which frees the last for the cooling."""
        assert self._cooling is not None
        middle, values = BINS // 2, weights.values
        values[:, middle - 1] += values[:, middle]
        values[:, middle:-1], values[:, -1] = values[:, middle + 1 :], self._cooling.state.weights * self._scale
        centres, widths = (np.append(np.delete(each, middle), 1.0) for each in (weights.centres, weights.widths))
        weights = Weights(values, centres, widths, weights.damping, self._uncooled.thermal)
        response = self._cooling.response(response)
        self._uncooled = replace(self._uncooled, vectors=int(response.counts["cooled_vectors"]))
        super()._finish(response, weights)
