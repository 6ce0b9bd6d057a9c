"""The pilots and trials of a small level of sampled disorder, side by side on groups of ranks. Collective.

On one small matrix, ranks would mostly wait for each other, and all would repeat what a sweep does for each frequency.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Reals
from hpc_hops.driver.ladder import Tried, try_level
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samples import PILOTS, Samples
from hpc_hops.driver.session import Session
from hpc_hops.driver.survey import Survey
from hpc_hops.hierarchy.build import build_matrix, copy_for_group
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.hierarchy.outside import BINS, Gains, Weights
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.groups import in_each_group, split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import finish
from hpc_hops.solvers.interface import Problem

# For each rank. A larger level gains as much as one matrix, and takes long enough to need checkpoints on the way.
MOST_NONZEROS = 50_000
MOST_ROOM = 0.1  # Of the rows that would fit on one rank.


def suits_groups(session: Session, problem: Problem, room: float) -> bool:
    """A survey that a checkpoint has begun goes on as it was."""
    operator, begun = problem.operator, session.saved is not None and "started" in session.saved
    is_small = operator.nonzeros <= MOST_NONZEROS * session.world.size and operator.rows <= MOST_ROOM * room
    return session.world.size > 1 and is_small and not begun


class Pilots:
    """A task of one step. Then it has the `weights` of this rank's rows, the `seconds` of the sweeps, the cooled
    `vectors`, and what has been `tried`. `survey_of` makes the survey of a problem for some of the `samples`."""

    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        settings: Hierarchy,
        samples: Samples,
        survey_of: Callable[[Problem, Samples], Survey],
    ) -> None:
        self._plan, self._problem, self._settings, self._samples = plan, problem, settings, samples
        self._survey_of = survey_of
        self.weights: Weights
        self.tried: Tried
        self.seconds, self.vectors = 0.0, 0

    def advance(self, seconds: float) -> float:
        plan, whole = self._plan, self._problem.operator
        world = whole.comm
        with ExitStack() as stack:
            groups = stack.enter_context(destroying(split(world, min(world.size, PILOTS))))
            rows = copy_for_group(plan.model, whole.members, groups)
            operator = make_operator(groups.comm, build_matrix(groups.comm, plan.model, rows, self._settings))
            stack.enter_context(destroying(operator))
            alone = stack.enter_context(destroying(split(groups.comm, 1)))
            problem, mine = (
                replace(self._problem, operator=operator, groups=alone),
                self._samples[groups.index :: groups.count],
            )
            survey, share = (
                stack.enter_context(destroying(self._survey_of(problem, mine))),
                len(mine) / len(self._samples),
            )

            def weigh() -> tuple[Reals, Reals, float, int]:
                if groups.index:
                    with destroying(self._survey_of(problem, self._samples[:1])) as first:
                        survey.follow(first)
                finish(survey.advance, groups.comm)
                return (
                    share * survey.response.values,
                    share * survey.weights.gains.sites,
                    survey.seconds,
                    int(survey.response.counts.get("cooled_vectors", 0)),
                )

            values, gains, times, vectors = zip(*in_each_group(groups, weigh), strict=True)
            sums = np.zeros((whole.rows, BINS), np.float32)
            sums[operator.first_row :][: operator.local_rows] = share * survey.weights.values
            world.Allreduce(MPI.IN_PLACE, sums)
            local = sums[whole.first_row :][: whole.local_rows].copy()
            self.weights = replace(survey.weights, values=local, gains=Gains(np.sum(gains, axis=0)))
            self.seconds, self.vectors = max(times), max(vectors)
            sizes = plan.readout.sizes(np.sum(values, axis=0))
            self.tried = try_level(plan, replace(problem, vectors=self.vectors), sizes, groups)
        return 1.0

    def save(self) -> Arrays:
        return {}

    def restore(self, saved: Saved) -> None:
        """It is never saved half done."""
