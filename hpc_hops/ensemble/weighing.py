"""A refinement step under sampled disorder: weigh its rows on a few samples, and try it on a few more. Collective."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.ensemble.multilevel import try_step
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.hierarchy.outer_rows import BINS, SolutionWeights
from hpc_hops.planning.distribution import Distribution, Samples
from hpc_hops.planning.plan import Plan
from hpc_hops.refinement.step import ROUGHEST, StepSolution
from hpc_hops.runtime.groups import Groups, in_each_group, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.stop import advance_to_end
from hpc_hops.runtime.task import Arrays, Saved, Slab
from hpc_hops.solvers.interface import Hints, Problem
from hpc_hops.solvers.lanczos.task import Guide
from hpc_hops.solvers.methods import WeighingTask


class AverageWeights:
    """A task for one group, which solves each of the `samples` in turn, and sums their `values` and `weights`.

    The weights are relative to the `expected` spectra, or else to those of the first sample.
    """

    def __init__(self, plan: Plan, problem: Problem, samples: Samples, expected: Complexes | None) -> None:
        # Weights need few digits.
        self._problem = replace(problem, tolerance=max(problem.tolerance, ROUGHEST))
        self._plan, self._samples, self._expected = plan, samples, expected
        self._task: WeighingTask | None = None
        self._done = 0
        self.guide: Guide | None = None
        self.hints, self.seconds = problem.hints, 0.0
        self.values: Complexes = np.zeros((len(plan.readout.names), len(plan.spectrum.frequencies)), complex)
        self.weights: SolutionWeights

    @property
    def is_done(self) -> bool:
        return self._done == len(self._samples)

    def advance(self, seconds: float) -> float:
        task = self._task or self._begin()
        share = task.advance(seconds)
        self.guide = task.guide
        if share < 1:
            return (self._done + share) / len(self._samples)
        self._add(task, self._samples.weights[self._done])
        self.destroy()
        return self._done / len(self._samples)

    def save(self) -> Arrays:
        arrays = {"weights/done": np.array([self._done, self._task is not None]), "weights/values": self.values}
        if self.guide is not None:
            arrays |= {"weights/guide_spectra": self.guide.spectra, "weights/guide_profile": self.guide.profile}
        sums: Arrays = {}
        if self._done:
            operator, weights = self._problem.operator, self.weights
            sums = {
                "weights/rows": Slab(weights.values, operator.first_row, operator.rows),
                "weights/bins": np.array([weights.centres, weights.widths, np.full(BINS, weights.damping)]),
                "weights/site_gains": weights.site_gains,
            }
        return {**arrays, **sums, **(self._task.save() if self._task else {})}

    def restore(self, saved: Saved) -> None:
        self._done, is_running = saved.read("weights/done").tolist()
        self.values = saved.read("weights/values")
        if "weights/guide_spectra" in saved:
            self.guide = Guide(saved.read("weights/guide_spectra"), saved.read("weights/guide_profile"))
        if self._done:
            first, count = self._problem.operator.first_row, self._problem.operator.local_rows
            centres, widths, dampings = saved.read("weights/bins")
            rows = saved.read("weights/rows", first, first + count)
            self.weights = SolutionWeights(rows, centres, widths, float(dampings[0]), saved.read("weights/site_gains"))
        if is_running:
            self._begin().restore(saved)

    def destroy(self) -> None:
        if self._task is not None:
            self._task.destroy()
        self._task = None

    def _begin(self) -> WeighingTask:
        shifts = self._samples.shifts[self._done]
        self._problem.operator.shift_sites(shifts)
        problem = replace(self._problem, shifts=shifts, hints=self.hints)
        self._task = self._plan.solvers.weighing(problem, self.guide, self._expected, None)
        return self._task

    def _add(self, task: WeighingTask, weight: float) -> None:
        rows, gains = task.weights.values, weight * task.weights.site_gains
        rows *= weight
        if self._done:
            rows += self.weights.values
            gains += self.weights.site_gains
        self.weights = replace(task.weights, site_gains=gains)
        self.values += weight * task.response.values
        self.hints = self.hints.after(task.response)
        self.seconds += task.seconds
        self._done += 1


@dataclass(eq=False)
class SampledStep:
    """The work of one step, whose `samples` have weights that sum to about 1.

    As a task it runs on all ranks as one group, and can be saved at any time. `on_groups` does the same at once.
    """

    plan: Plan
    distribution: Distribution
    problem: Problem
    samples: Samples
    expected: Complexes | None

    def __post_init__(self) -> None:
        self._average = AverageWeights(self.plan, self.problem, self.samples, self.expected)
        self.solution: StepSolution

    def advance(self, seconds: float) -> float:
        average = self._average
        if not average.is_done:
            return average.advance(seconds) / 2
        problem = replace(self.problem, hints=average.hints)
        self.solution = self._tried(problem, problem.groups, average.values, average.weights, average.seconds)
        return 1.0

    def save(self) -> Arrays:
        return self._average.save()

    def restore(self, saved: Saved) -> None:
        self._average.restore(saved)

    def destroy(self) -> None:
        self._average.destroy()

    def on_groups(self) -> StepSolution:
        """Share the samples out among groups, each with its own copy of the matrix.

        On one small matrix, ranks would mostly wait for each other, and all would repeat the work for each frequency.
        """
        whole = self.problem.operator
        with destroying(split(whole.comm, min(whole.comm.size, len(self.samples)))) as groups:
            matrix = self.plan.basis.symmetric().matrix_for_group(groups, whole.members)
            with destroying(make_operator(groups.comm, matrix)) as operator, destroying(split(groups.comm, 1)) as alone:
                problem = replace(self.problem, operator=operator, groups=alone)
                average = AverageWeights(self.plan, problem, self.samples[groups.index :: groups.count], self.expected)

                def weigh() -> tuple[Complexes, Reals, Hints, float]:
                    if groups.index:
                        average.guide = self._guide_of_first_sample(problem)
                    with destroying(average):
                        advance_to_end(average.advance, groups.comm)
                    return average.values, average.weights.site_gains, average.hints, average.seconds

                values, gains, hints, seconds = zip(*in_each_group(groups, weigh), strict=True)
                rows = np.zeros((whole.rows, BINS), np.float32)
                rows[operator.first_row :][: operator.local_rows] = average.weights.values
                whole.comm.Allreduce(MPI.IN_PLACE, rows)
                own_rows = rows[whole.first_row :][: whole.local_rows].copy()
                weights = replace(average.weights, values=own_rows, site_gains=np.sum(gains, axis=0))
                problem = replace(problem, hints=Hints.largest(hints))
                return self._tried(problem, groups, np.sum(values, axis=0), weights, max(seconds))

    def _guide_of_first_sample(self, problem: Problem) -> Guide | None:
        """The weights of all groups must have the same bins of frequency."""
        with destroying(AverageWeights(self.plan, problem, self.samples[:1], self.expected)) as first:
            advance_to_end(lambda seconds: max(first.advance(seconds), first.guide is not None), problem.operator.comm)
        return first.guide

    def _tried(
        self, problem: Problem, groups: Groups, values: Complexes, weights: SolutionWeights, seconds: float
    ) -> StepSolution:
        response, trial = try_step(self.plan, self.distribution, problem, self.plan.readout.sizes(values), groups)
        response = replace(response, counts={**problem.hints.counts, **response.counts})
        return StepSolution(response, weights, seconds, trial=trial)
