"""Add up the errors of a run, decide its status, and say what to change if it misses the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.bath.densities import Exponentials
from hpc_hops.driver.estimate import change, truncation_error
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.selection import Selection
from hpc_hops.driver.session import Session
from hpc_hops.driver.solve import Outcome
from hpc_hops.model.memory import amount
from hpc_hops.results.area import area_fault, draws_a_spectrum
from hpc_hops.results.result import Result

# Absorption counts as clearly negative below this share of its maximum.
NEGATIVE = 0.01
UNSTABLE = (
    "The truncation is unstable: {}. Raise hierarchy.depth or hierarchy.max_energy, or use "
    'hierarchy.truncation = "adaptive". If the bath has [[bath.exponentials]], check that they are physical.'
)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The error of each signal by its source. `shortfall` is the reason for "not converged", if there is one."""

    parts: dict[str, np.ndarray]
    fixed: bool
    warnings: tuple[str, ...]
    shortfall: str | None

    @property
    def status(self) -> str:
        return "not converged" if self.shortfall else "fixed" if self.fixed else "converged"


def judge(session: Session, plan: Plan, selection: Selection | None, parts: dict[str, np.ndarray]) -> Verdict:
    """Add the truncation to the other `parts` of the error, and hold their sum against the tolerance."""
    job, parts, warnings, fixed = plan.job, dict(parts), [], selection is None
    if selection is not None:
        parts["truncation"] = truncation_error(plan.readout, selection.levels)
        forbidden = selection.levels[-1].blocked * plan.readout.present
        fixed = bool(forbidden.any()) and _total({**parts, "limits": forbidden}).max() > job.spectrum.tolerance
        if forbidden.any() and not fixed:
            parts["limits"] = forbidden
    if fixed and selection is not None:
        warnings.append(
            "hierarchy.max_particles, max_modes or max_quanta cuts off rows that matter, so the result is that of a "
            "fixed truncation and has no error estimate. Raise or remove the limit to get one."
        )
    # What a job sets by hand beside a fixed truncation is its user's choice, like the truncation itself.
    chosen = {"bath": job.bath.pade_terms, "disorder": job.disorder and job.disorder.samples}
    judged = {name: part for name, part in parts.items() if not (fixed and chosen.get(name) is not None)}
    shortfall = _shortfall(session, plan, selection, judged) if judged else None
    if shortfall is None and (remark := _shortfall(session, plan, selection, parts)):
        warnings.append(remark)
    return Verdict(parts, fixed, tuple(warnings), shortfall)


def make_result(session: Session, plan: Plan, outcome: Outcome, notes: list[str]) -> Result:
    """Its warnings are the `notes`, the job's, those of the run, and last the reason for "not converged"."""
    job, names, response, selection = plan.job, plan.readout.names, outcome.response, outcome.selection
    verdict = judge(session, plan, selection, {"bath": plan.bath_errors(response.values), **response.errors})
    parts, shortfall = verdict.parts, _instability(plan, outcome) or verdict.shortfall
    warnings = [*notes, *job.warnings, *response.warnings, *verdict.warnings]
    absorption = response.values[plan.readout.absorption]
    if shortfall is None and (symptom := _negativity(absorption)):
        warnings.append(f"{symptom}. If the bath has [[bath.exponentials]], check that they are physical.")
    if fault := area_fault(job, plan.baths.exponents, absorption):
        if shortfall is None and draws_a_spectrum(job):
            shortfall = fault
        elif not response.unstable:
            warnings.append(fault)
    return Result(
        job=job,
        status=replace(verdict, shortfall=shortfall).status,
        signals=dict(zip(names, response.values.real, strict=True)),
        dispersion=absorption.imag,
        error_estimates={} if verdict.fixed else dict(zip(names, _total(parts).tolist(), strict=True)),
        error_parts={name: {source: float(part[i]) for source, part in parts.items()} for i, name in enumerate(names)},
        history=_history(plan, selection),
        exponents=plan.baths.exponents,
        method=job.solver.method,
        ranks=session.world.size,
        groups=outcome.groups,
        rows=outcome.rows,
        nonzeros=outcome.nonzeros,
        timings={**session.timings, "total": session.clock.elapsed},
        counts={**response.counts, **_final_rule(plan, selection)},
        warnings=(*warnings, *filter(None, [shortfall])),
        residuals=response.residuals,
        time=response.time,
        correlation=response.correlation,
        origin=plan.model.origin,
    )


