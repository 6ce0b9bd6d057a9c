"""What turns samples of the disorder into spectra: the exciton theory, the sweep in lanes, or any solver one by one."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Numbers, Reals
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.excitons import Excitons, Share, common_shares, shares_of_exponents
from hpc_hops.bath.transform import decay, real_times
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samples import Samples
from hpc_hops.model.forms import Forms
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.model.window import CLOSED, EARLIER, with_edges
from hpc_hops.numerics.fourier import window
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.stop import finish
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.imaginary_time.batched import CooledLanes
from hpc_hops.solvers.imaginary_time.state import ERRORS
from hpc_hops.solvers.interface import Problem, Response
from hpc_hops.solvers.interpolation import interpolation_of
from hpc_hops.solvers.lanczos.batched import LANES, Lanes
from hpc_hops.solvers.methods import make_solver

LONGER = 1.3  # A sample's c(t) may outlast that of the undisturbed aggregate.
DEVIATIONS = 4  # Of the disorder, by which the band may widen on each side.
# Of the cheapest level's times. What it folds back only costs some of its likeness to the hierarchy.
OVERSAMPLING = 1.3
# Costs in entries of the matrix, for one step of one lane: of a row and of a point, beside the entries themselves.
ROW_COST, POINT_COST = 7, 9
TERM_COST = 2000  # What Python adds to a term of the cooling.
# The same for a sample of the exciton theory: for N³, for N², for N times its times, and fixed.
EXCITON_COSTS = (2, 350, 130, 10_000)
ENTRIES_PER_OPERATOR = 8  # A general operator costs N², and as much again for each so many of its entries.


@dataclass(eq=False)
class Sums:
    """Over some samples: `values` in bins (bins × S × F) and their `edges` (bins × 2 × S × F, or empty).

    `errors` are the absolute ones of the solver and of the transform (2 × S). `counts` has the samples that were
    unstable, the products and the iterations. `correlation` is S × times, and mostly empty. Only emission has
    `equilibria` (bins × (1 + N)) and the absolute errors of the `cooling` (2 × S).
    """

    values: Complexes
    edges: Complexes
    errors: Reals
    counts: Reals
    correlation: Complexes
    equilibria: Reals
    cooling: Reals
    warnings: tuple[str, ...] = ()

    @classmethod
    def empty(cls, plan: Plan, bins: int, times: int = 0) -> Sums:
        shape = len(plan.readout.names), len(plan.spectrum.frequencies)
        edges = np.zeros((bins, 2 * math.isfinite(plan.window), *shape), complex)
        return cls(
            np.zeros((bins, *shape), complex),
            edges,
            np.zeros((2, shape[0])),
            np.zeros(3),
            np.zeros((shape[0], times), complex),
            np.zeros((bins, (1 + plan.job.aggregate.sites) * plan.readout.emits)),
            np.zeros((2 * plan.readout.emits, shape[0])),
        )

    def add(self, other: Sums) -> None:
        for name, value in self.arrays.items():
            value += other.arrays[name]
        self.warnings = self.warnings or other.warnings

    def relative_errors(self, sizes: Reals) -> dict[str, Reals]:
        """By their sources. `sizes` are those of the summed signals."""
        return dict(zip(("solver", "transform", *ERRORS), np.vstack([self.errors, self.cooling]) / sizes, strict=False))

    @property
    def arrays(self) -> dict[str, Numbers]:
        return {name: value for name, value in vars(self).items() if name != "warnings"}


class Sampler(Protocol):
    """`times` are those of its c(t), if it gives one. Every call is collective on the ranks of one group."""

    times: Reals

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        """Sample i is added, with its weight, to bin `bins[i]` of `count`. `sizes` are those of the average."""


class OneByOne:
    """With the job's solver. For `time`, all samples share the grid of the undisturbed aggregate, made longer."""

    def __init__(self, plan: Plan, problem: Problem) -> None:
        self._plan, self._problem = plan, problem
        self.times: Reals = np.zeros(0)

    def choose_times(self) -> Reals:
        times = self.solve(np.zeros(self._plan.model.sites)).time
        assert times is not None
        if self._problem.settings.t_max is None:
            return times[1] * np.arange(2 * round(LONGER / 2 * len(times)) + 1)
        return times

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        sums = Sums.empty(self._plan, count, len(self.times))
        for place, shifts, weight in zip(bins, samples.shifts, samples.weights, strict=True):
            self.add(sums, int(place), shifts, weight)
        return sums

    def add(self, sums: Sums, place: int, shifts: Reals, weight: float) -> None:
        response = self.solve(shifts)
        own = weight * self._plan.readout.sizes(response.values)
        sums.values[place] += weight * response.values
        if response.edges is not None:
            sums.edges[place] += weight * response.edges
        sums.errors += [response.errors.get(name, 0.0) * own for name in ("solver", "transform")]
        sums.counts += response.unstable, response.counts.get("products", 0), response.counts.get("iterations", 0)
        if response.equilibrium is not None:
            sums.equilibria[place] += weight * response.equilibrium
            sums.cooling += [response.errors[name] * own for name in ERRORS]
        if response.correlation is not None:
            sums.correlation += weight * response.correlation
        sums.warnings = sums.warnings or response.warnings

    def solve(self, shifts: Reals) -> Response:
        problem = replace(self._problem, shifts=shifts)
        if len(self.times):
            problem = replace(problem, settings=replace(problem.settings, t_max=self.times[-1], dt=self.times[1]))
        problem.operator.shift_sites(shifts)
        with destroying(make_solver(problem)) as solver:
            finish(solver.advance, problem.operator.comm)
            return solver.response()

    def destroy(self) -> None:
        """Each sample's solver has gone with it."""


