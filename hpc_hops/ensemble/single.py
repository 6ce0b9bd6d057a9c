"""Ensembles that need a single solve: one complex, or disorder that the hierarchy itself holds. Collective."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Indices, Reals
from hpc_hops.ensemble.ensemble import Ensemble, Levels, Solution
from hpc_hops.hierarchy.rows import Rows, total_rates
from hpc_hops.hierarchy.rules import Size
from hpc_hops.model.methods import method_of
from hpc_hops.planning.distribution import Samples
from hpc_hops.planning.memory import Machine, groups_that_fit
from hpc_hops.refinement.estimate import Step
from hpc_hops.refinement.growth import MOST_GROWTH
from hpc_hops.refinement.row_sample import RowSample
from hpc_hops.refinement.step import StepSolution, step_label
from hpc_hops.refinement.truncation import Truncation
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.interface import Aim, Problem, Response
from hpc_hops.solvers.lanczos.task import Shortcut

POINTS_PER_GROUP = 8  # With fewer frequencies, a group has too few solutions from which to guess the next.
RANKS_PER_START = 4  # With so many ranks for each start vector, groups of unequal size lose little.
# The start vectors of shifted Lanczos share a pass over the matrix. They are split only to keep each group within a
# node, and only from so many ranks on, where the network takes half of a step.
SPLIT_LANCZOS_RANKS = 32

SAMPLES_AT_ONE_PERCENT = 1000  # A tolerance of 1e-2 typically costs as much as so many samples on the highest level.
SAMPLES_POWER = 1.3  # That number grows as this power of 1/tolerance.
SAMPLE_OVERHEAD = 1500  # A sample costs at least as much as so many of its rows.
FROZEN_ROW_COST = 40  # A row with frozen modes costs as much as so many rows of a sample, since its solve is long.
NEARLY_DONE = 3  # Frozen modes are never given up while their error is within this factor of what is allowed.
FAR_OFF = 20  # Beyond this factor they need two more steps at least.
EXPENSIVE_ROWS = 30_000  # Above so many rows the next step takes seconds, and so its cost counts beforehand.


class SingleComplex(Ensemble):
    """There is no disorder, or only a shift that all sites have in common."""

    @property
    def convergence_order(self) -> float:
        return self.plan.observable.convergence_order

    def solve_step(
        self, problem: Problem, earlier: Sequence[Step], shortcut: RowSample | None, machine: Machine, runtime: Runtime
    ) -> StepSolution:
        subset = Shortcut(shortcut.rows, shortcut.steps, shortcut.suffices) if shortcut else None
        with destroying(self.plan.solvers.weighing(problem, None, None, subset)) as task:
            runtime.run(task, step_label(problem, earlier))
        is_final = problem.settings.method == "sweep" and min(problem.settings.groups or 1, machine.ranks) == 1
        return StepSolution(task.response, task.weights, task.seconds, is_final)

    def samples(self, numbers: Indices) -> Samples:
        return Samples.unshifted(self.plan.model.sites)

    def group_count(self, size: Size, machine: Machine) -> int:
        plan, starts = self.plan, len(self.plan.readout.starts)
        match method_of(plan.job.solver.method).groups_share:
            case "frequencies":
                wanted = min(machine.ranks, max(len(plan.spectrum.frequencies) // POINTS_PER_GROUP, 1))
                return groups_that_fit(plan, size, machine, wanted)
            case "start vectors":
                wanted = starts if machine.ranks >= RANKS_PER_START * starts else math.gcd(starts, machine.ranks)
                return groups_that_fit(plan, size, machine, wanted)
        nodes = len(machine.nodes)
        gains = nodes <= starts and machine.ranks >= SPLIT_LANCZOS_RANKS
        return nodes if gains and groups_that_fit(plan, size, machine, nodes) == nodes else 1

    def choose_levels(self, truncation: Truncation, runtime: Runtime) -> Levels:
        return Levels((truncation.last_step,), samples=(1,))

    def respond(
        self, problems: Sequence[Problem], truncation: Truncation, levels: Levels, runtime: Runtime
    ) -> tuple[Response, Levels]:
        (problem,) = problems
        with destroying(self.plan.solvers.spectrum(problem)) as solver:
            runtime.run(solver, f"{problem.settings.method}, {problem.operator.rows:,} rows")
            return solver.response(), levels

    def smooth_aim(self, error: float, earlier: Solution) -> Aim:
        return Aim(error, int(earlier.response.counts.get("products", 0)))

    def average(self, truncation: Truncation, runtime: Runtime) -> Solution:
        """The last step of the refinement has mostly given the response already."""
        if truncation.response is None:
            return super().average(truncation, runtime)
        runtime.timings.phases["solve"] += truncation.steps[-1].seconds
        matrix = truncation.matrix_on_all(self.plan.basis, runtime.comm)
        return Solution(truncation.response, truncation, self.choose_levels(truncation, runtime), (matrix,), 1)


class FrozenDisorder(SingleComplex):
    """Gaussian disorder is exactly a bath mode that never moves: an exponent with p = σ² and w = 0.

    That is faster than sampling, unless the disorder is several times the line width. The choice goes by counts, and
    never by the clock, so that a job always gives the same result.
    """

    def sampling_is_faster(self, comm: MPI.Intracomm, rows: Rows, excess: float, is_full: bool) -> bool:
        job = self.plan.job
        if job.disorder is None or job.disorder.method is not None or job.aggregate.sites == 1:
            return False
        if is_full:
            return True
        # A sample would need about those rows that have no quantum of the disorder.
        untouched = np.exp(total_rates(rows.keys, np.log(np.maximum(1 - self._frozen_shares(), TINY)) + 0j).real)
        sample_rows = max(comm.allreduce(int(untouched @ np.diff(rows.offsets))), SAMPLE_OVERHEAD)
        samples = SAMPLES_AT_ONE_PERCENT * (0.01 / job.spectrum.tolerance) ** SAMPLES_POWER
        total = comm.allreduce(len(rows))
        ahead = MOST_GROWTH if excess > FAR_OFF and total > EXPENSIVE_ROWS else 1
        if excess > FAR_OFF * MOST_GROWTH**self.convergence_order and total > MOST_GROWTH * EXPENSIVE_ROWS:
            # The next step would be far off too. By then the rows of a sample have grown by about the square root.
            ahead *= math.sqrt(MOST_GROWTH)
        return bool(excess > NEARLY_DONE and FROZEN_ROW_COST * ahead * total > samples * sample_rows)

    def _frozen_shares(self) -> Reals:
        """Return the share of each mode's quanta that are the disorder's. It lies in the slowest mode of each bath."""
        model, variances = self.plan.model, self.plan.bath_variances
        order = np.lexsort((np.abs(model.rates), model.ladder_terms.mode_baths))
        baths, firsts = np.unique(model.ladder_terms.mode_baths[order], return_index=True)
        shares, slowest = np.zeros(len(model.rates)), order[firsts]
        shares[slowest] = variances[baths] / np.abs(model.prefactors[slowest])
        return np.minimum(shares, 1.0)
