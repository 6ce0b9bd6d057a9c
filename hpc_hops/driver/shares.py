"""spectrum.by_site: each site's share of every signal, once the signals are known. Collective.

The error of a signal's shares is Σ|δS_n| / Σ|S_n| over all sites and frequencies. Errors that cancel in the signal need
not cancel there. So the truncation's is measured again, against a coarser level, and so is the noise of the samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Reals
from hpc_hops.driver.adjoints import Stretch, Summing, Sums, adjoints_of, sample_counts, stalling, stretches_of
from hpc_hops.driver.budget import BATH, DISORDER, TRUNCATION, WINDOW
from hpc_hops.driver.disorder import Effort
from hpc_hops.driver.estimate import UNMEASURED_FACTOR, compared, remaining
from hpc_hops.driver.ladder import Ladder
from hpc_hops.driver.noise import noise_of
from hpc_hops.driver.plan import Plan, restore_plan, save_plan
from hpc_hops.driver.samples import REPLICAS, TRIALS
from hpc_hops.driver.selection import restore_rows, save_rows
from hpc_hops.driver.session import Session
from hpc_hops.driver.settle import Settled, settle
from hpc_hops.driver.sizes import LINKS_PER_ROW, choose_groups
from hpc_hops.driver.solve import machine_of, matrix_on
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.rules import Size
from hpc_hops.io.results.read import from_image
from hpc_hops.io.results.write import as_image
from hpc_hops.model.forms import shares_of
from hpc_hops.model.job import DIPOLES, Job
from hpc_hops.model.readout import readout_of
from hpc_hops.result import Result
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.slab import Arrays

SIGNALS = "shares/signals"  # In a checkpoint that is written while the shares are found.
TOLERANCE = "shares/tolerance"  # In any checkpoint: that of the signals, which is tighter if the shares need it.
# The least factors on a signal's errors in its shares. The lines of two sites may beat, and hide the window's end.
UNCANCELLED = {TRUNCATION.name: 1.5, BATH.name: 1.5, WINDOW.name: 3.0}
ATTEMPTS = 4
# The next attempt aims at this share of the tolerance, but tightens by no more than the second factor.
AIM, TIGHTEST = 0.75, 0.1


@dataclass(frozen=True, eq=False)
class Levels:
    """This group's `matrices`, on which the signals were solved, and a `coarser` one if there is any. The error of the
    last of them is `factor` times its difference from that."""

    matrices: Sequence[Matrix]
    ladder: Ladder | None
    coarser: Matrix | None
    factor: float


def settle_with_shares(
    session: Session, notes: tuple[str, ...], earlier: Settled | None
) -> tuple[Result, Settled | None]:
    """As `settle`, at a tolerance that lets the shares meet the job's. Nothing is settled if a checkpoint had it."""
    job, saved = session.job, session.saved
    tolerance = float(saved.read(TOLERANCE)[0]) if saved is not None and TOLERANCE in saved else job.spectrum.tolerance
    for _ in range(ATTEMPTS):
        state = {TOLERANCE: np.array([tolerance])}
        with session.turned_to(_at_tolerance(job, tolerance)), session.keeping(state.copy):
            if session.saved is not None and SIGNALS in session.saved:
                result = _resumed(session)
            else:
                result = _with_shares(session, earlier := settle(session, notes, earlier))
        errors = {name: error for name, error in result.other_estimates.items() if name.startswith("sites/")}
        excess = max(errors.values(), default=0.0) / job.spectrum.tolerance
        if excess <= 1 or result.status != "converged" or (job.disorder and job.disorder.samples):
            break
        session.progress.line("the sites' shares need more accuracy than the signals")
        own = max(result.error_estimates.values())
        tolerance = max(min(tolerance, own / AIM) * AIM / excess, TIGHTEST * tolerance)
    result = _judged(replace(result, job=job), tolerance)
    return result, earlier and replace(earlier, result=result)


def _at_tolerance(job: Job, tolerance: float) -> Job:
    return (
        job
        if tolerance == job.spectrum.tolerance
        else replace(job, spectrum=replace(job.spectrum, tolerance=tolerance))
    )


