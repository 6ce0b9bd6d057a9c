"""How the excitons of one Hamiltonian feel a general channel, as far as the stand-ins of a fit need to know."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.model.operators import Operators


class Felt:
    """`strengths` are those of the sites, and `overlaps` is Σ_b ⟨k|L_b|l⟩²."""

    def __init__(self, operators: Operators, states: Reals) -> None:
        self._operators, self._states, self.strengths = operators.coarse, states, operators.strengths
        self.overlaps = self._operators.overlaps(states)

    def __len__(self) -> int:
        return len(self._operators)

    @cached_property
    def tilts(self) -> Reals:
        """Σ_b ⟨k|L_b|k⟩ ⟨k|L_b|l⟩: how far the baths, as they relax around exciton k, mix exciton l into it."""
        terms = (np.einsum("bkk,bkl->kl", each, each) for each in self._operators.between(self._states))
        return sum(terms, np.zeros(self._states.shape))

    def responses(self, probes: Complexes, starts: Complexes) -> Complexes:
        """Σ_b Σ_x (probeᵀ L_b |l⟩)(⟨l|L_b start), as S × excitons × F, from solutions over the sites.

        `starts` is K × sites × F, and `probes` has those of each signal.
        """
        total = np.zeros((len(probes), *starts.shape[1:]), complex)
        for rows, columns, weights in self._operators.batches(starts[0].size):
            left = (self._states[rows] * weights[..., None]).swapaxes(1, 2)
            for start, own in zip(starts, probes.swapaxes(0, 1), strict=True):
                reached = (left @ start[columns].view(float)).view(complex)
                for sums, probe in zip(total, own, strict=True):
                    sums += np.einsum("blf,blf->lf", (left @ probe[columns].view(float)).view(complex), reached)
        return total
