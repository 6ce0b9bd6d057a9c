"""The pilots of a level of sampled disorder and then its trial samples, on all ranks as one group. Collective."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.driver.ladder import Tried, try_level
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.survey import Survey
from hpc_hops.hierarchy.outside import Gains, Weights
from hpc_hops.runtime.slab import Arrays, Saved, Slab
from hpc_hops.solvers.interface import Problem

PILOTS_SHARE = 0.5  # Of the time, for the display of progress.
SMALL_FIELDS = [field.name for field in fields(Weights) if field.name not in ("values", "thermal", "gains")]


class Trials:
    """A task with the same outcome as `Pilots`, for a large level. The `survey` is that of the pilots.

    The trial samples are one step. If that is interrupted, a checkpoint keeps what the pilots have found.
    """

    def __init__(self, plan: Plan, problem: Problem, survey: Survey) -> None:
        self._plan, self._problem, self._survey = plan, problem, survey
        self._sizes: Reals | None = None  # Of the signals, once the pilots are done.
        self.weights: Weights
        self.tried: Tried
        self.seconds, self.vectors = 0.0, 0

    def advance(self, seconds: float) -> float:
        survey, problem = self._survey, self._problem
        if self._sizes is not None:
            self.tried = try_level(self._plan, replace(problem, vectors=self.vectors), self._sizes, problem.groups)
            return 1.0
        if (share := survey.advance(seconds)) == 1:
            self.weights, self.seconds = survey.weights, survey.seconds
            self.vectors = int(survey.response.counts.get("cooled_vectors", 0))
            self._sizes = self._plan.readout.sizes(survey.response.values)
        return PILOTS_SHARE * share

    def save(self) -> Arrays:
        if self._sizes is None:
            return self._survey.save()
        operator = self._problem.operator
        state: dict = {name: np.asarray(getattr(self.weights, name)) for name in SMALL_FIELDS}
        state["values"] = Slab(self.weights.values, operator.first_row, operator.rows)
        state["gains"] = self.weights.gains.sites
        state |= {"sizes": self._sizes, "counts": np.array([self.seconds, self.vectors, bool(self.weights.thermal)])}
        return {f"pilots/{name}": value for name, value in state.items()}

    def restore(self, saved: Saved) -> None:
        if "pilots/sizes" not in saved:
            self._survey.restore(saved)
            return
        first, rows = self._problem.operator.first_row, self._problem.operator.local_rows
        self.seconds, vectors, is_thermal = saved.read("pilots/counts").tolist()
        self._sizes, self.vectors = saved.read("pilots/sizes"), int(vectors)
        small: dict = {name: saved.read(f"pilots/{name}")[()] for name in SMALL_FIELDS}
        small["gains"] = Gains(saved.read("pilots/gains"))
        thermal = self._problem.thermal if is_thermal else None
        self.weights = Weights(saved.read("pilots/values", first, first + rows), thermal=thermal, **small)

    def destroy(self) -> None:
        self._survey.destroy()
