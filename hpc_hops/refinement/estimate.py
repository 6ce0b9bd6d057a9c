"""The truncation error, from the steps of a refinement.

Each step has a spectrum S and the summed score δ of the rows that it leaves out. δ is a second-order bound that
ignores cancellation: the error is a small multiple of it, and typically falls as δ to a power between 1 and 1.5.

The estimate assumes a lower power q. An earlier step then gives it as |S − S′| / ((δ′/δ)^q − 1). Only steps with
clearly different δ are compared, so two that agree because the set has hardly grown, or has grown in the wrong
place, prove nothing. benchmarks/error_estimate.py and benchmarks/campaign.py measure how well this holds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.observables.observable import Observable

FEWEST_STEPS = 3  # An estimate needs the last step, and two to compare it with.
LEAST_CONTRAST = 1.8  # Two steps are compared only if their δ differ by this factor.
MOST_CONTRAST = 1e4  # No power law is trusted over a wider ratio of δ.
FEW_ROWS_POWER = 0.55  # This is q in a tiny set, where single rows matter.
MANY_ROWS_POWER = 0.9  # This is the limit of q in a large set.
SMOOTH_ROWS = 5000  # At so many rows, q lies halfway between those two.
OLDER_WEIGHT = 0.6  # The older of the two comparisons guards against a chance agreement, and counts so much.
# The real part of a change is 2/π of its modulus over a whole line. On a few frequencies it may vanish by chance, so it
# is never taken to be less than this share of the modulus.
LEAST_REAL_PART = 0.5
LEAST_FACTOR = 0.002  # The error is never put below this multiple of δ.
UNMEASURED_FACTOR = 4.0  # Until two comparisons can be made, the error is put at this multiple of δ or more.


@dataclass(frozen=True, eq=False)
class Trial:
    """The `signals` of the first few samples of the disorder (samples × S × F), and the `cost` of one of them."""

    signals: Reals
    cost: float


@dataclass(frozen=True, eq=False)
class Step:
    """One solved hierarchy of a refinement.

    `values`, `edges`, `expectations` and `gap` are those of its `Response`. `missing` is δ, `blocked` is the score of
    the rows that the job's limits forbid, and `top_score` is that of the highest-scoring outer rows. Where disorder is
    sampled, the values are the mean over a `trial`.
    """

    rows: int
    nonzeros: int
    seconds: float
    missing: float
    blocked: float
    values: Complexes
    edges: Complexes | None = None
    trial: Trial | None = None
    expectations: Reals = field(default_factory=lambda: np.zeros(0))
    gap: float = math.inf
    top_score: float = 0.0


def truncation_errors(observable: Observable, steps: Sequence[Step]) -> Reals:
    """Estimate the error of the last step, in each signal and then in each derived quantity.

    A single number easily agrees between two steps by chance, so no derived quantity gets less than the first signal.
    """
    readout, last = observable.readout, steps[-1]
    present = np.append(readout.present, np.ones(len(observable.derived_names), bool))
    if last.missing == 0:
        return np.zeros(len(present))
    pairs = [(steps[number], remaining_share(last, ratio)) for number, ratio in comparable_steps(steps)]
    extrapolated = [share * relative_change(observable, last, earlier) for earlier, share in pairs]
    if len(pairs) < 2:
        candidates = [*extrapolated, UNMEASURED_FACTOR * last.missing * present]
    else:
        older, newer = extrapolated
        candidates = [newer, OLDER_WEIGHT * older, _floor(observable, last, *pairs[1]) * present]
    errors: Reals = np.max(candidates, axis=0)
    errors[len(readout.names) :] = np.maximum(errors[len(readout.names) :], errors[0])
    return errors


def worst_signal_error(observable: Observable, steps: Sequence[Step]) -> float:
    return float(truncation_errors(observable, steps)[: len(observable.readout.names)].max())


def relative_change(observable: Observable, step: Step, earlier: Step) -> Reals:
    """Return by how much each signal, and then each derived quantity, differs between two steps."""
    difference = step.values - earlier.values
    signals = np.maximum(np.abs(difference.real).sum(axis=1), LEAST_REAL_PART * np.abs(difference).sum(axis=1))
    derived = [np.abs(each).sum() for each in observable.derived(difference, step.expectations - earlier.expectations)]
    return np.asarray(np.append(signals, derived) / observable.sizes(step.values, step.expectations))


def comparable_steps(steps: Sequence[Step]) -> list[tuple[int, float]]:
    """Return the numbers of at most two steps with which the last is compared, each with its δ over the last one's."""
    if steps[-1].missing == 0:
        return []
    # A δ that jumps up at one step would make the fall after it look like progress.
    ratios = np.minimum.accumulate([step.missing for step in steps[:-1]]) / steps[-1].missing
    return [(number, ratio) for number, ratio in enumerate(ratios) if ratio >= LEAST_CONTRAST][-2:]


def remaining_share(step: Step, ratio: float) -> float:
    """Return the error of a step, over its difference from an earlier one whose δ is `ratio` times as large."""
    power = FEW_ROWS_POWER + (MANY_ROWS_POWER - FEW_ROWS_POWER) * step.rows / (step.rows + SMOOTH_ROWS)
    return float(1 / (min(ratio, MOST_CONTRAST) ** power - 1))


def _floor(observable: Observable, last: Step, earlier: Step, remaining: float) -> float:
    """Return the least error that is claimed, however well the steps agree.

    A spectrum that comes from one eigenstate hardly changes until another state takes its place, and then all of it
    does. So the error is 1 for as long as the error of the gap between the two is as large as the gap.
    """
    may_cross = last.gap < remaining * abs(earlier.gap - last.gap) < math.inf
    own = observable.least_truncation_error(last.rows, last.missing, last.top_score, last.expectations)
    return max(LEAST_FACTOR * last.missing, own, float(may_cross))
