"""The numbers from which every entry of A follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Indices, Reals
from hpc_hops.bath.coupled import CoupledBath
from hpc_hops.errors import InputError
from hpc_hops.hierarchy.ladder_terms import LadderTerms, make_ladder_terms
from hpc_hops.kernels.library import native
from hpc_hops.model.couplings import off_diagonal
from hpc_hops.model.exponents import NONE

MAX_MODES = native.EMPTY >> native.QUANTA_BITS  # A word of a key can number so many modes.


@dataclass(frozen=True, eq=False)
class HierarchyModel:
    """H, less its mean site energy `origin`, and the exponents of all baths in one list.

    An entry of that list is a *mode*. The ladder terms say how each couples to the sites. Samples of the disorder shift
    the couplings of the `pairs` of sites, with the standard `deviations`.
    """

    origin: float
    energies: Reals
    couplings: Reals
    prefactors: Complexes
    rates: Complexes
    ladder_terms: LadderTerms
    pairs: Indices
    deviations: Reals

    @property
    def sites(self) -> int:
        return len(self.energies)

    @cached_property
    def strengths(self) -> Complexes:
        """L_nm² p_j of each ladder term."""
        return self.ladder_terms.weights**2 * self.prefactors[self.ladder_terms.modes]

    @property
    def mean_squares(self) -> Reals:
        """The mean of each V_nm² over the samples."""
        squares = self.couplings**2
        for first, second in (self.pairs.T, self.pairs.T[::-1]):
            squares[first, second] += self.deviations**2
        return squares

    @cached_property
    def scale(self) -> float:
        """An energy that is typical of the entries of A near k = 0. It is never zero."""
        squares = np.sum(self.energies**2) + np.sum(self.mean_squares) + np.abs(self.strengths).sum()
        return float(np.sqrt(squares / self.sites)) or 1.0

    @cached_property
    def neighbours(self) -> native.Couplings:
        """The couplings as the assembly kernels take them. A site is its own neighbour."""
        linked = (self.couplings != 0) | np.eye(self.sites, dtype=bool)
        linked[self.pairs, self.pairs[:, ::-1]] = True
        offsets = np.concatenate([[0], np.cumsum(linked.sum(axis=1))]).astype(np.int64)
        couplings = self.couplings
        if len(self.pairs):  # The kernels take a zero for no coupling, but a coupling that is shifted needs its entry.
            couplings = np.where(linked & (couplings == 0), SMALL, couplings)
        return native.Couplings(couplings, offsets, np.nonzero(linked)[1].astype(np.int32))

    def with_couplings(self, hamiltonian: Reals) -> HierarchyModel:
        """Return the same model with the V_nm of this `hamiltonian`."""
        return replace(self, couplings=off_diagonal(hamiltonian))

    def has_modes_of(self, other: HierarchyModel) -> bool:
        """Say whether a set of rows means the same in both models."""
        pairs = (
            (self.prefactors, other.prefactors),
            (self.rates, other.rates),
            (self.ladder_terms.modes, other.ladder_terms.modes),
        )
        return all(np.array_equal(*pair) for pair in pairs)


def make_model(hamiltonian: Reals, baths: Sequence[CoupledBath]) -> HierarchyModel:
    """Exponents with p = 0 couple to nothing and are left out."""
    energies = np.diag(hamiltonian).astype(float)
    exponents = [bath.exponents for bath in baths]
    prefactors = np.concatenate([each.prefactors for each in (NONE, *exponents)])
    rates = np.concatenate([each.rates for each in (NONE, *exponents)])
    mode_baths = np.repeat(np.arange(len(baths), dtype=np.int32), [len(each) for each in exponents])
    used = prefactors != 0
    if used.sum() > MAX_MODES:
        raise InputError(f"the sites have {used.sum():,} exponents in all, above the limit of {MAX_MODES:,}: use fewer")
    return HierarchyModel(
        origin=float(energies.mean()),
        energies=energies - energies.mean(),
        couplings=off_diagonal(hamiltonian),
        prefactors=prefactors[used],
        rates=rates[used],
        ladder_terms=make_ladder_terms([bath.coupling for bath in baths], mode_baths[used], len(energies)),
        pairs=np.zeros((0, 2), np.int64),
        deviations=np.zeros(0),
    )
