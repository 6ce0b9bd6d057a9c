"""The standard theory of excitons, which needs no hierarchy and is approximate.

Exciton k, with the amplitudes u_nk, has c_k(t) = exp(−iE_k t − Σ_n u_nk⁴ g_n(t) − R_k t). Redfield's complex rate
R_k = Σ_(l≠k) Σ_n u_nk² u_nl² α̂_n(−i(E_k − E_l)) gives it a lifetime and a shift.
In emission g_n is mirrored, and the exciton has Boltzmann's weight for its energy with that shift, less
Σ_n u_nk⁴ λ_n. A sample costs N³, and N for each time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.aggregate.readout import Readout
from hpc_hops.bath.balance import mirrored
from hpc_hops.bath.exponents import Exponents
from hpc_hops.bath.transform import decay
from hpc_hops.model.arrays import SMALL, Complexes, Indices, Reals

MOST_VALUES = 2**16  # In the arrays of one block of samples, which then stay in the cache.
GAPS_PER_DAMPING, MOST_GAPS = 4, 2**14  # Of the table of α̂, between whose entries a straight line is drawn.
DEGENERATE = 1e-9  # Of the band's width.


@dataclass(frozen=True, eq=False)
class Share:
    """Site `sites[i]` has the α(t) of `exponents` times `factors[i]`, and perhaps other shares beside it.

    `reorganization` is the λ of that α.
    """

    exponents: Exponents
    sites: Indices
    factors: Reals
    reorganization: float


def boltzmann(energies: Reals, temperature: float) -> Reals:
    """The weights along the last axis. At T = 0, levels that differ only by rounding share equally."""
    above = energies - energies.min(axis=-1, keepdims=True)
    weights = np.exp(-above / np.maximum(temperature, DEGENERATE * above.max(axis=-1, keepdims=True) + SMALL))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


class Excitons:
    """c(t) at `count` times that are `step` apart, in the frame of `origin`.

    α̂ is taken at the distance `damping` from the imaginary axis, and for gaps up to `widest`.
    """

    def __init__(
        self,
        hamiltonian: Reals,
        readout: Readout,
        shares: Sequence[Share],
        origin: float,
        step: float,
        count: int,
        temperature: float,
    ) -> None:
        self._hamiltonian, self._readout = hamiltonian - origin * np.eye(len(hamiltonian)), readout
        self._shares, self.times = shares, step * np.arange(count)
        self._shapes = np.array([self.times, *(share.exponents.lineshape(step, count) for share in shares)], complex)
        self._temperature, self._shifts = temperature, np.array([share.reorganization for share in shares])
        if readout.emits:
            self._shapes[1:] = mirrored(self._shapes[1:], self._shifts, self.times)
        self._gaps: Reals = np.zeros(2)
        self._rates: list[Complexes] = []

    def tabulate(self, widest: float, damping: float) -> None:
        count = min(math.ceil(GAPS_PER_DAMPING * widest / damping), MOST_GAPS // 2)
        self._gaps = np.linspace(-widest, widest, 2 * count + 1)
        self._rates = [share.exponents.laplace(np.asarray(damping - 1j * self._gaps)) for share in self._shares]

    def lines(self, shifts: Reals) -> tuple[Reals, Complexes, Reals]:
        """For each line of `shifts`: the strengths (S × N), −ln c_k(t) (N × times), and in emission the dipole
        strength with each site's population."""
        levels, states = np.linalg.eigh(self._hamiltonian + shifts[:, :, None] * np.eye(shifts.shape[1]))
        probes, starts = self._readout.probes, self._readout.starts
        strengths = np.einsum("bsxk,bxk->bsk", probes @ states[:, None], starts @ states)
        places = (levels[:, :, None] - levels[:, None, :] - self._gaps[0]) / (self._gaps[1] - self._gaps[0])
        places = places.clip(0, len(self._gaps) - 1)
        below = np.minimum(places.astype(int), len(self._gaps) - 2)
        factors, own = np.zeros((*levels.shape, len(self._shapes)), complex), np.arange(levels.shape[1])
        factors[:, :, 0] = 1j * levels
        for column, (share, table) in enumerate(zip(self._shares, self._rates, strict=True), 1):
            squares = states[:, share.sites] ** 2
            overlaps = (squares * share.factors[:, None]).transpose(0, 2, 1) @ squares
            factors[:, :, column], overlaps[:, own, own] = overlaps[:, own, own], 0
            rates = table[below] + np.diff(table)[below] * (places - below)
            factors[:, :, 0] += np.einsum("bkl,bkl->bk", overlaps, rates)
        if not self._readout.emits:
            return strengths, factors @ self._shapes, np.zeros((len(shifts), 0))
        weights = boltzmann(factors[:, :, 0].imag - factors[:, :, 1:].real @ self._shifts, self._temperature)
        strengths *= weights[:, None]
        populations = np.einsum("bnk,bk->bn", states**2, weights)
        return (
            strengths,
            factors @ self._shapes,
            np.column_stack([strengths[:, self._readout.lead].sum(axis=1), populations]),
        )

    def correlations(self, shifts: Reals, bins: Indices, count: int) -> tuple[Complexes, Reals]:
        """The samples' c(t), each added to its one of `count` bins: count × S × times. The same for their states."""
        sites = len(self._hamiltonian)
        sums = np.zeros((count, len(self._readout.names), len(self.times)), complex)
        states = np.zeros((count, (1 + sites) * self._readout.emits))
        block = max(MOST_VALUES // (sites * max(sites, len(self.times))), 1)
        for first in range(0, len(shifts), block):
            strengths, phases, each = self.lines(shifts[first : first + block])
            signals = (strengths @ decay(phases).view(float)).view(complex)
            members = bins[first : first + block] == np.arange(count)[:, None]
            sums += np.tensordot(members, signals, 1)
            states += members @ each
        return sums, states
