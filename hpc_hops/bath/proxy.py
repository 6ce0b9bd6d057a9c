"""What a fit costs in the spectrum, from three stand-ins for the aggregate that need no hierarchy.

1. The uncoupled monomers, c_n(t) = exp(−iε_n t − g_n(t)), which is exact at any strength of the bath.
2. The excitons in the second-order cumulant expansion, which has exchange narrowing, the rates at the gaps, CD and LD:
   c_k(t) = exp(−iE_k t − G_k(t)), with G_k(t) = Σ_nl u_nk² u_nl² ∫₀^t (t − τ) α_n(τ) exp(i(E_k − E_l)τ) dτ.
3. The first-order change G δΣ G of the excitons' Green function, with δΣ_n(ω) = ∫ δα_n(t) G_nn(t) exp(iωt) dt. It adds
   the mixing of different excitons, on which a weak CD or LD can hang.

For a general channel, u_nk² u_nl² is ⟨k|L|l⟩², δΣ is L G L, and a monomer feels L² as it is at short times.

Each compares the exact bath with the fitted one, under the job's broadening and at its frequencies, and the worst
counts. A comparison costs N² products for each time step.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.bath.channels import channels_of, given_among
from hpc_hops.bath.exact import exact_exponents, longest_horizon
from hpc_hops.bath.families import Family, common_family
from hpc_hops.bath.felt import Felt
from hpc_hops.bath.grid import reach_of
from hpc_hops.bath.transform import MOST_VALUES, UNTAPERED, Lines, decay, real_times, spectra_of, transform
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Job
from hpc_hops.model.operators import Operators
from hpc_hops.model.readout import readout_of
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.model.window import CLOSED, flat_top
from hpc_hops.runtime.memory import require_dense

DECAYED = 1e-4  # What is left of a c(t) that counts as over.
LASTING = 1e-2  # A line with more than this left at the end is continued as an exponential.
LOOK_AHEAD = 2**13  # Steps within which a revival is looked for.
MOST_STEPS = 2**15  # More would make the check dearer than the fit.
MOST_MIXED = 2**17  # Sites times frequencies in the third stand-in. Beyond that it takes every few frequencies.
FEWEST_MIXED = 32  # Frequencies, where a general channel makes each of them dear.
SAFETY = 1.5  # On all stand-ins. benchmarks/bath_estimate.py measures how well the estimate then holds.
HIGHER_ORDERS = 4 / 3  # On the excitons, for what the second-order cumulant misses.
LEAKAGE = 0.1  # The part of the error over the whole band that counts in any range.
# A fit for a narrow range can cancel the stand-ins' error there, and not the real one. So that part is at least this
# times the square of the share of the light that lies outside the range.
NARROW_LEAKAGE = 0.8
FEWEST_STEPS, STEPS_FOR_ANY_SIZE = 128, 2048  # The least, and what even the largest aggregate may have.
HORIZON = 4  # The exact α must hold for so many times the grid, since α̂ is needed near the imaginary axis.
STRETCHES = (4, 32)  # The longer grids on which a fit must stay quiet.
SHUT = 1e-30  # Stands for a closed window, whose logarithm must stay finite.
REVIVAL = 3  # A late |c(t)| counts only beyond this many times what the exact one ends with.

# g(t) of each site's own channel, and that of each of the other terms with how it is felt.
Terms = tuple[Complexes, list[tuple[Felt, Complexes]]]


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
        self.channels, self._felt = channels_of(job), dict[Operators, Felt]()
        self._common, self._identity = common_family(job), Operators.identity(len(levels))
        # Where no exciton is shared between sites, the monomers are exact.
        bonded = not all(operators.is_diagonal for operators in self.channels.operators)
        self._coupled = bool(self.shares.max(axis=0).min() < 1) or bonded
        self.frequencies = job.spectrum.frequencies - self.centre
        self.reach = reach_of(job, self.levels[-1], self.centre)
        self.step = math.pi / (2 * self.reach)
        horizon = longest_horizon((density for family in self.all_families for density in family.densities), self.reach)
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

    @property
    def all_families(self) -> list[Family]:
        """With that of the common parts, which is never fitted."""
        return [*self.families, *self._common]

    def exact_of(self, family: Family) -> Exponents:
        """α(t), for as long as the times need it."""
        return exact_exponents(family.densities, self.job.bath.temperature, HORIZON * self.times[-1], self.reach)

    def felt(self, operators: Operators) -> Felt:
        if operators not in self._felt:
            self._felt[operators] = Felt(operators, self._states)
        return self._felt[operators]

    @cached_property
    def spectra(self) -> list[Complexes]:
        """Of the monomers and of the excitons."""
        return [spectra_of(lines, self.step, self.frequencies) for lines in (self.monomers, self.excitons)]

    @property
    def sizes(self) -> Reals:
        return self.readout.sizes(self.spectra[1])

    @property
    def strength(self) -> float:
        """The excitons' dipole strength."""
        return float(self.excitons.strengths[self.readout.lead].sum())

    def errors(self, fits: Sequence[Exponents], drift: Exponents | None = None) -> Reals:
        """The relative error that `fits` leave in each signal, and a `drift`: what the α(t) of the sites' disorder has
        beyond its σ², for each unit of that.

        The change is measured by its modulus, dispersion included, which has no zeros for a stand-in to hit by luck.
        """
        shapes = [fit.lineshape(self.step, self.count) for fit in fits]
        drifting = None if drift is None else drift.lineshape(self.step, self.count)
        monomers, excitons = self._phases(self._terms(shapes, drifting), fits)
        sites = replace(self.monomers, phases=monomers + self._relaxation * self.times)
        apart = np.abs(spectra_of(sites, self.step, self.frequencies) - self.spectra[0]).sum(axis=1)
        worst = apart / np.maximum(self.sizes, self.readout.sizes(self.spectra[0]))
        if self._coupled:
            changes = self._terms([new - old for new, old in zip(shapes, self.shapes, strict=True)], drifting, False)
            worst = np.max([worst, *self._coupled_errors(replace(self.excitons, phases=excitons), changes)], axis=0)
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
        monomers, excitons = self._phases(self._terms(self.shapes))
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

    @property
    def _leakage(self) -> float:
        light = np.abs(self._whole[self.readout.lead].real)
        outside = (self._band < self.frequencies.min()) | (self._band > self.frequencies.max())
        return max(LEAKAGE, NARROW_LEAKAGE * float(light[outside].sum() / (light.sum() + TINY)) ** 2)

    def _coupled_errors(self, excitons: Lines, changes: Terms) -> list[Reals]:
        """Higher orders carry errors from the whole band into any range, so a part of those always counts."""
        fitted = spectra_of(excitons, self.step, np.concatenate([self.frequencies, self._band]))
        inside, whole = np.split(fitted, [len(self.frequencies)], axis=1)
        (own, others), (stride, responses, stays, general) = changes, self._mixing
        places, lines = self.frequencies[::stride], decay(self.excitons.phases[:, :-1]) if others else 0
        mixed = (responses * transform(_moments(own) * stays[:, :-1], self.step, places)).sum(axis=1)
        for felt, change in others:
            mixed += (general(felt) * transform(_moments(change[None]) * lines, self.step, places)).sum(axis=1)
        return [
            HIGHER_ORDERS * np.abs(inside - self.spectra[1]).sum(axis=1) / self.sizes,
            self._leakage * np.abs(whole - self._whole).sum(axis=1) / self.readout.sizes(self._whole, elsewhere=True),
            stride / self.step * np.abs(mixed).sum(axis=1) / self.sizes,
        ]

    def _disorder(self) -> Reals:
        disorder = self.job.disorder
        return np.zeros(len(self.levels)) + (0.0 if disorder is None else disorder.felt_fwhm / FWHM_PER_SIGMA)

    def _monomer_steps(self, most: int, decayed: float) -> int:
        """Enough steps to include the last revival of any monomer's c(t), which only a peaked J can cause."""
        times = self.step * np.arange(most)
        window = self._broadening(times) + (self._disorder().min() * times) ** 2 / 2 / len(self.levels)
        window = window[: max(int(np.sum(window < -math.log(decayed))), 2)]
        needed, families = FEWEST_STEPS, self.all_families
        # Only where there are general ones does a site feel more than one family.
        looked_at = [family for family in families if family.peaks or self.job.is_general]
        fading = np.tile(window, (len(self.levels) * any(family.peaks for family in families), 1))
        for family in looked_at if len(fading) else ():
            exact = exact_exponents(family.densities, self.job.bath.temperature, self.step * len(window), self.reach)
            fading[family.sites] += np.outer(family.factors, exact.lineshape(self.step, len(window)).real)
        for family in (family for family in families if family.peaks):
            alive = fading[family.sites].min(axis=0) < -math.log(decayed)
            needed = max(needed, int(np.flatnonzero(alive)[-1]) * 4 // 3)
        return 1 << (needed - 1).bit_length()

    def _sample(self) -> None:
        """Everything that depends on the number of steps and not on the fit."""
        self.times = self.step * np.arange(self.count)
        self._fading = self._broadening(self.times) - np.log(flat_top(self.times, self.window).clip(SHUT))
        self.exact = [self.exact_of(family) for family in self.families]
        self.shapes = [exact.lineshape(self.step, self.count) for exact in self.exact]
        channels, sites = self.channels, len(self.levels)
        shapes = {given: given.lineshape(self.step, self.count) for given in set(channels.given)}
        fixed = np.array([shapes[given] for given in channels.given])
        fixed += np.outer(np.sqrt(channels.variances), self.times) ** 2 / 2
        others = list(zip(channels.operators, fixed[sites:], strict=True))
        if channels.common or channels.common_variance:
            common = joined([given_among(channels.common), *map(self.exact_of, self._common)])
            shape = common.lineshape(self.step, self.count) + channels.common_variance * self.times**2 / 2
            others.append((self._identity, shape))
        self._fixed: Terms = (
            fixed[:sites],
            [(self.felt(operators), shape) for operators, shape in others if shape.any()],
        )
        self._turns = np.exp(1j * np.outer(self.levels, self.times))
        self._returns = real_times(self.shares, self._turns.conj())

    @cached_property
    def _mixing(self) -> tuple[int, Complexes, Complexes, Callable[[Felt], Complexes]]:
        """A stride, how far each site's self-energy moves each signal at frequencies so far apart, and G_nn(t). Then
        the second for a general channel, by the exciton through which its self-energy passes."""
        states, points = self._states, len(self.frequencies)
        baths = max((len(self.felt(each)) for each in self.channels.operators if each.is_diagonal), default=0)
        stride = 1 + max(
            len(states) * points // MOST_MIXED, min(baths * len(states) * points // MOST_MIXED, points // FEWEST_MIXED)
        )
        green = spectra_of(replace(self.excitons, strengths=np.eye(len(states))), self.step, self.frequencies[::stride])

        def spread(vector: Reals) -> Complexes:
            return real_times(states * (vector @ states * np.sqrt(self._occupations)), green)

        starts = [spread(start) for start in self.readout.starts]
        responses = np.array([sum(map(np.multiply, map(spread, probes), starts)) for probes in self.readout.probes])

        @cache
        def general(felt: Felt) -> Complexes:
            return felt.responses(
                np.array([[*map(spread, probes)] for probes in self.readout.probes]), np.array(starts)
            )

        return stride, responses, real_times(self.shares, decay(self.excitons.phases)), general

    def _terms(self, shapes: Sequence[Complexes], drifting: Complexes | None = None, fixed: bool = True) -> Terms:
        """With these `shapes` for the families, that of a drift, and what is `fixed`: all that needs no fit."""
        own, others = np.zeros_like(self._fixed[0]), self._fixed[1] * fixed
        for family, shape in zip(self.families, shapes, strict=True):
            if family.operators is None:
                own[family.sites] = np.outer(family.factors, shape)
            else:
                others.append((self.felt(family.operators), shape))
        if drifting is not None:
            variances = self.channels.site_variances
            own += np.outer(variances[: len(own)], drifting)
            pairs = zip(self.channels.operators, variances[len(own) :], strict=True)
            others += [(self.felt(operators), variance * drifting) for operators, variance in pairs if variance]
        return self._fixed[0] + own if fixed else own, others

    def _phases(self, terms: Terms, fits: Sequence[Exponents] = ()) -> tuple[Complexes, Complexes]:
        """−ln c(t) of each monomer and each exciton, from the `terms` of these `fits` or of the exact baths."""
        sites, others = terms[0].copy(), terms[1]
        rates = real_times(self.shares.T, _moments(sites) * self._returns[:, :-1])
        for felt, shape in others:
            rates += _moments(shape[None]) * real_times(felt.overlaps, self._turns[:, :-1].conj())
            sites += np.outer(felt.strengths, shape)
        excitons = np.zeros_like(sites)
        excitons[:, 1:] = (rates * self._turns[:, :-1]).cumsum(axis=1).cumsum(axis=1)
        sites += self._fading + 1j * np.outer(np.diag(self.job.aggregate.hamiltonian) - self.centre, self.times)
        excitons += self._fading + self._relief + 1j * np.outer(self.levels, self.times)
        return sites, excitons

    def _late_signal(self, family: Family, fit: Exponents) -> float:
        """How far a fitted monomer's |c(t)| rises again after the end of the grid: a false revival, or growth."""
        unwindowed = self.monomers.phases[family.sites].real - self._fading + self._broadening(self.times)
        end = unwindowed[:, -self.count // 4 :].min()
        frozen = self._disorder()[family.sites] ** 2 / 2
        kinds = np.unique(np.column_stack([family.factors, frozen]), axis=0)
        ends = self._fixed[0][:, -1].real + sum(felt.strengths * g[-1].real for felt, g in self._fixed[1])
        for other, g in zip(self.families, self.shapes, strict=True):
            ends[other.sites] += (other is not family) * other.factors * g[-self.count // 4 :].real.min()
        worst, given = 0.0, (ends[family.sites] - frozen * self.times[-1] ** 2).min()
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
