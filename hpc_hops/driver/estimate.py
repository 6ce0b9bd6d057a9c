"""The truncation error, from the levels of a growing hierarchy.

Each level has a spectrum S and the summed score δ of the rows that it leaves out. δ is a second-order bound that
ignores cancellation: the error is a small multiple of it, and typically falls as δ to a power between 1 and 1.5.
The estimate assumes a lower power q. Then an earlier level gives it as |S − S′| / ((δ′/δ)^q − 1). Only levels with
clearly different δ are compared, so two that agree because the set has hardly grown, or has grown in the wrong
place, prove nothing. benchmarks/error_estimate.py and benchmarks/campaign.py measure how well this holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Flags, Reals
from hpc_hops.driver.derived import derived_names, derived_sizes, derived_values
from hpc_hops.model.readout import Readout

CONTRAST = 1.8  # The least ratio of δ between two levels that are compared.
MOST_CONTRAST = 1e4  # No power law is trusted over a wider ratio.
FEWEST_LEVELS = 3  # The last, and two to compare it with.
# The power is the first of these in a tiny set, where single rows matter, and nears the second above SMOOTH_ROWS.
POWERS = (0.55, 0.9)
SMOOTH_ROWS = 5000
OLDER = 0.6  # The weight of a second, older comparison, which guards against a chance agreement.
# A level that is nearly as far from the newer of the two as from the older has not begun to settle, as when a new row
# upsets a cancellation. Its error may then be all of that change, and more.
UNSETTLED, UNSETTLED_FACTOR = 0.8, 1.5
DISPERSIVE = 0.5  # Of the modulus of a change. Its real part has 2/π of that over a whole line, and then decides.
LEAST_FACTOR = 0.002  # The error is never put below this times δ,
UNMEASURED_FACTOR = 4.0  # nor below this times δ until two comparisons can be made.
# While the rows are few, each level brings in another kind of them and nothing cancels, so the levels say little of the
# next. The floor is then this factor on δ.
UNCANCELLED_FACTOR = 10.0
FEW_ABSORBING = 30
FEW_EMITTING = 200  # In emission the light of a missing row is simply lost. This holds for a bright state.
DARK_POWER = 0.1  # A darker one borrows its light along more paths, so that limit grows as this power of its darkness.
FOREMOST_FACTOR = 3.0  # In emission the missing rows of the highest score do not cancel, in a set of any size.


@dataclass(frozen=True, eq=False)
class Trial:
    """The `signals` of each trial sample of the disorder (samples × S × F), and what one `cost`."""

    signals: Reals
    cost: float


@dataclass(frozen=True, eq=False)
class Level:
    """One solved hierarchy. `values` are its S × F responses, `missing` is δ, and
    `blocked` the score of the rows that the job's limits forbid.

    It has `edges` under a window. Where disorder is sampled it has a `trial` instead, whose mean the values are.
    `equilibrium` and `gap` are as in a `Response`, and `foremost` as in a `Frontier`.
    """

    rows: int
    nonzeros: int
    seconds: float
    missing: float
    blocked: float
    values: Complexes
    edges: Complexes | None = None
    trial: Trial | None = None
    equilibrium: Reals | None = None
    gap: float = math.inf
    foremost: float = 0.0


def change(readout: Readout, level: Level, earlier: Level) -> Reals:
    """The relative difference in each signal. On a few frequencies the real part may agree by chance, so the
    dispersive part counts too."""
    difference = level.values - earlier.values
    sums = np.maximum(np.abs(difference.real).sum(axis=1), DISPERSIVE * np.abs(difference).sum(axis=1))
    return np.asarray(sums / readout.sizes(level.values))


def derived_change(readout: Readout, level: Level, earlier: Level) -> Reals:
    """The same for the derived quantities."""
    now, before = (derived_values(readout, each.values, each.equilibrium) for each in (level, earlier))
    sums = [np.abs(new - old).sum() for new, old in zip(now, before, strict=True)]
    return np.asarray(sums / derived_sizes(readout, level.values, level.equilibrium))


def compared(levels: Sequence[Level]) -> list[tuple[int, float]]:
    """The numbers of the levels, at most two, with which the last is compared, and their δ over its δ."""
    if levels[-1].missing == 0:
        return []
    # A δ that jumps up at one level would make the fall after it look like progress.
    ratios = np.minimum.accumulate([level.missing for level in levels[:-1]]) / levels[-1].missing
    return [(number, ratio) for number, ratio in enumerate(ratios) if ratio >= CONTRAST][-2:]


def is_at_floor(readout: Readout, levels: Sequence[Level]) -> bool:
    """Whether the levels agree so well that δ alone sets the estimate."""
    return bool(truncation_error(readout, levels).max() <= LEAST_FACTOR * levels[-1].missing)


def truncation_error(readout: Readout, levels: Sequence[Level]) -> Reals:
    """The estimate for each signal on the last of the levels."""
    return _estimate(readout, levels, change, readout.present)


def derived_truncation_error(readout: Readout, levels: Sequence[Level]) -> Reals:
    """A single number easily agrees between two levels by chance, so none is less than the leading signal's."""
    present = np.ones(len(derived_names(readout)), bool)
    own = _estimate(readout, levels, derived_change, present)
    return np.asarray(np.maximum(own, truncation_error(readout, levels)[readout.lead]))


def remaining(levels: Sequence[Level], ratio: float) -> float:
    """The error of the last level, over its difference from one whose δ is `ratio` times as large."""
    rows = levels[-1].rows
    power = POWERS[0] + (POWERS[1] - POWERS[0]) * rows / (rows + SMOOTH_ROWS)
    return float(1 / (min(ratio, MOST_CONTRAST) ** power - 1))


def _estimate(
    readout: Readout, levels: Sequence[Level], change: Callable[[Readout, Level, Level], Reals], present: Flags
) -> Reals:
    """At T = 0 nothing changes until another state becomes the lowest, and then all does. So the error is 1 as long as
    that of the gap between them is as large as the gap."""
    last = levels[-1]
    if last.missing == 0:
        return np.zeros(len(present))
    pairs = [(levels[number], remaining(levels, ratio)) for number, ratio in compared(levels)]
    changes = [change(readout, last, earlier) for earlier, _ in pairs]
    errors = [factor * each for (_, factor), each in zip(pairs, changes, strict=True)]
    if len(pairs) < 2:
        return np.asarray(np.max([*errors, UNMEASURED_FACTOR * last.missing * present], axis=0))
    earlier, factor = pairs[-1]
    unordered = last.gap < factor * abs(earlier.gap - last.gap) < math.inf
    floor = max(LEAST_FACTOR * last.missing, _uncancelled(readout, last), unordered) * present
    unsettled = UNSETTLED_FACTOR * changes[1] * (changes[1] > UNSETTLED * changes[0])
    return np.asarray(np.max([errors[1], OLDER * errors[0], unsettled, floor], axis=0))


def _uncancelled(readout: Readout, level: Level) -> float:
    few, foremost = float(FEW_ABSORBING), 0.0
    if level.equilibrium is not None:
        darkness = np.sum(readout.starts**2, axis=0).max() / max(level.equilibrium[0], SMALL)
        few, foremost = FEW_EMITTING * max(darkness, 1.0) ** DARK_POWER, level.foremost
    return float(max(UNCANCELLED_FACTOR * level.missing / (1 + (level.rows / few) ** 2), FOREMOST_FACTOR * foremost))
