"""The levels on which disorder is sampled: choosing them, and running the average on them. All collective."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.driver.budget import DISORDER
from hpc_hops.driver.disorder import Averaging, Effort, first_effort, with_common_disorder
from hpc_hops.driver.estimate import Level, Trial, derived_truncation_error, truncation_error
from hpc_hops.driver.noise import cheapest_ladder, scatter_of
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samplers import ByExcitons, InLanes, OneByOne, Sampler, Sums
from hpc_hops.driver.samples import REPLICAS, TRIALS, Samples, samples_of
from hpc_hops.driver.selection import Selection
from hpc_hops.driver.session import Session
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.groups import Groups, in_each_group, split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.solvers.interface import Problem, Response

EXCITONS = -1  # The number of the level below all hierarchies.
Tried = tuple[Response, Trial]


@dataclass(frozen=True, eq=False)
class Ladder:
    """The `levels` by their numbers in the selection, from the cheapest up, and what a sample `costs` on each.

    A fixed hierarchy counts as level 0. `effort` is what the average took, once it has been made. `scatters` are
    those of the terms in the trials.
    """

    levels: tuple[int, ...]
    costs: tuple[float, ...]
    effort: Effort | None = None
    scatters: tuple[float, ...] = ()

    @property
    def hierarchies(self) -> tuple[int, ...]:
        return tuple(level for level in self.levels if level != EXCITONS)


def trial_samples(plan: Plan) -> Samples:
    assert plan.deviations is not None and plan.job.disorder is not None
    return samples_of(plan.deviations, plan.job.disorder.seed, np.arange(TRIALS))


def try_level(plan: Plan, problem: Problem, sizes: Reals, groups: Groups) -> Tried:
    """The mean over the trial samples on this hierarchy, and each one's signals. The `groups` share the passes, and
    the problem is that of one group alone."""
    passes = np.arange(TRIALS).reshape(-1, REPLICAS)
    mine = passes[groups.index :: groups.count].ravel()

    def work() -> tuple[Sums, float] | None:
        if not len(mine):
            return None
        with destroying(InLanes(plan, problem)) as lanes:
            sums = lanes.sums(trial_samples(plan)[mine], mine, TRIALS, sizes)
            return replace(sums, edges=sums.edges[:0]), lanes.cost(sums.counts[1]) / TRIALS

    (sums, cost), *others = filter(None, in_each_group(groups, work))
    for more, its_cost in others:
        sums.add(more)
        cost += its_cost
    values = sums.values.mean(axis=0)
    errors = sums.relative_errors(TRIALS * plan.readout.sizes(values))
    equilibrium = sums.equilibria.mean(axis=0) if plan.readout.emits else None
    response = Response(values, errors, counts={"products": sums.counts[1] / TRIALS}, equilibrium=equilibrium)
    return response, Trial(np.ascontiguousarray(sums.values.real), cost)


def choose_ladder(session: Session, plan: Plan, selection: Selection | None) -> Ladder:
    """One level, where the job fixes the samples or the solver. Otherwise those that the trials show to be cheapest."""
    assert plan.job.disorder is not None
    last, saved = len(selection.levels) - 1 if selection else 0, session.saved
    if saved is not None and "ladder/levels" in saved:
        return Ladder(tuple(saved.read("ladder/levels").tolist()), tuple(saved.read("ladder/costs").tolist()))
    begun = saved is not None and "samples/done" in saved  # By the first release.
    if selection is None or begun or plan.job.disorder.samples or plan.job.solver.method != "sweep":
        return Ladder((last,), (1.0,))
    kept = {number: selection.levels[number] for number in sorted(selection.stages)}
    return on_root(session.world, lambda: _cheapest(plan, kept)) if kept.get(last) else Ladder((last,), (1.0,))


def average(
    session: Session, plan: Plan, problems: Sequence[Problem], ladder: Ladder, selection: Selection | None
) -> tuple[Response, Ladder]:
    """There is a problem for each of the ladder's hierarchies. If the ladder has an effort, just that is repeated."""
    assert plan.job.disorder is not None
    groups, given = problems[-1].groups, plan.job.disorder.samples
    sizes = plan.readout.sizes(selection.levels[-1].values) if selection else plan.baths.sizes
    effort = ladder.effort or (Effort(np.array([given]), sizes) if given else first_effort(plan, ladder.costs, sizes))
    known: Reals | float = 0.0
    if selection is not None:
        levels = selection.levels
        known = np.append(truncation_error(plan.readout, levels), derived_truncation_error(plan.readout, levels))
    state = {"ladder/levels": np.array(ladder.levels), "ladder/costs": np.array(ladder.costs)}
    with _samplers(plan, groups, problems, ladder) as samplers, session.keeping(lambda: state):
        label, fixed = f"samples on {problems[-1].operator.rows:,} rows", bool(ladder.effort or given)
        averaging = Averaging(
            plan, groups, samplers, ladder.costs, effort, fixed, session.watch(label), known, scatters=ladder.scatters
        )
        session.drive(averaging, label)
        response = with_common_disorder(plan, averaging.response())
    counts = dict(response.counts)
    if len(ladder.levels) > 1:
        rows = [0] * (EXCITONS in ladder.levels) + [problem.operator.rows for problem in problems]
        for term, figures in enumerate(zip(rows, map(int, averaging.effort.counts), strict=True)):
            counts[f"rows_{term}"], counts[f"samples_{term}"] = figures
    return replace(response, counts=counts), replace(ladder, effort=averaging.effort)


def _cheapest(plan: Plan, levels: dict[int, Level]) -> Ladder:
    trials = {number: level.trial for number, level in levels.items() if level.trial is not None}
    last = max(levels)
    if last not in trials:
        return Ladder((last,), (1.0,))
    if math.isfinite(plan.window):
        theory = ByExcitons(plan)
        sums = theory.sums(trial_samples(plan), np.arange(TRIALS), TRIALS, plan.baths.sizes)
        trials = {EXCITONS: Trial(sums.values.real, theory.cost)} | trials
    numbers, costs = list(trials), [trial.cost for trial in trials.values()]
    allowed = plan.budget.share(DISORDER) * plan.readout.sizes(levels[last].values)
    signals = [trial.signals for trial in trials.values()]
    chosen = cheapest_ladder(signals, costs, allowed)[0]
    pairs = zip(chosen, (None, *chosen), strict=False)
    scatters = tuple(
        scatter_of(signals[upper], 0 if lower is None else signals[lower], allowed) for upper, lower in pairs
    )
    return Ladder(tuple(numbers[place] for place in chosen), tuple(costs[place] for place in chosen), None, scatters)


@contextmanager
def _samplers(plan: Plan, groups: Groups, problems: Sequence[Problem], ladder: Ladder) -> Iterator[list[Sampler]]:
    kind = InLanes if plan.job.solver.method == "sweep" else OneByOne
    with ExitStack() as stack:
        alone = stack.enter_context(destroying(split(groups.comm, 1)))
        samplers: list[Sampler] = [ByExcitons(plan)] if EXCITONS in ladder.levels else []
        for problem in problems:
            samplers.append(stack.enter_context(destroying(kind(plan, replace(problem, groups=alone)))))
        yield samplers
