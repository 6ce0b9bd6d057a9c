"""The stand-ins of `Proxy` as they emit, and what a fit costs off the real axis of time.

Each line is weighted by Boltzmann's factor, and the part of its shape that comes from its own sites is mirrored.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpc_hops.bath.balance import inverse_of, mirrored, reorganization_of
from hpc_hops.bath.excitons import boltzmann
from hpc_hops.bath.exponents import Exponents
from hpc_hops.bath.families import Family
from hpc_hops.bath.misfit import misfit_of
from hpc_hops.bath.proxy import DECAYED, SAFETY, Proxy, Terms
from hpc_hops.bath.strip import Excursions, Strip
from hpc_hops.bath.transform import real_times
from hpc_hops.model.arrays import TINY, Complexes, Reals
from hpc_hops.model.job import Emitting, Job

# The true gaps are in doubt by this share of λ, so the stand-ins are that much warmer, and by the disorder's σ.
DOUBT = 0.1
REACH = 1.4  # Over a gap Δ: the length of the box that has the same first moment as exp(−Δu).
LONGEST = 3.0  # Over the resolution. A longer excursion is one to an exciton that the spectrum cannot tell apart.
SPACING = 3.0  # The factor between the lengths into which excursions are grouped.
UNLIKELY = 1e-6  # A group with less than this mixing and borrowing gets no rows.


def proxy_of(job: Job, families: Sequence[Family], decayed: float = DECAYED) -> Proxy:
    """Of the absorption, or of the emission if the job is `Emitting`."""
    return (EmissionProxy if isinstance(job, Emitting) else Proxy)(job, families, decayed)


class EmissionProxy(Proxy):
    def within(self, window: float, expected: float = math.inf) -> Proxy:
        proxy = super().within(window, expected)
        vars(proxy).pop("strips", None)
        return proxy

    @cached_property
    def strips(self) -> list[Strip]:
        """One for each family."""
        strips, share = [], self.job.spectrum.tolerance / 4
        for index, family in enumerate(self.families):
            misfit = misfit_of(self, index, share)
            excursions = self._excursions(index, misfit.resolution)
            exact = self.exact[index], family.reorganization
            strips.append(Strip(misfit, excursions, self.job.bath.temperature, *exact))
        return strips

    def errors(self, fits: Sequence[Exponents], drift: Exponents | None = None) -> Reals:
        """A signal whose lines cancel feels the rows off the axis by as much more."""
        beyond = sum(strip.size_off_the_axis(fit) for strip, fit in zip(self.strips, fits, strict=True))
        per_strength = self.sizes / np.maximum(np.abs(self.excitons.strengths).sum(axis=1), TINY)
        gains = np.where(self.readout.present, np.maximum(per_strength[self.readout.lead] / per_strength, 1), 0.0)
        return np.asarray(super().errors(fits, drift) + SAFETY * beyond * gains)

    @cached_property
    def _reorganizations(self) -> Reals:
        """Of each site, without what is common to all."""
        return self.channels.reorganizations

    def _lowerings(self, changes: Sequence[float] = ()) -> tuple[Reals, Reals]:
        """How far each monomer and each exciton relaxes, if the families' λ have these `changes`."""
        channels, sites = self.channels, len(self.levels)
        each = np.array([sum(part.reorganization for part in parts) for parts in channels.densities], float)
        for family, change in zip(self.families, changes, strict=False):
            each[family.channels] += family.scales * change
        excitons = each[:sites] @ self.shares**2
        for operators, own in zip(channels.operators, each[sites:], strict=True):
            excitons += own * np.diag(self.felt(operators).overlaps)
        common = sum(part.reorganization for part in channels.common)
        return channels.at_sites(each) + common, excitons + common

    @cached_property
    def _warmth(self) -> float:
        return float(self.job.bath.temperature + self._disorder().mean() + DOUBT * np.abs(self._reorganizations).max())

    @cached_property
    def _occupations(self) -> Reals:
        return boltzmann(self.levels - self._lowerings()[1], self._warmth)

    @cached_property
    def _gaps(self) -> Reals:
        """From each exciton, on the first axis, up to each other one. It is zero downwards."""
        return np.triu(self.levels - self.levels[:, None], 1)

    def _strengths(self) -> tuple[Reals, Reals]:
        sites, excitons = super()._strengths()
        energies = np.diag(self.job.aggregate.hamiltonian) - self._reorganizations
        for index in range(len(self.families) * self._coupled):
            excitons = excitons + excitons @ (self._overlaps(index) * self._dressing(index)).T
        return sites * boltzmann(energies, self._warmth), excitons * self._occupations

    def _overlaps(self, index: int) -> Reals:
        """Σ_n u_nk² u_nl² over one family's sites, from each exciton to the higher ones."""
        family = self.families[index]
        if family.operators is not None:
            return np.triu(self.felt(family.operators).overlaps, 1)
        shares = self.shares[family.sites]
        return np.triu((shares.T * family.factors) @ shares, 1)

    def _dressing(self, index: int) -> Reals:
        """About the D of an excursion across each gap, which second order cannot put above 1."""
        lengths = np.minimum(1 / np.maximum(self._gaps, TINY), inverse_of(self.job.bath.temperature) / 2)
        return np.minimum(np.interp(lengths, self.times, np.abs(self.shapes[index])), 1.0)

    def _excursions(self, index: int, resolution: float) -> Excursions:
        temperature, occupations = self.job.bath.temperature, self._occupations
        spread = temperature + self._disorder().mean()
        sway = (1 - occupations @ occupations) / spread if spread else 0.0
        longest = min(inverse_of(temperature) / 2, LONGEST / resolution)
        steps = np.log(np.maximum(self._gaps * longest / REACH, 1.0)) / math.log(SPACING)
        groups = steps.round().astype(int).ravel()
        bright = super()._strengths()[1][self.readout.lead]
        bright = bright / max(self.excitons.strengths[self.readout.lead].sum(), TINY)
        family = self.families[index]
        states = self._states[family.sites]
        # Where the bath tilts an exciton towards another, their dipoles add as amplitudes.
        tilts = (
            (states.T**3 * family.factors) @ states if family.operators is None else self.felt(family.operators).tilts
        )
        tilts = np.triu(np.abs(tilts), 1) * np.sqrt(np.outer(bright, bright))
        overlaps = self._overlaps(index)
        mixing, borrowing = (
            np.bincount(groups, (occupations[:, None] * each).ravel()) for each in (overlaps + tilts, overlaps * bright)
        )
        used = np.flatnonzero(mixing + borrowing > UNLIKELY)
        return Excursions(longest / SPACING**used, mixing[used] + 0.0, borrowing[used] + 0.0, float(sway))

    def _phases(self, terms: Terms, fits: Sequence[Exponents] = ()) -> tuple[Complexes, Complexes]:
        sites, excitons = super()._phases(terms)
        pairs = zip(self.families, fits, strict=False)
        lowerings = self._lowerings([reorganization_of(fit) - family.reorganization for family, fit in pairs])
        own = [terms[0], real_times(np.square(self.shares.T), terms[0])]
        for felt, shape in terms[1]:
            own = [own[0] + np.outer(felt.strengths, shape), own[1] + np.outer(np.diag(felt.overlaps), shape)]
        changes = [mirrored(each, shifts, self.times) - each for each, shifts in zip(own, lowerings, strict=True)]
        return sites + changes[0], excitons + changes[1]
