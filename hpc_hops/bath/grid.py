"""How far a bath spreads a line, and the frequencies that cover a spectrum when the job names none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.channels import densities_of_sites
from hpc_hops.bath.exact import exact_exponents, longest_horizon
from hpc_hops.bath.families import site_families
from hpc_hops.model.densities import Exponentials
from hpc_hops.model.density import Density
from hpc_hops.model.job import Aggregate, Bath, Job
from hpc_hops.model.units import FWHM_PER_SIGMA

SAMPLES = 512  # Of c(t), for the coarse line shape.
TAIL = 1e-3  # The share of the area that may lie beyond each end.
DEVIATIONS = 12  # The first span is generous, since a line that passes it would be folded back.
# The span shrinks so often, by this factor, until the line fills one part in the third.
ZOOMS, ZOOM, FILLED = 12, 4, 16
LORENTZIANS, GAUSSIANS = 8, 2  # The margins, in widths. A Lorentzian has fallen to 0.4 % there.
# On each side, as a share of the range, or of the frequency if the range is a point.
PADDING, BARE_PADDING = 0.05, 0.01
BORROWED = 1.3  # A dark exciton emits only through its sidebands, so fainter ones count than in a monomer.
MOST_NARROWING = 4  # By exchange, which in a large aggregate is limited by the coherence length.
POINTS_PER_LINE = 5  # Enough for the trapezoid rule to give its area.
FEWEST_POINTS, USUAL_POINTS = 400, 1000  # For a smooth picture, and where no width is known.
MOST_POINTS, MOST_BY_GUESS = 20000, 4000  # Where the job gives the width, and where it is an estimate.
ROUND_STEPS, ROUNDING = (1, 2, 2.5, 5), 1e-9  # Within a decade.


@dataclass(frozen=True)
class Extent:
    """A monomer's line reaches from `low` to `high` about its vertical energy. Its sharpest peak is `width` wide."""

    low: float
    high: float
    width: float


def blurred_line(correlation: Complexes, step: float, cutoff: float) -> tuple[Reals, Reals]:
    """Return rising frequencies, and the share of a line's area at each.

    The line's c(t) is multiplied by a Gaussian that has fallen to exp(−cutoff²) at the last time.
    """
    count = len(correlation)
    faded = correlation * np.exp(-((cutoff * np.arange(count) / count) ** 2))
    faded[0] /= 2
    return np.arange(-count, count) * math.pi / (count * step), 2 * np.fft.fftshift(np.fft.ifft(faded, 2 * count)).real


