"""The global search: many descents on the cheap theory, spread over the ranks. Collective.

It goes in rounds. The first starts at random around the job's values. Later ones also take the best minima so far and
exchange their site energies or kick them, since a wrong minimum mostly has the right energies on the wrong sites.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Reals
from hpc_hops.errors import InputError
from hpc_hops.fitting.cheap import ROUGH, Cheap
from hpc_hops.fitting.residuals import Weighed, descend, size_of
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.space import Space
from hpc_hops.fitting.state import FitSession
from hpc_hops.runtime.collective import failing_together
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.scheduler import Chunk, Workload, WorkQueue
from hpc_hops.runtime.stop import StopRelay

THEORY_ERROR = 0.05  # Of a spectrum's size. It is added to the noise while the cheap theory stands alone.
STARTS_EACH, FEWEST_STARTS, MOST_STARTS = 5, 8, 32  # In a round: for each parameter, and in all.
MOST_CALM, MOST_ROUNDS = 8, 40  # The search ends after so many rounds without a better minimum, or in all.
EVALUATIONS, GAIN = 40, 1e-3  # A descent ends after so many, or once χ² falls by less than this share.
BETTER = 0.98  # A minimum is a better one if its χ² is smaller by this factor.
ALIKE = 0.1  # Of their scales. Two minima whose parameters all differ by less are one.
KEPT, PARENTS = 64, 4  # Of the minima. A parent's rank falls off over the second.
FACTOR = 2.0  # By which a positive parameter typically strays.


def cheap_weights(setup: Setup) -> Weighed:
    return Weighed(setup, np.array([math.hypot(data.noise or 0, THEORY_ERROR * size_of(data)) for data in setup.data]))


def search(session: FitSession) -> None:
    """Leaves the minima in the session's state."""
    setup, state, world = session.setup, session.state, session.world
    space, wanted = setup.space, setup.fit.starts
    if wanted == 0:
        return
    size = max(int(np.clip(STARTS_EACH * len(space.start), FEWEST_STARTS, MOST_STARTS)), world.size)
    patience = min(len(space.start), MOST_CALM)
    with failing_together(world):
        theory, weighed = Cheap(setup, space.start, ROUGH), cheap_weights(setup)
        aligned = _aligned(setup, theory)
    while state.starts < (wanted or MOST_ROUNDS * size) and (wanted or state.calm < patience):
        generator = np.random.default_rng([setup.fit.seed, state.starts])
        count = min(size, (wanted or math.inf) - state.starts)
        starts = [_proposal(space, aligned, state.found, generator) for _ in range(int(count))]
        starts = starts if state.starts else [space.start, aligned, *starts][: len(starts)]
        points, costs = descents(session, starts, weighed, theory)
        state.calm = (
            0 if not state.starts or costs.min() < BETTER * state.costs.min(initial=math.inf) else state.calm + 1
        )
        state.found, state.costs = distinct(space, np.vstack([state.found, points]), np.append(state.costs, costs))
        state.starts += len(points)
        session.runtime.progress.update("search", state.starts / wanted if wanted else state.calm / patience)
        session.gained()
    minima = (
        "one minimum"
        if len(state.found) == 1
        else f"{'at least ' * (len(state.found) == KEPT)}{len(state.found)} minima"
    )
    session.runtime.progress.line(f"search: {state.starts} starts on Redfield theory lead to {minima}")


def scattered(setup: Setup, found: Reals, count: int) -> list[Reals]:
    """So many further starts, around the job's values and around the minima that were `found`."""
    aligned, generator = _aligned(setup, Cheap(setup, setup.space.start, ROUGH)), np.random.default_rng(setup.fit.seed)
    return [_proposal(setup.space, aligned, found[: len(found) * (number % 2)], generator) for number in range(count)]


class _BrokenOff(Exception):
    """The fit must stop."""


def descents(session: FitSession, starts: Sequence[Reals], weighed: Weighed, theory: Cheap) -> tuple[Reals, Reals]:
    """Where each start leads, and the χ² there. A resumed fit goes on with the descents of its checkpoint instead."""
    state = session.state
    if not len(state.ends):
        state.reached, state.ends = np.array(starts), np.full(len(starts), np.nan)
    while True:
        for number, (x, cost) in _advanced(session, weighed, theory).items():
            state.reached[number], state.ends[number] = x, cost
        if not np.isnan(state.ends).any():
            break
        session.gained()
    points, costs, state.reached, state.ends = state.reached, state.ends, np.zeros(0), np.zeros(0)
    return points, costs


