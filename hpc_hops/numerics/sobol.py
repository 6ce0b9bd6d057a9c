"""Randomised quasi-Monte Carlo points, which depend on a seed and on their numbers alone."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from hpc_hops.arrays import Indices, Keys, Reals

# Point i belongs to the scrambled sequence i mod REPLICAS. The scatter between the sequences measures the noise, which
# a single Sobol sequence cannot tell.
REPLICAS = 8
RESOLUTION = 2.0**-30  # SciPy's points are multiples of this.


def sobol_points(dimensions: int, seed: int, numbers: Indices) -> Reals:
    """Return the points with these numbers. None has a coordinate of 0, whose normal quantile would be infinite."""
    points = np.empty((len(numbers), dimensions))
    for replica in np.unique(numbers % REPLICAS):
        chosen = numbers % REPLICAS == replica
        points[chosen] = _sequence(dimensions, seed, int(replica)).at(numbers[chosen] // REPLICAS)
    return points + RESOLUTION / 2


def normal_quantiles(points: Reals) -> Reals:
    from scipy.special import ndtri

    return np.asarray(ndtri(points))


class _SameSeed(np.random.SeedSequence):
    """SciPy 1.10 draws from the generator that it is given, and later versions from its child. This seed is its own
    child, so that all versions give the same points."""

    def spawn(self, n_children: int) -> list[Any]:
        return [self] * n_children


class _Sequence:
    """SciPy's scrambled Sobol sequence, with random access. SciPy itself would go through all earlier points.

    A point is the first one, XOR a direction number for each bit of the Gray code of its position.
    """

    def __init__(self, dimensions: int, seed: int, replica: int) -> None:
        from scipy.stats.qmc import Sobol

        self._engine = Sobol(dimensions, seed=np.random.default_rng(_SameSeed([seed, replica])))
        self._first = self._draw(0)
        self._directions = [np.zeros(dimensions, np.uint32)]

    def at(self, positions: Indices) -> Reals:
        codes = positions ^ (positions >> 1)
        points = np.tile(self._first, (len(positions), 1))
        for bit in range(int(positions.max()).bit_length()):
            if bit + 1 == len(self._directions):
                self._directions.append(self._draw(2**bit) ^ self._first ^ self._directions[-1])
            points[(codes >> bit) & 1 == 1] ^= self._directions[bit + 1]
        return np.asarray(points * RESOLUTION)

    def _draw(self, position: int) -> Keys:
        if skipped := position - self._engine.num_generated:
            self._engine.fast_forward(skipped)
        return np.asarray(self._engine.random(1)[0] / RESOLUTION, np.uint32)


_sequence = functools.lru_cache(maxsize=REPLICAS)(_Sequence)  # Scrambling costs far more than drawing.
