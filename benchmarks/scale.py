"""A model of how an average over disorder scales to 1,024 ranks. Its figures are not measurements.

The first rounds of samples are measured on one rank, and the program's own rules for the rounds and for the scheduling
are then simulated. An argument may name a disordered job of your own.
"""

from __future__ import annotations

import heapq
import math
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Any

from models import answer, table, worker, wrapped
from partition import LATENCY, NETWORK
from proteins import MODELS

# isort: split
import numpy as np

import hpc_hops
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.scheduler import Chunk, Scheduler, Workload, WorkQueue
from hpc_hops.runtime.start import start

TOLERANCE = 1e-3
ROUNDS = 5  # So many rounds are measured. All of them would take hours.
FEWEST_ROUNDS = 3  # The first round is too noisy to use, and two more show how the noise falls.
RANKS = (32, 128, 512, 1024)
RANKS_PER_NODE = 32
SMALL_STEP = 1000  # The time of a refinement step with up to so many rows counts as serial, in each larger step too.
EFFICIENCY = 0.5  # The rest of a step has this efficiency. partition.py gives 36 to 64 % on 32 to 128 ranks.
MESSAGE_SECONDS = 3e-5  # Rank 0 takes so long to pickle and send a chunk, or to take a report.
MESSAGE_BYTES = 120  # A chunk or a report is so large, with MPI's header.
UNPICKLING_SECONDS = 3e-6  # It takes so long to unpickle what one rank contributes after a round.
LONG_BYTES = 2**14  # MPI sums a longer array in two passes.
NOISE_FACTORS = (0.9, 0.95, 1, 1.05, 1.1)  # It is luck how well the last round ends, so the noise is varied.
SCATTER = 0.1  # The time of a chunk scatters by this share.


def ring(tolerance: float) -> hpc_hops.Job:
    """Return 27 pigments at 77 K with strong disorder, like LH2."""
    tables = MODELS["double ring of 27, 77 K, 2e-2"]()
    return hpc_hops.make_job(**tables | {"spectrum": tables["spectrum"] | {"tolerance": tolerance}})


def bytes_of_terms(average: Any) -> list[list[int]]:
    """Return for each term of an average the sizes of the arrays that are summed over the ranks after a round."""
    arrays = average.save()
    return [
        [values.nbytes for name, values in arrays.items() if name.startswith(f"samples/term{term}/")]
        for term in range(len(average.levels.samples))
    ]


class EnoughRounds(Exception):
    """Ends the run that is being measured."""


class Recorder:
    """Collects the `figures` of a run. Its methods are wrappers for the program's functions."""

    def __init__(self) -> None:
        self.figures: dict[str, Any] = {"steps": [], "rounds": []}
        self._began = time.perf_counter()
        self._seconds = {"solves": 0.0, "trials": 0.0, "samples": 0.0}

    def timer(self, name: str) -> Callable[..., Any]:
        def timed(function, *arguments):
            began = time.perf_counter()
            outcome = function(*arguments)
            self._seconds[name] += time.perf_counter() - began
            return outcome

        return timed

    def refinement_step(self, advance, target, *arguments):
        """Record the seconds of the assembly and growth, the weighing, the trials, and the solves in the weighing."""
        self._seconds |= {"solves": 0.0, "trials": 0.0}
        began = time.perf_counter()
        refinement = advance(target, *arguments)
        whole, solves, trials = time.perf_counter() - began, self._seconds["solves"], self._seconds["trials"]
        step = refinement.steps[-1]
        seconds = [whole - solves, solves - trials, trials, step.seconds]
        self.figures["steps"].append((step.rows, step.nonzeros, target.plan.is_sampled, seconds))
        return refinement

    def averaging(self, advance, average, seconds):
        """Record the time before the first sample, and the time that a round takes beside its samples."""
        began = time.perf_counter()
        self.figures.setdefault("preparation", began - self._began)
        self._seconds["samples"] = 0.0
        share = advance(average, seconds)
        self.figures["decision"] = time.perf_counter() - began - self._seconds["samples"]
        self.figures["bytes"] = bytes_of_terms(average)
        return share

    def samples(self, run, queue, *arguments):
        done = self.timer("samples")(run, queue, *arguments)
        scheduler = queue.scheduler
        self.figures["workloads"] = [astuple(workload) for workload in scheduler.workloads]
        self.figures["sample seconds"] = [scheduler.item_seconds(term) for term in range(len(done))]
        return done

    def next_round(self, more_samples, counts, noises, costs, excess, *arguments):
        self.figures["rounds"].append((counts.tolist(), noises.tolist(), excess))
        if len(self.figures["rounds"]) == ROUNDS:
            raise EnoughRounds
        return more_samples(counts, noises, costs, excess, *arguments)


