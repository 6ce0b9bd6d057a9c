"""The error of the window in time, from the hierarchy's own c(t), and the longer window that it may call for.

The *edges* of a response are what the last two stretches of its window add to the spectrum. If c(t) falls by at least
half over a stretch, all that follows the window is less than the last edge, and that is the estimate. If it falls more
slowly, the two edges are continued as a geometric series.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.model.readout import Readout
from hpc_hops.model.window import EARLIER

SLOWEST_DECAY = 0.75  # This ratio of two edges puts the error at three edges, which a line with no width reaches.
SLACK = 2.0  # A window is kept up to this many times its share of the error, since a new one voids all refinement.
LEAST_LENGTHENING = 1.2  # A window that is too short grows by at least this factor, so that the change matters.
MOST_LENGTHENING = 2.5  # Two edges say nothing of times that are later by more than this factor.
MOST_WINDOWS = 5  # If so many windows were too short, the run goes on without one.


@dataclass(frozen=True, eq=False)
class Window:
    """A flat top on c(t), whose `length` is infinite if there is none.

    It may leave the error `share`, and the surrogate spectra have led us to expect the errors `expected`. The edges
    understate the error by the factor `ringing`. It cannot be made longer than `longest`.
    """

    length: float
    readout: Readout
    share: float
    expected: Reals | float
    ringing: float
    longest: float

    @property
    def most_error(self) -> float:
        """The error above which the window is lengthened."""
        return SLACK * self.share

    def edge_sizes(self, values: Complexes, edges: Complexes) -> Reals:
        """Return the size of both edges in each signal, relative to it. The modulus has no zeros to hit by chance."""
        return np.asarray(2 / math.pi * np.abs(edges).sum(axis=-1) / self.readout.sizes(values))

    def errors(self, values: Complexes, edges: Complexes) -> Reals:
        """Return the larger of the expected error and the one that the edges show."""
        shown = self._shown(self.edge_sizes(values, edges))
        return np.where(self.readout.present, np.maximum(self.expected, shown), 0.0)

    def longer(self, values: Complexes, edges: Complexes | None, uncertainty: Reals | float = 0.0) -> float | None:
        """Return the length at which the error would meet its share, or None if this window will do.

        So much of the last edge as its `uncertainty` is not held against the window.
        """
        if edges is None or self.length >= self.longest:
            return None
        sizes = self.edge_sizes(values, edges)
        errors = self._shown(sizes)
        if not np.any(errors * (1 - uncertainty / np.maximum(sizes[0], TINY)) > self.most_error):
            return None
        worst = int(np.argmax(errors))
        decay = np.clip(sizes[0, worst] / max(sizes[1, worst], TINY), TINY, SLOWEST_DECAY)
        stretches = math.log(errors[worst] / self.share) / -math.log(decay)
        return self.length * float(np.clip(1 + EARLIER * stretches, LEAST_LENGTHENING, MOST_LENGTHENING))

    def _shown(self, sizes: Reals) -> Reals:
        return np.asarray(window_error(self.ringing * sizes) * self.readout.present)


def window_error(sizes: Reals) -> Reals:
    """Sum all that follows the window, from the sizes of the last edge and of the one before it."""
    decay = np.minimum(sizes[0] / np.maximum(sizes[1], TINY), SLOWEST_DECAY)
    return np.asarray(sizes[0] * np.maximum(decay / (1 - decay), 1.0))
