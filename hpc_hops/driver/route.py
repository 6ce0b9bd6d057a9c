"""Whether disorder is cheaper as an exponent or by sampling. It goes by counts, and never by the clock."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Reals
from hpc_hops.driver.growth import GROWTH
from hpc_hops.driver.plan import Plan
from hpc_hops.hierarchy.rows import Rows, total_rates

# Typical costs: the samples on the largest level for a tolerance of 1e-2, with the lower levels counted in; the fixed
# cost of a sample in rows; and what a row of the exponent's hierarchy costs in rows of a sample.
SAMPLES_AT_ONE_PERCENT = 1000
SAMPLE_OVERHEAD = 1500
ROW_IN_SAMPLED_ROWS = 40
SAMPLES_POWER = 1.3  # The samples grow as this power of 1/error.
NEARLY_DONE = 3  # An exponent whose error is within this factor of the allowed one is not given up.
# One that is so far off needs two more levels at least. If it has so many rows that the next would take seconds, that
# one's cost counts already.
FAR_OFF, DEAR_ROWS = 20, 30_000


def sampling_is_faster(comm: MPI.Intracomm, plan: Plan, rows: Rows, excess: float) -> bool:
    """Whether to give up the exponent, whose error on these rows is `excess` times too large. Collective.

    A sample would need about the rows that have no quantum of disorder, and far fewer steps than the exponent does.
    """
    untouched = np.exp(total_rates(rows.keys, np.log(np.maximum(1 - _frozen_shares(plan), TINY)) + 0j).real)
    each = max(comm.allreduce(int(untouched @ np.diff(rows.offsets))), SAMPLE_OVERHEAD)
    samples = SAMPLES_AT_ONE_PERCENT * (0.01 / plan.spectrum.tolerance) ** SAMPLES_POWER
    total = comm.allreduce(len(rows))
    ahead = GROWTH.most if excess > FAR_OFF and total > DEAR_ROWS else 1
    if excess > FAR_OFF * GROWTH.most**GROWTH.slope and total > GROWTH.most * DEAR_ROWS:
        # The next level would be far off too, and look ahead in its turn. By then `each` has grown by the root.
        ahead *= math.sqrt(GROWTH.most)
    return bool(excess > NEARLY_DONE and ROW_IN_SAMPLED_ROWS * ahead * total > samples * each)


def _frozen_shares(plan: Plan) -> Reals:
    """Of each mode's quanta, the share that are those of the disorder: it lies in the slowest mode of each bath."""
    model, shares = plan.model, np.zeros(len(plan.model.rates))
    order = np.lexsort((np.abs(model.rates), model.rungs.mode_baths))
    baths, firsts = np.unique(model.rungs.mode_baths[order], return_index=True)
    slowest = order[firsts]
    shares[slowest] = plan.variances[baths] / np.abs(model.prefactors[slowest])
    return np.minimum(shares, 1.0)


def describe_route(plan: Plan) -> str:
    job, words = plan.job, [f"{plan.model.sites:,} sites with up to {plan.model.rungs.most} exponents each"]
    if plan.channels.operators:
        words = [f"{plan.model.sites:,} sites with {len(plan.model.rates):,} exponents in all"]
    if plan.spectrum.common is not None:
        words.append("a common bath as a factor")
    if job.disorder is not None and plan.model.sites > 1 and plan.channels.variances.any():
        words.append("disorder as an exponent" if plan.deviations is None else "disorder sampled")
    if math.isfinite(plan.window):
        words.append(f"a window of {job.units.duration(plan.window)}")
    return ", ".join(words)
