"""The partition function Z = Σ_n ⟨n, 0|exp(−βA)|n, 0⟩ from fewer cooled vectors than there are sites. Needs no MPI.

Between the excitons of the bare H that operator is nearly diagonal. So a *trial* vector is the sum of a group of
excitons with random signs, and Z is the sum of the trials' squares once they are cooled. What the baths put between
two excitons of one group is the error. The groups are made of excitons that hardly meet, which leaves the lowest
alone in theirs. The products of different trials show how much the baths put between those that do meet.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from hpc_hops.approx.initial import boltzmann
from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.hierarchy.thermal import Thermal
from hpc_hops.solvers.imaginary_time.problem import Control

DOUBT = 0.1  # The share of λ by which the excitons' order is in doubt, and of a population that mixing passes on.
STRAY = 0.01  # Over N: the overlap that any two excitons are taken to have, since couplings reach far.
DEVIATIONS = 4.0  # Of the error, which is a sum of many terms of random sign, in the claim.
SUMMED_DEVIATIONS = 1.2  # The modulus of an error is 0.8 deviations on average, and those are known to a third.


@dataclass(frozen=True, eq=False)
class Trials:
    """The `vectors` over the sites, and up to a factor the variance that is expected of each two's product.

    On the diagonal of `variances` is that of the error of one's square. With N vectors they are the excitons.
    """

    vectors: Reals
    variances: Reals

    @property
    def complete(self) -> bool:
        return len(self.vectors) == self.vectors.shape[1]

    def error(self, products: Complexes) -> float:
        """The relative one of Z, from the products of the cooled trials."""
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
        """Σ_n |δP_n|, from what the baths add to the products of the cooled `pairs` on each site, over Z."""
        inside, (firsts, seconds) = np.sqrt(np.diag(self.variances)), np.transpose(self.pairs)
        weights = inside[firsts] * inside[seconds] + TINY
        factors = weights / (self.variances[firsts, seconds] + TINY) @ products**2 / weights.sum()
        deviations = np.sqrt(2 * factors * (inside @ inside))
        return float(SUMMED_DEVIATIONS * deviations.sum() + DEVIATIONS * np.linalg.norm(deviations))


def choose_trials(thermal: Thermal, shifts: Reals, count: int) -> tuple[Trials, float]:
    """`count` of them, and the lowest exciton's energy. They depend on the model as it was made, and on the shifts."""
    levels, states = thermal.excitons(shifts)
    if count >= len(levels):
        return Trials(np.ascontiguousarray(states.T), np.zeros(states.shape)), levels[0]
    overlaps = (states**2).T @ states**2 + STRAY / len(levels)
    weights = boltzmann(levels, thermal.temperature + DOUBT * np.abs(thermal.reorganizations).max())
    weights = weights + DOUBT * overlaps @ weights
    pairs = np.outer(weights, weights) * overlaps * (1 - np.eye(len(levels)))
    members, costs = np.zeros((count, len(levels))), np.zeros((count, len(levels)))
    for exciton in np.argsort(-weights, kind="stable"):
        group = costs[:, exciton].argmin()
        members[group, exciton] = 1
        costs[group] += pairs[exciton]
    # Each sample has signs of its own, which stay as the disorder widens.
    signs = np.random.default_rng(zlib.crc32(np.sign(shifts).tobytes())).choice([-1.0, 1.0], len(levels))
    return Trials((members * signs) @ states.T, costs @ members.T), levels[0]


def bare_cooling(thermal: Thermal, shifts: Reals, trials: Trials) -> Control:
    """From the aggregate as it is now, without its baths."""
    if trials.complete:
        return Control()
    levels, states = thermal.excitons(shifts, now=True)
    weights = boltzmann(levels, thermal.temperature)
    cooled = (trials.vectors @ states * np.sqrt(weights)) @ states.T
    seen, (firsts, seconds) = np.sum(cooled**2, axis=0), np.transpose(trials.pairs)
    partition = float(seen.sum())
    return Control(1 / partition, states**2 @ weights - seen / partition, cooled[firsts] * cooled[seconds] / partition)
