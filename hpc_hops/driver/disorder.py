"""Static disorder by sampling: the average on one level or on several, in rounds, until its noise is small enough."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Indices, Numbers, Reals
from hpc_hops.driver.budget import BATH, DISORDER, WINDOW
from hpc_hops.driver.derived import derived_sizes, derived_values
from hpc_hops.driver.noise import (
    FEWEST,
    FEWEST_ALONE,
    MOST_SAMPLES,
    SAMPLES_POWER,
    distances,
    filled,
    hastened,
    more_samples,
    noise_of,
    spread_of,
)
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samplers import OneByOne, Sampler, Sums
from hpc_hops.driver.samples import COUNTS, REPLICAS, samples_of
from hpc_hops.driver.window import SLACK, edge_sizes
from hpc_hops.numerics.fourier import window
from hpc_hops.runtime.groups import Groups, in_each_group
from hpc_hops.runtime.scheduler import Pile, Ticket
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.runtime.stop import Watch
from hpc_hops.runtime.work_queue import Dealing
from hpc_hops.solvers.interface import UNFINISHED, Response

MOST_AT_ONCE = 2**22  # Samples times sites in one ticket, to bound the memory.
UNSEEN = 2.0  # On the light that the exciton theory finds in complexes too rare for the samples, for its own errors.
CHEAP = 2e8  # About a tenth of a second, in the unit of the samplers' costs.
CLEAR = 3.0  # With the noise above so many times its share, edges that seem too large may be chance.


@dataclass(frozen=True, eq=False)
class Effort:
    """The samples of each term, and the `sizes` of the signals against which the solver's errors are held."""

    counts: Indices
    sizes: Reals