def _total(parts: dict[str, np.ndarray]) -> np.ndarray:
    """The parts are relative to the computed signal, and the exact one may be smaller by as much."""
    total = np.nan_to_num(np.sum(list(parts.values()), axis=0), nan=np.inf, posinf=np.inf)
    return np.asarray(total / (1 - np.minimum(total, 0.5)))


def _negativity(response: np.ndarray) -> str | None:
    """In a range that holds no line the absorption's maximum is no measure, but the dispersion still is."""
    depth = response.real.min() / max(response.real.max(), 0.3 * np.abs(response).max(), 1e-300)
    return f"the absorption falls to {depth:.1%} of its height" if depth < -NEGATIVE else None


def _instability(plan: Plan, outcome: Outcome) -> str | None:
    """Negative absorption is an error of at least its own size, unless the job gives a bath that is not physical."""
    if outcome.response.unstable or not np.isfinite(outcome.response.values).all():
        return UNSTABLE.format("c(t) grows")
    values = outcome.response.values[plan.readout.absorption]
    absorption, symptom = values.real, _negativity(values)
    if symptom and outcome.selection is not None:
        given = any(isinstance(part.density, Exponentials) for part in plan.job.bath.parts)
        small = -absorption[absorption < 0].sum() <= plan.spectrum.tolerance * np.abs(absorption).sum()
        if given or small or outcome.selection.ending != "met":
            return None
    return symptom and UNSTABLE.format(symptom)


def _shortfall(session: Session, plan: Plan, selection: Selection | None, parts: dict[str, np.ndarray]) -> str | None:
    totals, tolerance = _total(parts), plan.spectrum.tolerance
    worst = int(np.argmax(totals))
    if totals[worst] <= tolerance:
        return None
    source = max(parts, key=lambda name: np.nan_to_num(parts[name][worst], nan=np.inf))
    start = (
        f"The error of {plan.readout.names[worst]} may be {totals[worst]:.1e}, above the tolerance of {tolerance:g}."
    )
    if source == "truncation" and selection is not None and selection.ending == "memory":
        advice = (
            f"The hierarchy stopped at {selection.levels[-1].rows:,} rows, because the next would not fit into "
            f"{amount(session.memory)} for each rank. Give it more memory (--max-memory) or nodes, raise "
            "spectrum.tolerance, or add a broadening."
        )
    elif source == "bath" and plan.baths.warnings:
        advice = plan.baths.warnings[-1]
    else:
        advice = {
            "bath": "Most of it comes from the bath. Leave out bath.pade_terms and bath.fit, or widen the range.",
            "truncation": "The hierarchy does not settle. Add a broadening, or raise spectrum.tolerance.",
            "disorder": "Most of it is sampling noise. Raise disorder.samples, or leave it out.",
            "transform": "Most of it comes from the transform. Leave out solver.t_max and solver.dt, add a broadening, "
            "or let spectrum.range take in the lines.",
        }.get(source, "Most of it comes from the solver. Try another solver.method, or add a broadening.")
    return f"{start} {advice}"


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
    for index, name in enumerate(readout.names):
        columns |= {f"estimate_{name}": estimates[:, index], f"change_{name}": changes[:, index]}
    return columns


def _final_rule(plan: Plan, selection: Selection | None) -> dict[str, float]:
    if selection is None or plan.job.hierarchy.truncation == "adaptive":
        return {}
    rule = selection.rule
    return {"max_energy": rule.max_energy} if rule.max_energy is not None else {"depth": rule.depth or 0}
