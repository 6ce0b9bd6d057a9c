"""The derivatives of the signals by the adjoint method, averaged over the same samples as the signals. Collective.

They always come from shifted Lanczos, whatever solver the job names.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Reals
from hpc_hops.ensemble.ensemble import REDFIELD, Ensemble, Levels, Solution
from hpc_hops.ensemble.samplers import RedfieldSampler
from hpc_hops.ensemble.summation import SampleRange, Summand, multilevel_ranges, sum_over
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.budget import SOLVER
from hpc_hops.model.forms import forms_of, shares_of
from hpc_hops.model.job import DIPOLES
from hpc_hops.planning.plan import Plan
from hpc_hops.refinement.step import LEAST_PATIENCE, PATIENCE
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.adjoint import Adjoint
from hpc_hops.solvers.interface import Aim, Hints

ACCURACY = 1e-4  # The solutions of a single complex are converged to this relative change.
ROUGHEST = 2e-3  # Those of many samples may be rougher, but not beyond this.
# A signal's error is of second order in that of the solutions. A site's share's is of first, and its terms may cancel.
# So for the shares, the solutions get only this part of the solver's share of the tolerance.
SHARES_MARGIN = 0.01
STALLED = 1e-2  # Solutions that have stalled above this error get a warning.
MEMORY_SHARE = 0.5  # The Lanczos vectors may take this share of the spare memory.
MOST_MEMORY = 2**31  # More bytes than this would save few repetitions.
NOTICEABLE = 1e-3  # Shares that miss their signal by less get no warning, whatever the tolerance.


def adjoint_derivatives(
    ensemble: Ensemble,
    solution: Solution,
    counts: Mapping[str, float],
    wanted: Collection[str],
    groups: Groups,
    runtime: Runtime,
) -> tuple[dict[str, Reals], tuple[str, ...]]:
    """Return an array for each `wanted` parameter, as signals × its shape × frequencies, and any warning.

    The matrices of the solution must have the couplings of the ensemble's job. `counts` are those of the signals.
    """
    plan, matrices, levels = ensemble.plan, solution.matrices, solution.levels
    with adjoint_solvers(plan, matrices, levels, counts, wanted, groups, runtime) as solvers:
        ranges = adjoint_ranges(plan, solvers, matrices, levels, wanted)
        sums = sum_over(ensemble, ranges, groups, runtime, "derivatives")
        return {name: plan.readout.completed(each) for name, each in sums.items()}, stalling(solvers, runtime)


@contextmanager
def adjoint_solvers(
    plan: Plan,
    matrices: Sequence[Matrix],
    levels: Levels,
    counts: Mapping[str, float],
    wanted: Collection[str],
    groups: Groups,
    runtime: Runtime,
) -> Iterator[list[Adjoint]]:
    """Make a solver for each of this group's matrices."""
    job, samples = plan.job, levels.samples
    forms = forms_of(job, plan.readout.names)
    memory = min(MEMORY_SHARE * runtime.spare_memory() / len(matrices), MOST_MEMORY)
    solves = 2 * sum(samples) - samples[0]  # A sample of each term but the first is solved on two levels.
    products = int(counts.get("products", 0) / solves) if job.solver.method == "sweep" else 0
    aim = Aim(_accuracy(plan, min(samples), wanted), products)
    shifts = np.diag(job.aggregate.hamiltonian) - plan.model.origin - plan.model.energies
    with ExitStack() as stack, runtime.timings.phase("derivatives"):
        alone, solvers = stack.enter_context(destroying(split(groups.comm, 1))), []
        for level, matrix in enumerate(matrices):
            if not matrix.symmetric:
                matrix = plan.recoupled_basis.symmetric().matrix(groups.comm, matrix.members)
            operator = stack.enter_context(destroying(make_operator(groups.comm, matrix, shifts)))
            patience = 2 * PATIENCE * products + LEAST_PATIENCE
            problem = replace(
                plan.problem(operator, alone),
                tolerance=aim.error,
                aim=aim,
                patience=patience,
                hints=Hints(counts),
                errors_cancel=level < len(matrices) - 1,
            )
            solvers.append(stack.enter_context(destroying(plan.solvers.adjoint(problem, forms, wanted, memory))))
        yield solvers


def adjoint_ranges(
    plan: Plan, solvers: Sequence[Adjoint], matrices: Sequence[Matrix], levels: Levels, wanted: Collection[str]
) -> list[SampleRange]:
    summands: list[Summand] = [solver.sums for solver in solvers]
    costs = [float(matrix.nonzeros) for matrix in matrices]
    if REDFIELD in levels.steps:
        spectra = RedfieldSampler.as_lowest_level(plan).spectra
        summands.insert(0, partial(spectra.derivatives, forms=forms_of(plan.job, plan.readout.names), wanted=wanted))
        costs.insert(0, plan.model.sites**2)
    return multilevel_ranges(summands, costs, levels.samples)


def stalling(solvers: Sequence[Adjoint], runtime: Runtime) -> tuple[str, ...]:
    """Return a warning if any solve has stalled."""
    error = max(runtime.comm.allgather(max(solver.error for solver in solvers)))
    if error <= STALLED:
        return ()
    return (f"The solver stalled, so derivatives and the sites' shares are good only to about {error:.0e}.",)


def with_site_shares(result: ResultData, by_dipoles: Reals) -> ResultData:
    """Add each site's share of the signals, from their derivatives by the dipoles."""
    return with_shares(result, shares_of(result.job.aggregate, by_dipoles))


def with_shares(result: ResultData, found: Reals) -> ResultData:
    """The shares (signals × sites × frequencies) have a solve of their own, so what they miss is spread over them."""
    sites, missed, warnings = {}, 0.0, result.warnings
    for (name, signal), shares in zip(result.signals.items(), found, strict=True):
        rest, sizes = signal - shares.sum(axis=0), np.abs(shares) + TINY
        sites[name] = shares + rest * sizes / sizes.sum(axis=0)
        if signal.any():
            missed = max(missed, np.abs(rest).sum() / sizes.sum())
    if missed > max(result.job.spectrum.tolerance, NOTICEABLE) and not result.error_estimates:
        warnings = (f"The sites' shares missed their signal by {missed:.0e}, which was spread over them.", *warnings)
    return replace(result, sites=sites, warnings=warnings)


def _accuracy(plan: Plan, samples: int, wanted: Collection[str]) -> float:
    """The errors of different samples are independent, so each may be larger by the root of their number."""
    share = plan.budget.share(SOLVER)
    accuracy = min(ACCURACY * math.sqrt(samples), ROUGHEST, max(share, ACCURACY))
    if DIPOLES not in wanted:
        return accuracy
    # The solutions are judged as a whole, and a range that holds only a tail has a small part of them.
    finest = share * math.sqrt(plan.spectrum.tail_accuracy)
    if plan.job.spectrum.by_site:
        finest *= min(SHARES_MARGIN * math.sqrt(samples), 1.0)
    return min(accuracy, finest)
