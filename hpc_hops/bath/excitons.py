"""The standard theory of excitons, which needs no hierarchy and is approximate.

Exciton k, with the amplitudes u_nk, has c_k(t) = exp(−iE_k t − Σ_n u_nk⁴ g_n(t) − R_k t). Redfield's complex rate
R_k = Σ_(l≠k) Σ_n u_nk² u_nl² α̂_n(−i(E_k − E_l)) gives it a lifetime and a shift.
In emission g_n is mirrored, and the exciton has Boltzmann's weight for its energy with that shift, less
Σ_n u_nk⁴ λ_n. A general channel has Σ_b ⟨k|L_b|l⟩² for Σ_n u_nk² u_nl².
A sample costs N³, N² for each entry of a general L, and N for each time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Indices, Reals
from hpc_hops.bath.balance import mirrored, reorganization_of
from hpc_hops.bath.channels import Channels, channels_of, given_among
from hpc_hops.bath.families import Family, common_family, families_of
from hpc_hops.bath.perturbation import DEGENERATE, Perturbation
from hpc_hops.bath.transform import decay
from hpc_hops.model.couplings import disturbed
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job
from hpc_hops.model.operators import Operators
from hpc_hops.model.readout import Readout

MOST_VALUES = 2**16  # In the arrays of one block of samples, which then stay in the cache.
GAPS_PER_DAMPING, MOST_GAPS = 4, 2**14  # Of the table of α̂, between whose entries a straight line is drawn.


class Correlation(Protocol):
    """An α(t), as `Exponents` give it."""

    def lineshape(self, step: float, count: int) -> Complexes: ...

    def laplace(self, points: Complexes) -> Complexes: ...


@dataclass(frozen=True, eq=False)
class Share:
    """Site `sites[i]` has the α(t) of `exponents` times `factors[i]`, and perhaps other shares beside it.

    `reorganization` is the λ of that α. A share that has `operators` acts through those instead.
    """

    exponents: Correlation
    sites: Indices
    factors: Reals
    reorganization: float
    operators: Operators | None = None


@dataclass(frozen=True, eq=False)
class Levels:
    """The excitons of some samples, along the first axis. `gaps` are E_k − E_l, and −ln c_k(t) is `factors` times the
    shapes. For each share, `transfers` has the overlaps of two excitons, α̂ at their gap, and its rise in the table."""

    gaps: Reals
    states: Reals
    factors: Complexes
    weights: Reals
    transfers: list[tuple[Reals, Complexes, Complexes]]


def shares_of_baths(job: Job, exact_of: Callable[[Family], Correlation]) -> list[Share]:
    """Those of its families, with the α that this gives for each, and of the exponentials that the job gives."""
    shares = [_share_of(family, exact_of(family)) for family in families_of(job)]
    channels = channels_of(job)
    return shares + shares_of_exponents(channels, channels.given) + common_shares(job, exact_of)


def common_shares(job: Job, exact_of: Callable[[Family], Correlation]) -> list[Share]:
    given, identity = given_among(channels_of(job).common), Operators.identity(job.aggregate.sites)
    shares = [_share_of(family, exact_of(family)) for family in common_family(job)]
    return shares + [Share(given, identity.rows, identity.weights, reorganization_of(given), identity)] * bool(
        len(given)
    )


def shares_of_exponents(channels: Channels, exponents: Sequence[Exponents]) -> list[Share]:
    """From those of each channel. Sites whose exponents differ by a factor have one line shape."""
    members: dict[bytes, list[int]] = {}
    sizes = np.array([np.abs(own.prefactors).sum() for own in exponents[: channels.sites]])
    for site in map(int, np.flatnonzero(sizes)):
        own = exponents[site]
        members.setdefault(own.rates.tobytes() + (own.prefactors / sizes[site]).round(9).tobytes(), []).append(site)
    firsts = [(exponents[at[0]], at) for at in members.values()]
    shares = [Share(own, np.array(at), sizes[at] / sizes[at[0]], reorganization_of(own)) for own, at in firsts]
    others = zip(exponents[channels.sites :], channels.operators, strict=True)
    return shares + [
        Share(own, each.rows, each.weights, reorganization_of(own), each) for own, each in others if len(own)
    ]


def _share_of(family: Family, exact: Correlation) -> Share:
    return Share(exact, family.sites, family.factors, family.reorganization, family.operators)


def boltzmann(energies: Reals, temperature: float) -> Reals:
    """The weights along the last axis. At T = 0, levels that differ only by rounding share equally."""
    above = energies - energies.min(axis=-1, keepdims=True)
    weights = np.exp(-above / np.maximum(temperature, DEGENERATE * above.max(axis=-1, keepdims=True) + SMALL))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


class Excitons:
    """c(t) at `count` times that are `step` apart, in the frame of `origin`.

    α̂ is taken at the distance `damping` from the imaginary axis, and for gaps up to `widest`. A sample has a shift
    for each site, and then one for the coupling of each of the `pairs`.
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
        pairs: Indices | None = None,
    ) -> None:
        self._pairs = np.zeros((0, 2), np.int64) if pairs is None else pairs
        self._hamiltonian, self._readout = hamiltonian - origin * np.eye(len(hamiltonian)), readout
        self._shares, self.times = shares, step * np.arange(count)
        self._shapes = np.array([self.times, *(share.exponents.lineshape(step, count) for share in shares)], complex)
        self._temperature, self._shifts = temperature, np.array([share.reorganization for share in shares])
        if readout.emits:
            self._shapes[1:] = mirrored(self._shapes[1:], self._shifts, self.times)
        self._gaps: Reals = np.arange(2.0)
        self._rates: list[Complexes] = [np.zeros(2, complex)] * len(shares)

    def tabulate(self, widest: float, damping: float) -> None:
        """Until this is called, the excitons have no rates."""
        count = min(math.ceil(GAPS_PER_DAMPING * widest / damping), MOST_GAPS // 2)
        self._gaps = np.linspace(-widest, widest, 2 * count + 1)
        self._rates = [share.exponents.laplace(np.asarray(damping - 1j * self._gaps)) for share in self._shares]

    def bound_shifts(self) -> None:
        """Keep the tabulated shifts too small to reorder the excitons. A sharp mode in resonance with a gap would
        otherwise make an upper one the lowest."""
        for rates, reorganization in zip(self._rates, self._shifts, strict=True):
            most = np.abs(self._gaps) / 2 + 2 * abs(reorganization)
            rates.imag = rates.imag.clip(-most, most)

    def lines(self, shifts: Reals) -> tuple[Reals, Complexes, Reals]:
        """For each line of `shifts`: the strengths (S × N), −ln c_k(t) (N × times), and in emission the dipole
        strength with each site's population."""
        found = self._diagonalised(shifts)
        probes, starts, states = self._readout.probes, self._readout.starts, found.states
        strengths = np.einsum("bsxk,bxk->bsk", probes @ states[:, None], starts @ states)
        if not self._readout.emits:
            return strengths, found.factors @ self._shapes, np.zeros((len(shifts), 0))
        strengths *= found.weights[:, None]
        populations = np.einsum("bnk,bk->bn", states**2, found.weights)
        return (
            strengths,
            found.factors @ self._shapes,
            np.column_stack([strengths[:, self._readout.lead].sum(axis=1), populations]),
        )

    def at_sites(self, shifts: Reals, weights: Reals, vectors: Reals) -> Iterator[tuple[Reals, Complexes]]:
        """For blocks of samples: the weighted strength of each of their lines between each of the `vectors` (... × N)
        and each site, as vectors·N × lines, and −ln c(t) of the lines."""
        flat = vectors.reshape(-1, vectors.shape[-1])
        for block in self.blocks(len(shifts), flat.size):
            found = self._diagonalised(shifts[block])
            chances = found.weights * weights[block, None]
            strengths = np.einsum("bvk,bnk->vnbk", flat @ found.states * chances[:, None], found.states)
            yield strengths.reshape(flat.size, -1), (found.factors @ self._shapes).reshape(-1, len(self.times))

    def slopes(self, shifts: Reals, weights: Reals, site_weights: Reals, pairs: Indices) -> Complexes:
        """The derivatives of c(t), summed over the samples with their `weights`, by the entries of H at these `pairs`
        (D × 2), each with its mirror image: S × D × times. The signals have these `site_weights`."""
        total = np.zeros((len(site_weights), len(pairs), len(self.times)), complex)
        for block in self.blocks(len(shifts), len(pairs) * len(self._hamiltonian)):
            found = self._diagonalised(shifts[block])
            signals = (decay(found.factors @ self._shapes) * weights[block, None, None]).reshape(-1, len(self.times))
            between = found.states.transpose(0, 2, 1) @ site_weights[:, None] @ found.states
            terms = self._changes(found, between, Perturbation(found.states, found.gaps, pairs))
            parts = (terms.reshape(-1, len(signals)) @ signals).reshape(*terms.shape[:3], -1)
            total += parts[0] - np.einsum("csdt,ct->sdt", parts[1:], self._shapes)
        return total

    def _diagonalised(self, shifts: Reals) -> Levels:
        levels, states = np.linalg.eigh(disturbed(self._hamiltonian, shifts, self._pairs))
        gaps, spacing = levels[:, :, None] - levels[:, None, :], self._gaps[1] - self._gaps[0]
        places = ((gaps - self._gaps[0]) / spacing).clip(0, len(self._gaps) - 1)
        below = np.minimum(places.astype(int), len(self._gaps) - 2)
        factors, own = np.zeros((*levels.shape, len(self._shapes)), complex), np.arange(levels.shape[1])
        factors[:, :, 0], transfers = 1j * levels, []
        for column, (share, table) in enumerate(zip(self._shares, self._rates, strict=True), 1):
            if share.operators is None:
                squares = states[:, share.sites] ** 2
                overlaps = (squares * share.factors[:, None]).transpose(0, 2, 1) @ squares
            else:
                overlaps = share.operators.overlaps(states)
            factors[:, :, column], overlaps[:, own, own] = overlaps[:, own, own], 0
            rises = np.diff(table)[below]
            rates = table[below] + rises * (places - below)
            factors[:, :, 0] += np.einsum("bkl,bkl->bk", overlaps, rates)
            transfers.append((overlaps, rates, rises))
        weights = boltzmann(self._relaxed(factors), self._temperature) if self._readout.emits else np.ones(levels.shape)
        return Levels(gaps, states, factors, weights, transfers)

    def _relaxed(self, factors: Complexes) -> Reals:
        """The energies by which excitons are populated."""
        return np.asarray(factors[..., 0].imag - factors[..., 1:].real @ self._shifts)

    def _changes(self, found: Levels, between: Reals, change: Perturbation) -> Complexes:
        """What multiplies each line's c(t), and then each shape times that, as (1 + shapes) × S × D × samples × N.

        `between` has the signals' weights between the excitons.
        """
        moves, own = change.moves, np.arange(found.gaps.shape[1])
        factors = np.zeros((*moves.shape, len(self._shapes)), complex)
        factors[..., 0] = 1j * moves
        for column, (share, (overlaps, rates, rises)) in enumerate(zip(self._shares, found.transfers, strict=True), 1):
            rates = rates * (own != own[:, None])
            if share.operators is None:
                amplitudes = found.states[:, share.sites]
                squares, back = amplitudes**2 * share.factors[:, None], amplitudes.swapaxes(1, 2)
                factors[..., column] = 4 * change.along(back @ (squares * amplitudes))
                factors[..., 0] += 2 * change.along(back @ (amplitudes * (squares @ rates.swapaxes(1, 2))))
                factors[..., 0] += change.of_partners(amplitudes, squares, rates)
            else:
                factors[..., column], transfer = change.of_overlaps(share.operators.between(found.states), rates)
                factors[..., 0] += transfer
            pulls = overlaps * rises * (np.abs(found.gaps) < self._gaps[-1]) / (self._gaps[1] - self._gaps[0])
            factors[..., 0] += moves * pulls.sum(axis=2)[:, None] - moves @ pulls.swapaxes(1, 2)
        strengths = (between[:, :, own, own] * found.weights)[:, None]
        changes = 2 * change.along(between).swapaxes(1, 2) * found.weights
        if self._readout.emits and self._temperature:
            energies = self._relaxed(factors).swapaxes(0, 1)
            changes -= (
                strengths * (energies - np.sum(energies * found.weights, axis=2, keepdims=True)) / self._temperature
            )
        return np.concatenate([changes[None], strengths * factors.transpose(3, 1, 0, 2)[:, None]])

    def blocks(self, samples: int, width: int) -> Iterator[slice]:
        """Of samples, each of whose excitons takes so many values, or one for each time."""
        sites = len(self._hamiltonian)
        block = max(MOST_VALUES // (sites * max(width, len(self.times))), 1)
        return (slice(first, first + block) for first in range(0, samples, block))

    def correlations(self, shifts: Reals, weights: Reals, bins: Indices, count: int) -> tuple[Complexes, Reals]:
        """The weighted c(t) of each sample, added to its one of `count` bins: count × S × times. Then their states."""
        sites = len(self._hamiltonian)
        sums = np.zeros((count, len(self._readout.names), len(self.times)), complex)
        states = np.zeros((count, (1 + sites) * self._readout.emits))
        for block in self.blocks(len(shifts), sites):
            strengths, phases, each = self.lines(shifts[block])
            signals = (strengths @ decay(phases).view(float)).view(complex)
            members = weights[block] * (bins[block] == np.arange(count)[:, None])
            sums += np.tensordot(members, signals, 1)
            states += members @ each
        return sums, states
