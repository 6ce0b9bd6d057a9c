"""Exponents in detailed balance, α(t − iβ) = conj α(t), which hold at the complex times that emission needs.

Each term (p, w) with Im w > 0, a *half*, has the *partner* (conj(p exp(iβw)), conj w). A real rate is its own
partner. At T = 0 there are only halves. Note that Im w is −Ω of the paper.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.model.bath import Bath
from hpc_hops.model.densities import Exponentials
from hpc_hops.model.exponents import Exponents, joined

# A partner's prefactor is kept at exp(−FAINTEST) of its half's or above. That is nothing in real time, and cannot
# underflow. The imaginary-time propagation, in which it grows, makes up for the difference.
FAINTEST = 200.0
SERIES = 0.01  # Below this |z|, a closed form loses more digits than five terms of its series.


def inverse_of(temperature: float) -> float:
    """Return β, which is infinite at T = 0."""
    return 1 / temperature if temperature else math.inf


def halves_of(exponents: Exponents) -> Exponents:
    p, w = exponents.prefactors, exponents.rates
    return Exponents(np.where(w.imag > 0, p, p / 2)[w.imag >= 0], w[w.imag >= 0])


def partner_suppression(frequencies: Reals, temperature: float) -> Reals:
    """Return −ln of the factor by which the partner of a half with each Im w is weaker, or 0 if Im w ≤ 0."""
    return np.asarray(np.clip(frequencies, 0, FAINTEST * temperature) / (temperature or 1.0))


def partners_of(halves: Exponents, temperature: float) -> Exponents:
    """Return the partner of each half, at a temperature above zero."""
    w = halves.rates
    factors = np.exp(1j * w.real / temperature - partner_suppression(w.imag, temperature))
    return Exponents(np.conj(halves.prefactors * factors), w.conj())


def balanced(halves: Exponents, temperature: float) -> Exponents:
    """Return the halves together with their partners."""
    return joined([halves, partners_of(halves, temperature)] if temperature else [halves])


def balanced_bath(bath: Bath) -> Bath:
    """Put the given exponentials of a bath into exact detailed balance.

    As typed they are in balance only to their digits, and may lack partners that are too faint to show in real time.
    """
    parts = []
    for part in bath.parts:
        if not isinstance(part.density, Exponentials):
            parts.append(part)
        elif len(terms := balanced(halves_of(Exponents(*part.density.terms())), bath.temperature)):
            parts.append(replace(part, density=terms.as_density()))
    return replace(bath, parts=tuple(parts))


def imbalance(exponents: Exponents, temperature: float) -> float:
    """Return the share of Σ|p| that would have to change for these exponents to be in detailed balance."""
    if not temperature and np.any(exponents.rates.imag <= 0):
        return math.inf
    rest = joined([exponents, balanced(halves_of(exponents), temperature).scaled(-1)])
    return float(np.abs(rest.prefactors).sum() / (np.abs(exponents.prefactors).sum() or 1.0))


def mean_decay(z: Numbers) -> Complexes:
    """Return ∫₀¹ exp(−zx) dx, which integrates an exponent over a stretch of real or imaginary time."""
    small = np.abs(z) < SERIES
    series = 1 - z * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120)))
    return np.asarray(np.where(small, series, (1 - np.exp(-z)) / np.where(small, 1, z)))


def mean_ramp_decay(z: Numbers) -> Complexes:
    """Return ∫₀¹ x exp(−zx) dx."""
    small = np.abs(z) < SERIES
    series = 1 / 2 - z * (1 / 3 - z * (1 / 8 - z * (1 / 30 - z / 144)))
    return np.asarray(np.where(small, series, (1 - np.exp(-z) * (1 + z)) / np.where(small, 1, z) ** 2))
