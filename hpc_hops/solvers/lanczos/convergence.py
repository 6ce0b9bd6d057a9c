"""When a Lanczos run is checked, when it has converged, and when it is given up.

The error of a spectrum is estimated by its change since the last check. A run can stand still between two checks, so
the residuals set a floor under that estimate. Under a window in time they cannot, and the change at the check before
takes their place. The rounding error is added.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Flags, Reals
from hpc_hops.solvers.interface import Problem

FIRST_CHECK = 12  # Fewer steps resolve no spectrum. Later checks are at least half as many steps apart.
SLOW_MARGIN = 2.0  # What converges only as the residual changes by a smaller part of its error, by about this factor.
RESIDUAL_SHARE = 0.1  # The error is at least this share of the response times the squared residual.
WINDOW_RESIDUAL = 0.3  # A run that has not yet reached the end of a window in time has squared residuals above this.
SEPARATE_LINES = 20.0  # The floor rises by this many times itself for a matrix whose spectrum has separate lines.
FEW_ROWS = 1000  # Beyond so many rows the lines merge.
FINEST = 1e-11  # No smaller error survives the rounding.
ROUNDING_LIMIT = 1e-8  # Less rounding error than this is accepted, even where the tolerance asks for less still.
ROUGH = 0.1  # With a larger error, the lines may just not be resolved yet.
IDLE_GAIN = 30  # A run is idle if tripling its steps has not lowered its error by this factor.
# Exact arithmetic would end after one step for each row. A hundred rows are added for tiny matrices.
STEPS_PER_ROW = 10
MOST_STEPS = 200_000  # A run that needs more has stalled, however many rows there are.


@dataclass(frozen=True, eq=False)
class Verdict:
    """The relative `errors` of the signals of some spectra, with the signals on the last axis, and what follows.

    A spectrum is `spoilt` if its rounding error alone is too large, and has `stalled` if more steps cannot make it
    converge. A run `is_idle` if it has used up the problem's patience, and may end with the errors that it has.
    """

    errors: Reals
    converged: Flags
    spoilt: Flags
    stalled: Flags
    is_idle: bool


class Convergence:
    """The rule that ends every Lanczos run, whose errors have this `shape`, with the signals on the last axis.

    Each check comes after `ratio` times the steps of the last. `history` has the steps and the worst error at each,
    `change` is the last change of each signal, and `wanted` is the error to be reached.
    """

    def __init__(self, problem: Problem, ratio: float, shape: tuple[int, ...]) -> None:
        self._ratio = ratio
        self._patience = problem.patience
        self._limit = min(STEPS_PER_ROW * (problem.operator.rows + 100), MOST_STEPS)
        needs_floor = math.isfinite(problem.window) and not problem.errors_cancel
        self._earlier_share = _separateness(problem.operator.rows) if needs_floor else 0.0
        self.change: Reals = np.zeros(shape)
        self._tolerated = max(problem.tolerance, ROUNDING_LIMIT)
        self.wanted = max(problem.target, FINEST)
        self.history: list[tuple[int, float]] = []

    @property
    def next_check(self) -> int:
        """The number of steps after which the next check is due."""
        last = self.history[-1][0] if self.history else 0
        return max(FIRST_CHECK, last + FIRST_CHECK // 2, round(last * self._ratio))

    def check(
        self, steps: int, change: Reals, floor: Reals, rounding: Reals, which: Flags | slice = slice(None)
    ) -> Verdict:
        """Judge by the `change` since the last check, the `floor` from the residuals, and the `rounding` error.

        All three are relative errors of the signals, in the spectra among `which`. A recurrence that has ended has no
        change. Ranks may round differently, and must agree on one verdict.
        """
        floor = np.maximum(floor, self._earlier_share * self.change[which] * (change > 0))
        self.change[which] = change
        errors = np.fmin(np.maximum(change, floor) + rounding, math.inf)  # NaN becomes infinite.
        self.history.append((steps, float(errors.max())))
        allowed = np.maximum(self.wanted, np.minimum(2 * rounding, self._tolerated))
        converged = (errors <= allowed).all(axis=-1)
        spoilt = ~(rounding <= self._tolerated).all(axis=-1)
        only_rounding_is_left = spoilt & ~(change > rounding).any(axis=-1)
        stalled = ~converged & (only_rounding_is_left | (steps > self._limit))
        return Verdict(errors, converged, spoilt, stalled, steps > self._patience and is_idle(self.history))


def residual_floor(unsolved: Reals, response: Reals, window: float) -> Reals:
    """The floor under the error, from the sums of residual² × response and of the response itself.

    Under a window the residuals belong to the times after it and stay large, so they count only until it is reached.
    """
    if math.isinf(window):
        return RESIDUAL_SHARE * unsolved
    return np.where(unsolved <= WINDOW_RESIDUAL * response, 0.0, RESIDUAL_SHARE * unsolved)


def floor_factor(rows: int) -> float:
    """The factor on the floor for a single spectrum. Among many samples, the few that stand still count for little.

    A small matrix has separate lines, and a run stands still until it has told two close ones apart. Its error is
    then all of residual² × response.
    """
    return 1 + SEPARATE_LINES * _separateness(rows)


def _separateness(rows: int) -> float:
    """This is 1 for a matrix so small that its lines stand apart, and falls to 0 as they merge."""
    return 1 / (1 + (rows / FEW_ROWS) ** 2)


def is_idle(history: Sequence[tuple[int, float]]) -> bool:
    """Whether a run with these steps and errors has a rough spectrum, and no longer gains on it.

    That happens where a truncation has put eigenvalues among the frequencies. A healthy run gains ever faster.
    """
    steps, error = history[-1]
    before = min((earlier for taken, earlier in history if 3 * taken <= steps), default=math.inf)
    return error < ROUGH and IDLE_GAIN * error > before
