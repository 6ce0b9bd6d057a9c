"""The spectra of a settled job at other parameters, with nothing chosen again. Collective."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.coupled import Coupling, couplings_of
from hpc_hops.bath.frozen import frozen
from hpc_hops.driver.plan import Plan, make_plan
from hpc_hops.driver.session import Session
from hpc_hops.driver.settle import Settled
from hpc_hops.driver.sizes import refuse_recoupling
from hpc_hops.driver.solve import Outcome, machine_of, respond
from hpc_hops.driver.verdict import judge_elsewhere, judge_outcome, make_result
from hpc_hops.errors import InputError
from hpc_hops.hierarchy.build import build_matrix, size_of
from hpc_hops.hierarchy.matrix import Matrix
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.hierarchy.rungs import Rungs, make_rungs
from hpc_hops.io.job.document import digest_of, job_document
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.forms import shares_of
from hpc_hops.model.job import DIPOLES, Job
from hpc_hops.model.readout import readout_of
from hpc_hops.result import Result
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.groups import Groups, split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.solvers.interface import Aim
from hpc_hops.solvers.options import watching

# Where a solver stops depends on the parameters, so the spectrum jumps by about its error. At this error a difference
# quotient over a thousandth of a line width still has three digits.
SMOOTH = 1e-7


def evaluate(session: Session, settled: Settled, wanted: Collection[str] = (), solving: bool = True) -> Result:
    """The session's job is the settled one but for its numbers. The result has the derivatives by the `wanted`
    parameters, which the adjoint must serve. Without `solving` its signals are still the settled ones.

    A keeps its origin and its closure, so it is linear in H. New site energies only move its diagonal.
    """
    job, world, kept = session.job, session.world, settled.outcome
    plan = settled.plan if job is settled.plan.job else _plan_at(session, settled)
    with destroying(split(world, kept.groups)) as groups:
        with session.timing("assembly"):
            matrices = tuple(_reassembled(session, plan, settled.plan, matrix, groups) for matrix in kept.matrices)
        result = _solved(session, settled, plan, groups, matrices) if solving else settled.result
        sharing = job.spectrum.by_site and solving
        if not (wanted or sharing):
            return result
        # They bring in the sweep's lanes and the cooling.
        from hpc_hops.driver.adjoints import by_adjoint
        from hpc_hops.driver.shares import shared_out

        found = by_adjoint(session, plan, groups, matrices, kept.ladder, result.counts, {*wanted, *[DIPOLES] * sharing})
    result = replace(result, warnings=(*found.warnings, *result.warnings))
    if sharing:
        result = shared_out(result, shares_of(job.aggregate, found.arrays[DIPOLES]))
    if result.other_estimates:  # These are the settled parameters, so the shares' estimates hold too.
        result = replace(result, other_estimates=settled.result.other_estimates | result.other_estimates)
    names = enumerate(result.signals)
    return replace(
        result, derivatives={signal: {name: found.by(name)[i] for name in wanted} for i, signal in names if wanted}
    )


def _solved(session: Session, settled: Settled, plan: Plan, groups: Groups, matrices: tuple[Matrix, ...]) -> Result:
    job, before, kept = plan.job, settled.plan.job, settled.outcome
    shifts = np.diag(job.aggregate.hamiltonian) - np.diag(before.aggregate.hamiltonian)
    with watching(job.solver.petsc_options, session.world) as unused, ExitStack() as stack:
        with session.timing("assembly"):
            operators = [stack.enter_context(destroying(make_operator(groups.comm, each, shifts))) for each in matrices]
        response = respond(session, plan, operators, groups, kept.selection, kept.ladder, _aim(kept))[0]
    outcome = replace(kept, response=response, matrices=matrices).with_warnings(unused)
    arrays = (
        (getattr(each.aggregate, name) for each in (job, before))
        for name in ("hamiltonian", "dipoles", "positions", "magnetic_dipoles")
    )
    if plan.baths is settled.plan.baths and all(np.array_equal(*pair) for pair in arrays):
        verdict = partial(judge_outcome, session, plan, outcome)
    else:
        verdict = partial(judge_elsewhere, plan, outcome, settled.result)
    return make_result(session, plan, outcome, verdict, settled.notes)


def _plan_at(session: Session, settled: Settled) -> Plan:
    """Its model has the H that it was made with, and exponents that have followed the job's baths and disorder."""
    job, before = session.job, settled.plan
    # New energies or couplings may break the symmetry by which a signal vanished.
    readout = on_root(session.world, partial(readout_of, job))
    old, new = (job_document(each) for each in (before.job, job))
    changed = {
        name for name in ("bath", "disorder", "spectrum") if digest_of(old.get(name, 0)) != digest_of(new.get(name, 0))
    }
    if job.has_correlation_length and not np.array_equal(before.job.aggregate.positions, job.aggregate.positions):  # type: ignore[arg-type]
        changed |= {"bath", "disorder"}
    if not changed:
        return replace(before, job=job, readout=readout)
    sampled, model, baths = before.deviations is not None, before.model, replace(before.baths)
    if "bath" in changed or ("disorder" in changed and before.disorder_is_exponent):
        modes, exponents = on_root(session.world, partial(_followed, settled, job))
        model = replace(model, prefactors=modes.prefactors, rates=modes.rates, rungs=_rungs_of(job, before))
        baths = replace(baths, exponents=exponents)
    plan = make_plan(job, readout, baths, sampled, before)
    if not np.array_equal(plan.model.pairs, model.pairs):
        raise InputError(f"{job.source}: other couplings are disordered now than before. Prepare it anew.")
    return replace(plan, model=model)


