"""Detailed balance as a constraint on the fit. Emission needs α(t − iu) for all 0 ≤ u ≤ β, and not only at real times.

To its residuals at real times, the misfit adds six kinds. A stretch of imaginary time u that a thermal state spends on
another exciton feels the energy Q(u) = ∫₀^u α(−iv) dv and the dressing D(u) = ∫₀^u v α(−iv) dv.

| residuals | act on |
|---|---|
| λ | The Stokes shift |
| ∫₀^β (1 − v/β) α(−iv) dv, which is λ too | The phases with which the excitons add up |
| Q(u) | The excitons' energies, and so their populations |
| D(u) | How far the bath mixes them |
| Q(u) with α moved on by t′, and integrated up to t | The sidebands, through that mixing |
| D(u) with α moved on by t | The sidebands that a dark exciton borrows from bright ones |
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.balance import balanced, halves_of, inverse_of, mean_decay, mean_ramp_decay, partners_of
from hpc_hops.bath.fit.constraint import FASTEST, Constraint
from hpc_hops.bath.fit.misfit import Misfit, misfit_of
from hpc_hops.bath.surrogate.emission import EmissionSurrogate
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.model.exponents import Exponents

# The Im w of a pair is at least this times its Re w. Nearer the real axis large prefactors cancel, and a quantum
# oscillates in imaginary time for longer than it takes to fade.
LEAST_SLOPE = 0.5
SLOWEST = 0.05  # No |w| is below this share of the resolution, which bounds the time of the propagation to T = 0.
FASTEST_REAL = 0.8 * math.pi  # A real rate stays below this multiple of T, since at πT its Re p turns negative.


@dataclass(frozen=True)
class DetailedBalance(Constraint):
    """α(t − iβ) = conj α(t) at the bath's `temperature`: the exponents are pairs, or real rates with a fixed phase."""

    temperature: float

    base_load: ClassVar[float] = 0.3  # Without this, a weak and cold bath would cost least with no exponents at all.
    growth_weight: ClassVar[float] = 0.0  # The phases are not free, so a penalty on them would only cost exponents.
    allows_pade: ClassVar[bool] = False

    def misfit(self, surrogate: Surrogate, index: int, share: float) -> Misfit:
        assert isinstance(surrogate, EmissionSurrogate)
        plain = misfit_of(surrogate, index, share)
        excursions = surrogate.excursions(index, plain.resolution)
        lengths, sensitivity = excursions.lengths, excursions.sensitivity
        # The roots make the norm of the residuals a bound on the sum over the lengths.
        mixing = np.sqrt(excursions.mixing * excursions.mixing.sum())
        borrowing = np.sqrt(excursions.borrowing * excursions.borrowing.sum())
        time_weights = plain.weights[: len(plain.times)]
        stokes = 2 * np.linalg.norm(time_weights * plain.times) + sensitivity
        weights = [np.array([stokes, sensitivity]), sensitivity * mixing, mixing]
        # Each real time is paired with one of the imaginary lengths in turn, since all pairs would be too many.
        if len(lengths):
            for each in (2 * mixing, borrowing):
                weights.append(math.sqrt(len(lengths)) * time_weights * np.resize(each, len(time_weights)))
        misfit = BalancedMisfit(
            **vars(plain), temperature=self.temperature, lengths=lengths, thermal_weights=np.concatenate(weights)
        )
        return misfit.with_target(plain.target, surrogate.exact[index], surrogate.families[index].reorganization)

    def independent(self, exponents: Exponents) -> Exponents:
        return halves_of(exponents)

    def completed(self, terms: Exponents) -> Exponents:
        return balanced(terms, self.temperature)

    def completed_like(self, terms: Exponents, before: Exponents, temperature: float) -> Exponents:
        if not temperature:
            return terms
        # Each exponent is a half, the partner of one, or both.
        partners, w = partners_of(terms, temperature), before.rates
        half = np.abs(halves_of(before).rates - (w.real + 1j * np.abs(w.imag))[:, None]).argmin(axis=1)
        prefactors = (w.imag >= 0) * terms.prefactors[half] + (w.imag <= 0) * partners.prefactors[half]
        return Exponents(prefactors, np.where(w.imag < 0, partners.rates[half], terms.rates[half]))

    def multiplicities(self, rates: Complexes) -> Reals:
        return np.where(rates.imag == 0, 1.0, 2.0)

    def seeds(self, rates: Complexes, misfit: Misfit) -> Complexes:
        reals = rates[rates.imag == 0]
        seeds = np.concatenate([rates[rates.imag > 0], reals * (1 / 2 + 2j), reals if self.temperature else []])
        return self.clipped(seeds, seeds, misfit)

    def directions(self, rates: Complexes, resolution: float) -> Complexes:
        faster, shift = super().directions(rates, resolution)
        paired = rates.imag > 0
        return np.array([faster * (1 + 1j * LEAST_SLOPE * paired), shift * paired])

    def clipped(self, rates: Complexes, before: Complexes, misfit: Misfit) -> Complexes:
        """A pair stays a pair, and a real rate stays real."""
        slowest, fastest = SLOWEST * misfit.resolution, FASTEST * misfit.reach
        decay = np.minimum(np.maximum(rates.real, 0), fastest)
        frequency = np.minimum(np.maximum(rates.imag, LEAST_SLOPE * decay + slowest), fastest + slowest)
        real = np.minimum(np.maximum(decay, slowest), FASTEST_REAL * self.temperature)
        return np.where(before.imag > 0, decay + 1j * frequency, real)


