"""The truncation error, from the levels of a growing hierarchy.

Each level has a spectrum S and the summed score δ of the rows that it leaves out. δ is a second-order bound that
ignores cancellation, so the error is cδ with a factor c that depends on the model and the signal, and drifts only
slowly. Two levels measure it: c ≈ |S − S′| / (δ′ − δ). Only levels with clearly different δ are compared, so two that
agree because the set has hardly grown, or has grown in the wrong place, prove nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.aggregate.signals import Signals

CONTRAST = 1.8  # The least ratio of δ between two levels that are compared.
SAFETY = 1.4
SMALL_SET = 300  # In a set of about this many rows or fewer, single rows matter and c scatters.
LEAST_FACTOR = 0.005
UNMEASURED_FACTOR = 4.0


@dataclass(frozen=True, eq=False)
class Level:
    """One solved hierarchy. `values` are its S × F responses and `solver` the error that the sweep left in each;
    `missing` is δ, and `blocked` the score of the rows that the job's limits forbid."""

    rows: int
    nonzeros: int
    seconds: float
    missing: float
    blocked: float
    values: np.ndarray
    solver: np.ndarray


def change(signals: Signals, level: Level, earlier: Level) -> np.ndarray:
    """The relative difference in each signal. On a few frequencies the real part may agree by chance, so the
    dispersive part counts too."""
    difference = level.values - earlier.values
    sums = np.maximum(np.abs(difference.real).sum(axis=1), 0.5 * np.abs(difference).sum(axis=1))
    return np.asarray(sums / signals.sizes(level.values))


def truncation_error(signals: Signals, levels: Sequence[Level]) -> np.ndarray:
    """The estimate for each signal on the last of the levels."""
    last = levels[-1]
    present = signals.probes.any(axis=(1, 2))
    compared = [level for level in levels[:-1] if level.missing >= CONTRAST * last.missing > 0][-2:]
    factors = [change(signals, last, level) / (level.missing - last.missing) for level in compared]
    if len(compared) < 2:
        return np.asarray(np.max([*factors, UNMEASURED_FACTOR * present], axis=0) * last.missing)
    # The older measurement guards against a chance agreement. It counts less, because c tends to fall with δ.
    factor = np.maximum(np.maximum(factors[1], 0.6 * factors[0]), LEAST_FACTOR * present)
    safety = SAFETY * (1 + 1.5 * SMALL_SET / (SMALL_SET + last.rows))
    return np.asarray(safety * factor * last.missing)
