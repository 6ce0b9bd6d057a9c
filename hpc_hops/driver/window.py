"""The error of the window in time, from the hierarchy's own c(t), and the longer window that it may call for.

The *edges* of a response are what the last two stretches of its window add to it, each EARLIER × T long. If c(t) falls
by at least half over a stretch, all that follows the window is less than the last edge, and that is the estimate.
If it falls more slowly, the two edges are continued as a geometric series. Needs no MPI.
"""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.model.readout import Readout
from hpc_hops.model.window import EARLIER

SLOWEST = 0.75  # The ratio of two edges at most. It puts the error at three edges, which a line with no width reaches.
# A window is kept up to this many times its share, at the cost of the other parts, since a new one voids the levels.
SLACK = 2.0
LONGER = (1.2, 2.5)  # The factor on a window that is too short: enough to matter, and as far as two edges can see.
MOST_WINDOWS = 5  # If so many were too short, the run goes on without one.


def edge_sizes(readout: Readout, values: Complexes, edges: Complexes) -> Reals:
    """From 2 × S × F to 2 × S, relative to the signals. The modulus has no zeros for a few frequencies to hit."""
    return np.asarray(2 / math.pi * np.abs(edges).sum(axis=-1) / readout.sizes(values))


def window_error(sizes: Reals) -> Reals:
    """For each signal, from the `sizes` of the last edge and of the one before."""
    ratio = np.minimum(sizes[0] / np.maximum(sizes[1], TINY), SLOWEST)
    return np.asarray(sizes[0] * np.maximum(ratio / (1 - ratio), 1.0))


def longer_window(length: float, sizes: Reals, share: float) -> float:
    """The length at which the error would meet `share` if the edges went on falling as they do."""
    errors = window_error(sizes)
    worst = int(np.argmax(errors))
    ratio = np.clip(sizes[0, worst] / max(sizes[1, worst], TINY), TINY, SLOWEST)
    stretches = math.log(max(errors[worst] / share, 1.0)) / -math.log(ratio)
    return length * float(np.clip(1 + EARLIER * stretches, *LONGER))
