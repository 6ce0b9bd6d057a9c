"""What a fit costs in the spectrum, from two stand-ins for the aggregate that need no hierarchy.

One is the uncoupled monomers, c_n(t) = exp(−iε_n t − g_n(t)), which is exact at any strength of the bath. The other is
the excitons in the second-order cumulant expansion, c_k(t) = exp(−iE_k t − G_k(t)) with

    G_k(t) = Σ_nl u_nk² u_nl² ∫₀^t (t − τ) α_n(τ) exp(i(E_k − E_l)τ) dτ,

which has exchange narrowing, the rates at the gaps, CD and LD. Both are taken with the exact and the fitted bath, under
the job's broadening and at its frequencies. A comparison costs N² products for each time step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.aggregate.signals import signals_of
from hpc_hops.bath.densities import Exponentials
from hpc_hops.bath.exact import exact_exponents, longest_horizon
from hpc_hops.bath.exponents import Exponents
from hpc_hops.bath.families import Family, given_exponents
from hpc_hops.bath.grid import FWHM_PER_SIGMA, extent_of
from hpc_hops.job.model import Job

DECAYED = 1e-4
LASTING = 1e-2
LOOK_AHEAD = 2**13
MOST_STEPS = 2**15
MOST_VALUES = 2**21
SAFETY = 1.5


@dataclass(frozen=True, eq=False)
class Lines:
    """Signal s is the transform of Σ_k strengths[s, k] exp(−phases[k, t]). Those marked `lasting` outlive the grid."""

    strengths: np.ndarray
    phases: np.ndarray
    lasting: np.ndarray


class Proxy:
    """The stand-in spectra of a job with its exact baths, on `count` times that are `step` apart.

    `frequencies` are the job's, less the centre of the band; `reach` is the largest frequency that matters; `exact`
    and `shapes` are α and g of each family; `sizes` is Σ_ω |S| of each signal. `blind` says that a table reaches
    so far beyond the spectrum that its α cannot be followed while the lines last; every error is then at least 1.
    """

    def __init__(self, job: Job, families: Sequence[Family]) -> None:
        self.job, self.families, self.signals = job, families, signals_of(job)
        levels, states = np.linalg.eigh(job.aggregate.hamiltonian)
        self.centre = (levels[0] + levels[-1]) / 2
        self.levels, self.shares = levels - self.centre, states**2
        self.frequencies = job.spectrum.frequencies - self.centre
        self._given = given_exponents(job.bath, job.aggregate.sites)
        self.reach = self._reach()
        self.step = math.pi / (2 * self.reach)
        probes, starts = self.signals.probes, self.signals.starts
        strengths = (probes * starts).sum(axis=1), ((probes @ states) * (starts @ states)).sum(axis=1)
        horizon = longest_horizon(density for family in families for density in family.densities)
        most = int(min(MOST_STEPS, max(2048, MOST_VALUES // len(levels)), max(horizon / (4 * self.step), 128)))
        self.count = min(self._monomer_steps(min(LOOK_AHEAD, most)), most)
        while True:
            self._sample()
            monomers, excitons = self._phases(self.shapes)
            # Coupling gives a width to a line that a monomer has as a delta peak. A tenth of the least is safe.
            self._relaxation = max(excitons[:, -1].real.min() - self.window(self.times[-1]), 0) / self.times[-1] / 10
            pairs = list(zip(strengths, (monomers + self._relaxation * self.times, excitons), strict=True))
            ends = [np.exp(-phases[:, -self.count // 4 :].real.min(axis=1).clip(0)) for _, phases in pairs]
            left = max(_mean(end, weights) for end, weights in zip(ends, strengths, strict=True))
            if left < 10 * DECAYED or self.count >= most:
                break
            self.count = min(2 * self.count, most)
        self.monomers, self.excitons = (Lines(*pair, end > LASTING) for pair, end in zip(pairs, ends, strict=True))
        self.blind = bool(horizon / (4 * self.step) < 1024 and left > LASTING)
        self.spectra = [self._spectra(lines, lines.phases) for lines in (self.monomers, self.excitons)]
        self.sizes = self.signals.sizes(self.spectra[1])

    def fitted_spectra(self, fits: Sequence[Exponents]) -> list[np.ndarray]:
        """The S × F responses of the monomers and of the excitons, with one fit for each family."""
        monomers, excitons = self._phases([fit.lineshape(self.step, self.count) for fit in fits])
        monomers += self._relaxation * self.times
        return [self._spectra(self.monomers, monomers), self._spectra(self.excitons, excitons)]

    def errors(self, fits: Sequence[Exponents]) -> np.ndarray:
        """The relative error that `fits` leave in each signal.

        The change is measured by its modulus, dispersion included, which has no zeros for a stand-in to hit by luck.
        """
        monomers, excitons = (
            np.abs(new - old).sum(axis=1) for new, old in zip(self.fitted_spectra(fits), self.spectra, strict=True)
        )
        worse = np.maximum(
            monomers / np.maximum(self.sizes, self.signals.sizes(self.spectra[0])), excitons / self.sizes
        )
        late = max((self._late_signal(*pair) for pair in zip(self.families, fits, strict=True)), default=0.0)
        errors = SAFETY * worse + late + self.blind
        return np.where(self.signals.probes.any(axis=(1, 2)), errors, 0.0)

    def window(self, times: np.ndarray) -> np.ndarray:
        """The exponent of the job's broadening."""
        spectrum = self.job.spectrum
        return spectrum.lorentzian_fwhm / 2 * times + (spectrum.gaussian_fwhm / FWHM_PER_SIGMA * times) ** 2 / 2

    def _reach(self) -> float:
        baths = {family.densities for family in self.families}
        baths |= {(part.density,) for part in self.job.bath.parts if isinstance(part.density, Exponentials)}
        extents = [extent_of(densities, self.job.bath.temperature) for densities in baths]
        sidebands = max((max(-extent.low, extent.high) for extent in extents), default=0.0)
        broadening = 4 * (self.job.spectrum.lorentzian_fwhm + self.job.spectrum.gaussian_fwhm + self._disorder().max())
        edge = self.levels[-1]
        return float(max(np.abs(self.frequencies).max(), 2 * edge, edge + sidebands + broadening)) or 1.0

    def _disorder(self) -> np.ndarray:
        disorder = self.job.disorder
        return np.zeros(len(self.levels)) + (0.0 if disorder is None else disorder.site_fwhm / FWHM_PER_SIGMA)

    def _monomer_steps(self, most: int) -> int:
        """Enough steps to include the last revival of any monomer's c(t), which only a peaked J can cause."""
        window = self.window(self.step * np.arange(most))
        window = window[: max(int(np.sum(window < -math.log(DECAYED))), 2)]
        needed = 128
        for family in self.families:
            if family.peaks:
                exact = exact_exponents(family.densities, self.job.bath.temperature, self.step * len(window))
                decay = family.factors.min() * exact.lineshape(self.step, len(window)).real + window
                needed = max(needed, int(np.flatnonzero(decay < -math.log(DECAYED))[-1]) * 4 // 3)
        return 1 << (needed - 1).bit_length()

    def _sample(self) -> None:
        """Everything that depends on the number of steps and not on the fit."""
        self.times = self.step * np.arange(self.count)
        temperature = self.job.bath.temperature
        self.exact = [exact_exponents(family.densities, temperature, 4 * self.times[-1]) for family in self.families]
        self.shapes = [exact.lineshape(self.step, self.count) for exact in self.exact]
        shapes = {given: given.lineshape(self.step, self.count) for given in set(self._given)}
        self._fixed = np.array([shapes[given] for given in self._given])
        self._fixed += np.outer(self._disorder(), self.times) ** 2 / 2
        self._turns = np.exp(1j * np.outer(self.levels, self.times))
        self._returns = _real_times(self.shares, self._turns.conj())
        self._taper = np.sin(np.pi / 2 * np.minimum(4 * np.arange(self.count)[::-1] / self.count, 1)) ** 2
        self._taper[0] = 0.5

    def _phases(self, shapes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """−ln c(t) of each monomer and each exciton.

        Second differences of g are the moments of α against hat functions, so a singular α(0) does no harm.
        """
        sites = self._fixed.copy()
        for family, shape in zip(self.families, shapes, strict=True):
            sites[family.sites] += np.outer(family.factors, shape)
        moments = np.diff(np.diff(sites, axis=1), axis=1, prepend=0) * self._returns[:, :-1]
        excitons = np.zeros_like(sites)
        excitons[:, 1:] = (_real_times(self.shares.T, moments) * self._turns[:, :-1]).cumsum(axis=1).cumsum(axis=1)
        window = self.window(self.times)
        sites += window + 1j * np.outer(np.diag(self.job.aggregate.hamiltonian) - self.centre, self.times)
        excitons += window + 1j * np.outer(self.levels, self.times)
        return sites, excitons

    def _spectra(self, lines: Lines, phases: np.ndarray) -> np.ndarray:
        """The transform at the job's frequencies. A lasting line goes on as the exponential that it ends in."""
        signal = _real_times(lines.strengths, _decay(phases))
        spectra = np.zeros((len(signal), len(self.frequencies)), complex)
        late = self.times[self.count // 2 :]
        weights = np.hanning(len(late))
        for line in np.flatnonzero(lines.lasting):
            rate, offset = np.polyfit(late, phases[line, self.count // 2 :], 1, w=weights)
            rate = complex(max(abs(rate.real), 1e-9 * self.reach), rate.imag)
            strengths = lines.strengths[:, line] * _decay(np.array(offset))
            signal -= np.outer(strengths, np.exp(-rate * self.times))
            spectra += np.outer(strengths, self.step / 2 / np.tanh((rate - 1j * self.frequencies) * self.step / 2))
        size = 8 * self.count
        values = np.fft.ifft(signal * self._taper, size) * size * self.step
        places = self.frequencies * self.step * size / (2 * np.pi)
        below = np.floor(places).astype(int)
        return spectra + values[:, below] + (values[:, below + 1] - values[:, below]) * (places - below)

    def _late_signal(self, family: Family, fit: Exponents) -> float:
        """How far a fitted monomer's |c(t)| rises again after the end of the grid: a false revival, or growth."""
        end = self.monomers.phases[family.sites, -self.count // 4 :].real.min()
        worst = 0.0
        for stretch in (4, 32):
            times = stretch * self.times[self.count // stretch :]
            shape = fit.lineshape(stretch * self.step, self.count)[self.count // stretch :].real
            floor = self._fixed[family.sites, -1].real.min() * times / self.times[-1] + self.window(times)
            floor += self._relaxation * times
            decay = np.minimum(shape, family.factors.min() * shape) + floor
            worst = max(worst, float(_decay(decay.min())))
        return max(worst - 3 * math.exp(-max(end, 0.0)), 0.0)


def _real_times(real: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A real matrix times a complex one, at the cost of a real product."""
    return (real @ np.ascontiguousarray(values).view(float)).view(complex)


def _decay(phases: np.ndarray) -> np.ndarray:
    return np.exp(-np.where(phases.real < -20, -20, phases))


def _mean(values: np.ndarray, strengths: np.ndarray) -> float:
    """The largest of the signals' weighted means of `values` over the lines."""
    return float((np.abs(strengths) @ values / np.maximum(np.abs(strengths).sum(axis=1), 1e-300)).max())
