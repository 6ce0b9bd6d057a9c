"""Static disorder by sampling: the average on one level or on several, in rounds, until its noise is small enough."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from hpc_hops.driver.budget import DISORDER, WINDOW
from hpc_hops.driver.noise import FEWEST, FEWEST_ALONE, MOST_SAMPLES, SAMPLES_POWER, distances, more_samples, noise_of
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samplers import OneByOne, Sampler, Sums
from hpc_hops.driver.samples import REPLICAS, site_shifts
from hpc_hops.driver.window import SLACK, edge_sizes
from hpc_hops.model.arrays import TINY, Complexes, Indices, Numbers, Reals
from hpc_hops.parallel.groups import Groups
from hpc_hops.parallel.slab import Arrays, Saved
from hpc_hops.solvers.fourier import window
from hpc_hops.solvers.interface import TICK, UNFINISHED, Response
from hpc_hops.solvers.rounds import in_each_group

MOST_AT_ONCE = 2**22  # Samples times sites in one slice of a group, to bound the memory.
CLEAR = 3.0  # With the noise above so many times its share, edges that seem too large may be chance.


@dataclass(frozen=True, eq=False)
class Effort:
    """The samples of each term, and the `sizes` of the signals against which the solver's errors are held."""

    counts: Indices
    sizes: Reals


