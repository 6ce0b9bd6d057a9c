"""The flat top W(t) = ½ erfc(6(|t|/T − 1)), beyond which a run does not follow c(t).

It is 1 to all digits at t = 0, and passes ½ at its `length` T. So it changes a spectrum only by what is left of c(t)
near T and later, and in frequency it reaches only as far as a Gaussian does. An infinite length stands for no window.
"""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.arrays import Reals

STEEPNESS = 6.0  # erfc(6) is below the rounding. A steeper edge would reach further in frequency.
CLOSED = 1.45  # At this multiple of T, W is below 1e-4.
# The resolvent is taken at the damping HEIGHT / T. That makes the solvers converge as if c(t) ended near T, and
# multiplies their errors by up to exp(3).
HEIGHT = 3.0
EARLIER = 0.15  # A window is checked against the two whose edges come once and twice this share of T earlier.


def flat_top(times: Reals, length: float, earlier: float = 0.0) -> Reals:
    """Return W at these times, with its edge moved towards zero by `earlier` times the length."""
    if math.isinf(length):
        return np.ones(np.shape(times))
    edge = STEEPNESS * (np.abs(times) / length - 1 + earlier)
    return np.asarray(np.frompyfunc(math.erfc, 1, 1)(edge), float) / 2


def with_edges(times: Reals, length: float) -> Reals:
    """Return W, what its last stretch adds to it, and what the stretch before that adds, as 3 × times."""
    whole, earlier, earliest = (flat_top(times, length, EARLIER * stretches) for stretches in range(3))
    return np.array([whole, whole - earlier, earlier - earliest])
