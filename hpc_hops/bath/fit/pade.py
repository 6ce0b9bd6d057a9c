"""The route `fit = "spectral-density"`: the residues of a rational J, with Padé's coth (Hu, Xu, Yan, JCP 133, 101106).

Drude and Brownian parts are rational already. Any other J is fitted, after Ritschel and Eisfeld (JCP 141, 094101), by

    J(ω) ≈ ω^n Π_i 1/(ω² + a_i²) · Σ_j c_j / |ω² + w_j²|²,

where n is the largest odd number, up to 5, that does not exceed the power of J at small ω, and i runs to (n − 1)/2.
"""

from __future__ import annotations

import cmath
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Indices, Numbers, Reals
from hpc_hops.bath.exact import ringing
from hpc_hops.bath.families import Family
from hpc_hops.bath.fit.misfit import NUDGE, Misfit
from hpc_hops.model.densities import Density, Drude
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.numerics.least_squares import LinearProblem, LinearSolution, minimize

CIRCLE = np.exp(2j * np.pi * (np.arange(512) + 0.5) / 512)  # The nodes of a contour integral.
CLEARANCE = 1.3  # A pole within so many radii of a cluster would spoil the integral round it.

MOST_PADE_TERMS = 48  # They hold up to some 2,000 T, and no hierarchy could take more.
# These numbers of Padé terms are tried. Each term gains less than the last, so the steps grow.
COUNTS = (*range(12), *range(12, 24, 2), *range(24, MOST_PADE_TERMS + 1, 4))
PADE_SLACK = 1.3  # Terms are added until coth spoils the fit of J by no more than this factor.
MOST_PEAKS = 32  # Each costs two exponents.
HIGHEST_POWER = 5.0  # Each further ω² would cost an exponent, for a part of J that is tiny.
RIDGE = 30  # The ridge is worth the last misfit over this, so that it never stands in the way of the next.
MARGIN = 0.01  # Bounds differ by about this from one parameter to the next, so that they make no double pole.


@dataclass(frozen=True, eq=False)
class Rational:
    """J = gain · ω^power / Π_j (ω² + rates_j²), with an odd power: one pole in the lower half plane for each rate."""

    gain: float
    power: int
    rates: Complexes

    def J(self, omega: Numbers) -> Complexes:
        return self.gain * omega**self.power / np.prod(np.add.outer(omega**2, self.rates**2), axis=-1)


def rational_terms(density: Density) -> list[Rational] | None:
    """Return the damped part of `density` as a sum of rational terms, or None if it is no such sum."""
    if isinstance(density, Drude):
        return [Rational(2 / np.pi * density.reorganization * density.cutoff, 1, np.array([density.cutoff], complex))]
    if not density.oscillators():
        return None
    terms = []
    for mode in density.oscillators():
        if mode.damped:
            gain = 2 / np.pi * mode.reorganization * mode.frequency**2 * mode.damping
            terms.append(Rational(gain, 1, oscillator_rates(mode.frequency, mode.damping)))
    return terms


def oscillator_rates(frequency: float, damping: float) -> Complexes:
    """Return the two w with (ω₀² − ω²)² + γ²ω² = Π (ω² + w²)."""
    fast = damping / 2 + cmath.sqrt(damping**2 / 4 - frequency**2)
    return np.array([fast, fast.conjugate() if fast.imag else frequency**2 / fast])


@functools.cache
def pade_poles(count: int) -> tuple[Reals, Reals]:
    """Return ξ_j and η_j of the [N−1/N] approximant coth(x/2) ≈ 2/x + Σ_j 4η_j x / (x² + ξ_j²)."""
    if not count:
        return np.zeros(0), np.zeros(0)
    odd = 2 * np.arange(1, 2 * count + 1) + 1.0
    values, vectors = np.linalg.eigh(np.diag(1 / np.sqrt(odd[:-1] * odd[1:]), -1))
    poles = 2 / values[count:][::-1]
    return poles, vectors[0, count:][::-1] ** 2 * poles**2 / 12


