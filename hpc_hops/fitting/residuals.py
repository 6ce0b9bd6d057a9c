"""From computed curves to χ², and the descent to its nearest minimum."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.fitting.setup import Setup

LEAST_NOISE = 1e-6  # No noise is taken to be below this share of its spectrum, since the solvers leave so much.
RIDGE = 0.1  # A move by one scale adds the square of this to χ², which holds still what the data do not fix.

# A theory gives, at the parameters x, an array for each measured spectrum. That is its curve at the measured points,
# before the scale and the baseline, or the slopes of that curve as parameters × points.
BySpectrum = Callable[[Reals], list[Reals]]


def scatters(setup: Setup, curves: Sequence[Reals]) -> Reals:
    """Return the standard deviation of each spectrum's residuals. Each spectrum bears its share of the parameters."""
    points = np.array([len(data.values) - data.linear_parameters for data in setup.data])
    squares = np.array([np.sum(data.residuals(curve) ** 2) for data, curve in zip(setup.data, curves, strict=True)])
    freedom = np.maximum(points * setup.freedom / (points.sum() + np.isfinite(setup.space.widths).sum()), 1)
    return np.maximum(np.sqrt(squares / freedom), [LEAST_NOISE * data.size for data in setup.data])


@dataclass(frozen=True, eq=False)
class Objective:
    """What a descent minimises: the residuals of all spectra, each over its `noise`, and then those of the priors."""

    setup: Setup
    noise: Reals

    @classmethod
    def at(cls, setup: Setup, curves: Sequence[Reals]) -> Objective:
        """Take the noise that is given, or else the one that the residuals of these curves show."""
        estimated = scatters(setup, curves)
        return cls(setup, np.array([data.noise or own for data, own in zip(setup.data, estimated, strict=True)]))

    def residuals(self, x: Reals, curves: Sequence[Reals]) -> Reals:
        space, spectra = self.setup.space, zip(self.setup.data, curves, self.noise, strict=True)
        parts = [data.residuals(curve) / noise for data, curve, noise in spectra]
        return np.concatenate([*parts, (x - space.means) / space.widths])

    def jacobian_blocks(self, curves: Sequence[Reals], slopes: Sequence[Reals]) -> list[Reals]:
        """Return the rows of the Jacobian for each spectrum, and then those for the priors."""
        spectra = zip(self.setup.data, curves, slopes, self.noise, strict=True)
        blocks = [data.residual_slopes(curve, own).T / noise for data, curve, own, noise in spectra]
        return [*blocks, np.diag(1 / self.setup.space.widths)]

    def chi_squared(self, x: Reals, curves: Sequence[Reals]) -> float:
        return float(np.sum(self.residuals(x, curves) ** 2))


def deviance(setup: Setup, x: Reals, curves: Sequence[Reals]) -> float:
    """Return −2 ln of the likelihood, up to a constant. Unlike χ², it also compares minima whose noise is estimated."""
    objective, points = Objective.at(setup, curves), [len(data.values) for data in setup.data]
    return objective.chi_squared(x, curves) + float(2 * np.log(objective.noise) @ points)


def descend(
    objective: Objective,
    curves: BySpectrum,
    slopes: BySpectrum,
    *,
    start: Reals,
    most_evaluations: int,
    tolerance: float,
    reach: Reals | float = math.inf,
) -> tuple[Reals, float]:
    """Return the nearest minimum and its χ², within the bounds and within `reach` scales of the start.

    The descent ends once χ² falls by less than the share `tolerance`. It is SciPy's trust region, which wastes fewer
    evaluations on rejected steps than Levenberg-Marquardt does.
    """
    space = objective.setup.space
    start = np.clip(start, space.lower, space.upper)
    scales, first = space.scales_at(start), objective.residuals(start, curves(start))
    if not np.isfinite(first).all():
        return start, math.inf

    # SciPy takes the size of its first step from that of the start, so each parameter u starts at 1.
    def point(u: Reals) -> Reals:
        return np.clip(start + (u - 1) * scales, space.lower, space.upper)

    def residuals(u: Reals) -> Reals:
        try:
            return np.concatenate([objective.residuals(point(u), curves(point(u))), RIDGE * (u - 1)])
        except InputError:  # No job has these values, so the step is shortened.
            return np.full(len(first) + len(u), np.nan)

    def jacobian(u: Reals) -> Reals:
        blocks = objective.jacobian_blocks(curves(point(u)), slopes(point(u)))
        return np.vstack([np.vstack(blocks) * scales, RIDGE * np.eye(len(u))])

    bounds = [1 + np.clip((bound - start) / scales, -reach, reach) for bound in (space.lower, space.upper)]
    ftol = max(tolerance, 1e-12)  # SciPy warns of one that rounding would hide.
    found = least_squares(
        residuals, np.ones(len(start)), jacobian, bounds, ftol=ftol, xtol=1e-7, gtol=None, max_nfev=most_evaluations
    )
    return point(found.x), float(np.sum(found.fun[: len(first)] ** 2))
