"""Redfield theory with the line shapes of the second-order cumulant expansion, for many samples of the disorder.

Exciton k, with the amplitudes u_nk, has c_k(t) = exp(−iE_k t − Σ_n u_nk⁴ g_n(t) − R_k t). Redfield's complex rate
R_k = Σ_(l≠k) Σ_n u_nk² u_nl² α̂_n(−i(E_k − E_l)) gives it a lifetime and a shift. A bath with general coupling
operators L_b has the overlap Σ_b ⟨k|L_b|l⟩² in place of Σ_n u_nk² u_nl². The initial state decides whether g is
mirrored, and weights each line by its relaxed energy E_k + Im R_k − Σ_n u_nk⁴ λ_n.

A sample costs N³, N² for each entry of a general operator, and N for each time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hpc_hops.approx.initial import GROUND_STATE, InitialState
from hpc_hops.approx.lines import decay, real_matmul
from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.model.couplings import with_shifts
from hpc_hops.model.operators import Operators
from hpc_hops.model.readout import Readout

CACHED_VALUES = 2**16  # Arrays of this size stay in the processor's cache, so the work is done in such blocks.
GAPS_PER_DAMPING = 4  # So many entries of the table of α̂ resolve its narrowest peak.
MOST_GAPS = 2**13  # The table has at most so many entries on each side of zero, which bounds its cost.


class Correlation(Protocol):
    """A bath correlation function α(t), with the methods of `Exponents`."""

    def lineshape(self, step: float, count: int) -> Complexes: ...

    def laplace(self, points: Complexes) -> Complexes: ...


@dataclass(frozen=True, eq=False)
class BathTerm:
    """Site `sites[i]` has an independent bath with `factors[i]` times this α(t), whose λ is `reorganization`.

    A term that has `operators` acts through those instead.
    """

    correlation: Correlation
    reorganization: float
    sites: Indices
    factors: Reals
    operators: Operators | None = None

    def overlaps(self, states: Reals) -> Reals:
        """Return Σ_b ⟨k|L_b|l⟩² for `states` that are samples × sites × excitons."""
        if self.operators is not None:
            return self.operators.overlaps(states)
        squares = states[:, self.sites] ** 2
        return np.asarray((squares * self.factors[:, None]).swapaxes(1, 2) @ squares)


@dataclass(frozen=True)
class TimeGrid:
    """The times 0, step, ... at which c(t) is computed, in the frame that rotates at the frequency `origin`."""

    origin: float
    step: float
    count: int

    @cached_property
    def times(self) -> Reals:
        return self.step * np.arange(self.count)

    @property
    def weights(self) -> Reals:
        """The weights of the trapezoid rule, for a c(t) that has decayed by the last time."""
        return self.step * np.where(self.times > 0, 1, 0.5)


@dataclass(frozen=True)
class RateTable:
    """Redfield's rates are tabulated for gaps up to `widest`, with α̂ taken at `damping` from the imaginary axis.

    With `keeps_order`, the shifts are limited so that they cannot spoil the weights of the initial state.
    """

    widest: float
    damping: float
    keeps_order: bool = False

    @property
    def gaps(self) -> Reals:
        count = min(math.ceil(GAPS_PER_DAMPING * self.widest / self.damping), MOST_GAPS)
        return np.linspace(-self.widest, self.widest, 2 * count + 1)


@dataclass(frozen=True, eq=False)
class Transfer:
    """What one bath term does between two different excitons: their overlap, α̂ at their gap, and its slope there."""

    overlaps: Reals
    rates: Complexes
    slopes: Complexes


@dataclass(frozen=True, eq=False)
class Excitons:
    """The excitons of some samples, which lie along the first axis of every array.

    `gaps` are E_k − E_l, and −ln c_k(t) is the product of `factors` with the theory's `shapes`.
    """

    gaps: Reals
    states: Reals
    factors: Complexes
    weights: Reals
    transfers: list[Transfer]


class Redfield:
    """The theory for one Hamiltonian. Without a table of `rates`, the excitons have no lifetimes and no shifts.

    A sample of the disorder is a row of `shifts`: one for each site, then one for the coupling of each of the `pairs`.
    `shapes` holds t, and then the line-shape function of each bath term.
    """

    def __init__(
        self,
        hamiltonian: Reals,
        readout: Readout,
        terms: Sequence[BathTerm],
        grid: TimeGrid,
        *,
        rates: RateTable | None = None,
        initial: InitialState = GROUND_STATE,
        pairs: Indices | None = None,
    ) -> None:
        self.readout, self.terms, self.grid, self.initial = readout, terms, grid, initial
        self.sites = len(hamiltonian)
        self._hamiltonian = hamiltonian - grid.origin * np.eye(self.sites)
        self._pairs = np.zeros((0, 2), np.int64) if pairs is None else pairs
        self._reorganizations = np.array([term.reorganization for term in terms])
        self.shapes = np.array([grid.times, *map(self._lineshape, terms)], complex)
        self._gaps = rates.gaps if rates else np.arange(2.0)
        self._tables = [self._tabulated(term, rates) if rates else np.zeros(2, complex) for term in terms]

    def excitons(self, shifts: Reals) -> Excitons:
        energies, states = np.linalg.eigh(with_shifts(self._hamiltonian, shifts, self._pairs))
        gaps = energies[:, :, None] - energies[:, None, :]
        spacing = self._gaps[1] - self._gaps[0]
        places = ((gaps - self._gaps[0]) / spacing).clip(0, len(self._gaps) - 1)
        below = np.minimum(places.astype(int), len(self._gaps) - 2)
        beyond = places - below
        factors = np.zeros((*energies.shape, len(self.shapes)), complex)
        factors[:, :, 0] = 1j * energies
        diagonal, transfers = np.arange(self.sites), []
        for column, (term, table) in enumerate(zip(self.terms, self._tables, strict=True), 1):
            overlaps = term.overlaps(states)
            factors[:, :, column] = overlaps[:, diagonal, diagonal]
            overlaps[:, diagonal, diagonal] = 0
            slopes = (np.diff(table) / spacing)[below]
            rates = table[below] + slopes * (spacing * beyond)
            factors[:, :, 0] += np.einsum("bkl,bkl->bk", overlaps, rates)
            transfers.append(Transfer(overlaps, rates, slopes))
        return Excitons(gaps, states, factors, self.initial.weights(self.relaxed_energies(factors)), transfers)

    def relaxed_energies(self, factors: Complexes) -> Reals:
        """Return the energies by which excitons with these `factors` are populated."""
        return np.asarray(factors[..., 0].imag - factors[..., 1:].real @ self._reorganizations)

    def is_tabulated(self, gaps: Reals) -> Reals:
        """Tell which gaps lie within the table. Beyond it the rates are constant."""
        return np.asarray(np.abs(gaps) < self._gaps[-1])

    def lines(self, shifts: Reals) -> tuple[Reals, Complexes, Reals]:
        """Return for each sample the strengths of its lines (S × N), their −ln c(t) (N × times) and its equilibrium."""
        excitons = self.excitons(shifts)
        probes, starts, states = self.readout.probes, self.readout.starts, excitons.states
        strengths = np.einsum("bsxk,bxk->bsk", probes @ states[:, None], starts @ states) * excitons.weights[:, None]
        equilibria = self.initial.equilibrium(strengths[:, self.readout.lead], states, excitons.weights)
        return strengths, excitons.factors @ self.shapes, equilibria

    def correlation(self, shifts: Reals) -> Complexes:
        """Return the sum of c(t) over the samples, S × times."""
        return self.binned_correlations(shifts, np.ones((1, len(shifts))))[0][0]

    def binned_correlations(self, shifts: Reals, weights: Reals) -> tuple[Complexes, Reals]:
        """Sum c(t) and the equilibria over the samples, once for each row of `weights` (bins × samples)."""
        sums = np.zeros((len(weights), len(self.readout.names), self.grid.count), complex)
        equilibria = np.tile(self.empty_equilibrium(), (len(weights), 1))
        for block in self.blocks(len(shifts), self.sites):
            strengths, cumulants, equilibrium = self.lines(shifts[block])
            sums += np.tensordot(weights[:, block], real_matmul(strengths, decay(cumulants)), 1)
            equilibria += weights[:, block] @ equilibrium
        return sums, equilibria

    def empty_equilibrium(self) -> Reals:
        """Return zeros, as many as the equilibrium of a sample has numbers."""
        return self.initial.equilibrium(np.zeros((1, 0)), np.zeros((1, self.sites, 0)), np.zeros((1, 0)))[0]

    def lines_to_sites(self, shifts: Reals, weights: Reals, vectors: Reals) -> Iterator[tuple[Reals, Complexes]]:
        """Yield the lines of the Green function between each of the `vectors` (... × N) and each site.

        Each block of samples gives the weighted strengths, (vectors · N) × lines, and −ln c(t) of the lines.
        """
        flat = vectors.reshape(-1, self.sites)
        for block in self.blocks(len(shifts), flat.size):
            excitons = self.excitons(shifts[block])
            amplitudes = flat @ excitons.states * (excitons.weights * weights[block, None])[:, None]
            strengths = np.einsum("bvk,bnk->vnbk", amplitudes, excitons.states)
            yield strengths.reshape(flat.size, -1), (excitons.factors @ self.shapes).reshape(-1, self.grid.count)

    def blocks(self, samples: int, width: int = 0) -> Iterator[slice]:
        """Split the samples into blocks for the cache. An exciton takes `width` values, or one for each time."""
        size = max(CACHED_VALUES // (self.sites * max(width, self.grid.count)), 1)
        return (slice(first, first + size) for first in range(0, samples, size))

    def _lineshape(self, term: BathTerm) -> Complexes:
        shape = term.correlation.lineshape(self.grid.step, self.grid.count)
        return self.initial.lineshape(shape, term.reorganization, self.grid.times)

    def _tabulated(self, term: BathTerm, table: RateTable) -> Complexes:
        rates = term.correlation.laplace(np.asarray(table.damping - 1j * self._gaps))
        if not table.keeps_order:
            return rates
        largest = self.initial.largest_shift(self._gaps, term.reorganization)
        return np.asarray(rates.real + 1j * rates.imag.clip(-largest, largest))
