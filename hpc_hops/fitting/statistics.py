"""What the data say at a minimum: the errors of the parameters, what is not fixed, and whether the misses are noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from hpc_hops.fitting.data import Observed
from hpc_hops.fitting.residuals import DRAG, Weighed, misses, noises, scale_of, scatters
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.state import Minimum
from hpc_hops.model.arrays import TINY, Flags, Reals

CHANCE = 1e-4  # Misses that noise would give less often than this are more than noise.
BINS = 16  # Means over so many stretches of a spectrum show a smooth miss that single points hide.
MOST_CORRELATION = 0.9  # Beyond it, the likeness of neighbours no longer tells how many points are independent.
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

    `unfixed` has a row for each combination that the data do not fix. `step` would lead to the minimum.
    """

    weighed: Weighed
    jacobian: Reals
    covariance: Reals
    excess: Reals
    numerical: float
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

    each = zip(setup.data, curves, weighed.noise, scatters(setup, curves), strict=True)
    excess = np.array([excess_of(data, curve, noise, scatter) for data, curve, noise, scatter in each])
    # The spectra's own error is taken to lie wholly along the parameters, and to be spread evenly over them.
    wrong = sum(
        np.sum((TRUE_OVER_CLAIMED * error * factor * curve) ** 2)
        for error, factor, curve in zip(minimum.errors, fitted, curves, strict=True)
    )
    numerical = float(wrong) / max(int(known.sum()), 1)
    variances = [*(excess + numerical), 1.0]
    covariance = (
        inverse @ sum(variance * block.T @ block for variance, block in zip(variances, blocks, strict=True)) @ inverse
    )
    widths, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    unfixed = np.vstack([_simplest(axes[~known] / sizes / scales), directions.T[widths > UNFIXED**2]]) * scales
    endless: Flags = np.linalg.norm(axes[~known], axis=0) > INVOLVED
    covariance[endless, endless] = np.inf
    jacobian = np.vstack([block / math.sqrt(variance) for variance, block in zip(variances, blocks, strict=True)])
    step = _step(np.vstack(blocks) * scales, residuals, (space.lower - x) / scales, (space.upper - x) / scales) * scales
    return Statistics(weighed, jacobian, covariance, excess, numerical, unfixed, step)


def excess_of(data: Observed, curve: Reals, noise: float, scatter: float) -> float:
    """By what factor the misses of a spectrum weigh more than independent noise would. 1 if they may be just that."""
    left = misses(data, curve) / scatter
    count, freedom = len(left), float(left @ left)
    large = scatter > noise and chdtrc(freedom, freedom * (scatter / noise) ** 2) < CHANCE
    likeness = float(left[1:] @ left[:-1] / (freedom + TINY))
    sums = np.array([part.sum() / math.sqrt(len(part)) for part in np.array_split(left, min(BINS, count))])
    smooth = chdtrc(len(sums), sums @ sums) < CHANCE or math.erfc(likeness * math.sqrt(count / 2)) / 2 < CHANCE
    if not (large or smooth):
        return 1.0
    likeness = min(max(likeness, 0.0), MOST_CORRELATION)
    return max((scatter / noise) ** 2 * max((1 + likeness) / (1 - likeness), float(np.mean(sums**2))), 1.0)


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
