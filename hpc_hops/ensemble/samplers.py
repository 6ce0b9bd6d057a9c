"""What turns samples of the disorder into spectra: Redfield theory, shifted Lanczos in batches, or any other solver."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace

import numpy as np

from hpc_hops.approx.spectra import RedfieldSpectra
from hpc_hops.arrays import Complexes, Indices, Numbers, Reals
from hpc_hops.bath import redfield
from hpc_hops.model.budget import SOLVER, TRANSFORM
from hpc_hops.numerics.sobol import REPLICAS
from hpc_hops.planning.distribution import Samples
from hpc_hops.planning.plan import Plan
from hpc_hops.runtime.groups import Groups, in_each_group
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.stop import advance_to_end
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.interface import Problem, Response

LONGER = 1.3  # The c(t) of a sample is followed so many times as long as that of the aggregate without disorder.
# The unit of cost is the work on one entry of the matrix, for one sample and one Lanczos step.
ROW_COST = 7  # A row costs so much beside its entries.
POINT_COST = 9  # A frequency costs so much.
PASS_COST = 2000  # Python adds so much to each pass over the matrix that precedes the recurrence.


@dataclass(eq=False)
class Sums:
    """Weighted sums over samples, each of which has been put into one of several bins.

    Attributes:
        values: The responses, as bins × S × F.
        edges: The edges of the window, as bins × 2 × S × F. Without a window there are none.
        expectations: A line of the observable's expectations for each bin.
        errors: The absolute error that each of `error_names` leaves in each signal, over all bins.
        counts: The samples that were unstable, the products with the matrix, and the iterations.
        correlation: c(t) for each signal, if the solver gives it.
    """

    values: Complexes
    edges: Complexes
    expectations: Reals
    errors: Reals
    counts: Reals
    correlation: Complexes
    warnings: tuple[str, ...] = ()

    @classmethod
    def empty(cls, plan: Plan, bins: int, times: int = 0) -> Sums:
        signals, frequencies = len(plan.readout.names), len(plan.spectrum.frequencies)
        return cls(
            values=np.zeros((bins, signals, frequencies), complex),
            edges=np.zeros((bins, 2 if math.isfinite(plan.window.length) else 0, signals, frequencies), complex),
            expectations=np.zeros((bins, plan.observable.expectation_count)),
            errors=np.zeros((len(error_names(plan)), signals)),
            counts=np.zeros(3),
            correlation=np.zeros((signals, times), complex),
        )

    @property
    def arrays(self) -> dict[str, Numbers]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "warnings"}

    @property
    def products(self) -> float:
        return float(self.counts[1])

    def add(self, other: Sums) -> None:
        for name, values in self.arrays.items():
            values += other.arrays[name]
        self.warnings = self.warnings or other.warnings

    def subtract_level(self, lower: Sums) -> None:
        """Take away the same samples on a lower level. Their work counts too, but their errors cancel."""
        self.values -= lower.values
        self.edges -= lower.edges
        self.expectations -= lower.expectations
        self.counts += lower.counts

    def relative_errors(self, plan: Plan, sizes: Reals) -> dict[str, Reals]:
        """Return the errors by their sources, for summed signals of these sizes."""
        return dict(zip(error_names(plan), self.errors / sizes, strict=True))


def error_names(plan: Plan) -> list[str]:
    return [source.name for source in (SOLVER, TRANSFORM, *plan.observable.error_sources)]


class Sampler(ABC):
    """Solves samples on one level, best `batch_size` at a time. `times` are those of its c(t), if it gives one."""

    batch_size = REPLICAS
    times: Reals = np.zeros(0)

    @abstractmethod
    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        """Add sample i to bin `bins[i]` of `count`. `sizes` are those of the average. Collective on one group."""

    def choose_times(self, groups: Groups) -> None:  # noqa: B027
        """Agree on the times of c(t), unless that has been done. Collective on all groups."""

    def destroy(self) -> None:  # noqa: B027
        pass


class OneByOne(Sampler):
    """Solves each sample with the job's own solver."""

    batch_size = 1

    def __init__(self, plan: Plan, problem: Problem) -> None:
        self._plan, self._problem = plan, problem

    def choose_times(self, groups: Groups) -> None:
        """All samples share the grid of the aggregate without disorder, made longer."""
        if self._problem.settings.method != "time" or len(self.times):
            return
        times = in_each_group(groups, lambda: self._solve(np.zeros(self._plan.model.sites)).time)[0]
        assert times is not None
        is_given = self._problem.settings.t_max is not None
        self.times = times if is_given else times[1] * np.arange(2 * round(LONGER / 2 * len(times)) + 1)

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        sums = Sums.empty(self._plan, count, len(self.times))
        for place, shifts, weight in zip(bins, samples.shifts, samples.weights, strict=True):
            response = self._solve(shifts)
            sums.values[place] += weight * response.values
            sums.expectations[place] += weight * response.expectations
            if response.edges is not None:
                sums.edges[place] += weight * response.edges
            if response.correlation is not None:
                sums.correlation += weight * response.correlation
            own_sizes = weight * self._plan.readout.sizes(response.values)
            sums.errors += [response.errors.get(name, 0.0) * own_sizes for name in error_names(self._plan)]
            sums.counts += response.unstable, response.counts.get("products", 0), response.counts.get("iterations", 0)
            sums.warnings = sums.warnings or response.warnings
        return sums

    def _solve(self, shifts: Reals) -> Response:
        problem = replace(self._problem, shifts=shifts)
        if len(self.times):
            problem = replace(problem, settings=replace(problem.settings, t_max=self.times[-1], dt=self.times[1]))
        problem.operator.shift_sites(shifts)
        with destroying(self._plan.solvers.spectrum(problem)) as solver:
            advance_to_end(solver.advance, problem.operator.comm)
            return solver.response()