class Averaging:
    """A solver for the average, with `samplers` from the cheapest to the exact one, whose samples have these `costs`.

    Each group solves samples of its own. The counts of `effort` are final if it is `fixed`. Otherwise they grow until
    the noise fits into what the `known` parts of the error leave, or up to `most`.
    A checkpoint holds the sums of finished samples.
    """

    def __init__(
        self,
        plan: Plan,
        groups: Groups,
        samplers: Sequence[Sampler],
        costs: Sequence[float],
        effort: Effort,
        fixed: bool,
        known: Reals | float = 0.0,
        most: int = MOST_SAMPLES,
    ) -> None:
        self._plan, self._groups, self._samplers, self._fixed, self._known = plan, groups, samplers, fixed, known
        self._most = most
        self._costs = np.add(costs, [0, *costs[:-1]])
        self._sums = [Sums.empty(plan, REPLICAS) for _ in samplers]
        self._done, self._wanted, self._sizes = np.zeros(len(samplers), np.int64), effort.counts, effort.sizes
        self._batches, self._excess = [1] * len(samplers), 1.0

    @property
    def effort(self) -> Effort:
        return Effort(self._done, self._sizes)

    def advance(self, seconds: float) -> float:
        exact, world = self._samplers[-1], self._groups.world
        if isinstance(exact, OneByOne) and self._plan.job.solver.method == "time" and not len(exact.times):
            exact.times = world.bcast(exact.choose_times())
        if np.any(self._done < self._wanted):
            self._sample(int(np.argmax(self._done < self._wanted)), seconds)
        if np.array_equal(self._done, self._wanted) and not self._fixed:
            self._wanted, self._sizes, self._excess = world.bcast(self._next_round() if world.rank == 0 else None)
        if np.array_equal(self._done, self._wanted):
            return 1.0
        spent = float(self._done @ self._costs)
        return min(spent / max(float(self._wanted @ self._costs), spent * self._excess**SAMPLES_POWER), UNFINISHED)

    def response(self) -> Response:
        readout, exact, times = self._plan.readout, self._sums[-1], self._samplers[-1].times
        values: Numbers = np.tensordot(1 / self._done, [sums.values.sum(axis=0) for sums in self._sums], 1)
        sizes = readout.sizes(values)
        # The errors of the lower levels are added and taken away again.
        errors = exact.relative_errors(self._done[-1] * sizes) | {"disorder": np.ones(len(sizes))}
        unstable, products, iterations = np.sum([sums.counts for sums in self._sums], axis=0)
        counts = {"samples": int(self._done.max()), "products": products} | (
            {"iterations": iterations} if iterations else {}
        )
        if self._done.min() > 1:  # With a single sample the noise is unknown, and counts as 100 %.
            errors["disorder"] = noise_of(self._means("values").sum(axis=0).real) / sizes
        notes = next((sums.warnings for sums in self._sums if sums.warnings), ())
        response = Response(values, errors, unstable=bool(unstable), warnings=notes, counts=counts, edges=self._edges())
        if readout.emits:
            means = (1 / self._done) @ np.array([sums.equilibria.sum(axis=0) for sums in self._sums])
            response = replace(response, equilibrium=means)
        if not len(times):
            return response
        return replace(response, time=times, correlation=exact.correlation / self._done[-1])

    def save(self) -> Arrays:
        """The exact level has the names under which the only level of the first release was saved."""
        arrays = {"samples/time": self._samplers[-1].times, "samples/sizes": self._sizes}
        for term, (name, sums) in enumerate(zip(self._names(), self._sums, strict=True)):
            arrays |= {f"{name}/{key}": value for key, value in sums.arrays.items()}
            arrays[f"{name}/done"] = np.array([self._done[term], self._wanted[term]])
        return arrays

    def restore(self, saved: Saved) -> None:
        for name, sums in zip(self._names(), self._sums, strict=True):
            vars(sums).update({key: saved.read(f"{name}/{key}") for key in sums.arrays if f"{name}/{key}" in saved})
        self._done, self._wanted = np.array([saved.read(f"{name}/done") for name in self._names()]).T.copy()
        self._samplers[-1].times = saved.read("samples/time")
        if "samples/sizes" in saved:
            self._sizes = saved.read("samples/sizes")

    def _names(self) -> list[str]:
        return [*(f"samples/term{term}" for term in range(len(self._sums) - 1)), "samples"]

    def _sample(self, term: int, seconds: float) -> None:
        """Give every group a run of this term's samples: whole passes of the lanes, unless those are too few."""
        groups, began, first = self._groups, time.perf_counter(), int(self._done[term])
        grain = 1 if isinstance(self._samplers[term], OneByOne) else REPLICAS
        left = int(self._wanted[term]) - first
        each = grain * min(self._batches[term], math.ceil(left / grain / groups.count))
        stop = first + min(each * groups.count, left)
        numbers = np.arange(first, stop)[groups.index * each : (groups.index + 1) * each]
        total, sums = self._sums[term], Sums.empty(self._plan, REPLICAS, len(self._samplers[term].times))
        notes = in_each_group(groups, lambda: self._add_differences(term, numbers, sums))
        total.warnings = next(filter(None, [total.warnings, *notes]), ())
        for name, value in sums.arrays.items():
            value *= groups.comm.rank == 0
            groups.world.Allreduce(MPI.IN_PLACE, value)
            vars(total)[name] = total.arrays[name] + value if self._done[term] else value
        batches = int(seconds * each / grain / (time.perf_counter() - began + TICK)) + 1
        self._batches[term] = groups.world.bcast(
            min(batches, MOST_AT_ONCE // REPLICAS // len(self._plan.deviations or ()) + 1)
        )
        self._done[term] = stop

    def _add_differences(self, term: int, numbers: Indices, sums: Sums) -> tuple[str, ...]:
        """Add this term's samples to `sums`. Returns the warnings of the first that has any."""
        plan = self._plan
        assert plan.deviations is not None and plan.job.disorder is not None
        if not len(numbers):
            return ()
        arguments = site_shifts(plan.deviations, plan.job.disorder.seed, numbers), numbers % REPLICAS, REPLICAS
        upper = self._samplers[term].sums(*arguments, self._sizes)
        for name, value in sums.arrays.items():
            value += upper.arrays[name]
        if term:
            lower = self._samplers[term - 1].sums(*arguments, self._sizes)
            sums.values -= lower.values
            sums.edges -= lower.edges
            sums.equilibria -= lower.equilibria
            sums.counts += lower.counts
        return upper.warnings

    def _means(self, name: str) -> Numbers:
        """Each term's mean over each sequence that has samples."""
        used = min(int(self._done.min()), REPLICAS)
        counts = (self._done[:, None] - np.arange(used) + REPLICAS - 1) // REPLICAS
        return np.array([(sums.arrays[name][:used].T / each).T for sums, each in zip(self._sums, counts, strict=True)])

    def _edges(self) -> Complexes | None:
        """Scaled down to what they have beyond their noise, which the noise's own part of the error covers."""
        if math.isinf(self._plan.window):
            return None
        means = self._means("edges").sum(axis=0)
        edges = means.mean(axis=0)
        if len(means) < 2:
            return 0 * edges
        noise = noise_of(means) / np.maximum(np.abs(edges).sum(axis=-1), TINY)
        return np.asarray(edges * np.sqrt(np.maximum(1 - noise**2, 0))[..., None])

    def _next_round(self) -> tuple[Indices, Reals, float]:
        """The samples that are wanted, the sizes of the signals, and the noise over what it may be."""
        plan, response = self._plan, self.response()
        sizes, errors = plan.readout.sizes(response.values), dict(response.errors)
        noise = errors.pop("disorder")
        errors |= plan.cooling_errors(errors)
        spent = self._known + plan.bath_errors(response.values) + sum(errors.values())
        if response.edges is not None:
            edges = edge_sizes(plan.readout, response.values, response.edges)
            if plan.outgrows_window(edges) and noise.max() < CLEAR * plan.budget.share(DISORDER):
                return self._done, sizes, 1.0
            spent = spent + np.minimum(plan.window_errors(edges), SLACK * plan.budget.share(WINDOW))
        allowed = plan.budget.for_noise(spent)
        worst = int(np.argmax(noise / allowed))
        excess = float(noise[worst] / allowed[worst])
        if not excess > 1 or response.unstable:
            return self._done, self._sizes, 1.0
        noises = np.array([distances(means.real).mean(axis=0)[worst] for means in self._means("values")])
        return more_samples(self._done, noises, self._costs, excess, self._most), sizes, excess


def first_effort(terms: int, sizes: Reals) -> Effort:
    return Effort(np.array([FEWEST_ALONE, *[FEWEST] * (terms - 1)]), sizes)


def with_common_disorder(plan: Plan, response: Response) -> Response:
    """The stored c(t) has none of the job's windows, but all of its disorder."""
    common = math.sqrt(plan.spectrum.gaussian_fwhm**2 - plan.job.spectrum.gaussian_fwhm**2)
    if response.time is None or response.correlation is None or not common:
        return response
    return replace(response, correlation=response.correlation * window(response.time, 0.0, common))