def _judged(result: Result, tightened: float) -> Result:
    """By the job's own tolerance, after a run at the `tightened` one."""
    estimates, tolerance = result.error_estimates | result.other_estimates, result.job.spectrum.tolerance
    worst = max(estimates, key=estimates.__getitem__, default=None)
    if result.status == "not converged" and tightened < tolerance:
        reason = (
            f"{result.warnings[-1]} The tolerance was tightened to {tightened:.1g} for the sake of spectrum.by_site."
        )
        return replace(result, warnings=(*result.warnings[:-1], reason))
    if result.status != "converged" or worst is None or estimates[worst] <= tolerance:
        return result
    reason = (
        f"The error of {worst} may be {estimates[worst]:.1e}, above the tolerance of {tolerance:g}. Raise "
        "disorder.samples or leave it out, raise spectrum.tolerance, or leave out spectrum.by_site."
    )
    return replace(result, status="not converged", warnings=(*result.warnings, reason))


def _with_shares(session: Session, settled: Settled) -> Result:
    plan, outcome, selection = settled.plan, settled.outcome, settled.outcome.selection
    with destroying(split(session.world, outcome.groups)) as groups:
        coarser, factor = None, 0.0
        if settled.result.error_estimates and selection is not None and (pairs := compared(selection.levels)):
            number, ratio = pairs[-1]
            if number in selection.stages:
                coarser = matrix_on(plan, selection.stages[number].rows, groups)
                factor = remaining(selection.levels, ratio)
        return _solved(session, plan, groups, Levels(outcome.matrices, outcome.ladder, coarser, factor), settled.result)


def _resumed(session: Session) -> Result:
    """From the session's checkpoint, which has the signals."""
    job, saved = session.job, session.saved
    assert saved is not None
    plan = restore_plan(job, on_root(session.world, partial(readout_of, job)), saved)
    result, (numbers, samples) = Result(**vars(from_image(saved.read(SIGNALS), job))), saved.read("shares/ladder")
    ladder = Ladder(tuple(numbers.tolist()), (), Effort(samples, plan.baths.sizes)) if len(numbers) else None
    factor = float(saved.read("shares/factor")[0]) if "shares/factor" in saved else 0.0
    size = Size(result.rows, result.rows, min(LINKS_PER_ROW * result.rows, result.nonzeros), result.nonzeros)
    with destroying(split(session.world, choose_groups(plan, size, machine_of(session)))) as groups:
        count = len(ladder.hierarchies) if ladder else 1
        rows = (restore_rows(session, f"shares/rows{number}", saved) for number in range(count + bool(factor)))
        matrices = [matrix_on(plan, each, groups) for each in rows]
        levels = Levels(matrices[:count], ladder, matrices[count] if factor else None, factor)
        return _solved(session, plan, groups, levels, result)