def measure(job: hpc_hops.Job) -> None:
    """Run the refinement and the first rounds on one rank."""
    comm = start()
    from hpc_hops.ensemble import averaging, weighing
    from hpc_hops.refinement import refine

    import scipy.stats.qmc  # noqa: F401, isort: skip (imports count as start-up)

    recorder = Recorder()
    with (
        wrapped(refine, "_advance", recorder.refinement_step),
        wrapped(Runtime, "run", recorder.timer("solves")),
        wrapped(weighing, "try_step", recorder.timer("trials")),
        wrapped(averaging.Averaging, "advance", recorder.averaging),
        wrapped(WorkQueue, "run", recorder.samples),
        wrapped(averaging, "more_samples", recorder.next_round),
        suppress(EnoughRounds),
    ):
        hpc_hops.run(job, comm, max_memory="8G")
    answer(recorder.figures)


@dataclass(frozen=True)
class Cost:
    seconds: float = 0.0
    messages: float = 0.0
    bytes: float = 0.0

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.seconds + other.seconds, self.messages + other.messages, self.bytes + other.bytes)


def reduction(arrays: list[int], ranks: int) -> Cost:
    """Return the cost of summing arrays of these sizes over all ranks, and of the five small collectives around that.

    In each of log₂(ranks) stages every rank sends one message. A long array is first split and then gathered again.
    """
    passes = 5 + sum(2 if size > LONG_BYTES else 1 for size in arrays if size)
    stages = math.log2(ranks) * passes
    size = 2 * (ranks - 1) * sum(arrays)
    return Cost(stages * LATENCY + size / ranks / NETWORK + UNPICKLING_SECONDS * ranks, ranks * stages, size)


def scheduled_round(
    scheduler: Scheduler,
    groups: int,
    sample_seconds: Sequence[float],
    done: np.ndarray,
    wanted: np.ndarray,
    random: np.random.Generator,
) -> Cost:
    """Simulate the loop of rank 0 in a `WorkQueue`. The scheduler is the real one, and its own time is measured."""

    def seconds_of(chunk: Chunk) -> float:
        return len(chunk) * sample_seconds[chunk.workload] * random.lognormal(0, SCATTER)

    scheduler.begin(done, wanted)
    now = (groups - 1) * MESSAGE_SECONDS
    messages = 2 * (groups - 1)
    free_at = [0.0] * groups
    reports: list[tuple[float, int, float]] = []  # This heap has the time of arrival, the group and its seconds.
    while True:
        began = time.perf_counter()
        assignments = scheduler.assign()
        now += time.perf_counter() - began
        own_seconds = None
        for group, chunk in assignments:
            seconds = seconds_of(chunk)
            if group == 0:
                own_seconds = seconds
                continue
            now += MESSAGE_SECONDS
            messages += 2
            free_at[group] = max(free_at[group], now + LATENCY) + seconds
            heapq.heappush(reports, (free_at[group] + LATENCY, group, seconds))
        if not scheduler.is_busy:
            return Cost(now + (groups - 1) * MESSAGE_SECONDS, messages, messages * MESSAGE_BYTES)
        if own_seconds is None:
            now = max(now, reports[0][0])
        else:
            now += own_seconds
            scheduler.complete(0, own_seconds)
        while reports and reports[0][0] <= now:
            _, group, seconds = heapq.heappop(reports)
            scheduler.complete(group, seconds)
            now += MESSAGE_SECONDS


def noise_law(figures: dict) -> tuple[np.ndarray, float]:
    """Fit each term's noise over what is allowed as a × samples^−p. Return each a and the common p."""
    counts, noises, excesses = (np.array(each[1:], float) for each in zip(*figures["rounds"], strict=True))
    scale = np.exp(np.mean(np.log(excesses / np.linalg.norm(noises, axis=1))))
    x, y = (np.log(each) - np.log(each).mean(axis=0) for each in (counts, noises))
    power = -np.sum(x * y) / np.sum(x * x)
    return scale * np.exp(np.mean(np.log(noises * counts**power), axis=0)), float(power)


