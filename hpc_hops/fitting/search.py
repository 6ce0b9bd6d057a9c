"""The global search: many descents on Redfield theory, spread over the ranks. Collective.

It goes in rounds. The first starts at random around the job's values. Later ones also start from the best minima so
far, often with site energies exchanged, since a wrong minimum mostly has the right energies on the wrong sites.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Reals
from hpc_hops.errors import InputError
from hpc_hops.fitting.redfield import FINE, ROUGH, RedfieldTheory
from hpc_hops.fitting.residuals import Objective, descend
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.space import Space
from hpc_hops.fitting.state import FitState, no_entries
from hpc_hops.fitting.stopping import record, stop_relay
from hpc_hops.runtime.collective import failing_together
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.scheduler import Chunk, Workload, WorkQueue
from hpc_hops.runtime.stop import Interrupted

THEORY_ERROR = 0.05  # Redfield theory is typically off by this share of a spectrum, which is added to the noise.
STARTS_EACH = 5  # A round has so many starts for each parameter, since more parameters make more minima.
MOST_STARTS = 32  # It has no more than this, so that later starts can build on what earlier ones have found.
MOST_FRUITLESS = 8  # The search ends after as many rounds without a better minimum as it has parameters, or so many.
BETTER = 0.98  # A minimum counts as better if its χ² is smaller by this factor, and not just converged further.
MOST_EVALUATIONS = 40  # A descent that needs more is creeping along a valley.
TOLERANCE = 1e-3  # A descent ends once χ² falls by less than this share, which is far below the theory's error.
MOST_KEPT = 64  # Only so many minima are kept, since the worse ones are never used.
PARENT_RANK = 4  # New starts come from the minima of about this mean rank, so that the best do not take over.
MOVES = {"fresh": 0.3, "kick": 0.2, "exchange": 0.5}  # Later starts are made in these ways, with these chances.
ALIGNED = 0.7  # This share of the fresh starts lie around the aligned one. The rest allow for a wrong alignment.
KICK = 0.4  # A kick moves a minimum by this share of the spreads, which reaches the neighbouring ones.
FACTOR = 2.0  # A positive parameter typically strays by this factor, which keeps it positive.
MOST_RANKED = 16  # So many of the best minima are found again with more samples.
FAR_WORSE = 8.0  # More samples cannot make up for a χ² that is so many times the best.


def search(setup: Setup, state: FitState, runtime: Runtime) -> FitState:
    """Find the minima of Redfield theory, from `fit.starts` points or else until no better one turns up."""
    space, wanted = setup.space, setup.fit.starts
    if wanted == 0:
        return state
    size = max(min(STARTS_EACH * len(space.start), MOST_STARTS), runtime.comm.size)
    patience = min(len(space.start), MOST_FRUITLESS)
    with failing_together(runtime.comm):
        theory = RedfieldTheory(setup, space.start, ROUGH)
        aligned = aligned_start(setup, theory.curves(space.start))
    while state.starts < wanted if wanted else state.fruitless < patience:
        generator = np.random.default_rng([setup.fit.seed, state.starts])
        starts = [] if state.starts else [space.start, aligned]
        starts += [random_start(space, aligned, state.found, generator) for _ in range(size - len(starts))]
        starts = starts[: wanted - state.starts if wanted else size]
        new = descend_from(starts, _with_theory_error(setup), theory, state, runtime)
        is_better = new.costs.min(initial=math.inf) < BETTER * state.costs.min(initial=math.inf)
        found, costs = _distinct(space, np.array([*state.found, *new.found]), np.append(state.costs, new.costs))
        fruitless = 0 if is_better else state.fruitless + 1
        state = replace(new, found=found, costs=costs, starts=state.starts + len(starts), fruitless=fruitless)
        runtime.progress.update("search", state.starts / wanted if wanted else state.fruitless / patience)
        record(state, runtime)
    minima = "one minimum" if len(state.found) == 1 else f"{len(state.found)} minima"
    more = " or more" if len(state.found) == MOST_KEPT else ""
    runtime.progress.line(f"search: {state.starts} starts on Redfield theory lead to {minima}{more}")
    return state


def rank_minima(setup: Setup, state: FitState, runtime: Runtime) -> FitState:
    """Find the best minima again with more samples. The best of all, or else the job's start, is to be made exact."""
    if len(state.found):
        with failing_together(runtime.comm):
            theory = RedfieldTheory(setup, state.found[0], FINE)
        starts = list(state.found[state.costs <= FAR_WORSE * state.costs[0]][:MOST_RANKED])
        state = descend_from(starts, _with_theory_error(setup), theory, state, runtime)
    return replace(state, waiting=state.found[:1] if len(state.found) else setup.space.start[None])


