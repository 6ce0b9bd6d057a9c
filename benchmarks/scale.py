"""An ensemble on up to 1,024 ranks. A MODEL: one rank is measured, and the program's own rules are played through."""

from __future__ import annotations

import heapq
import math
import sys
import time
from collections import deque
from dataclasses import astuple, dataclass
from unittest import mock

from models import answer, table, worker
from partition import LATENCY, NETWORK
from proteins import MODELS

# isort: split
import numpy as np

import hpc_hops
from hpc_hops.driver.noise import MOST_SAMPLES, distances, filled, hastened, more_samples
from hpc_hops.driver.samples import PILOTS, REPLICAS
from hpc_hops.runtime.scheduler import Scheduler, Workload
from hpc_hops.runtime.start import start

TOLERANCE, ROUNDS = 1e-3, 5  # So many rounds are measured. All of them would take hours.
RANKS, NODE = (32, 128, 512, 1024), 32
SMALL_LEVEL = 1000  # Rows. What a level of up to so many takes is counted as serial, in each larger one too.
CREW_EFFICIENCY = 0.5  # Of the rest. The model of `partition` gives 36 to 64 % on 32 to 128 ranks.
MESSAGE_SECONDS = 3e-5  # For rank 0 to pickle and send a ticket, or to take a report.
UNPICKLING = 3e-6  # Seconds, for what each rank says at a meeting.
LONG_BYTES = 2**14
FACTORS = (0.9, 0.95, 1, 1.05, 1.1)  # On the noise. It is luck how well the last round ends, so each is played.
SCATTER = 0.1  # Of the time of a ticket.
TICKET_BYTES = 120  # A ticket or a report, with MPI's header.


def ring(tolerance: float) -> hpc_hops.Job:
    """27 pigments at 77 K with strong disorder, like LH2."""
    tables = MODELS["double ring of 27, 77 K, 2e-2"]()
    return hpc_hops.make_job(**tables | {"spectrum": tables["spectrum"] | {"tolerance": tolerance}})


class Enough(Exception):
    pass


def measure(job: hpc_hops.Job) -> None:
    """The first rounds of the run, on one rank."""
    comm = start()
    from hpc_hops.driver import converge, disorder, level, session

    import scipy.stats.qmc  # noqa: F401, isort: skip (imports count as start-up)

    figures: dict = {"levels": [], "rounds": []}
    spent = [0.0, 0.0]  # In a level: on the survey and on the trials.
    climb, decide, began = converge._climb, disorder.Averaging._next_round, time.perf_counter()

    def timed_level(session, plan, selection, machine):
        before, spent[:] = time.perf_counter(), [0.0, 0.0]
        climb(session, plan, selection, machine)
        last, parts = selection.levels[-1], [time.perf_counter() - before - sum(spent), *spent]
        figures["levels"].append((last.rows, last.nonzeros, plan.deviations is not None, [*parts, last.seconds]))

    def timed(function, place):
        def call(*given):
            before, outcome = time.perf_counter(), function(*given)
            spent[place] += time.perf_counter() - before
            return outcome

        return call

    def next_round(self):
        before, dealer = time.perf_counter(), self._dealing.scheduler
        outcome = decide(self)
        figures.setdefault("before", before - began - sum(dealer._seconds))
        sizes = self._plan.readout.sizes(self.response().values)
        noises = np.array([distances(means.real).mean(axis=0) / sizes for means in self._means("values")])
        worst = int(np.argmax(np.linalg.norm(noises, axis=0)))
        figures["rounds"].append((self._done.tolist(), noises[:, worst].tolist(), outcome[2]))
        figures["bytes"] = [[value.nbytes for value in sums.arrays.values()] for sums in self._sums]
        figures["paces"] = np.divide(dealer._seconds, dealer._timed).tolist()
        figures["costs"], figures["decision"] = self._costs.tolist(), time.perf_counter() - before
        if len(figures["rounds"]) == ROUNDS:
            raise Enough
        return outcome

    with (
        mock.patch.object(converge, "_climb", timed_level),
        mock.patch.object(session.Session, "drive", timed(session.Session.drive, 0)),
        mock.patch.object(level, "try_level", timed(level.try_level, 1)),
        mock.patch.object(disorder.Averaging, "_next_round", next_round),
    ):
        try:
            hpc_hops.run(job, comm, max_memory="8G")
        except Enough:
            answer(figures)


