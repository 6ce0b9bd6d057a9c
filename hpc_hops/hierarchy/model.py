"""The numbers from which every entry of A follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.bath.exponents import Exponents
from hpc_hops.errors import InputError
from hpc_hops.kernels.library import Record

MAX_MODES = 2**20 - 1


@dataclass(frozen=True, eq=False)
class Model:
    """H, less its mean site energy `origin`, and the exponents of all sites in one list.

    An entry of that list is a *mode*. Site n has the modes from `first_modes[n]` up to `first_modes[n + 1]`.
    """

    origin: float
    energies: np.ndarray
    couplings: np.ndarray
    prefactors: np.ndarray
    rates: np.ndarray
    mode_sites: np.ndarray
    first_modes: np.ndarray

    @property
    def sites(self) -> int:
        return len(self.energies)

    @property
    def modes_per_site(self) -> int:
        """The largest number that a site has."""
        return int(np.diff(self.first_modes).max())

    @cached_property
    def scale(self) -> float:
        """An energy that is typical of the entries of A near k = 0. Never zero."""
        squares = np.sum(self.energies**2) + np.sum(self.couplings**2) + np.abs(self.prefactors).sum()
        return float(np.sqrt(squares / self.sites)) or 1.0

    @cached_property
    def neighbours(self) -> Record:
        """The couplings as the assembly kernels take them. A site is its own neighbour."""
        linked = (self.couplings != 0) | np.eye(self.sites, dtype=bool)
        offsets = np.concatenate([[0], np.cumsum(linked.sum(axis=1))]).astype(np.int64)
        return Record(self.sites, self.couplings, offsets, np.nonzero(linked)[1].astype(np.int32))


def make_model(hamiltonian: np.ndarray, exponents: Sequence[Exponents]) -> Model:
    """Exponents with p = 0 couple to nothing and are left out."""
    energies = np.diag(hamiltonian).astype(float)
    prefactors = np.concatenate([site.prefactors for site in exponents]).astype(complex)
    rates = np.concatenate([site.rates for site in exponents]).astype(complex)
    sites = np.repeat(np.arange(len(exponents), dtype=np.int32), [len(site) for site in exponents])
    used = prefactors != 0
    if used.sum() > MAX_MODES:
        raise InputError(f"the sites have {used.sum():,} exponents in all, above the limit of {MAX_MODES:,}: use fewer")
    return Model(
        origin=float(energies.mean()),
        energies=energies - energies.mean(),
        couplings=np.ascontiguousarray(hamiltonian - np.diag(energies), dtype=float),
        prefactors=prefactors[used],
        rates=rates[used],
        mode_sites=sites[used],
        first_modes=np.searchsorted(sites[used], np.arange(len(energies) + 1)).astype(np.int64),
    )