class InBatches(Sampler):
    """Solves several samples in each pass over the matrix, by shifted Lanczos.

    A sample on which that fails is solved alone, with all the remedies that the solver of a single complex has.
    """

    def __init__(self, plan: Plan, problem: Problem) -> None:
        problem = replace(problem, settings=replace(problem.settings, method="sweep"))
        self._plan, self._rule = plan, sampling(problem.spectrum, problem.tolerance, problem.window)
        self._solver, self._alone = plan.solvers.batch(problem, self._rule), OneByOne(plan, problem)
        self._pass_cost = problem.operator.nonzeros + ROW_COST * problem.operator.rows
        self.batch_size = plan.batch_size
        self.cost_so_far = 0.0

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        sums, rule, passes = Sums.empty(self._plan, count), self._rule, 0
        at_points = np.zeros((count, len(sizes), len(rule.points)), complex)
        for first in range(0, len(samples), self.batch_size):
            some, places = samples[first : first + self.batch_size], bins[first : first + self.batch_size]
            batch = self._solver.solve(some.shifts, some.weights, sizes)
            solved, failed = ~batch.failed, np.flatnonzero(batch.failed)
            np.add.at(at_points, places[solved], batch.values[solved])
            sums.errors[0] += batch.errors[solved].sum(axis=0)
            if batch.expectations is not None and batch.start_errors is not None:
                np.add.at(sums.expectations, places[solved], batch.expectations[solved])
                sums.errors[2:] += batch.start_errors[solved].sum(axis=0)
            sums.counts[1] += batch.steps * len(some)
            passes += batch.extra_passes
            if len(failed):
                sums.add(self._alone.sums(some[failed], places[failed], count, sizes))
        sums.values += rule.apply(at_points)
        if rule.edge_weights:
            sums.edges += rule.edges(at_points).swapaxes(0, 1)
        sums.errors[1] += rule.error(at_points.sum(axis=0)).sum(axis=1)
        step_cost = len(self._plan.readout.starts) * (self._pass_cost + POINT_COST * len(rule.points))
        self.cost_so_far += sums.products * step_cost + passes * self.batch_size * (self._pass_cost + PASS_COST)
        return sums

    def destroy(self) -> None:
        self._solver.destroy()


class RedfieldSampler(Sampler):
    """Solves samples by Redfield theory, each at this `cost`."""

    def __init__(self, plan: Plan, spectra: RedfieldSpectra) -> None:
        self._plan, self.spectra = plan, spectra
        self.cost = redfield.sample_cost(plan.job, spectra.grid.count)

    @classmethod
    def as_lowest_level(cls, plan: Plan) -> RedfieldSampler:
        """Return the theory with the plan's exponents and window, as the cheapest level of an average.

        It is added once and taken away once, so its own errors leave nothing but noise. Its grid must not depend on the
        parameters of an evaluation, so it is laid out for the Hamiltonian of the plan's model.
        """
        model = plan.model
        spectra = redfield.control_variate(
            plan.observable.bath_problem,
            plan.baths.exponents,
            plan.spectrum,
            plan.window.length,
            model.couplings + np.diag(model.origin + model.energies),
            model.origin,
        )
        return cls(plan, spectra)

    def sums(self, samples: Samples, bins: Indices, count: int, sizes: Reals) -> Sums:
        values, edges, expectations = self.spectra.sums(samples.shifts, samples.weights, bins, count)
        return replace(Sums.empty(self._plan, count), values=values, edges=edges, expectations=expectations)
