"""The sum rule: the area of a spectrum is known beforehand, so it checks the points, whatever computed them.

The area has three parts. The trapezoid rule gives what the points show. A line that slips between two points still
shows in the dispersion, as a pole. So a rational function through the neighbouring complex values, integrated along
an arc above the real axis, gives what the points miss. The rest must lie outside the range, where the spectrum's mean
and variance allow only so much.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Indices, Reals
from hpc_hops.bath.channels import channels_of
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.units import FWHM_PER_SIGMA

LIMIT = 0.05  # This share of the area may be unaccounted for. The points can miss as much of a line 1.2 steps wide.
SPOT_VALUES = 32  # Fewer frequencies than this make no claim to draw the spectrum, so a fault is only a warning.
STENCIL = 8  # Each rational function goes through so many points, which gives it three poles.
ROUGH = 1e-4  # An interval may hide a line if its third difference amounts to this share of the area.
GAP = 4.0  # An interval this many times longer than both its neighbours parts two ranges.
BATCH = 4096  # So many intervals are integrated at a time, which bounds the memory.
NODES = np.linspace(-2.4, 2.4, 33)  # The outermost of these nodes of the tanh-sinh rule lie 1e-7 from the ends.


class SumRule(NamedTuple):
    """The area must be π times `strength`, as the `statement` says. The variance leaves out the job's broadening."""

    statement: str
    strength: float
    mean: float = 0.0
    variance: float = math.inf  # It is infinite if nothing is known of it.


def absorption_rule(job: Job, exponents: Sequence[Exponents], title: str = "absorption") -> SumRule:
    """The variance is that of H in the bright states, plus those of the baths and the disorder, or a bound on them."""
    dipoles = job.aggregate.dipoles
    strength = float(np.sum(dipoles**2))
    coupled = job.aggregate.hamiltonian @ dipoles
    mean = float(np.sum(dipoles * coupled)) / strength
    variance = np.sum((coupled - mean * dipoles) ** 2) / strength
    baths = [np.abs(own.prefactors).sum() for own in exponents]  # Each bounds α(0).
    of_sites = np.array(baths[: len(dipoles)] or [math.inf] * len(dipoles))
    if job.disorder is not None:
        of_sites += (job.disorder.effective_fwhm / FWHM_PER_SIGMA) ** 2
    shares = np.sum(dipoles**2, axis=1) / strength
    variance += shares[shares > 0] @ of_sites[shares > 0]
    if job.is_general:  # A common bath has no exponents, and its variance may be infinite.
        strongest = max([1.0, *(part.strengths.max() for part in job.bath.parts)])
        variance += math.inf if channels_of(job).common else strongest * sum(baths[len(dipoles) :])
    return SumRule(f"{title}'s area must be π Σ|μ|²", strength, mean, float(variance))


def fluorescence_rule(dipole_strength: float) -> SumRule:
    return SumRule("fluorescence's area must be π⟨μ²⟩", dipole_strength)


def draws_a_spectrum(job: Job) -> bool:
    return len(np.unique(job.spectrum.frequencies)) >= SPOT_VALUES


def sum_rule_fault(job: Job, response: Complexes, rule: SumRule) -> str | None:
    """Why the real part of `response` breaks the rule. None if it does not, or if there are too few points to tell."""
    places, first = np.unique(job.spectrum.frequencies, return_index=True)
    if len(places) < STENCIL or not np.isfinite(response).all() or not rule.strength:
        return None
    steps, tolerance = np.diff(places), job.spectrum.tolerance
    shown, inside = interval_areas(places, response[first] / (math.pi * rule.strength), tolerance)
    allowed = max(LIMIT, 2 * tolerance)
    start = f"The {rule.statement}, and these frequencies show {shown.sum():.1%} of that"

    # Within one line the trapezoids' errors cancel. So they are summed from one dip to the next.
    heights = inside / steps
    dips = 1 + np.flatnonzero((heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:]))
    misdrawn = np.abs(np.add.reduceat(inside - shown, [0, *dips])).sum()
    # Where the range holds next to nothing, its share is not known well enough to be divided by.
    if misdrawn > allowed * max(abs(inside.sum()), abs(shown.sum()), tolerance):
        worst = np.abs(inside - shown).argmax()
        step = steps[worst]
        return (
            f"{start}, where their range holds about {inside.sum():.1%}: near {places[worst] + step / 2:.7g} "
            f"{job.units.energy} a line is too narrow for the step of {step:.3g}. Raise spectrum.points, or set "
            f"spectrum.lorentzian_fwhm or gaussian_fwhm to {2 * step:.2g} or more."
        )
    if inside.sum() > 1 + allowed:
        return f"{start}, which is too much. Try another solver.method, or a deeper hierarchy."
    outside = 1.0 if _gaps(steps).any() else _most_outside(rule, job.spectrum)
    if inside.sum() + outside < 1 - allowed:
        return (
            f"{start}, while at most {outside:.1%} can lie outside their range. Lines may be too narrow for "
            "the grid: raise spectrum.points, or add a spectrum.lorentzian_fwhm."
        )
    return None


