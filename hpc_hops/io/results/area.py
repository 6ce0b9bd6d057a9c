"""The sum rule ∫ absorption dω = π Σ_n |μ_n|², held against the points of a spectrum, whatever computed them.

The area has three parts. The trapezoid rule gives what the points show. A line that slips between two points still
shows in the dispersion, as a pole: so a rational function through the neighbouring complex values, integrated along
an arc above the real axis, gives what the points miss. The rest must lie outside the range, where the spectrum's first
two moments, which are known beforehand too, allow only so much. The fluorescence's area is π times the
dipole strength that emits, and nothing is known beforehand of its moments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.bath.channels import channels_of
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job
from hpc_hops.model.units import FWHM_PER_SIGMA

# The share of the area that may be unaccounted for. The points can miss this much of a line 1.2 steps wide.
LIMIT = 0.05
# Fewer frequencies than this are spot values, which make no claim to draw the spectrum. They get only a warning.
SPOT_VALUES = 32
STENCIL = 8  # Points through which each rational function goes. It has three poles.
ROUGH = 1e-4  # An interval is looked into if its third difference amounts to this share of the area.
GAP = 4.0  # An interval this many times longer than both its neighbours parts two ranges.
BATCH = 4096  # Intervals at a time, to bound the memory.
TICKS = np.linspace(-2.4, 2.4, 33)  # Of the tanh-sinh rule, whose last nodes then lie 1e-7 from the ends.
SPLITS = np.linspace(0.001, 0.999, 50)  # The shares of the distance that are tried. Each gives a bound.


@dataclass(frozen=True)
class Account:
    """Shares of π Σ|μ|². The points show `shown`, where the range holds `inside`; at most `beyond` can lie outside it.

    `misdrawn` sums the differences between the two, line by line. The largest is near `place`.
    """

    shown: float
    inside: float
    beyond: float
    misdrawn: float
    place: float
    step: float


def area_fault(
    job: Job, exponents: Sequence[Exponents], response: Complexes, emitting: float | None = None
) -> str | None:
    """Why the real part of `response` does not account for its area. None if it does.

    It is the absorption, or the fluorescence of a state with the dipole strength `emitting`.
    """
    account = account_of(job, exponents, response, emitting)
    if account is None:
        return None
    allowed, unit = max(LIMIT, 2 * job.spectrum.tolerance), job.units.energy
    rule = "absorption's area must be π Σ|μ|²" if emitting is None else "fluorescence's area must be π⟨μ²⟩"
    start = f"The {rule}, and these frequencies show {account.shown:.1%} of that"
    # Where the range holds next to nothing, its share is not known well enough to be divided by.
    if account.misdrawn > allowed * max(abs(account.inside), abs(account.shown), job.spectrum.tolerance):
        return (
            f"{start}, where their range holds about {account.inside:.1%}: near {account.place:.7g} {unit} a line is "
            f"too narrow for the step of {account.step:.3g}. Raise spectrum.points, or set spectrum.lorentzian_fwhm or "
            f"gaussian_fwhm to {2 * account.step:.2g} or more."
        )
    if account.inside > 1 + allowed:
        return f"{start}, which is too much. Try another solver.method, or a deeper hierarchy."
    if account.inside + account.beyond < 1 - allowed:
        return (
            f"{start}, while at most {account.beyond:.1%} can lie outside their range. Lines may be too narrow for "
            "the grid: raise spectrum.points, or add a spectrum.lorentzian_fwhm."
        )
    return None


def draws_a_spectrum(job: Job) -> bool:
    return len(np.unique(job.spectrum.frequencies)) >= SPOT_VALUES


def account_of(
    job: Job, exponents: Sequence[Exponents], response: Complexes, emitting: float | None = None
) -> Account | None:
    """None if there are too few frequencies to tell. Costs N² products, and a small SVD for each rough interval."""
    places, first = np.unique(job.spectrum.frequencies, return_index=True)
    if len(places) < STENCIL or not np.isfinite(response).all():
        return None
    values, steps = response[first] / (math.pi * (emitting or np.sum(job.aggregate.dipoles**2))), np.diff(places)
    neighbours = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    covered = steps <= GAP * neighbours
    shown = steps * (values.real[1:] + values.real[:-1]) / 2 * covered
    roughness = np.pad(np.abs(np.diff(values, 3)), 1, mode="edge") * steps
    rough = np.flatnonzero(covered & (roughness > ROUGH * max(np.abs(shown).sum(), job.spectrum.tolerance)))
    missed = np.zeros(len(steps))
    for batch in np.array_split(rough, 1 + len(rough) // BATCH):
        missed[batch] = _areas(places, values, batch) - shown[batch]
    # Within one line the trapezoids' errors cancel. So the intervals are summed from one dip to the next.
    heights = (shown + missed) / steps
    dips = 1 + np.flatnonzero((heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:]))
    misdrawn, worst = np.abs(np.add.reduceat(missed, [0, *dips])).sum(), int(np.abs(missed).argmax())
    beyond = _most_outside(job, exponents, places[0], places[-1]) if covered.all() and emitting is None else 1.0
    middle = float(places[worst] + steps[worst] / 2)
    return Account(
        float(shown.sum()), float((shown + missed).sum()), beyond, float(misdrawn), middle, float(steps[worst])
    )


def _areas(places: Reals, values: Complexes, intervals: Indices) -> Reals:
    """Re ∫ G dω over these intervals. G is in barycentric form, with every other point of the stencil as support."""
    stencils = np.clip(intervals - STENCIL // 2 + 1, 0, len(places) - STENCIL)[:, None] + np.arange(STENCIL)
    steps = (places[intervals + 1] - places[intervals])[:, None]
    nodes, heights = (places[stencils] - places[intervals, None]) / steps, values[stencils]
    loewner = (heights[:, 1::2, None] - heights[:, None, ::2]) / (nodes[:, 1::2, None] - nodes[:, None, ::2])
    weights = np.linalg.svd(loewner)[2][:, -1].conj()
    # A half circle from 0 to 1, with the tanh-sinh rule, since a pole may lie very close to either end.
    angles = np.pi / 2 * (1 - np.tanh(np.pi / 2 * np.sinh(TICKS)))
    speeds = -(np.pi**2) / 4 * np.cosh(TICKS) / np.cosh(np.pi / 2 * np.sinh(TICKS)) ** 2 * (TICKS[1] - TICKS[0])
    turns = np.exp(1j * angles) / 2
    terms = weights[:, None, :] / ((0.5 + turns)[None, :, None] - nodes[:, None, ::2])
    along = (terms * heights[:, None, ::2]).sum(axis=2) / terms.sum(axis=2)
    return np.asarray((along @ (1j * turns * speeds)).real * steps[:, 0])


def _most_outside(job: Job, exponents: Sequence[Exponents], low: float, high: float) -> float:
    """Cantelli's bound on each side. A Lorentzian has no variance, so it gets a part of the distance for itself."""
    dipoles, spectrum = job.aggregate.dipoles, job.spectrum
    shares = np.sum(dipoles**2, axis=1) / np.sum(dipoles**2)
    moved = job.aggregate.hamiltonian @ dipoles
    mean = np.sum(dipoles * moved) / np.sum(dipoles**2)
    sizes = [np.abs(own.prefactors).sum() for own in exponents]
    squares = np.array(sizes[: len(dipoles)] or [math.inf])
    squares = squares + (0 if job.disorder is None else (job.disorder.effective_fwhm / FWHM_PER_SIGMA) ** 2)
    if job.is_general:  # A common bath has no exponents, and its variance may be infinite.
        strongest = max((part.strengths.max() for part in job.bath.parts), default=0.0)
        squares = squares + (math.inf if channels_of(job).common else max(strongest, 1.0) * sum(sizes[len(dipoles) :]))
    variance = np.sum((moved - mean * dipoles) ** 2) / np.sum(dipoles**2) + np.sum((shares * squares)[shares > 0])
    variance += (spectrum.gaussian_fwhm / FWHM_PER_SIGMA) ** 2
    if not (low < mean < high and math.isfinite(variance)):
        return 1.0
    sides = (
        np.min(
            variance / (variance + (distance * SPLITS) ** 2)
            + np.arctan2(spectrum.lorentzian_fwhm / 2, distance * (1 - SPLITS)) / np.pi
        )
        for distance in (mean - low, high - mean)
    )
    return min(float(sum(sides)), 1.0)
