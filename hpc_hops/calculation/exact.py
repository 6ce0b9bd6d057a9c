"""A converged hierarchy, which can be solved again at other parameters with nothing chosen anew. Collective.

A keeps its origin and the closure of its cut links, so it is linear in H. New site energies only move its diagonal.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hpc_hops.bath.fit.continuation import Continuation
from hpc_hops.calculation.calculation import Calculation
from hpc_hops.calculation.moved_plan import is_same_model, moved_plan
from hpc_hops.calculation.verdict import judge_elsewhere, judge_solution, make_result
from hpc_hops.ensemble.ensemble import Ensemble, Solution
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.budget import BATH
from hpc_hops.model.job import DIPOLES, Job
from hpc_hops.planning.memory import Machine, refuse_recoupling
from hpc_hops.planning.plan import Plan
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.options import watching

# Where a solver stops depends on the parameters, so the spectrum jumps by about its error. At this error a difference
# quotient over a thousandth of a line width still has three digits.
SMOOTH_ERROR = 1e-7


@dataclass(frozen=True, eq=False)
class ExactCalculation(Calculation):
    ensemble: Ensemble
    solution: Solution

    @property
    def plan(self) -> Plan:
        return self.ensemble.plan

    @property
    def adjoint_parameters(self) -> tuple[str, ...]:
        return self.observable.adjoint_parameters

    @cached_property
    def continuation(self) -> Continuation:
        """Moves the exponents smoothly with the baths, so that the rows still serve."""
        plan = self.plan
        return Continuation(
            plan.observable.bath_problem, plan.budget.share(BATH), plan.window.length, plan.window.share
        )

    def evaluate(self, job: Job, runtime: Runtime, wanted: Collection[str] = (), solving: bool = True) -> ResultData:
        plan = moved_plan(self.plan, self.observable.at(job, runtime.on_root), lambda: self.continuation, runtime)
        ensemble = replace(self.ensemble, plan=plan)
        with destroying(split(runtime.comm, self.solution.groups)) as groups:
            with runtime.timings.phase("assembly"):
                matrices = tuple(self._reassembled(plan, each, groups, runtime) for each in self.solution.matrices)
            solution = replace(self.solution, matrices=matrices)
            result = self._solved(ensemble, solution, groups, runtime) if solving else self.result
            needs_shares = job.spectrum.by_site and solving
            if not (wanted or needs_shares):
                return result
            from hpc_hops.calculation.adjoints import adjoint_derivatives, with_site_shares  # Few runs need these.

            parameters = {*wanted, DIPOLES} if needs_shares else set(wanted)
            found, warnings = adjoint_derivatives(ensemble, solution, result.counts, parameters, groups, runtime)
        result = replace(result, warnings=(*warnings, *result.warnings))
        if needs_shares:
            result = with_site_shares(result, found[DIPOLES])
        if result.other_estimates:  # The parameters are those that were converged, so the shares' estimates hold too.
            result = replace(result, other_estimates=self.result.other_estimates | result.other_estimates)
        if DIPOLES in found:  # Any magnetic dipoles are three more components.
            found[DIPOLES] = found[DIPOLES][:, :, :3]
        derivatives = {signal: {name: found[name][i] for name in wanted} for i, signal in enumerate(result.signals)}
        return replace(result, derivatives=derivatives if wanted else {})

    def _solved(self, ensemble: Ensemble, solution: Solution, groups: Groups, runtime: Runtime) -> ResultData:
        plan, truncation = ensemble.plan, solution.truncation
        shifts = np.diag(plan.job.aggregate.hamiltonian) - np.diag(self.plan.job.aggregate.hamiltonian)
        with watching(plan.job.solver.petsc_options, runtime.comm) as unused_options, ExitStack() as stack:
            with runtime.timings.phase("assembly"):
                operators = [
                    stack.enter_context(destroying(make_operator(groups.comm, each, shifts)))
                    for each in solution.matrices
                ]
            problems = ensemble.problems(operators, groups, truncation, ensemble.smooth_aim(SMOOTH_ERROR, solution))
            with runtime.timings.phase("solve"):
                response = ensemble.respond(problems, truncation, solution.levels, runtime)[0]
        solution = replace(solution, response=plan.with_common_disorder(response)).with_warnings(unused_options)
        if is_same_model(plan, self.plan):
            return make_result(plan, solution, partial(judge_solution, plan, solution, runtime.memory), runtime)
        return make_result(plan, solution, partial(judge_elsewhere, plan, solution, self.result), runtime)

    def _reassembled(self, plan: Plan, matrix: Matrix, groups: Groups, runtime: Runtime) -> Matrix:
        """Return the same rows with the plan's exponents and its job's couplings.

        A coupling that was zero has no place in the matrix, so all of it is assembled again.
        """
        basis = plan.recoupled_basis
        if plan.model is self.plan.model and np.array_equal(basis.model.couplings, plan.model.couplings):
            return matrix
        refuse_recoupling(plan, basis.size(groups.comm, matrix, recoupled=True), Machine.of(runtime), groups.count)
        return basis.matrix(groups.comm, matrix.members, closure_of=plan.model)
