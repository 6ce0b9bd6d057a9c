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
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import Bath
from hpc_hops.model.densities import Density, Exponentials
from hpc_hops.model.job import Job
from hpc_hops.model.units import FWHM_PER_SIGMA

# The frequencies of a job that names none are part of its checkpoints, so they must not change between releases.
SAMPLES = 512  # So many samples of c(t) give the coarse line shape.
TAIL = 1e-3  # This share of the area may lie beyond each end.
DEVIATIONS = 12  # The first span has so many standard deviations, since a line that passes it would be folded back.
ZOOM = 4  # The span shrinks by this factor until the line fills more than one part in its square.
MOST_ZOOMS = 12  # A line that is still narrower is a delta peak.
LORENTZIANS = 8  # The margin has so many Lorentzian widths, where the line has fallen to 0.4 %.
GAUSSIANS = 2  # It has so many Gaussian widths besides.
PADDING = 0.05  # This share of the range is added on each side.
BORROWED = 1.3  # Emission sidebands are followed so much further, since a dark exciton emits only through them.
MOST_NARROWING = 4  # Exchange narrows a line by at most this factor, since the coherence length is limited.
POINTS_PER_LINE = 5  # So many points let the trapezoid rule give the area of a line.
FEWEST_POINTS = 400  # Fewer would not make a smooth picture.
USUAL_POINTS = 1000  # So many are taken where no width is known.
MOST_POINTS = 20000  # The limit where the job itself gives the width of the lines.
MOST_BY_GUESS = 4000  # The limit where that width is only an estimate.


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
    """Find where all but a thousandth of the area lies on each side, from the line shape at a coarse resolution.

    A table that reaches very far keeps the view wide, unless it is to be followed `closely`.
    """
    strength = sum(abs(density.reorganization) for density in densities)
    given = sum(np.abs(part.terms()[0]).sum() for part in densities if isinstance(part, Exponentials))
    fastest = max(density.scales[1] for density in densities)
    span = 4 * fastest + 4 * strength + DEVIATIONS * math.sqrt(strength * (2 * temperature + fastest) + given)
    for _ in range(MOST_ZOOMS):
        step = math.pi / span
        exact = exact_exponents(densities, temperature, step * SAMPLES, span if closely else math.inf)
        shape = exact.lineshape(step, SAMPLES)
        correlation = np.exp(-np.maximum(shape.real, 0) - 1j * shape.imag)
        frequencies, line = blurred_line(correlation, step, 4)
        area = np.cumsum(line)
        low, high = frequencies[np.searchsorted(np.maximum.accumulate(area / area[-1]), [TAIL, 1 - TAIL])]
        too_long = not closely and ZOOM**2 * step * SAMPLES > longest_horizon(densities)
        if max(-low, high) > span / ZOOM**2 or strength == given == 0 or too_long:
            break
        span /= ZOOM
    late_rate = np.min(shape.real[SAMPLES // 2 :] / np.arange(SAMPLES // 2, SAMPLES)).clip(0)
    damped = any(density.damped for density in densities)
    width = 2 / step * min(late_rate, 1 / np.abs(correlation).sum()) if damped else 0.0
    return Extent(min(float(low), 0.0), max(float(high), 0.0), float(width))


def reach_of(job: Job, edge: float, centre: float) -> float:
    """Return how far from the `centre` of the exciton band anything matters, if the band ends at `edge` from there."""
    each = densities_of_sites(job.bath, job.aggregate.sites)
    baths = {family.densities for family in site_families(each)}
    baths |= {(part,) for parts in set(each) for part in parts if isinstance(part, Exponentials)}
    extents = [extent_of(densities, job.bath.temperature, closely=True) for densities in baths]
    sidebands = max((max(-extent.low, extent.high) for extent in extents), default=0.0)
    disorder = 0.0 if job.disorder is None else job.disorder.effective_fwhm.max() / FWHM_PER_SIGMA
    broadening = 4 * (job.spectrum.lorentzian_fwhm + job.spectrum.gaussian_fwhm + disorder)
    return float(max(np.abs(job.spectrum.frequencies - centre).max(), 2 * edge, edge + sidebands + broadening)) or 1.0


def covering_grid(
    aggregate: Aggregate,
    bath: Bath,
    lorentzian_fwhm: float,
    gaussian_fwhm: float,
    disorder_fwhm: float | Reals | None,
    mirrored: bool = False,
) -> Reals:
    """Return evenly spaced, round frequencies over the exciton band and its sidebands, several to the narrowest line.

    If they are to be `mirrored`, they also cover the mirror image of the sidebands about the lowest 0-0 line.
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
    if mirrored:
        stokes = 2 * max(sum(part.reorganization for part in parts) for parts in each)
        low = min(low, levels[0] - stokes - BORROWED * max(extent.high for extent in extents) - margin)
    padding = PADDING * (high - low) or abs(high) / 100 or 1.0  # The range may be a single point.
    low, high = low - padding, high + padding
    narrowing = min(aggregate.sites, MOST_NARROWING)
    natural = (min(extent.width for extent in extents) + disorder.min()) / narrowing
    width = lorentzian_fwhm + gaussian_fwhm + natural
    most = MOST_POINTS if lorentzian_fwhm + gaussian_fwhm > natural else MOST_BY_GUESS
    span = high - low
    wanted = np.clip(width / POINTS_PER_LINE, span / most, span / FEWEST_POINTS) if width else span / USUAL_POINTS
    decade = 10.0 ** math.floor(math.log10(wanted))
    step = decade * max(factor for factor in (1, 2, 2.5, 5) if factor * decade <= wanted * (1 + 1e-9))
    return step * np.arange(10 * math.floor(low / step / 10), 10 * math.ceil(high / step / 10) + 1)
