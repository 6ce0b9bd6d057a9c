"""Solve one level of the hierarchy of emission, and weigh its rows for the cooling as well as for the real time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Complexes
from hpc_hops.driver.plan import Plan, share_in_range
from hpc_hops.driver.samples import Samples
from hpc_hops.driver.survey import Survey
from hpc_hops.hierarchy.outside import BINS, Gains, Weights
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.solvers.imaginary_time.solver import Equilibrating
from hpc_hops.solvers.imaginary_time.state import ERRORS
from hpc_hops.solvers.interface import Problem, Response

COOLING_SHARE = 0.5  # Of a sample's time, for the display of progress.
MOST_GAIN = 1e12  # Keeps the scores finite where nothing emits.


class CooledSurvey(Survey):
    """Each sample is cooled before its sweep. At T = 0 that is all."""

    def __init__(self, problem: Problem, samples: Samples, scale: float, expected: Complexes | None = None) -> None:
        super().__init__(problem, samples, scale, expected)
        self._uncooled = problem
        self._cooling: Equilibrating | None = None
        self._sums |= {name: np.zeros(len(problem.readout.names)) for name in ERRORS}
        self._sums["equilibrium"] = np.zeros(1 + problem.readout.starts.shape[1])
        self._sums["gains"] = np.zeros(problem.readout.starts.shape[1])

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
        """The four bins in the middle become two, which frees the last two for the light and the imaginary time."""
        assert self._cooling is not None
        rows, response, readout = self._cooling.state.weigh(), self._cooling.response(response), self._problem.readout
        merged, values = [BINS // 2 - 2, BINS // 2], weights.values
        kept = np.delete(np.arange(BINS), np.add(merged, 1))
        values[:, merged] += values[:, np.add(merged, 1)]
        # An error in a complex's equilibrium counts in the populations, and again as much as that complex emits.
        expected = response.values if self._expected is None else self._expected
        brightness = min((readout.sizes(response.values) / readout.sizes(expected))[readout.lead], MOST_GAIN)
        values[:, :-2], values[:, -2] = values[:, kept], rows.light
        values[:, -1] = rows.time * self._scale * (1 + brightness) / 2
        centres, widths = (np.append(each[kept], [1.0, 1.0]) for each in (weights.centres, weights.widths))
        weights = Weights(values, centres, widths, weights.damping, self._uncooled.thermal, Gains(rows.gains))
        self._uncooled = replace(self._uncooled, vectors=int(response.counts["cooled_vectors"]))
        super()._finish(response, weights)


def relative_to_light(plan: Plan, weights: Weights, response: Response) -> Weights:
    """With the gains that make a row's light a share of the weakest signal, at the job's frequencies."""
    readout, thermal, frequencies = plan.readout, plan.thermal, plan.spectrum.frequencies
    assert thermal is not None and response.equilibrium is not None
    sizes, strength = (
        readout.sizes(response.values),
        max(float(response.equilibrium[0]), np.sum(readout.starts**2) / MOST_GAIN),
    )
    # The terms of a weak CPL cancel, and those that are left out need not.
    terms = np.linalg.norm(readout.probes, axis=(1, 2)) * sizes[readout.lead] / sizes
    sites = weights.gains.sites * terms.max() / terms[readout.lead] / strength
    # Sidebands lie to the red of the lowest level, so they add nothing to a range that is all to its blue.
    lowest = plan.model.origin + thermal.excitons(np.zeros(plan.model.sites))[0][0]
    share = share_in_range(plan.spectrum, sizes[readout.lead], strength) if frequencies.min() < lowest else 1.0
    distance = max(lowest - frequencies.max(), 1 / thermal.length)
    return replace(weights, gains=Gains(np.minimum(sites, MOST_GAIN), 1 / max(share, 1 / MOST_GAIN), distance))