class InLanes:
    """With the sweep, eight to a pass. A sample on which that fails is solved alone, with all the sweep's remedies."""

    times: Reals = np.zeros(0)

    def __init__(self, plan: Plan, problem: Problem) -> None:
        problem = replace(problem, settings=replace(problem.settings, method="sweep"))
        self._plan, self._rule = plan, sampling(problem.spectrum, problem.tolerance, problem.window)
        self._lanes = (CooledLanes if plan.readout.emits else Lanes)(problem, self._rule)
        self._alone = OneByOne(plan, problem)
        self._pass_cost = problem.operator.nonzeros + ROW_COST * problem.operator.rows

    def cost(self, steps: float) -> float:
        """Of all that it has done, if its samples took so many `steps` together."""
        cooling = self._lanes.products * LANES if isinstance(self._lanes, CooledLanes) else 0
        step_cost = len(self._plan.readout.starts) * (self._pass_cost + POINT_COST * len(self._rule.points))
        return steps * step_cost + cooling * (self._pass_cost + TERM_COST)

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        sums, rule = Sums.empty(self._plan, count), self._rule
        values = np.zeros((count, len(sizes), len(rule.points)), complex)
        for first in range(0, len(samples), LANES):
            lines, places = samples[first : first + LANES], bins[first : first + LANES]
            batch = self._lanes.solve(lines.shifts, lines.weights, sizes)
            for lane, place in enumerate(places):
                if batch.failed[lane]:
                    self._alone.add(sums, int(place), lines.shifts[lane], lines.weights[lane])
                else:
                    values[place] += batch.values[lane]
                    if batch.equilibria is not None and batch.cooling is not None:
                        sums.equilibria[place] += batch.equilibria[lane]
                        sums.cooling += batch.cooling[lane]
            sums.errors[0] += batch.errors[~batch.failed].sum(axis=0)
            sums.counts[1] += batch.steps * len(lines)
        sums.values += rule.apply(values)
        if rule.edge_weights:
            sums.edges += rule.edges(values).swapaxes(0, 1)
        sums.errors[1] += rule.error(values.sum(axis=0)).sum(axis=1)
        return sums

    def destroy(self) -> None:
        self._lanes.destroy()


