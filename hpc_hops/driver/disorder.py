"""Static disorder by sampling: the same hierarchy, solved for many sets of site energies."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpc_hops.driver.budget import DISORDER
from hpc_hops.driver.plan import Plan
from hpc_hops.hierarchy.rows import Rows
from hpc_hops.model.arrays import Indices, Numbers, Reals
from hpc_hops.parallel.groups import split
from hpc_hops.parallel.lifetime import destroying
from hpc_hops.parallel.slab import Arrays, Saved
from hpc_hops.solvers.fourier import window
from hpc_hops.solvers.interface import Problem, Response
from hpc_hops.solvers.methods import make_solver
from hpc_hops.solvers.rounds import in_each_group

# Sample i belongs to sequence i mod REPLICAS. Their scatter measures the noise, which one Sobol sequence cannot tell.
REPLICAS = 8
PILOTS = 8  # The first samples, on whose average the rows are selected.
FIRST_ROUND = 4 * REPLICAS  # With fewer samples in each sequence their scatter says little.
MOST_SAMPLES = 2**20  # They would take days. Then the noise is reported as it is.
SAFETY = 2.0  # Times the standard error.
# Typical costs, which only choose the route: the samples for a tolerance of 1e-2, the fixed cost of a sample in
# rows, and what a row of the exponent's hierarchy costs, with the levels before and after it, in rows of a sample.
SAMPLES_AT_ONE_PERCENT = 1000
SAMPLE_OVERHEAD = 1500
ROW_IN_SAMPLED_ROWS = 40
SAMPLES_POWER = 1.3  # The samples grow as this power of 1/error: Sobol points do better than the 2 of random ones.
NEARLY_DONE = 3  # An exponent whose error is within this factor of the allowed one is not given up.
HALF_CELL = 2.0**-31  # Of the 30-bit Sobol points. It keeps them from 0, whose quantile is infinite.
LONGER = 1.3  # A sample's c(t) may outlast that of the undisturbed aggregate.
SAMPLE_SECONDS = 60.0  # A sample is never interrupted, so its slices can be long.


def site_shifts(plan: Plan, numbers: Indices) -> Reals:
    """The shifts of the site energies in these samples, less their common part. They depend on the seed alone."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    assert plan.deviations is not None and plan.job.disorder is not None
    deviations, points = plan.deviations, np.empty((len(numbers), len(plan.deviations)))
    for replica in np.unique(numbers % REPLICAS):
        mine = numbers % REPLICAS == replica
        places = numbers[mine] // REPLICAS
        sequence = Sobol(len(deviations), seed=np.random.default_rng([plan.job.disorder.seed, int(replica)]))
        if places.min():
            sequence.fast_forward(int(places.min()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That this slice of a round is no power of two.
            points[mine] = sequence.random(int(np.ptp(places)) + 1)[places - places.min()]
    shifts = deviations * ndtri(points + HALF_CELL)
    if deviations.all():
        shifts -= (shifts @ deviations**-2.0 / np.sum(deviations**-2.0))[:, None]
    return shifts


def sampling_is_faster(comm: MPI.Intracomm, plan: Plan, rows: Rows, excess: float) -> bool:
    """Whether to give up the exponent, whose error on these rows is `excess` times too large. Collective.

    A sample would need about the rows that have no quantum of disorder, and far fewer steps than the exponent does.
    """
    frozen = np.append(plan.model.rates == 0, False)
    touched = frozen[np.minimum(rows.modes(), len(frozen) - 1)].any(axis=1)
    each = max(comm.allreduce(int(np.diff(rows.offsets)[~touched].sum())), SAMPLE_OVERHEAD)
    samples = SAMPLES_AT_ONE_PERCENT * (0.01 / plan.spectrum.tolerance) ** SAMPLES_POWER
    return bool(excess > NEARLY_DONE and ROW_IN_SAMPLED_ROWS * comm.allreduce(len(rows)) > samples * each)


class Averaging:
    """A solver for the average. Each group solves samples of its own, in rounds that double until the noise is small.

    The job, or `samples`, may fix their number. A checkpoint holds the sums over the finished samples.
    """

    def __init__(self, plan: Plan, problem: Problem, samples: int | None = None) -> None:
        assert plan.job.disorder is not None
        self._plan, self._groups = plan, problem.groups
        self._problem = replace(problem, groups=split(problem.groups.comm, 1))
        self._given = samples or plan.job.disorder.samples
        shape = (len(plan.readout.names), len(plan.spectrum.frequencies))
        self._sums = {"values": np.zeros((REPLICAS, *shape), complex), "errors": np.zeros((2, shape[0]))}
        self._sums |= {"counts": np.zeros(3), "time": np.zeros(0), "correlation": np.zeros((shape[0], 0), complex)}
        self._done, self._round, self._batch = 0, self._given or FIRST_ROUND, 1
        self._warnings: tuple[str, ...] = ()

    def advance(self, seconds: float) -> float:
        groups, began = self._groups, time.perf_counter()
        if self._problem.settings.method == "time" and not len(self._sums["time"]):
            self._choose_times()
        stop = min(self._done + self._batch * groups.count, self._round)
        numbers = np.arange(self._done + groups.index, stop, groups.count)
        sums = {name: np.zeros_like(value) for name, value in self._sums.items() if name != "time"}
        for notes in in_each_group(groups, lambda: self._add_samples(numbers, sums)):
            self._warnings = self._warnings or notes
        for name, value in sums.items():
            value *= groups.comm.rank == 0
            groups.world.Allreduce(MPI.IN_PLACE, value)
            self._sums[name] += value
        each = (time.perf_counter() - began) / max(len(numbers), 1)
        self._done, self._batch = stop, groups.world.bcast(int(seconds / each) + 1)
        if self._given:
            return self._done / self._round
        excess = groups.world.bcast(float(self._noise().max()) / self._plan.budget.share(DISORDER))
        if self._done == self._round:
            if excess <= 1 or self._done >= MOST_SAMPLES or self._sums["counts"][0]:
                return 1.0
            self._round *= 2
        return self._done / max(self._round, min(self._done * excess**SAMPLES_POWER, MOST_SAMPLES))

    def response(self) -> Response:
        values = self._sums["values"].sum(axis=0) / self._done
        solver, transform = self._sums["errors"] / self._done / self._plan.readout.sizes(values)
        unstable, products, iterations = self._sums["counts"]
        counts = {"samples": self._done, "products": products} | ({"iterations": iterations} if iterations else {})
        errors = {"solver": solver, "transform": transform, "disorder": self._noise()}
        response = Response(values, errors, unstable=bool(unstable), warnings=self._warnings, counts=counts)
        if not len(self._sums["time"]):
            return response
        return replace(response, time=self._sums["time"], correlation=self._sums["correlation"] / self._done)

    def save(self) -> Arrays:
        return {f"samples/{name}": value for name, value in self._sums.items()} | {
            "samples/done": np.array([self._done, self._round])
        }

    def restore(self, saved: Saved) -> None:
        self._sums = {name: saved.read(f"samples/{name}") for name in self._sums}
        self._done, self._round = saved.read("samples/done").tolist()

    def destroy(self) -> None:
        self._problem.groups.destroy()

    def _add_samples(self, numbers: Indices, sums: dict[str, Numbers]) -> tuple[str, ...]:
        """Add this group's samples to `sums`. Returns the warnings of the first that has any."""
        notes: tuple[str, ...] = ()
        for number, shifts in zip(numbers, site_shifts(self._plan, numbers), strict=True):
            response = self._solve(shifts)
            sizes = self._plan.readout.sizes(response.values)
            sums["values"][number % REPLICAS] += response.values
            sums["errors"] += [response.errors.get(name, 0.0) * sizes for name in ("solver", "transform")]
            sums["counts"] += (
                response.unstable,
                response.counts.get("products", 0),
                response.counts.get("iterations", 0),
            )
            if response.correlation is not None:
                sums["correlation"] += response.correlation
            notes = notes or response.warnings
        return notes

    def _solve(self, shifts: Reals) -> Response:
        problem, times = self._problem, self._sums["time"]
        if len(times):
            problem = replace(problem, settings=replace(problem.settings, t_max=times[-1], dt=times[1]))
        problem.operator.shift_sites(shifts)
        with destroying(make_solver(problem)) as solver:
            while solver.advance(SAMPLE_SECONDS) < 1:
                pass
            return solver.response()

    def _choose_times(self) -> None:
        """All samples share the time grid of the undisturbed aggregate, made a little longer."""
        times = self._groups.world.bcast(self._solve(np.zeros(self._plan.model.sites)).time)
        settings = self._problem.settings
        if settings.t_max is None:
            times = times[1] * np.arange(2 * round(LONGER / 2 * len(times)) + 1)
        self._sums["time"] = times
        self._sums["correlation"] = np.zeros((len(self._plan.readout.names), len(times)), complex)

    def _noise(self) -> Reals:
        """The error of the mean in each signal. With a single sample it is unknown, and counts as 100 %."""
        used = min(self._done, REPLICAS)
        if used < 2:
            return np.ones(len(self._plan.readout.names))
        counts = (self._done - np.arange(used) + REPLICAS - 1) // REPLICAS
        means = self._sums["values"][:used].real / counts[:, None, None]
        scatter = means.std(axis=0, ddof=1).sum(axis=1) / math.sqrt(used)
        return np.asarray(SAFETY * scatter / self._plan.readout.sizes(means.mean(axis=0)))


def with_common_disorder(plan: Plan, response: Response) -> Response:
    """The stored c(t) has none of the job's windows, but all of its disorder."""
    common = math.sqrt(plan.spectrum.gaussian_fwhm**2 - plan.job.spectrum.gaussian_fwhm**2)
    if response.time is None or response.correlation is None or not common:
        return response
    return replace(response, correlation=response.correlation * window(response.time, 0.0, common))