def interval_areas(places: Reals, values: Complexes, tolerance: float) -> tuple[Reals, Reals]:
    """The area of each interval as the trapezoid rule shows it, and with any line that it hides. A gap has none."""
    steps = np.diff(places)
    covered = ~_gaps(steps)
    shown = np.where(covered, steps * (values.real[1:] + values.real[:-1]) / 2, 0.0)
    roughness = np.pad(np.abs(np.diff(values, 3)), 1, mode="edge") * steps
    rough = np.flatnonzero(covered & (roughness > ROUGH * max(np.abs(shown).sum(), tolerance)))
    inside = shown.copy()
    for batch in np.array_split(rough, 1 + len(rough) // BATCH):
        inside[batch] = _rational_areas(places, values, batch)
    return shown, inside


def _gaps(steps: Reals) -> Flags:
    return np.asarray(steps > GAP * np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1])))


def _rational_areas(places: Reals, values: Complexes, intervals: Indices) -> Reals:
    """Re ∫ G dω over these intervals, for a rational G in barycentric form, supported on every other point."""
    stencils = np.clip(intervals - STENCIL // 2 + 1, 0, len(places) - STENCIL)[:, None] + np.arange(STENCIL)
    steps = places[intervals + 1] - places[intervals]
    x, y = (places[stencils] - places[intervals, None]) / steps[:, None], values[stencils]
    # The weights that make G pass through the remaining points too span the null space of Loewner's matrix.
    loewner = (y[:, 1::2, None] - y[:, None, ::2]) / (x[:, 1::2, None] - x[:, None, ::2])
    weights = np.linalg.svd(loewner)[2][:, -1].conj()
    # The path is a half circle from x = 0 to 1, with the tanh-sinh rule, since a pole may lie very close to either end.
    stretched = np.pi / 2 * np.sinh(NODES)
    radii = np.exp(0.5j * np.pi * (1 - np.tanh(stretched))) / 2
    elements = -1j * radii * np.pi**2 / 4 * np.cosh(NODES) / np.cosh(stretched) ** 2 * (NODES[1] - NODES[0])
    terms = weights[:, None, :] / ((0.5 + radii)[:, None] - x[:, None, ::2])
    along_path = (terms * y[:, None, ::2]).sum(axis=2) / terms.sum(axis=2)
    return np.asarray((along_path @ elements).real * steps)


def _most_outside(rule: SumRule, spectrum: Spectrum) -> float:
    """A bound on the share of the area outside the range, from Cantelli's inequality on each side."""
    variance = rule.variance + (spectrum.gaussian_fwhm / FWHM_PER_SIGMA) ** 2
    distances = np.array([[rule.mean - spectrum.frequencies.min()], [spectrum.frequencies.max() - rule.mean]])
    if not (math.isfinite(variance) and (distances > 0).all()):
        return 1.0
    # A Lorentzian has no variance, so it gets a part of each distance for itself. Any such split gives a bound.
    parts = distances * np.linspace(0.001, 0.999)
    bounds = variance / (variance + parts**2) + np.arctan2(spectrum.lorentzian_fwhm / 2, distances - parts) / np.pi
    return min(float(bounds.min(axis=1).sum()), 1.0)
