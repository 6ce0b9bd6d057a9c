"""Which exciton lines the baths leave without a width, and how much of the intensity they hold.

A line has none if its part of c(t) is still there at a time far beyond any that the spectrum resolves. For exciton k,
with the amplitudes u_nk, that part is exp(−Σ_n u_nk⁴ Re g_n(t) − Γ_k t). Re g stays bounded if J is super-Ohmic or has
a gap, and grows only as ln t for an Ohmic J at T = 0. This is exact for a monomer. A general part has
⟨k|L|k⟩² for u_nk⁴. The rates Γ_k are estimates that err on the high side, so that a line with a true width is not
refused. A sharp one that slips through is caught by the sum rule.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.exact import occupation
from hpc_hops.model.bath import BathPart
from hpc_hops.model.densities import Density, Exponentials, Table, brownian_sum
from hpc_hops.model.job import Job
from hpc_hops.model.limits import require_dense
from hpc_hops.model.units import FWHM_PER_SIGMA

# A width this many times smaller than both the step of the frequencies and a thousandth of their range is none.
UNSEEN = 100
# A line that loses less than half of itself while the time doubles has an infinite, or all but infinite, height.
LASTING = math.log(2)
UNMIXED = 1e-24  # A smaller overlap of two excitons is rounding, as it is for a common bath.
GONE = 30.0  # An exponent beyond which nothing is left.
NODES = 3000  # So many nodes of the quadrature in ln ω resolve the narrowest log-normal J.
NARROW = 0.1  # A mode whose damping is below this share of its frequency would slip between them.
NUDGE = 1e-3  # This energy times the long time is enough to split degenerate levels, and too little to be seen.
SLACK = 0.1  # The estimate of a line's place may be off by this share of the largest shift.
COUNTED = 0.01  # A line is mentioned if it has this share of the strongest one's weight.
BELOW = 1e-4  # The quadrature starts at this share of the lowest frequency that matters.
ABOVE = 100  # It ends at this multiple of the highest.
MODES_PER_STRIDE = 300  # With more modes, their sum is taken on fewer nodes to keep the check quick.


@dataclass(frozen=True)
class SharpLines:
    """So many lines with no width hold the share `weight` of the absorption. The strongest lies near `position`."""

    weight: float
    position: float
    count: int


def sharp_lines(job: Job) -> SharpLines | None:
    """Find the lines in the job's range that have no width, leaving its broadening aside.

    H is diagonalised only if some site by itself has a sharp line.
    """
    aggregate, parts, time = job.aggregate, job.bath.parts, _long_time(job)
    times = np.array([time, 2 * time])
    fading = {part: _fading(part.density, job.bath.temperature, time) for part in parts}
    of_sites = np.zeros((2, aggregate.sites))
    for part in parts:
        if not part.is_general:
            of_sites[:, list(part.sites)] += fading[part][:, None]
    if job.disorder is not None:
        of_sites += np.outer(times, job.disorder.effective_fwhm / FWHM_PER_SIGMA) ** 2 / 2
    if of_sites[0].min() > GONE * aggregate.sites or (of_sites[1] - of_sites[0]).min() > LASTING * aggregate.sites:
        return None
    require_dense(aggregate.sites, job.source)
    # Of degenerate excitons, this picks out those that avoid the sites with a broad line.
    nudge = NUDGE / time * np.minimum(of_sites[0], GONE) / GONE
    levels, states = np.linalg.eigh(aggregate.hamiltonian + np.diag(nudge))
    # The baths lower a line by at least its own reorganization energy, and by at most that of a single site.
    highest, lowest = levels.copy(), levels.copy()
    of_excitons = of_sites @ states**4
    for part in parts:
        overlaps = _overlaps(part, states)
        if part.is_general:
            of_excitons += np.outer(fading[part], np.diag(overlaps))
        of_excitons += np.outer(times, _rates(part.density, job.bath.temperature, levels, overlaps, time))
        highest -= part.density.reorganization * np.diag(overlaps)
        lowest -= abs(part.density.reorganization) * overlaps.sum(axis=1)
    early, late = of_excitons
    weights = np.sum((states.T @ aggregate.dipoles) ** 2, axis=1) / np.sum(aggregate.dipoles**2)
    weights *= np.exp(-early.clip(0)) * (np.abs(late - early) < LASTING)
    if not any(_has_undamped_mode(part.density) for part in parts):
        slack = SLACK * (levels - lowest).max() + UNSEEN / time
        low, high = job.spectrum.frequencies.min(), job.spectrum.frequencies.max()
        weights[(highest + slack < low) | (lowest - slack > high)] = 0
    if weights.sum() <= job.spectrum.tolerance:
        return None
    count = int(np.sum(weights > COUNTED * weights.max()))
    return SharpLines(float(weights.sum()), float(highest[weights.argmax()]), count)


def _overlaps(part: BathPart, states: Reals) -> Reals:
    """Return Σ_b ⟨k|L_b|l⟩² over the baths of a part."""
    if part.is_general:
        overlaps = part.operators(len(states)).coarse.overlaps(states)
        return overlaps * (overlaps > UNMIXED)
    shares = states[list(part.sites)] ** 2
    return shares.T @ shares


def _long_time(job: Job) -> float:
    frequencies = np.unique(job.spectrum.frequencies)
    if len(frequencies) > 1:
        return float(UNSEEN / min(np.diff(frequencies).min(), np.ptp(frequencies) / 1000))
    return UNSEEN * 1000 / (min((part.density.scales[1] for part in job.bath.parts), default=1.0))


def _has_undamped_mode(density: Density) -> bool:
    """Such a mode repeats each sharp line all over the spectrum."""
    if isinstance(density, Exponentials):
        return bool(np.any(density.terms()[1].real == 0))
    return bool(np.any(density.mode_table()[1] == 0))


def _fading(density: Density, temperature: float, time: float) -> Reals:
    """Return Re g at `time` and at twice that, without the oscillations, which only split a line into several.

    x²/(1 + x²) stands for 1 − cos x: it has the same mean at large x, and gives an Ohmic bath the same rate.
    """
    times = np.array([[time], [2 * time]])
    if isinstance(density, Exponentials):
        p, w = density.terms()
        damped = p[w.real > 0] / w[w.real > 0] ** 2 * (np.expm1(-w[w.real > 0] * times) + w[w.real > 0] * times)
        return np.asarray(damped.real.sum(axis=1) + p[w == 0].real.sum() * times[:, 0] ** 2 / 2)
    omega = _nodes(density, time)
    frequencies, dampings, strengths = density.mode_table()
    narrow = dampings < NARROW * frequencies
    peaks = strengths[narrow] / frequencies[narrow] * (1 + 2 * occupation(frequencies[narrow], temperature))
    noise = _smooth_part(density, omega) * (1 + 2 * occupation(omega, temperature))
    spectrum = noise * times**2 / (1 + (omega * times) ** 2)
    return np.asarray(_integral(spectrum, omega) - np.expm1(-dampings[narrow] * times / 2) @ peaks)


def _nodes(density: Density, time: float) -> Reals:
    omega = np.geomspace(BELOW * min(1 / time, density.scales[0]), ABOVE * density.scales[1], NODES)
    return np.union1d(omega, density.points()[0][1:]) if isinstance(density, Table) else omega


def _integral(values: Reals, omega: Reals) -> Reals:
    return np.asarray((values[..., 1:] + values[..., :-1]) @ np.diff(omega) / 2)


def _smooth_part(density: Density, omega: Reals) -> Reals:
    """Return J, with only the Ohmic foot of the narrow modes."""
    frequencies, dampings, strengths = table = density.mode_table()
    if not len(frequencies):
        return density.J(omega)
    narrow = dampings < NARROW * frequencies
    slope = np.sum(2 / np.pi * strengths[narrow] * dampings[narrow] / frequencies[narrow] ** 2)
    coarse = omega[:: 1 + len(frequencies) // MODES_PER_STRIDE]
    broad = np.interp(omega, coarse, brownian_sum(coarse, *table[:, ~narrow]) / coarse) * omega
    return np.asarray(broad + slope * omega * (omega < frequencies.min()))


def _rates(density: Density, temperature: float, levels: Reals, overlaps: Reals, time: float) -> Reals:
    """Return the decay rate of each exciton's amplitude, by transfer to the others and by Raman scattering."""
    mixing = overlaps - np.diag(np.diag(overlaps))
    if not mixing.any() or not density.damped:
        return np.zeros(len(levels))
    drops = levels[:, None] - levels
    gaps, omega = np.maximum(np.abs(drops), 1 / time), _nodes(density, time)
    if isinstance(density, Exponentials):
        p, w = density.terms()
        spectrum = np.abs((1 / (w - 1j * np.stack([omega, -omega])[..., None]) @ p).real).max(axis=0)
        return np.asarray(np.sum(mixing * np.interp(gaps, omega, spectrum), axis=1))
    heights, thermal = _smooth_part(density, omega), occupation(omega, temperature)
    # A narrow mode counts as a band about as high as its λ.
    frequencies, dampings, strengths = density.mode_table()
    heights = heights + np.bincount(np.searchsorted(omega, frequencies), strengths * (dampings > 0), len(omega))
    # Several phonons can bridge a gap that one cannot, so the highest J below the gap stands for the J at it.
    bridged = np.interp(gaps, omega, np.maximum.accumulate(heights))
    transfer = np.sum(mixing * bridged * (occupation(gaps, temperature) + (drops > 0)), axis=1)
    raman = _integral(heights**2 * thermal * (1 + thermal), omega)
    return np.asarray(np.pi * (transfer + 2 * raman * np.sum(mixing / np.hypot(gaps, temperature), axis=1) ** 2))
