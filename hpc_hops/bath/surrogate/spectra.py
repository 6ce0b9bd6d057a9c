"""The error that a fit of the bath leaves in the spectra, estimated from three surrogates that need no hierarchy.

1. The uncoupled monomers, c_n(t) = exp(−iε_n t − g_n(t)), which is exact at any strength of the bath.
2. The excitons in the second-order cumulant expansion, which has exchange narrowing, the rates at the gaps, CD and LD:
   c_k(t) = exp(−iE_k t − G_k(t)), with G_k(t) = Σ_nl u_nk² u_nl² ∫₀^t (t − τ) α_n(τ) exp(i(E_k − E_l)τ) dτ.
3. The first-order change G δΣ G of the excitons' Green function, with δΣ_n(ω) = ∫ δα_n(t) G_nn(t) exp(iωt) dt. It adds
   the mixing of different excitons, on which a weak CD or LD can depend.

For a general channel, u_nk² u_nl² is ⟨k|L|l⟩², δΣ is L G L, and a monomer feels L² as it does at short times.

Each surrogate compares the exact bath with the fitted one, under the job's broadening and at its frequencies, and the
worst counts. A comparison costs N² products for each time step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hpc_hops.approx.initial import InitialState
from hpc_hops.approx.lines import MOST_VALUES, UNTAPERED, Lines, coarse_fourier, decay, real_matmul
from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.bath.channels import given_among
from hpc_hops.bath.exact import exact_exponents, longest_horizon
from hpc_hops.bath.families import Family
from hpc_hops.bath.surrogate.basis import ExcitonBasis, ExcitonCoupling
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Job
from hpc_hops.model.readout import Readout
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.model.window import CLOSED, flat_top

SAFETY = 1.5  # The factor on every surrogate's error. benchmarks/bath_estimate.py measures how well that holds.
HIGHER_ORDERS = 4 / 3  # A further factor on the excitons' error, for what the second-order cumulant misses.
LEAKAGE = 0.1  # Higher orders carry at least this share of the error over the whole band into any range.
# A fit for a narrow range can cancel the surrogates' error there, and not the real one. So the leakage is at least this
# times the square of the share of the light that lies outside the range.
NARROW_LEAKAGE = 0.8
DECAYED = 1e-4  # A c(t) counts as over when it has fallen to this.
LASTING = 1e-2  # A line with more than this left at the last time is continued as an exponential.
FEWEST_STEPS = 128  # Fewer time steps would not resolve the shape of a line.
STEPS_FOR_ANY_SIZE = 2048  # Even the largest aggregate may have so many, whatever memory they take.
LOOK_AHEAD = 2**13  # A revival of c(t) is looked for within so many steps.
MOST_STEPS = 2**15  # More would make the estimate more expensive than the fit.
MOST_MIXED = 2**17  # The third surrogate skips frequencies if sites times frequencies would be more than this.
FEWEST_MIXED = 32  # It keeps so many frequencies even where a general channel makes each of them expensive.
HORIZON = 4  # The exact α must hold for so many times the last time, since α̂ is needed near the imaginary axis.
STRETCHES = (4, 32)  # A fitted c(t) must stay quiet on grids that are so many times as long.
REVIVAL = 3  # A late |c(t)| counts as an error only beyond so many times what the exact one ends with.


class LineShapes(NamedTuple):
    """g(t) of each site's `local` channel, and that of each `general` term with its coupling."""

    local: Complexes
    general: list[tuple[ExcitonCoupling, Complexes]]

    def plus(self, other: LineShapes) -> LineShapes:
        return LineShapes(self.local + other.local, self.general + other.general)


