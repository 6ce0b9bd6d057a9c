"""A spectrum at very many frequencies, interpolated from fewer.

Under a window c(t) ends at a known time, so its spectrum has no detail finer than the inverse of that time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Int64s, Numbers, Reals
from hpc_hops.kernels.library import native
from hpc_hops.numerics.fourier import lagrange_weights

MOST_DIRECT = 20_001  # Up to so many frequencies are each computed by themselves, at 5 kB of weights for each.
ORDER = 10  # Each polynomial goes through so many nodes.
PHASE = 0.25  # With this step of the nodes times the last time, the error is 2e-10 of what is left of c(t) by then.


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Frequency f is Σ_k weights[f, k] times the value at nodes[firsts[f] + k]."""

    nodes: Reals
    firsts: Int64s
    weights: Complexes

    def __call__(self, values: Numbers) -> Complexes:
        """Interpolate along the last axis."""
        return convolved(values, self.firsts, self.weights)

    @property
    def nearest(self) -> Int64s:
        """The node just below each frequency."""
        return self.firsts + (ORDER // 2 - 1)


def interpolation_of(frequencies: Reals, duration: float) -> Interpolation | None:
    """The interpolation for a c(t) that lasts so long, or None if the frequencies are too few to gain from one."""
    if len(frequencies) <= MOST_DIRECT:
        return None
    step, lowest = PHASE / duration, frequencies.min()
    places = (frequencies - lowest) / step
    nodes = np.unique(np.unique(np.floor(places))[:, None] + np.arange(ORDER) - (ORDER // 2 - 1))
    if len(nodes) >= len(frequencies):
        return None
    firsts, weights = lagrange_weights(nodes, places, ORDER)
    return Interpolation(lowest + step * nodes, firsts, np.ascontiguousarray(weights.T, complex))


def convolved(values: Numbers, firsts: Int64s, weights: Complexes) -> Complexes:
    """Σ_k weights[f, k] values[..., firsts[f] + k] for each f."""
    lines = np.ascontiguousarray(values, complex).reshape(-1, values.shape[-1])
    sums = np.empty((len(lines), len(firsts)), complex)
    native.convolve(lines, firsts, weights, sums)
    return sums.reshape(*values.shape[:-1], len(firsts))
