"""The route `fit = "spectral-density"`: J as a sum of odd rational functions, and Padé's coth.

Drude and Brownian parts are rational already. Any other J is fitted, after Ritschel and Eisfeld (JCP 141, 094101), by

    J(ω) ≈ ω^n Π_i 1/(ω² + a_i²) · Σ_j c_j / |ω² + w_j²|²,

where n is the largest odd number, up to 5, that does not exceed the power of J at small ω, and i runs to (n − 1)/2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.bath.exact import ringing
from hpc_hops.bath.exponents import Exponents, joined
from hpc_hops.bath.families import Family
from hpc_hops.bath.misfit import Misfit
from hpc_hops.bath.pade import Coth, Rational, oscillator_rates, pade_exponents, rational_terms

MOST_PADE_TERMS = 48
MOST_PEAKS = 32
NUDGE = 1e-6


def pade_fits(
    family: Family, misfit: Misfit, temperature: float, terms: int | None, share: float
) -> Iterator[Exponents]:
    """Ever better fits. With `terms` given, each has exactly that many Padé terms."""
    known = [term for density in family.densities for term in rational_terms(density) or []]
    others = [density for density in family.densities if rational_terms(density) is None]
    sharp = ringing(family.modes[:, family.modes[1] == 0], temperature)
    spread = min(0.02, math.sqrt(share) / 10)

    def expanded(rational: Sequence[Rational], count: int) -> Exponents:
        if not rational:
            return sharp
        choices = [temperature] if temperature else []
        if terms is None or not temperature:
            # N terms hold up to about N²T. Where that is too little, as at T = 0, a warmer bath is the better fit.
            warmer = misfit.reach / (count + 1) ** 2 * 2.0 ** np.arange(-6, 1)
            choices += list(warmer[warmer > 2 * temperature])
        return min(
            (joined([sharp, pade_exponents(rational, Coth(t, count), spread)]) for t in choices), key=misfit.size
        )

    counts = [*range(12), *range(12, 24, 2), *range(24, MOST_PADE_TERMS + 1, 4)] if terms is None else [terms]
    if not others:
        yield from (expanded(known, count) for count in (counts if known else [0]))
        return
    coth = Coth(max(temperature, misfit.reach / (4 * MOST_PADE_TERMS**2)), MOST_PADE_TERMS)
    target = misfit.target - misfit.rows(joined([sharp, pade_exponents(known, coth)]))
    power = 2 * int((min(5.0, *(density.low_power for density in others)) - 1) // 2) + 1
    scales = np.array([density.scales for density in others])
    model = PeakModel(
        misfit, coth, misfit.columns(coth.rates + 0j)[0], target, max(power, 1), scales.min(), scales.max()
    )
    start = 0
    for peaks, level in model.fits():
        while misfit.size(fit := expanded(known + peaks, counts[start])) > 1.3 * level and start < len(counts) - 1:
            start += 1
        yield fit


@dataclass(frozen=True, eq=False)
class PeakModel:
    """The rational form, fitted to the rows `target` of a misfit by variable projection.

    Its parameters are ln a_1, and then ln ω₀ and ln(γ/ω₀) of each peak, whose rates are those of a Brownian oscillator.
    J has its structure between `bottom` and `top`. With a power above 1 no pole comes far below `bottom`, where it
    would undo that power.
    """

    misfit: Misfit
    coth: Coth
    coth_columns: np.ndarray
    target: np.ndarray
    power: int
    bottom: float
    top: float

    def fits(self) -> Iterator[tuple[list[Rational], float]]:
        """One more peak each time, with the misfit that is left."""
        top = min(3 * self.top, 2 * self.misfit.reach)
        width = max(min(self.misfit.resolution, top / 20), top / 200)
        seeds = [(centre, ratio) for centre in np.geomspace(top / 3000, top, 24) for ratio in (0.7, 1.7, 5)]
        seeds += [(centre, wide / centre) for wide in (width, 4 * width) for centre in np.arange(wide, top, wide)]
        starts, parameters = np.log(seeds), np.log([self.bottom * self.top]) / 2
        level = float(np.linalg.norm(self.target))
        residual, basis = _real(self.target), np.zeros((2 * len(self.target), 0))
        for _ in range(MOST_PEAKS):
            columns = self.columns(np.append(parameters[0], starts))
            columns /= np.linalg.norm(columns, axis=0)
            novel = columns - basis @ (basis.T @ columns)
            gains = (residual @ novel) ** 2 / ((novel**2).sum(axis=0) + 1e-6)
            parameters, heights = self._polish(np.append(parameters, starts[gains.argmax()]), level / 30)
            columns = self.columns(parameters)
            residual, basis = _real(self.target) - columns @ heights, np.linalg.qr(columns)[0]
            level = float(np.linalg.norm(residual))
            yield self.terms(parameters, heights), level

    def terms(self, parameters: np.ndarray, heights: np.ndarray) -> list[Rational]:
        """Each height is the λ that its peak would have without the factors ω² / (ω² + a_i²)."""
        knees = np.exp(parameters[0]) * np.array([1.0, 2.0])[: self.power // 2]
        terms = []
        for (centre, ratio), height in zip(np.exp(parameters[1:]).reshape(-1, 2), heights, strict=True):
            rates = np.append(oscillator_rates(centre, centre * ratio), knees)
            terms.append(Rational(2 / np.pi * height * centre**3 * ratio, self.power, rates))
        return terms

    def columns(self, parameters: np.ndarray) -> np.ndarray:
        """The real rows of each peak at height 1."""
        terms = self.terms(parameters, np.ones(len(parameters) // 2))
        own, thermal = (np.array(values) for values in zip(*map(self.coth.residues, terms), strict=True))
        columns = self.misfit.columns(np.concatenate([term.rates for term in terms]))[0].reshape(-1, *own.shape)
        return _real((columns * own).sum(axis=2) + self.coth_columns @ thermal.T)

    def _polish(self, parameters: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """A ridge, worth `level` when the peaks are as large as their sum, keeps the heights from cancelling."""
        from scipy.optimize import least_squares

        count = len(parameters) // 2
        target = np.append(_real(self.target), np.zeros(count))
        ridge = level / np.linalg.norm(target)

        def solve(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            columns = self.columns(x)
            basis, triangle = np.linalg.qr(np.vstack([columns, np.diag(ridge * np.linalg.norm(columns, axis=0))]))
            return columns, basis, np.linalg.solve(triangle, target @ basis)

        def residual(x: np.ndarray) -> np.ndarray:
            basis = solve(x)[1]
            return (basis @ (target @ basis) - target) / level

        def jacobian(x: np.ndarray) -> np.ndarray:
            columns, basis, heights = solve(x)
            slopes = np.zeros((len(target), len(x)))
            for moved in (slice(0, 1), slice(1, None, 2), slice(2, None, 2)):
                nudged = x.copy()
                nudged[moved] += NUDGE
                change = (self.columns(nudged) - columns) * heights / (NUDGE * level)
                slopes[:-count, moved] = change if moved.start else change.sum(axis=1, keepdims=True)
            return slopes - basis @ (basis.T @ slopes)

        slowest, widest = (self.bottom / 8, 4.0) if self.power > 1 else (1e-6 * min(self.misfit.reach, self.top), 1e3)
        fastest = 20 * max(self.misfit.reach, self.bottom)
        low, high = np.log([[self.bottom / 4, *[slowest, 1e-5] * count], [fastest, *[fastest, widest] * count]])
        # Unequal margins, so that two parameters at a bound do not make a double pole.
        margins = 0.01 * np.sqrt(1 + np.arange(len(parameters)))
        start = parameters.clip(low + 2 * margins, high - 2 * margins)
        bounds = (low + margins, high - margins)
        found = least_squares(residual, start, jacobian, bounds, ftol=2e-3, x_scale=0.1, max_nfev=40).x
        return found, solve(found)[2]


def _real(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])
