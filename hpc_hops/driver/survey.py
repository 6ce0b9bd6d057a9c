"""Solve one level of the hierarchy and weigh its rows."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Singles
from hpc_hops.driver.samples import Samples
from hpc_hops.driver.sketch import Sketch
from hpc_hops.hierarchy.outside import BINS, Gains, Weights
from hpc_hops.runtime.slab import Arrays, Saved, Slab
from hpc_hops.runtime.stop import finish
from hpc_hops.solvers.interface import Problem, Response, Task
from hpc_hops.solvers.lanczos.solver import SweepSolver
from hpc_hops.solvers.lanczos.weights import DirectWeighing, Weighing, choose_bins, guide_of

MOST_FAILURES = 2  # Of the second pass, after which KSP weighs the rows.


class Survey:
    """A sweep and then its weighing, for each of the `samples`, averaged. A task for one group.

    Once it is done, `response` and `weights` hold the averages, and `seconds` the time of the sweeps alone.
    With a `sketch`, a single sweep first has only those rows weighed, and ends there if they `suffice`.
    The weights are relative to the `expected` spectra, or else to those of the first sample.
    """

    def __init__(
        self,
        problem: Problem,
        samples: Samples,
        scale: float,
        expected: Complexes | None = None,
        sketch: Sketch | None = None,
        suffice: Callable[[Response, Weights], bool] | None = None,
    ) -> None:
        self._sketch, self._suffice = sketch, suffice
        self._problem, self._shifts, self._scale, self._expected = problem, samples.shifts, scale, expected
        self._shares = samples.weights / len(samples)
        self._index = self._failures = 0
        self._sweep: SweepSolver | None = None
        self._weighing: Weighing | DirectWeighing | None = None
        signals = len(problem.readout.names)
        self._sums: dict[str, Numbers] = {"values": np.zeros((signals, len(problem.spectrum.frequencies)), complex)}
        self._sums |= {"solver": np.zeros(signals), "transform": np.zeros(signals)}
        self._sums["gains"] = np.zeros(0)
        if math.isfinite(problem.window):
            self._sums["edges"] = np.zeros((2, *self._sums["values"].shape), complex)
        self._weights: Singles = np.zeros((0, BINS), np.float32)
        # The first sweep sets the bins and the sizes of the signals for all.
        self._first: dict[str, Numbers] = {}
        self.seconds = 0.0
        self.response: Response
        self.weights: Weights

    def advance(self, seconds: float) -> float:
        sweep = self._sweep or self._begin()
        if self._weighing is None:
            share = self._timed(sweep, seconds)
            if share == 1 and self._ends_on_sketch(sweep, self._weigh(sweep)):
                return 1.0
            return (self._index + share / 2) / len(self._shifts)
        share = self._weighing.advance(seconds)
        if self._weighing.failed:
            self._failures += 1
            Survey.destroy(self)
            return self._index / len(self._shifts)
        if share < 1:
            return (self._index + (1 + share) / 2) / len(self._shifts)
        self._finish(sweep.response(), self._weighing.weights())
        return self._index / len(self._shifts)

    def follow(self, first: Survey) -> None:
        """Take the bins and sizes from the first sweep of another, which goes only as far as that."""
        finish(lambda seconds: max(first.advance(seconds), bool(first._first)), self._problem.operator.comm)
        self._first = first._first

    def save(self) -> Arrays:
        operator = self._problem.operator
        state: dict = {"index": np.array([self._index]), **self._sums}
        state |= {f"first_{name}": value for name, value in self._first.items()}
        if self._index:
            state["weights"] = Slab(self._weights, operator.first_row, operator.rows)
        arrays = {f"survey/{name}": value for name, value in state.items()}
        for task in (self._sweep, self._weighing):
            arrays.update(task.save() if task else {})
        return arrays

    def restore(self, saved: Saved) -> None:
        operator = self._problem.operator
        self._index = int(saved.read("survey/index")[0])
        self._sums = {name: saved.read(f"survey/{name}") if len(own) else own for name, own in self._sums.items()}
        if "survey/first_guide" in saved:
            self._first = {name: saved.read(f"survey/first_{name}") for name in ("spectra", "guide")}
        if self._index:
            self._weights = saved.read("survey/weights", operator.first_row, operator.first_row + operator.local_rows)
        if "sweep/checks" in saved:
            self._sketch = None  # The vectors that it would have kept are gone.
            sweep = self._begin()
            sweep.restore(saved)
            if "weighing/done" in saved:
                # Only the weighing by a second pass has factors. Without them it had given way to KSP.
                self._failures = 0 if "weighing/factors" in saved else MOST_FAILURES
                self._weigh(sweep).restore(saved)

    def destroy(self) -> None:
        if self._sweep is not None:
            self._sweep.destroy()
        self._sweep = self._weighing = None

    def _timed(self, task: Task, seconds: float) -> float:
        began = time.perf_counter()
        share = task.advance(seconds)
        self.seconds += time.perf_counter() - began
        return share

    def _begin(self) -> SweepSolver:
        if self._shifts.any():
            self._problem.operator.shift_sites(self._shifts[self._index])
        self._sweep = SweepSolver(self._problem)
        if self._sketch is not None and self._sweep.lanczos is not None:
            self._sweep.lanczos.keep(self._sketch.rows, self._sketch.steps)
        return self._sweep

    def _ends_on_sketch(self, sweep: SweepSolver, weighing: Weighing | DirectWeighing) -> bool:
        if self._sketch is None or self._suffice is None or not isinstance(weighing, Weighing):
            return False
        self._sketch, weights, response = None, weighing.of_kept_rows(), sweep.response()
        if weights is None or not self._suffice(response, weights):
            return False
        self._finish(response, weights)
        return True

    def _weigh(self, sweep: SweepSolver) -> Weighing | DirectWeighing:
        if not self._first:
            spectra = sweep.response().values if self._expected is None else self._expected
            self._first = {"spectra": spectra, "guide": guide_of(sweep)}
        bins = choose_bins(sweep, self._first["spectra"], self._first["guide"], self._scale)
        self._weighing = (DirectWeighing if sweep.handed_over or self._failures >= MOST_FAILURES else Weighing)(
            sweep, bins
        )
        return self._weighing

    def _finish(self, response: Response, weights: Weights) -> None:
        self.destroy()
        parts: dict = {"values": response.values, "edges": response.edges, "equilibrium": response.equilibrium}
        parts |= response.errors | {"gains": weights.gains.sites}
        for name, total in self._sums.items():
            total += parts[name] * self._shares[self._index]
        weights.values[:] *= self._shares[self._index]
        self._weights = np.add(self._weights, weights.values) if self._index else weights.values
        self._index += 1
        errors = {name: self._sums[name] for name in response.errors}
        others: dict = {name: self._sums.get(name) for name in ("edges", "equilibrium")}
        self.response = replace(response, values=self._sums["values"], errors=errors, **others)
        self.weights = replace(weights, values=self._weights, gains=Gains(self._sums["gains"].real))
