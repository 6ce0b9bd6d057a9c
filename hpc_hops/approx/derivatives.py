"""The derivatives of Redfield theory by entries of the Hamiltonian, from first-order perturbation theory."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hpc_hops.approx.initial import DEGENERATE
from hpc_hops.approx.lines import decay
from hpc_hops.approx.redfield import CACHED_VALUES, Excitons, Redfield
from hpc_hops.arrays import Complexes, Indices, Numbers, Reals


def correlation_derivatives(
    theory: Redfield, shifts: Reals, weights: Reals, site_weights: Reals, pairs: Indices
) -> Complexes:
    """Return the derivatives of the weighted sum of c(t) over the samples, S × D × times.

    They are by the entries of H at these `pairs` of sites (D × 2), each together with its mirror image. Signal s is
    Σ_nm site_weights[s, n, m] G_nm.
    """
    count = theory.grid.count
    total = np.zeros((len(site_weights), len(pairs), count), complex)
    for block in theory.blocks(len(shifts), len(pairs) * theory.sites):
        excitons = theory.excitons(shifts[block])
        lines = (decay(excitons.factors @ theory.shapes) * weights[block, None, None]).reshape(-1, count)
        changes = _line_changes(theory, excitons, site_weights, Perturbation(excitons, pairs))
        parts = (changes.reshape(-1, len(lines)) @ lines).reshape(*changes.shape[:3], count)
        total += parts[0] - np.einsum("csdt,ct->sdt", parts[1:], theory.shapes)
    return total


def _line_changes(theory: Redfield, excitons: Excitons, site_weights: Reals, change: Perturbation) -> Complexes:
    """Return the change of each line's strength, and then its strength times the change of its factor on each shape.

    The axes are (1 + shapes) × S × D × samples × excitons.
    """
    factors = _factor_changes(theory, excitons, change)
    between = excitons.states.swapaxes(1, 2) @ site_weights[:, None] @ excitons.states
    strengths = (np.diagonal(between, axis1=2, axis2=3) * excitons.weights)[:, None]
    energy_changes = theory.relaxed_energies(factors).swapaxes(0, 1)
    changes = 2 * change.of_states(between).swapaxes(1, 2) * excitons.weights
    changes += strengths * theory.initial.log_weight_changes(excitons.weights, energy_changes)
    return np.concatenate([changes[None], strengths * factors.transpose(3, 1, 0, 2)[:, None]])


def _factor_changes(theory: Redfield, excitons: Excitons, change: Perturbation) -> Complexes:
    """Return the derivatives of `excitons.factors`, samples × D × excitons × shapes."""
    energies = change.energies
    factors = np.zeros((*energies.shape, len(theory.shapes)), complex)
    factors[..., 0] = 1j * energies
    for column, (term, transfer) in enumerate(zip(theory.terms, excitons.transfers, strict=True), 1):
        rates = transfer.rates * (1 - np.eye(theory.sites))
        if term.operators is None:
            own, onward = change.of_site_overlaps(excitons.states[:, term.sites], term.factors, rates)
        else:
            own, onward = change.of_general_overlaps(term.operators.between(excitons.states), rates)
        by_gap = transfer.overlaps * transfer.slopes * theory.is_tabulated(excitons.gaps)
        factors[..., column] = own
        factors[..., 0] += onward + energies * by_gap.sum(axis=2)[:, None] - energies @ by_gap.swapaxes(1, 2)
    return factors


class Perturbation:
    """The first-order change of the excitons by the entries of H at these `pairs` of sites (D × 2).

    All that it returns is samples × D × excitons, like the change of the `energies`. M_kl is the overlap of two
    excitons through a bath.
    """

    def __init__(self, excitons: Excitons, pairs: Indices) -> None:
        states, gaps = excitons.states, excitons.gaps
        self._first = states[:, pairs[:, 0]] / np.where(pairs[:, 0] == pairs[:, 1], 2, 1)[:, None]
        self._second = states[:, pairs[:, 1]]
        # Degenerate excitons may be mixed at will, so this theory has no derivative among them.
        apart = np.abs(gaps) > DEGENERATE * np.abs(gaps).max(axis=(1, 2), keepdims=True)
        self._inverse_gaps = np.divide(-1, gaps, out=np.zeros_like(gaps), where=apart)
        self.energies: Reals = 2 * self._first * self._second

    def of_states(self, weights: Numbers) -> Numbers:
        """Return Σ_j weights[j, k] ⟨j|∂k⟩. The weights may have further axes in front. A sample costs D N²."""
        mixed = self._inverse_gaps * weights
        return np.asarray(self._first * (self._second @ mixed) + self._second * (self._first @ mixed))

    def of_site_overlaps(self, amplitudes: Reals, factors: Reals, rates: Complexes) -> tuple[Reals, Complexes]:
        """Return ∂M_kk and Σ_l rates[k, l] ∂M_kl for M_kl = Σ_n factors[n] amplitudes[n, k]² amplitudes[n, l]²."""
        squares, transposed = amplitudes**2 * factors[:, None], amplitudes.swapaxes(1, 2)
        diagonal = 4 * self.of_states(transposed @ (squares * amplitudes))
        own = 2 * self.of_states(transposed @ (amplitudes * (squares @ rates.swapaxes(1, 2))))
        return diagonal, own + self._of_partners(amplitudes, squares, rates)

    def of_general_overlaps(self, batches: Iterable[Reals], rates: Complexes) -> tuple[Reals, Complexes]:
        """Return the same for M_kl = Σ_b ⟨k|L_b|l⟩², from `batches` of those matrix elements.

        A sample costs N³ for each operator and for each entry of H.
        """
        samples, count = rates.shape[:2]
        triples = np.zeros((samples, count, count, count))  # Σ_b L_kl L_kj
        onward = np.zeros(rates.shape, complex)
        for batch in batches:
            elements = batch.swapaxes(1, 2)
            triples += elements.swapaxes(2, 3) @ elements
            weighted = (elements * rates[:, :, None]).reshape(samples, count, -1)
            onward += elements.reshape(samples, count, -1) @ weighted.swapaxes(1, 2)
        levels = np.arange(count)
        diagonal: Numbers = 4 * self.of_states(triples[:, levels, levels].swapaxes(1, 2))
        transfer: Numbers = 2 * self.of_states(onward)
        for level in levels:  # Add what the change of this exciton does to the rates of all others into it.
            entries = self._first * self._second[..., level, None] + self._second * self._first[..., level, None]
            mixed = (triples[:, :, level] * self._inverse_gaps[:, None, :, level]).swapaxes(1, 2)
            transfer += 2 * (entries @ mixed) * rates[:, None, :, level]
        return diagonal, transfer

    def _of_partners(self, amplitudes: Reals, squares: Reals, rates: Complexes) -> Complexes:
        """Return Σ_l rates[k, l] Σ_n squares[n, k] ∂(amplitudes[n, l]²).

        A sample costs (N + D) N³, so this is done in single precision.
        """
        samples, _, count = amplitudes.shape
        first, second, states = (
            np.ascontiguousarray(each.swapaxes(1, 2), np.float32) for each in (self._first, self._second, amplitudes)
        )
        squares = squares.astype(np.float32)
        onward = np.ascontiguousarray(rates.swapaxes(1, 2), np.complex64)
        total = np.zeros(self.energies.shape, complex)
        pairs = np.array(np.triu_indices(count, 1))
        size = CACHED_VALUES // (samples * max(count, first.shape[2])) + 1
        for start in range(0, pairs.shape[1], size):
            low, high = pairs[:, start : start + size]
            products = (states[:, low] * states[:, high]) @ squares
            products *= 2 * self._inverse_gaps[:, high, low, None].astype(np.float32)
            weights = onward[:, low] - onward[:, high]
            weights *= products
            entries = first[:, low] * second[:, high] + second[:, low] * first[:, high]
            total += (entries.swapaxes(1, 2) @ np.ascontiguousarray(weights).view(np.float32)).view(np.complex64)
        return total
