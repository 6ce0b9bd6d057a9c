"""A common line shape on a lattice of frequencies: to multiply c(t) by it is to mix the points of the lattice.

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
from hpc_hops.model.window import STEEPNESS

# The factor is sampled for a band so many times the lattice. What a Drude wing then folds back is below what the
# lattice's ends leave out.
OVERSAMPLING = 8
SHUT = 1.8  # Times its length: there a window is below 1e-11.


@dataclass(frozen=True, eq=False)
class Mixing:
    """Point j gets Σ_i kernel[j − i] × point i, with the index counted round the kernel's length.

    Of the moduli of all weights, each point lacks those for points `below` the first and `above` the last.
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
        """The transpose of that."""
        return self.spread(sizes[..., ::-1])[..., ::-1]

    def left_out(self, values: Numbers) -> Reals:
        """The most that each point lacks, since the response only falls beyond the ends."""
        return np.asarray(np.abs(values[..., :1]) * self.below + np.abs(values[..., -1:]) * self.above)

    @cached_property
    def _transforms(self) -> Complexes:
        return np.fft.fft([self.kernel, np.abs(self.kernel)])


def mixing_of(line: Lineshape, step: float, count: int, window: float) -> Mixing:
    """For `count` points that are `step` apart, under a `window` of this length."""
    size, period = 1 << (OVERSAMPLING * count - 1).bit_length(), 2 * math.pi / step
    factor, times = line.factor(period / size, size + 1), period / size * np.arange(size)
    shut = SHUT * window
    edge = STEEPNESS * (2 * (times - shut) / (period - shut) - 1)
    own = np.asarray(np.frompyfunc(math.erfc, 1, 1)(edge), float) / 2
    weights = np.fft.ifft(own * factor[:-1] + (1 - own) * factor[:0:-1].conj())
    kernel = np.zeros(1 << (2 * count - 1).bit_length(), complex)
    kernel[:count], kernel[-count + 1 :] = weights[:count], weights[-count + 1 :]
    upwards, downwards = (
        np.cumsum(np.abs(each[size // 2 : 0 : -1]))[::-1] for each in (weights, np.roll(weights[::-1], 1))
    )
    return Mixing(kernel, upwards[:count], downwards[:count][::-1])


def _convolved(values: Numbers, transform: Complexes) -> Complexes:
    return np.fft.ifft(np.fft.fft(values, len(transform)) * transform)[..., : values.shape[-1]]
