"""The start vectors of a job, and how each signal is read off the solutions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.model.job import Job

ROUNDING = 1e-11
SYMMETRY = 1e-4


@dataclass(frozen=True, eq=False)
class Signals:
    """Signal s is Σ_x G[probes[s, x], starts[x]], from at most three real start vectors.

    `starts` is K × N and `probes` is S × K × N, in the order of `names`. Absorption always comes first, wanted or not.
    A signal that vanishes by symmetry has no size of its own, so its error is measured against `floors[s]` times the
    absorption; `floors` is zero for every other signal.
    """

    names: tuple[str, ...]
    starts: np.ndarray
    probes: np.ndarray
    floors: np.ndarray

    def sizes(self, spectra: np.ndarray) -> np.ndarray:
        """Σ_ω |S| for each of the S × F `spectra`: what the summed error of each is divided by. Never zero."""
        sums = np.abs(spectra.real).sum(axis=1)
        return np.maximum(np.maximum(sums, self.floors * sums[0]), np.finfo(float).tiny)


def signals_of(job: Job) -> Signals:
    """Start vectors and probes for the job's signals. Costs a few N × N inversions if CD or LD is wanted."""
    names = ("absorption", *(name for name in job.spectrum.signals if name != "absorption"))
    frame = _frame(job)
    dipoles = (job.aggregate.dipoles @ frame).T
    lengths = np.linalg.norm(dipoles, axis=1)
    used = lengths > ROUNDING * lengths.max()
    readers = {"absorption": dipoles, "ld": dipoles * np.array([[1.0], [-0.5], [-0.5]])}
    if "cd" in names:
        assert job.aggregate.positions is not None
        centres = job.aggregate.positions - job.aggregate.positions.mean(axis=0)
        readers["cd"] = 2 * (np.cross(centres, job.aggregate.dipoles) @ frame).T
    starts = np.ascontiguousarray(dipoles[used])
    probes = np.array([readers[name][used] for name in names])
    floors = np.zeros(len(names))
    if len(names) > 1:
        green = _generic_green_function(job)
        for index in range(1, len(names)):
            weights = probes[index].T @ starts
            weights = (weights + weights.T) / 2
            terms = weights * green
            natural = np.abs(readers[names[index]]).max() * np.abs(starts).max() * np.abs(green).trace()
            if abs(terms.sum()) <= ROUNDING * natural:
                probes[index] = 0.0
            elif abs(terms.sum()) < SYMMETRY * np.abs(terms).sum():
                floors[index] = np.abs(terms).sum() / abs(np.sum((starts.T @ starts) * green))
    return Signals(names, starts, probes, floors)


def _frame(job: Job) -> np.ndarray:
    """Three orthonormal columns along which as few dipole components as possible differ from zero.

    With LD the first is its axis, so that one set of start vectors gives both absorption and LD.
    """
    dipoles = job.aggregate.dipoles
    if "ld" not in job.spectrum.signals:
        return np.linalg.eigh(dipoles.T @ dipoles)[1][:, ::-1]
    axis = np.array(job.spectrum.ld_axis)
    across = np.linalg.svd(axis[None, :])[2][1:].T
    flat = dipoles @ across
    return np.column_stack([axis, across @ np.linalg.eigh(flat.T @ flat)[1][:, ::-1]])


def _generic_green_function(job: Job) -> np.ndarray:
    """A matrix that has the symmetry of the exact G_nm and no more.

    It is the resolvent of H with the two lowest diagrams of a site-local bath, whose strength is an arbitrary number
    shared by the sites that have equal baths and equal disorder.
    """
    hamiltonian = job.aggregate.hamiltonian
    identity = np.eye(len(hamiltonian))
    centred = hamiltonian - np.mean(np.diag(hamiltonian)) * identity
    width = np.sqrt(np.sum(centred**2) / len(centred)) + 1e-6 * np.ptp(job.spectrum.frequencies)
    strengths = np.full(len(hamiltonian), 0.1)
    for number, part in enumerate(job.bath.parts):
        strengths[list(part.sites)] += 0.1 * np.exp(-np.sqrt(number + 1))
    if job.disorder is not None and job.disorder.site_fwhm.any():
        strengths += 0.07 * job.disorder.site_fwhm / job.disorder.site_fwhm.max()
    shifted = (0.37 + 0.83j) * identity - centred / (width or 1.0)
    bare = np.linalg.inv(shifted)
    return np.linalg.inv(shifted - np.diag(strengths * np.diag(bare)) - np.outer(strengths, strengths) * bare**3)