class Averaging:
    """A solver for the average, with `samplers` from the cheapest to the exact one, whose samples have these `costs`.

    Groups get samples as they come free, and meet only after a round or when the `watch` says so.
    The counts of `effort` are final if it is `fixed`. Otherwise they grow until the noise fits into what the `known`
    parts of the error leave, in the signals and then the derived quantities, or up to `most`.
    The terms' `scatters` may be known roughly beforehand.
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
        watch: Watch,
        known: Reals | float = 0.0,
        most: int = MOST_SAMPLES,
        scatters: Sequence[float] = (),
    ) -> None:
        self._plan, self._groups, self._samplers, self._fixed, self._known = plan, groups, samplers, fixed, known
        self._most = most
        self._costs = np.add(costs, [0, *costs[:-1]])
        self._sums = [Sums.empty(plan, REPLICAS) for _ in samplers]
        self._done: Indices = np.zeros(len(samplers), np.int64)
        self._wanted, self._sizes = effort.counts, effort.sizes
        self._watch, self._expected = watch, 0.0
        self._grains = np.array([1 if isinstance(sampler, OneByOne) else REPLICAS for sampler in samplers])
        at_once = MOST_AT_ONCE // len(plan.deviations or ())
        piles = [Pile(cost, int(grain), at_once) for cost, grain in zip(self._costs, self._grains, strict=True)]
        if not fixed:
            self._wanted = self._filled(self._wanted, np.array(scatters or [1.0] * len(samplers)))
        self._fresh: dict[int, Sums] = {}
        self._dealing = Dealing(groups, piles)

    @property
    def effort(self) -> Effort:
        return Effort(self._done, self._sizes)

    def advance(self, seconds: float) -> float:
        exact, world = self._samplers[-1], self._groups.world
        if isinstance(exact, OneByOne) and self._plan.job.solver.method == "time" and not len(exact.times):
            exact.times = in_each_group(self._groups, exact.choose_times)[0]
        if np.any(self._done < self._wanted) or self._dealing.postponed:
            self._sample(seconds)
        if self._dealing.postponed:
            return self._share(self._done)
        if np.array_equal(self._done, self._wanted) and not self._fixed:
            self._wanted, self._sizes, excess = world.bcast(self._next_round() if world.rank == 0 else None)
            self._expected = float(self._done @ self._costs) * excess**SAMPLES_POWER
        if np.array_equal(self._done, self._wanted):
            return 1.0
        return self._share(self._done)

    def response(self) -> Response:
        readout, exact, times = self._plan.readout, self._sums[-1], self._samplers[-1].times
        values = self._average("values")
        sizes = readout.sizes(values)
        # The errors of the lower levels are added and taken away again.
        errors = exact.relative_errors(self._done[-1] * sizes)
        unstable, products, iterations = np.sum([sums.counts for sums in self._sums], axis=0)
        counts = {"samples": int(self._done.max()), "products": products} | (
            {"iterations": iterations} if iterations else {}
        )
        errors["disorder"], derived = np.split(self._noise()[0], [len(sizes)])
        notes = next((sums.warnings for sums in self._sums if sums.warnings), ())
        response = Response(values, errors, unstable=bool(unstable), warnings=notes, counts=counts, edges=self._edges())
        equilibrium = self._average("equilibria").real if readout.emits else None
        response = replace(response, equilibrium=equilibrium, derived_errors={"disorder": derived})
        if not len(times):
            return response
        return replace(response, time=times, correlation=exact.correlation / self._done[-1])

    def save(self) -> Arrays:
        """The exact level has the names under which the only level of the first release was saved."""
        arrays = {"samples/time": self._samplers[-1].times, "samples/sizes": self._sizes}
        for term, (name, sums) in enumerate(zip(self._names(), self._sums, strict=True)):
            arrays |= {f"{name}/{key}": value for key, value in sums.arrays.items()}
            arrays[f"{name}/done"] = np.array([self._done[term], self._wanted[term]])
        return arrays | dict(self._dealing.save())

    def restore(self, saved: Saved) -> None:
        for name, sums in zip(self._names(), self._sums, strict=True):
            vars(sums).update({key: saved.read(f"{name}/{key}") for key in sums.arrays if f"{name}/{key}" in saved})
        self._done, self._wanted = np.array([saved.read(f"{name}/done") for name in self._names()]).T.copy()
        self._samplers[-1].times = saved.read("samples/time")
        self._dealing.restore(saved)
        if "samples/sizes" in saved:
            self._sizes = saved.read("samples/sizes")

    def _names(self) -> list[str]:
        return [*(f"samples/term{term}" for term in range(len(self._sums) - 1)), "samples"]

    def _share(self, done: Sequence[int] | Indices) -> float:
        return min(
            float(np.dot(done, self._costs)) / max(float(self._wanted @ self._costs), self._expected), UNFINISHED
        )

    def _sample(self, seconds: float) -> None:
        """Go on with the round, and add up what the groups have found."""
        groups, watch, fresh = self._groups, self._watch, self._fresh
        owed = np.isin(np.arange(len(self._done)), [ticket.pile for ticket in self._dealing.postponed])
        done = self._dealing.run(
            self._add_differences, self._done, self._wanted, watch.is_due, lambda n: watch.show(self._share(n)), seconds
        )
        notes = in_each_group(groups, lambda: {term: sums.warnings for term, sums in fresh.items() if sums.warnings})
        for term in map(int, np.flatnonzero((done > self._done) | owed)):
            total, sums = self._sums[term], fresh.pop(term, None) or self._empty(term)
            total.warnings = next(filter(None, [total.warnings, *(each.get(term) for each in notes)]), ())
            for name, value in sums.arrays.items():
                value *= groups.comm.rank == 0
                groups.world.Allreduce(MPI.IN_PLACE, value)
                vars(total)[name] = total.arrays[name] + value if self._done[term] else value
        self._done = np.array(done)

    def _filled(self, wanted: Indices, scatters: Reals) -> Indices:
        return filled(self._done, wanted, scatters, self._costs, self._grains, self._groups.count, self._most)

    def _empty(self, term: int) -> Sums:
        return Sums.empty(self._plan, REPLICAS, len(self._samplers[term].times))

    def _add_differences(self, ticket: Ticket) -> None:
        """Add these samples of a term to the group's sums."""
        plan, term, numbers = self._plan, ticket.pile, np.arange(ticket.first, ticket.stop)
        assert plan.deviations is not None and plan.job.disorder is not None
        arguments = samples_of(plan.deviations, plan.job.disorder.seed, numbers), numbers % REPLICAS, REPLICAS
        sums = self._samplers[term].sums(*arguments, self._sizes)
        if term:
            lower = self._samplers[term - 1].sums(*arguments, self._sizes)
            sums.values -= lower.values
            sums.edges -= lower.edges
            sums.equilibria -= lower.equilibria
            sums.counts += lower.counts
        self._fresh[term] = self._fresh.get(term) or self._empty(term)
        self._fresh[term].add(sums)  # Only now, since the work may be interrupted.

    def _average(self, name: str) -> Numbers:
        return np.tensordot(1 / self._done, [sums.arrays[name].sum(axis=0) for sums in self._sums], 1)

    def _noise(self) -> tuple[Reals, Reals]:
        """The relative noise that is claimed for each signal and derived quantity, and what each term has of it.

        It is never less than the light that the samples may not have seen. A term that is small where it has been seen
        is taken to be as small there. With a single sample the noise is unknown, and counts as 100 %.
        """
        readout, deviations = self._plan.readout, self._plan.deviations
        values, equilibria = self._means("values"), self._means("equilibria")
        sizes = readout.sizes(average := self._average("values"))
        sizes = np.append(sizes, derived_sizes(readout, average, self._average("equilibria").real))
        if self._done.min() <= 1:
            return np.ones(len(sizes)), np.ones((len(self._done), len(sizes)))
        quantities = [*np.moveaxis(values.real, 2, 0), *derived_values(readout, values, equilibria)]
        claims = np.array([noise_of(each.sum(axis=0)) for each in quantities]) / sizes
        terms = np.array([[distances(term).mean() for term in each] for each in quantities]).T / sizes
        if deviations is None or deviations.unseen is None:
            return claims, terms
        shares = np.array([np.abs(each).sum(axis=2).mean(axis=1) for each in quantities]).T / sizes
        unseen = np.array([np.interp(np.log(self._done), np.log(COUNTS), line) for line in deviations.unseen]).T
        unseen *= np.minimum(shares, 1) * (claims > 0)
        return np.maximum(claims, UNSEEN * unseen.sum(axis=0)), np.maximum(terms, unseen)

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
        noise = spread_of(means) / np.maximum(np.abs(edges).sum(axis=-1), TINY)
        return np.asarray(edges * np.sqrt(np.maximum(1 - noise**2, 0))[..., None])

    def _next_round(self) -> tuple[Indices, Reals, float]:
        """The samples that are wanted, the sizes of the signals, and the noise over what it may be."""
        plan, response = self._plan, self.response()
        sizes, errors = plan.readout.sizes(response.values), dict(response.errors)
        noise, noises = self._noise()
        errors |= plan.cooling_errors(errors)
        errors[BATH.name] = plan.bath_errors(response.values, response.equilibrium)
        if response.edges is not None:
            edges = edge_sizes(plan.readout, response.values, response.edges)
            if plan.outgrows_window(edges) and noise.max() < CLEAR * plan.budget.share(DISORDER):
                return self._done, sizes, 1.0
            errors[WINDOW.name] = np.minimum(plan.window_errors(edges), SLACK * plan.budget.share(WINDOW))
        derived = plan.derived_errors(response, errors)
        spent = sum(np.append(part, derived.get(name, 0 * noise[len(sizes) :])) for name, part in errors.items())
        allowed = plan.budget.for_noise(self._known + spent - noise)
        worst = int(np.argmax(noise / allowed))
        excess = float(noise[worst] / allowed[worst])
        if not excess > 1 or response.unstable:
            return self._done, self._sizes, 1.0
        noises = noises[:, worst]
        wanted = more_samples(self._done, noises, self._costs, excess, self._most)
        wanted = hastened(self._done, wanted, noises, self._costs, self._grains, self._groups.count, self._most)
        return self._filled(wanted, noises * np.sqrt(self._done)), sizes, excess


def first_effort(plan: Plan, costs: Sequence[float], sizes: Reals) -> Effort:
    """Two levels may differ little in most complexes, and wholly in the few whose lowest states they put in another
    order. So in emission each difference gets enough samples to see those, as far as they are cheap."""
    wanted = np.minimum(1 / plan.spectrum.tolerance, CHEAP / np.array(costs[1:])) * plan.readout.emits
    counts = np.maximum(REPLICAS * np.ceil(wanted / REPLICAS).astype(np.int64), FEWEST)
    return Effort(np.append(FEWEST_ALONE, counts), sizes)


def with_common_disorder(plan: Plan, response: Response) -> Response:
    """The stored c(t) has none of the job's windows, but all of its disorder."""
    common = math.sqrt(plan.spectrum.gaussian_fwhm**2 - plan.job.spectrum.gaussian_fwhm**2)
    if response.time is None or response.correlation is None or not common:
        return response
    return replace(response, correlation=response.correlation * window(response.time, 0.0, common))
