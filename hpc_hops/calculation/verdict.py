"""Add up the errors of a solution, decide its status, and say what to change if it misses the tolerance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_hops.analysis.sum_rule import draws_a_spectrum, sum_rule_fault
from hpc_hops.arrays import TINY, Complexes
from hpc_hops.ensemble.ensemble import Solution
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.budget import BATH, DISORDER, LIMITS, PARTITION, TRUNCATION, Errors, Source
from hpc_hops.model.densities import Exponentials
from hpc_hops.model.signals import middle_frequency
from hpc_hops.planning.plan import Plan
from hpc_hops.refinement.estimate import FEWEST_STEPS, Step, relative_change, truncation_errors
from hpc_hops.refinement.truncation import Ending, Truncation
from hpc_hops.runtime.memory import format_bytes
from hpc_hops.runtime.runtime import Runtime

CLEARLY_NEGATIVE = 0.01  # A spectrum that falls below zero by this share of its height is remarked on.
# In a range that holds no line, the maximum is no measure of the height. So that is at least this share of the modulus.
LEAST_HEIGHT = 0.3
PHYSICAL = "If the bath has [[bath.exponentials]], check that they are physical."
DEEPER = f'Raise hierarchy.depth or hierarchy.max_energy, or use hierarchy.truncation = "adaptive". {PHYSICAL}'
REFINE = "Its rows were chosen for other parameters, so call `refined` with these ones."


@dataclass(frozen=True, eq=False)
class Verdict:
    """The `errors` of the signals by their sources, followed by those of the derived quantities unless it `is_fixed`.

    A fixed result has no estimate of its whole error. `shortfall` is the reason why it is not converged, if it is not.
    """

    errors: Errors
    is_fixed: bool
    warnings: tuple[str, ...]
    shortfall: str | None

    @property
    def status(self) -> str:
        if self.shortfall:
            return "not converged"
        return "fixed" if self.is_fixed else "converged"

    @property
    def all_warnings(self) -> tuple[str, ...]:
        return (*self.warnings, self.shortfall) if self.shortfall else self.warnings


def judge(plan: Plan, truncation: Truncation, known: Errors, memory: int) -> Verdict:
    """Add the error of the truncation to the `known` ones, and hold their sum against the tolerance.

    The known errors are those of the signals, and perhaps then of the derived quantities. `memory` is that of a rank.
    """
    job, signals, errors = plan.job, len(plan.readout.names), dict(known)
    warnings, is_fixed = [], not truncation.steps
    if truncation.steps:
        count = len(errors[BATH.name])
        errors[TRUNCATION.name] = truncation_errors(plan.observable, truncation.steps)[:count]
        if blocked := truncation.steps[-1].blocked:
            present = np.append(plan.readout.present, np.ones(count - signals, bool))
            limited = errors | {LIMITS.name: np.where(present, blocked, 0.0)}
            is_fixed = plan.budget.overrun({name: part[:signals] for name, part in limited.items()}) is not None
            if is_fixed:
                warnings.append(
                    "hierarchy.max_particles, max_modes or max_quanta cuts off rows that matter, so the result is that "
                    "of a fixed truncation and has no error estimate. Raise or remove the limit to get one."
                )
            else:
                errors = limited
    advice = _particular_advice(plan, truncation, memory)
    if not is_fixed:
        return Verdict(errors, False, (), _shortfall(plan, errors, advice))

    # What a job sets by hand beside a fixed truncation is its user's choice, like the truncation itself.
    errors = {name: part[:signals] for name, part in errors.items()}
    by_hand = {BATH.name: job.bath.pade_terms, DISORDER.name: job.disorder and job.disorder.samples}
    shortfall = _shortfall(plan, {name: part for name, part in errors.items() if by_hand.get(name) is None}, advice)
    if shortfall is None and (remark := _shortfall(plan, errors, advice)):
        warnings.append(remark)
    return Verdict(errors, True, tuple(warnings), shortfall)


def judge_solution(plan: Plan, solution: Solution, memory: int) -> Verdict:
    """Judge a solution at the parameters for which its exponents, rows and samples were chosen."""
    response = solution.response
    errors = plan.observable.with_derived_errors(plan.signal_errors(response), response, plan.baths)
    return _inspected(plan, solution, judge(plan, solution.truncation, errors, memory), DEEPER)


def judge_elsewhere(plan: Plan, solution: Solution, prepared: ResultData) -> Verdict:
    """Judge a solution at other parameters than those of the `prepared` result. Only the solver answers for it."""
    errors, warnings = solution.response.errors, []
    if prepared.status == "not converged":
        warnings.append(f"The model was not converged where it was prepared. {prepared.warnings[-1]}")
    of_solver = {name: part for name, part in errors.items() if name not in (DISORDER.name, PARTITION.name)}
    verdict = Verdict(errors, True, tuple(warnings), _shortfall(plan, of_solver, {}))
    return _inspected(plan, solution, verdict, REFINE if solution.truncation.steps else DEEPER)


def make_result(plan: Plan, solution: Solution, verdict: Callable[[], Verdict], runtime: Runtime) -> ResultData:
    """Rank 0 finds the verdict, and all get the result. They have its job already, which may be large. Collective."""

    def without_job() -> dict[str, Any]:
        result = _result(plan, solution, verdict(), runtime)
        return {name: value for name, value in vars(result).items() if name != "job"}

    return ResultData(plan.job, **runtime.on_root(without_job))


def _result(plan: Plan, solution: Solution, verdict: Verdict, runtime: Runtime) -> ResultData:
    job, readout, response, steps = plan.job, plan.readout, solution.response, solution.truncation.steps
    names, signals = readout.shown, len(readout.names)
    parts = {source: readout.completed_errors(part[:signals]) for source, part in verdict.errors.items()}
    estimates, derived = {}, {}
    if not verdict.is_fixed:
        estimates = dict(zip(names, plan.budget.total(parts).tolist(), strict=True))
        of_derived = plan.budget.total(verdict.errors)[signals:]
        derived = dict(zip(plan.observable.derived_names, of_derived.tolist(), strict=True))
    result = ResultData(
        job=job,
        status=verdict.status,
        signals=dict(zip(names, readout.completed(response.values.real), strict=True)),
        dispersion=response.values[0].imag,
        error_estimates=estimates,
        error_parts={name: {source: float(part[i]) for source, part in parts.items()} for i, name in enumerate(names)},
        other_estimates=derived,
        history=_history(plan, steps) if TRUNCATION.name in parts else {},
        exponents=plan.baths.exponents,
        method=job.solver.method,
        ranks=runtime.comm.size,
        groups=solution.groups,
        rows=solution.matrices[-1].rows,
        nonzeros=solution.matrices[-1].nonzeros,
        timings=runtime.timings.with_total(),
        counts=response.counts | solution.truncation.counts() | plan.counts(),
        warnings=(*job.warnings, *response.warnings, *verdict.all_warnings),
        residuals=response.residuals,
        time=response.time,
        correlation=_as_stored(plan, response.correlation),
        origin=plan.model.origin,
    )
    return plan.observable.completed(result, response)


def _as_stored(plan: Plan, correlation: Complexes | None) -> Complexes | None:
    """A result has any magnetic part of c(t) in the last row alone, and free of the middle frequency ν̃₀."""
    if correlation is None or plan.readout.magnetic_weights is None:
        return correlation
    stored = correlation.copy()
    stored[plan.readout.chiral] -= correlation[-1]
    stored[-1] *= middle_frequency(plan.spectrum)
    return stored


def _history(plan: Plan, steps: Sequence[Step]) -> dict[str, np.ndarray]:
    observable, readout, signals = plan.observable, plan.readout, len(plan.readout.names)
    names = "rows", "nonzeros", "seconds", "missing"
    columns = {name: np.array([getattr(step, name) for step in steps]) for name in names}
    estimates = np.array([truncation_errors(observable, steps[: number + 1]) for number in range(len(steps))])
    changes = np.full(estimates.shape, np.nan)
    for number in range(1, len(steps)):
        changes[number] = relative_change(observable, steps[number], steps[number - 1])
    estimates, changes = (readout.completed_errors(each.T[:signals]) for each in (estimates, changes))
    for index, name in enumerate(readout.shown):
        columns |= {f"estimate_{name}": estimates[index], f"change_{name}": changes[index]}
    return columns


def _shortfall(plan: Plan, errors: Errors, advice: dict[Source, str]) -> str | None:
    """Say which signal, or else which derived quantity, misses the tolerance by most, and what to do about it."""
    readout, signals = plan.readout, len(plan.readout.names)
    of_signals = {source: readout.completed_errors(part[:signals]) for source, part in errors.items()}
    of_derived = {source: part[signals:] for source, part in errors.items()}
    for names, parts in ((readout.names, of_signals), (plan.observable.derived_names, of_derived)):
        if overrun := plan.budget.overrun(parts):
            return (
                f"The error of {names[overrun.signal]} may be {overrun.total:.1e}, above the tolerance of "
                f"{plan.budget.tolerance:g}. {advice.get(overrun.source, overrun.source.advice)}"
            )
    return None


def _particular_advice(plan: Plan, truncation: Truncation, memory: int) -> dict[Source, str]:
    """Return advice for those sources of error of which this calculation knows more than their usual advice."""
    advice, steps = {BATH: plan.baths.warnings[-1]} if plan.baths.warnings else {}, truncation.steps
    if truncation.ending is Ending.OUT_OF_MEMORY:
        reason = f"would not fit into {format_bytes(memory)} for each rank"
        remedy = "Give it more memory (--max-memory) or nodes"
    elif truncation.ending is Ending.OUT_OF_INDICES:
        reason = "would overflow the 32-bit indices of this PETSc, for which more memory is no remedy"
        remedy = "Use a PETSc with 64-bit indices"
    else:
        return advice
    last_change = ""
    if len(steps) >= FEWEST_STEPS:  # In a large aggregate the estimate may lie far above what the steps still change.
        change = relative_change(plan.observable, steps[-1], steps[-2])[: len(plan.readout.names)].max()
        last_change = (
            f" The step from {steps[-2].rows:,} rows changed the signals by up to {change:.1e}, which is no bound."
        )
    advice[TRUNCATION] = (
        f"The hierarchy stopped at {steps[-1].rows:,} rows, because the next {reason}.{last_change} {remedy}, raise "
        "spectrum.tolerance, or add a broadening."
    )
    return advice


def _inspected(plan: Plan, solution: Solution, verdict: Verdict, if_unstable: str) -> Verdict:
    """Return the verdict after a look at the first signal itself: at its sign, and at its area."""
    observable, response = plan.observable, solution.response
    shortfall, warnings = verdict.shortfall, list(verdict.warnings)
    if symptom := _instability(plan, solution, is_explained=shortfall is not None):
        shortfall = f"The truncation is unstable: {symptom}. {if_unstable}"
    elif shortfall is None and (symptom := _negativity(plan, response.values[0])):
        warnings.append(f"{symptom}. {PHYSICAL}")
    rule = observable.sum_rule(plan.baths.exponents, response)
    if emptiness := observable.emptiness(response):
        shortfall = shortfall or emptiness
    elif fault := sum_rule_fault(plan.job, response.values[0], rule):
        if shortfall is None and draws_a_spectrum(plan.job):
            shortfall = fault
        elif not response.unstable:
            warnings.append(fault)
    return replace(verdict, warnings=tuple(warnings), shortfall=shortfall)


def _negativity(plan: Plan, values: Complexes) -> str | None:
    height = max(values.real.max(), LEAST_HEIGHT * np.abs(values).max(), plan.readout.least / len(values), TINY)
    depth = values.real.min() / height
    return f"the {plan.readout.names[0]} falls to {depth:.1%} of its height" if depth < -CLEARLY_NEGATIVE else None


def _instability(plan: Plan, solution: Solution, is_explained: bool) -> str | None:
    """A negative spectrum is an error of at least its own size, unless the job gives a bath that is not physical.

    It is blamed on the truncation only if no other error `is_explained` already, such as that of a c(t) cut short.
    """
    response, truncation = solution.response, solution.truncation
    if response.unstable or not np.isfinite(response.values).all():
        return "c(t) grows"
    if is_explained:
        return None
    if truncation.steps:
        spectrum = response.values[0].real
        is_given = any(isinstance(part.density, Exponentials) for part in plan.job.bath.parts)
        size = max(np.abs(spectrum).sum(), plan.readout.least)
        is_small = -spectrum[spectrum < 0].sum() <= plan.spectrum.tolerance * size
        if is_given or is_small or truncation.ending is not Ending.CONVERGED:
            return None
    return _negativity(plan, response.values[0])
