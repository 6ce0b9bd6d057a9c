"""The start vectors of a job, and how each of its signals is read off the solutions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Numbers, Reals
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.signals import MAGNETIC, SOLVED, as_observed, dipoles, middle_frequency, with_magnetic_part

ROUNDING = 1e-11  # A vector or a signal this far below its natural size is zero but for rounding.
# A signal whose terms cancel to this share vanishes by a symmetry that the input has only to its few printed digits.
SYMMETRY = 1e-4
# This share of the error of CD or CPL is set aside for the correction of its magnetic part. Over a visible range, that
# correction is about as large a share of the part.
MAGNETIC_SHARE = 0.12
LEAST_WIDTH = 1e-6  # A band that is narrower than this share of the range counts as a single level.
LEAST_CORRECTION = 1e-3  # The correction is taken to be at least this large, even if there is only one frequency.


@dataclass(frozen=True, eq=False)
class Readout:
    """How the signals of one observable follow from the Green function: signal s is Σ_x G[probes[s, x], starts[x]].

    Attributes:
        names: The S signals. The first is nowhere negative, and the checks of sign and area rest on it.
        starts: The K components of the dipoles that are not zero on all sites, as K × N.
        probes: The vectors on which each signal projects the solutions, as S × K × N.
        floors: A signal that nearly vanishes by symmetry has no size of its own. Its error is measured against this
            multiple of the first signal, which is zero for every other signal.
        least: No sum of a signal over the frequencies is taken to be smaller.
        magnetic_weights: With magnetic dipoles, the last of the names is their part in CD or CPL, which no result
            shows. That part falls as 1/ν̃, and is computed as it is at the middle frequency ν̃₀. The signal is complete
            once the part has been added again with these weights, ν̃₀/ν̃ − 1 at each frequency.
    """

    names: tuple[str, ...]
    starts: Reals
    probes: Reals
    floors: Reals
    least: float = float(np.finfo(float).tiny)
    magnetic_weights: Reals | None = None

    @property
    def shown(self) -> tuple[str, ...]:
        """The names that a result has."""
        return self.names if self.magnetic_weights is None else self.names[:-1]

    @property
    def chiral(self) -> int:
        """The place of the signal to which a magnetic part belongs."""
        return next(place for place, name in enumerate(self.names) if name in MAGNETIC)

    @property
    def lead(self) -> int:
        """The place of the signal that is nowhere negative, such as the absorption."""
        return 0

    @property
    def present(self) -> Flags:
        """Which signals are not zero at every frequency."""
        return np.asarray(self.probes.any(axis=(1, 2)))

    def sizes(self, spectra: Reals | Complexes, elsewhere: bool = False) -> Reals:
        """Return Σ_ω |S| for each of the S × F spectra. Their summed errors are divided by this, so it is never zero.

        The spectra are at the job's frequencies, or else `elsewhere`. A signal shares its size with its magnetic part.
        """
        sums = np.abs(spectra.real).sum(axis=1)
        if self.magnetic_weights is not None and not elsewhere:
            sums[:-1] = np.abs(self.completed(spectra.real)).sum(axis=1)
        sizes = np.maximum(np.maximum(sums, self.floors * sums[self.lead]), self.least)
        if self.magnetic_weights is not None:
            sizes[-1] = MAGNETIC_SHARE * sizes[self.chiral] / max(np.abs(self.magnetic_weights).max(), LEAST_CORRECTION)
            sizes[self.chiral] *= 1 - MAGNETIC_SHARE
        return sizes

    def completed(self, values: Numbers, weights: Reals | None = None) -> Numbers:
        """Turn values of shape S × ... × F into those that are `shown`. Other frequencies need their own `weights`."""
        if self.magnetic_weights is None:
            return values
        shown = values[:-1].copy()
        shown[self.chiral] += values[-1] * (self.magnetic_weights if weights is None else weights)
        return shown

    def completed_errors(self, errors: Reals) -> Reals:
        """Turn errors that are relative to the `sizes` into those of the signals that are `shown`."""
        if self.magnetic_weights is None:
            return errors
        shown = errors[:-1].copy()
        shown[self.chiral] = (1 - MAGNETIC_SHARE) * shown[self.chiral] + MAGNETIC_SHARE * errors[-1]
        return shown


def readout_of(job: Job, named: Sequence[str]) -> Readout:
    """Return the readout of these signals. It costs a few N × N inversions if there are several."""
    signals = [SOLVED[name] for name in with_magnetic_part(named, job.aggregate)]
    if signals[0].weights is not dipoles:
        raise ValueError(f"{named[0]} is the first signal of its observable, and so its weights must be `dipoles`.")
    aggregate = as_observed(job.aggregate, job)
    frame = frame_of(job, any(signal.oriented for signal in signals))
    vectors = dipoles(aggregate, frame)
    weights = np.array([signal.weights(aggregate, frame) for signal in signals])
    lengths = np.linalg.norm(vectors, axis=1)
    used = lengths > ROUNDING * lengths.max()
    starts, probes = np.ascontiguousarray(vectors[used]), np.ascontiguousarray(weights[:, used])
    readout = Readout(tuple(signal.name for signal in signals), starts, probes, np.zeros(len(signals)))
    if len(signals) > len(named):
        readout = replace(readout, magnetic_weights=magnetic_weights_at(job.spectrum.frequencies, job))
    if len(signals) > 1:
        _mark_vanishing(readout, np.abs(weights).max(axis=(1, 2)), _generic_green_function(job))
    return readout


def share_in_range(spectrum: Spectrum, size: float, strength: float) -> float:
    """Return roughly the share of a signal at the frequencies, if it sums to `size` and its area is π `strength`."""
    span = max(float(np.ptp(spectrum.frequencies)), spectrum.lorentzian_fwhm + spectrum.gaussian_fwhm)
    return min(size * span / len(spectrum.frequencies) / (math.pi * strength), 1.0) if span and strength else 1.0


def magnetic_weights_at(frequencies: Reals, job: Job) -> Reals:
    """Return ν̃₀/ν̃ − 1. The frequencies of a job that needs this are all above zero."""
    return middle_frequency(job.spectrum) / np.where(frequencies == 0, math.inf, frequencies) - 1


def _mark_vanishing(readout: Readout, largest_weights: Reals, green: Complexes) -> None:
    """Clear the probes of a signal that symmetry forbids, and give a floor to one that it nearly forbids."""
    starts, probes = readout.starts, readout.probes
    lead = abs(np.sum((probes[readout.lead].T @ starts) * green))
    for index in set(range(len(probes))) - {readout.lead}:
        weights = probes[index].T @ starts
        terms = (weights + weights.T) / 2 * green
        natural = largest_weights[index] * np.abs(starts).max() * np.abs(green).trace()
        if abs(terms.sum()) <= ROUNDING * natural:
            probes[index] = 0.0
        elif abs(terms.sum()) < SYMMETRY * np.abs(terms).sum():
            readout.floors[index] = np.abs(terms).sum() / lead


def frame_of(job: Job, oriented: bool) -> Reals:
    """Return three orthonormal columns along which as few components of the dipoles as possible differ from zero.

    If `oriented`, the first is the job's axis, so that one set of start vectors gives both absorption and LD.
    """
    vectors = job.aggregate.dipoles
    if not oriented:
        return np.linalg.eigh(vectors.T @ vectors)[1][:, ::-1]
    axis = np.array(job.spectrum.ld_axis)
    across = np.linalg.svd(axis[None, :])[2][1:].T
    flat = vectors @ across
    return np.column_stack([axis, across @ np.linalg.eigh(flat.T @ flat)[1][:, ::-1]])


def _generic_green_function(job: Job) -> Complexes:
    """Return a matrix that has the symmetry of the exact G_nm and no more.

    It is the resolvent of H with the two lowest diagrams of a site-local bath, whose strength is shared by the sites
    that have equal baths and equal disorder. Any other coupling adds its lowest diagram. The numbers in it are
    arbitrary. They are of order one and related by no simple ratio, so that nothing cancels by chance.
    """
    hamiltonian = job.aggregate.hamiltonian
    identity = np.eye(len(hamiltonian))
    centred = hamiltonian - np.mean(np.diag(hamiltonian)) * identity
    width = np.sqrt(np.sum(centred**2) / len(centred)) + LEAST_WIDTH * np.ptp(job.spectrum.frequencies)
    strengths = np.full(len(hamiltonian), 0.1)
    others = list(job.disorder.operators()) if job.disorder else []
    for number, part in enumerate(job.bath.parts):
        if part.is_general:
            others.append(part.operators(len(hamiltonian)))
        else:
            strengths[list(part.sites)] += 0.1 * np.exp(-np.sqrt(number + 1))
    if job.disorder is not None and job.disorder.site_fwhm.any():
        strengths += 0.07 * job.disorder.site_fwhm / job.disorder.site_fwhm.max()
    shifted = (0.37 + 0.83j) * identity - centred / (width or 1.0)
    bare = np.linalg.inv(shifted)
    for number, operators in enumerate(filter(len, others)):
        shifted -= 0.19 / math.sqrt(number + 2) / operators.strengths.max() * operators.around(bare)
    return np.linalg.inv(shifted - np.diag(strengths * np.diag(bare)) - np.outer(strengths, strengths) * bare**3)
