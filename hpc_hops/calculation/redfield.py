"""solver.method = "excitons": Redfield theory by itself, with the exact α(t) and no hierarchy. Collective."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.bath import redfield
from hpc_hops.bath.fit.baths import FittedBaths
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.bath.surrogate.window import WindowErrors
from hpc_hops.calculation.adjoints import with_site_shares
from hpc_hops.calculation.calculation import Calculation
from hpc_hops.ensemble.averaging import Averaging, first_round
from hpc_hops.ensemble.choice import ensemble_of
from hpc_hops.ensemble.ensemble import REDFIELD, Levels
from hpc_hops.ensemble.importance import with_importance
from hpc_hops.ensemble.samplers import RedfieldSampler
from hpc_hops.ensemble.summation import SampleRange, sum_over
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.budget import DISORDER, WINDOW, budget_of
from hpc_hops.model.forms import forms_of
from hpc_hops.model.job import DIPOLES, Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.window import CLOSED
from hpc_hops.numerics.sobol import REPLICAS
from hpc_hops.observables.observable import Observable
from hpc_hops.planning.distribution import Samples
from hpc_hops.planning.plan import Plan, make_plan
from hpc_hops.planning.window import MOST_WINDOWS
from hpc_hops.runtime.checkpointer import Checkpointer
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.solvers.interface import Response

WARNING = (
    "This is Redfield theory, which is approximate, and its error is not known. For the exact spectrum leave out "
    "solver.method; `hpc-hops compare` then shows the difference."
)
MOST_VALUES = 2**22  # A window that needs more values of the excitons' line shapes is not used, to bound the memory.
# The samples may cost some seconds of one core. Less noise would take longer than the exact spectrum does, and would be
# far below the error of the theory itself.
MOST_WORK = 8e9
FEWEST_SAMPLES = 8 * REPLICAS  # So many are allowed, whatever they cost.


@dataclass(frozen=True, eq=False)
class RedfieldCalculation(Calculation):
    """Its `plan` has no exponents, since nothing is fitted. An evaluation keeps its window and its samples."""

    plan: Plan

    def evaluate(self, job: Job, runtime: Runtime, wanted: Collection[str] = (), solving: bool = True) -> ResultData:
        if not solving:
            return self.result
        return compute_redfield(self.observable.at(job, runtime.on_root), runtime, self).result


def compute_redfield(
    observable: Observable, runtime: Runtime, earlier: RedfieldCalculation | None = None
) -> RedfieldCalculation:
    job, comm = observable.job, runtime.comm
    with runtime.timings.phase("bath"):
        surrogate = observable.bath_problem.surrogate(window_share=budget_of(job).share(WINDOW))
        plan = _plan(observable, surrogate, math.inf)
    with runtime.timings.phase("solve"):
        if not plan.is_sampled:
            unshifted = Samples.unshifted(job.aggregate.sites)
            sums = _sampler(plan, surrogate).sums(unshifted, np.zeros(1, int), 1, surrogate.sizes)
            response = comm.bcast(Response(sums.values[0], {}, expectations=sums.expectations[0]))
        elif earlier is not None:
            plan = _plan(observable, surrogate, earlier.plan.window.length, earlier.plan)
            response = _average(plan, surrogate, int(earlier.result.counts["samples"]), runtime)
        else:
            plan, response = _average_within_window(plan, surrogate, runtime)
    result = _result(plan, response, surrogate.centre, runtime)
    if job.spectrum.by_site:
        result = _with_shares(plan, surrogate, result, runtime)
    return RedfieldCalculation(observable, result, plan)


def _plan(observable: Observable, surrogate: Surrogate, window: float, like: Plan | None = None) -> Plan:
    errors = np.zeros(len(surrogate.sizes))
    baths = FittedBaths((), errors, surrogate.sizes, True, "given", window=window, strength=surrogate.strength)
    return make_plan(observable, baths, sampled=True, like=like)


def _sampler(plan: Plan, surrogate: Surrogate) -> RedfieldSampler:
    spectra = redfield.standalone(plan.observable.bath_problem, surrogate, plan.spectrum, plan.window.length)
    return RedfieldSampler(plan, spectra)


def _average_within_window(plan: Plan, surrogate: Surrogate, runtime: Runtime) -> tuple[Plan, Response]:
    """Average under the shortest window that c(t) does not outlast."""
    job, comm = plan.job, runtime.comm
    plan = with_importance(plan if runtime.saved is None else plan.with_saved_importance(runtime.saved), runtime)
    if runtime.saved is not None:
        window = float(runtime.saved.read("plan/window")[0])
    else:
        window = comm.bcast(WindowErrors(surrogate).shortest(plan.window.share))
    longest = MOST_VALUES / job.aggregate.sites * surrogate.step / CLOSED
    for attempt in range(MOST_WINDOWS + 1):
        length = window if attempt < MOST_WINDOWS and window <= longest else math.inf
        plan = _plan(plan.observable, surrogate, length, plan)
        response = _average(plan, surrogate, job.disorder.samples if job.disorder else None, runtime)
        if (window := comm.bcast(plan.window.longer(response.values, response.edges))) is None:
            break
    return plan, response


def _average(plan: Plan, surrogate: Surrogate, samples: int | None, runtime: Runtime) -> Response:
    assert plan.distribution is not None
    sampler, label = _sampler(plan, surrogate), "samples of Redfield theory"
    counts = (samples,) if samples else first_round(plan, [sampler.cost])
    levels = Levels((REDFIELD,), (sampler.cost,), samples=counts, sizes=surrogate.sizes)
    most = max(REPLICAS * int(MOST_WORK / sampler.cost / REPLICAS), FEWEST_SAMPLES)
    with destroying(split(runtime.comm, runtime.comm.size)) as groups:
        averaging = Averaging(
            plan, plan.distribution, groups, [sampler], levels, runtime.monitor(label), bool(samples), most=most
        )
        runtime.saving(plan.save).run(averaging, label)
        return averaging.response()


def _with_shares(plan: Plan, surrogate: Surrogate, result: ResultData, runtime: Runtime) -> ResultData:
    """Like the samples themselves they take some seconds at most, so no checkpoint interrupts them."""
    samples, forms = int(result.counts.get("samples", 1)), forms_of(plan.job, plan.readout.names)
    summand = partial(_sampler(plan, surrogate).spectra.derivatives, forms=forms, wanted=[DIPOLES])
    with destroying(split(runtime.comm, runtime.comm.size)) as groups:
        ranges = [SampleRange(summand, 0, samples, 1 / samples)]
        unstoppable = replace(runtime, checkpointer=Checkpointer())
        sums = sum_over(ensemble_of(plan), ranges, groups, unstoppable, "each site's share")
    return with_site_shares(result, plan.readout.completed(sums[DIPOLES]))


def _result(plan: Plan, response: Response, origin: float, runtime: Runtime) -> ResultData:
    """Only the noise of the samples is known, and it is stored as a part of an error that has no total."""
    job, names = plan.job, plan.readout.shown
    result = ResultData(
        job=job,
        status="approximate",
        signals=dict(zip(names, plan.readout.completed(response.values.real), strict=True)),
        dispersion=response.values[0].imag,
        method=EXCITONS,
        ranks=runtime.comm.size,
        timings=runtime.timings.with_total(),
        counts=plan.counts(),
        warnings=(*job.warnings, WARNING),
        origin=float(origin),
    )
    if DISORDER.name in response.errors:
        noise, samples = plan.readout.completed_errors(response.errors[DISORDER.name]), response.counts["samples"]
        remark = f"{samples:,} samples leave a noise of {noise.max():.1e}. For less, raise disorder.samples."
        result = replace(
            result,
            error_parts={name: {DISORDER.name: float(each)} for name, each in zip(names, noise, strict=True)},
            groups=runtime.comm.size,
            counts={"samples": samples} | result.counts,
            warnings=(*job.warnings, remark, WARNING) if noise.max() > job.spectrum.tolerance else result.warnings,
        )
    return plan.observable.completed(result, response)
