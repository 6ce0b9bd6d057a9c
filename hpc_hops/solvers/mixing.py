"""A line shape that all sites have in common, applied to the response on a lattice of frequencies.

Multiplying c(t) by the line shape's factor is a convolution in frequency, which mixes the points of the lattice.

The lattice has the step h, so it knows c(t) only within a period 2π/h. The factor is made periodic too, by fading it
into its next copy between the end of the window and the end of the period. At negative times it is its own conjugate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.model.job import Lineshape
from hpc_hops.model.window import flat_top

# The factor is sampled for a band this many times as wide as the lattice. What a Drude wing then folds back into it is
# less than what the lattice's ends leave out.
OVERSAMPLING = 8
WINDOW_END = 1.8  # After this many times its length, a window is below 1e-11.


@dataclass(frozen=True, eq=False)
class Mixing:
    """Point j gets Σ_i kernel[j − i] × point i, with the index counted round the kernel's length.

    The lattice has no points beyond its ends. For each point, `below` and `above` sum the moduli of the weights that
    such points would have.
    """

    kernel: Complexes
    below: Reals
    above: Reals

    def __call__(self, values: Numbers) -> Complexes:
        return _convolved(values, self._transforms[0])

    def transposed(self, values: Numbers) -> Complexes:
        return self(values[..., ::-1])[..., ::-1]

    def spread(self, sizes: Reals) -> Reals:
        """The most that changes of these sizes can do to each point."""
        return np.abs(_convolved(sizes, self._transforms[1]))

    def gathered(self, sizes: Reals) -> Reals:
        """The transpose of `spread`."""
        return np.ascontiguousarray(self.spread(sizes[..., ::-1])[..., ::-1])

    def left_out(self, values: Numbers) -> Reals:
        """The most that the missing points could add to each point, since the response only falls beyond the ends."""
        return np.asarray(np.abs(values[..., :1]) * self.below + np.abs(values[..., -1:]) * self.above)

    @cached_property
    def _transforms(self) -> Complexes:
        return np.fft.fft([self.kernel, np.abs(self.kernel)])


def mixing_of(line: Lineshape, step: float, count: int, window: float) -> Mixing:
    """The mixing of `count` points that are `step` apart, under a `window` of this length."""
    size = 1 << (OVERSAMPLING * count - 1).bit_length()
    period, end = 2 * math.pi / step, WINDOW_END * window
    times = period / size * np.arange(size)
    factor = line.factor(period / size, size + 1)
    fading = flat_top(np.maximum(times - end, 0), (period - end) / 2)
    weights = np.fft.ifft(fading * factor[:-1] + (1 - fading) * factor[:0:-1].conj())
    kernel = np.zeros(1 << (2 * count - 1).bit_length(), complex)
    kernel[:count] = weights[:count]
    kernel[-count + 1 :] = weights[-count + 1 :]
    # Each is the sum of the moduli from a distance of 1, 2, ... outwards.
    from_below = np.cumsum(np.abs(weights[size // 2 : 0 : -1]))[::-1]
    from_above = np.cumsum(np.abs(weights[size // 2 :]))[::-1]
    return Mixing(kernel, from_below[:count], from_above[:count][::-1])


def _convolved(values: Numbers, transform: Complexes) -> Complexes:
    return np.fft.ifft(np.fft.fft(values, len(transform)) * transform)[..., : values.shape[-1]]
