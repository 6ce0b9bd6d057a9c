"""The emission of eight samples of the disorder at a time, each from its own equilibrium."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.runtime.stop import advance_to_end
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.solver import approach, resolvent_of, stepper_for
from hpc_hops.solvers.imaginary_time.state import Poles
from hpc_hops.solvers.lanczos.batched import Batch, BatchLanczos
from hpc_hops.solvers.sources import Sources


class CooledLanes:
    """Finds the thermal state of each sample, and then goes on as `BatchLanczos` does."""

    def __init__(self, problem: ThermalProblem, rule: Sampling) -> None:
        self._problem, self._rule, self._stepper = problem, rule, stepper_for(problem)
        self._lanes = BatchLanczos(problem, rule) if problem.thermal.temperature else None

    def solve(self, shifts: Reals, weights: Reals, sizes: Reals) -> Batch:
        passes_before = self._stepper.products
        task = approach(self._problem, shifts, self._stepper)
        advance_to_end(task.advance, self._problem.operator.comm)
        emitters = [state.emitter for state in task.states]
        if self._lanes is None:
            values = [
                resolvent_of(self._problem, each, self._rule.points) for each in emitters if isinstance(each, Poles)
            ]
            weighted = weights[:, None, None] * values
            batch = Batch(weighted, np.zeros((len(shifts), len(sizes))), np.zeros(len(shifts), bool), 0)
        else:
            batch = self._lanes.solve(shifts, weights, sizes, [each for each in emitters if isinstance(each, Sources)])
        errors = np.array([state.errors_in(self._problem, sizes) * sizes for state in task.states])
        equilibria = weights[:, None] * [state.equilibrium for state in task.states]
        return replace(
            batch, expectations=equilibria, start_errors=errors, extra_passes=self._stepper.products - passes_before
        )

    def destroy(self) -> None:
        self._stepper.destroy()
        if self._lanes is not None:
            self._lanes.destroy()
