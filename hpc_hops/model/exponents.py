"""A bath correlation function as a sum of exponentials."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.model.densities import Exponentials, reorganization_of_terms

SERIES = 0.05  # Below this |wt| the closed form of g loses more digits than eight terms of its series.
BLOCK = 2048  # So many terms are evaluated at a time, which bounds the memory.


@dataclass(frozen=True, eq=False)
class Exponents:
    """α(t) = Σ_j p_j exp(−w_j t), with the complex `prefactors` p and `rates` w = γ − iΩ, Re w ≥ 0. May be empty."""

    prefactors: Numbers
    rates: Complexes

    def __len__(self) -> int:
        return len(self.rates)

    @property
    def reorganization(self) -> float:
        """λ = −Im ∫₀^∞ α dt."""
        return reorganization_of_terms(self.prefactors, self.rates)

    def scaled(self, factor: float) -> Exponents:
        return Exponents(self.prefactors * factor, self.rates)

    def as_density(self) -> Exponentials:
        """Return the same terms as a part of a job's bath."""
        p, w = self.prefactors, self.rates
        # Adding zero removes the sign of −0.
        return Exponentials(np.column_stack([p.real, p.imag]) + 0.0, np.column_stack([-w.imag, w.real]) + 0.0)

    def correlation(self, times: Reals) -> Complexes:
        """Return α(t)."""
        return sum((np.exp(-np.outer(times, w)) @ p for p, w in self.blocks()), np.zeros(len(times), complex))

    def laplace(self, points: Complexes) -> Complexes:
        """Return α̂(s) = ∫₀^∞ α(t) exp(−st) dt at the complex points s."""
        return sum((1 / np.add.outer(points, w) @ p for p, w in self.blocks()), np.zeros(len(points), complex))

    def lineshape(self, step: float, count: int) -> Complexes:
        """Return g(t) = ∫₀^t ∫₀^t' α at t = 0, step, 2 step, ... A term costs about log₂ count exponentials."""
        times = step * np.arange(count)
        width = math.isqrt(count - 1) + 1
        total = np.zeros(count, complex)
        for p, w in self.blocks():
            slow = np.abs(w) * times[-1] < SERIES
            if slow.any():
                series = [p[slow] @ (-w[slow] * times[-1]) ** k / math.factorial(k + 2) for k in range(7, -1, -1)]
                total += times**2 * np.polyval(series, times / times[-1])
                p, w = p[~slow], w[~slow]
            waves = _geometric(p / w**2, width * step * w, width) @ _geometric(1.0, step * w, width).T
            total += waves.ravel()[:count] - waves[0, 0] + np.sum(p / w) * times
        return total

    def blocks(self) -> Iterator[tuple[Complexes, Complexes]]:
        for start in range(0, len(self), BLOCK):
            yield self.prefactors[start : start + BLOCK], self.rates[start : start + BLOCK]


NONE = Exponents(np.zeros(0, complex), np.zeros(0, complex))


def static_exponent(variance: float) -> Exponents:
    """Return α(t) = σ², which is what Gaussian static disorder of this variance is to the spectrum."""
    return Exponents(np.array([variance + 0j]), np.zeros(1, complex))


def joined(parts: Iterable[Exponents]) -> Exponents:
    """Return the sum of `parts`, slowest term first. Terms of equal rate become one, and zeros are left out."""
    listed = [NONE, *parts]
    rates, place = np.unique(np.concatenate([part.rates for part in listed]), return_inverse=True)
    prefactors = np.zeros(len(rates), complex)
    np.add.at(prefactors, place, np.concatenate([part.prefactors for part in listed]))
    order = np.argsort(np.abs(rates), kind="stable")
    order = order[prefactors[order] != 0]
    return Exponents(prefactors[order], rates[order])


def _geometric(first: Numbers | float, decrements: Complexes, count: int) -> Complexes:
    """Return first × exp(−j × decrements) in line j. It is built by doubling, so the rounding grows only as log j."""
    lines = np.empty((count, len(decrements)), complex)
    lines[0], done = first, 1
    while done < count:
        np.multiply(lines[: min(done, count - done)], np.exp(-done * decrements), out=lines[done : 2 * done])
        done *= 2
    return lines
