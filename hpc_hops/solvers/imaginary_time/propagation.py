"""The thermal state above T = 0: propagate the dipoles by exp(−βA/2), together with the trial vectors that give Z."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.model.budget import POPULATION_SHARES
from hpc_hops.runtime.collective import broadcast
from hpc_hops.runtime.stop import deadline
from hpc_hops.runtime.task import UNFINISHED, Arrays, Saved, Slab
from hpc_hops.solvers.batch import BATCH_SIZE, unpack_batch
from hpc_hops.solvers.imaginary_time.state import RowWeights, State, ThermalProblem
from hpc_hops.solvers.imaginary_time.stepper import Stepper
from hpc_hops.solvers.imaginary_time.trace import DEVIATIONS, ControlVariate, TrialVectors, choose_trials, without_baths
from hpc_hops.solvers.sources import Sources

FEWEST_TRIALS = 5  # The ten products of so many trial vectors give the error of Z to about a quarter.
MOST_GROWTH = 4.0  # The error of Z falls as the inverse of the vectors, but is too rough to raise them by more at once.
LEAST_GROWTH = 1.5  # All vectors are propagated anew when there are more, so it does not pay to add fewer.
BIAS_DEVIATIONS = 2.0  # The bias of 1/Z is claimed for so many deviations, since a sample's is known only roughly.
LEAST_START = 1e-14  # This share of the strongest trial vector is added to the dipoles, which may decay to nothing.


@dataclass(frozen=True, eq=False)
class Sample:
    """The `vectors` over the sites that are propagated for one sample of the disorder.

    They are its `trials`, and then the vectors of the signals unless the trials span them. `lowest` is the energy of
    its lowest exciton.
    """

    shifts: Reals
    lowest: float
    trials: TrialVectors
    vectors: Reals


class Propagation:
    """A task for one group, which propagates the vectors of some samples batch by batch. Collective.

    Each sample has one line of `shifts` and so many `vectors`. Once the task is done, it has one of the `states`.
    """

    def __init__(self, problem: ThermalProblem, shifts: Reals, stepper: Stepper) -> None:
        self._problem, self._thermal, self._shifts, self._stepper = problem, problem.thermal, shifts, stepper
        self._comm, readout = problem.operator.comm, problem.readout
        # The leading signal reads its own start vectors, and the others need their probes.
        self._others = np.flatnonzero(readout.present & (np.arange(len(readout.names)) != readout.lead))
        self._of_signals = np.concatenate([readout.starts, *readout.probes[self._others]])
        self._fewest = BATCH_SIZE * math.ceil((len(self._of_signals) + FEWEST_TRIALS) / BATCH_SIZE)
        # A control variate lets the fewest vectors do. A problem with an aim has other parameters, where it fails.
        self._control: ControlVariate | None = None if problem.aim else problem.hints.control
        self.states: list[State[Sources]] = []
        self._begin(0 if self._control else int(problem.hints.counts.get("cooled_vectors", 0)))

    def _begin(self, count: int, saved_trials: TrialVectors | None = None) -> None:
        """Begin anew, with at least `count` vectors for each sample, but no more than there are sites."""
        rows, sites = self._problem.operator.local_rows, self._thermal.model.sites
        self.vectors = min(max(BATCH_SIZE * math.ceil(count / BATCH_SIZE), self._fewest), sites)
        trial_count = sites if self.vectors == sites else self.vectors - len(self._of_signals)

        def sample(shifts: Reals) -> Sample:
            trials, lowest = choose_trials(self._thermal, shifts, trial_count)
            trials = saved_trials or trials
            vectors = trials.vectors if trials.complete else np.vstack([trials.vectors, self._of_signals])
            return Sample(shifts, lowest, trials, vectors)

        self._samples = broadcast(self._comm, [*map(sample, self._shifts)] if self._comm.rank == 0 else None)
        # Each vector is kept as a unit vector, and the logarithm of its length.
        vectors = np.vstack([each.vectors for each in self._samples])
        lengths = np.linalg.norm(vectors, axis=1) + TINY
        self._starts, self._logarithms = vectors / lengths[:, None], np.log(lengths)
        self._errors, self._log_decays = np.zeros((2, len(vectors)))
        self._propagated = np.zeros((len(vectors), rows), complex)
        # Rows are weighed on one sample at a time, so a task for several spares that work.
        self._times, self._peaks = np.zeros((2, rows if len(self._shifts) == 1 else 0, len(vectors)), np.float32)
        self._done, self._running = 0, False

    def advance(self, seconds: float) -> float:
        is_late, stepper, end = deadline(seconds), self._stepper, self._thermal.duration / 2
        while not self.states:
            batch = slice(self._done, min(self._done + BATCH_SIZE, len(self._starts)))
            count = batch.stop - batch.start
            if not self._running:
                stepper.start(self._starts[batch])
                self._weigh(batch, 0.0, np.zeros(count))
                self._running = True
            samples = [self._samples[vector // self.vectors] for vector in range(batch.start, batch.stop)]
            stepper.shift_sites(
                np.array([each.shifts for each in samples]), np.array([each.lowest for each in samples])
            )
            while stepper.time < end:
                step, growth, errors = stepper.advance(end, self._problem.accuracy)
                self._logarithms[batch] += growth[:count]
                self._errors[batch] += errors[:count]
                self._weigh(batch, step, growth[:count])
                if stepper.time < end and self._comm.bcast(is_late()):
                    return min((self._done + count * stepper.time / end) / len(self._starts), UNFINISHED)
            self._propagated[batch] = unpack_batch(stepper.state)[:count]
            self._done, self._running = batch.stop, False
            if self._done == len(self._starts):
                self._finish()
            if not self.states and self._comm.bcast(is_late()):
                return min(self._done / len(self._starts), UNFINISHED)
        return 1.0

    def _weigh(self, batch: slice, step: float, growth: Reals) -> None:
        """Add up the time that is spent on each row, and keep the greatest weight that it has had beside the start.

        A vector grows only where the lowest energy was guessed too high, so growth does not count.
        """
        if len(self._shifts) > 1:
            return
        state = self._stepper.state
        squares = np.einsum("rcl,rcl->rl", state, state)[:, : len(growth)]
        self._times[:, batch] += 2 * step * squares
        self._log_decays[batch] += np.minimum(growth, 0)
        self._peaks[:, batch] = np.maximum(self._peaks[:, batch], squares * np.exp(2 * self._log_decays[batch]))

    def save(self) -> Arrays:
        """Save a single sample. The trials are kept, since another machine may mix degenerate excitons differently."""
        stepper, operator, (sample,) = self._stepper, self._problem.operator, self._samples
        arrays: dict[str, np.ndarray | Slab] = {
            "imaginary_time/counts": np.array([self.vectors, self._done, self._running, stepper.time, stepper.step]),
            "imaginary_time/trials": sample.trials.vectors,
            "imaginary_time/variances": sample.trials.variances,
            "imaginary_time/logarithms_and_errors": np.array([self._logarithms, self._errors]),
            "imaginary_time/log_decays": self._log_decays,
        }
        for name, values in self._row_arrays().items():
            arrays[f"imaginary_time/{name}"] = Slab(np.ascontiguousarray(values), operator.first_row, operator.rows)
        return arrays

    def restore(self, saved: Saved) -> None:
        stepper, first = self._stepper, self._problem.operator.first_row
        vectors, done, running, stepper.time, stepper.step = saved.read("imaginary_time/counts").tolist()
        self._begin(
            int(vectors), TrialVectors(saved.read("imaginary_time/trials"), saved.read("imaginary_time/variances"))
        )
        self._done, self._running = int(done), bool(running)
        self._logarithms, self._errors = saved.read("imaginary_time/logarithms_and_errors")
        self._log_decays = saved.read("imaginary_time/log_decays")
        for name, values in self._row_arrays().items():
            values[:] = saved.read(f"imaginary_time/{name}", first, first + len(values))
        if self._done == len(self._starts):
            self._finish()

    def _row_arrays(self) -> dict[str, np.ndarray]:
        return {"state": self._stepper.state, "vectors": self._propagated.T, "times": self._times, "peaks": self._peaks}

    def _finish(self) -> None:
        """Begin anew with more vectors if Z needs them. That is decided on single samples, and not with an aim."""
        states = [self._state(number, sample) for number, sample in enumerate(self._samples)]
        error = max(states[0].partition_error, states[0].population_error / POPULATION_SHARES)
        excess = self._comm.bcast(error / self._problem.trace_error)
        if excess > 1 and len(states) == 1 and self._problem.aim is None:
            self._begin(math.ceil(self.vectors * np.clip(excess, LEAST_GROWTH, MOST_GROWTH)))
        else:
            self.states = states

    def _state(self, number: int, sample: Sample) -> State[Sources]:
        problem, comm, readout, trials = self._problem, self._comm, self._problem.readout, sample.trials
        own, count = slice(number * self.vectors, (number + 1) * self.vectors), len(trials.vectors)
        scales = np.exp(self._logarithms[own] - self._logarithms[own].max())
        vectors = self._propagated[own] * scales[:, None]

        # The trial vectors give Z and the populations.
        products = comm.allreduce(vectors[:count] @ vectors[:count].T)
        partition = products.trace()
        control = self._control if self.vectors == self._fewest else None
        control = control or comm.bcast(without_baths(self._thermal, sample.shifts, trials) if comm.rank == 0 else None)
        populations = (problem.summed_by_site(np.sum(vectors[:count] ** 2, axis=0)) / partition).real + control.missed
        partition_error, population_error = trials.error(products), 0.0
        if self._thermal.sampled:  # The error averages out, but for a bias of 1/Z by its variance.
            partition_error = (BIAS_DEVIATIONS / DEVIATIONS * partition_error) ** 2
        elif not trials.complete:
            population_error = trials.population_error(
                self._pair_products(vectors, trials, partition) - control.products
            )

        # The vectors of the signals are combinations of those that were propagated.
        mixing = self._of_signals @ trials.vectors.T if trials.complete else np.eye(self.vectors)[count:]
        mixing[: len(readout.starts), scales[:count].argmax()] += LEAST_START * np.abs(readout.starts).max()
        starts, *others = np.split(mixing @ vectors, 1 + len(self._others))
        square = comm.allreduce(np.sum(starts**2))
        # The dipole strength is real, which tells what the truncation has done to the phase of Z.
        root = np.sqrt(abs(control.factor * partition) * square / abs(square))
        strength = abs(square / root**2)
        probes = np.zeros((len(readout.names), *starts.shape), complex)
        probes[[readout.lead, *self._others]] = np.array([starts, *others]) / root
        sources = Sources(problem.operator, probes[readout.lead], probes, on_all_rows=True)

        # The errors and the weights of each vector count with its share in the signals and in Z.
        shares = _shares(mixing.reshape(-1, len(starts), self.vectors) * scales, scales[:count])
        dipoles = np.sum(mixing[: len(starts)] ** 2, axis=0) * np.sum(sample.vectors**2, axis=1)
        time = self._times[:, own] @ shares.astype(np.float32) / (2 + len(self._others))
        light = self._peaks[:, own] @ dipoles.astype(np.float32)
        return State(
            emitter=sources,
            expectations=np.append(strength, populations),
            error=2 * float(shares @ self._errors[own]),
            bounds=sources.lengths(probes) @ sources.lengths(sources.starts),
            weigh=partial(RowWeights, time, light, _gains(readout.starts, np.abs(populations), strength)),
            partition_error=partition_error,
            population_error=population_error,
            control=self._next_control(sample, vectors, populations, partition),
        )

    def _next_control(
        self, sample: Sample, vectors: Complexes, populations: Reals, partition: complex
    ) -> ControlVariate | None:
        """If every exciton has been propagated, find what the fewest trials, which are sums of them, would miss."""
        problem, comm = self._problem, self._comm
        if not sample.trials.complete or self.vectors <= self._fewest or self._thermal.sampled or problem.aim:
            return None
        count = self._fewest - len(self._of_signals)
        few = broadcast(comm, choose_trials(self._thermal, sample.shifts, count)[0] if comm.rank == 0 else None)
        vectors = few.vectors @ sample.trials.vectors.T @ vectors
        seen = problem.summed_by_site(np.sum(vectors**2, axis=0))
        total = complex(seen.sum())
        missed = populations - (seen / total).real
        return ControlVariate(abs(partition / total), missed, self._pair_products(vectors, few, total))

    def _pair_products(self, vectors: Complexes, trials: TrialVectors, partition: complex) -> Reals:
        """Return the product of each of the trials' pairs on each site, over Z."""
        sums = np.array([self._problem.summed_by_site(vectors[a] * vectors[b]) for a, b in trials.pairs])
        return np.asarray((sums / partition).real)


def _gains(dipoles: Reals, populations: Reals, strength: float) -> Reals:
    """Return the `RowWeights.gains`, which are max(P_n, √(P_n P_max ⟨μ²⟩/μ²_max)) for the populations P.

    Weight that passes to site n emits in proportion to P_n. If most light comes from another site, the two amplitudes
    interfere, and the second term is the geometric mean that results.
    """
    brightest = np.sum(dipoles**2, axis=0).max()
    return np.asarray(np.maximum(populations, np.sqrt(populations * populations.max() * strength / brightest)))


def _shares(signals: Complexes, trials: Reals) -> Reals:
    """Add up the shares that each propagated vector has in the vectors of each signal, and in Z."""
    squares = np.sum(np.abs(signals) ** 2, axis=1)
    shares = np.sum(squares / (squares.sum(axis=1, keepdims=True) + TINY), axis=0)
    shares[: len(trials)] += trials**2 / (trials @ trials + TINY)
    return np.asarray(shares)
