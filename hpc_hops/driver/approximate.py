"""solver.method = "excitons": the standard theory by itself, with the exact α(t) and no hierarchy. Collective."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.bath.duration import Tails, followed
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.excitons import Excitons, Share, shares_of_baths
from hpc_hops.bath.families import families_of
from hpc_hops.bath.fit import Baths
from hpc_hops.bath.proxy import HORIZON, Proxy
from hpc_hops.bath.transform import LEAST_RATE, decay, real_times
from hpc_hops.driver.budget import DISORDER, WINDOW, budget_of
from hpc_hops.driver.disorder import Averaging, Effort, first_effort
from hpc_hops.driver.plan import Plan, make_plan, restored_deviations, saved_deviations
from hpc_hops.driver.rare import with_importance
from hpc_hops.driver.samplers import Sums, band_margin, exciton_cost
from hpc_hops.driver.samples import REPLICAS, Samples
from hpc_hops.driver.session import Session
from hpc_hops.driver.sizes import refuse_unpreparable
from hpc_hops.driver.verdict import emission_of
from hpc_hops.driver.window import MOST_WINDOWS
from hpc_hops.model.forms import Forms, forms_of, shares_of
from hpc_hops.model.job import DIPOLES, Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.readout import Readout, readout_of
from hpc_hops.model.window import CLOSED, flat_top, with_edges
from hpc_hops.numerics.fourier import half_fourier
from hpc_hops.result import Result
from hpc_hops.runtime.failure import on_root
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.stop import Watch
from hpc_hops.solvers.interface import Response

WARNING = (
    "This is the standard theory of excitons, which is approximate, and its error is not known. For the exact "
    "spectrum leave out solver.method; `hpc-hops compare` then shows the difference."
)
MOST_VALUES = 2**22  # Excitons times steps, to bound the memory. A window that needs more is not used.
# Some seconds of one core, but no fewer samples in each sequence than the second. Less noise would take longer than
# the exact spectrum does, and is far below the theory's own error.
MOST_WORK, FEWEST_PASSES = 8e9, 8
GOLDEN_RULE = 1e-4  # Of the widest gap: the damping that stands for none in Redfield's rates.
FADED = 1e-9  # A line with less than this left needs no continuation.


class Theory:
    """The spectra of samples, by Filon's rule. It is a `Sampler`."""

    times: Reals = np.zeros(0)

    def __init__(self, plan: Plan, proxy: Proxy) -> None:
        job, self._plan, self._origin = plan.job, plan, proxy.centre
        count = math.ceil(CLOSED * plan.window / proxy.step) if math.isfinite(plan.window) else proxy.count
        proxy = proxy.within(plan.window)
        self._excitons = Excitons(
            job.aggregate.hamiltonian,
            plan.readout,
            shares_of_baths(job, proxy.exact_of),
            self._origin,
            proxy.step,
            count,
            job.bath.temperature,
            plan.model.pairs,
        )
        self.cost = exciton_cost(plan, count)
        widest = 2 * (proxy.levels[-1] + band_margin(plan))
        # A table's α̂ is known only so far from the imaginary axis, and an undamped mode's has a pole on it.
        sharp = any(family.tabulated or (family.modes[1] == 0).any() for family in proxy.families)
        damping = HORIZON / proxy.times[-1] if sharp else GOLDEN_RULE * widest
        self._excitons.tabulate(widest or 1.0, damping or 1.0)

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        plan, times, sums = self._plan, self._excitons.times, Sums.empty(self._plan, count)
        if math.isinf(plan.window):
            for place, line, weight in zip(bins, samples.shifts, samples.weights, strict=True):
                (strengths,), (phases,), (state,) = self._excitons.lines(line[None])
                sums.values[place] += weight * self._to_the_end(strengths, phases)
                sums.equilibria[place] += weight * state
            return sums
        tops = with_edges(times, plan.window)[:, None]
        correlations, sums.equilibria = self._excitons.correlations(samples.shifts, samples.weights, bins, count)
        spectra = self._transform(correlations[:, None] * tops)
        sums.values, sums.edges = spectra[:, 0].copy(), spectra[:, 1:].copy()
        return sums

    def at_sites(self, shifts: Reals, weights: Reals, forms: Forms) -> dict[str, Reals]:
        """The derivatives by the dipoles, of the samples' sum."""
        top = flat_top(self._excitons.times, self._plan.window)
        total: Reals = np.zeros(())
        for strengths, phases in self._excitons.at_sites(shifts, weights, forms.vectors):
            if math.isinf(self._plan.window):
                total = total + self._to_the_end(strengths, phases).real
            else:
                total = total + self._transform(top * real_times(strengths, decay(phases))).real
        return {DIPOLES: forms.by_dipoles(total.reshape(*forms.vectors.shape, -1))}

    def _transform(self, correlation: Complexes) -> Complexes:
        spectrum = self._plan.spectrum
        widths = spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm
        return half_fourier(self._excitons.times, correlation, spectrum.frequencies - self._origin, *widths)

    def _to_the_end(self, strengths: Reals, phases: Complexes) -> Complexes:
        """A line that outlasts the times goes on as the exponential that it ends in. No line outlasts a Gaussian."""
        times, spectrum = self._excitons.times, self._plan.spectrum
        values = self._transform(np.asarray(strengths @ decay(phases), complex))
        ends = decay(phases[:, -1] + spectrum.lorentzian_fwhm / 2 * times[-1]) * (not spectrum.gaussian_fwhm)
        lasting, middle = np.abs(ends) > FADED, len(times) // 2
        rates = (phases[lasting, -1] - phases[lasting, middle]) / (times[-1] - times[middle])
        rates = np.maximum(rates.real + spectrum.lorentzian_fwhm / 2, LEAST_RATE / times[1]) + 1j * rates.imag
        turns = 1j * (spectrum.frequencies - self._origin)
        return np.asarray(
            values + (strengths * ends)[:, lasting] @ (np.exp(turns * times[-1]) / (rates[:, None] - turns))
        )


