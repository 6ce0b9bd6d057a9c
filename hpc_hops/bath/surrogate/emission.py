"""The surrogate spectra of emission.

Each line is weighted by Boltzmann's factor, and the part of its shape that comes from its own sites is mirrored.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_hops.approx.initial import DEGENERATE, ThermalState, boltzmann
from hpc_hops.approx.lines import real_matmul
from hpc_hops.arrays import SMALL, TINY, Complexes, Reals
from hpc_hops.bath.balance import inverse_of
from hpc_hops.bath.surrogate.spectra import LineShapes, Surrogate
from hpc_hops.model.exponents import Exponents

GAP_UNCERTAINTY = 0.1  # The true gaps are uncertain by this share of λ, so the surrogate is that much warmer.
DARKEST = 1e-12  # At least this share of the warmer surrogate's light is kept, or no fit could be judged.
ORDER_MARGIN = 2.0  # With a fit at its share of the tolerance, the levels then move by under a tenth of their gap.
BOX_LENGTH = 1.4  # A box of this length over Δ has the same first moment as exp(−Δu).
LONGEST_EXCURSION = 3.0  # One that is longer than this over the resolution ends on a level that is not resolved.
GROUP_RATIO = 3.0  # Excursions are grouped into lengths that differ by this factor.
UNLIKELY = 1e-6  # A group with less mixing and borrowing than this is left out.


class Excursions(NamedTuple):
    """The stretches of imaginary time that a thermal state spends on higher excitons, in groups of these `lengths`.

    `mixing` says how likely each is, and `borrowing` what share of the light it brings, both for each unit of the
    bath's dressing. `sensitivity` is how far a change of one exciton's energy moves the populations.
    """

    lengths: Reals
    mixing: Reals
    borrowing: Reals
    sensitivity: float


class EmissionSurrogate(Surrogate):
    """The surrogate of an observable that starts from a `ThermalState`."""

    initial: ThermalState

    @property
    def is_noisy(self) -> bool:
        """Each complex has an equilibrium of its own, so any disorder must be sampled."""
        return self.job.disorder is not None

    def excursions(self, index: int, resolution: float) -> Excursions:
        """Return those that the family with this index causes."""
        family, lead, occupations = self.families[index], self.readout.lead, self._occupations
        total = max(self.strength, TINY)
        light = self.excitons.strengths[lead] / total
        brightness = super()._strengths()[1][lead] / total
        overlaps = np.triu(self.basis.overlaps(family), 1)
        # Where the bath mixes another exciton into the emitting one, their dipoles add as amplitudes.
        interference = np.triu(np.abs(self.basis.admixtures(family)), 1) * np.sqrt(np.outer(brightness, brightness))
        mixing = np.maximum(occupations, light)[:, None] * overlaps + occupations[:, None] * interference
        borrowing = occupations[:, None] * overlaps * brightness
        longest = min(inverse_of(self.job.bath.temperature) / 2, LONGEST_EXCURSION / resolution)
        shortening = np.maximum(self._upward_gaps * longest / BOX_LENGTH, 1.0)
        groups = (np.log(shortening) / math.log(GROUP_RATIO)).round().astype(int).ravel()
        mixing, borrowing = np.bincount(groups, mixing.ravel()), np.bincount(groups, borrowing.ravel())
        used = np.flatnonzero(mixing + borrowing > UNLIKELY)
        return Excursions(longest / GROUP_RATIO**used, mixing[used], borrowing[used], self._sensitivity(light))

    def _strengths(self) -> tuple[Reals, Reals]:
        monomers, excitons = self._unweighted_strengths
        energies = np.diag(self.job.aggregate.hamiltonian) - self.basis.channels.reorganizations
        # Beside a trap that is wholly dark, the monomers must still tell how long the lines last.
        populations = self._populations(energies, monomers[self.readout.lead]) + SMALL
        return monomers * populations, excitons * self._occupations

    @cached_property
    def _occupations(self) -> Reals:
        energies = self.basis.levels - self._reorganizations()[1]
        return self._populations(energies, self._unweighted_strengths[1][self.readout.lead])

    def _cumulants(self, shapes: LineShapes, fits: Sequence[Exponents] = ()) -> tuple[Complexes, Complexes]:
        monomers, excitons = super()._cumulants(shapes)
        # These parts of the line shapes come from the sites of the line itself, and not from transfer.
        of_monomers = shapes.local.copy()
        of_excitons = real_matmul(self.basis.shares.T**2, shapes.local)
        for coupling, shape in shapes.general:
            of_monomers += np.outer(coupling.strengths, shape)
            of_excitons += np.outer(np.diag(coupling.overlaps), shape)
        monomer_shifts, exciton_shifts = self._reorganizations(fits)
        monomers += self.initial.lineshape(of_monomers, monomer_shifts, self.times) - of_monomers
        excitons += self.initial.lineshape(of_excitons, exciton_shifts, self.times) - of_excitons
        return monomers, excitons

    def _reorganizations(self, fits: Sequence[Exponents] = ()) -> tuple[Reals, Reals]:
        """Return how far each monomer and each exciton relaxes, with these fits or with the exact baths."""
        basis, channels = self.basis, self.basis.channels
        each = channels.own_reorganizations
        for family, fit in zip(self.families, fits, strict=False):
            each[family.channels] += family.scales * (fit.reorganization - family.reorganization)
        excitons = each[: basis.sites] @ basis.shares**2
        for operators, reorganization in zip(channels.operators, each[basis.sites :], strict=True):
            excitons += reorganization * np.diag(basis.coupling(operators).overlaps)
        common = sum(part.reorganization for part in channels.common)
        return channels.at_sites(each) + common, excitons + common

    def _populations(self, energies: Reals, brightness: Reals) -> Reals:
        """Return Boltzmann's weights at a temperature that allows for the disorder and for the uncertain gaps.

        A bright level that only this uncertainty has filled must not outshine the dark one that really emits, or the
        fit would be judged on it alone.
        """
        disorder = self.basis.disorder.mean()
        uncertainty = GAP_UNCERTAINTY * np.abs(self.basis.channels.reorganizations).max()
        warm = boltzmann(energies, self.job.bath.temperature + disorder + uncertainty)
        cold = boltzmann(energies, self.initial.temperature + disorder)
        share = np.clip(cold @ brightness / (warm @ brightness + TINY), DARKEST, 1.0)
        return np.asarray(share * warm + (1 - share) * cold)

    @cached_property
    def _upward_gaps(self) -> Reals:
        """The gap from exciton k up to exciton l, and zero if l is the lower one."""
        return np.triu(self.basis.levels - self.basis.levels[:, None], 1)

    @cached_property
    def _unweighted_strengths(self) -> tuple[Reals, Reals]:
        """The strengths of the monomers, and those of the excitons with the sidebands that they borrow."""
        monomers, excitons = super()._strengths()
        if not self.basis.is_coupled:
            return monomers, excitons
        lengths = np.minimum(1 / np.maximum(self._upward_gaps, TINY), inverse_of(self.job.bath.temperature) / 2)
        for family, shape in zip(self.families, self.shapes, strict=True):
            # This is about the dressing of an excursion across each gap, which second order cannot put above 1.
            dressing = np.minimum(np.interp(lengths, self.times, np.abs(shape)), 1.0)
            excitons = excitons + excitons @ (np.triu(self.basis.overlaps(family), 1) * dressing).T
        return monomers, excitons

    def _sensitivity(self, light: Reals) -> float:
        """Return how far a change of one exciton's energy moves the populations, or the `light` that they give."""
        occupations, disorder = self._occupations, self.basis.disorder
        spread = self.initial.temperature + disorder.mean()
        if self.job.bath.temperature or disorder.any():
            return float(max(1 - occupations @ occupations, np.abs(light - occupations).sum() / 2) / spread)
        # With the baths at T = 0, the change must above all leave the lowest level the lowest.
        energies = np.sort(self.basis.levels - self._reorganizations()[1])
        gaps = energies[1:] - energies[0]
        gap = gaps[gaps > DEGENERATE * self.reach].min(initial=math.inf)
        thermal = math.exp(-gap / spread / 2) / spread if spread else 0.0
        return float(thermal + ORDER_MARGIN * self.job.spectrum.tolerance / gap)
