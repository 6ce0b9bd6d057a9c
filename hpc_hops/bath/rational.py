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

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.exact import ringing
from hpc_hops.bath.families import Family
from hpc_hops.bath.misfit import Misfit
from hpc_hops.bath.pade import Coth, Rational, oscillator_rates, pade_exponents, rational_terms
from hpc_hops.model.exponents import Exponents, joined

MOST_PADE_TERMS = 48  # They hold up to some 2,000 T, and no hierarchy could take more.
MOST_PEAKS = 32  # Each costs two exponents.
NUDGE = 1e-6  # The step of the difference quotients, in parameters that are logarithms.
# Of Padé terms: each gains less than the last.
COUNTS = (*range(12), *range(12, 24, 2), *range(24, MOST_PADE_TERMS + 1, 4))
WARMER = 2.0 ** np.arange(-6, 1)  # The temperatures tried, over the one at which the terms just cover the reach.
# Parting close poles changes α by spread², which is to be a hundredth of the share.
MOST_SPREAD, SPREAD_MARGIN = 0.02, 10
HIGHEST_POWER = 5.0  # Of ω. Each further two would cost an exponent, for a part of J that is tiny.
PADE_SLACK = 1.3  # Terms are added until coth spoils the fit of J by no more than this factor.
# Broad seeds: so many centres over such a ratio of frequencies, each underdamped, nearly critical and overdamped.
SEED_CENTRES, SEED_SPAN, SEED_DAMPINGS = 24, 3000, (0.7, 1.7, 5)
COMB = (20, 200)  # Narrow seeds are as wide as the resolution, but have between so many teeth over the range of J.
KNOWN = 1e-6  # Keeps a seed that the fit has already from dividing by zero.
RIDGE = 30  # The ridge is worth the last misfit over this, so that it never stands in the way of the next.
HIGH_POWER_BOUNDS = (8, 4.0)  # The lowest centre is `bottom` over the first; the second is the largest γ/ω₀.
OHMIC_BOUNDS = (1e-6, 1e3)  # The same, with the first as a share of the reach: a sub-Ohmic J needs very slow peaks.
FASTEST, LEAST_DAMPING = 20, 1e-5  # The highest centre over the reach, and the least γ/ω₀. Beyond them nothing changes.
MARGIN = 0.01  # Between a parameter and its bound.
SEARCH = {"ftol": 2e-3, "x_scale": 0.1, "max_nfev": 40}  # A rough minimum will do, since the next peak moves it again.


