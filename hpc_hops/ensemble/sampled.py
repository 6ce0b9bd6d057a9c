"""Static disorder by multilevel Monte Carlo. Collective.

The average is E[S_0] + E[S_1 − S_0] + ..., with the same samples on both sides of each difference. The level S_0 may
be Redfield theory, and the others are steps of the refinement. Most samples are then solved on cheap levels alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hpc_hops.arrays import Indices
from hpc_hops.ensemble.averaging import Averaging, first_round
from hpc_hops.ensemble.ensemble import REDFIELD, Ensemble, Levels, Solution
from hpc_hops.ensemble.importance import with_importance
from hpc_hops.ensemble.multilevel import cheapest_levels
from hpc_hops.ensemble.samplers import InBatches, OneByOne, RedfieldSampler, Sampler
from hpc_hops.ensemble.weighing import SampledStep
from hpc_hops.hierarchy.rules import Size
from hpc_hops.planning.distribution import Distribution, Samples
from hpc_hops.planning.memory import Machine, bytes_per_row, groups_that_fit
from hpc_hops.refinement.estimate import Step, truncation_errors
from hpc_hops.refinement.row_sample import RowSample
from hpc_hops.refinement.step import StepSolution, step_label
from hpc_hops.refinement.truncation import Truncation
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.interface import Aim, Problem, Response
from hpc_hops.wording import listed

# Under a window, and with no quanta of the disorder, the error falls as this power of the rows.
CONVERGENCE_ORDER = 1.7
# A step with up to so many entries for each rank is solved by groups. A larger one gains as much from a single matrix,
# and takes long enough to need checkpoints on the way.
MOST_GROUP_ENTRIES = 50_000
MOST_GROUP_MEMORY = 0.1  # The copy of a group may take this share of the spare memory of a rank.


@dataclass(frozen=True, eq=False)
class SampledDisorder(Ensemble):
    """The samples are drawn from the plan's distribution."""

    @property
    def distribution(self) -> Distribution:
        assert self.plan.distribution is not None
        return self.plan.distribution

    @property
    def convergence_order(self) -> float:
        return CONVERGENCE_ORDER

    def prepared(self, runtime: Runtime) -> Self:
        return replace(self, plan=with_importance(self.plan, runtime))

    def solve_step(
        self, problem: Problem, earlier: Sequence[Step], shortcut: RowSample | None, machine: Machine, runtime: Runtime
    ) -> StepSolution:
        plan, operator, label = self.plan, problem.operator, step_label(problem, earlier)
        samples = self.distribution.weighing_samples(len(earlier), self.distribution.seed)
        samples = replace(samples, weights=samples.weights / len(samples))
        # One sample cannot stand for the average where complexes differ much in their light.
        expected = earlier[-1].values if earlier and plan.intensity_varies else None
        memory = operator.rows * bytes_per_row(plan, machine.index_bytes, problem.hints)
        fits_into_groups = memory <= MOST_GROUP_MEMORY * machine.spare
        is_small = fits_into_groups and operator.nonzeros <= MOST_GROUP_ENTRIES * runtime.comm.size
        with destroying(SampledStep(plan, self.distribution, problem, samples, expected)) as step:
            if is_small and runtime.comm.size > 1 and not runtime.resumes_a_task:
                return runtime.call(step.on_groups, label)
            runtime.run(step, label)
            return step.solution

    def samples(self, numbers: Indices) -> Samples:
        return self.distribution.samples(numbers)

    def group_count(self, size: Size, machine: Machine) -> int:
        """Samples need no communication, so they get as many groups as fit."""
        return groups_that_fit(self.plan, size, machine, machine.ranks)

    def choose_levels(self, truncation: Truncation, runtime: Runtime) -> Levels:
        """There is one level if the job fixes the rows, the samples or the solver."""
        job, saved = self.plan.job, runtime.saved
        if saved is not None and "multilevel/steps" in saved:
            numbers, costs = (tuple(saved.read(f"multilevel/{name}").tolist()) for name in ("steps", "costs"))
            return Levels(numbers, costs)
        if not truncation.steps or self._given_samples or job.solver.method != "sweep":
            return Levels((truncation.last_step,))
        steps = {number: truncation.steps[number] for number in sorted(truncation.kept)}
        return runtime.on_root(partial(cheapest_levels, self.plan, self.distribution, steps))

    def respond(
        self, problems: Sequence[Problem], truncation: Truncation, levels: Levels, runtime: Runtime
    ) -> tuple[Response, Levels]:
        plan, groups, steps = self.plan, problems[-1].groups, truncation.steps
        is_fixed = bool(levels.samples or self._given_samples)
        if not levels.samples:
            sizes = plan.readout.sizes(steps[-1].values) if steps else plan.baths.sizes
            levels = replace(levels, samples=self._given_samples or first_round(plan, levels.costs), sizes=sizes)
        known = truncation_errors(plan.observable, steps) if steps else 0.0
        state = {"multilevel/steps": np.array(levels.steps), "multilevel/costs": np.array(levels.costs)}
        label = f"samples on {problems[-1].operator.rows:,} rows"
        names = ["Redfield theory" if step == REDFIELD else f"step {step + 1}" for step in levels.steps]
        runtime.log_step(f"averaging over the disorder on {listed(names, 'and')}")
        kind = InBatches if plan.job.solver.method == "sweep" else OneByOne
        with destroying(split(groups.comm, 1)) as alone, ExitStack() as stack:
            samplers: list[Sampler] = [RedfieldSampler.as_lowest_level(plan)] if REDFIELD in levels.steps else []
            samplers += [stack.enter_context(destroying(kind(plan, replace(each, groups=alone)))) for each in problems]
            averaging = Averaging(
                plan, self.distribution, groups, samplers, levels, runtime.monitor(label), is_fixed, known
            )
            runtime.saving(state.copy).run(averaging, label)
        response, levels = averaging.response(), averaging.levels
        return replace(response, counts=response.counts | _counts_of_levels(problems, levels)), levels

    def smooth_aim(self, error: float, earlier: Solution) -> Aim:
        """The errors of different samples are independent, so each may be larger."""
        return Aim(error * math.sqrt(min(earlier.levels.samples)))

    @property
    def _given_samples(self) -> tuple[int, ...]:
        disorder = self.plan.job.disorder
        return (disorder.samples,) if disorder and disorder.samples else ()


def _counts_of_levels(problems: Sequence[Problem], levels: Levels) -> dict[str, float]:
    """Return the rows and samples of each level for a result, if there are several. Redfield theory has no rows."""
    if len(levels.steps) == 1:
        return {}
    rows = [problem.operator.rows for problem in problems]
    rows = [0, *rows] if REDFIELD in levels.steps else rows
    counts: dict[str, float] = {}
    for term, samples in enumerate(levels.samples):
        counts |= {f"rows_{term}": rows[term], f"samples_{term}": samples}
    return counts
