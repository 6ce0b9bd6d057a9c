"""What the data say at a minimum: the errors of the parameters, what is not fixed, and whether residuals are noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import ndtr, stdtrit

from hpc_hops.arrays import TINY, Flags, Reals
from hpc_hops.fitting.noise import Noise, noise_of
from hpc_hops.fitting.residuals import RIDGE, Objective, deviance, scatters
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.state import Minimum

TRUE_OVER_CLAIMED = 1 / 3  # This is the median of a spectrum's error over its estimate, in benchmarks/cold_estimate.py.
ROUGH_SLOPES = 3e-3  # Finite differences are good to this share, so a smaller singular value may be zero.
FINE_SLOPES = 2e-4  # The adjoint's derivatives, by more than three site energies, are good to this share.
UNFIXED = 0.3  # A combination of parameters whose error is above this share of its scale counts as not fixed.
INVOLVED = 0.02  # A parameter with this share in a combination that changes nothing has an infinite error.


@dataclass(frozen=True, eq=False)
class Statistics:
    """The `covariance` has the noise of the `objective`, and what the residuals of each spectrum show beyond it.

    It also has the error of the computed spectra, which adds `numerical` times the variance of the noise. A change of
    χ² is to be divided by the `inflation`, which takes in all of these, as the `jacobian` does.
    `unfixed` has a row for each combination that the data do not fix. `step` would lead to the minimum.
    """

    objective: Objective
    noises: list[Noise]
    jacobian: Reals
    covariance: Reals
    numerical: float
    inflation: float
    unfixed: Reals
    step: Reals

    @property
    def is_noise(self) -> Flags:
        """Marks the spectra whose residuals may be nothing but noise."""
        return np.array([noise.excess == 1 for noise in self.noises])

    def distance(self, move: Reals) -> float:
        """Return the length of a move in standard errors."""
        return float(np.linalg.norm(self.jacobian @ move))


def statistics_of(setup: Setup, minimum: Minimum) -> Statistics:
    space, x, curves = setup.space, minimum.x, minimum.curves
    objective, scales = Objective.at(setup, curves), space.scales_at(x)
    blocks = objective.jacobian_blocks(curves, minimum.slopes)
    factors = np.array([data.scale(curve) for data, curve in zip(setup.data, curves, strict=True)]) / objective.noise

    # Invert the curvature where it is known. A column is measured by its size before scales and baselines took a part.
    squares = sum(np.sum((factor * own) ** 2, axis=1) for factor, own in zip(factors, minimum.slopes, strict=True))
    sizes = np.sqrt(squares + space.widths**-2.0) + RIDGE / scales
    _, singular, axes = np.linalg.svd(np.vstack(blocks) / sizes, full_matrices=False)
    known = singular > (FINE_SLOPES if len(x) > 3 and space.only_moves_sites.all() else ROUGH_SLOPES)
    inverse = (axes[known].T / singular[known] ** 2 @ axes[known]) / np.outer(sizes, sizes)

    # The error of the computed spectra is taken to lie wholly along the parameters, and to be spread evenly over them.
    errors = TRUE_OVER_CLAIMED * minimum.errors * factors * [np.linalg.norm(curve) for curve in curves]
    numerical = float(errors @ errors) / max(int(known.sum()), 1)

    # The sandwich estimator: each point adds its variance times the square of its influence on the parameters.
    covariance = inverse @ blocks[-1].T @ blocks[-1] @ inverse
    noises, inflations, uncertainty, scatter = [], [], np.zeros(len(x)), scatters(setup, curves)
    for number, (data, curve) in enumerate(zip(setup.data, curves, strict=True)):
        influence = inverse @ blocks[number].T
        leverages = np.einsum("pi,ip->i", influence, blocks[number])
        noise = noise_of(data, curve, objective.noise[number], scatter[number], influence, leverages)
        noises.append(noise)
        covariance += influence * (noise.excess * noise.variances + numerical) @ influence.T
        uncertainty += noise.excess**2 * noise.uncertainty
        # Residuals that are more than noise are uneven for that very reason, which must not count twice.
        inflations.append(max(noise.excess, leverages @ noise.variances / (leverages.sum() + TINY)) + numerical)
    widening = _student_factors(np.diag(covariance), uncertainty)
    covariance *= np.outer(widening, widening)

    variances, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    unfixed = np.vstack([_reduced_rows(axes[~known] / sizes / scales), directions.T[variances > UNFIXED**2]]) * scales
    endless: Flags = np.linalg.norm(axes[~known], axis=0) > INVOLVED
    covariance[endless, endless] = np.inf

    matrix = np.vstack([np.vstack(blocks) * scales, RIDGE * np.eye(len(x))])
    target = -np.append(objective.residuals(x, curves), np.zeros(len(x)))
    step = lsq_linear(matrix, target, ((space.lower - x) / scales, (space.upper - x) / scales), "bvls").x * scales
    jacobian = np.vstack([block / math.sqrt(each) for each, block in zip([*inflations, 1.0], blocks, strict=True)])
    return Statistics(objective, noises, jacobian, covariance, numerical, max(inflations), unfixed, step)


def lag_behind(setup: Setup, best: Minimum, other: Minimum) -> float:
    """Return by how much χ² is larger at the other minimum, over the inflation of the errors at the best."""
    difference = deviance(setup, other.x, other.curves) - deviance(setup, best.x, best.curves)
    return difference / statistics_of(setup, best).inflation


def _student_factors(variances: Reals, uncertainty: Reals) -> Reals:
    """Return the factors with which two errors cover as much as for a known noise, if they rest on few residuals."""
    factors, unsure = np.ones(len(variances)), uncertainty > 0
    freedom = np.clip(variances[unsure] ** 2 / uncertainty[unsure], 2, 1e6)  # This is Satterthwaite's estimate.
    factors[unsure] = stdtrit(freedom, ndtr(2)) / 2
    return factors


def _reduced_rows(directions: Reals) -> Reals:
    """Return rows with the same span, of which each has a parameter that the others lack."""
    rows = directions.copy()
    for index, row in enumerate(rows):
        row /= row[pivot := np.abs(row).argmax()]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], row)
    return rows