def _followed(settled: Settled, job: Job) -> tuple[Exponents, tuple[Exponents, ...]]:
    """The modes of the model, and the exponents of each channel without those of the disorder."""
    plan, model, channels = settled.plan, settled.plan.model, channels_of(job)
    pairs = itertools.zip_longest(channels.operators, plan.channels.operators)
    if not all(new and old and new.has_entries_of(old) for new, old in pairs):
        raise InputError(
            f"{job.source}: its baths or its disorder now act on other sites than before. Prepare it anew."
        )
    bounds = np.searchsorted(channels.of_baths[model.rungs.mode_baths], np.arange(1, len(channels.densities)))
    copies = np.bincount(channels.of_baths)
    modes = [
        own.reshape(count, -1) for own, count in zip(np.split(np.arange(len(model.rates)), bounds), copies, strict=True)
    ]
    old, new = (each.variances * plan.disorder_is_exponent for each in (plan.channels, channels))
    before = [Exponents(model.prefactors[own[0]], model.rates[own[0]]) for own in modes]
    moved = settled.follower.exponents(job, before, (old, new))
    prefactors, rates = model.prefactors.copy(), model.rates.copy()
    for own, exponents in zip(modes, moved, strict=True):
        prefactors[own], rates[own] = exponents.prefactors, exponents.rates
    bare = {pair: joined([pair[0], frozen(-pair[1])]) for pair in set(zip(moved, new, strict=True))}
    return Exponents(prefactors, rates), tuple(bare[pair] for pair in zip(moved, new, strict=True))


def _rungs_of(job: Job, before: Plan) -> Rungs:
    """Those of the plan's model, with the weights that the job has now."""
    rungs, channels = before.model.rungs, channels_of(job)
    if not channels.operators:
        return rungs
    couplings = [
        *map(Coupling.on_site, range(channels.sites)),
        *itertools.chain(*map(couplings_of, channels.operators)),
    ]
    return make_rungs(couplings, rungs.mode_baths, before.model.sites)


def _aim(outcome: Outcome) -> Aim:
    """The jumps of different samples do not come together, so each may be larger."""
    samples = int(outcome.ladder.effort.counts.min()) if outcome.ladder and outcome.ladder.effort else 1
    counts = {} if outcome.ladder else outcome.response.counts
    return Aim(SMOOTH * math.sqrt(samples), int(counts.get("products", 0)), int(counts.get("cooled_vectors", 0)))


def _reassembled(session: Session, plan: Plan, before: Plan, matrix: Matrix, groups: Groups) -> Matrix:
    """The same rows with the plan's exponents and the V_nm of its job. A coupling that was zero has no place in the
    matrix, so all is redone."""
    model = plan.model.with_couplings(plan.job.aggregate.hamiltonian)
    if plan.model is before.model and np.array_equal(model.couplings, plan.model.couplings):
        return matrix
    refuse_recoupling(plan, size_of(groups.comm, matrix, model), machine_of(session), groups.count)
    return build_matrix(groups.comm, model, matrix.members, plan.job.hierarchy, closing=plan.model)
