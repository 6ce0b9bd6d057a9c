"""The average over samples of the disorder, in rounds, until its noise is small enough."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Indices, Numbers, Reals
from hpc_hops.ensemble.ensemble import Levels
from hpc_hops.ensemble.importance import unseen_shares
from hpc_hops.ensemble.load_balance import LoadBalance
from hpc_hops.ensemble.noise import (
    FEWEST_SAMPLES,
    MOST_SAMPLES,
    SAMPLES_POWER,
    distances,
    more_samples,
    noise_of,
    spread_of,
)
from hpc_hops.ensemble.samplers import Sampler, Sums
from hpc_hops.model.budget import DISORDER, WINDOW
from hpc_hops.numerics.sobol import REPLICAS
from hpc_hops.planning.distribution import Distribution
from hpc_hops.planning.plan import Plan
from hpc_hops.runtime.groups import Groups, in_each_group
from hpc_hops.runtime.scheduler import Chunk, Workload, WorkQueue
from hpc_hops.runtime.stop import Monitor
from hpc_hops.runtime.task import UNFINISHED, Arrays, Saved
from hpc_hops.solvers.interface import Response

FIRST_TERM_SAMPLES = 4 * REPLICAS  # The first term has the most variance, and so begins with more samples.
MOST_SHIFTS = 2**22  # A group takes samples with no more shifts than this at once, to bound the memory.
UNSEEN_FACTOR = 2.0  # The light in complexes too rare for the samples is claimed so many times, as it is approximate.
CHEAP = 2e8  # This is about a tenth of a second, in the unit of the samplers' costs.
CLEAR_NOISE = 3.0  # With the noise above so many times its share, edges that seem too large may be chance.


def first_round(plan: Plan, costs: Sequence[float]) -> tuple[int, ...]:
    """Return the samples with which each term begins.

    Two levels may differ little in most complexes, and wholly in the few whose lowest states they put in another order.
    Where that matters, each difference gets enough samples to see those complexes, as far as they are cheap.
    """
    wanted = np.zeros(len(costs) - 1)
    if plan.observable.intensity_varies:
        wanted = np.minimum(1 / plan.spectrum.tolerance, CHEAP / np.array(costs[1:]))
    return FIRST_TERM_SAMPLES, *(max(REPLICAS * math.ceil(each / REPLICAS), FEWEST_SAMPLES) for each in wanted)


class Averaging:
    """A task that averages with one sampler for each of the `levels`, from the cheapest to the exact one.

    Groups get samples as they come free, and meet only after a round or when the `monitor` says so. If the samples of
    the levels are `fixed`, there is one round. Otherwise they grow, up to `most`, until the noise fits into what the
    other errors leave. `known` are the truncation errors. A checkpoint holds the sums of the finished samples.
    """

    def __init__(
        self,
        plan: Plan,
        distribution: Distribution,
        groups: Groups,
        samplers: Sequence[Sampler],
        levels: Levels,
        monitor: Monitor,
        fixed: bool,
        known: Reals | float = 0.0,
        most: int = MOST_SAMPLES,
    ) -> None:
        assert levels.sizes is not None
        self._plan, self._distribution, self._groups, self._samplers = plan, distribution, groups, samplers
        self._levels, self._monitor, self._fixed, self._known = levels, monitor, fixed, known
        self._costs = np.add(levels.costs, [0, *levels.costs[:-1]])  # A difference is solved on two levels.
        self._balance = LoadBalance(self._costs, np.array([each.batch_size for each in samplers]), groups.count, most)
        vectors_per_run = MOST_SHIFTS // distribution.dimensions
        workloads = [
            Workload(cost, each.batch_size, vectors_per_run) for cost, each in zip(self._costs, samplers, strict=True)
        ]
        self._queue = WorkQueue(groups, workloads)

        self._sums = [Sums.empty(plan, REPLICAS) for _ in samplers]  # These are the same on all ranks.
        self._new_sums: dict[int, Sums] = {}  # These are the group's own, since the groups last met.
        self._sizes, self._expected_cost = levels.sizes, 0.0
        self._done: Indices = np.zeros(len(samplers), np.int64)
        self._wanted: Indices = np.array(levels.samples)
        if not fixed:
            self._wanted = self._balance.filled(
                self._done, self._wanted, np.array(levels.scatters or np.ones(len(samplers)))
            )

    @property
    def levels(self) -> Levels:
        """The levels with the samples that they have had."""
        return replace(self._levels, samples=tuple(self._done.tolist()), sizes=self._sizes)

    def advance(self, seconds: float) -> float:
        world = self._groups.world
        self._samplers[-1].choose_times(self._groups)
        if np.any(self._done < self._wanted) or self._queue.postponed:
            self._sample(seconds)
        if self._queue.postponed or np.any(self._done < self._wanted):
            return self._share(self._done)
        if not self._fixed:
            self._wanted, self._sizes, excess = world.bcast(self._next_round() if world.rank == 0 else None)
            self._expected_cost = float(self._done @ self._costs) * excess**SAMPLES_POWER
        return 1.0 if np.array_equal(self._done, self._wanted) else self._share(self._done)

    def response(self) -> Response:
        plan, exact, times = self._plan, self._sums[-1], self._samplers[-1].times
        values = self._average("values")
        # The errors of the lower levels are added and taken away again.
        errors = exact.relative_errors(plan, self._done[-1] * plan.readout.sizes(values))
        errors[DISORDER.name], derived_noise = np.split(self._noise()[0], [len(values)])
        unstable, products, iterations = np.sum([sums.counts for sums in self._sums], axis=0)
        counts = {"samples": int(self._done.max()), "products": products}
        return Response(
            values,
            errors,
            time=times if len(times) else None,
            correlation=exact.correlation / self._done[-1] if len(times) else None,
            unstable=bool(unstable),
            warnings=next((sums.warnings for sums in self._sums if sums.warnings), ()),
            counts=counts | {"iterations": iterations} if iterations else counts,
            edges=self._edges(),
            expectations=self._average("expectations").real,
            derived_errors={DISORDER.name: derived_noise},
        )

    def save(self) -> Arrays:
        arrays = {
            "samples/time": self._samplers[-1].times,
            "samples/sizes": self._sizes,
            "samples/done": np.array([self._done, self._wanted]),
        }
        for term, sums in enumerate(self._sums):
            arrays |= {f"samples/term{term}/{name}": value for name, value in sums.arrays.items()}
        return {**arrays, **self._queue.save()}

    def restore(self, saved: Saved) -> None:
        self._samplers[-1].times, self._sizes = saved.read("samples/time"), saved.read("samples/sizes")
        self._done, self._wanted = saved.read("samples/done")
        for term, sums in enumerate(self._sums):
            for name in sums.arrays:
                setattr(sums, name, saved.read(f"samples/term{term}/{name}"))
        self._queue.restore(saved)

    def _share(self, done: Sequence[int] | Indices) -> float:
        whole = max(float(self._wanted @ self._costs), self._expected_cost)
        return min(float(np.dot(done, self._costs)) / whole, UNFINISHED)

    def _sample(self, seconds: float) -> None:
        """Go on with the round, and add up what the groups have found."""
        groups, monitor, new = self._groups, self._monitor, self._new_sums
        resumed = np.isin(np.arange(len(self._done)), [chunk.workload for chunk in self._queue.postponed])
        done = self._queue.run(
            self._add_samples, self._done, self._wanted, monitor.is_due, lambda n: monitor.show(self._share(n)), seconds
        )
        warnings = in_each_group(groups, lambda: {term: sums.warnings for term, sums in new.items()})
        for term in map(int, np.flatnonzero((done > self._done) | resumed)):
            sums = new.pop(term, None) or self._empty(term)
            for values in sums.arrays.values():
                values *= groups.comm.rank == 0  # All ranks of a group hold the same sums.
                groups.world.Allreduce(MPI.IN_PLACE, values)
            sums.warnings = next(filter(None, (each.get(term) for each in warnings)), ())
            if self._done[term]:
                self._sums[term].add(sums)
            else:
                self._sums[term] = sums
        self._done = np.array(done)

    def _empty(self, term: int) -> Sums:
        return Sums.empty(self._plan, REPLICAS, len(self._samplers[term].times))

    def _add_samples(self, chunk: Chunk) -> None:
        """Add some samples of one term to the group's sums, but only at the end, since the work may be interrupted."""
        term, numbers = chunk.workload, np.arange(chunk.first, chunk.stop)
        arguments = self._distribution.samples(numbers), numbers % REPLICAS, REPLICAS, self._sizes
        sums = self._samplers[term].sums(*arguments)
        if term:
            sums.subtract_level(self._samplers[term - 1].sums(*arguments))
        self._new_sums.setdefault(term, self._empty(term)).add(sums)

    def _average(self, name: str) -> Numbers:
        return np.tensordot(1 / self._done, [sums.arrays[name].sum(axis=0) for sums in self._sums], 1)

    def _means(self, name: str) -> Numbers:
        """Return the mean of each term over each Sobol sequence that has samples."""
        used = min(int(self._done.min()), REPLICAS)
        counts = (self._done[:, None] - np.arange(used) + REPLICAS - 1) // REPLICAS
        return np.array([(sums.arrays[name][:used].T / each).T for sums, each in zip(self._sums, counts, strict=True)])

    def _noise(self) -> tuple[Reals, Reals]:
        """Return the relative noise that is claimed for each signal and derived quantity, and each term's part in it.

        It is never less than the light that the samples may not have seen. A term that is small where it has been seen
        is taken to be as small there. With a single sample the noise is unknown, and counts as 100 %.
        """
        observable, values = self._plan.observable, self._means("values")
        sizes = observable.sizes(self._average("values"), self._average("expectations").real)
        if self._done.min() <= 1:
            return np.ones(len(sizes)), np.ones((len(self._done), len(sizes)))
        quantities = [*np.moveaxis(values.real, 2, 0), *observable.derived(values, self._means("expectations"))]
        claims = np.array([noise_of(each.sum(axis=0)) for each in quantities]) / sizes
        terms = np.array([[distances(term).mean() for term in each] for each in quantities]).T / sizes
        term_sizes = np.array([np.abs(each).sum(axis=2).mean(axis=1) for each in quantities]).T / sizes
        unseen = unseen_shares(self._distribution, self._done) * np.minimum(term_sizes, 1) * (claims > 0)
        return np.maximum(claims, UNSEEN_FACTOR * unseen.sum(axis=0)), np.maximum(terms, unseen)

    def _edges(self) -> Complexes | None:
        """Return the edges of the window, less their noise, which is claimed already."""
        if math.isinf(self._plan.window.length):
            return None
        means = self._means("edges").sum(axis=0)
        edges = means.mean(axis=0)
        if len(means) < 2:
            return np.zeros_like(edges)
        noise = spread_of(means) / np.maximum(np.abs(edges).sum(axis=-1), TINY)
        return np.asarray(edges * np.sqrt(np.maximum(1 - noise**2, 0))[..., None])

    def _next_round(self) -> tuple[Indices, Reals, float]:
        """Return the samples that are wanted, the sizes of the signals, and the noise over what it may be."""
        plan, response, (noise, term_noises) = self._plan, self.response(), self._noise()
        sizes, errors = plan.readout.sizes(response.values), plan.signal_errors(response)
        if response.edges is not None:
            is_clear = noise.max() < CLEAR_NOISE * plan.budget.share(DISORDER)
            if is_clear and plan.window.longer(response.values, response.edges):
                return self._done, sizes, 1.0
            errors[WINDOW.name] = np.minimum(errors[WINDOW.name], plan.window.most_error)
        spent = sum(plan.observable.with_derived_errors(errors, response, plan.baths).values())
        allowed = plan.budget.for_noise(self._known + spent - noise)
        worst = int(np.argmax(noise / allowed))
        excess = float(noise[worst] / allowed[worst])
        if not excess > 1 or response.unstable:
            return self._done, self._sizes, 1.0
        noises = term_noises[:, worst]
        wanted = more_samples(self._done, noises, self._costs, excess, self._balance.most)
        wanted = self._balance.without_stragglers(self._done, wanted, noises)
        return self._balance.filled(self._done, wanted, noises * np.sqrt(self._done)), sizes, excess