def extent_of(densities: Sequence[Density], temperature: float, closely: bool = False) -> Extent:
    """Where all but a thousandth of the area lies on each side, from the line shape at a coarse resolution.

    A table that reaches very far keeps the view wide, unless it is to be followed `closely`. A job's own frequencies
    are not, since checkpoints depend on them.
    """
    strength = sum(abs(density.reorganization) for density in densities)
    given = sum(np.abs(part.terms()[0]).sum() for part in densities if isinstance(part, Exponentials))
    fastest = max(density.scales[1] for density in densities)
    span = 4 * fastest + 4 * strength + DEVIATIONS * math.sqrt(strength * (2 * temperature + fastest) + given)
    for _ in range(ZOOMS):
        step = math.pi / span
        exact = exact_exponents(densities, temperature, step * SAMPLES, span if closely else math.inf)
        shape = exact.lineshape(step, SAMPLES)
        ticks = np.arange(SAMPLES)
        decay = np.exp(-np.maximum(shape.real, 0) - 1j * shape.imag)
        smoothed = decay * np.exp(-((4 * ticks / SAMPLES) ** 2)) * np.where(ticks, 1, 0.5)
        area = np.cumsum(np.fft.fftshift(np.fft.ifft(smoothed, 2 * SAMPLES)).real)
        places = np.searchsorted(np.maximum.accumulate(area / area[-1]), [TAIL, 1 - TAIL])
        low, high = (places - SAMPLES) * span / SAMPLES
        too_long = not closely and ZOOM**2 * step * SAMPLES > longest_horizon(densities)
        if max(-low, high) > span / FILLED or strength == given == 0 or too_long:
            break
        span /= ZOOM
    late_rate = np.min(shape.real[SAMPLES // 2 :] / ticks[SAMPLES // 2 :]).clip(0)
    width = 2 / step * min(late_rate, 1 / np.abs(decay).sum()) * any(density.damped for density in densities)
    return Extent(min(float(low), 0.0), max(float(high), 0.0), float(width))


def reach_of(job: Job, edge: float, centre: float) -> float:
    """How far from the `centre` of the exciton band anything matters, if the band ends at `edge` from there."""
    each = densities_of_sites(job.bath, job.aggregate.sites)
    baths = {family.densities for family in site_families(each)}
    baths |= {(part,) for parts in set(each) for part in parts if isinstance(part, Exponentials)}
    extents = [extent_of(densities, job.bath.temperature, closely=True) for densities in baths]
    sidebands = max((max(-extent.low, extent.high) for extent in extents), default=0.0)
    disorder = 0.0 if job.disorder is None else job.disorder.felt_fwhm.max() / FWHM_PER_SIGMA
    broadening = 4 * (job.spectrum.lorentzian_fwhm + job.spectrum.gaussian_fwhm + disorder)
    return float(max(np.abs(job.spectrum.frequencies - centre).max(), 2 * edge, edge + sidebands + broadening)) or 1.0


def covering_grid(
    aggregate: Aggregate,
    bath: Bath,
    lorentzian_fwhm: float,
    gaussian_fwhm: float,
    disorder_fwhm: float | Reals | None,
    emits: bool = False,
) -> Reals:
    """Evenly spaced, round frequencies over the exciton band and its sidebands, with several to the narrowest line.

    If the job `emits`, they take in the sidebands' mirror image about the lowest 0-0 line too.
    """
    levels = np.linalg.eigvalsh(aggregate.hamiltonian)
    each = densities_of_sites(bath, aggregate.sites)
    baths = {family.densities for family in site_families(each)}
    baths |= {parts for parts in each if any(isinstance(part, Exponentials) for part in parts)}
    extents = [extent_of(parts, bath.temperature) for parts in baths] or [Extent(0.0, 0.0, 0.0)]
    disorder = np.atleast_1d(0.0 if disorder_fwhm is None else disorder_fwhm)
    margin = LORENTZIANS * lorentzian_fwhm + GAUSSIANS * math.hypot(gaussian_fwhm, disorder.max())
    low = levels[0] + min(extent.low for extent in extents) - margin
    high = levels[-1] + max(extent.high for extent in extents) + margin
    if emits:
        stokes = 2 * max(sum(part.reorganization for part in parts) for parts in each)
        low = min(low, levels[0] - stokes - BORROWED * max(extent.high for extent in extents) - margin)
    padding = PADDING * (high - low) or BARE_PADDING * abs(high) or 1.0
    low, high = low - padding, high + padding
    narrowing = min(aggregate.sites, MOST_NARROWING)
    natural = (min(extent.width for extent in extents) + disorder.min()) / narrowing
    width = lorentzian_fwhm + gaussian_fwhm + natural
    most = MOST_POINTS if lorentzian_fwhm + gaussian_fwhm > natural else MOST_BY_GUESS
    span = high - low
    wanted = np.clip(width / POINTS_PER_LINE, span / most, span / FEWEST_POINTS) if width else span / USUAL_POINTS
    decade = 10.0 ** math.floor(math.log10(wanted))
    step = decade * max(factor for factor in ROUND_STEPS if factor * decade <= wanted * (1 + ROUNDING))
    return step * np.arange(10 * math.floor(low / step / 10), 10 * math.ceil(high / step / 10) + 1)