class ByExcitons:
    """The cheapest level, under the plan's window and with its exponents.

    It is added once and taken away once, so its own errors, those of its coarse transform too, leave only noise.
    """

    times: Reals = np.zeros(0)

    def __init__(self, plan: Plan) -> None:
        spectrum, hamiltonian, length = plan.spectrum, plan.job.aggregate.hamiltonian, plan.window
        # Nothing here may depend on the parameters of an evaluation, so the band is that of the plan's model.
        model, margin = plan.model, band_margin(plan)
        levels = np.linalg.eigvalsh(model.couplings + np.diag(model.energies))
        frequencies = spectrum.frequencies - model.origin
        low, high = min(frequencies.min(), levels[0] - margin), max(frequencies.max(), levels[-1] + margin)
        step = min(2 * math.pi / (OVERSAMPLING * (high - low)), EARLIER * length / 2)
        count = math.ceil(CLOSED * length / step)
        self._plan = plan
        self._theory = Excitons(
            hamiltonian,
            plan.readout,
            fitted_shares(plan, step * count),
            model.origin,
            step,
            count,
            plan.job.bath.temperature,
            model.pairs,
        )
        self._theory.tabulate(float(np.ptp(levels)) + 2 * margin, 1 / length)
        if plan.readout.emits:  # The few samples of the next term could miss a rare complex with the wrong emitter.
            self._theory.bound_shifts()
        times = self._theory.times
        weights = step * np.where(times > 0, 1, 0.5) * window(times, spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm)
        self._tops = with_edges(times, length) * weights
        self._between = interpolation_of(frequencies, float(times[-1]))
        self._phases = np.exp(1j * np.outer(times, self._between.nodes if self._between else frequencies))
        self.cost = exciton_cost(plan, count)

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        sums = Sums.empty(self._plan, count)
        correlations, sums.equilibria = self._theory.correlations(samples.shifts, samples.weights, bins, count)
        spectra = self._transform(correlations[:, None] * self._tops[:, None])
        sums.values, sums.edges = spectra[:, 0].copy(), spectra[:, 1:].copy()
        return sums

    def derivatives(self, shifts: Reals, weights: Reals, forms: Forms, wanted: Collection[str]) -> dict[str, Reals]:
        """Those of the samples' sum, as `Adjoint.sums` gives them."""
        theory, sites, found = self._theory, self._plan.model.sites, {}

        def spectra(correlations: Complexes) -> Reals:
            return self._transform(correlations * self._tops[0]).real

        if SITE_ENERGIES in wanted:
            found[SITE_ENERGIES] = spectra(
                theory.slopes(shifts, weights, forms.site_weights, np.argwhere(np.eye(sites)))
            )
        if COUPLINGS in wanted:
            pairs = np.argwhere(np.tri(sites, k=-1))
            below = np.zeros((forms.weights.shape[1], sites, sites, len(self._plan.spectrum.frequencies)))
            below[:, pairs[:, 0], pairs[:, 1]] = spectra(theory.slopes(shifts, weights, forms.site_weights, pairs))
            found[COUPLINGS] = below + below.swapaxes(1, 2)
        if DIPOLES in wanted:
            parts = [
                real_times(strengths, decay(phases))
                for strengths, phases in theory.at_sites(shifts, weights, forms.vectors)
            ]
            found[DIPOLES] = forms.by_dipoles(spectra(np.sum(parts, axis=0)).reshape(*forms.vectors.shape, -1))
        return found

    def _transform(self, correlations: Complexes) -> Complexes:
        spectra: Complexes = correlations @ self._phases
        return self._between(spectra) if self._between else spectra


def band_margin(plan: Plan) -> float:
    """By how much samples may widen the band on each side."""
    disorder = plan.job.disorder
    return (
        0.0 if plan.deviations is None or disorder is None else DEVIATIONS * disorder.felt_fwhm.max() / FWHM_PER_SIGMA
    )


def exciton_cost(plan: Plan, times: int) -> float:
    """Of one sample, in the unit of a lane's step through one entry."""
    sites, pairs = plan.model.sites, zip(plan.channels.operators, plan.channels.parts, strict=True)
    general = sites**2 * sum(len(each.weights) / ENTRIES_PER_OPERATOR + len(each) for each, part in pairs if part)
    return float(np.dot(EXCITON_COSTS, [sites**3, sites**2, sites * times, 1])) + general


def fitted_shares(plan: Plan, horizon: float) -> Sequence[Share]:
    job = plan.job
    shares = shares_of_exponents(plan.channels, plan.baths.exponents)
    return shares + common_shares(job, lambda family: exact_exponents(family.densities, job.bath.temperature, horizon))
