"""spectrum.by_site: each site's share of every signal, with an error estimate of its own. Collective.

The error of a signal's shares is Σ|δS_n| / Σ|S_n| over all sites and frequencies. Errors that cancel in the signal need
not cancel there. So that of the truncation is measured again, against a coarser step, and so is the sampling noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.calculation.adjoints import adjoint_ranges, adjoint_solvers, stalling, with_shares
from hpc_hops.calculation.calculation import Calculation
from hpc_hops.calculation.compute import compute
from hpc_hops.calculation.exact import ExactCalculation
from hpc_hops.ensemble.choice import ensemble_of
from hpc_hops.ensemble.ensemble import Ensemble, Levels
from hpc_hops.ensemble.multilevel import TRIAL_SAMPLES
from hpc_hops.ensemble.noise import noise_of
from hpc_hops.ensemble.summation import SampleRange, Summand, sum_over
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.ownership import restore_rows, save_rows
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.read import from_image
from hpc_hops.io.results.write import as_image
from hpc_hops.model.budget import BATH, DISORDER, TRUNCATION, WINDOW
from hpc_hops.model.forms import shares_of
from hpc_hops.model.job import DIPOLES
from hpc_hops.numerics.sobol import REPLICAS
from hpc_hops.observables.observable import Observable
from hpc_hops.planning.memory import typical_size
from hpc_hops.planning.plan import Plan, restore_plan
from hpc_hops.refinement.estimate import UNMEASURED_FACTOR, comparable_steps, remaining_share
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.task import Arrays, Saved

# The shares are taken to have at least so many times the errors of their signal. The window has the largest factor,
# since the lines of two sites may beat and so hide its end.
LEAST_FACTORS = {TRUNCATION.name: 1.5, BATH.name: 1.5, WINDOW.name: 3.0}
MOST_ATTEMPTS = 4  # If the shares miss the tolerance, the signals are converged further, up to so many times in all.
AIM = 0.75  # The next attempt aims at this share of the tolerance.
MOST_TIGHTENING = 0.1  # It never lowers the tolerance of the signals by more than this factor.
SIGNALS = "shares/signals"  # A checkpoint that is written while the shares are found has the result under this name.
TOLERANCE = "shares/tolerance"  # Every checkpoint has the tolerance of the present attempt under this name.


@dataclass(frozen=True, eq=False)
class Hierarchies:
    """This group's `matrices`, on which the signals were solved for these `levels`, and perhaps a `coarser` one.

    The error on the last of the matrices is `factor` times its difference from the coarser one.
    """

    matrices: Sequence[Matrix]
    levels: Levels
    coarser: Matrix | None = None
    factor: float = 0.0

    @property
    def all_matrices(self) -> list[Matrix]:
        return [*self.matrices, self.coarser] if self.coarser else list(self.matrices)


def compute_with_shares(observable: Observable, runtime: Runtime, earlier: ExactCalculation | None) -> Calculation:
    """Converge an observable as `compute` does, but so far that the sites' shares meet the tolerance too."""
    job, saved = observable.job, runtime.saved
    tolerance = float(saved.read(TOLERANCE)[0]) if saved is not None and TOLERANCE in saved else job.spectrum.tolerance
    for _ in range(MOST_ATTEMPTS):
        tightened = replace(observable, job=replace(job, spectrum=replace(job.spectrum, tolerance=tolerance)))
        saving = runtime.saving({TOLERANCE: np.array([tolerance])}.copy)
        if runtime.saved is not None and SIGNALS in runtime.saved:
            result = _resumed(tightened, runtime.saved, saving)
        else:
            earlier = compute(tightened, saving, earlier)
            result = _of_calculation(earlier, saving)
        errors = [error for name, error in result.other_estimates.items() if name.startswith("sites/")]
        excess = max(errors, default=0.0) / job.spectrum.tolerance
        if excess <= 1 or result.status != "converged" or (job.disorder and job.disorder.samples):
            break
        runtime.log_step("the sites' shares need more accuracy than the signals")
        reached = min(tolerance, max(result.error_estimates.values()) / AIM)
        tolerance = max(reached * AIM / excess, MOST_TIGHTENING * tolerance)
    result = _judged(replace(result, job=job), tolerance)
    return replace(earlier, result=result) if earlier else Calculation(observable, result)


def _judged(result: ResultData, tightened: float) -> ResultData:
    """Judge by the job's own tolerance, after a calculation at the `tightened` one."""
    estimates, tolerance = result.error_estimates | result.other_estimates, result.job.spectrum.tolerance
    worst = max(estimates, key=estimates.__getitem__, default=None)
    if result.status == "not converged" and tightened < tolerance:
        remark = f"The tolerance was tightened to {tightened:.1g} for the sake of spectrum.by_site."
        return replace(result, warnings=(*result.warnings[:-1], f"{result.warnings[-1]} {remark}"))
    if result.status != "converged" or worst is None or estimates[worst] <= tolerance:
        return result
    reason = (
        f"The error of {worst} may be {estimates[worst]:.1e}, above the tolerance of {tolerance:g}. Raise "
        "disorder.samples or leave it out, raise spectrum.tolerance, or leave out spectrum.by_site."
    )
    return replace(result, status="not converged", warnings=(*result.warnings, reason))


def _of_calculation(calculation: ExactCalculation, runtime: Runtime) -> ResultData:
    solution, truncation = calculation.solution, calculation.solution.truncation
    hierarchies = Hierarchies(solution.matrices, solution.levels)
    with destroying(split(runtime.comm, solution.groups)) as groups:
        if calculation.result.error_estimates and (comparable := comparable_steps(truncation.steps)):
            number, ratio = comparable[-1]
            if number in truncation.kept:
                coarser = calculation.plan.basis.matrix_for_group(groups, truncation.kept[number].rows)
                hierarchies = replace(hierarchies, coarser=coarser, factor=remaining_share(truncation.steps[-1], ratio))
        return _solved(calculation.ensemble, hierarchies, calculation.result, groups, runtime)


