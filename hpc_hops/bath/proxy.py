"""What a fit costs in the spectrum, from three stand-ins for the aggregate that need no hierarchy.

1. The uncoupled monomers, c_n(t) = exp(−iε_n t − g_n(t)), which is exact at any strength of the bath.
2. The excitons in the second-order cumulant expansion, which has exchange narrowing, the rates at the gaps, CD and LD:
   c_k(t) = exp(−iE_k t − G_k(t)), with G_k(t) = Σ_nl u_nk² u_nl² ∫₀^t (t − τ) α_n(τ) exp(i(E_k − E_l)τ) dτ.
3. The first-order change G δΣ G of the excitons' Green function, with δΣ_n(ω) = ∫ δα_n(t) G_nn(t) exp(iωt) dt. It adds
   the mixing of different excitons, on which a weak CD or LD can hang.

Each compares the exact bath with the fitted one, under the job's broadening and at its frequencies, and the worst
counts. A comparison costs N² products for each time step.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_hops.aggregate.readout import readout_of
from hpc_hops.bath.densities import Exponentials
from hpc_hops.bath.exact import exact_exponents, longest_horizon
from hpc_hops.bath.exponents import Exponents
from hpc_hops.bath.families import Family, given_exponents
from hpc_hops.bath.grid import extent_of
from hpc_hops.bath.transform import MOST_VALUES, UNTAPERED, Lines, decay, real_times, spectra_of, transform
from hpc_hops.model.arrays import TINY, Complexes, Reals
from hpc_hops.model.job import Job
from hpc_hops.model.memory import require_dense
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.model.window import CLOSED, flat_top

DECAYED = 1e-4  # What is left of a c(t) that counts as over.
LASTING = 1e-2  # A line with more than this left at the end is continued as an exponential.
LOOK_AHEAD = 2**13  # Steps within which a revival is looked for.
MOST_STEPS = 2**15  # More would make the check dearer than the fit.
MOST_MIXED = 2**17  # Sites times frequencies in the third stand-in. Beyond that it takes every few frequencies.
SAFETY = 1.5  # On all stand-ins. benchmarks/bath_estimate.py measures how well the estimate then holds.
HIGHER_ORDERS = 4 / 3  # On the excitons, for what the second-order cumulant misses.
LEAKAGE = 0.1  # The part of the error over the whole band that counts in any range.
FEWEST_STEPS, STEPS_FOR_ANY_SIZE = 128, 2048  # The least, and what even the largest aggregate may have.
HORIZON = 4  # The exact α must hold for so many times the grid, since α̂ is needed near the imaginary axis.
STRETCHES = (4, 32)  # The longer grids on which a fit must stay quiet.
SHUT = 1e-30  # Stands for a closed window, whose logarithm must stay finite.
REVIVAL = 3  # A late |c(t)| counts only beyond this many times what the exact one ends with.


class Proxy:
    """The stand-in spectra of a job with its exact baths, on `count` times that are `step` apart.

    `frequencies` are the job's, less the centre of the band; `reach` is the largest frequency that matters; `exact`
    and `shapes` are α and g of each family; `sizes` is Σ_ω |S| of each signal.
    `left` is what remains of the monomers' and the excitons' c(t) at the end, and `window` the length of a flat top.
    """

    def __init__(self, job: Job, families: Sequence[Family], decayed: float = DECAYED) -> None:
        """The times run until no more than ten times `decayed` is left of c(t), if that can be afforded."""
        require_dense(job.aggregate.sites, job.source)
        self.job, self.families, self.readout = job, families, readout_of(job)
        self.window, self._slower = math.inf, 1.0
        levels, self._states = np.linalg.eigh(job.aggregate.hamiltonian)
        self.centre = (levels[0] + levels[-1]) / 2
        self.levels, self.shares = levels - self.centre, self._states**2
        # Where no exciton is shared between sites, the monomers are exact.
        self._coupled = bool(self.shares.max(axis=0).min() < 1)
        self.frequencies = job.spectrum.frequencies - self.centre
        self._given = given_exponents(job.bath, job.aggregate.sites)
        self.reach = self._reach()
        self.step = math.pi / (2 * self.reach)
        horizon = longest_horizon((density for family in families for density in family.densities), self.reach)
        followed = horizon / (HORIZON * self.step)
        most = int(min(MOST_STEPS, max(STEPS_FOR_ANY_SIZE, MOST_VALUES // len(levels)), max(followed, FEWEST_STEPS)))
        self._follow(min(self._monomer_steps(min(LOOK_AHEAD, most), decayed), most))
        while max(self.left) >= 10 * decayed and self.count < most:
            self._follow(min(2 * self.count, most))

    def within(self, window: float, expected: float = math.inf) -> Proxy:
        """The same under a flat top of this length, and only as far in time as that reaches.

        If it is longer than the stand-ins `expected`, the real c(t) outlasts theirs. The excitons are then made to
        decay as much more slowly, or a fit's errors at late times would not show.
        """
        if math.isinf(window):
            return self
        proxy = copy.copy(self)
        proxy.window, proxy._slower = window, max(window / expected, 1.0)
        for name in ("spectra", "_whole", "_mixing"):
            vars(proxy).pop(name, None)
        proxy._follow(max(math.ceil(CLOSED / UNTAPERED * window / self.step), FEWEST_STEPS), self._relaxation)
        return proxy

    @cached_property
    def spectra(self) -> list[Complexes]:
        """Of the monomers and of the excitons."""
        return [spectra_of(lines, self.step, self.frequencies) for lines in (self.monomers, self.excitons)]

    @property
    def sizes(self) -> Reals:
        return self.readout.sizes(self.spectra[1])

    def errors(self, fits: Sequence[Exponents]) -> Reals:
        """The relative error that `fits` leave in each signal.

        The change is measured by its modulus, dispersion included, which has no zeros for a stand-in to hit by luck.
        """
        shapes = [fit.lineshape(self.step, self.count) for fit in fits]
        monomers, excitons = self._phases(shapes, fits)
        sites = replace(self.monomers, phases=monomers + self._relaxation * self.times)
        apart = np.abs(spectra_of(sites, self.step, self.frequencies) - self.spectra[0]).sum(axis=1)
        worst = apart / np.maximum(self.sizes, self.readout.sizes(self.spectra[0]))
        if self._coupled:
            worst = np.max([worst, *self._coupled_errors(replace(self.excitons, phases=excitons), shapes)], axis=0)
        late = max((self._late_signal(*pair) for pair in zip(self.families, fits, strict=True)), default=0.0)
        errors = SAFETY * worst + late
        return np.where(self.readout.present, errors, 0.0)

    def _broadening(self, times: Reals) -> Reals:
        """−ln of what the job's broadenings multiply c(t) by."""
        spectrum = self.job.spectrum
        return spectrum.lorentzian_fwhm / 2 * times + (spectrum.gaussian_fwhm / FWHM_PER_SIGMA * times) ** 2 / 2

    def _follow(self, count: int, relaxation: float | None = None) -> None:
        """Follow the lines for so many steps."""
        self.count = count
        self._sample()
        self._relief: Reals | float = 0.0
        monomers, excitons = self._phases(self.shapes)
        if self._slower > 1 and self._coupled:
            own = excitons.real - self._fading
            self._relief = np.array([np.interp(self.times / self._slower, self.times, line) for line in own]) - own
            excitons += self._relief
        if relaxation is None:
            # Coupling gives a width to a line that a monomer has as a delta peak. A tenth of the least is safe.
            lifetime = self.step * np.exp(-(excitons.real - self._fading).clip(0)).sum(axis=1).max()
            relaxation = self._coupled * (1 / lifetime - 1 / (self.step * count)) / 10
        self._relaxation = relaxation
        strengths = self._strengths()
        pairs = list(zip(strengths, (monomers + relaxation * self.times, excitons), strict=True))
        ends = [np.exp(-phases[:, -count // 4 :].real.min(axis=1).clip(0)) for _, phases in pairs]
        self.left = [_mean(end, weights) for end, weights in zip(ends, strengths, strict=True)]
        self.monomers, self.excitons = (Lines(*pair, end > LASTING) for pair, end in zip(pairs, ends, strict=True))

    def _strengths(self) -> tuple[Reals, Reals]:
        """Of each monomer and each exciton, S × N."""
        probes, starts, states = self.readout.probes, self.readout.starts, self._states
        return (probes * starts).sum(axis=1), ((probes @ states) * (starts @ states)).sum(axis=1)

    @cached_property
    def _occupations(self) -> Reals:
        """By which each exciton's dipole strength counts."""
        return np.ones(len(self.levels))

    @property
    def _band(self) -> Reals:
        return np.linspace(-self.reach, self.reach, self.count)

    @cached_property
    def _whole(self) -> Complexes:
        return spectra_of(self.excitons, self.step, self._band)

    def _coupled_errors(self, excitons: Lines, shapes: Sequence[Complexes]) -> list[Reals]:
        """Higher orders carry errors from the whole band into any range, so a part of those always counts."""
        fitted = spectra_of(excitons, self.step, np.concatenate([self.frequencies, self._band]))
        inside, whole = np.split(fitted, [len(self.frequencies)], axis=1)
        changes = self._of_sites([new - old for new, old in zip(shapes, self.shapes, strict=True)])
        stride, responses, stays = self._mixing
        self_energies = transform(_moments(changes) * stays[:, :-1], self.step, self.frequencies[::stride])
        return [
            HIGHER_ORDERS * np.abs(inside - self.spectra[1]).sum(axis=1) / self.sizes,
            LEAKAGE * np.abs(whole - self._whole).sum(axis=1) / self.readout.sizes(self._whole),
            stride / self.step * np.abs((responses * self_energies).sum(axis=1)).sum(axis=1) / self.sizes,
        ]

    def _reach(self) -> float:
        baths = {family.densities for family in self.families}
        baths |= {(part.density,) for part in self.job.bath.parts if isinstance(part.density, Exponentials)}
        extents = [extent_of(densities, self.job.bath.temperature, closely=True) for densities in baths]
        sidebands = max((max(-extent.low, extent.high) for extent in extents), default=0.0)
        broadening = 4 * (self.job.spectrum.lorentzian_fwhm + self.job.spectrum.gaussian_fwhm + self._disorder().max())
        edge = self.levels[-1]
        return float(max(np.abs(self.frequencies).max(), 2 * edge, edge + sidebands + broadening)) or 1.0

    def _disorder(self) -> Reals:
        disorder = self.job.disorder
        return np.zeros(len(self.levels)) + (0.0 if disorder is None else disorder.site_fwhm / FWHM_PER_SIGMA)

    def _monomer_steps(self, most: int, decayed: float) -> int:
        """Enough steps to include the last revival of any monomer's c(t), which only a peaked J can cause."""
        times = self.step * np.arange(most)
        window = self._broadening(times) + (self._disorder().min() * times) ** 2 / 2 / len(self.levels)
        window = window[: max(int(np.sum(window < -math.log(decayed))), 2)]
        needed = FEWEST_STEPS
        for family in self.families:
            if family.peaks:
                exact = exact_exponents(
                    family.densities, self.job.bath.temperature, self.step * len(window), self.reach
                )
                fading = family.factors.min() * exact.lineshape(self.step, len(window)).real + window
                needed = max(needed, int(np.flatnonzero(fading < -math.log(decayed))[-1]) * 4 // 3)
        return 1 << (needed - 1).bit_length()

    def _sample(self) -> None:
        """Everything that depends on the number of steps and not on the fit."""
        self.times = self.step * np.arange(self.count)
        self._fading = self._broadening(self.times) - np.log(flat_top(self.times, self.window).clip(SHUT))
        temperature = self.job.bath.temperature
        self.exact = [
            exact_exponents(family.densities, temperature, HORIZON * self.times[-1], self.reach)
            for family in self.families
        ]
        self.shapes = [exact.lineshape(self.step, self.count) for exact in self.exact]
        shapes = {given: given.lineshape(self.step, self.count) for given in set(self._given)}
        self._fixed = np.array([shapes[given] for given in self._given])
        self._fixed += np.outer(self._disorder(), self.times) ** 2 / 2
        self._turns = np.exp(1j * np.outer(self.levels, self.times))
        self._returns = real_times(self.shares, self._turns.conj())

    @cached_property
    def _mixing(self) -> tuple[int, Complexes, Complexes]:
        """A stride, how far each site's self-energy moves each signal at frequencies so far apart, and G_nn(t)."""
        states = self._states
        stride = 1 + len(states) * len(self.frequencies) // MOST_MIXED
        green = spectra_of(replace(self.excitons, strengths=np.eye(len(states))), self.step, self.frequencies[::stride])

        def spread(vector: Reals) -> Complexes:
            return real_times(states * (vector @ states * np.sqrt(self._occupations)), green)

        starts = [spread(start) for start in self.readout.starts]
        responses = np.array([sum(map(np.multiply, map(spread, probes), starts)) for probes in self.readout.probes])
        return stride, responses, real_times(self.shares, decay(self.excitons.phases))

    def _of_sites(self, shapes: Sequence[Complexes]) -> Complexes:
        sites = np.zeros_like(self._fixed)
        for family, shape in zip(self.families, shapes, strict=True):
            sites[family.sites] = np.outer(family.factors, shape)
        return sites

    def _phases(self, shapes: Sequence[Complexes], fits: Sequence[Exponents] = ()) -> tuple[Complexes, Complexes]:
        """−ln c(t) of each monomer and each exciton, from the `shapes` of these `fits` or of the exact baths."""
        sites = self._fixed + self._of_sites(shapes)
        moments = _moments(sites) * self._returns[:, :-1]
        excitons = np.zeros_like(sites)
        excitons[:, 1:] = (real_times(self.shares.T, moments) * self._turns[:, :-1]).cumsum(axis=1).cumsum(axis=1)
        sites += self._fading + 1j * np.outer(np.diag(self.job.aggregate.hamiltonian) - self.centre, self.times)
        excitons += self._fading + self._relief + 1j * np.outer(self.levels, self.times)
        return sites, excitons

    def _late_signal(self, family: Family, fit: Exponents) -> float:
        """How far a fitted monomer's |c(t)| rises again after the end of the grid: a false revival, or growth."""
        unwindowed = self.monomers.phases[family.sites].real - self._fading + self._broadening(self.times)
        end = unwindowed[:, -self.count // 4 :].min()
        frozen = self._disorder()[family.sites] ** 2 / 2
        kinds = np.unique(np.column_stack([family.factors, frozen]), axis=0)
        worst, given = 0.0, (self._fixed[family.sites, -1].real - frozen * self.times[-1] ** 2).min()
        for stretch in STRETCHES:
            times = stretch * self.times[self.count // stretch :]
            shape = fit.lineshape(stretch * self.step, self.count)[self.count // stretch :].real
            floor = given * times / self.times[-1] + self._broadening(times)
            floor += self._relaxation * times
            fading = kinds @ np.array([shape, times**2]) + floor
            worst = max(worst, float(decay(fading.min())))
        return max(worst - REVIVAL * math.exp(-max(end, 0.0)), 0.0)


def _moments(shapes: Complexes) -> Complexes:
    """Second differences of g: the step times the integrals of α against hat functions, finite even if α(0) is not."""
    return np.diff(np.diff(shapes, axis=1), axis=1, prepend=0)


def _mean(values: Reals, strengths: Reals) -> float:
    """The largest of the signals' weighted means of `values` over the lines."""
    return float((np.abs(strengths) @ values / np.maximum(np.abs(strengths).sum(axis=1), TINY)).max())
