"""Add up the errors of a run, decide its status, and say what to change if it misses the tolerance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_hops.arrays import TINY, Complexes
from hpc_hops.driver.budget import BATH, DISORDER, LIMITS, PARTITION, TRUNCATION, WINDOW, Parts, Source
from hpc_hops.driver.derived import derived_names
from hpc_hops.driver.estimate import FEWEST_LEVELS, change, derived_truncation_error, truncation_error
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.selection import Selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.solve import Outcome
from hpc_hops.driver.window import edge_sizes
from hpc_hops.io.results.area import area_fault, draws_a_spectrum
from hpc_hops.io.results.contents import Emission
from hpc_hops.model.densities import Exponentials
from hpc_hops.model.signals import middle_frequency
from hpc_hops.result import Result
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.memory import amount
from hpc_hops.solvers.interface import Response

# Absorption counts as clearly negative below this share of its height. In a range that holds no line its maximum is no
# measure of that, so the height is at least DISPERSIVE times the modulus of the response.
NEGATIVE, DISPERSIVE = 0.01, 0.3
DARK = 1e-20  # Of Σ|μ|². A weaker emission is rounding.
TOO_DARK = (
    "The state that is left after cooling is dark, so the fluorescence is zero but for rounding. Raise "
    "bath.temperature, or add the modes or the disorder that let it emit."
)
UNSTABLE = (
    "The truncation is unstable: {}. Raise hierarchy.depth or hierarchy.max_energy, or use "
    'hierarchy.truncation = "adaptive". If the bath has [[bath.exponentials]], check that they are physical.'
)
TOO_FAR = (
    "The truncation is unstable: {}. Its rows were chosen for other parameters, so call `refined` with these ones."
)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The error of each signal, and of each `derived` quantity, by its source.
    `shortfall` is the reason for "not converged", if there is one."""

    parts: Parts
    fixed: bool
    warnings: tuple[str, ...]
    shortfall: str | None
    derived: Parts = field(default_factory=dict)

    @property
    def status(self) -> str:
        return "not converged" if self.shortfall else "fixed" if self.fixed else "converged"


def judge(session: Session, plan: Plan, selection: Selection | None, known: Parts) -> Verdict:
    """Add the truncation to the `known` parts of the error, and hold their sum against the tolerance."""
    job, parts, warnings, fixed = plan.job, dict(known), [], selection is None
    if selection is not None:
        parts[TRUNCATION.name] = truncation_error(plan.readout, selection.levels)
        forbidden = selection.levels[-1].blocked * plan.readout.present
        fixed = bool(forbidden.any() and plan.budget.overrun({**parts, LIMITS.name: forbidden}))
        if forbidden.any() and not fixed:
            parts[LIMITS.name] = forbidden
    if fixed and selection is not None:
        warnings.append(
            "hierarchy.max_particles, max_modes or max_quanta cuts off rows that matter, so the result is that of a "
            "fixed truncation and has no error estimate. Raise or remove the limit to get one."
        )
    # What a job sets by hand beside a fixed truncation is its user's choice, like the truncation itself.
    chosen = {BATH.name: job.bath.pade_terms, DISORDER.name: job.disorder and job.disorder.samples}
    judged = {name: part for name, part in parts.items() if not (fixed and chosen.get(name) is not None)}
    advice = _particular_advice(session, plan, selection)
    shortfall = _shortfall(plan, judged, advice) if judged else None
    if shortfall is None and (remark := _shortfall(plan, parts, advice)):
        warnings.append(remark)
    return Verdict(parts, fixed, tuple(warnings), shortfall)


def judge_outcome(session: Session, plan: Plan, outcome: Outcome) -> Verdict:
    """Of a solve at the parameters for which the exponents, rows and samples were chosen."""
    response = outcome.response
    parts = {BATH.name: plan.bath_errors(response.values, response.equilibrium), **response.errors}
    parts |= plan.cooling_errors(response.errors)
    if response.edges is not None:
        parts[WINDOW.name] = plan.window_errors(edge_sizes(plan.readout, response.values, response.edges))
    verdict = judge(session, plan, outcome.selection, parts)
    if outcome.selection is not None and not verdict.fixed:
        derived = plan.derived_errors(response, parts)
        derived[TRUNCATION.name] = derived_truncation_error(plan.readout, outcome.selection.levels)
        if LIMITS.name in verdict.parts:
            derived[LIMITS.name] = verdict.parts[LIMITS.name][plan.readout.lead] + 0 * derived[TRUNCATION.name]
        advice = _particular_advice(session, plan, outcome.selection)
        shortfall = verdict.shortfall or _overrun(plan, derived_names(plan.readout), derived, advice)
        verdict = replace(verdict, derived=derived, shortfall=shortfall)
    return _inspected(plan, outcome, verdict, UNSTABLE)


