"""Very many frequencies from fewer. Under a window c(t) ends at a known time, so its spectrum has no finer detail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Int64s, Numbers, Reals
from hpc_hops.kernels.library import native

# Up to so many frequencies are each computed by themselves. Their weights under a window take 5 kB for each.
MOST_DIRECT = 20_001
# Lagrange's polynomial through so many nodes, whose step times the last time is the second number, is off by 2e-10 of
# what is left of c(t) at that time.
ORDER, PHASE = 10, 0.25


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Frequency f is Σ_k weights[f, k] times the value at nodes[firsts[f] + k]."""

    nodes: Reals
    firsts: Int64s
    weights: Complexes

    def __call__(self, values: Numbers) -> Complexes:
        """Along the last axis."""
        return convolved(values, self.firsts, self.weights)

    @property
    def nearest(self) -> Int64s:
        """The node just below each frequency."""
        return self.firsts + (ORDER // 2 - 1)


def interpolation_of(frequencies: Reals, duration: float) -> Interpolation | None:
    """For a c(t) that lasts so long. None if the frequencies are few, or no denser than the nodes would be."""
    if len(frequencies) <= MOST_DIRECT:
        return None
    step, lowest, offsets = PHASE / duration, frequencies.min(), np.arange(ORDER) - (ORDER // 2 - 1)
    below, places = np.divmod((frequencies - lowest) / step, 1)
    numbers = np.unique(np.unique(below)[:, None] + offsets)
    if len(numbers) >= len(frequencies):
        return None
    weights = np.ones((len(frequencies), ORDER), complex)
    for column, offset in enumerate(offsets):
        for other in offsets[offsets != offset]:
            weights.real[:, column] *= (places - other) / (offset - other)
    return Interpolation(
        lowest + step * numbers, np.searchsorted(numbers, below + offsets[0]).astype(np.int64), weights
    )


def convolved(values: Numbers, firsts: Int64s, weights: Complexes) -> Complexes:
    """Σ_k weights[f, k] values[..., firsts[f] + k] for each f."""
    lines = np.ascontiguousarray(values, complex).reshape(-1, values.shape[-1])
    sums = np.empty((len(lines), len(firsts)), complex)
    native.convolve(lines, firsts, weights, sums)
    return sums.reshape(*values.shape[:-1], len(firsts))