def approximate(
    session: Session, notes: tuple[str, ...], earlier: tuple[Result, Plan] | None = None
) -> tuple[Result, Plan]:
    """`earlier` is what the same job gave at other parameters. Its window and its samples are then kept."""
    job, world = session.job, session.world
    refuse_unpreparable(job, session.spare())
    readout = on_root(world, partial(readout_of, job))
    with session.timing("bath"):
        share = budget_of(job).share(WINDOW)
        proxy = followed(job, families_of(job), share)
        plan = _plan(job, readout, proxy, math.inf)
    with session.timing("solve"):
        if plan.deviations is None:
            sums = Theory(plan, proxy).sums(Samples.undisturbed(job.aggregate.sites), np.zeros(1, int), 1, proxy.sizes)
            response = Response(world.bcast(sums.values[0]), {}, equilibrium=world.bcast(sums.equilibria[0]))
        elif earlier is not None:
            plan = _plan(job, readout, proxy, earlier[1].window, earlier[1])
            response = _average(session, plan, proxy, int(earlier[0].counts["samples"]))
        else:
            plan = _with_importance(session, plan)
            plan, response = _within_a_window(session, plan, proxy, world.bcast(Tails(proxy).shortest(share)))
    result = _result(session, plan, response, notes, proxy.centre)
    return _with_shares(session, plan, proxy, result) if job.spectrum.by_site else result, plan


def _with_shares(session: Session, plan: Plan, proxy: Proxy, result: Result) -> Result:
    """Like the samples themselves they take some seconds at most, so nothing stops them."""
    from hpc_hops.driver.adjoints import Stretch, Summing
    from hpc_hops.driver.shares import shared_out

    samples = int(result.counts.get("samples", 1))
    level = partial(Theory(plan, proxy).at_sites, forms=forms_of(plan.job, plan.readout.names))
    with destroying(split(session.world, session.world.size)) as groups:
        summing = Summing(plan, groups, [Stretch(level, 0, samples, 1 / samples)], Watch())
        while summing.advance(1.0) < 1:
            pass
        return shared_out(result, shares_of(plan.job.aggregate, plan.readout.completed(summing.totals()[DIPOLES])))


