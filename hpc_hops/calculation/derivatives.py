"""The derivatives of a prepared model: by the adjoint where that serves, and otherwise by differences. Collective."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.calculation.calculation import Calculation
from hpc_hops.calculation.compute import compute
from hpc_hops.calculation.exact import ExactCalculation
from hpc_hops.errors import InputError
from hpc_hops.io.job.keys import parameter_named
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.job import COUPLINGS, DIPOLES, Job
from hpc_hops.model.parameters import Parameter, line_width
from hpc_hops.runtime.memory import NEGLIGIBLE_BYTES, format_bytes
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.wording import shown

STEP = 2e-3  # Of a parameter's scale. A central difference is then off by 1e-6, and by 1e-4 through the solver's jumps.
VALUE_BYTES = 100  # For each number of the outcome, with the complex sums that lead to it.


@dataclass(frozen=True, eq=False)
class Variable:
    """A parameter under the name that the user gave it, with the step by which each of its entries is differenced."""

    name: str
    parameter: Parameter
    steps: Reals


def variables_of(job: Job, prepared: ResultData, names: object, runtime: Runtime) -> list[Variable]:
    """Return the parameters with these names, or refuse them."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{job.source}: derivatives must be names, such as ["site_energies"], not {shown(names)}.')
    width = line_width(job, prepared.absorption + 1j * prepared.dispersion)
    variables = runtime.on_root(lambda: [_variable(job, name, width) for name in sorted(set(names))])
    sizes = {each.name: each.steps.size for each in variables}
    sizes |= {COUPLINGS: job.aggregate.sites**2} if _moves_couplings(job, sizes) else {}
    numbers = sum(sizes.values()) * len(job.spectrum.signals) * len(job.spectrum.frequencies)
    if VALUE_BYTES * numbers > max(runtime.spare_memory(), NEGLIGIBLE_BYTES):
        raise InputError(
            f"{job.source}: these derivatives need {format_bytes(VALUE_BYTES * numbers)} on each rank, which is more "
            "than is free. Ask for fewer, or lower spectrum.points."
        )
    return variables


def _moves_couplings(job: Job, names: Collection[str]) -> bool:
    return DIPOLES in names and job.aggregate.coupling_rule is not None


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
        fields = job.aggregate.coupling_slopes()
        for each in found.values():
            each[DIPOLES] = each[DIPOLES] + fields @ (each[COUPLINGS] if COUPLINGS in names else each.pop(COUPLINGS))

    @cache
    def unreduced() -> Calculation:
        observable = calculation.observable
        return compute(replace(observable, job=replace(_without_shares(observable.job), unreduced=True)), runtime)

    for variable in (each for each in variables if each.name not in by_adjoint):
        is_reduced = isinstance(calculation, ExactCalculation) and variable.parameter.needs_unreduced(job)
        own = unreduced() if is_reduced else calculation
        for signal, slopes in zip(found, _differences(own, _without_shares(job), variable, runtime), strict=True):
            found[signal][variable.name] = slopes
    return replace(result, derivatives=found)


def _without_shares(job: Job) -> Job:
    return replace(job, spectrum=replace(job.spectrum, by_site=False))


def _differences(calculation: Calculation, job: Job, variable: Variable, runtime: Runtime) -> Reals:
    """Return central differences, as signals × the variable's shape × frequencies."""

    def signals(numbers: Reals) -> Reals:
        moved = runtime.on_root(partial(variable.parameter.applied, job, numbers))
        return np.array(list(calculation.evaluate(moved, runtime).signals.values()))

    values = variable.parameter.value(job)
    shape, is_symmetric = values.shape, variable.name == COUPLINGS
    slopes = np.zeros((len(calculation.result.signals), *shape, len(job.spectrum.frequencies)))
    for place in np.ndindex(shape):
        if is_symmetric and place[0] >= place[1]:
            continue
        step, entries = variable.steps[place], np.zeros(shape, bool)
        entries[place] = True
        if is_symmetric:
            entries |= entries.T
        difference = signals(values + step * entries) - signals(values - step * entries)
        slopes[:, entries] = (difference / (2 * step))[:, None]
    return slopes


def _variable(job: Job, name: str, width: float) -> Variable:
    place = f"{job.source}: derivatives"
    parameter = parameter_named(job, name, place)
    shape = parameter.value(job).shape
    scales = [parameter.sensitivity(job, entry, width, place).scale for entry in np.ndindex(shape)]
    return Variable(name, parameter, STEP * np.reshape(scales, shape))