def descend_from(
    starts: Sequence[Reals], objective: Objective, theory: RedfieldTheory, state: FitState, runtime: Runtime
) -> FitState:
    """Return the state with the minima to which the starts lead. A resumed fit continues its own descents."""
    reached, ends = (state.reached, state.ends) if len(state.ends) else (np.array(starts), np.full(len(starts), np.nan))
    while True:
        reached, ends = reached.copy(), ends.copy()
        unfinished = np.flatnonzero(np.isnan(ends))
        for number, (x, cost) in _share_out(reached[unfinished], objective, theory, runtime).items():
            reached[unfinished[number]], ends[unfinished[number]] = x, cost
        if not np.isnan(ends).any():
            found, costs = _distinct(objective.setup.space, reached, ends)
            return replace(state, found=found, costs=costs, reached=no_entries(), ends=no_entries())
        record(replace(state, reached=reached, ends=ends), runtime)


def _share_out(
    starts: Reals, objective: Objective, theory: RedfieldTheory, runtime: Runtime
) -> dict[int, tuple[Reals, float]]:
    """Give each rank a descent whenever it is free, until a checkpoint is due.

    Return the last point and the χ² of each descent that was begun, with NaN for one that was interrupted by a stop.
    """
    outcomes: dict[int, tuple[Reals, float]] = {}

    def attend() -> None:
        queue.dispatch()
        if relay.must_stop():
            raise Interrupted

    def slopes(number: int, x: Reals) -> list[Reals]:
        outcomes[number] = x, math.nan
        return theory.slopes(x, attend)

    curves = partial(theory.curves, attend=attend)
    descent = partial(descend, objective, curves, most_evaluations=MOST_EVALUATIONS, tolerance=TOLERANCE)

    def work(chunk: Chunk) -> None:
        for number in range(chunk.first, chunk.stop):
            try:
                outcomes[number] = descent(partial(slopes, number), start=starts[number])
            except InputError:  # No job has these values.
                outcomes[number] = starts[number], math.inf

    world = runtime.comm
    with destroying(split(world, world.size)) as groups, destroying(stop_relay(runtime)) as relay:
        queue = WorkQueue(groups, [Workload()])
        with np.errstate(all="ignore"):
            queue.run(work, [0], [len(starts)], runtime.monitor("search").is_due)
    return {number: outcome for part in world.allgather(outcomes) for number, outcome in part.items()}


def _with_theory_error(setup: Setup) -> Objective:
    return Objective(setup, np.array([math.hypot(data.noise or 0, THEORY_ERROR * data.size) for data in setup.data]))


def _distinct(space: Space, points: Reals, costs: Reals) -> tuple[Reals, Reals]:
    """Sort minima by their χ², and keep only the best of those that are alike."""
    kept: list[int] = []
    for index in np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]:
        if not any(space.are_alike(points[index], points[other]) for other in kept):
            kept.append(int(index))
    return points[kept[:MOST_KEPT]], costs[kept[:MOST_KEPT]]


def aligned_start(setup: Setup, curves: Sequence[Reals]) -> Reals:
    """Return the job's start, with its energies shifted so that its `curves` have the centres of the data."""
    space, offsets = setup.space, []
    for data, curve in zip(setup.data, curves, strict=True):
        measured = np.gradient(data.frequencies) * data.without_baseline(data.values) ** 2
        computed = np.gradient(data.frequencies) * data.without_baseline(curve) ** 2
        offsets.append(data.frequencies @ (measured / measured.sum() - computed / (computed.sum() + TINY)))
    energies = np.array([entry.is_energy for entry in space.leaders])
    common = energies & np.array([not entry.place for entry in space.leaders])
    span = np.ptp(setup.job.spectrum.frequencies)
    offset = np.clip(np.median(offsets), -span, span)
    return np.clip(space.start + np.where(common if common.any() else energies, offset, 0), space.lower, space.upper)


def random_start(space: Space, aligned: Reals, minima: Reals, generator: np.random.Generator) -> Reals:
    """Return a fresh point near the job's start or the `aligned` one, or a change of one of the `minima`."""
    move = generator.choice(list(MOVES), p=list(MOVES.values())) if len(minima) else "fresh"
    spreads = np.array([entry.spread for entry in space.leaders])

    def strayed(x: Reals, distance: float) -> Reals:
        normal = distance * generator.normal(size=len(x))
        by_factor = space.positive & (space.scales >= space.start / FACTOR)
        moved = np.where(by_factor, x * FACTOR**normal, x + np.minimum(spreads, 2 * space.widths) * normal)
        return np.clip(moved, space.lower, space.upper)

    if move == "fresh":
        x = strayed(aligned if generator.random() < ALIGNED else space.start, generator.uniform(0.3, 1))
        is_narrow = space.upper - space.lower < 6 * spreads  # Such bounds are covered evenly.
        anywhere = generator.uniform(np.where(is_narrow, space.lower, 0), np.where(is_narrow, space.upper, 1))
        return np.where(is_narrow, anywhere, x)
    x = minima[min(int(generator.exponential(PARENT_RANK)), len(minima) - 1)].copy()
    energies = np.flatnonzero([entry.is_energy and bool(entry.place) for entry in space.leaders])
    if move == "kick" or len(energies) < 2:
        return strayed(x, KICK if move == "kick" else 1.0)
    chosen = generator.choice(energies, min(int(generator.integers(2, 4)), len(energies)), replace=False)
    x[chosen] = x[np.roll(chosen, 1)]
    return x
