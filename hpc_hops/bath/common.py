"""The bath that moves all sites together. It multiplies c(t) by exp(−g(t)), with its exact g and no exponents."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.approx.initial import InitialState
from hpc_hops.approx.lines import decay
from hpc_hops.arrays import Complexes
from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.exact import exact_exponents, longest_horizon
from hpc_hops.bath.grid import blurred_line, reach_of
from hpc_hops.model.densities import Density
from hpc_hops.model.job import Job

MOST_STEPS = 2**15  # The longest window has so many time steps, and its grid then has some 100,000 frequencies.
PERIODS = 5  # The solvers need the factor for so many times the length of the window.
LEFT_OUT = 0.003  # The wings of the line may bring in this share of the tolerance from beyond the ends.
MARGINS = 0.25 * 1.3 ** np.arange(21)  # These margins beyond the frequencies are tried, in units of the reach.
SAMPLES = 512  # So many samples of the factor resolve the wings.
OVERSAMPLING = 8  # Their spectrum reaches so many times as far as the margin, so that little is folded back.


@dataclass(frozen=True, eq=False)
class CommonBath:
    """The `Lineshape` of these densities, for a transition from the `initial` state."""

    densities: tuple[Density, ...]
    temperature: float
    initial: InitialState
    low: float
    high: float
    step: float
    longest: float

    def factor(self, step: float, count: int) -> Complexes:
        exact = exact_exponents(self.densities, self.temperature, step * count, math.pi / (2 * self.step))
        reorganization = sum(part.reorganization for part in self.densities)
        return decay(self.initial.lineshape(exact.lineshape(step, count), reorganization, step * np.arange(count)))


def make_common_bath(
    job: Job, initial: InitialState, height: float = math.inf, like: CommonBath | None = None
) -> CommonBath | None:
    """Return the job's common bath, or None if it has none.

    `height` is the mean of the signal at the job's frequencies, over its dipole strength. If another bath is given to
    be `like`, its ends and times are kept, so that a spectrum is a smooth function of the bath.
    """
    channels = channels_of(job)
    if not channels.common:
        return None
    if like is not None:
        return replace(like, densities=channels.common, temperature=job.bath.temperature)
    levels, frequencies = np.linalg.eigvalsh(job.aggregate.hamiltonian), job.spectrum.frequencies
    centre = float(levels[0] + levels[-1]) / 2
    reach = reach_of(job, levels[-1] - centre, centre)
    step = math.pi / (2 * reach)
    stokes = initial.stokes_shift(channels.reorganizations.max() + sum(part.reorganization for part in channels.common))
    band = CommonBath(
        channels.common,
        job.bath.temperature,
        initial,
        low=centre - reach - stokes,
        high=centre + reach,
        step=step,
        longest=min(MOST_STEPS * step, longest_horizon(channels.common, reach) / PERIODS),
    )
    height = min(height, math.pi / max(float(np.ptp(frequencies)), MARGINS[0] * reach))
    allowed = LEFT_OUT * job.spectrum.tolerance * height
    low = min(band.low, frequencies.min() - _margin(band, 1, reach, centre - frequencies.min(), allowed))
    high = max(band.high, frequencies.max() + _margin(band, -1, reach, frequencies.max() - centre, allowed))
    return replace(band, low=float(low), high=float(high))


def _margin(bath: CommonBath, side: int, reach: float, end: float, allowed: float) -> float:
    """Return how far the response must be known beyond the frequencies, which `end` so far from the band's centre.

    The response falls as 1/distance there. The wing of the line on this `side` brings it in, so the wing's area beyond
    the margin, over that distance, must be `allowed`.
    """
    for margin in MARGINS * reach:
        step = math.pi / (OVERSAMPLING * max(margin, reach))
        frequencies, line = blurred_line(bath.factor(step, SAMPLES), step, 6)
        if abs(line[side * frequencies > margin].sum()) <= allowed * max(end + margin, reach):
            break
    return float(margin)
