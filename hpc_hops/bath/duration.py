"""How long c(t) must be followed, as far as the stand-ins can tell. driver/window.py checks it on the hierarchy."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.emitter import proxy_of
from hpc_hops.bath.families import Family
from hpc_hops.bath.proxy import DECAYED, Proxy
from hpc_hops.bath.transform import decay, real_times, transform
from hpc_hops.model.job import Job
from hpc_hops.model.window import EARLIER, flat_top

FINENESS = 1.03  # The length is found to this factor. The rows may grow as its fourth power.
FEWEST_STEPS = 8  # Of the proxy, in the shortest window: its transforms would not resolve a steeper edge.
FOLLOWED = 1e-3  # The proxy should run until a hundredth of the window's share is left, which is ten times this.


def followed(job: Job, families: Sequence[Family], share: float) -> Proxy:
    """The stand-ins, for long enough to judge a window that may leave the error `share`."""
    return proxy_of(job, families, min(DECAYED, FOLLOWED * share))


class Tails:
    """What a flat top takes away from the signals of the monomers and of the excitons."""

    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self._signals = [real_times(lines.strengths, decay(lines.phases)) for lines in (proxy.monomers, proxy.excitons)]
        self._sizes = [np.maximum(proxy.sizes, proxy.readout.sizes(spectra)) for spectra in proxy.spectra]

    def errors(self, length: float, earlier: float = 0.0) -> Reals:
        """The relative error in each signal, by its modulus. What outlasts the proxy counts with its whole weight."""
        proxy = self._proxy
        if math.isinf(length):
            return np.zeros(len(proxy.sizes))
        lost = 1 - flat_top(proxy.times, length, earlier)
        errors = [
            proxy.step * np.abs(transform(signals * lost, proxy.step, proxy.frequencies)).sum(axis=1) / sizes + left
            for signals, sizes, left in zip(self._signals, self._sizes, proxy.left, strict=True)
        ]
        return np.where(proxy.readout.present, np.max(errors, axis=0), 0.0)

    def shortest(self, share: float) -> float:
        """The length at which even the earlier window of the check would leave only `share`. May be infinite."""
        short, long = FEWEST_STEPS * self._proxy.step, float(self._proxy.times[-1])
        if self.errors(long, EARLIER).max() > share:
            return math.inf
        while long > FINENESS * short:
            middle = math.sqrt(short * long)
            short, long = (short, middle) if self.errors(middle, EARLIER).max() <= share else (middle, long)
        return long
