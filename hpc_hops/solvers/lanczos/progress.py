"""When a recurrence is looked at, when it is believed, and when it is given up."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_hops.arrays import Reals

FIRST_CHECK = 12  # Steps. Fewer resolve no spectrum, and a check costs as much as dozens on a small matrix.
# A run can stand still between two checks. So the error is at least this share of residual² × response.
DOUBT = 0.1
# A small matrix has separate lines, and the run stands still until it has told two close ones apart. Its error is then
# all of that product. So the share is greater by up to this factor, which fades beyond so many rows.
SEPARATE_LINES, FEW_ROWS = 20.0, 1000
# Under a window the residuals are those of the times after it, and stay large. A run that has not yet reached the
# window's edge has them above this.
WINDOW_RESIDUAL = 0.3
ROUNDING_LIMIT = 1e-8  # Less rounding error than this is accepted, even where the tolerance asks for less still.
FINEST = 1e-11  # No smaller error survives the rounding.
MOST_STEPS = 200_000  # After so many, or after STEPS_PER_ROW for each row and SPARE_STEPS more, the run has stalled.
STEPS_PER_ROW, SPARE_STEPS = 10, 1000  # Exact arithmetic would end after one for each row.
IDLE_STEPS, IDLE_GAIN = 3, 30  # A run is idle if so many times the steps have not lowered its error by this factor.
ROUGH = 0.1  # With a larger error, the lines may just not be resolved yet.


def doubted(unsolved: Reals, response: Reals, window: float) -> Reals:
    """The least error of a run, from the sums of residual² × response and of the response itself."""
    if math.isinf(window):
        return DOUBT * unsolved
    return np.where(unsolved <= WINDOW_RESIDUAL * response, 0.0, DOUBT * unsolved)


def caution(rows: int) -> float:
    """The factor on the least error of a single run. Among many samples, the few that stand still count for little."""
    return 1 + SEPARATE_LINES / (1 + (rows / FEW_ROWS) ** 2)


def is_idle(checks: Sequence[tuple[int, float]]) -> bool:
    """From the steps and the error at each check: whether the run has a rough spectrum, and no longer gains on it.

    That happens where a truncation has put eigenvalues among the frequencies. A healthy run gains ever faster.
    """
    steps, error = checks[-1]
    before = min((earlier for taken, earlier in checks if IDLE_STEPS * taken <= steps), default=math.inf)
    return error < ROUGH and IDLE_GAIN * error > before


def most_steps(rows: int) -> int:
    return min(STEPS_PER_ROW * rows + SPARE_STEPS, MOST_STEPS)
