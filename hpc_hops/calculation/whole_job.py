"""Every observable of a job, one after the other. Collective."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hpc_hops.calculation.calculation import Calculation
from hpc_hops.calculation.compute import compute
from hpc_hops.calculation.exact import ExactCalculation
from hpc_hops.io.results.read import from_image
from hpc_hops.io.results.write import as_image
from hpc_hops.model.job import Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.observables.observable import Observable
from hpc_hops.observables.registry import kinds_of
from hpc_hops.planning.memory import bytes_of_results, refuse_unpreparable
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.task import Arrays


def compute_job(job: Job, runtime: Runtime, earlier: Sequence[Calculation] = ()) -> list[Calculation]:
    """Return a calculation for each observable. The `earlier` ones are those of the same job at other parameters."""
    runtime = replace(runtime, reserved=bytes_of_results(job))
    refuse_unpreparable(job, runtime.spare_memory())
    kinds, calculations = kinds_of(job), []
    for kind, before in itertools.zip_longest(kinds, earlier):
        observable, name = kind.of(job, runtime.on_root), f"{kind.name}/result"
        if runtime.saved is not None and name in runtime.saved:
            calculation = Calculation(observable, from_image(runtime.saved.read(name), job))
        else:
            if len(kinds) > 1:
                runtime.log_step(kind.name)
            calculation = _compute(observable, runtime, before)
        calculations.append(calculation)
        runtime = runtime.saving(partial(_finished, name, calculation, runtime.comm.rank))
    return calculations


def _compute(observable: Observable, runtime: Runtime, earlier: Calculation | None) -> Calculation:
    """The two rarer ways are imported only where they are used, since every rank pays for each import."""
    job = observable.job
    if runtime.saved is not None and "plan/window" not in runtime.saved:  # Nothing of this observable has been saved.
        runtime.checkpointer.finish_reading()
    if job.solver.method == EXCITONS:
        from hpc_hops.calculation.redfield import compute_redfield

        return compute_redfield(observable, runtime)
    # The exponents of one temperature do not serve for another.
    if not isinstance(earlier, ExactCalculation) or earlier.observable.job.bath.temperature != job.bath.temperature:
        earlier = None
    if job.spectrum.by_site:
        from hpc_hops.calculation.site_shares import compute_with_shares

        return compute_with_shares(observable, runtime, earlier)
    return compute(observable, runtime, earlier)


def _finished(name: str, calculation: Calculation, rank: int) -> Arrays:
    return {name: as_image(calculation.result)} if rank == 0 else {}
