"""From the minima of Redfield theory to those of the exact theory. Collective.

A descent goes in rounds. The hierarchies are converged at a point, and followed downhill only as far as their rows and
exponents will hold. Then they are converged again. A minimum is reached when that no longer moves it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.fitting.exact import ExactTheory
from hpc_hops.fitting.redfield import FINE, ROUGH, RedfieldTheory
from hpc_hops.fitting.residuals import Objective, descend, deviance
from hpc_hops.fitting.search import aligned_start, descend_from, random_start
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.state import FitState, Minimum
from hpc_hops.fitting.statistics import lag_behind, statistics_of
from hpc_hops.fitting.stopping import record, side_by_side
from hpc_hops.runtime.collective import failing_together, led_by_root
from hpc_hops.runtime.groups import most_groups, ranks_by_node
from hpc_hops.runtime.runtime import Runtime

REACH = 1.0  # Within a round, a parameter moves by at most so many scales, over which the rows still serve.
POSITIVE_REACH = 0.35  # A positive one, such as a bath's strength, moves by less, since the exponents must follow it.
MOST_EVALUATIONS = 5  # After so many in a round, it pays to converge the hierarchies again.
LEAST_GAIN = 0.1  # A round ends once χ² falls by less than this, times the excess of the residuals over their noise.
MOST_ROUNDS = 14  # A descent that needs more is reported as not converged.
NEAR_ENOUGH = 0.5  # A point that is within so many standard errors of the minimum is taken for it.
DISTINCT = 4.0  # Two minima that are fewer standard errors apart are one.
HOPELESS = 50.0  # A minimum whose χ² trails by so much is of no interest.
MOST_MINIMA = 8  # So many exact minima suffice to show that the data are ambiguous.
MOST_FAILURES = 3  # The candidates come best first, so after so many failures in a row the rest would fail too.
# Redfield theory, once corrected at the best minimum, keeps about this share of its error at the others.
REMAINING_ERROR = 0.5
POOR = 0.15  # If its error or the misfit is above this share of a spectrum, its search may have failed altogether.
MOST_RESTARTS = 24  # The exact theory then tries up to so many random starts by itself.
RESTART_ROWS = 30_000  # Their hierarchies may have so many rows together, which bounds their cost.
ROWS_EACH = 20_000  # A hierarchy gains by a further rank only if each has so many rows.
ROW_BYTES = 20_000  # A row takes at most so much: for two observables at two points, with room to grow.


def choose_rivals(setup: Setup, state: FitState, runtime: Runtime) -> FitState:
    """Queue the other minima that Redfield theory cannot rule out, once it is corrected at the best exact one."""
    if not len(state.found):
        return state
    best = state.minima[0]
    with failing_together(runtime.comm):
        theory, objective = RedfieldTheory(setup, best.x, FINE, best.curves), Objective.at(setup, best.curves)
    state = descend_from(list(state.found), objective, theory, state, runtime)

    def rivals() -> Reals:
        errors = zip(_redfield_errors(setup, theory, best), objective.noise, strict=True)
        margin = REMAINING_ERROR * math.sqrt(sum(error @ error / noise**2 for error, noise in errors))
        limit = (math.sqrt(objective.chi_squared(best.x, best.curves) + HOPELESS) + margin) ** 2
        return np.array([x for x in state.found[state.costs < limit] if not _is_known(setup, [best], x)])

    return replace(state, waiting=runtime.on_root(rivals))


def choose_restarts(setup: Setup, state: FitState, runtime: Runtime) -> FitState:
    """Queue the job's start and random ones, if the best minimum does not fit and Redfield theory is poor there.

    That happens for strong vibronic coupling, where the minima of the search say little.
    """
    space, best = setup.space, state.minima[0]

    def restarts() -> list[Reals]:
        if not len(state.found) or statistics_of(setup, best).is_noise.all():
            return []
        errors = _redfield_errors(setup, RedfieldTheory(setup, best.x, FINE, best.curves), best)
        if all(
            max(np.mean(error**2), np.mean(data.residuals(curve) ** 2)) < (POOR * data.size) ** 2
            for data, curve, error in zip(setup.data, best.curves, errors, strict=True)
        ):
            return []
        aligned = aligned_start(setup, RedfieldTheory(setup, space.start, ROUGH).curves(space.start))
        minima, generator = np.array([each.x for each in state.minima]), np.random.default_rng(setup.fit.seed)
        count = min(MOST_RESTARTS, RESTART_ROWS // max(best.rows, 1))
        parents = [minima if number % 2 else minima[:0] for number in range(count)]  # Every other start is fresh.
        return [space.start, *(random_start(space, aligned, each, generator) for each in parents)]

    return replace(state, unexamined=len(state.waiting), waiting=np.array(runtime.on_root(restarts)))


def descend_exactly(setup: Setup, state: FitState, runtime: Runtime, until_it_fits: bool = False) -> FitState:
    """Add the minima to which the waiting points lead. Small hierarchies leave room for several descents at once."""

    def is_enough() -> bool:
        if until_it_fits:
            return bool(statistics_of(setup, state.minima[0]).is_noise.all())
        return len(state.minima) >= MOST_MINIMA or state.failures >= MOST_FAILURES

    while len(state.waiting) and not runtime.on_root(is_enough):
        wanted = len(state.waiting) if until_it_fits else min(len(state.waiting), MOST_FAILURES + 1)
        count = _room_for(wanted, setup, state.minima[0].rows, runtime) if state.minima else 1
        outcomes: list[Minimum | FitState | None]
        if count == 1:
            outcomes = [_descend_from_first(setup, state, runtime)]
        else:
            others = [replace(state, waiting=state.waiting[number:], rounds=0) for number in range(1, count)]
            outcomes = side_by_side(partial(_descend_from_first, setup), [state, *others], runtime)
            runtime.log_step(f"{count} descents side by side")
        unfinished = [each for each in outcomes if isinstance(each, FitState)]
        for outcome in outcomes:
            if not isinstance(outcome, FitState):
                state = runtime.on_root(partial(_with_minimum, setup, state, outcome))
        waiting = np.array([*(each.waiting[0] for each in unfinished), *state.waiting[count:]])
        state = record(replace(state, waiting=waiting, rounds=unfinished[0].rounds if unfinished else 0), runtime)
    return state


def _room_for(wanted: int, setup: Setup, rows: int, runtime: Runtime) -> int:
    """Return how many of the `wanted` descents can run at once, on hierarchies of so many rows."""
    for_memory = ROW_BYTES * rows * len(setup.settings) // max(runtime.spare_memory(), 1) + 1
    return most_groups(ranks_by_node(runtime.comm)[1], max(rows // ROWS_EACH, for_memory), wanted)


def _descend_from_first(setup: Setup, state: FitState, runtime: Runtime) -> Minimum | None:
    """Return the minimum to which the first waiting point leads, or None if it leads to no new one."""
    try:
        return _descend_in_rounds(setup, state, runtime)
    except InputError:  # No job has these values. That matters only while there is no other minimum.
        if not state.minima:
            raise
        return None


def _descend_in_rounds(setup: Setup, state: FitState, runtime: Runtime) -> Minimum | None:
    theory, excess = ExactTheory(setup, state.waiting[0], runtime), 1.0
    reach = np.where(setup.space.positive, POSITIVE_REACH, REACH)
    short_descent = partial(descend, most_evaluations=MOST_EVALUATIONS, reach=reach)

    def slopes(x: Reals) -> list[Reals]:
        """The descent asks for slopes at each point that it accepts, which is then worth a checkpoint."""
        nonlocal state
        if not np.allclose(x, state.waiting[0], rtol=0, atol=1e-6 * setup.space.scales.min()):
            state = record(replace(state, waiting=np.array([x, *state.waiting[1:]])), runtime)
        return theory.slopes(x)

    while True:
        objective = Objective.at(setup, theory.converged)
        chi_squared = objective.chi_squared(theory.x, theory.converged)
        tolerance = LEAST_GAIN * max(excess, chi_squared / setup.freedom) / (chi_squared + 1)
        one_round = partial(short_descent, objective, start=theory.x, tolerance=tolerance)
        x, _ = led_by_root(runtime.comm, one_round, (theory.curves, slopes))
        if runtime.on_root(partial(_is_known, setup, state.minima, x)):
            return None
        last_slopes = slopes(x)
        theory, state = ExactTheory(setup, x, runtime, theory), replace(state, rounds=state.rounds + 1)
        minimum = Minimum(x, theory.converged, last_slopes, theory.errors, theory.rows, theory.flaws)
        runtime.log_step(f"minimum {len(state.minima) + 1}, round {state.rounds}: {_described(setup, minimum)}")

        statistics = runtime.on_root(partial(statistics_of, setup, minimum))
        if runtime.comm.bcast(statistics.distance(statistics.step) < NEAR_ENOUGH):
            return minimum
        if state.rounds >= MOST_ROUNDS:
            flaw = (
                f"The fit has not settled after {state.rounds} rounds, so its values are not yet the best. Put them "
                "into the job as its start, lower spectrum.tolerance, or vary fewer parameters."
            )
            return replace(minimum, flaws=(*minimum.flaws, flaw))
        excess = min(noise.excess for noise in statistics.noises)
        record(state, runtime)


def _with_minimum(setup: Setup, state: FitState, new: Minimum | None) -> FitState:
    if new is None or _is_known(setup, state.minima, new.x):
        return replace(state, failures=state.failures + 1)
    has_failed = state.minima and lag_behind(setup, state.minima[0], new) > HOPELESS
    minima = sorted([*state.minima, new], key=lambda each: deviance(setup, each.x, each.curves))
    return replace(state, minima=tuple(minima[:MOST_MINIMA]), failures=state.failures + 1 if has_failed else 0)


def _is_known(setup: Setup, minima: Sequence[Minimum], x: Reals) -> bool:
    return any(
        setup.space.are_alike(x, each.x) or statistics_of(setup, each).distance(x - each.x) < DISTINCT
        for each in minima
    )


def _redfield_errors(setup: Setup, theory: RedfieldTheory, best: Minimum) -> list[Reals]:
    """Return how far each spectrum's residuals would be off at the best minimum, without the theory's corrections."""
    spectra = zip(setup.data, best.curves, theory.corrections, strict=True)
    return [data.residuals(exact - correction) - data.residuals(exact) for data, exact, correction in spectra]


def _described(setup: Setup, minimum: Minimum) -> str:
    misfits = [
        np.abs(data.residuals(curve)) @ data.deviations / (np.abs(data.values) @ data.deviations)
        for data, curve in zip(setup.data, minimum.curves, strict=True)
    ]
    rows = f"{minimum.rows:,} rows, " if minimum.rows else ""
    return f"{rows}misfit {', '.join(f'{100 * misfit:.3g} %' for misfit in misfits)}"
