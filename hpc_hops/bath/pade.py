"""Exponents of a rational J by residues, with Padé's expansion of coth (Hu, Xu, Yan, JCP 133, 101106)."""

from __future__ import annotations

import cmath
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.bath.densities import Density, Drude
from hpc_hops.bath.exponents import Exponents, joined

CIRCLE = np.exp(2j * np.pi * (np.arange(512) + 0.5) / 512)


@dataclass(frozen=True, eq=False)
class Rational:
    """J = gain · ω^power / Π_j (ω² + rates_j²), with an odd power: one pole in the lower half plane for each rate."""

    gain: float
    power: int
    rates: np.ndarray

    def J(self, omega: np.ndarray) -> np.ndarray:
        return self.gain * omega**self.power / np.prod(np.add.outer(omega**2, self.rates**2), axis=-1)


def rational_terms(density: Density) -> list[Rational] | None:
    """The damped part of `density` as a sum of rational terms, or None if it is no such sum."""
    if isinstance(density, Drude):
        return [Rational(2 / np.pi * density.reorganization * density.cutoff, 1, np.array([density.cutoff], complex))]
    if not density.oscillators():
        return None
    terms = []
    for mode in density.oscillators():
        if mode.damped:
            fast = mode.damping / 2 + cmath.sqrt(mode.damping**2 / 4 - mode.frequency**2)
            slow = fast.conjugate() if fast.imag else mode.frequency**2 / fast
            gain = 2 / np.pi * mode.reorganization * mode.frequency**2 * mode.damping
            terms.append(Rational(gain, 1, np.array([fast, slow])))
    return terms


@functools.cache
def pade_poles(count: int) -> tuple[np.ndarray, np.ndarray]:
    """ξ_j and η_j of the [N−1/N] approximant coth(x/2) ≈ 2/x + Σ_j 4η_j x / (x² + ξ_j²)."""
    if not count:
        return np.zeros(0), np.zeros(0)
    odd = 2 * np.arange(1, 2 * count + 1) + 1.0
    values, vectors = np.linalg.eigh(np.diag(1 / np.sqrt(odd[:-1] * odd[1:]), -1))
    poles = 2 / values[count:][::-1]
    return poles, vectors[0, count:][::-1] ** 2 * poles**2 / 12


def pade_exponents(terms: Sequence[Rational], temperature: float, count: int, spread: float = 1e-3) -> Exponents:
    """One exponent for each pole of J and `count` for coth, which is approximated alike at both. Needs T > 0.

    Poles that lie within the fraction `spread` of each other are moved that far apart, with prefactors that keep
    their joint moments. This changes α by about spread², and bounds the cancellation between them.
    """
    poles, strengths = pade_poles(count)
    poles, strengths = poles * temperature, strengths * temperature

    def thermal(w: np.ndarray) -> np.ndarray:
        return 1 + 2j * temperature / w - 4j * w * ((1 / np.subtract.outer(poles**2, w**2)).T @ strengths)

    def spectrum(w: np.ndarray) -> np.ndarray:
        """α(t) is the sum of the residues of this function times exp(−wt) in Re w > 0, where ω = −iw."""
        return -np.pi * sum((term.J(-1j * w) for term in terms), np.zeros_like(w)) * thermal(w)

    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.concatenate([term.rates for term in terms] + [poles])
        prefactors = [_residues(term) * thermal(term.rates) for term in terms]
        prefactors.append(-2j * np.pi * strengths * sum(term.J(-1j * poles) for term in terms))
        residues = np.concatenate(prefactors)
    owners = np.repeat(np.arange(len(terms) + 1), [len(term.rates) for term in terms] + [count])
    for members in _clusters(rates, owners, len(terms), spread):
        residues[members], rates[members] = _spread_out(spectrum, rates, members, spread)
    return joined([Exponents(residues, rates)])


def _residues(term: Rational) -> np.ndarray:
    gaps = np.subtract.outer(term.rates**2, term.rates**2).T + np.eye(len(term.rates))
    return np.pi * term.gain * (-1j * term.rates) ** term.power / (2 * term.rates * gaps.prod(axis=1))


def _clusters(rates: np.ndarray, owners: np.ndarray, coth: int, spread: float) -> list[np.ndarray]:
    """Groups of close poles that make a residue large: two of one term, or one of J and one of coth."""
    close = np.abs(np.subtract.outer(rates, rates)) <= 2 * spread * rates.real
    close |= close.T
    labels = np.arange(len(rates))
    while (labels != (lowest := np.where(close, labels, len(rates)).min(axis=1))).any():
        labels = lowest
    groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
    return [group for group in groups if coth in owners[group] or len(set(owners[group])) < len(group)]


def _spread_out(
    spectrum: Callable[[np.ndarray], np.ndarray], rates: np.ndarray, members: np.ndarray, spread: float
) -> tuple[np.ndarray, np.ndarray]:
    centre = rates[members].mean()
    inner = max(np.abs(rates[members] - centre).max(), spread * centre.real / 2)
    outer = np.abs(np.delete(rates, members) - centre).min(initial=centre.real)
    offsets = np.sqrt(inner * outer) * CIRCLE
    radius = max(inner, spread * centre.real)
    orders = np.arange(len(members))
    moments = (offsets / radius) ** orders[:, None] @ (offsets * spectrum(centre + offsets)) / len(CIRCLE)
    places = np.exp(2j * np.pi * orders / len(members)).round(15)
    return np.linalg.solve(places ** orders[:, None], moments), centre + radius * places
