"""The excitons of a job's undisturbed Hamiltonian, and how its baths couple them."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from hpc_hops.approx.lines import real_matmul
from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.channels import channels_of
from hpc_hops.bath.families import Family, common_family, families_of
from hpc_hops.bath.grid import reach_of
from hpc_hops.model.job import Job
from hpc_hops.model.limits import require_dense
from hpc_hops.model.operators import Operators
from hpc_hops.model.units import FWHM_PER_SIGMA


class ExcitonBasis:
    """All that a surrogate needs and that does not depend on its times.

    `levels` are measured from the `centre` of the band, `states` is sites × excitons, and `shares` are its squares.
    `reach` is the largest frequency that matters, and `step` is the time step that resolves it. `disorder` has the σ
    of each site. `families` are the baths that need a fit, and `common` are those that move all sites together.
    """

    def __init__(self, job: Job) -> None:
        require_dense(job.aggregate.sites, job.source)
        self.job, self.sites = job, job.aggregate.sites
        self.channels, self.families, self.common = channels_of(job), families_of(job), common_family(job)
        levels, self.states = np.linalg.eigh(job.aggregate.hamiltonian)
        self.centre = float(levels[0] + levels[-1]) / 2
        self.levels = levels - self.centre
        self.shares = self.states**2
        self.reach = reach_of(job, self.levels[-1], self.centre)
        self.step = math.pi / (2 * self.reach)
        self.disorder = job.disorder.effective_fwhm / FWHM_PER_SIGMA if job.disorder else np.zeros(self.sites)
        # Where no exciton is shared between sites and no bath acts on a bond, the monomers are exact.
        on_bonds = not all(operators.is_diagonal for operators in self.channels.operators)
        self.is_coupled = bool(self.shares.max(axis=0).min() < 1) or on_bonds
        self.identity = Operators.identity(self.sites)
        self._couplings: dict[Operators, ExcitonCoupling] = {}

    def coupling(self, operators: Operators) -> ExcitonCoupling:
        if operators not in self._couplings:
            self._couplings[operators] = ExcitonCoupling(operators, self.states)
        return self._couplings[operators]

    def overlaps(self, family: Family) -> Reals:
        """Return Σ_b ⟨k|L_b|l⟩² over the baths of a family."""
        if family.operators is not None:
            return self.coupling(family.operators).overlaps
        shares = self.shares[family.sites]
        return np.asarray((shares.T * family.factors) @ shares)

    def admixtures(self, family: Family) -> Reals:
        """Return Σ_b ⟨k|L_b|k⟩ ⟨k|L_b|l⟩: how far a family's baths, relaxing around exciton k, mix l into it."""
        if family.operators is not None:
            return self.coupling(family.operators).admixtures
        states = self.states[family.sites]
        return np.asarray((states.T**3 * family.factors) @ states)


class ExcitonCoupling:
    """The operators of one general channel between the excitons, without their weak entries.

    `strengths` is Σ_b (L_b²)_nn for each site, and `overlaps` is Σ_b ⟨k|L_b|l⟩².
    """

    def __init__(self, operators: Operators, states: Reals) -> None:
        self.operators, self._states = operators.coarse, states
        self.strengths = operators.strengths
        self.overlaps = self.operators.overlaps(states)

    @cached_property
    def admixtures(self) -> Reals:
        terms = (np.einsum("bkk,bkl->kl", batch, batch) for batch in self.operators.between(self._states))
        return sum(terms, np.zeros(self._states.shape))

    def responses(self, probes: Complexes, starts: Complexes) -> Complexes:
        """Return Σ_b Σ_x (probe_xᵀ L_b |l⟩)(⟨l|L_b start_x) as S × excitons × F.

        `starts` has solutions over the sites, K × sites × F, and `probes` has as many for each signal.
        """
        total = np.zeros((len(probes), *starts.shape[1:]), complex)
        for rows, columns, weights in self.operators.batches(starts[0].size):
            to_excitons = (self._states[rows] * weights[..., None]).swapaxes(1, 2)
            for direction, start in enumerate(starts):
                reached = real_matmul(to_excitons, start[columns])
                for signal, probe in enumerate(probes[:, direction]):
                    total[signal] += np.einsum("blf,blf->lf", real_matmul(to_excitons, probe[columns]), reached)
        return total
