"""The derivatives of a prepared model: by the adjoint where that serves, and otherwise by differences. Collective."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.calculation.calculation import Calculation
from hpc_hops.calculation.compute import compute
from hpc_hops.errors import InputError
from hpc_hops.io.job.keys import key_of, line_width, nature_of, needs_unreduced, with_keys
from hpc_hops.io.job.parameters import Parameters, aggregate_with, site_energies_of
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.couplings import coupling_slopes, off_diagonal
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Job
from hpc_hops.runtime.memory import TRIFLE, amount
from hpc_hops.runtime.runtime import Runtime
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


def variables_of(job: Job, prepared: ResultData, names: object, runtime: Runtime) -> list[Variable]:
    """Return the parameters with these names, or refuse them."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{job.source}: derivatives must be names, such as ["site_energies"], not {shown(names)}.')
    width = line_width(job, prepared.absorption + 1j * prepared.dispersion)
    variables = runtime.on_root(lambda: [_variable(job, name, width) for name in sorted(set(names))])
    sizes = {each.name: each.values.size for each in variables}
    sizes |= {COUPLINGS: job.aggregate.sites**2} if _moves_couplings(job, sizes) else {}
    numbers = sum(sizes.values()) * len(job.spectrum.signals) * len(job.spectrum.frequencies)
    if VALUE_BYTES * numbers > max(runtime.spare_memory(), TRIFLE):
        raise InputError(
            f"{job.source}: these derivatives need {amount(VALUE_BYTES * numbers)} on each rank, which is more than is "
            "free. Ask for fewer, or lower spectrum.points."
        )
    return variables


def _moves_couplings(job: Job, names: Collection[str]) -> bool:
    return DIPOLES in names and job.aggregate.point_dipoles is not None


def differentiate(
    calculation: Calculation, job: Job, variables: Sequence[Variable], solving: bool, runtime: Runtime
) -> ResultData:
    """Return the result for a job with its derivatives. Without `solving`, the job is the calculation's own."""
    names, served = [each.name for each in variables], calculation.adjoint_parameters
    # The adjoint holds the couplings fixed as it moves the dipoles. The chain rule adds what computed couplings do.
    by_adjoint = {name for name in names if name in served}
    if _moves_couplings(job, by_adjoint):
        by_adjoint = by_adjoint | {COUPLINGS} if COUPLINGS in served else by_adjoint - {DIPOLES}
    result = calculation.evaluate(job, runtime, sorted(by_adjoint), solving)
    found = {signal: dict(result.derivatives.get(signal, {})) for signal in result.signals}
    if _moves_couplings(job, by_adjoint):
        fields = coupling_slopes(job.aggregate)
        for each in found.values():
            each[DIPOLES] = each[DIPOLES] + fields @ (each[COUPLINGS] if COUPLINGS in names else each.pop(COUPLINGS))

    @cache
    def unreduced() -> Calculation:
        observable = calculation.observable
        return compute(replace(observable, job=replace(_without_shares(observable.job), unreduced=True)), runtime)

    for variable in (each for each in variables if each.name not in by_adjoint):
        own = unreduced() if served and needs_unreduced(job, [variable.name]) else calculation
        for signal, slopes in zip(found, _differences(own, _without_shares(job), variable, runtime), strict=True):
            found[signal][variable.name] = slopes
    return replace(result, derivatives=found)


def _without_shares(job: Job) -> Job:
    return replace(job, spectrum=replace(job.spectrum, by_site=False))


def _differences(calculation: Calculation, job: Job, variable: Variable, runtime: Runtime) -> Reals:
    """Return central differences, as signals × the variable's shape × frequencies."""

    def signals(values: Reals) -> Reals:
        moved = runtime.on_root(partial(variable.job_at, job, values))
        return np.array(list(calculation.evaluate(moved, runtime).signals.values()))

    shape, is_symmetric = variable.values.shape, variable.name == COUPLINGS
    slopes = np.zeros((len(calculation.result.signals), *shape, len(job.spectrum.frequencies)))
    for place in np.ndindex(shape):
        if is_symmetric and place[0] >= place[1]:
            continue
        step, entries = STEP * variable.scales[place], np.zeros(shape, bool)
        entries[place] = True
        if is_symmetric:
            entries |= entries.T
        difference = signals(variable.values + step * entries) - signals(variable.values - step * entries)
        slopes[:, entries] = (difference / (2 * step))[:, None]
    return slopes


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
