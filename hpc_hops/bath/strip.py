"""A least-squares model of what one family's fit does to the emission, through α(t − iu) with 0 ≤ u ≤ β.

To the rows of a `Misfit`, which are those of real times, it adds six kinds. Of a thermal state's history, a stretch
of length u on another exciton feels Q(u) = ∫₀^u α(−iv) dv and D(u) = ∫₀^u v α(−iv) dv.

| rows | act on |
|---|---|
| λ | The Stokes shift |
| ∫₀^β (1 − v/β) α(−iv) dv, which is λ too | The phases with which the excitons add up |
| Q(u) | The excitons' energies, and so their populations |
| D(u) | How far the bath mixes them |
| Q(u) with α moved on by t′, and integrated up to t | The sidebands, through that mixing |
| D(u) with α moved on by t | The sidebands that a dark exciton borrows from bright ones |
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.bath.balance import faded, halves_of, inverse_of
from hpc_hops.bath.misfit import Misfit
from hpc_hops.model.exponents import Exponents

SERIES = 0.01  # Below this |z| the closed forms lose more digits than their series.


@dataclass(frozen=True, eq=False)
class Excursions:
    """Of the emitting excitons to higher ones, in groups of these `lengths` u.

    `mixing` says how likely each is, and `borrowing` how much emission it brings over all there is, for each unit of
    D. `sway` is how far a change of one exciton's energy moves the populations.
    """

    lengths: Reals
    mixing: Reals
    borrowing: Reals
    sway: float


class Strip:
    """‖own(w) p + partners(w) conj p − target‖ over the halves (p, w) is roughly the relative error of the emission."""

    def __init__(
        self, misfit: Misfit, excursions: Excursions, temperature: float, exact: Exponents, reorganization: float
    ) -> None:
        self.misfit, self.temperature, self._beta = misfit, temperature, inverse_of(temperature)
        lengths, mixing, borrowing = excursions.lengths, excursions.mixing, excursions.borrowing
        weights = misfit.weights[: len(misfit.times) * bool(len(lengths))]
        self._lengths, self._times = lengths[:, None], misfit.times[: len(weights), None]
        # The times take turns among the lengths. The roots make the norm a bound on the sum over those.
        self._turns = np.arange(len(weights)) % max(len(lengths), 1)
        mixing, borrowing = np.sqrt(mixing * mixing.sum()), np.sqrt(borrowing * borrowing.sum())
        stokes = 2 * np.linalg.norm(misfit.weights[: len(misfit.times)] * misfit.times) + excursions.sway
        timed = [np.sqrt(len(lengths)) * weights * each[self._turns] for each in (2 * mixing, borrowing)]
        self._weights = np.concatenate([[stokes, excursions.sway], excursions.sway * mixing, mixing, *timed])[:, None]
        self.target = self._target(misfit.target, exact, reorganization)

    def for_bath(self, temperature: float, exact: Exponents, reorganization: float) -> Strip:
        """The same rows, for a bath that is much like this one."""
        strip = copy.copy(self)
        strip.temperature, strip._beta = temperature, inverse_of(temperature)
        strip.target = strip._target(self.misfit.rows(exact), exact, reorganization)
        return strip

    def _target(self, real_times: Complexes, exact: Exponents, reorganization: float) -> Complexes:
        beyond = self._rows_beyond(halves_of(exact))
        beyond[:2] = self._weights[:2, 0] * reorganization
        return np.concatenate([real_times, beyond])

    def columns(self, rates: Complexes) -> tuple[Complexes, Complexes]:
        """Those of the halves, analytic in w, and those of their partners, analytic in conj w."""
        real = self.misfit.columns(np.concatenate([rates, rates.conj()]))[0]
        own, partners = self._columns_beyond(rates)
        mirror = real[:, len(rates) :] * faded(rates, self._beta).conj()
        return np.vstack([real[:, : len(rates)], own]), np.vstack([mirror, partners])

    def rows(self, exponents: Exponents) -> Complexes:
        return np.concatenate([self.misfit.rows(exponents), self._rows_beyond(halves_of(exponents))])

    def size(self, exponents: Exponents) -> float:
        return float(np.linalg.norm(self.rows(exponents) - self.target))

    def size_off_the_axis(self, exponents: Exponents) -> float:
        """Of the rows that no stand-in spectrum shows: all but those of real times and of λ."""
        misses = self._rows_beyond(halves_of(exponents)) - self.target[len(self.misfit.target) :]
        return float(np.linalg.norm(misses[1:]))

    def _rows_beyond(self, halves: Exponents) -> Complexes:
        total = np.zeros(len(self._weights), complex)
        for p, w in halves.blocks():
            own, partners = self._columns_beyond(w)
            total += own @ p + partners @ p.conj()
        return total

    def _columns_beyond(self, rates: Complexes) -> tuple[Complexes, Complexes]:
        u, t, turns = self._lengths, self._times, self._turns
        once, twice = u * rise(-1j * rates * u), u**2 * _ramp(-1j * rates * u)
        back = faded(rates, self._beta - u)
        risen, left = t * rise(rates * t), np.exp(-rates * t)
        whole = self._beta * rise(-1j * rates * self._beta) if self.temperature else 1j / rates

        late = self._beta * _ramp(-1j * rates * self._beta) if self.temperature else 0 * rates

        def stacked(free: Complexes, q: Complexes, d: Complexes) -> Complexes:
            return np.asarray(self._weights * np.vstack([whole / 2, free, q, d, risen * q[turns], left * d[turns]]))

        return stacked(whole - late, once, twice), stacked(late, back * once, back * (u * once - twice)).conj()


def rise(z: Numbers) -> Complexes:
    """∫₀¹ exp(−zx) dx."""
    small = np.abs(z) < SERIES
    series = 1 - z * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120)))
    return np.asarray(np.where(small, series, (1 - np.exp(-z)) / np.where(small, 1, z)))


def _ramp(z: Numbers) -> Complexes:
    """∫₀¹ x exp(−zx) dx."""
    small = np.abs(z) < SERIES
    series = 1 / 2 - z * (1 / 3 - z * (1 / 8 - z * (1 / 30 - z / 144)))
    return np.asarray(np.where(small, series, (1 - np.exp(-z) * (1 + z)) / np.where(small, 1, z) ** 2))