def sampling(figures: dict, ranks: int, noise_factor: float) -> tuple[Cost, int]:
    """Return the cost of all rounds, and their number."""
    from hpc_hops.ensemble.load_balance import LoadBalance
    from hpc_hops.ensemble.noise import MOST_SAMPLES, more_samples

    amplitudes, power = noise_law(figures)
    random = np.random.default_rng(0)
    workloads = [Workload(*each) for each in figures["workloads"]]
    scheduler = Scheduler(workloads, ranks)
    costs = np.array([workload.cost for workload in workloads])
    balance = LoadBalance(costs, np.array([workload.grain for workload in workloads]), ranks, MOST_SAMPLES)

    wanted, noises = map(np.array, figures["rounds"][0][:2])
    scatters = noises * np.sqrt(wanted)  # The program's trials show about the same.
    done = np.zeros_like(wanted)
    total, rounds = Cost(), 0
    while np.any(wanted > done):
        wanted = balance.filled(done, wanted, scatters)
        arrays = [size for term in np.flatnonzero(wanted > done) for size in figures["bytes"][term]]
        total += scheduled_round(scheduler, ranks, figures["sample seconds"], done, wanted, random)
        total += reduction(arrays, ranks) + Cost(figures["decision"])
        rounds += 1
        done = wanted
        noises = noise_factor * amplitudes * done**-power
        if (excess := float(np.linalg.norm(noises))) > 1:
            scatters = noises * np.sqrt(done)
            wanted = balance.without_stragglers(done, more_samples(done, noises, costs, excess), noises)
    return total, rounds


def preparation(figures: dict, ranks: int) -> float:
    """Return the seconds of the refinement steps on their active ranks, and of all that is serial before sampling."""
    from hpc_hops.ensemble.sampled import MOST_GROUP_ENTRIES
    from hpc_hops.planning.distribution import WEIGHING_SAMPLES
    from hpc_hops.refinement.active_ranks import active_count

    steps = figures["steps"]
    nodes = [min(ranks, RANKS_PER_NODE)] * max(ranks // RANKS_PER_NODE, 1)
    total = figures["preparation"] - sum(sum(seconds[:3]) for *_, seconds in steps)
    for rows, nonzeros, sampled, seconds in steps:
        active = active_count(rows, nodes)
        small = np.max([own for size, _, alike, own in steps if alike == sampled and size <= SMALL_STEP], axis=0)
        groups = min(active, WEIGHING_SAMPLES) if sampled and nonzeros <= MOST_GROUP_ENTRIES * active else 1
        serial = np.minimum(seconds, small)
        growth, weighing, trials, solves = serial + (seconds - serial) / max(EFFICIENCY * active / groups, 1)
        if groups == 1:
            total += growth + weighing + trials
        else:  # The trials are two batches. Each group also begins to solve the first sample, for its frequency bins.
            total += growth + weighing / groups + trials / 2 + solves / WEIGHING_SAMPLES
    return total


def report(figures: dict) -> None:
    if len(figures["rounds"]) < FEWEST_ROUNDS:
        sys.exit(f"The job needs fewer than {FEWEST_ROUNDS} rounds of samples, so there is nothing to model.")
    start()
    steps = [
        (f"{rows:,}", f"{sum(seconds[:3]):.2f} s", "sampled" if sampled else "exponent")
        for rows, _, sampled, seconds in figures["steps"]
    ]
    print("Measured on one rank:\n")
    table(["rows of a refinement step", "time", "disorder"], steps)
    rounds = [(", ".join(map(str, done)), f"{excess:.1f}") for done, _, excess in figures["rounds"]]
    table(["samples of each term", "noise over what is allowed"], rounds)
    each = ", ".join(f"{seconds:.3g}" for seconds in figures["sample seconds"])
    print(f"A sample takes {each} s. The noise falls as samples^-{noise_law(figures)[1]:.2f}.\n\nModelled:\n")

    alone = np.array([sampling(figures, 1, factor)[0].seconds for factor in NOISE_FACTORS])
    lines = []
    for ranks in (1, *RANKS):
        before = preparation(figures, ranks)
        costs = [sampling(figures, ranks, factor) for factor in NOISE_FACTORS]
        seconds, messages, size, count = np.array([(*astuple(cost), count) for cost, count in costs]).T
        shares = np.array([alone / seconds, (alone + preparation(figures, 1)) / (seconds + before)]) / ranks
        times = f"{ranks:,}", f"{before:.1f} s", f"{seconds.mean():,.1f} s", f"{count.mean():.1f}"
        traffic = f"{round(messages.mean(), -3):,.0f}", f"{size.mean() / 1e9:.1f} GB"
        efficiencies = (f"{share.mean():.0%} ({100 * share.min():.0f} to {100 * share.max():.0f})" for share in shares)
        lines.append([*times, *traffic, *efficiencies])
    table(
        ["ranks", "preparation", "sampling", "rounds", "messages", "bytes", "efficiency: sampling", "whole run"], lines
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        measure(hpc_hops.load_job(sys.argv[2], {"spectrum.tolerance": TOLERANCE}) if sys.argv[2:] else ring(TOLERANCE))
    else:
        report(worker(__file__, 1, *sys.argv[1:]))
