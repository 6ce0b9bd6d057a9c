"""What the data say at a minimum: the errors of the parameters, what is not fixed, and whether the misses are noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from hpc_hops.arrays import TINY, Flags, Reals
from hpc_hops.fitting.data import Observed
from hpc_hops.fitting.noise import CHANCE, FALSE_ALARM, excess_in_wings, excess_of, is_uneven, local_mean, shot_noise
from hpc_hops.fitting.residuals import DRAG, Weighed, misses, noises, scale_of, scatters
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.state import Minimum
from hpc_hops.model.signals import SIGNALS

COUNTED = 0.25  # The chance with which each test may take the noise of an emission for uneven, as it mostly is.
MOST_LEVERAGE = 0.9  # A point that fixes a parameter alone has no residual, and so says nothing of its noise.
TRUE_OVER_CLAIMED = 1 / 3  # The median ratio of a spectrum's errors in benchmarks/cold_estimate.py.
# Derivatives are known to these shares, by differences and by the adjoint. A smaller singular value may be zero.
ROUGH_SLOPES, FINE_SLOPES = 3e-3, 2e-4
UNFIXED = 0.3  # Of its scale. A combination with a larger error is not fixed.
NAMED = 0.15  # Of the largest term of a combination. Smaller ones are left out of its name.
INVOLVED = 0.02  # A parameter with this share in a combination that changes nothing has no error at all.


@dataclass(frozen=True, eq=False)
class Statistics:
    """`weighed` has the noise of each spectrum. The `covariance` takes in what the misses have beyond that, by the
    factors `excess` on their variances, and the numerical error, by the factor `numerical`.

    Where the noise is `uneven`, each point has a variance of its own. A change of χ² then counts for less, and is to be
    divided by the `inflation`, which takes in all three.

    `unfixed` has a row for each combination that the data do not fix. `step` would lead to the minimum.
    """

    weighed: Weighed
    jacobian: Reals
    covariance: Reals
    excess: Reals
    numerical: float
    uneven: Flags
    inflation: float
    unfixed: Reals
    step: Reals

    @property
    def errors(self) -> Reals:
        return np.sqrt(np.diag(self.covariance))

    def distance(self, move: Reals) -> float:
        """In standard errors."""
        return float(np.linalg.norm(self.jacobian @ move))


def statistics_of(setup: Setup, minimum: Minimum) -> Statistics:
    space, x = setup.space, minimum.x
    curves, slopes = minimum.parts(setup)
    weighed, scales = Weighed(setup, noises(setup, curves)), space.scales_at(x)
    blocks, residuals = weighed.blocks(curves, slopes), weighed.residuals(x, curves)
    fitted = [
        scale_of(data, curve) / noise for data, curve, noise in zip(setup.data, curves, weighed.noise, strict=True)
    ]
    # Each column is measured against its size before the scales and baselines took their part of it.
    sizes = np.sqrt(
        sum(np.sum((factor * own) ** 2, axis=1) for factor, own in zip(fitted, slopes, strict=True))
        + space.widths**-2.0
    )
    sizes = sizes + DRAG / scales
    _, singular, axes = np.linalg.svd(np.vstack(blocks) / sizes, full_matrices=False)
    known = singular > (FINE_SLOPES if len(x) > 3 and space.diagonal.all() else ROUGH_SLOPES)
    inverse = (axes[known].T / singular[known] ** 2 @ axes[known]) / np.outer(sizes, sizes)

    # The spectra's own error is taken to lie wholly along the parameters, and to be spread evenly over them.
    wrong = sum(
        np.sum((TRUE_OVER_CLAIMED * error * factor * curve) ** 2)
        for error, factor, curve in zip(minimum.errors, fitted, curves, strict=True)
    )
    numerical = float(wrong) / max(int(known.sum()), 1)
    covariance = inverse @ blocks[-1].T @ blocks[-1] @ inverse
    excess, uneven, inflations, doubts = [], [], [], np.zeros(len(x))
    for data, curve, block, noise, scatter in zip(
        setup.data, curves, blocks[:-1], weighed.noise, scatters(setup, curves), strict=True
    ):
        left, influence = misses(data, curve), inverse @ block.T
        uneven.append(_is_uneven(data, curve))
        excess.append(excess_of(left, noise, scatter, uneven[-1]))
        variances: Reals = np.ones(len(left))
        if uneven[-1]:
            if excess[-1] == 1:
                excess[-1] = excess_in_wings(left, curve * data.deviations, noise)
            variances, doubt = _variances(data, curve, left / max(noise, scatter), influence, block)
            doubts += excess[-1] ** 2 * doubt
        covariance += influence * (excess[-1] * variances + numerical) @ influence.T
        # Residuals that are more than noise are uneven for that very reason, which must not count twice.
        leverages = np.einsum("pi,ip->i", influence, block)
        inflations.append(max(excess[-1], leverages @ variances / (leverages.sum() + TINY)) + numerical)
    factors = _student_factors(np.diag(covariance), doubts)
    covariance *= np.outer(factors, factors)
    widths, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    unfixed = np.vstack([_simplest(axes[~known] / sizes / scales), directions.T[widths > UNFIXED**2]]) * scales
    endless: Flags = np.linalg.norm(axes[~known], axis=0) > INVOLVED
    covariance[endless, endless] = np.inf
    jacobian = np.vstack([block / math.sqrt(each) for each, block in zip([*inflations, 1.0], blocks, strict=True)])
    step = _step(np.vstack(blocks) * scales, residuals, (space.lower - x) / scales, (space.upper - x) / scales) * scales
    return Statistics(
        weighed, jacobian, covariance, np.array(excess), numerical, np.array(uneven), max(inflations), unfixed, step
    )


def _is_uneven(data: Observed, curve: Reals) -> bool:
    """It takes strong evidence to overrule a noise that is given, and little to find that of counts."""
    chance = CHANCE if data.noise else COUNTED if SIGNALS[data.signal].emits else FALSE_ALARM
    return is_uneven(misses(data, curve), curve * data.deviations, chance)


def _variances(data: Observed, curve: Reals, residuals: Reals, influence: Reals, block: Reals) -> tuple[Reals, Reals]:
    """Of the points of a spectrum with uneven noise, for the sandwich estimator. And for each parameter the square of
    the variance that they give it, over the degrees of freedom of that estimate.

    The variances follow the law of counts if they can. Otherwise each point's is its own squared residual (White).
    A point draws the fit towards itself by its leverage, so its residual is enlarged again. A given noise is never
    lowered.
    """
    flat, leverages = data.flattened(curve), np.einsum("pi,ip->i", influence, block)
    own = np.sum(data.basis**2, axis=1) + (data.given.scale is None) * flat**2 / (flat @ flat + TINY)
    squares = (residuals / (1 - np.minimum(leverages + own, MOST_LEVERAGE))) ** 2
    if data.noise and leverages @ squares < leverages.sum():
        return np.ones(len(curve)), np.zeros(len(influence))
    if law := shot_noise(squares, curve * data.deviations):
        return law[0], (influence**2 @ law[0]) ** 2 / law[1]
    return squares, np.sum((influence**2 * local_mean(squares)) ** 2, axis=1)


def _student_factors(variances: Reals, doubts: Reals) -> Reals:
    """An error that rests on a few residuals is uncertain itself. Times these factors, two errors still cover as much
    as they do for a known noise. The `doubts` are those of `_variances`, and give the freedom (Satterthwaite)."""
    factors, unsure = np.ones(len(variances)), doubts > 0
    factors[unsure] = stdtrit(np.clip(variances[unsure] ** 2 / doubts[unsure], 2, 1e6), ndtr(2)) / 2
    return factors


def combination(labels: Sequence[str], scales: Reals, direction: Reals) -> str:
    """Such as "site_energies.1 − 0.9 × site_energies.2": how the parameters can move together, each in its own unit."""
    shares = np.abs(direction / scales)
    order = [index for index in np.argsort(-shares.round(2), kind="stable") if shares[index] >= NAMED * shares.max()]
    factors = [
        (labels[index], direction[index] / direction[order[0]])
        for index in sorted(order, key=lambda index: index != order[0])
    ]
    terms = (
        f"{'−' if factor < 0 else '+'} {'' if (size := f'{abs(factor):.2g}') == '1' else f'{size} × '}{label}"
        for label, factor in factors
    )
    return " ".join(terms).removeprefix("+ ")


def _simplest(directions: Reals) -> Reals:
    """The same span, from rows that each have a parameter which the others lack."""
    rows = directions.copy()
    for index, row in enumerate(rows):
        row /= row[pivot := np.abs(row).argmax()]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], row)
    return rows


def _step(jacobian: Reals, residuals: Reals, lower: Reals, upper: Reals) -> Reals:
    from scipy.optimize import lsq_linear

    matrix = np.vstack([jacobian, DRAG * np.eye(jacobian.shape[1])])
    return np.asarray(lsq_linear(matrix, -np.append(residuals, np.zeros(len(lower))), (lower, upper), "bvls").x)
