"""TRANSITIONAL: callers should use hpc_hops.model.parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from hpc_hops.arrays import Reals
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.job import Job
from hpc_hops.model.parameters import SiteEnergies, with_arrays

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Parameters:
    site_energies: ArrayLike | None = None
    couplings: ArrayLike | None = None
    dipoles: ArrayLike | None = None

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())


def site_energies_of(job: Job) -> Reals:
    return SiteEnergies().value(job)


def aggregate_with(job: Job, parameters: Parameters) -> Aggregate:
    return with_arrays(job, parameters.site_energies, parameters.couplings, parameters.dipoles).aggregate