class Surrogate:
    """The surrogate spectra of absorption with the exact baths, on `count` times and under a flat top `window`.

    `frequencies` are measured from the centre of the band. `exact` and `shapes` are α and g of each family.
    `monomers` and `excitons` are the lines of the first two surrogates, and `remainders` is what is left of their c(t)
    at the last time. The excitons decay more slowly by the factor `slowdown`, and the monomers have the further decay
    rate `relaxation`, which is estimated if it is not given.
    """

    def __init__(
        self,
        basis: ExcitonBasis,
        readout: Readout,
        initial: InitialState,
        count: int,
        *,
        window: float = math.inf,
        slowdown: float = 1.0,
        relaxation: float | None = None,
    ) -> None:
        self.basis, self.readout, self.initial, self.count, self.window = basis, readout, initial, count, window
        self.job, self.families = basis.job, basis.families
        self.centre, self.reach, self.step = basis.centre, basis.reach, basis.step
        self.frequencies = self.job.spectrum.frequencies - self.centre
        self.times = self.step * np.arange(count)
        self.exact = [self.exact_of(family) for family in self.families]
        self.shapes = [exact.lineshape(self.step, count) for exact in self.exact]
        # A closed window must keep a finite logarithm.
        self._fading = _broadening(self.job, self.times) - np.log(flat_top(self.times, window).clip(1e-30))
        monomers, excitons = self._cumulants(self._fixed.plus(self._spread(self.shapes)))
        widths = excitons.real - self._fading
        self._slowing: Reals | float = 0.0
        if slowdown > 1 and basis.is_coupled:
            self._slowing = np.array([np.interp(self.times / slowdown, self.times, line) for line in widths]) - widths
        self._relaxation = self._least_relaxation(widths) if relaxation is None else relaxation
        monomers += self._relaxation * self.times
        excitons += self._slowing
        monomer_strengths, exciton_strengths = self._strengths()
        self.monomers = Lines(monomer_strengths, monomers, _ends(monomers) > LASTING)
        self.excitons = Lines(exciton_strengths, excitons, _ends(excitons) > LASTING)
        self.remainders = [_remainder(self.monomers), _remainder(self.excitons)]

    @classmethod
    def until_decayed(cls, job: Job, readout: Readout, initial: InitialState, decayed: float = DECAYED) -> Self:
        """Follow c(t) until at most ten times `decayed` is left of it, if that can be afforded."""
        basis = ExcitonBasis(job)
        densities = (density for family in (*basis.families, *basis.common) for density in family.densities)
        by_tables = max(longest_horizon(densities, basis.reach) / (HORIZON * basis.step), FEWEST_STEPS)
        by_memory = max(MOST_VALUES // basis.sites, STEPS_FOR_ANY_SIZE)
        most = int(min(MOST_STEPS, by_memory, by_tables))
        count = min(_steps_to_last_revival(basis, min(LOOK_AHEAD, most), decayed), most)
        while True:
            surrogate = cls(basis, readout, initial, count)
            if max(surrogate.remainders) < 10 * decayed or count == most:
                return surrogate
            count = min(2 * count, most)
            del surrogate  # Its arrays need not be in memory beside the longer ones.

    def within(self, window: float, expected: float = math.inf) -> Self:
        """Return the surrogate under a flat top of this length, and only as far in time as that reaches.

        If the window is longer than the surrogate `expected`, the real c(t) outlasts its own. The excitons are then
        made to decay as much more slowly, or the errors of a fit at late times would not show.
        """
        if math.isinf(window):
            return self
        count = max(math.ceil(CLOSED / UNTAPERED * window / self.step), FEWEST_STEPS)
        return type(self)(
            self.basis,
            self.readout,
            self.initial,
            count,
            window=window,
            slowdown=max(window / expected, 1.0),
            relaxation=self._relaxation,
        )

    def exact_of(self, family: Family) -> Exponents:
        """Return the family's α(t), for as long as these times need it."""
        return exact_exponents(family.densities, self.job.bath.temperature, HORIZON * self.times[-1], self.reach)

    @cached_property
    def spectra(self) -> list[Complexes]:
        """The responses of the monomers, and those of the excitons."""
        return [lines.spectra(self.step, self.frequencies) for lines in (self.monomers, self.excitons)]

    @property
    def sizes(self) -> Reals:
        """Σ_ω |S| of each of the excitons' signals."""
        return self.readout.sizes(self.spectra[1])

    @property
    def strength(self) -> float:
        """The total dipole strength of the excitons."""
        return float(self.excitons.strengths[self.readout.lead].sum())

    @property
    def is_noisy(self) -> bool:
        """Whether the noise of samples is certain to take much of the tolerance."""
        return False

    def errors(self, fits: Sequence[Exponents], drift: Exponents | None = None, unseen: float = 0.0) -> Reals:
        """Return the relative error that one fit for each family leaves in each signal.

        `drift` is what the α(t) of the static disorder has beyond its σ², for each unit of that. `unseen` is a relative
        error of the leading signal that no surrogate shows. A change is measured by its modulus, with the dispersion,
        since that has no zeros which a surrogate could hit by luck.
        """
        shapes = [fit.lineshape(self.step, self.count) for fit in fits]
        drift_shape = None if drift is None else drift.lineshape(self.step, self.count)
        monomers, excitons = self._cumulants(self._fixed.plus(self._spread(shapes, drift_shape)), fits)
        fitted = replace(self.monomers, cumulants=monomers + self._relaxation * self.times)
        change = np.abs(fitted.spectra(self.step, self.frequencies) - self.spectra[0]).sum(axis=1)
        estimates = [change / np.maximum(self.sizes, self.readout.sizes(self.spectra[0]))]
        if self.basis.is_coupled:
            estimates += self._exciton_errors(replace(self.excitons, cumulants=excitons + self._slowing))
            changes = [new - old for new, old in zip(shapes, self.shapes, strict=True)]
            estimates.append(self._first_order.change(self._spread(changes, drift_shape)) / self.sizes)
        # A signal whose lines cancel feels an unseen error by as much more.
        per_strength = self.sizes / np.maximum(np.abs(self.excitons.strengths).sum(axis=1), TINY)
        gains = np.maximum(per_strength[self.readout.lead] / per_strength, 1) if unseen else 0.0
        revival = max(map(self._false_revival, self.families, fits), default=0.0)
        return np.where(self.readout.present, SAFETY * (np.max(estimates, axis=0) + unseen * gains) + revival, 0.0)

    # The lines

    def _strengths(self) -> tuple[Reals, Reals]:
        """Return the strength of each monomer and of each exciton in each signal, S × N."""
        probes, starts, states = self.readout.probes, self.readout.starts, self.basis.states
        return (probes * starts).sum(axis=1), ((probes @ states) * (starts @ states)).sum(axis=1)

    @cached_property
    def _occupations(self) -> Reals:
        """The weight with which the dipole strength of each exciton counts."""
        return np.ones(self.basis.sites)

    def _least_relaxation(self, widths: Reals) -> float:
        """Coupling gives a width to a line that a monomer has as a delta peak. A tenth of the least one is safe."""
        if not self.basis.is_coupled:
            return 0.0
        lifetime = self.step * np.exp(-widths.clip(0)).sum(axis=1).max()
        return float(1 / lifetime - 1 / (self.step * self.count)) / 10

    @cached_property
    def _fixed(self) -> LineShapes:
        """The line shapes of all that needs no fit: given exponentials, the disorder, and what is common."""
        basis, channels = self.basis, self.basis.channels
        given = {exponents: exponents.lineshape(self.step, self.count) for exponents in set(channels.given)}
        shapes = np.array([given[exponents] for exponents in channels.given])
        shapes += np.outer(channels.variances, self.times**2 / 2)
        general = list(zip(channels.operators, shapes[basis.sites :], strict=True))
        common = joined([given_among(channels.common), *map(self.exact_of, basis.common)])
        common_shape = common.lineshape(self.step, self.count) + channels.common_variance * self.times**2 / 2
        general.append((basis.identity, common_shape))
        return LineShapes(shapes[: basis.sites], [(basis.coupling(each), g) for each, g in general if g.any()])

    def _spread(self, shapes: Sequence[Complexes], drift_shape: Complexes | None = None) -> LineShapes:
        """Hand the g(t) of each family, and that of a drift, to the channels in which they act."""
        basis, general = self.basis, []
        local = np.zeros((basis.sites, self.count), complex)
        for family, shape in zip(self.families, shapes, strict=True):
            if family.operators is None:
                local[family.sites] = np.outer(family.factors, shape)
            else:
                general.append((basis.coupling(family.operators), shape))
        if drift_shape is not None:
            variances = basis.channels.site_variances
            local += np.outer(variances[: basis.sites], drift_shape)
            for operators, variance in zip(basis.channels.operators, variances[basis.sites :], strict=True):
                if variance:
                    general.append((basis.coupling(operators), variance * drift_shape))
        return LineShapes(local, general)

    @cached_property
    def _propagators(self) -> tuple[Complexes, Complexes]:
        """exp(iE_k t) of each exciton and the bare G_nn(t) of each site, at all times but the last."""
        phases = np.exp(1j * np.outer(self.basis.levels, self.times[:-1]))
        return phases, real_matmul(self.basis.shares, phases.conj())

    def _cumulants(self, shapes: LineShapes, fits: Sequence[Exponents] = ()) -> tuple[Complexes, Complexes]:
        """Return −ln c(t) of each monomer and each exciton. The `shapes` come from these `fits`, or are exact."""
        basis, (phases, returns) = self.basis, self._propagators
        monomers = shapes.local.copy()
        kernels = real_matmul(basis.shares.T, _second_differences(shapes.local) * returns)
        for coupling, shape in shapes.general:
            kernels += _second_differences(shape) * real_matmul(coupling.overlaps, phases.conj())
            monomers += np.outer(coupling.strengths, shape)
        excitons = np.zeros_like(monomers)
        excitons[:, 1:] = (kernels * phases).cumsum(axis=1).cumsum(axis=1)
        monomers += self._fading + 1j * np.outer(np.diag(self.job.aggregate.hamiltonian) - self.centre, self.times)
        excitons += self._fading + 1j * np.outer(basis.levels, self.times)
        return monomers, excitons

    # The errors

    @property
    def _band(self) -> Reals:
        return np.linspace(-self.reach, self.reach, self.count)

    @cached_property
    def _band_spectra(self) -> Complexes:
        return self.excitons.spectra(self.step, self._band)

    def _exciton_errors(self, fitted: Lines) -> list[Reals]:
        """Return the error of the second surrogate at the job's frequencies, and what may leak in from the band."""
        spectra = fitted.spectra(self.step, np.concatenate([self.frequencies, self._band]))
        inside, band = np.split(spectra, [len(self.frequencies)], axis=1)
        light = np.abs(self._band_spectra[self.readout.lead].real)
        outside = (self._band < self.frequencies.min()) | (self._band > self.frequencies.max())
        leakage = max(LEAKAGE, NARROW_LEAKAGE * float(light[outside].sum() / (light.sum() + TINY)) ** 2)
        band_sizes = self.readout.sizes(self._band_spectra, elsewhere=True)
        return [
            HIGHER_ORDERS * np.abs(inside - self.spectra[1]).sum(axis=1) / self.sizes,
            leakage * np.abs(band - self._band_spectra).sum(axis=1) / band_sizes,
        ]

    @cached_property
    def _first_order(self) -> FirstOrder:
        return FirstOrder(self, self._occupations)

    def _false_revival(self, family: Family, fit: Exponents) -> float:
        """Return how far the |c(t)| of a fitted monomer rises again after the last time, by a revival or by growth."""
        last_quarter = slice(-self.count // 4, None)
        broadening = _broadening(self.job, self.times)
        exact_end = (self.monomers.cumulants[family.sites].real - self._fading + broadening)[:, last_quarter].min()
        # The disorder goes on as a Gaussian, and all other baths at the rate that they have had so far.
        others = self._fixed.local[:, -1].real + sum(each.strengths * g[-1].real for each, g in self._fixed.general)
        for other, shape in zip(self.families, self.shapes, strict=True):
            if other is not family:
                others[other.sites] += other.factors * shape[last_quarter].real.min()
        gaussians = self.basis.disorder[family.sites] ** 2 / 2
        rate = (others[family.sites] - gaussians * self.times[-1] ** 2).min() / self.times[-1] + self._relaxation
        kinds_of_site = np.unique(np.column_stack([family.factors, gaussians]), axis=0)
        highest = 0.0
        for stretch in STRETCHES:
            later = slice(self.count // stretch, None)
            times = stretch * self.times[later]
            fitted = fit.lineshape(stretch * self.step, self.count)[later].real
            fading = kinds_of_site @ np.array([fitted, times**2]) + rate * times + _broadening(self.job, times)
            highest = max(highest, float(decay(fading.min())))
        return max(highest - REVIVAL * math.exp(-max(exact_end, 0.0)), 0.0)


class FirstOrder:
    """The third surrogate: the change G δΣ G of the signals, at every few of the job's frequencies."""

    def __init__(self, surrogate: Surrogate, occupations: Reals) -> None:
        basis, readout, points = surrogate.basis, surrogate.readout, len(surrogate.frequencies)
        diagonal = [operators.coarse for operators in basis.channels.operators if operators.is_diagonal]
        stride = basis.sites * points // MOST_MIXED
        general_stride = max(map(len, diagonal), default=0) * basis.sites * points // MOST_MIXED
        self._stride = 1 + max(stride, min(general_stride, points // FEWEST_MIXED))
        self._step, self._frequencies = surrogate.step, surrogate.frequencies[:: self._stride]
        self._states, self._probes, self._amplitudes = basis.states, readout.probes, np.sqrt(occupations)
        self._green = replace(surrogate.excitons, strengths=np.eye(basis.sites)).spectra(self._step, self._frequencies)
        self._starts = self._solved(readout.starts)
        self._local = np.array([(self._solved(probes) * self._starts).sum(axis=0) for probes in readout.probes])
        self._general: dict[ExcitonCoupling, Complexes] = {}
        self._exciton_lines = decay(surrogate.excitons.cumulants[:, :-1])
        self._site_lines = real_matmul(basis.shares, self._exciton_lines)

    def change(self, changes: LineShapes) -> Reals:
        """Return Σ_ω |δS| of each signal, for these changes of the line shapes."""
        total = (self._local * self._self_energy(changes.local, self._site_lines)).sum(axis=1)
        for coupling, shape in changes.general:
            if coupling not in self._general:
                probes = np.array([self._solved(probes) for probes in self._probes])
                self._general[coupling] = coupling.responses(probes, self._starts)
            total += (self._general[coupling] * self._self_energy(shape, self._exciton_lines)).sum(axis=1)
        return np.asarray(self._stride * np.abs(total).sum(axis=1))

    def _solved(self, vectors: Reals) -> Complexes:
        """Apply the Green function to each of the vectors, which gives vectors × sites × frequencies."""
        states = self._states
        return np.array([real_matmul(states * (vector @ states * self._amplitudes), self._green) for vector in vectors])

    def _self_energy(self, shapes: Complexes, lines: Complexes) -> Complexes:
        return coarse_fourier(_second_differences(shapes) * lines, self._step, self._frequencies) / self._step


def _broadening(job: Job, times: Reals) -> Reals:
    """Return −ln of the factor by which the job's broadenings multiply c(t)."""
    return job.spectrum.lorentzian_fwhm / 2 * times + (job.spectrum.gaussian_fwhm / FWHM_PER_SIGMA * times) ** 2 / 2


def _steps_to_last_revival(basis: ExcitonBasis, most: int, decayed: float) -> int:
    """Return a power of two that includes the last revival of any monomer's c(t). Only a peaked J causes any."""
    job, families = basis.job, [*basis.families, *basis.common]
    peaked = [family for family in families if family.peaks]
    if not peaked:
        return FEWEST_STEPS
    times, over = basis.step * np.arange(most), -math.log(decayed)
    broadening = _broadening(job, times) + (basis.disorder.min() * times) ** 2 / 2 / basis.sites
    count = max(int(np.sum(broadening < over)), 2)
    fading = np.tile(broadening[:count], (basis.sites, 1))
    for family in families if job.is_general else peaked:  # Only a general bath gives a site several families.
        exact = exact_exponents(family.densities, job.bath.temperature, basis.step * count, basis.reach)
        fading[family.sites] += np.outer(family.factors, exact.lineshape(basis.step, count).real)
    last = max(int(np.flatnonzero(fading[family.sites].min(axis=0) < over)[-1]) for family in peaked)
    return 1 << (max(int(last / UNTAPERED), FEWEST_STEPS) - 1).bit_length()


def _second_differences(shapes: Complexes) -> Complexes:
    """Those of g are the step times the integrals of α against hat functions, which are finite even if α(0) is not."""
    return np.diff(np.diff(shapes), prepend=0)


def _ends(cumulants: Complexes) -> Reals:
    """Return the largest |c(t)| of each line in the last quarter of the times."""
    return np.exp(-cumulants[:, -cumulants.shape[1] // 4 :].real.min(axis=1).clip(0))


def _remainder(lines: Lines) -> float:
    """Return the largest share of any signal's strength that is left in the last quarter of the times."""
    strengths = np.abs(lines.strengths)
    return float((strengths @ _ends(lines.cumulants) / np.maximum(strengths.sum(axis=1), TINY)).max())
