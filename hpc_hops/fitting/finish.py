"""From the minima of the cheap theory to those of the exact one. Collective.

A model is converged at a point, and followed downhill only as far as its rows and exponents will hold. Then it is
converged again. A minimum is reached when that no longer moves it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.fitting.branches import Descent, room_for, side_by_side
from hpc_hops.fitting.cheap import FINE, Cheap
from hpc_hops.fitting.exact import Exact
from hpc_hops.fitting.residuals import Weighed, descend, improbability, misses, noises, size_of
from hpc_hops.fitting.search import alike, cheap_weights, descents, distinct, scattered
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.state import FitSession, Minimum
from hpc_hops.fitting.statistics import statistics_of
from hpc_hops.runtime.collective import failing_together, led_by_root, on_root

CANDIDATES, WORSE = 16, 8.0  # The best so many minima are looked at closely, unless their χ² is so many times the best.
STRIDE, KEY_STRIDE = 1.0, 0.35  # Of their scales: how far parameters move in one round, and positive ones.
STEPS, MOST_ROUNDS = 5, 14  # Evaluations in a round, and rounds from one start.
STEP_GAIN = 0.1  # In χ² over the excess of the misses. A smaller fall ends a round.
NEAR = 0.5  # Standard errors. A point that is no further from the minimum is taken.
APART = 4.0  # Standard errors. Two minima that are no further from each other are one.
# Another minimum is worth the exact theory if its misses are larger by less than this share of the cheap one's error.
DOUBT = 0.5
MOST_MINIMA, MOST_FAILURES = 8, 3  # Of the exact theory; and descents in a row that end nowhere near the best.
HOPELESS = 50.0  # In χ². A descent that trails by this, and by more than its last round has gained, is given up.
POOR = 0.15  # Of a spectrum. With a larger error, or larger misses, the cheap theory may have failed altogether.
MOST_RESORTS, RESORT_ROWS = 24, 30_000  # Starts of the exact theory alone, and their rows together.
UNSETTLED = (
    "The fit has not settled after {} rounds, so its values are not yet the best. Put them into the job as its "
    "start, lower spectrum.tolerance, or vary fewer parameters."
)


def shortlist(session: FitSession) -> None:
    """Have the best minima of the search wait for the exact theory, in the order that more samples give them."""
    setup, state = session.setup, session.state
    state.waiting = np.array([setup.space.start])  # A copy, since a descent moves its waiting point.
    if len(state.found):
        with failing_together(session.world):
            theory = Cheap(setup, state.found[0], FINE)
        starts = state.found[state.costs <= WORSE * state.costs[0]][:CANDIDATES]
        found = descents(session, list(starts), cheap_weights(setup), theory)
        state.found, state.costs = distinct(setup.space, *found)
        state.waiting = state.found[:1].copy() if len(state.found) else state.waiting


def rivals(session: FitSession) -> None:
    """Have those other minima wait that the cheap theory cannot rule out, once it is corrected at the best one."""
    setup, state, best = session.setup, session.state, session.state.minima[0]
    state.waiting = state.found[:0]
    if not len(state.found):
        return
    with failing_together(session.world):
        theory, curves = Cheap(setup, best.x, FINE), best.parts(setup)[0]
        statistics = statistics_of(setup, best)
        weighed, cheap = statistics.weighed, theory.curves(best.x)
        theory.corrections = [exact - own for exact, own in zip(curves, cheap, strict=True)]
    points, costs = descents(session, list(state.found), weighed, theory)

    def waiting() -> Reals:
        errors = _theory_errors(setup, cheap, curves)
        doubt = DOUBT * np.linalg.norm(
            np.concatenate([error / noise for error, noise in zip(errors, weighed.noise, strict=True)])
        )
        limit = (math.sqrt(weighed.chi_squared(best.x, curves) + HOPELESS) + doubt) ** 2
        kept = [x for x, cost in zip(*distinct(setup.space, points, costs), strict=True) if cost < limit]
        return np.reshape([x for x in kept if not _is_known(setup, [best], x)], (-1, len(best.x)))

    state.waiting = on_root(session.world, waiting)


def last_resorts(session: FitSession) -> None:
    """Where the cheap theory is poor, as for strong vibronic coupling, its minima say little. If the best one does not
    fit, the exact theory then tries the job's own values, and as many other starts as its size allows."""
    setup, state, best = session.setup, session.state, session.state.minima[0]

    def waiting() -> Reals:
        curves = best.parts(setup)[0]
        if not len(state.found) or _fits(setup, best):
            return state.waiting[:0]
        errors = _theory_errors(setup, Cheap(setup, best.x, FINE).curves(best.x), curves)
        each = zip(setup.data, curves, errors, strict=True)
        if all(
            math.sqrt(max(np.mean(error**2), np.mean(misses(data, curve) ** 2))) < POOR * size_of(data)
            for data, curve, error in each
        ):
            return state.waiting[:0]
        starts = scattered(
            setup, np.array([each.x for each in state.minima]), min(MOST_RESORTS, RESORT_ROWS // max(int(best.rows), 1))
        )
        return np.array([setup.space.start, *starts])

    state.unexamined, state.waiting = len(state.waiting), on_root(session.world, waiting)


def settle_waiting(session: FitSession, until_it_fits: bool = False) -> None:
    """Add the minima to which the waiting points lead, and keep the best in front."""
    setup, state = session.setup, session.state

    def is_enough() -> bool:
        if until_it_fits:
            return _fits(setup, state.minima[0])
        return len(state.minima) >= MOST_MINIMA or state.failures >= MOST_FAILURES

    while len(state.waiting) and not on_root(session.world, is_enough):
        wanted = len(state.waiting) if until_it_fits else min(len(state.waiting), MOST_FAILURES + 1)
        count = room_for(session, int(state.minima[0].rows), len(setup.settings), wanted) if state.minima else 1
        ends = side_by_side(session, count, _minimum) if count > 1 else [_alone(session)]
        for found in (each.found for each in ends if each.finished):
            joined = partial(_joined, setup, state.minima, found, state.failures, count > 1)
            state.minima, state.failures = on_root(session.world, joined)
        unfinished = [each for each in ends if not each.finished]
        state.waiting = np.vstack([*(each.x for each in unfinished), state.waiting[count:]])
        state.rounds = unfinished[0].rounds if unfinished else 0
        if count > 1:
            session.runtime.log_step(f"{count} descents side by side; minima so far: {len(state.minima)}")
        session.gained()


def _alone(session: FitSession) -> Descent:
    try:
        found = _minimum(session)
    except InputError:
        if not session.state.minima:
            raise
        found = None
    return Descent(session.state.waiting[0], session.state.rounds, True, found)


def lead_of(setup: Setup, best: Minimum, other: Minimum) -> float:
    """By how much χ² is larger at the other, over the excess of the misses."""
    return (_cost(setup, other) - _cost(setup, best)) / statistics_of(setup, best).inflation


def _minimum(session: FitSession) -> Minimum | None:
    """From the first waiting point, which is kept up to date. None if it leads to one that is known."""
    setup, state, space = session.setup, session.state, session.setup.space
    exact = Exact(session, state.waiting[0].copy())
    weight = 1.0

    def reached(x: Reals) -> None:
        if not np.allclose(x, state.waiting[0], rtol=0, atol=1e-6 * space.scales.min()):
            state.waiting[0] = x
            session.gained()

    while True:
        weighed, before = Weighed(setup, noises(setup, exact.converged)), improbability(setup, exact.x, exact.converged)
        chi_squared = weighed.chi_squared(exact.x, exact.converged)
        stride = space.scales_at(exact.x) * np.where([entry.positive for entry in space.leaders], KEY_STRIDE, STRIDE)
        box = np.maximum(exact.x - stride, space.lower), np.minimum(exact.x + stride, space.upper)
        gain = STEP_GAIN * max(weight, chi_squared / setup.freedom) / (chi_squared + 1)
        downhill = partial(_downhill, weighed, exact.x, box, gain)
        x = led_by_root(session.world, downhill, (exact.curves, exact.slopes, reached))
        slopes = np.hstack(exact.slopes(x))
        if on_root(session.world, partial(_is_known, setup, state.minima, x)):
            return None
        exact = Exact(session, x, exact)
        state.waiting[0], state.rounds = x, state.rounds + 1
        flaws = [*exact.flaws, UNSETTLED.format(MOST_ROUNDS)]
        minimum = Minimum(
            x, np.concatenate(exact.converged), slopes, exact.errors, np.array(exact.rows), _as_codes(flaws[:-1])
        )
        statistics = on_root(session.world, partial(statistics_of, setup, minimum))
        weight, after = float(statistics.excess.min()), _cost(setup, minimum)
        misfits = (
            np.abs(misses(data, curve)) @ data.deviations / (np.abs(data.values) @ data.deviations)
            for data, curve in zip(setup.data, exact.converged, strict=True)
        )
        session.runtime.log_step(
            f"minimum {len(state.minima) + 1}, round {state.rounds}: "
            + f"{exact.rows:,} rows, " * bool(exact.rows)
            + f"misses of {', '.join(f'{100 * misfit:.3g} %' for misfit in misfits)}"
        )
        hopeless = (
            bool(state.minima)
            and lead_of(setup, state.minima[0], minimum) > HOPELESS
            and after - _cost(setup, state.minima[0]) > before - after
        )
        if session.world.bcast(statistics.distance(statistics.step) < NEAR):
            return minimum
        if session.world.bcast(hopeless) or state.rounds >= MOST_ROUNDS:
            return replace(minimum, flaws=_as_codes(flaws))
        session.gained()


def _downhill(weighed: Weighed, start: Reals, box: tuple[Reals, Reals], gain: float, *steps: Any) -> Reals:
    curves, slopes, reached = steps
    return descend(weighed, SimpleNamespace(curves=curves, slopes=slopes), start, STEPS, box, gain, reached)[0]


def _joined(
    setup: Setup, minima: list[Minimum], found: Minimum | None, failures: int, may_be_known: bool
) -> tuple[list[Minimum], int]:
    if found is None or (may_be_known and _is_known(setup, minima, found.x)):
        return minima, failures + 1
    failed = bool(minima) and lead_of(setup, minima[0], found) > HOPELESS
    return sorted([*minima, found], key=partial(_cost, setup))[:MOST_MINIMA], (failures + 1) * failed


def _fits(setup: Setup, minimum: Minimum) -> bool:
    return bool(statistics_of(setup, minimum).excess.max() == 1)


def _theory_errors(setup: Setup, cheap: list[Reals], exact: list[Reals]) -> list[Reals]:
    return [misses(data, own) - misses(data, right) for data, own, right in zip(setup.data, cheap, exact, strict=True)]


def _is_known(setup: Setup, minima: list[Minimum], x: Reals) -> bool:
    return any(
        alike(setup.space, x, each.x) or statistics_of(setup, each).distance(x - each.x) < APART for each in minima
    )


def _cost(setup: Setup, minimum: Minimum) -> float:
    return improbability(setup, minimum.x, minimum.parts(setup)[0])


def _as_codes(lines: list[str]) -> np.ndarray:
    return np.frombuffer("\n".join(lines).encode(errors="replace"), np.uint8)
