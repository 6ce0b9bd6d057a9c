"""The partition function Z = Σ_n ⟨n, 0|exp(−βA)|n, 0⟩ from fewer vectors than there are sites. It needs no MPI.

Between the excitons of the bare H that operator is nearly diagonal. So a *trial* vector is the sum of a group of
excitons with random signs, and Z is the sum of the trials' squares after exp(−βA/2). What the baths put between two
excitons of one group is the error. The groups are made of excitons that hardly overlap, which leaves the lowest alone
in theirs. The products of different trials show how much the baths put between those that do overlap.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from hpc_hops.approx.initial import boltzmann
from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.hierarchy.thermal import ThermalModel

ORDER_ERROR = 0.1  # The baths may shift an exciton by this share of λ, and pass this share of its population on.
STRAY_OVERLAP = 0.01  # Any two excitons are taken to overlap by this over N, since couplings reach far.
DEVIATIONS = 4.0  # The error is a sum of many terms of random sign, and is claimed as so many standard deviations.
SUMMED_DEVIATIONS = 1.2  # The modulus of an error is 0.8 deviations on average, and those are known to a third.


@dataclass(frozen=True, eq=False)
class ControlVariate:
    """What the same trial vectors get wrong in a like problem whose answer is known, which is then corrected for.

    That problem is the aggregate without its baths, or a smaller hierarchy in which all excitons were propagated.
    `factor` corrects Z, and `missed` each population. `products` are those of the trials' pairs on each site, over Z.
    """

    factor: float = 1.0
    missed: Reals | float = 0.0
    products: Reals | float = 0.0


@dataclass(frozen=True, eq=False)
class TrialVectors:
    """The trial `vectors` over the sites, and up to a factor the `variances` expected of the product of each two.

    The diagonal has the variance of the error of each one's square. A *complete* set of N vectors is the excitons.
    """

    vectors: Reals
    variances: Reals

    @property
    def complete(self) -> bool:
        return len(self.vectors) == self.vectors.shape[1]

    def error(self, products: Complexes) -> float:
        """Return the relative error of Z, from the products of the propagated trials."""
        inside = np.sqrt(np.diag(self.variances))
        weights = np.outer(inside, inside) * (1 - np.eye(len(inside)))
        if not weights.any():
            return 0.0
        factor = np.sum(weights * np.abs(products) ** 2 / (self.variances + TINY)) / weights.sum()
        return float(DEVIATIONS * np.sqrt(2 * factor * inside @ inside) / abs(products.trace()))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each vector with the next two. Their products on each site show the noise of its population."""
        count = len(self.vectors)
        return [(first, (first + step) % count) for step in (1, 2) for first in range(count)]

    def population_error(self, products: Reals) -> float:
        """Return Σ_n |δP_n|, from what the baths add to the products of the `pairs` on each site, over Z."""
        inside, (firsts, seconds) = np.sqrt(np.diag(self.variances)), np.transpose(self.pairs)
        weights = inside[firsts] * inside[seconds] + TINY
        factors = weights / (self.variances[firsts, seconds] + TINY) @ products**2 / weights.sum()
        deviations = np.sqrt(2 * factors * (inside @ inside))
        return float(SUMMED_DEVIATIONS * deviations.sum() + DEVIATIONS * np.linalg.norm(deviations))


def choose_trials(thermal: ThermalModel, shifts: Reals, count: int) -> tuple[TrialVectors, float]:
    """Return `count` trial vectors for a sample, and the energy of its lowest exciton."""
    levels, states = thermal.excitons(shifts)
    if count >= len(levels):
        return TrialVectors(np.ascontiguousarray(states.T), np.zeros(states.shape)), levels[0]
    overlaps = (states**2).T @ states**2 + STRAY_OVERLAP / len(levels)
    weights = boltzmann(levels, thermal.temperature + ORDER_ERROR * np.abs(thermal.reorganizations).max())
    weights = weights + ORDER_ERROR * overlaps @ weights
    pairs = np.outer(weights, weights) * overlaps * (1 - np.eye(len(levels)))
    # Each exciton in turn joins the group in which it causes the least variance.
    members, costs = np.zeros((count, len(levels))), np.zeros((count, len(levels)))
    for exciton in np.argsort(-weights, kind="stable"):
        group = costs[:, exciton].argmin()
        members[group, exciton] = 1
        costs[group] += pairs[exciton]
    # Each sample has signs of its own, which stay as the disorder widens.
    signs = np.random.default_rng(zlib.crc32(np.sign(shifts).tobytes())).choice([-1.0, 1.0], len(levels))
    return TrialVectors((members * signs) @ states.T, costs @ members.T), levels[0]


def without_baths(thermal: ThermalModel, shifts: Reals, trials: TrialVectors) -> ControlVariate:
    if trials.complete:
        return ControlVariate()
    levels, states = thermal.excitons(shifts, current=True)
    weights = boltzmann(levels, thermal.temperature)
    vectors = (trials.vectors @ states * np.sqrt(weights)) @ states.T
    seen = np.sum(vectors**2, axis=0)
    partition = float(seen.sum())
    products = np.array([vectors[first] * vectors[second] for first, second in trials.pairs])
    return ControlVariate(1 / partition, states**2 @ weights - seen / partition, products / partition)
