"""The stand-ins of `Proxy` as they emit, and what a fit costs off the real axis of time.

Each line is weighted by Boltzmann's factor, and the part of its shape that comes from its own sites is mirrored.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpc_hops.arrays import SMALL, TINY, Complexes, Reals
from hpc_hops.bath.balance import inverse_of, mirrored, reorganization_of
from hpc_hops.bath.excitons import boltzmann
from hpc_hops.bath.families import Family
from hpc_hops.bath.misfit import misfit_of
from hpc_hops.bath.perturbation import DEGENERATE
from hpc_hops.bath.proxy import DECAYED, SAFETY, Proxy, Terms
from hpc_hops.bath.strip import Excursions, Strip
from hpc_hops.bath.transform import real_times
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Emitting, Job

# The true gaps are in doubt by this share of λ, so the stand-ins are that much warmer, and by the disorder's σ.
DOUBT = 0.1
REACH = 1.4  # Over a gap Δ: the length of the box that has the same first moment as exp(−Δu).
LONGEST = 3.0  # Over the resolution. A longer excursion is one to an exciton that the spectrum cannot tell apart.
SPACING = 3.0  # The factor between the lengths into which excursions are grouped.
DARKEST = 1e-12  # Of the light of the warmer stand-ins. Something must emit, or no fit could be judged.
ORDERED = 2.0  # With the fit at its share of the tolerance, the levels then move by less than a tenth of their gap.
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
    def _temperature(self) -> float:
        """That at which the levels are populated."""
        assert isinstance(self.job, Emitting)
        return self.job.bath.temperature or self.job.level_temperature

    @cached_property
    def _occupations(self) -> Reals:
        return self._populated(self.levels - self._lowerings()[1], self._line_strengths[1][self.readout.lead])

    def _populated(self, energies: Reals, brightness: Reals) -> Reals:
        """Boltzmann's weights at the warmth that allows for the doubt in the gaps. But a bright level that only this
        doubt has filled must not outshine the dark one that really emits, or the fit would be judged on it alone."""
        warm = boltzmann(energies, self._warmth)
        cold = boltzmann(energies, self._temperature + self._disorder().mean())
        share = np.clip(cold @ brightness / (warm @ brightness + TINY), DARKEST, 1.0)
        return np.asarray(share * warm + (1 - share) * cold)

    @cached_property
    def _gaps(self) -> Reals:
        """From each exciton, on the first axis, up to each other one. It is zero downwards."""
        return np.triu(self.levels - self.levels[:, None], 1)

    @cached_property
    def _line_strengths(self) -> tuple[Reals, Reals]:
        """Of the monomers, and of the excitons with the sidebands that they borrow."""
        sites, excitons = super()._strengths()
        for index in range(len(self.families) * self._coupled):
            excitons = excitons + excitons @ (self._overlaps(index) * self._dressing(index)).T
        return sites, excitons

    def _strengths(self) -> tuple[Reals, Reals]:
        sites, excitons = self._line_strengths
        energies = np.diag(self.job.aggregate.hamiltonian) - self._reorganizations
        # Beside a trap that is wholly dark, the monomers still tell how long the lines last.
        return sites * (self._populated(energies, sites[self.readout.lead]) + SMALL), excitons * self._occupations

    def _sway(self, light: Reals) -> float:
        """How far a change of one exciton's energy moves the populations, or the `light` that they give. At T = 0 it
        must only leave the lowest level where it is."""
        occupations, spread = self._occupations, self._temperature + self._disorder().mean()
        moved = max(1 - occupations @ occupations, np.abs(light - occupations).sum() / 2)
        if self.job.bath.temperature or self._disorder().any():
            return float(moved / spread)
        gaps = np.sort(self.levels - self._lowerings()[1])
        gaps = gaps[1:] - gaps[0]
        gap = gaps[gaps > DEGENERATE * self.reach].min(initial=math.inf)
        thermal = math.exp(-gap / spread / 2) / spread if spread else 0.0
        return float(thermal + ORDERED * self.job.spectrum.tolerance / gap)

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
        light = self.excitons.strengths[self.readout.lead] / max(self.strength, TINY)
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
        mixing = np.maximum(occupations, light)[:, None] * overlaps + occupations[:, None] * tilts
        mixing, borrowing = (
            np.bincount(groups, each.ravel()) for each in (mixing, occupations[:, None] * overlaps * bright)
        )
        used = np.flatnonzero(mixing + borrowing > UNLIKELY)
        return Excursions(longest / SPACING**used, mixing[used] + 0.0, borrowing[used] + 0.0, self._sway(light))

    def _phases(self, terms: Terms, fits: Sequence[Exponents] = ()) -> tuple[Complexes, Complexes]:
        sites, excitons = super()._phases(terms)
        pairs = zip(self.families, fits, strict=False)
        lowerings = self._lowerings([reorganization_of(fit) - family.reorganization for family, fit in pairs])
        own = [terms[0], real_times(np.square(self.shares.T), terms[0])]
        for felt, shape in terms[1]:
            own = [own[0] + np.outer(felt.strengths, shape), own[1] + np.outer(np.diag(felt.overlaps), shape)]
        changes = [mirrored(each, shifts, self.times) - each for each, shifts in zip(own, lowerings, strict=True)]
        return sites + changes[0], excitons + changes[1]