def pade_fits(
    family: Family, misfit: Misfit, temperature: float, terms: int | None, share: float
) -> Iterator[Exponents]:
    """Ever better fits. With `terms` given, each has exactly that many Padé terms."""
    known = [term for density in family.densities for term in rational_terms(density) or []]
    others = [density for density in family.densities if rational_terms(density) is None]
    sharp = ringing(family.modes[:, family.modes[1] == 0], temperature)
    spread = min(MOST_SPREAD, math.sqrt(share) / SPREAD_MARGIN)

    def expanded(rational: Sequence[Rational], count: int) -> Exponents:
        if not rational:
            return sharp
        choices = [temperature] if temperature else []
        if terms is None or not temperature:
            # N terms hold up to about N²T. Where that is too little, as at T = 0, a warmer bath is the better fit.
            warmer = misfit.reach / (count + 1) ** 2 * WARMER
            choices += list(warmer[warmer > 2 * temperature])
        return min(
            (joined([sharp, pade_exponents(rational, Coth(t, count), spread)]) for t in choices), key=misfit.size
        )

    counts = COUNTS if terms is None else (terms,)
    if not others:
        yield from (expanded(known, count) for count in (counts if known else [0]))
        return
    coth = Coth(max(temperature, misfit.reach / (4 * MOST_PADE_TERMS**2)), MOST_PADE_TERMS)
    target = misfit.target - misfit.rows(joined([sharp, pade_exponents(known, coth)]))
    power = 2 * int((min(HIGHEST_POWER, *(density.low_power for density in others)) - 1) // 2) + 1
    scales = np.array([density.scales for density in others])
    model = PeakModel(
        misfit, coth, misfit.columns(coth.rates + 0j)[0], target, max(power, 1), scales.min(), scales.max()
    )
    start = 0
    for peaks, level in model.fits():
        while (
            misfit.size(fit := expanded(known + peaks, counts[start])) > PADE_SLACK * level and start < len(counts) - 1
        ):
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
    coth_columns: Complexes
    target: Complexes
    power: int
    bottom: float
    top: float

    def fits(self) -> Iterator[tuple[list[Rational], float]]:
        """One more peak each time, with the misfit that is left."""
        top = min(3 * self.top, 2 * self.misfit.reach)
        width = max(min(self.misfit.resolution, top / COMB[0]), top / COMB[1])
        centres = np.geomspace(top / SEED_SPAN, top, SEED_CENTRES)
        seeds = [(centre, ratio) for centre in centres for ratio in SEED_DAMPINGS]
        seeds += [(centre, wide / centre) for wide in (width, 4 * width) for centre in np.arange(wide, top, wide)]
        starts = np.log(seeds)
        parameters: Reals = np.log([self.bottom * self.top]) / 2
        level = float(np.linalg.norm(self.target))
        residual = _real(self.target)
        basis: Reals = np.zeros((len(residual), 0))
        for _ in range(MOST_PEAKS):
            columns = self.columns(np.append(parameters[0], starts))
            columns /= np.linalg.norm(columns, axis=0)
            novel = columns - basis @ (basis.T @ columns)
            gains = (residual @ novel) ** 2 / ((novel**2).sum(axis=0) + KNOWN)
            parameters, heights = self._polish(np.append(parameters, starts[gains.argmax()]), level / RIDGE)
            columns = self.columns(parameters)
            residual, basis = _real(self.target) - columns @ heights, np.linalg.qr(columns)[0]
            level = float(np.linalg.norm(residual))
            yield self.terms(parameters, heights), level

    def terms(self, parameters: Reals, heights: Reals) -> list[Rational]:
        """Each height is the λ that its peak would have without the factors ω² / (ω² + a_i²)."""
        knees = np.exp(parameters[0]) * np.array([1.0, 2.0])[: self.power // 2]
        terms = []
        for (centre, ratio), height in zip(np.exp(parameters[1:]).reshape(-1, 2), heights, strict=True):
            rates = np.append(oscillator_rates(centre, centre * ratio), knees)
            terms.append(Rational(2 / np.pi * height * centre**3 * ratio, self.power, rates))
        return terms

    def columns(self, parameters: Reals) -> Reals:
        """The real rows of each peak at height 1."""
        terms = self.terms(parameters, np.ones(len(parameters) // 2))
        own, thermal = (np.array(values) for values in zip(*map(self.coth.residues, terms), strict=True))
        columns = self.misfit.columns(np.concatenate([term.rates for term in terms]))[0].reshape(-1, *own.shape)
        return _real((columns * own).sum(axis=2) + self.coth_columns @ thermal.T)

    def _polish(self, parameters: Reals, level: float) -> tuple[Reals, Reals]:
        """A ridge, worth `level` when the peaks are as large as their sum, keeps the heights from cancelling."""
        from scipy.optimize import least_squares

        count = len(parameters) // 2
        target = np.append(_real(self.target), np.zeros(count))
        ridge = level / np.linalg.norm(target)

        def solve(x: Reals) -> tuple[Reals, Reals, Reals]:
            columns = self.columns(x)
            basis, triangle = np.linalg.qr(np.vstack([columns, np.diag(ridge * np.linalg.norm(columns, axis=0))]))
            return columns, basis, np.linalg.solve(triangle, target @ basis)

        def residual(x: Reals) -> Reals:
            basis = solve(x)[1]
            return (basis @ (target @ basis) - target) / level

        def jacobian(x: Reals) -> Reals:
            columns, basis, heights = solve(x)
            slopes = np.zeros((len(target), len(x)))
            for moved in (slice(0, 1), slice(1, None, 2), slice(2, None, 2)):
                nudged = x.copy()
                nudged[moved] += NUDGE
                change = (self.columns(nudged) - columns) * heights / (NUDGE * level)
                slopes[:-count, moved] = change if moved.start else change.sum(axis=1, keepdims=True)
            return slopes - basis @ (basis.T @ slopes)

        if self.power > 1:
            slowest, widest = self.bottom / HIGH_POWER_BOUNDS[0], HIGH_POWER_BOUNDS[1]
        else:
            slowest, widest = OHMIC_BOUNDS[0] * min(self.misfit.reach, self.top), OHMIC_BOUNDS[1]
        fastest = FASTEST * max(self.misfit.reach, self.bottom)
        low, high = np.log(
            [[self.bottom / 4, *[slowest, LEAST_DAMPING] * count], [fastest, *[fastest, widest] * count]]
        )
        # Unequal margins, so that two parameters at a bound do not make a double pole.
        margins = MARGIN * np.sqrt(1 + np.arange(len(parameters)))
        start = parameters.clip(low + 2 * margins, high - 2 * margins)
        bounds = (low + margins, high - margins)
        found = least_squares(residual, start, jacobian, bounds, **SEARCH).x
        return found, solve(found)[2]


def _real(values: Complexes) -> Reals:
    return np.concatenate([values.real, values.imag])
