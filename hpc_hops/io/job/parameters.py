"""The numbers of a job that a prepared model can be evaluated at: site energies, couplings and dipoles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Reals, as_numpy
from hpc_hops.errors import InputError
from hpc_hops.model.couplings import off_diagonal, with_dipoles
from hpc_hops.model.job import Aggregate, Job
from hpc_hops.model.limits import LEAST_DIPOLE, MAX_MAGNITUDE
from hpc_hops.wording import shown

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# V_nm and V_mn may differ by this share of the strongest coupling: by the rounding of a computation, not by a slip.
ASYMMETRY = 1e-9


@dataclass(frozen=True, eq=False)
class Parameters:
    """As a user gives them, in the job's units. None stands for the job's own."""

    site_energies: ArrayLike | None = None
    couplings: ArrayLike | None = None
    dipoles: ArrayLike | None = None

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())


def site_energies_of(job: Job) -> Reals:
    """Vertical or zero-phonon, as the job gave them."""
    return np.diag(job.aggregate.hamiltonian) - _stokes_shifts(job)


def aggregate_with(job: Job, parameters: Parameters) -> Aggregate:
    """The job's aggregate with these numbers, which are checked and copied.

    Computed couplings follow new dipoles. Couplings that are given stay as they are, from then on.
    """
    aggregate, sites = job.aggregate, job.aggregate.sites
    vertical = np.diag(aggregate.hamiltonian)
    if parameters.site_energies is not None:
        energies = _numbers(job, "site_energies", parameters.site_energies, (sites,), "one energy for each site")
        # Taking λ off and adding it again may change the last bit.
        vertical = np.where(energies == site_energies_of(job), vertical, energies + _stokes_shifts(job))
    hamiltonian = (
        off_diagonal(aggregate.hamiltonian) if parameters.couplings is None else _couplings(job, parameters.couplings)
    )
    np.fill_diagonal(hamiltonian, vertical)
    rule = aggregate.point_dipoles if parameters.couplings is None else None
    aggregate = replace(aggregate, hamiltonian=hamiltonian, point_dipoles=rule)
    if parameters.dipoles is not None:
        dipoles = _numbers(job, "dipoles", parameters.dipoles, (sites, 3), "a row [x, y, z] for each site")
        if np.abs(dipoles).max() < LEAST_DIPOLE:
            raise InputError(
                f"{job.source}: dipoles are all zero, so nothing absorbs. Give at least one site a dipole."
            )
        aggregate = with_dipoles(aggregate, dipoles)
    return aggregate


def _stokes_shifts(job: Job) -> Reals:
    sites = job.aggregate.sites
    return job.bath.reorganizations(sites) if job.aggregate.energies_are == "zero-phonon" else np.zeros(sites)


def _couplings(job: Job, given: ArrayLike) -> Reals:
    couplings = _numbers(job, "couplings", given, (job.aggregate.sites,) * 2, "the whole matrix")
    if np.diag(couplings).any():
        site = int(np.flatnonzero(np.diag(couplings))[0])
        raise InputError(
            f"{job.source}: couplings[{site}, {site}] is {couplings[site, site]:g}. Set the diagonal to zero, and "
            "pass the energies as site_energies."
        )
    apart = np.abs(couplings - couplings.T)
    if apart.max() > ASYMMETRY * np.abs(couplings).max():
        n, m = np.unravel_index(apart.argmax(), apart.shape)
        raise InputError(
            f"{job.source}: couplings[{n}, {m}] is {couplings[n, m]:.10g}, but couplings[{m}, {n}] is "
            f"{couplings[m, n]:.10g}. Change both together."
        )
    return (couplings + couplings.T) / 2


def _numbers(job: Job, name: str, given: ArrayLike, shape: tuple[int, ...], meaning: str) -> Reals:
    start = f"{job.source}: {name}"
    try:
        array = np.asarray(as_numpy(given))
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or np.ma.is_masked(given):
        raise InputError(f"{start} must be an array of real numbers, not {shown(given)}. Give {meaning}.")
    if array.shape != shape:
        raise InputError(f"{start} has the shape {array.shape}, where the job needs {shape}. Give {meaning}.")
    values = array.astype(float) + 0.0  # Turns −0 into 0.
    if not (ordinary := np.abs(values) <= MAX_MAGNITUDE).all():
        place = np.argwhere(~ordinary)[0].tolist()
        raise InputError(f"{start}{place} is {values[tuple(place)]:g}. Give finite numbers of ordinary size.")
    return values
