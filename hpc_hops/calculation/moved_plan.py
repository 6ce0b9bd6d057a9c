"""The plan of a converged calculation, for the same job with other numbers. Collective.

Its model keeps the Hamiltonian that it was made with, and its exponents follow any change of the baths smoothly.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.coupled import Coupling, couplings_of
from hpc_hops.bath.fit.continuation import Continuation
from hpc_hops.errors import InputError
from hpc_hops.hierarchy.ladder_terms import make_ladder_terms
from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.model.exponents import Exponents, joined, static_exponent
from hpc_hops.model.job import Job
from hpc_hops.observables.observable import Observable
from hpc_hops.planning.plan import Plan, make_plan
from hpc_hops.runtime.runtime import Runtime


def moved_plan(
    before: Plan, observable: Observable, continuation: Callable[[], Continuation], runtime: Runtime
) -> Plan:
    job = observable.job
    changed = before.job.differences(job) - {"aggregate"}
    if not changed:
        return replace(before, observable=observable)
    model, baths = before.model, before.baths
    if "bath" in changed or ("disorder" in changed and before.freezes_disorder):
        modes, exponents = runtime.on_root(lambda: _continued(before, job, continuation()))
        model = _with_weights(replace(model, prefactors=modes.prefactors, rates=modes.rates), job)
        baths = replace(baths, exponents=exponents)
    # The baths are copied even if they are the same, which tells `is_same_model` that something else has changed.
    plan = make_plan(observable, replace(baths), not before.freezes_disorder, like=before)
    if not np.array_equal(plan.model.pairs, model.pairs):
        raise InputError(f"{job.source}: other couplings are disordered now than before. Prepare it anew.")
    return replace(plan, basis=replace(plan.basis, model=model))


def is_same_model(moved: Plan, before: Plan) -> bool:
    """Say whether nothing has changed on which the error estimate of the plan `before` depends."""
    names = "hamiltonian", "dipoles", "positions", "magnetic_dipoles"
    pairs = ((getattr(moved.job.aggregate, name), getattr(before.job.aggregate, name)) for name in names)
    return moved.baths is before.baths and all(np.array_equal(*pair) for pair in pairs)


def _continued(plan: Plan, job: Job, continuation: Continuation) -> tuple[Exponents, tuple[Exponents, ...]]:
    """Return the modes of the plan's model for the job's baths, and each channel's exponents without the disorder's."""
    model, channels = plan.model, channels_of(job)
    pairs = itertools.zip_longest(channels.operators, plan.channels.operators)
    if not all(new and old and new.has_entries_of(old) for new, old in pairs):
        raise InputError(
            f"{job.source}: its baths or its disorder now act on other sites than before. Prepare it anew."
        )
    # For each channel, the numbers of the modes of each of its copies.
    bounds = np.searchsorted(channels.of_baths[model.ladder_terms.mode_baths], np.arange(1, len(channels.densities)))
    numbers, copies = np.split(np.arange(len(model.rates)), bounds), np.bincount(channels.of_baths)
    modes = [own.reshape(count, -1) for own, count in zip(numbers, copies, strict=True)]

    variances = channels.variances if plan.freezes_disorder else np.zeros_like(channels.variances)
    before = [Exponents(model.prefactors[own[0]], model.rates[own[0]]) for own in modes]
    moved = continuation.exponents(job, before, (plan.frozen_variances, variances))
    prefactors, rates = model.prefactors.copy(), model.rates.copy()
    for own, exponents in zip(modes, moved, strict=True):
        prefactors[own], rates[own] = exponents.prefactors, exponents.rates
    each = list(zip(moved, variances, strict=True))
    without_disorder = {pair: joined([pair[0], static_exponent(-pair[1])]) for pair in set(each)}
    return Exponents(prefactors, rates), tuple(without_disorder[pair] for pair in each)


def _with_weights(model: HierarchyModel, job: Job) -> HierarchyModel:
    """Return the model with the weights that the job's general baths have on the sites."""
    channels = channels_of(job)
    if not channels.operators:
        return model
    couplings = [Coupling.on_site(site) for site in range(channels.sites)]
    couplings += [coupling for operators in channels.operators for coupling in couplings_of(operators)]
    return replace(model, ladder_terms=make_ladder_terms(couplings, model.ladder_terms.mode_baths, model.sites))
