"""The start vectors of a job, and how each of its signals is read off the solutions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Numbers, Reals
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.signals import (
    FLUORESCENCE,
    MAGNETIC,
    SOLVED,
    as_observed,
    middle_frequency,
    with_magnetic_part,
)

ROUNDING = 1e-11  # A vector or a signal this far below its natural size is zero but for rounding.
# A signal whose terms cancel to this share vanishes by a symmetry that the input has only to its few printed digits.
SYMMETRY = 1e-4
# Arbitrary numbers for the generic G, of order one and related by no simple ratio, so that nothing cancels by chance.
GENERIC_POINT, GENERIC_BATH, GENERIC_DISORDER, GENERIC_COUPLING = 0.37 + 0.83j, 0.1, 0.07, 0.19
LEAST_WIDTH = 1e-6  # Of the band in that G, as a share of the range: it stands in where H is a multiple of 1.
# Of a signal's error: what is set aside for the change of its magnetic part along the frequencies. That change is about
# as much of the part, over a visible range.
MAGNETIC_SHARE = 0.12
LEAST_TILT = 1e-3  # Stands for that change where there is only one frequency.


@dataclass(frozen=True, eq=False)
class Readout:
    """Signal s is Σ_x G[probes[s, x], starts[x]], from real start vectors.

    `starts` is K × N and `probes` is S × K × N, in the order of `names`. They are those of absorption or those of
    emission, and the absorption or the fluorescence is among them, wanted or not.
    A signal that vanishes by symmetry has no size of its own, so its error is measured against `floors[s]` times that
    one; `floors` is zero for every other signal. No sum over the frequencies is taken to be below `least`.

    With magnetic dipoles, the last of the `names` is their part in CD or CPL, which no result shows. That signal is
    complete once its `tilts`, ν̃₀/ν̃ − 1 at each frequency, times this part have been added.
    """

    names: tuple[str, ...]
    starts: Reals
    probes: Reals
    floors: Reals
    least: float = float(np.finfo(float).tiny)
    tilts: Reals | None = None

    @property
    def shown(self) -> tuple[str, ...]:
        """The names that a result has."""
        return self.names if self.tilts is None else self.names[:-1]

    @property
    def chiral(self) -> int:
        """The place of the signal to which a magnetic part belongs."""
        return next(place for place, name in enumerate(self.names) if name in MAGNETIC)

    @property
    def emits(self) -> bool:
        return FLUORESCENCE.name in self.names

    @property
    def lead(self) -> int:
        """The place of the absorption or the fluorescence, on whose sign and known area the checks rest."""
        return 0

    @property
    def present(self) -> Flags:
        """Which signals are not zero at every frequency."""
        return np.asarray(self.probes.any(axis=(1, 2)))

    def sizes(self, spectra: Reals | Complexes, elsewhere: bool = False) -> Reals:
        """Σ_ω |S| for each of the S × F `spectra`: what the summed error of each is divided by. Never zero.

        They are at the job's frequencies, or else `elsewhere`. A signal shares its size with its magnetic part.
        """
        sums = np.abs(spectra.real).sum(axis=1)
        if self.tilts is not None and not elsewhere:
            sums[:-1] = np.abs(self.completed(spectra.real)).sum(axis=1)
        sizes = np.maximum(np.maximum(sums, self.floors * sums[self.lead]), self.least)
        if self.tilts is not None:
            sizes[-1] = MAGNETIC_SHARE * sizes[self.chiral] / max(np.abs(self.tilts).max(), LEAST_TILT)
            sizes[self.chiral] *= 1 - MAGNETIC_SHARE
        return sizes

    def completed(self, values: Numbers, tilts: Reals | None = None) -> Numbers:
        """From S × ... × F to the signals that are `shown`. Other `tilts` are for other frequencies."""
        if self.tilts is None:
            return values
        shown = values[:-1].copy()
        shown[self.chiral] += values[-1] * (self.tilts if tilts is None else tilts)
        return shown

    def completed_errors(self, errors: Reals) -> Reals:
        """The same for errors that are relative to `sizes`."""
        if self.tilts is None:
            return errors
        shown = errors[:-1].copy()
        shown[self.chiral] = (1 - MAGNETIC_SHARE) * shown[self.chiral] + MAGNETIC_SHARE * errors[-1]
        return shown


def readout_of(job: Job, named: Sequence[str]) -> Readout:
    """Return the readout of these signals. It costs a few N × N inversions if there are several."""
    signals = [SOLVED[name] for name in with_magnetic_part(named, job.aggregate)]
    aggregate = as_observed(job.aggregate, job)
    frame = frame_of(job, any(signal.oriented for signal in signals))
    kinds = list(dict.fromkeys(signal.starts for signal in signals))
    vectors = np.concatenate([kind(aggregate, frame) for kind in kinds])
    weights = np.zeros((len(signals), len(kinds), 3, job.aggregate.sites))
    for index, signal in enumerate(signals):
        weights[index, kinds.index(signal.starts)] = signal.weights(aggregate, frame)
    lengths = np.linalg.norm(vectors, axis=1).reshape(len(kinds), 3)
    used = lengths > ROUNDING * lengths.max(axis=1, keepdims=True)
    starts, probes = np.ascontiguousarray(vectors[used.ravel()]), np.ascontiguousarray(weights[:, used])
    readout = Readout(tuple(signal.name for signal in signals), starts, probes, np.zeros(len(signals)))
    frequencies = job.spectrum.frequencies
    if len(signals) > len(named):
        readout = replace(readout, tilts=tilts_at(frequencies, job))
    if len(signals) > 1:
        _mark_vanishing(readout, np.abs(weights).max(axis=(1, 2, 3)), _generic_green_function(job))
    return readout


def share_in_range(spectrum: Spectrum, size: float, strength: float) -> float:
    """Return roughly the share of a signal at the frequencies, if it sums to `size` and its area is π `strength`."""
    span = max(float(np.ptp(spectrum.frequencies)), spectrum.lorentzian_fwhm + spectrum.gaussian_fwhm)
    return min(size * span / len(spectrum.frequencies) / (math.pi * strength), 1.0) if span and strength else 1.0


def tilts_at(frequencies: Reals, job: Job) -> Reals:
    """A job with magnetic dipoles has only frequencies above zero, if it asks for a signal in which they count."""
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
    """Three orthonormal columns along which as few dipole components as possible differ from zero.

    If `oriented`, the first is the job's axis, so that one set of start vectors gives both absorption and LD.
    """
    dipoles = job.aggregate.dipoles
    if not oriented:
        return np.linalg.eigh(dipoles.T @ dipoles)[1][:, ::-1]
    axis = np.array(job.spectrum.ld_axis)
    across = np.linalg.svd(axis[None, :])[2][1:].T
    flat = dipoles @ across
    return np.column_stack([axis, across @ np.linalg.eigh(flat.T @ flat)[1][:, ::-1]])


def _generic_green_function(job: Job) -> Complexes:
    """A matrix that has the symmetry of the exact G_nm and no more.

    It is the resolvent of H with the two lowest diagrams of a site-local bath, whose strength is an arbitrary number
    shared by the sites that have equal baths and equal disorder. Any other coupling adds its lowest diagram.
    """
    hamiltonian = job.aggregate.hamiltonian
    identity = np.eye(len(hamiltonian))
    centred = hamiltonian - np.mean(np.diag(hamiltonian)) * identity
    width = np.sqrt(np.sum(centred**2) / len(centred)) + LEAST_WIDTH * np.ptp(job.spectrum.frequencies)
    strengths = np.full(len(hamiltonian), GENERIC_BATH)
    others = list(job.disorder.operators()) if job.disorder else []
    for number, part in enumerate(job.bath.parts):
        if part.is_general:
            others.append(part.operators(len(hamiltonian)))
        else:
            strengths[list(part.sites)] += GENERIC_BATH * np.exp(-np.sqrt(number + 1))
    if job.disorder is not None and job.disorder.site_fwhm.any():
        strengths += GENERIC_DISORDER * job.disorder.site_fwhm / job.disorder.site_fwhm.max()
    shifted = GENERIC_POINT * identity - centred / (width or 1.0)
    bare = np.linalg.inv(shifted)
    for number, operators in enumerate(filter(len, others)):
        shifted -= GENERIC_COUPLING / math.sqrt(number + 2) / operators.strengths.max() * operators.around(bare)
    return np.linalg.inv(shifted - np.diag(strengths * np.diag(bare)) - np.outer(strengths, strengths) * bare**3)