def _solved(session: Session, plan: Plan, groups: Groups, levels: Levels, result: Result) -> Result:
    """The result with its shares and their estimates."""
    matrices, samples = [*levels.matrices, *filter(None, [levels.coarser])], sample_counts(levels.ladder)
    state, count = partial(_save, session, groups, levels, result), len(levels.matrices)

    def named(name: str, level: Sums) -> Sums:
        return lambda *given: {name: shares_of(plan.job.aggregate, plan.readout.completed(level(*given)[DIPOLES]))}

    with (
        session.keeping(lambda: save_plan(plan)),
        session.keeping(state),
        adjoints_of(session, plan, groups, matrices, levels.ladder, result.counts, [DIPOLES]) as adjoints,
    ):
        stretches = stretches_of(plan, adjoints[:count], levels.matrices, levels.ladder, [DIPOLES])
        stretches = [replace(each, level=named("replica", each.level), replicas=True) for each in stretches]
        if levels.coarser is not None:
            trials = min(TRIALS, samples[-1])
            # Without samples, the last level's shares are the result itself.
            for name, index in (("coarser", count), ("finer", count - 1))[: 1 + bool(levels.ladder)]:
                level = named(name, adjoints[index].sums)
                stretches.append(Stretch(level, 0, trials, 1 / trials, matrices[index].nonzeros))
        label = "each site's share"
        session.drive(summing := Summing(plan, groups, stretches, session.watch(label)), label)
        sums, warnings = summing.totals(), stalling(session, adjoints)
    parts = np.array([sums[f"replica{number}"] for number in range(min(REPLICAS, *samples))])
    shares = parts.sum(axis=0)
    errors: dict[str, Reals] = {TRUNCATION.name: np.zeros(len(shares))}
    if levels.coarser is not None:
        errors[TRUNCATION.name] = levels.factor * np.abs(sums.get("finer", shares) - sums["coarser"]).sum(axis=(1, 2))
    if len(parts) > 1:
        means = parts * (samples[0] / np.bincount(np.arange(samples[0]) % REPLICAS))[:, None, None, None]
        errors[DISORDER.name] = noise_of(means.reshape(len(parts), len(shares), -1))
    estimates = _estimates(plan, result, shares, errors, measured=levels.coarser is not None)
    result = replace(shared_out(result, shares, warnings), other_estimates=result.other_estimates | estimates)
    return replace(result, timings=session.world.bcast({**session.timings, "total": session.elapsed}))


def _estimates(plan: Plan, result: Result, shares: Reals, errors: dict[str, Reals], measured: bool) -> dict[str, float]:
    """From the summed `errors` that are the shares' own. No part is taken to be smaller than the signal's."""
    estimates, readout = {}, plan.readout
    least = np.maximum(readout.floors * np.abs(shares[readout.lead]).sum(), readout.least)
    for index, name in enumerate(result.signals if result.error_estimates else ()):
        signal, size = result.signals[name], max(np.abs(shares[index]).sum(), least[index])
        parts = {source: UNCANCELLED.get(source, 1.0) * part for source, part in result.error_parts[name].items()}
        for source, error in errors.items():
            parts[source] = max(parts.get(source, 0.0), error[index] / size * signal.any())
        if not measured and result.history:
            parts[TRUNCATION.name] = max(parts[TRUNCATION.name], UNMEASURED_FACTOR * result.history["missing"][-1])
        parts["spread"] = np.abs(signal - shares[index].sum(axis=0)).sum() / size * signal.any()
        estimates[f"sites/{name}"] = float(plan.budget.total({key: np.array(part) for key, part in parts.items()}))
    return estimates


def shared_out(result: Result, found: Reals, warnings: Sequence[str] = ()) -> Result:
    """The S × N × F shares come from a solve of their own, so what that leaves of a signal is spread over them."""
    sites, missed = {}, 0.0
    for (name, signal), shares in zip(result.signals.items(), found, strict=True):
        rest, sizes = signal - shares.sum(axis=0), np.abs(shares) + TINY
        sites[name] = shares + rest * sizes / sizes.sum(axis=0)
        missed = max(missed, np.abs(rest).sum() / sizes.sum() * signal.any())
    if missed > max(result.job.spectrum.tolerance, 1e-3) and not result.error_estimates:
        warnings = [*warnings, f"The sites' shares missed their signal by {missed:.0e}, which was spread over them."]
    return replace(result, sites=sites, warnings=(*warnings, *result.warnings))


def _save(session: Session, groups: Groups, levels: Levels, result: Result) -> Arrays:
    """All groups go on from the first one's rows."""
    ladder = levels.ladder
    steps = [ladder.levels, ladder.effort.counts] if ladder and ladder.effort else [[], []]
    arrays: dict = {"shares/ladder": np.array(steps, np.int64), "shares/factor": np.array([levels.factor])}
    for number, matrix in enumerate([*levels.matrices, *filter(None, [levels.coarser])]):
        own = matrix.members if groups.index == 0 else matrix.members.emptied()
        arrays |= save_rows(session, f"shares/rows{number}", own)
    return arrays | ({SIGNALS: as_image(result)} if session.world.rank == 0 else {})