def _resumed(observable: Observable, saved: Saved, runtime: Runtime) -> ResultData:
    """Go on from a checkpoint that has the signals."""
    ensemble, result = ensemble_of(restore_plan(observable, saved)), from_image(saved.read(SIGNALS), observable.job)
    steps, samples = saved.read("shares/levels").tolist()
    levels, factor = Levels(tuple(steps), samples=tuple(samples)), float(saved.read("shares/factor")[0])
    count = len(levels.hierarchies)
    group_count = ensemble.groups_for(typical_size(result.rows, result.nonzeros), runtime)
    with destroying(split(runtime.comm, group_count)) as groups:
        matrices = [
            ensemble.plan.basis.matrix_for_group(groups, restore_rows(runtime.comm, f"shares/rows{number}", saved))
            for number in range(count + 1 if factor else count)
        ]
        hierarchies = Hierarchies(matrices[:count], levels, matrices[count] if factor else None, factor)
        return _solved(ensemble, hierarchies, result, groups, runtime)


def _save(hierarchies: Hierarchies, result: ResultData, groups: Groups) -> Arrays:
    """All groups go on from the rows of the first."""
    levels = np.array([hierarchies.levels.steps, hierarchies.levels.samples], np.int64)
    arrays: dict = {"shares/levels": levels, "shares/factor": np.array([hierarchies.factor])}
    for number, matrix in enumerate(hierarchies.all_matrices):
        rows = matrix.members if groups.index == 0 else matrix.members.emptied()
        arrays |= save_rows(groups.world, f"shares/rows{number}", rows)
    return arrays | {SIGNALS: as_image(result)} if groups.world.rank == 0 else arrays


def _solved(
    ensemble: Ensemble, hierarchies: Hierarchies, result: ResultData, groups: Groups, runtime: Runtime
) -> ResultData:
    """Return the result with its shares and their estimates."""
    plan, levels, matrices = ensemble.plan, hierarchies.levels, hierarchies.all_matrices
    runtime = runtime.saving(plan.save).saving(partial(_save, hierarchies, result, groups))
    last = len(hierarchies.matrices) - 1

    def shares_named(name: str, summand: Summand) -> Summand:
        return lambda *sample: {name: shares_of(plan.job.aggregate, plan.readout.completed(summand(*sample)[DIPOLES]))}

    with adjoint_solvers(plan, matrices, levels, result.counts, [DIPOLES], groups, runtime) as solvers:
        ranges = adjoint_ranges(plan, solvers[: last + 1], hierarchies.matrices, levels, [DIPOLES])
        ranges = [replace(each, summand=shares_named("replica", each.summand), by_sequence=True) for each in ranges]
        if hierarchies.coarser is not None:
            trials = min(TRIAL_SAMPLES, levels.samples[-1])
            # With a single sample, the shares on the finer hierarchy are the result itself.
            compared = {"coarser": last + 1, "finer": last} if max(levels.samples) > 1 else {"coarser": last + 1}
            for name, index in compared.items():
                summand = shares_named(name, solvers[index].sums)
                ranges.append(SampleRange(summand, 0, trials, 1 / trials, matrices[index].nonzeros))
        sums = sum_over(ensemble, ranges, groups, runtime, "each site's share")
        result = replace(result, warnings=(*stalling(solvers, runtime), *result.warnings))

    by_sequence = np.array([sums[f"replica{number}"] for number in range(min(REPLICAS, *levels.samples))])
    shares, errors = by_sequence.sum(axis=0), {}
    if hierarchies.coarser is not None:
        change = np.abs(sums.get("finer", shares) - sums["coarser"]).sum(axis=(1, 2))
        errors[TRUNCATION.name] = hierarchies.factor * change
    if len(by_sequence) > 1:
        scales = levels.samples[0] / np.bincount(np.arange(levels.samples[0]) % REPLICAS)
        means = by_sequence * scales[:, None, None, None]
        errors[DISORDER.name] = noise_of(means.reshape(len(means), len(shares), -1))
    return replace(
        with_shares(result, shares),
        other_estimates=result.other_estimates | _estimates(plan, result, shares, errors),
        timings=runtime.comm.bcast(runtime.timings.with_total()),
    )


def _estimates(plan: Plan, result: ResultData, shares: Reals, measured: dict[str, Reals]) -> dict[str, float]:
    """Add up the errors of the shares, of which some have been `measured`. None is put below that of the signal."""
    estimates, readout = {}, plan.readout
    least_sizes = np.maximum(readout.floors * np.abs(shares[0]).sum(), readout.least)
    for index, name in enumerate(result.error_estimates):
        signal, size = result.signals[name], max(np.abs(shares[index]).sum(), least_sizes[index])
        errors = {source: LEAST_FACTORS.get(source, 1.0) * part for source, part in result.error_parts[name].items()}
        if signal.any():
            errors |= {source: max(errors.get(source, 0.0), error[index] / size) for source, error in measured.items()}
            errors["spread"] = np.abs(signal - shares[index].sum(axis=0)).sum() / size
        if TRUNCATION.name not in measured:
            errors[TRUNCATION.name] = max(errors[TRUNCATION.name], UNMEASURED_FACTOR * result.history["missing"][-1])
        estimates[f"sites/{name}"] = float(plan.budget.total({key: np.array(part) for key, part in errors.items()}))
    return estimates
