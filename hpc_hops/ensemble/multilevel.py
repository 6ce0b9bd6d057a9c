"""Choose the levels of a multilevel Monte Carlo average, from trials of each refinement step on the same few samples.

A term of the average whose samples scatter by s and cost C should get samples in proportion to s/√C. The whole cost
is then (Σ s√C / noise)², and the levels are those that make it least.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.ensemble.ensemble import REDFIELD, Levels
from hpc_hops.ensemble.noise import FEWEST_SAMPLES
from hpc_hops.ensemble.samplers import InBatches, RedfieldSampler, Sums
from hpc_hops.model.budget import DISORDER
from hpc_hops.numerics.sobol import REPLICAS
from hpc_hops.planning.distribution import Distribution
from hpc_hops.planning.plan import Plan
from hpc_hops.refinement.estimate import Step, Trial
from hpc_hops.runtime.groups import Groups, in_each_group
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.interface import Problem, Response

TRIAL_SAMPLES = 2 * REPLICAS  # Every step is tried on so many of the first samples.
MOST_CANDIDATES = 8  # Of the steps below the last, the largest so many are tried in every combination.
CLAIM_PER_SCATTER = 1.7  # The noise that is claimed is about so many times the standard error.


def try_step(
    plan: Plan, distribution: Distribution, problem: Problem, sizes: Reals, groups: Groups
) -> tuple[Response, Trial]:
    """Return the mean over the trial samples on one hierarchy, and the signals of each. Collective.

    The `groups` share the samples, and the problem is that of one group alone. `sizes` are those of the average.
    """
    mine = np.arange(TRIAL_SAMPLES).reshape(-1, REPLICAS)[groups.index :: groups.count].ravel()

    def work() -> tuple[Sums, float] | None:
        if not len(mine):
            return None
        with destroying(InBatches(plan, problem)) as sampler:
            sums = sampler.sums(distribution.samples(mine), mine, TRIAL_SAMPLES, sizes)
            return replace(sums, edges=sums.edges[:0]), sampler.cost_so_far

    (sums, cost), *others = filter(None, in_each_group(groups, work))
    for more, its_cost in others:
        sums.add(more)
        cost += its_cost
    values = sums.values.mean(axis=0)
    response = Response(
        values,
        sums.relative_errors(plan, TRIAL_SAMPLES * plan.readout.sizes(values)),
        counts={"products": sums.products / TRIAL_SAMPLES},
        expectations=sums.expectations.mean(axis=0),
    )
    return response, Trial(np.ascontiguousarray(sums.values.real), cost / TRIAL_SAMPLES)


def cheapest_levels(plan: Plan, distribution: Distribution, steps: Mapping[int, Step]) -> Levels:
    """Choose among these steps, by their numbers, and Redfield theory. The last step is always the highest level."""
    trials = {number: step.trial for number, step in steps.items() if step.trial is not None}
    if math.isfinite(plan.window.length):
        theory, numbers = RedfieldSampler.as_lowest_level(plan), np.arange(TRIAL_SAMPLES)
        sums = theory.sums(distribution.samples(numbers), numbers, TRIAL_SAMPLES, plan.baths.sizes)
        trials = {REDFIELD: Trial(sums.values.real, theory.cost)} | trials
    allowed = plan.budget.share(DISORDER) * plan.readout.sizes(steps[max(steps)].values)
    candidates = list(trials.values())
    chosen = cheapest_combination(candidates, allowed)
    return Levels(
        steps=tuple(list(trials)[place] for place in chosen),
        costs=tuple(candidates[place].cost for place in chosen),
        scatters=tuple(_term(candidates, upper, lower, allowed)[0] for lower, upper in _differences(chosen)),
    )


def cheapest_combination(trials: Sequence[Trial], allowed: Reals) -> tuple[int, ...]:
    """Return the places of the levels to use, which end with the last. `allowed` is each signal's noise."""
    last = len(trials) - 1
    candidates = sorted({0, *range(max(last - MOST_CANDIDATES, 0), last)} - {last})
    terms = {
        (lower, upper): _term(trials, upper, lower, allowed)
        for upper in (*candidates, last)
        for lower in (None, *candidates)
    }

    def cost(levels: tuple[int, ...]) -> float:
        scatters, costs = np.array([terms[pair] for pair in _differences(levels)]).T
        samples = scatters / np.sqrt(costs) * (scatters @ np.sqrt(costs))
        return float(np.maximum(samples, FEWEST_SAMPLES) @ costs)

    subsets = itertools.chain(*(itertools.combinations(candidates, count) for count in range(len(candidates) + 1)))
    return min(((*lower, last) for lower in subsets), key=cost)


def _differences(levels: Sequence[int]) -> list[tuple[int | None, int]]:
    """Return the lower and the upper level of each term. The first term has no lower one."""
    return list(zip((None, *levels[:-1]), levels, strict=True))


def _term(trials: Sequence[Trial], upper: int, lower: int | None, allowed: Reals) -> tuple[float, float]:
    """Return the scatter of a term over the noise that is allowed, and the cost of one of its samples."""
    signals, cost = trials[upper].signals, trials[upper].cost
    if lower is not None:
        signals, cost = signals - trials[lower].signals, cost + trials[lower].cost
    scatter = np.max(CLAIM_PER_SCATTER * signals.std(axis=0, ddof=1).sum(axis=1) / allowed)
    return float(np.nan_to_num(scatter, nan=math.inf)), cost