def judge_elsewhere(plan: Plan, outcome: Outcome, prepared: Result) -> Verdict:
    """Of a solve at other parameters than those of the `prepared` result. Only the solver answers for its errors."""
    parts = outcome.response.errors
    warnings = []
    if prepared.status == "not converged":
        warnings.append(f"The model was not converged where it was prepared. {prepared.warnings[-1]}")
    shortfall = _shortfall(
        plan, {name: part for name, part in parts.items() if name not in (DISORDER.name, PARTITION.name)}, {}
    )
    verdict = Verdict(parts, True, tuple(warnings), shortfall)
    return _inspected(plan, outcome, verdict, UNSTABLE if outcome.selection is None else TOO_FAR)


def make_result(
    session: Session, plan: Plan, outcome: Outcome, verdict: Callable[[], Verdict], notes: tuple[str, ...]
) -> Result:
    """Rank 0 finds the `verdict`, and all get the result. They have its job already, which may be large. Collective."""

    def without_job() -> dict[str, Any]:
        fields = vars(_result(session, plan, outcome, verdict(), notes))
        return {name: value for name, value in fields.items() if name != "job"}

    return Result(plan.job, **on_root(session.world, without_job))


def _result(session: Session, plan: Plan, outcome: Outcome, verdict: Verdict, notes: tuple[str, ...]) -> Result:
    """Its warnings are the `notes`, the job's, those of the run, and last the reason for "not converged"."""
    job, readout, names, response = plan.job, plan.readout, plan.readout.shown, outcome.response
    parts = {source: readout.completed_errors(part) for source, part in verdict.parts.items()}
    others = plan.budget.total(verdict.derived).tolist() if verdict.derived else []
    return Result(
        job=job,
        status=verdict.status,
        signals=dict(zip(names, readout.completed(response.values.real), strict=True)),
        dispersion=response.values[plan.readout.lead].imag,
        error_estimates={} if verdict.fixed else dict(zip(names, map(float, plan.budget.total(parts)), strict=True)),
        error_parts={name: {source: float(part[i]) for source, part in parts.items()} for i, name in enumerate(names)},
        other_estimates=dict(zip(derived_names(readout), others, strict=False)),
        history=_history(plan, outcome.selection) if TRUNCATION.name in parts else {},
        exponents=plan.baths.exponents,
        method=job.solver.method,
        ranks=session.world.size,
        groups=outcome.groups,
        rows=outcome.matrix.rows,
        nonzeros=outcome.matrix.nonzeros,
        timings={**session.timings, "total": session.elapsed},
        counts={**response.counts, **_final_rule(plan, outcome.selection), **plan.window_count},
        warnings=(*notes, *job.warnings, *response.warnings, *verdict.warnings, *filter(None, [verdict.shortfall])),
        residuals=response.residuals,
        time=response.time,
        correlation=_as_stored(plan, response.correlation),
        origin=plan.model.origin,
        emission=emission_of(plan, response),
    )


def _as_stored(plan: Plan, correlation: Complexes | None) -> Complexes | None:
    """With any magnetic part in the last row alone, and free of ν̃₀."""
    if correlation is None or plan.readout.tilts is None:
        return correlation
    stored = correlation.copy()
    stored[plan.readout.chiral] -= correlation[-1]
    stored[-1] *= middle_frequency(plan.spectrum)
    return stored


def emission_of(plan: Plan, response: Response) -> Emission | None:
    """Noise may have left the population of an empty site below zero."""
    if not plan.readout.emits or response.equilibrium is None:
        return None
    populations = np.maximum(response.equilibrium[1:], 0.0)
    return Emission(float(response.equilibrium[0]), populations / populations.sum())


def _inspected(plan: Plan, outcome: Outcome, verdict: Verdict, unstable: str) -> Verdict:
    """The verdict after a look at the absorption or the fluorescence itself: its sign and its area."""
    lead, warnings = outcome.response.values[plan.readout.lead], list(verdict.warnings)
    symptom = _instability(plan, outcome)
    shortfall = unstable.format(symptom) if symptom else verdict.shortfall
    if shortfall is None and (symptom := _negativity(plan, lead)):
        warnings.append(f"{symptom}. If the bath has [[bath.exponentials]], check that they are physical.")
    emission = emission_of(plan, outcome.response)
    if emission is not None and emission.dipole_strength < DARK * np.sum(plan.job.aggregate.dipoles**2):
        shortfall = shortfall or TOO_DARK
    elif fault := area_fault(plan.job, plan.baths.exponents, lead, emission.dipole_strength if emission else None):
        if shortfall is None and draws_a_spectrum(plan.job):
            shortfall = fault
        elif not outcome.response.unstable:
            warnings.append(fault)
    return replace(verdict, warnings=tuple(warnings), shortfall=shortfall)


