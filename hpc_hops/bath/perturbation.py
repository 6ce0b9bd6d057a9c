"""How excitons change with single entries of H, to first order."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Numbers, Reals

DEGENERATE = 1e-9  # Of the band's width.
CACHED = 2**16  # In the arrays of one block of pairs of excitons, which then stay in the cache.


class Perturbation:
    """By the entries at these `pairs` of sites (D × 2), each with its mirror image.

    `states` (sites × excitons) and `gaps` (E_k − E_l) have a first axis over samples. So has all that it gives, which
    is then D × excitons, like the `moves` of the energies.
    """

    def __init__(self, states: Reals, gaps: Reals, pairs: Indices) -> None:
        self._first = states[:, pairs[:, 0]] / np.where(pairs[:, 0] == pairs[:, 1], 2, 1)[:, None]
        self._second = states[:, pairs[:, 1]]
        # Excitons that are degenerate may be mixed at will, so this theory has no derivative among them.
        apart = np.abs(gaps) > DEGENERATE * np.abs(gaps).max(axis=(1, 2), keepdims=True)
        self._inverses = np.divide(-1, gaps, out=0 * gaps, where=apart)
        self.moves: Reals = 2 * self._first * self._second

    def along(self, weights: Numbers) -> Numbers:
        """Σ_j weights[j, k] ⟨j|∂k⟩. They may have further axes in front. A sample costs D N²."""
        mixed = self._inverses * weights
        return np.asarray(self._first * (self._second @ mixed) + self._second * (self._first @ mixed))

    def of_partners(self, amplitudes: Reals, squares: Reals, rates: Complexes) -> Complexes:
        """Σ_l rates[k, l] Σ_m squares[m, k] ∂(amplitudes[m, l]²), over some sites m.

        A sample costs (N + D) N³, so this is done in single precision.
        """
        samples, _, count = amplitudes.shape
        first, second, states = (
            np.ascontiguousarray(each.swapaxes(1, 2), np.float32) for each in (self._first, self._second, amplitudes)
        )
        squares, onward = squares.astype(np.float32), np.ascontiguousarray(rates.swapaxes(1, 2), np.complex64)
        total, pairs = np.zeros(self.moves.shape, complex), np.array(np.triu_indices(count, 1))
        each = CACHED // (samples * max(count, first.shape[2])) + 1
        for low, high in (pairs[:, start : start + each] for start in range(0, pairs.shape[1], each)):
            products = (states[:, low] * states[:, high]) @ squares
            products *= 2 * self._inverses[:, high, low, None].astype(np.float32)
            weights = onward[:, low] - onward[:, high]
            weights *= products
            entries = first[:, low] * second[:, high] + second[:, low] * first[:, high]
            total += (entries.swapaxes(1, 2) @ np.ascontiguousarray(weights).view(np.float32)).view(np.complex64)
        return total

    def of_overlaps(self, batches: Iterable[Reals], rates: Complexes) -> tuple[Reals, Complexes]:
        """∂M_kk and Σ_l rates[k, l] ∂M_kl for M_kl = Σ_b L_bkl², from `batches` of the L between the excitons.

        A sample costs N³ for each L and for each entry.
        """
        samples, count = len(rates), rates.shape[1]
        triples, onward = np.zeros((samples, count, count, count)), np.zeros(rates.shape, complex)
        for between in batches:
            each = between.swapaxes(1, 2)
            triples += each.swapaxes(2, 3) @ each  # Σ_b L_kl L_kj
            onward += each.reshape(samples, count, -1) @ (each * rates[:, :, None]).reshape(
                samples, count, -1
            ).swapaxes(1, 2)
        own = np.arange(count)
        diagonal: Numbers = 4 * self.along(triples[:, own, own].swapaxes(1, 2))
        transfer: Numbers = 2 * self.along(onward)
        for level in own:  # What this exciton's change does to the rates of all the others into it.
            turned = self._first * self._second[..., level, None] + self._second * self._first[..., level, None]
            mixed = (triples[:, :, level] * self._inverses[:, None, :, level]).swapaxes(1, 2)
            transfer += 2 * (turned @ mixed) * rates[:, None, :, level]
        return diagonal, transfer
