"""Absorption and emission, the two sides of a job, in turn; and their results as one. Collective."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

from hpc_hops.bath.emitting import emitting, like_side
from hpc_hops.driver.evaluate import evaluate
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.session import Session
from hpc_hops.driver.settle import Settled, settle
from hpc_hops.io.results.contents import Emission
from hpc_hops.model.job import Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.signals import wants_emission
from hpc_hops.result import Result
from hpc_hops.runtime.failure import on_root

ABSORBED = "absorption/result"  # In a checkpoint that is written during the emission.
WORST_FIRST = ("not converged", "approximate", "fixed", "converged")


@dataclass(frozen=True, eq=False)
class Side:
    """The theory of excitons has only a `plan`. A result that has come from a checkpoint has nothing beside it."""

    result: Result
    settled: Settled | None = None
    plan: Plan | None = None


def settle_sides(session: Session, notes: tuple[str, ...], earlier: Sequence[Side] = ()) -> list[Side]:
    """The absorption, and the emission if the job wants any. `earlier` are those of the job at other parameters."""
    job, saved, before = session.job, session.saved, [*earlier, None, None]
    if not wants_emission(job.spectrum):
        return [_settle(session, notes, before[0])]
    from hpc_hops.io.results.read import from_image
    from hpc_hops.io.results.write import as_image

    if saved is not None and ABSORBED in saved:
        first = Side(Result(**vars(from_image(saved.read(ABSORBED), job))))
        if "plan/strength" not in saved:
            session.start_afresh("an earlier version chose the rows and samples of the emission, so that begins anew")
    else:
        session.progress.line("absorption")
        first = _settle(session, notes, before[0])
    session.progress.line("emission")

    def kept() -> dict:
        return {ABSORBED: as_image(first.result)} if session.world.rank == 0 else {}

    with session.turned_to(on_root(session.world, partial(emitting, job))), session.keeping(kept):
        return [first, _settle(session, notes, before[1])]


def evaluate_side(
    session: Session, notes: tuple[str, ...], side: Side, job: Job, wanted: Collection[str] = (), solving: bool = True
) -> Result:
    """`job` is that of the side but for its numbers. The other arguments are those of `evaluate`."""
    with session.turned_to(like_side(side.result.job, job)):
        if side.settled is None:
            from hpc_hops.driver.approximate import approximate

            return approximate(session, notes, (side.result, side.plan) if side.plan else None)[0]
        return evaluate(session, side.settled, wanted, solving)


def combined(job: Job, results: Sequence[Result]) -> Result:
    """If a side is not converged, its reason is the last warning."""
    if len(results) == 1:
        return results[0]
    absorbed, emitted = results
    assert emitted.emission is not None
    worse, better = sorted(results, key=lambda result: WORST_FIRST.index(result.status))
    own = {item.name: getattr(emitted, item.name) for item in fields(Emission) if hasattr(emitted, item.name)}
    estimated = absorbed.error_estimates and emitted.error_estimates
    warnings = [*(warning for warning in better.warnings if warning not in worse.warnings[-1:]), *worse.warnings]
    return replace(
        absorbed,
        job=job,
        status=worse.status,
        signals=absorbed.signals | emitted.signals,
        error_estimates=absorbed.error_estimates | emitted.error_estimates if estimated else {},
        other_estimates=absorbed.other_estimates | emitted.other_estimates if estimated else {},
        error_parts=absorbed.error_parts | emitted.error_parts,
        sites=absorbed.sites | emitted.sites,
        derivatives=absorbed.derivatives | emitted.derivatives,
        ranks=emitted.ranks,
        timings=emitted.timings,
        warnings=tuple(dict.fromkeys(warnings)),
        versions={},
        emission=replace(emitted.emission, **own),
    )


def _settle(session: Session, notes: tuple[str, ...], earlier: Side | None) -> Side:
    if session.job.solver.method == EXCITONS:
        from hpc_hops.driver.approximate import approximate

        result, plan = approximate(session, notes)
        return Side(result, plan=plan)
    # Exponents with partners do not serve for T = 0, nor the reverse.
    usable = earlier is not None and earlier.result.job.bath.temperature == session.job.bath.temperature
    before = earlier.settled if earlier and usable else None
    if session.job.spectrum.by_site:
        from hpc_hops.driver.shares import settle_with_shares

        return Side(*settle_with_shares(session, notes, before))
    settled = settle(session, notes, before)
    return Side(settled.result, settled)
