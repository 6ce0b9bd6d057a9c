"""Exponents in detailed balance, α(t − iβ) = conj α(t), which hold at the complex times that emission needs.

Each term (p, w) with Ω = Im w > 0, a *half*, has the *partner* (conj(p exp(iβw)), conj w). A real rate is its own
partner. At T = 0 there are only halves.
"""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.model.densities import reorganization_of_terms
from hpc_hops.model.exponents import Exponents, joined

# A partner's prefactor is kept at exp(−FAINTEST) of its half's or above. That is nothing in real time, and cannot
# underflow; the cooling, in which it grows, makes up for the difference.
FAINTEST = 200.0


def inverse_of(temperature: float) -> float:
    """β."""
    return 1 / temperature if temperature else math.inf


def faded(rates: Complexes, lengths: Reals | float) -> Complexes:
    """exp(iwu), what is left of exp(−wt) at t = −iu. The length may be infinite."""
    finite = np.isfinite(lengths)
    return np.asarray(np.exp(1j * rates * np.where(finite, lengths, 0.0)) * finite)


def halves_of(exponents: Exponents) -> Exponents:
    p, w = exponents.prefactors, exponents.rates
    return Exponents(np.where(w.imag > 0, p, p / 2)[w.imag >= 0], w[w.imag >= 0])


def faintness(frequencies: Reals, temperature: float) -> Reals:
    """−ln of the factor by which the partner of a half with each Ω is weaker. It is zero for Ω ≤ 0."""
    return np.asarray(np.clip(frequencies, 0, FAINTEST * temperature) / (temperature or 1.0))


def balanced(halves: Exponents, temperature: float) -> Exponents:
    """With their partners."""
    if not temperature:
        return joined([halves])
    return joined([halves, partners_of(halves, temperature)])


def partners_of(halves: Exponents, temperature: float) -> Exponents:
    """Above T = 0."""
    w = halves.rates
    factors = np.exp(1j * w.real / temperature - faintness(w.imag, temperature))
    return Exponents(np.conj(halves.prefactors * factors), w.conj())


def imbalance(exponents: Exponents, temperature: float) -> float:
    """How far these are from detailed balance: the share of Σ|p| that would have to change."""
    if not temperature and np.any(exponents.rates.imag <= 0):
        return math.inf
    rest = joined([exponents, balanced(halves_of(exponents), temperature).scaled(-1)])
    return float(np.abs(rest.prefactors).sum() / (np.abs(exponents.prefactors).sum() or 1.0))


def reorganization_of(exponents: Exponents) -> float:
    """λ. Emission mirrors absorption about the energy ε − λ."""
    return reorganization_of_terms(exponents.prefactors, exponents.rates)


def mirrored(shape: Complexes, reorganization: Reals | float, times: Reals) -> Complexes:
    """From g(t) to what takes its place in emission: g(t − iβ) − g(−iβ) = conj g(t) − 2iλt."""
    return np.asarray(shape.conj() - 2j * np.multiply.outer(reorganization, times))