def _plan(job: Job, readout: Readout, proxy: Proxy, window: float, like: Plan | None = None) -> Plan:
    """With no exponents, since nothing is fitted."""
    baths = Baths((), np.zeros(len(proxy.sizes)), proxy.sizes, True, "given", window=window, strength=proxy.strength)
    return make_plan(job, readout, baths, sampled=True, like=like)


def _with_importance(session: Session, plan: Plan) -> Plan:
    job = plan.job
    if session.saved is not None:
        plan = replace(plan, deviations=restored_deviations(plan, session.saved))

    def shares(horizon: float) -> list[Share]:
        return shares_of_baths(job, lambda family: exact_exponents(family.densities, job.bath.temperature, horizon))

    return with_importance(session, plan, shares)


def _within_a_window(session: Session, plan: Plan, proxy: Proxy, window: float) -> tuple[Plan, Response]:
    job = session.job
    assert job.disorder is not None
    if session.saved is not None:
        window = float(session.saved.read("plan/window")[0])
    longest = MOST_VALUES / job.aggregate.sites * proxy.step / CLOSED
    for attempt in range(MOST_WINDOWS + 1):
        window = window if attempt < MOST_WINDOWS and window <= longest else math.inf
        plan = _plan(job, plan.readout, proxy, window, plan)
        response = _average(session, plan, proxy, job.disorder.samples)
        if (longer := session.world.bcast(plan.longer_window(response.values, response.edges))) is None:
            break
        window = longer
    return plan, response


def _average(session: Session, plan: Plan, proxy: Proxy, samples: int | None) -> Response:
    effort = Effort(np.array([samples]), proxy.sizes) if samples else first_effort(plan, [1.0], proxy.sizes)
    state = {"plan/window": np.array([plan.window]), **saved_deviations(plan)}
    with destroying(split(session.world, session.world.size)) as groups, session.keeping(lambda: state):
        theory = Theory(plan, proxy)
        most = REPLICAS * max(int(MOST_WORK / theory.cost / REPLICAS), FEWEST_PASSES)
        watch = session.watch(label := "samples of the exciton theory")
        averaging = Averaging(plan, groups, [theory], [theory.cost], effort, bool(samples), watch, most=most)
        session.drive(averaging, label)
        return averaging.response()


def _result(session: Session, plan: Plan, response: Response, notes: tuple[str, ...], origin: float) -> Result:
    """Only the noise of the samples is known, and it is stored as a part of an error that has no total."""
    job, names, noise = plan.job, plan.readout.shown, response.errors.get(DISORDER.name)
    noise = None if noise is None else plan.readout.completed_errors(noise)
    counts = {"samples": response.counts["samples"]} if noise is not None else {}
    noisy = []
    if noise is not None and noise.max() > job.spectrum.tolerance:
        noisy.append(
            f"{counts['samples']:,} samples leave a noise of {noise.max():.1e}. For less, raise disorder.samples."
        )
    return Result(
        job=job,
        status="approximate",
        signals=dict(zip(names, plan.readout.completed(response.values.real), strict=True)),
        dispersion=response.values[plan.readout.lead].imag,
        error_parts={} if noise is None else {name: {DISORDER.name: float(noise[i])} for i, name in enumerate(names)},
        method=EXCITONS,
        ranks=session.world.size,
        groups=session.world.size if noise is not None else 1,
        timings={**session.timings, "total": session.elapsed},
        counts=counts | plan.window_count,
        warnings=(*notes, *job.warnings, *noisy, WARNING),
        origin=float(origin),
        emission=emission_of(plan, response),
    )