def _negativity(plan: Plan, response: Complexes) -> str | None:
    height = max(response.real.max(), DISPERSIVE * np.abs(response).max(), plan.readout.least / len(response), TINY)
    depth = response.real.min() / height
    return (
        f"the {plan.readout.names[plan.readout.lead]} falls to {depth:.1%} of its height" if depth < -NEGATIVE else None
    )


def _instability(plan: Plan, outcome: Outcome) -> str | None:
    """Negative absorption is an error of at least its own size, unless the job gives a bath that is not physical."""
    if outcome.response.unstable or not np.isfinite(outcome.response.values).all():
        return "c(t) grows"
    values = outcome.response.values[plan.readout.lead]
    lead, symptom = values.real, _negativity(plan, values)
    if symptom and outcome.selection is not None:
        given = any(isinstance(part.density, Exponentials) for part in plan.job.bath.parts)
        small = -lead[lead < 0].sum() <= plan.spectrum.tolerance * max(np.abs(lead).sum(), plan.readout.least)
        if given or small or outcome.selection.ending != "met":
            return None
    return symptom


def _particular_advice(session: Session, plan: Plan, selection: Selection | None) -> dict[Source, str]:
    """For the sources of which this run knows more than their usual advice."""
    advice = {BATH: plan.baths.warnings[-1]} if plan.baths.warnings else {}
    if selection is not None and selection.ending == "memory":
        advice[TRUNCATION] = (
            f"The hierarchy stopped at {selection.levels[-1].rows:,} rows, because the next would not fit into "
            f"{amount(session.memory)} for each rank.{_last_step(plan, selection)} Give it more memory "
            "(--max-memory) or nodes, raise spectrum.tolerance, or add a broadening."
        )
    if selection is not None and selection.ending == "indices":
        advice[TRUNCATION] = (
            f"The hierarchy stopped at {selection.levels[-1].rows:,} rows, because the next would overflow the 32-bit "
            f"indices of this PETSc, for which more memory is no remedy.{_last_step(plan, selection)} Use a PETSc with "
            "64-bit indices, raise spectrum.tolerance, or add a broadening."
        )
    return advice


def _last_step(plan: Plan, selection: Selection) -> str:
    """In a large aggregate the estimate may lie far above what the levels still change."""
    if len(selection.levels) < FEWEST_LEVELS:
        return ""
    before, last = selection.levels[-2:]
    moved = change(plan.readout, last, before).max()
    return f" The step from {before.rows:,} rows changed the signals by up to {moved:.1e}, which is no bound."


def _shortfall(plan: Plan, parts: Parts, advice: dict[Source, str]) -> str | None:
    parts = {source: plan.readout.completed_errors(part) for source, part in parts.items()}
    return _overrun(plan, plan.readout.names, parts, advice)


def _overrun(plan: Plan, names: Sequence[str], parts: Parts, advice: dict[Source, str]) -> str | None:
    if (overrun := plan.budget.overrun(parts)) is None:
        return None
    return (
        f"The error of {names[overrun.signal]} may be {overrun.total:.1e}, above the tolerance of "
        f"{plan.budget.tolerance:g}. {advice.get(overrun.source, overrun.source.advice)}"
    )


def _history(plan: Plan, selection: Selection | None) -> dict[str, np.ndarray]:
    if selection is None:
        return {}
    levels, readout = selection.levels, plan.readout
    columns = {
        name: np.array([getattr(level, name) for level in levels])
        for name in ("rows", "nonzeros", "seconds", "missing")
    }
    estimates = np.array([truncation_error(readout, levels[: i + 1]) for i in range(len(levels))])
    changes = np.array(
        [change(readout, level, earlier) for earlier, level in zip([levels[0], *levels], levels, strict=False)]
    )
    changes[0] = np.nan
    estimates, changes = readout.completed_errors(estimates.T), readout.completed_errors(changes.T)
    for index, name in enumerate(readout.shown):
        columns |= {f"estimate_{name}": estimates[index], f"change_{name}": changes[index]}
    return columns


def _final_rule(plan: Plan, selection: Selection | None) -> dict[str, float]:
    if selection is None or plan.job.hierarchy.truncation == "adaptive":
        return {}
    rule = selection.rule
    return {"max_energy": rule.max_energy} if rule.max_energy is not None else {"depth": rule.depth or 0}