@dataclass(frozen=True)
class Cost:
    seconds: float = 0.0
    messages: float = 0.0
    bytes: float = 0.0

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.seconds + other.seconds, self.messages + other.messages, self.bytes + other.bytes)


def meeting(arrays: list[int], ranks: int) -> Cost:
    """The sums over all ranks of arrays of these sizes, and the five small collectives around them.

    In each of log₂(ranks) stages every rank sends one message. A long array is first split and then gathered again.
    """
    stages = math.log2(ranks) * (5 + sum(bool(size) + (size > LONG_BYTES) for size in arrays))
    size = 2 * (ranks - 1) * sum(arrays)
    return Cost(stages * LATENCY + size / ranks / NETWORK + UNPICKLING * ranks, ranks * stages, size)


def dealt_round(dealer: Scheduler, groups: int, paces: list[float], done, wanted, random: np.random.Generator) -> Cost:
    """The loop of `WorkQueue._deal`, with the real dealer and a clock on paper. The dealer's own time is real."""

    def seconds_of(ticket) -> float:
        return (ticket.stop - ticket.first) * paces[ticket.workload] * random.lognormal(0, SCATTER)

    dealer.begin(done, wanted)
    now, free, reports, messages = (groups - 1) * MESSAGE_SECONDS, [0.0] * groups, [], 2 * (groups - 1)
    while True:
        began, own = time.perf_counter(), deque()
        tickets = dealer.deal()
        now += time.perf_counter() - began
        for group, ticket in tickets:
            seconds = seconds_of(ticket)
            if group:
                now, messages = now + MESSAGE_SECONDS, messages + 2
                free[group] = max(free[group], now + LATENCY) + seconds
                heapq.heappush(reports, (free[group] + LATENCY, group, seconds))
            else:
                own.append(seconds)
        if not dealer.is_busy:
            return Cost(now + (groups - 1) * MESSAGE_SECONDS, messages, messages * TICKET_BYTES)
        if own:
            now += own[0]
            dealer.complete(0, own[0])
        else:
            now = max(now, reports[0][0])
        while reports and reports[0][0] <= now:
            dealer.complete(*heapq.heappop(reports)[1:])
            now += MESSAGE_SECONDS


def noise_law(figures: dict) -> tuple[np.ndarray, float]:
    """Each term's noise over what is allowed falls as a × samples^−p, with one p, from all rounds but the first."""
    counts, noises, excesses = (np.array(each[1:], float) for each in zip(*figures["rounds"], strict=True))
    scale = np.exp(np.mean(np.log(excesses / np.linalg.norm(noises, axis=1))))
    x, y = (np.log(each) - np.log(each).mean(axis=0) for each in (counts, noises))
    power = -np.sum(x * y) / np.sum(x * x)
    return scale * np.exp(np.mean(np.log(noises * counts**power), axis=0)), float(power)


