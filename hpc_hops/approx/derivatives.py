"""The derivatives of Redfield theory by entries of the Hamiltonian, from first-order perturbation theory."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hpc_hops.approx.initial import DEGENERATE
from hpc_hops.approx.lines import decay, real_matmul
from hpc_hops.approx.redfield import BathTerm, Excitons, Redfield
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
        own, onward = change.of_overlaps(_triples(term, excitons.states), rates)
        by_gap = transfer.overlaps * transfer.slopes * theory.is_tabulated(excitons.gaps)
        factors[..., column] = own
        factors[..., 0] += onward + energies * by_gap.sum(axis=2)[:, None] - energies @ by_gap.swapaxes(1, 2)
    return factors


class Perturbation:
    """The first-order change of the excitons by the entries of H at these `pairs` of sites (D × 2).

    All that it returns is samples × D × excitons, like the change of the `energies`. M_kl = Σ_b ⟨k|L_b|l⟩²
    is the overlap of two excitons through a bath.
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

    def of_overlaps(self, triples: Iterable[Reals], rates: Complexes) -> tuple[Reals, Complexes]:
        """Return ∂M_kk and Σ_l rates[k, l] ∂M_kl, given the `_triples` of a bath term. A sample costs D N³."""
        # Single precision halves the time of the one expensive product.
        first, second, inverse_gaps = (
            each.astype(np.float32) for each in (self._first, self._second, self._inverse_gaps)
        )
        single_rates = rates.astype(np.complex64)
        by_partners = np.zeros(self.energies.shape, np.complex64)
        to_itself, to_others = np.empty(rates.shape), np.empty_like(rates)
        for level, triple in enumerate(triples):
            # The change of this exciton alters its overlap with itself, its own rates, and the others' rates into it.
            to_itself[..., level] = triple[..., level]
            to_others[..., level] = real_matmul(triple, rates[:, level, :, None])[..., 0]
            entries = first * second[..., level, None] + second * first[..., level, None]
            mixed = triple.astype(np.float32) * inverse_gaps[..., level, None]
            by_partners += entries @ mixed * single_rates[:, None, :, level]
        return 4 * self.of_states(to_itself), 2 * (self.of_states(to_others) + by_partners)


def _triples(term: BathTerm, states: Reals) -> Iterable[Reals]:
    """Return Σ_b ⟨k|L_b|l⟩ ⟨k|L_b|j⟩ for each exciton l in turn, as samples × j × k."""
    if term.operators is None:
        amplitudes = states[:, term.sites]
        squares = amplitudes**2 * term.factors[:, None]
        return (amplitudes.swapaxes(1, 2) @ (squares * own[..., None]) for own in amplitudes.transpose(2, 0, 1))
    products = (batch.transpose(0, 2, 3, 1) @ batch.swapaxes(1, 2) for batch in term.operators.between(states))
    return list(np.asarray(sum(products)).transpose(2, 0, 3, 1))