@dataclass(frozen=True, eq=False)
class Coth:
    """Padé's approximation of coth(ω/2T), with `count` pairs of poles. It needs T > 0."""

    temperature: float
    count: int

    @property
    def rates(self) -> Reals:
        return pade_poles(self.count)[0] * self.temperature

    @property
    def strengths(self) -> Reals:
        return pade_poles(self.count)[1] * self.temperature

    def thermal(self, w: Complexes) -> Complexes:
        """Return coth + 1 at ω = −iw."""
        return 1 + 2j * self.temperature / w + 4j * w * (1 / np.subtract.outer(w**2, self.rates**2) @ self.strengths)

    def residues(self, term: Rational) -> tuple[Complexes, Complexes]:
        """Return the prefactors of `term` at its own rates and at those of coth, where no two of them coincide."""
        gaps = term.rates**2 - term.rates[:, None] ** 2 + np.eye(len(term.rates))
        own = np.pi * term.gain * (-1j * term.rates) ** term.power / (2 * term.rates * gaps.prod(axis=1))
        return own * self.thermal(term.rates), -2j * np.pi * self.strengths * term.J(-1j * self.rates)


def pade_exponents(terms: Sequence[Rational], coth: Coth, spread: float = 1e-3) -> Exponents:
    """Return one exponent for each pole of J and of coth, which is approximated alike at both.

    Poles that lie within the fraction `spread` of each other are moved that far apart, with prefactors that keep
    their joint moments. This changes α by about spread², and bounds the cancellation between them.
    """

    def spectrum(w: Complexes) -> Complexes:
        """α(t) is the sum of the residues of this function times exp(−wt) in Re w > 0."""
        return -np.pi * sum((term.J(-1j * w) for term in terms), np.zeros_like(w)) * coth.thermal(w)

    # Terms may share a pole, which stays simple. A pole that one term has twice is double.
    places: dict[tuple[complex, int], int] = {}
    owned = []
    for term in terms:
        keys = [(rate, list(term.rates[:index]).count(rate)) for index, rate in enumerate(term.rates)]
        owned.append([coth.count + places.setdefault(key, len(places)) for key in keys])
    rates = np.concatenate([coth.rates, [rate for rate, _ in places]]).astype(complex)
    prefactors = np.zeros(len(rates), complex)
    close = np.zeros((len(rates), len(rates)), bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        for term, own in zip(terms, owned, strict=True):
            poles = [*own, *range(coth.count)]
            prefactors[poles] += np.concatenate(coth.residues(term))
            close[np.ix_(own, poles)] = np.abs(rates[own, None] - rates[poles]) <= 2 * spread * rates[own, None].real
    for members in _clusters(close | close.T | np.eye(len(rates), dtype=bool), rates):
        centre = rates[members].mean()
        inner = np.abs(rates[members] - centre).max()
        outer = np.abs(np.delete(rates, members) - centre).min(initial=centre.real)
        if len(members) > 2 or inner < spread * outer:
            radius, contour = max(inner, spread * outer), (inner + outer) / 2
            prefactors[members], rates[members] = _spread_out(spectrum, len(members), centre, radius, contour)
    return joined([Exponents(prefactors, rates)])


def _clusters(close: Flags, rates: Complexes) -> list[Indices]:
    """Return the connected groups of `close`, each with any pole that is too near to be left outside a circle."""
    labels = np.arange(len(rates))
    while True:
        while (labels != (lowest := np.where(close, labels, len(rates)).min(axis=1))).any():
            labels = lowest
        groups: list[Indices] = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
        grown = False
        for group in groups:
            distances = np.abs(rates - rates[group].mean())
            near = np.flatnonzero((distances <= CLEARANCE * distances[group].max()) & (labels != labels[group[0]]))
            close[group[0], near] = close[near, group[0]] = True
            grown |= bool(len(near))
        if not grown:
            return groups


def _spread_out(
    spectrum: Callable[[Complexes], Complexes], count: int, centre: complex, radius: float, contour: float
) -> tuple[Complexes, Complexes]:
    """Return `count` terms on a circle of this radius that have the first moments of the poles inside `contour`."""
    offsets, orders = contour * CIRCLE, np.arange(count)
    moments = (offsets / radius) ** orders[:, None] @ (offsets * spectrum(centre + offsets)) / len(CIRCLE)
    places = np.exp(2j * np.pi * orders / count).round(15)
    return np.linalg.solve(places ** orders[:, None], moments), centre + radius * places


def pade_fits(
    family: Family, misfit: Misfit, temperature: float, terms: int | None, share: float
) -> Iterator[Exponents]:
    """Yield ever better fits. If `terms` is given, each has exactly so many Padé terms."""
    known = [term for density in family.densities for term in rational_terms(density) or []]
    others = [density for density in family.densities if rational_terms(density) is None]
    undamped = ringing(family.modes[:, family.modes[1] == 0], temperature)
    # Moving close poles apart changes α by spread², which is to be a hundredth of the share.
    spread = min(math.sqrt(share) / 10, 0.02)

    def expanded(rational: Sequence[Rational], count: int) -> Exponents:
        if not rational:
            return undamped
        temperatures = [temperature] if temperature else []
        if terms is None or not temperature:
            # N terms hold up to about N²T. Where that is too little, as at T = 0, a warmer bath is the better fit.
            warmer = misfit.reach / (count + 1) ** 2 * 2.0 ** np.arange(-6, 1)
            temperatures += list(warmer[warmer > 2 * temperature])
        fits = (joined([undamped, pade_exponents(rational, Coth(each, count), spread)]) for each in temperatures)
        return min(fits, key=misfit.size)

    counts = list(COUNTS) if terms is None else [terms]
    if not others:
        yield from (expanded(known, count) for count in (counts if known else [0]))
        return
    coth = Coth(max(temperature, misfit.reach / (4 * MOST_PADE_TERMS**2)), MOST_PADE_TERMS)
    rest = misfit.without(joined([undamped, pade_exponents(known, coth)]))
    for peaks, size in PeakModel(rest, coth, others).fits():
        fit = expanded(known + peaks, counts[0])
        while misfit.size(fit) > PADE_SLACK * size and len(counts) > 1:
            del counts[0]
            fit = expanded(known + peaks, counts[0])
        yield fit


class PeakModel:
    """The rational form for these `densities`, fitted to the target of a misfit by variable projection.

    Its parameters are ln a_1, and then ln ω₀ and ln(γ/ω₀) of each peak, whose rates are those of a Brownian oscillator.
    """

    def __init__(self, misfit: Misfit, coth: Coth, densities: Sequence[Density]) -> None:
        self._misfit, self._coth = misfit, coth
        self._coth_columns = misfit.columns(coth.rates + 0j)
        lowest_power = min(HIGHEST_POWER, *(density.low_power for density in densities))
        self._power = max(2 * int((lowest_power - 1) // 2) + 1, 1)
        self._bottom = min(density.scales[0] for density in densities)
        self._top = max(density.scales[1] for density in densities)

    def fits(self) -> Iterator[tuple[list[Rational], float]]:
        """Yield the terms with one more peak each time, and the misfit that is left."""
        seeds, target = self._seeds(), self._misfit.target
        parameters: Reals = np.log([self._bottom * self._top]) / 2
        residuals, basis = target, np.zeros((len(target), 0))
        for _ in range(MOST_PEAKS):
            columns = self._columns(np.append(parameters[0], seeds))
            columns /= np.linalg.norm(columns, axis=0)
            novel = columns - basis @ (basis.T @ columns)
            # The small number keeps a seed that the fit has already from dividing by zero.
            gains = (residuals @ novel) ** 2 / ((novel**2).sum(axis=0) + 1e-6)
            ridge = float(np.linalg.norm(residuals) / np.linalg.norm(target)) / RIDGE
            parameters, solution = self._optimized(np.append(parameters, seeds[gains.argmax()]), ridge)
            residuals, basis = solution.residuals[: len(target)], np.linalg.qr(solution.problem.matrix)[0]
            yield self._terms(parameters, solution.coefficients), solution.misfit

    def _seeds(self) -> Reals:
        """Return ln ω₀ and ln(γ/ω₀) of the peaks from which a new one may start."""
        top = min(3 * self._top, 2 * self._misfit.reach)
        # Broad peaks lie on a logarithmic grid, and are underdamped, nearly critical and overdamped.
        seeds = [(centre, ratio) for centre in np.geomspace(top / 3000, top, 24) for ratio in (0.7, 1.7, 5)]
        # Narrow ones form two combs, the finer of which has the width of the resolution and 20 to 200 teeth.
        finest = max(min(self._misfit.resolution, top / 20), top / 200)
        for width in (finest, 4 * finest):
            seeds += [(centre, width / centre) for centre in np.arange(width, top, width)]
        return np.log(seeds)

    def _bounds(self, peaks: int) -> tuple[Reals, Reals]:
        """Return those of the parameters. Beyond most of them, nothing that shows in the spectrum changes."""
        if self._power > 1:  # A pole far below the structure of J would undo that power.
            slowest, widest = self._bottom / 8, 4.0
        else:  # A sub-Ohmic J needs very slow peaks.
            slowest, widest = 1e-6 * min(self._misfit.reach, self._top), 1e3
        fastest = 20 * max(self._misfit.reach, self._bottom)
        margins = MARGIN * np.sqrt(1 + np.arange(1 + 2 * peaks))
        lower = np.log([self._bottom / 4, *[slowest, 1e-5] * peaks])
        upper = np.log([fastest, *[fastest, widest] * peaks])
        return lower + margins, upper - margins

    def _terms(self, parameters: Reals, heights: Reals) -> list[Rational]:
        """Each height is the λ that its peak would have without the factors ω² / (ω² + a_i²)."""
        knees = np.exp(parameters[0]) * np.array([1.0, 2.0])[: self._power // 2]
        terms = []
        for (centre, ratio), height in zip(np.exp(parameters[1:]).reshape(-1, 2), heights, strict=True):
            rates = np.append(oscillator_rates(centre, centre * ratio), knees)
            terms.append(Rational(2 / np.pi * height * centre**3 * ratio, self._power, rates))
        return terms

    def _columns(self, parameters: Reals) -> Reals:
        """Return the values of each peak at height 1."""
        terms = self._terms(parameters, np.ones(len(parameters) // 2))
        own, thermal = (np.array(values) for values in zip(*map(self._coth.residues, terms), strict=True))
        columns = self._misfit.columns(np.concatenate([term.rates for term in terms])).T.reshape(2, *own.shape, -1)
        of_poles = np.einsum("apw,apwr->rp", np.array([own.real, own.imag]), columns)
        return np.asarray(of_poles + self._coth_columns @ np.hstack([thermal.real, thermal.imag]).T)

    def _optimized(self, start: Reals, ridge: float) -> tuple[Reals, LinearSolution]:
        """Find the nearest minimum. The relative `ridge` keeps the heights from cancelling each other."""

        @lru_cache(maxsize=1)
        def solved(*parameters: float) -> LinearSolution:
            columns = self._columns(np.array(parameters))
            return LinearProblem(columns, self._misfit.target).solve(ridge * np.linalg.norm(columns, axis=0))

        def jacobian(parameters: Reals) -> Reals:
            solution = solved(*parameters)
            columns = solution.problem.matrix
            slopes = np.zeros((len(solution.residuals), len(parameters)))
            # A column depends on a_1 and on its own peak alone, so all peaks can be nudged at once.
            for moved in (slice(0, 1), slice(1, None, 2), slice(2, None, 2)):
                nudged = parameters.copy()
                nudged[moved] += NUDGE
                change = (self._columns(nudged) - columns) * solution.coefficients / NUDGE
                slopes[: len(columns), moved] = change if moved.start else change.sum(axis=1, keepdims=True)
            return solution.projected(slopes)

        lower, upper = self._bounds(len(start) // 2)
        # A rough minimum will do, since the next peak moves it again.
        found, _ = minimize(
            lambda x: solved(*x).residuals,
            jacobian,
            start,
            lower=lower,
            upper=upper,
            most_evaluations=40,
            tolerance=5e-4,
        )
        return found, solved(*found)