def sampling(figures: dict, ranks: int, factor: float) -> tuple[Cost, int]:
    """All rounds, and how many they are, with this `factor` on the noise."""
    (amplitudes, power), costs, random = noise_law(figures), np.array(figures["costs"]), np.random.default_rng(0)
    grains, dealer = np.full(len(costs), REPLICAS), Scheduler([Workload(cost, REPLICAS) for cost in costs], ranks)
    done, wanted, total, rounds = 0 * grains, np.array(figures["rounds"][0][0]), Cost(), 0
    scatters = figures["rounds"][0][1] * np.sqrt(wanted)  # About what the trials show.
    while np.any(wanted > done):
        wanted = filled(done, wanted, scatters, costs, grains, ranks, MOST_SAMPLES)
        arrays = [size for term in np.flatnonzero(wanted > done) for size in figures["bytes"][term]]
        total += dealt_round(dealer, ranks, figures["paces"], done, wanted, random) + meeting(arrays, ranks)
        total += Cost(figures["decision"])
        done, noises, rounds = wanted, factor * amplitudes * wanted**-power, rounds + 1
        if (excess := float(np.linalg.norm(noises))) > 1:
            wanted, scatters = more_samples(done, noises, costs, excess), noises * np.sqrt(done)
            wanted = hastened(done, wanted, noises, costs, grains, ranks, MOST_SAMPLES)
    return total, rounds


def preparation(figures: dict, ranks: int) -> float:
    """The fits of the baths and all else that is serial, and the levels on their crews.

    A level's parts are its assembly and growth, its survey, its trials, and the sweeps within its survey.
    """
    from hpc_hops.driver.crew import crew_size
    from hpc_hops.driver.pilots import MOST_NONZEROS

    levels, nodes = figures["levels"], [min(ranks, NODE)] * max(ranks // NODE, 1)
    total = figures["before"] - sum(sum(parts[:3]) for *_, parts in levels)
    for rows, nonzeros, sampled, parts in levels:
        crew = crew_size(rows, nodes)
        small = np.max([own for size, _, route, own in levels if route == sampled and size <= SMALL_LEVEL], axis=0)
        groups = min(crew, PILOTS) if sampled and nonzeros <= MOST_NONZEROS * crew else 1
        serial = np.minimum(parts, small)
        times = serial + (parts - serial) / max(CREW_EFFICIENCY * crew / groups, 1)
        total += times @ ([1, 1 / groups, 1 / 2, 1 / PILOTS] if groups > 1 else [1, 1, 1, 0])
    return total


def report(figures: dict) -> None:
    start()
    rows = [
        (f"{n:,}", f"{sum(parts[:3]):.2f} s", "sampled" if own else "exponent")
        for n, _, own, parts in figures["levels"]
    ]
    print("Measured on one rank:\n")
    table(["rows of a level", "time", "disorder"], rows)
    rounds = [(", ".join(map(str, done)), f"{excess:.1f}") for done, _, excess in figures["rounds"]]
    table(["samples of each term", "noise over what is allowed"], rounds)
    passes = ", ".join(f"{REPLICAS * pace:.3g}" for pace in figures["paces"])
    print(f"A pass takes {passes} s. The noise falls as samples^-{noise_law(figures)[1]:.2f}.\n\nModelled:\n")
    lines, alone = [], np.array([sampling(figures, 1, factor)[0].seconds for factor in FACTORS])
    for ranks in (1, *RANKS):
        costs, before = [sampling(figures, ranks, factor) for factor in FACTORS], preparation(figures, ranks)
        seconds, messages, size, count = np.array([(*astuple(cost), count) for cost, count in costs]).T
        shares = np.array([alone / seconds, (alone + preparation(figures, 1)) / (seconds + before)]) / ranks
        times = f"{ranks:,}", f"{before:.1f} s", f"{seconds.mean():,.1f} s", f"{count.mean():.1f}"
        traffic = f"{messages.mean() / 1e3:,.0f},000" if ranks > 1 else "0", f"{size.mean() / 1e9:.1f} GB"
        lines.append(
            [*times, *traffic, *(f"{s.mean():.0%} ({100 * s.min():.0f} to {100 * s.max():.0f})" for s in shares)]
        )
    table(
        ["ranks", "preparation", "sampling", "rounds", "messages", "bytes", "efficiency: sampling", "whole run"], lines
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        measure(hpc_hops.load_job(sys.argv[2], {"spectrum.tolerance": TOLERANCE}) if sys.argv[2:] else ring(TOLERANCE))
    else:
        report(worker(__file__, 1, *sys.argv[1:]))