@dataclass(frozen=True, eq=False)
class BalancedMisfit(Misfit):
    """The misfit with residuals at complex times, which have the `thermal_weights`, for excursions of these `lengths`.

    A column stands for a half together with its partner.
    """

    temperature: float
    lengths: Reals
    thermal_weights: Reals

    def columns(self, rates: Complexes) -> Reals:
        real_times = self._real_time_values(np.concatenate([rates, rates.conj()]))
        own, partners = self._thermal_values(rates)
        own = np.hstack([real_times[: len(rates)], own])
        factors = _imaginary_time_decay(rates[:, None], inverse_of(self.temperature)).conj()
        partners = np.hstack([real_times[len(rates) :] * factors, partners])
        return np.concatenate([own + partners, 1j * (own - partners)]).view(float).T

    def values(self, exponents: Exponents) -> Reals:
        return np.concatenate([super().values(exponents), self._thermal_sum(exponents).view(float)])

    def unseen_size(self, exponents: Exponents) -> float:
        """The surrogate shows only the residuals of real times, and the Stokes shift."""
        misses = self._thermal_sum(exponents) - self.target.view(complex)[len(self.weights) :]
        return float(np.linalg.norm(misses[1:]))

    def for_bath(self, exact: Exponents, reorganization: float, temperature: float) -> Self:
        return replace(self, temperature=temperature).with_target(super().values(exact), exact, reorganization)

    def with_target(self, real_times: Reals, exact: Exponents, reorganization: float) -> Self:
        """Return the misfit for a bath that has these values at `real_times`."""
        thermal = self._thermal_sum(exact)
        thermal[:2] = self.thermal_weights[:2] * reorganization
        return replace(self, target=np.concatenate([real_times, thermal.view(float)]))

    def _thermal_sum(self, exponents: Exponents) -> Complexes:
        total = np.zeros(len(self.thermal_weights), complex)
        for prefactors, rates in halves_of(exponents).blocks():
            own, partners = self._thermal_values(rates)
            total += prefactors @ own + prefactors.conj() @ partners
        return total

    def _thermal_values(self, rates: Complexes) -> tuple[Complexes, Complexes]:
        """Return the residuals of the table above for these halves and for their partners, as rates × residuals."""
        w, u, beta = rates[:, None], self.lengths, inverse_of(self.temperature)
        t = self.times if len(u) else self.times[:0]
        turns = np.arange(len(t)) % max(len(u), 1)
        energy, dressing = u * mean_decay(-1j * w * u), u**2 * mean_ramp_decay(-1j * w * u)
        integrated, remaining = t * mean_decay(w * t), np.exp(-w * t)
        if self.temperature:
            whole, late = beta * mean_decay(-1j * w * beta), beta * mean_ramp_decay(-1j * w * beta)
        else:
            whole, late = 1j / w, np.zeros_like(w)

        def stacked(phase: Complexes, q: Complexes, d: Complexes) -> Complexes:
            values = np.hstack([whole / 2, phase, q, d, integrated * q[:, turns], remaining * d[:, turns]])
            return np.asarray(self.thermal_weights * values)

        back = _imaginary_time_decay(w, beta - u)
        partners = stacked(late, back * energy, back * (u * energy - dressing))
        return stacked(whole - late, energy, dressing), partners.conj()


def _imaginary_time_decay(rates: Complexes, lengths: Reals | float) -> Complexes:
    """Return exp(iwu), which is what is left of exp(−wt) at t = −iu. The length u may be infinite."""
    finite = np.isfinite(lengths)
    return np.asarray(np.exp(1j * rates * np.where(finite, lengths, 0.0)) * finite)
