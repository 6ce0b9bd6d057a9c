"""The derivatives of a prepared model: by the adjoint where that serves, and otherwise by differences. Collective."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.driver.evaluate import evaluate
from hpc_hops.driver.session import Session
from hpc_hops.driver.settle import settle
from hpc_hops.driver.sides import Side, evaluate_side
from hpc_hops.errors import InputError
from hpc_hops.io.job.keys import key_of, line_width, nature_of, needs_unreduced, with_keys
from hpc_hops.io.job.parameters import Parameters, aggregate_with, site_energies_of
from hpc_hops.model.couplings import coupling_slopes, off_diagonal
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Job
from hpc_hops.result import Result
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.memory import TRIFLE, amount
from hpc_hops.solvers.adjoint import serves
from hpc_hops.wording import shown

STEP = 2e-3  # Of a parameter's scale. A central difference is then off by 1e-6, and by 1e-4 through the solver's jumps.
VALUE_BYTES = 100  # For each number of the outcome, with the complex sums that lead to it.


@dataclass(frozen=True, eq=False)
class Variable:
    """A parameter with these `values`, of which `job_at` gives the job with others. `scales` are as in a `Nature`."""

    name: str
    values: Reals
    scales: Reals
    job_at: Callable[[Job, Reals], Job]


def variables_of(session: Session, prepared: Result, names: object) -> list[Variable]:
    """For the session's job."""
    job, names = session.job, [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{job.source}: derivatives must be names, such as ["site_energies"], not {shown(names)}.')
    width = line_width(job, prepared.absorption + 1j * prepared.dispersion)
    variables = on_root(session.world, lambda: [_variable(job, name, width) for name in sorted(set(names))])
    sizes = {each.name: each.values.size for each in variables}
    sizes |= {COUPLINGS: job.aggregate.sites**2} if _moves_couplings(job, sizes) else {}
    numbers = sum(sizes.values()) * len(job.spectrum.signals) * len(job.spectrum.frequencies)
    if VALUE_BYTES * numbers > max(session.spare(), TRIFLE):
        raise InputError(
            f"{job.source}: these derivatives need {amount(VALUE_BYTES * numbers)} on each rank, which is more than is "
            "free. Ask for fewer, or lower spectrum.points."
        )
    return variables


def served(side: Side, name: str) -> bool:
    """Whether the adjoint gives this derivative."""
    plan = side.settled.plan if side.settled else None
    return plan is not None and serves(name, plan.readout.emits)


def _moves_couplings(job: Job, names: Collection[str]) -> bool:
    return DIPOLES in names and job.aggregate.point_dipoles is not None


def differentiate(
    session: Session, notes: tuple[str, ...], side: Side, variables: Sequence[Variable], solving: bool
) -> Result:
    """The side at the session's job. Without `solving` that is its own, and it keeps its signals.

    The adjoint holds the couplings fixed as it moves the dipoles. The chain rule adds what computed ones do.
    """
    job, names = session.job, [each.name for each in variables]
    wanted = [name for name in names if served(side, name)]
    if _moves_couplings(job, wanted):
        wanted = sorted({*wanted, COUPLINGS} if served(side, COUPLINGS) else {*wanted} - {DIPOLES})
    if solving:
        result = evaluate_side(session, notes, side, job, wanted)
    else:
        with session.turned_to(side.result.job):
            result = evaluate(session, side.settled, wanted, False) if side.settled else side.result
        result = copy.deepcopy(result, {id(part): part for part in (result.job, result.exponents)})
    found = {signal: dict(result.derivatives.get(signal, {})) for signal in result.signals}
    if _moves_couplings(job, wanted):
        fields = coupling_slopes(job.aggregate)
        for each in found.values():
            each[DIPOLES] = each[DIPOLES] + fields @ (each[COUPLINGS] if COUPLINGS in names else each.pop(COUPLINGS))
    plain = replace(job, spectrum=replace(job.spectrum, by_site=False))

    @cache
    def unreduced() -> Side:
        with session.turned_to(
            replace(side.result.job, spectrum=replace(side.result.job.spectrum, by_site=False), unreduced=True)
        ):
            settled = settle(session, notes)
        return Side(settled.result, settled)

    def signals(variable: Variable, values: Reals) -> Reals:
        own = unreduced() if side.settled and needs_unreduced(job, [variable.name]) else side
        there = on_root(session.world, partial(variable.job_at, plain, values))
        return np.array(list(evaluate_side(session, notes, own, there).signals.values()))

    for variable in (each for each in variables if each.name not in wanted):
        slopes = np.zeros((len(found), *variable.values.shape, len(job.spectrum.frequencies)))
        for place in np.ndindex(variable.values.shape):
            if variable.name != COUPLINGS or place[0] < place[1]:
                step, entries = STEP * variable.scales[place], np.zeros(variable.values.shape, bool)
                entries[place] = entries[place[::-1] if variable.name == COUPLINGS else place] = True
                above, below = (signals(variable, variable.values + sign * step * entries) for sign in (1, -1))
                slopes[:, entries] = ((above - below) / (2 * step))[:, None]
        for signal, own in zip(found, slopes, strict=True):
            found[signal][variable.name] = own
    return replace(result, derivatives=found)


def _variable(job: Job, name: str, width: float) -> Variable:
    aggregate, place = job.aggregate, f"{job.source}: derivatives"
    arrays = {
        SITE_ENERGIES: site_energies_of(job),
        COUPLINGS: off_diagonal(aggregate.hamiltonian),
        DIPOLES: aggregate.dipoles,
    }
    if name in arrays:
        scale = np.abs(aggregate.dipoles).max() if name == DIPOLES else width
        return Variable(name, arrays[name], np.full(arrays[name].shape, scale), partial(_with_array, name))
    key = key_of(job, name, place)
    scales = [nature_of(job, key, index, width, place).scale for index in range(key.values.size)]
    return Variable(name, key.values, np.reshape(scales, key.values.shape), partial(_with_key, key.path))


def _with_array(name: str, job: Job, values: Reals) -> Job:
    return replace(job, aggregate=aggregate_with(job, Parameters(**{name: values})))


def _with_key(path: str, job: Job, values: Reals) -> Job:
    return with_keys(job, {path: values})
