"""How long c(t) must be followed, as far as the surrogates can tell. A run checks that on the hierarchy."""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.approx.lines import coarse_fourier
from hpc_hops.arrays import Reals
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.model.window import EARLIER, flat_top

PRECISION = 1.03  # The length is found to this factor, since the rows may grow as its fourth power.
FEWEST_STEPS = 8  # The shortest window has so many of the surrogate's steps, which would not resolve a steeper edge.


class WindowErrors:
    """What a flat top takes away from the signals of the monomers and of the excitons."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._correlations = [surrogate.monomers.correlation(), surrogate.excitons.correlation()]
        self._sizes = [np.maximum(surrogate.sizes, surrogate.readout.sizes(each)) for each in surrogate.spectra]

    def errors(self, length: float, earlier: float = 0.0) -> Reals:
        """Return the relative error in each signal under a window whose edge comes `earlier`, as in `flat_top`.

        What outlasts the surrogate's times counts with its whole weight.
        """
        surrogate = self._surrogate
        worst = np.zeros(len(surrogate.sizes))
        if math.isinf(length):
            return worst
        lost = 1 - flat_top(surrogate.times, length, earlier)
        for correlation, sizes, remainder in zip(self._correlations, self._sizes, surrogate.remainders, strict=True):
            change = coarse_fourier(correlation * lost, surrogate.step, surrogate.frequencies)
            worst = np.maximum(worst, surrogate.step * np.abs(change).sum(axis=1) / sizes + remainder)
        return np.where(surrogate.readout.present, worst, 0.0)

    def shortest(self, share: float) -> float:
        """Return the length at which even the earlier window of a run's check leaves only `share`, or infinity."""
        short, long = FEWEST_STEPS * self._surrogate.step, float(self._surrogate.times[-1])
        if self.errors(long, EARLIER).max() > share:
            return math.inf
        while long > PRECISION * short:
            middle = math.sqrt(short * long)
            if self.errors(middle, EARLIER).max() <= share:
                long = middle
            else:
                short = middle
        return long