def _advanced(session: FitSession, weighed: Weighed, theory: Cheap) -> dict[int, tuple[Reals, float]]:
    """The ranks get the descents that are not over as they come free, until a checkpoint is due.

    If the fit must stop, they break off before the next spectrum that they would compute.
    """
    world, state = session.world, session.state
    numbers: list[int] = np.flatnonzero(np.isnan(state.ends)).tolist()
    mine: dict[int, tuple[Reals, float]] = {}
    failures: list[Exception] = []

    def attend() -> None:
        dealing.dispatch()
        if alarm.must_stop():
            raise _BrokenOff

    def reached(number: int, x: Reals) -> None:
        mine[number] = x, math.nan

    def work(ticket: Chunk) -> None:
        for number in numbers[ticket.first : ticket.stop]:
            start = state.reached[number]
            try:
                mine[number] = descend(weighed, theory, start, EVALUATIONS, None, GAIN, partial(reached, number))
            except _BrokenOff:
                return
            except InputError:  # No job has these values.
                mine[number] = start, math.inf
            except Exception as error:  # The other ranks wait for this one.
                failures.append(error)

    with (
        destroying(split(world, world.size)) as groups,
        destroying(StopRelay(world, session.must_stop)) as alarm,
        theory.attending(attend),
        np.errstate(all="ignore"),
    ):
        dealing = WorkQueue(groups, [Workload()])
        dealing.run(work, [0], [len(numbers)], session.runtime.watch("search").is_due)
    with failing_together(world):
        if failures:
            raise failures[0]
    return {number: each for part in world.allgather(mine) for number, each in part.items()}


def distinct(space: Space, points: Reals, costs: Reals) -> tuple[Reals, Reals]:
    """The best of each kind, best first."""
    kept: list[int] = []
    for index in map(int, np.argsort(costs, kind="stable")):
        if (
            len(kept) < KEPT
            and math.isfinite(costs[index])
            and not any(alike(space, points[index], points[other]) for other in kept)
        ):
            kept.append(index)
    return points[kept], costs[kept]


def alike(space: Space, x: Reals, other: Reals) -> bool:
    return bool(np.all(np.abs(x - other) < ALIKE * space.scales))


def _aligned(setup: Setup, theory: Cheap) -> Reals:
    """The start, with its energies moved together until the spectra have the data's centres."""
    space, offsets = setup.space, []
    for data, curve in zip(setup.data, theory.curves(space.start), strict=True):
        measured, computed = (
            np.gradient(data.frequencies) * data.flattened(each) ** 2 for each in (data.values, curve)
        )
        offsets.append(data.frequencies @ (measured / measured.sum() - computed / (computed.sum() + TINY)))
    movers = np.array([entry.is_energy for entry in space.leaders])
    common = movers & np.array([not entry.place for entry in space.leaders])
    offset = np.clip(np.median(offsets), -(span := np.ptp(setup.job.spectrum.frequencies)), span)
    return np.clip(space.start + offset * (common if common.any() else movers), space.lower, space.upper)


def _proposal(space: Space, aligned: Reals, found: Reals, generator: np.random.Generator) -> Reals:
    energies = np.flatnonzero([entry.is_energy and bool(entry.place) for entry in space.leaders])
    move = generator.choice(["fresh", "kick", "exchange"], p=[0.3, 0.2, 0.5]) if len(found) else "fresh"
    if move == "fresh":
        x = _strayed(space, aligned if generator.random() < 0.7 else space.start, generator.uniform(0.3, 1), generator)
        boxed = np.isfinite(space.upper - space.lower) & (
            space.upper - space.lower < 6 * np.array([e.spread for e in space.leaders])
        )
        anywhere = generator.uniform(*np.where(boxed, [space.lower, space.upper], [[0], [1]]))
        return np.where(boxed, anywhere, x)
    x = found[min(int(generator.exponential(PARENTS)), len(found) - 1)].copy()
    if move == "kick" or len(energies) < 2:
        return _strayed(space, x, 0.4 if move == "kick" else 1.0, generator)
    chosen = generator.choice(energies, min(int(generator.integers(2, 4)), len(energies)), replace=False)
    x[chosen] = x[np.roll(chosen, 1)]
    return x


def _strayed(space: Space, x: Reals, reach: float, generator: np.random.Generator) -> Reals:
    normal = reach * generator.normal(size=len(x))
    spreads = np.minimum([entry.spread for entry in space.leaders], 2 * space.widths)
    scaled = np.array([entry.positive and entry.scale >= entry.start / FACTOR for entry in space.leaders])
    return np.clip(np.where(scaled, x * FACTOR**normal, x + spreads * normal), space.lower, space.upper)
