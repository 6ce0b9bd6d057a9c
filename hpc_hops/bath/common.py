"""The bath that moves all sites together. It multiplies c(t) by exp(−g(t)), with its exact g and no exponents."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Complexes
from hpc_hops.bath.balance import mirrored
from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.exact import exact_exponents, longest_horizon
from hpc_hops.bath.grid import reach_of
from hpc_hops.bath.transform import decay
from hpc_hops.model.density import Density
from hpc_hops.model.job import Emitting, Job

MOST_STEPS = 2**15  # In the longest window. Its lattice then has some 100,000 points.
PERIODS = 5  # Times a window's length: how far the solvers need the factor.
LEFT_OUT = 0.003  # Of the tolerance: what the line's wings may bring in from beyond the ends.
# The margin beyond the frequencies begins at this share of the reach, and grows by the second at most so often.
FIRST_MARGIN, WIDER, MOST_WIDENINGS = 0.25, 1.3, 20
# The wings are looked at in so many samples of the factor, which reach so many times as far as the margin, and under a
# Gaussian that has the third as the root of its exponent at the last.
SAMPLES, OVERSAMPLING, FADED = 512, 8, 6


@dataclass(frozen=True, eq=False)
class CommonBath:
    """A `Lineshape`. In emission it is the mirror image of that in absorption."""

    densities: tuple[Density, ...]
    temperature: float
    emits: bool
    low: float
    high: float
    step: float
    longest: float

    def factor(self, step: float, count: int) -> Complexes:
        exact = exact_exponents(self.densities, self.temperature, step * count, math.pi / (2 * self.step))
        shape = exact.lineshape(step, count)
        if self.emits:
            shape = mirrored(shape, sum(part.reorganization for part in self.densities), step * np.arange(count))
        return decay(shape)


def common_bath(job: Job, height: float = math.inf, like: CommonBath | None = None) -> CommonBath | None:
    """None if the job has none. `height` is the mean of the signal at its frequencies, over its dipole strength.

    The ends and times are those of `like`, so that a spectrum is smooth in the bath.
    """
    if not (densities := channels_of(job).common):
        return None
    if like is not None:
        return replace(like, densities=densities, temperature=job.bath.temperature)
    levels, frequencies = np.linalg.eigvalsh(job.aggregate.hamiltonian), job.spectrum.frequencies
    centre, emits = float(levels[0] + levels[-1]) / 2, isinstance(job, Emitting)
    reach = reach_of(job, levels[-1] - centre, centre)
    step = math.pi / (2 * reach)
    stokes = 2 * emits * (channels_of(job).reorganizations.max() + sum(part.reorganization for part in densities))
    longest = min(MOST_STEPS * step, longest_horizon(densities, reach) / PERIODS)
    band = CommonBath(densities, job.bath.temperature, emits, centre - reach - stokes, centre + reach, step, longest)
    height = min(height, math.pi / max(float(np.ptp(frequencies)), FIRST_MARGIN * reach))
    allowed = LEFT_OUT * job.spectrum.tolerance * height
    low = min(band.low, frequencies.min() - _margin(band, 1, reach, centre - frequencies.min(), allowed))
    high = max(band.high, frequencies.max() + _margin(band, -1, reach, frequencies.max() - centre, allowed))
    return replace(band, low=float(low), high=float(high))


def _margin(bath: CommonBath, side: int, reach: float, end: float, allowed: float) -> float:
    """Beyond the `end` of the frequencies the response falls as 1/distance, from the centre of the band. The line's
    wing on this `side` brings that in, and its area there over that distance must be `allowed`."""
    margin, ticks = FIRST_MARGIN * reach, np.arange(SAMPLES)
    weights = np.exp(-((FADED * ticks / SAMPLES) ** 2)) * np.where(ticks, 1, 0.5)
    for _ in range(MOST_WIDENINGS):
        span = OVERSAMPLING * max(margin, reach)
        line = 2 * np.fft.ifft(bath.factor(math.pi / span, SAMPLES) * weights, 2 * SAMPLES).real
        places = side * np.fft.fftfreq(2 * SAMPLES, 1 / (2 * span))
        if abs(line[places > margin].sum()) <= allowed * max(end + margin, reach):
            break
        margin *= WIDER
    return margin
