"""Exponents of a rational J by residues, with Padé's expansion of coth (Hu, Xu, Yan, JCP 133, 101106)."""

from __future__ import annotations

import cmath
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Indices, Numbers, Reals
from hpc_hops.model.densities import Drude
from hpc_hops.model.density import Density
from hpc_hops.model.exponents import Exponents, joined

CIRCLE = np.exp(2j * np.pi * (np.arange(512) + 0.5) / 512)  # The nodes of a contour integral.
CLEARANCE = 1.3  # A pole within so many radii of a cluster would spoil the integral round it.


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
