"""Equilibrium above T = 0: cool the start vectors by exp(−βA/2), with the trial vectors that give Z."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.model.budget import POPULATION_SHARES
from hpc_hops.runtime.collective import broadcast
from hpc_hops.runtime.slab import Arrays, Saved, Slab
from hpc_hops.runtime.stop import deadline
from hpc_hops.runtime.task import UNFINISHED
from hpc_hops.solvers.batch import BATCH_SIZE, unpack_batch
from hpc_hops.solvers.imaginary_time.problem import Control, ThermalProblem
from hpc_hops.solvers.imaginary_time.state import RowWeights, State, accuracy_of, populations_from
from hpc_hops.solvers.imaginary_time.stepper import Stepper
from hpc_hops.solvers.imaginary_time.trace import DEVIATIONS, Trials, bare_cooling, choose_trials
from hpc_hops.solvers.sources import Sources

FEWEST_TRIALS = 5  # Their ten products give the error of Z to about a quarter.
MORE_TRIALS = (1.5, 4.0)  # The bounds on the factor by which they grow. The error falls about as its inverse.
BIAS_DEVIATIONS = 2.0  # The deviation of a single sample is known only roughly.
FAINT = 1e-14  # Of the strongest trial is added to a start vector, which may have cooled to nothing.


@dataclass(frozen=True, eq=False)
class Batch:
    """The `vectors` over the sites that are cooled for one sample: its `trials`, then any others that it needs."""

    shifts: Reals
    lowest: float
    trials: Trials
    vectors: Reals


class Cooling:
    """A task for the samples with these lines of `shifts`, whose vectors fill the lanes pass by pass.

    Collective on one group. Once it is done, `states` has one for each sample.
    """

    def __init__(self, problem: ThermalProblem, shifts: Reals, stepper: Stepper) -> None:
        self._problem, self._thermal, self._shifts, self._stepper = problem, problem.thermal, shifts, stepper
        readout = problem.readout
        self._others = np.flatnonzero(readout.present & (np.arange(len(readout.names)) != readout.lead))
        self._wanted = np.concatenate([readout.starts, *readout.probes[self._others]])
        self.states: list[State] = []
        self._fewest = BATCH_SIZE * math.ceil((len(self._wanted) + FEWEST_TRIALS) / BATCH_SIZE)
        self._plan(0 if problem.control else problem.vectors)

    def _plan(self, room: int, known: Trials | None = None) -> None:
        """Begin anew, with at least `room` vectors for each sample. With one for each site, they span all others."""
        operator, sites = self._problem.operator, self._thermal.model.sites
        room = max(BATCH_SIZE * math.ceil(room / BATCH_SIZE), self._fewest)
        self.vectors = min(room, sites)

        def batch(shifts: Reals) -> Batch:
            trials, lowest = choose_trials(self._thermal, shifts, sites if room >= sites else room - len(self._wanted))
            trials = known or trials
            return Batch(shifts, lowest, trials, np.vstack([trials.vectors, *[self._wanted] * (not trials.complete)]))

        self._batches = broadcast(operator.comm, [*map(batch, self._shifts)] if operator.comm.rank == 0 else None)
        vectors = np.vstack([each.vectors for each in self._batches])
        lengths = np.linalg.norm(vectors, axis=1) + TINY
        self._starts, self._logarithms, self._errors = vectors / lengths[:, None], np.log(lengths), 0 * lengths
        self._moves = np.repeat([each.shifts for each in self._batches], self.vectors, axis=0)
        self._lowest = np.repeat([each.lowest for each in self._batches], self.vectors)
        self._cooled = np.zeros((len(vectors), operator.local_rows), complex)
        # Rows are weighed on one sample at a time, so a batch of several spares that work.
        self._times = np.zeros((operator.local_rows * (len(self._shifts) == 1), len(vectors)), np.float32)
        self._peaks, self._fallen = np.zeros_like(self._times), 0 * lengths
        self._done, self._running = 0, False

    def advance(self, seconds: float) -> float:
        late, stepper, end = deadline(seconds), self._stepper, self._thermal.length / 2
        while not self.states:
            lanes = slice(self._done, min(self._done + BATCH_SIZE, len(self._starts)))
            count = lanes.stop - lanes.start
            if not self._running:
                stepper.start(self._starts[lanes])
                self._weigh(lanes, 0.0, np.zeros(BATCH_SIZE))
            stepper.shift_sites(self._moves[lanes], self._lowest[lanes])
            self._running = True
            while True:
                step, growth, errors = stepper.advance(end, accuracy_of(self._problem))
                self._logarithms[lanes] += growth[:count]
                self._errors[lanes] += errors[:count]
                self._weigh(lanes, step, growth)
                if stepper.time == end:
                    self._cooled[lanes] = unpack_batch(stepper.state)[:count]
                    self._done, self._running = lanes.stop, False
                    break
                if self._problem.operator.comm.bcast(late()):
                    break
            if self._done == len(self._starts):
                self._finish()
            if not self.states and self._problem.operator.comm.bcast(late()):
                return min((self._done + self._running * count * stepper.time / end) / len(self._starts), UNFINISHED)
        return 1.0

    def _weigh(self, lanes: slice, step: float, growth: Reals) -> None:
        """Add up the time that is spent on each row, and keep the greatest weight that it has had beside the start.

        A vector grows only where the lowest energy was guessed too high, so growth does not count.
        """
        if len(self._shifts) > 1:
            return
        state, count = self._stepper.state, lanes.stop - lanes.start
        squares = np.einsum("rcl,rcl->rl", state, state)[:, :count]
        self._times[:, lanes] += 2 * step * squares
        self._fallen[lanes] += np.minimum(growth[:count], 0)
        self._peaks[:, lanes] = np.maximum(self._peaks[:, lanes], squares * np.exp(2 * self._fallen[lanes]))

    def save(self) -> Arrays:
        """Of a single sample. The trials are kept, since another machine may mix degenerate excitons differently."""
        stepper, (batch,), operator = self._stepper, self._batches, self._problem.operator
        slab = partial(Slab, start=operator.first_row, total=operator.rows)
        state = {
            "counts": np.array([self.vectors, self._done, self._running, stepper.time, stepper.step]),
            "trials": batch.trials.vectors,
            "variances": batch.trials.variances,
            "lanes": np.array([self._logarithms, self._errors]),
            "fallen": self._fallen,
        }
        long = {"state": stepper.state, "cooled": np.ascontiguousarray(self._cooled.T), "times": self._times}
        long["peaks"] = self._peaks
        return {
            f"imaginary_time/{name}": value for name, value in (state | {k: slab(v) for k, v in long.items()}).items()
        }

    def restore(self, saved: Saved) -> None:
        stepper, first = self._stepper, self._problem.operator.first_row
        vectors, done, running, stepper.time, stepper.step = saved.read("imaginary_time/counts").tolist()
        self._plan(int(vectors), Trials(saved.read("imaginary_time/trials"), saved.read("imaginary_time/variances")))
        self._done, self._running = int(done), bool(running)
        self._logarithms, self._errors = saved.read("imaginary_time/lanes")
        stepper.state[:], self._cooled.T[:], self._times[:] = (
            saved.read(f"imaginary_time/{name}", first, first + len(self._times))
            for name in ("state", "cooled", "times")
        )
        self._fallen = saved.read("imaginary_time/fallen")
        self._peaks[:] = saved.read("imaginary_time/peaks", first, first + len(self._times))
        if self._done == len(self._starts):
            self._finish()

    def _finish(self) -> None:
        """The number of trials is chosen on single samples, and not again in a problem with an aim."""
        problem = self._problem
        states = [self._state(number, batch) for number, batch in enumerate(self._batches)]
        noise = max(states[0].errors[1], states[0].population_noise / POPULATION_SHARES)
        excess = problem.operator.comm.bcast(noise / problem.trace_error)
        if excess > 1 and len(states) == 1 and problem.aim is None:
            self._plan(math.ceil(self.vectors * np.clip(excess, *MORE_TRIALS)))
        else:
            self.states = states

    def _state(self, number: int, batch: Batch) -> State:
        problem, trials, readout = self._problem, batch.trials, self._problem.readout
        comm, count = problem.operator.comm, len(trials.vectors)
        own = slice(number * self.vectors, (number + 1) * self.vectors)
        scales = np.exp(self._logarithms[own] - self._logarithms[own].max())
        cooled = self._cooled[own] * scales[:, None]
        products = comm.allreduce(cooled[:count] @ cooled[:count].T)
        control = problem.control if self.vectors == self._fewest else None
        control = control or comm.bcast(bare_cooling(self._thermal, batch.shifts, trials) if comm.rank == 0 else None)
        populations = (populations_from(np.sum(cooled[:count] ** 2, axis=0), problem) / products.trace()).real
        mixing = self._wanted @ trials.vectors.T if trials.complete else np.eye(self.vectors)[count:]
        mixing[: len(readout.starts), scales[:count].argmax()] += FAINT * np.abs(readout.starts).max()
        starts, *others = np.split(mixing @ cooled, 1 + len(self._others))
        strength = comm.allreduce(np.sum(starts**2))
        # The dipole strength is real, which tells what the truncation has done to the phase of Z.
        root = np.sqrt(abs(control.factor * products.trace()) * strength / abs(strength))
        probes = np.zeros((len(readout.names), *starts.shape), complex)
        probes[[readout.lead, *self._others]] = np.array([starts, *others]) / root
        sources = Sources(problem.operator, probes[readout.lead], probes, on_all_rows=True)
        shares = _shares(mixing.reshape(-1, len(starts), self.vectors) * scales, scales[:count])
        noise, population_noise, populations = trials.error(products), 0.0, populations + control.missed
        if self._thermal.sampled:  # It averages out, but for a bias of 1/Z by its variance.
            noise = (BIAS_DEVIATIONS / DEVIATIONS * noise) ** 2
        elif not trials.complete:
            population_noise = trials.population_error(
                self._on_sites(cooled, trials.pairs, products.trace()) - control.products
            )
        lent = np.sum(mixing[: len(starts)] ** 2, axis=0) * (1.0 if trials.complete else np.sum(batch.vectors**2, 1))
        time = self._times[:, own] @ shares.astype(np.float32) / (2 + len(self._others))
        light = self._peaks[:, own] @ lent.astype(np.float32)
        return State(
            sources,
            np.append(abs(strength / root**2), populations),
            (2 * float(shares @ self._errors[own]), noise),
            sources.lengths(probes) @ sources.lengths(sources.starts),
            partial(RowWeights, time, light, self._gains(np.abs(populations), abs(strength / root**2))),
            population_noise=population_noise,
            control=self._control(batch, cooled, populations, products.trace()),
        )

    def _control(self, batch: Batch, cooled: Complexes, populations: Reals, partition: complex) -> Control | None:
        """If every exciton has been cooled, the fewest trials are combinations of those."""
        problem, comm = self._problem, self._problem.operator.comm
        if not batch.trials.complete or self.vectors <= self._fewest or self._thermal.sampled or problem.aim:
            return None
        count = self._fewest - len(self._wanted)
        few = broadcast(comm, choose_trials(self._thermal, batch.shifts, count)[0] if comm.rank == 0 else None)
        cooled = few.vectors @ batch.trials.vectors.T @ cooled
        seen = populations_from(np.sum(cooled**2, axis=0), problem)
        total = complex(seen.sum())
        missed = populations - (seen / total).real
        return Control(abs(partition / total), missed, self._on_sites(cooled, few.pairs, total))

    def _on_sites(self, cooled: Complexes, pairs: list[tuple[int, int]], partition: complex) -> Reals:
        """The products of these pairs of vectors on each site, over Z."""
        sums = np.array([populations_from(cooled[a] * cooled[b], self._problem) for a, b in pairs])
        return np.asarray((sums / partition).real)

    def _gains(self, populations: Reals, strength: float) -> Reals:
        """What starts on a site stays until it emits as often as that site is populated. Where the light is mostly
        that of another site, the two amplitudes interfere, and the gain is only their geometric mean."""
        brightest = np.sum(self._problem.readout.starts**2, axis=0).max()
        return np.asarray(np.maximum(populations, np.sqrt(populations * populations.max() * strength / brightest)))


def _shares(signals: Complexes, trials: Reals) -> Reals:
    """How much each cooled vector counts: its share in the vectors of each signal, and in Z."""
    squares = np.sum(np.abs(signals) ** 2, axis=1)
    shares = np.sum(squares / (squares.sum(axis=1, keepdims=True) + TINY), axis=0)
    shares[: len(trials)] += trials**2 / (trials @ trials + TINY)
    return np.asarray(shares)
