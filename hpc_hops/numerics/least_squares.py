"""Damped least squares: Levenberg-Marquardt steps, ridge regression and variable projection.

SciPy's optimisers take longer to import than most fits of a bath take to run, and cannot follow penalties that change
from step to step. Everywhere here, the parameters must be scaled so that a change by 1 is a large step.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from hpc_hops.arrays import SMALL, Flags, Reals

FIRST_DAMPING = 1e-2  # Dampings are measured against the sum of squares, which makes them independent of the units.
LEAST_DAMPING = 1e-6  # A smaller one would take too many rejected steps to recover from.
DAMPING_FACTOR = 6  # The damping falls by this factor after a good step, and rises by it after a bad one.
TRIES = 6  # After so many rejected steps, the next would be too short to matter.
LEAST_RIDGE = 2e-13  # This share of each column's height keeps equal columns from making a problem singular.


class HasResiduals(Protocol):
    @property
    def residuals(self) -> Reals: ...


Trial = TypeVar("Trial", bound=HasResiduals)


class Point(NamedTuple):
    parameters: Reals
    residuals: Reals


class LevenbergMarquardt:
    """Takes steps downhill one at a time, and remembers the damping between them."""

    def __init__(self) -> None:
        self._damping = FIRST_DAMPING

    def step(
        self, jacobian: Reals, residuals: Reals, attempt: Callable[[Reals], Trial], tries: int = TRIES
    ) -> Trial | None:
        """Return the first `attempt(step)` that has a smaller sum of squares, or None if all `tries` fail."""
        curvature, gradient, squares = jacobian.T @ jacobian, jacobian.T @ residuals, residuals @ residuals
        for _ in range(tries):
            step = np.linalg.solve(curvature + (self._damping * squares + SMALL) * np.eye(len(gradient)), -gradient)
            trial = attempt(step / max(np.abs(step).max(), 1.0))
            if trial.residuals @ trial.residuals < squares:
                self._damping = max(self._damping / DAMPING_FACTOR, LEAST_DAMPING)
                return trial
            self._damping *= DAMPING_FACTOR
        return None


def minimize(
    residuals_of: Callable[[Reals], Reals],
    jacobian_of: Callable[[Reals], Reals],
    start: Reals,
    *,
    lower: Reals | float = -math.inf,
    upper: Reals | float = math.inf,
    most_evaluations: int = 100,
    tolerance: float = 1e-10,
) -> Point:
    """Find the nearest minimum of the sum of squared residuals within the bounds.

    The descent ends when a step gains, and was predicted to gain, less than the share `tolerance` of that sum, or when
    `residuals_of` has been called `most_evaluations` times. Residuals that are not finite reject a step, and end the
    descent at its start.
    `jacobian_of` is called only for accepted points, right after `residuals_of` for the same point.
    """
    evaluations = 0

    def point_at(origin: Reals, step: Reals) -> Point:
        nonlocal evaluations
        evaluations += 1
        parameters = np.clip(origin + step, lower, upper)
        return Point(parameters, residuals_of(parameters))

    point, descent = point_at(start, np.zeros(len(start))), LevenbergMarquardt()
    while evaluations < most_evaluations and np.isfinite(point.residuals).all():
        parameters, residuals = point
        jacobian = jacobian_of(parameters)
        gradient = residuals @ jacobian
        blocked = ((parameters <= lower) & (gradient > 0)) | ((parameters >= upper) & (gradient < 0))
        tries = min(2 * TRIES, most_evaluations - evaluations)
        better = descent.step(jacobian * ~blocked, residuals, functools.partial(point_at, parameters), tries)
        if better is None:
            break
        point = better
        predicted = residuals + jacobian @ (point.parameters - parameters)
        if min(point.residuals @ point.residuals, predicted @ predicted) > (1 - tolerance) * (residuals @ residuals):
            break
    return point


def smooth_minimum(linearize: Callable[[Reals], tuple[Reals, Reals]], size: int, stiffness: float, steps: int) -> Reals:
    """Minimise |residuals|² + stiffness² |x|² from x = 0, where `linearize(x)` gives the residuals and their Jacobian.

    The number of Gauss-Newton steps is fixed and none is ever rejected, so the result is a smooth function of the data.
    """
    parameters = np.zeros(size)
    for _ in range(steps):
        residuals, jacobian = linearize(parameters)
        linear = LinearProblem(jacobian, jacobian @ parameters - residuals)
        step = linear.solve(np.full(size, stiffness)).coefficients - parameters
        parameters = parameters + step / math.hypot(1, float(np.abs(step).max()))
    return parameters


class LinearProblem:
    """The least-squares problem matrix @ coefficients ≈ target, factored once so that many ridges can be tried."""

    def __init__(self, matrix: Reals, target: Reals) -> None:
        self.matrix, self.target = matrix, target
        self._reduced = _triangle(np.vstack([matrix.T, target]).T)
        self._floor = LEAST_RIDGE * np.abs(self._reduced[:, :-1]).max(axis=0) + SMALL

    def solve(self, ridge: Reals) -> LinearSolution:
        """Minimise |matrix @ coefficients − target|² + |ridge × coefficients|²."""
        rows, ridge = len(self._reduced), ridge + self._floor
        stacked = np.zeros((rows + len(ridge), len(ridge) + 1), order="F")
        stacked[:rows] = self._reduced
        np.fill_diagonal(stacked[rows:], ridge)
        triangle = _triangle(stacked)
        coefficients = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        misses = self.matrix @ coefficients - self.target
        residuals = np.concatenate([misses, ridge * coefficients])
        return LinearSolution(self, ridge, triangle[:-1, :-1], coefficients, residuals, math.sqrt(misses @ misses))


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The `residuals` end with the penalties of the ridge, which the `misfit`, their norm, leaves out."""

    problem: LinearProblem
    ridge: Reals
    triangle: Reals
    coefficients: Reals
    residuals: Reals
    misfit: float

    def projected(self, jacobian: Reals) -> Reals:
        """Take out of a Jacobian of the residuals what a change of the coefficients could do as well.

        This is Kaufman's Jacobian for variable projection, in which the coefficients follow the other parameters.
        """
        matrix, ridge, inverse = self.problem.matrix, self.ridge[:, None], np.linalg.inv(self.triangle)
        changes = inverse @ (inverse.T @ (matrix.T @ jacobian[: len(matrix)] + ridge * jacobian[len(matrix) :]))
        return np.asarray(jacobian - np.vstack([matrix @ changes, ridge * changes]))


def _triangle(matrix: Reals) -> Reals:
    """Return the R of the QR factors. For a small matrix, NumPy's way of cutting it out costs more than finding it."""
    factors = np.linalg.qr(matrix, mode="raw")[0].T[: matrix.shape[1]]
    return np.where(_upper(*factors.shape), factors, 0)


@functools.cache
def _upper(rows: int, columns: int) -> Flags:
    return ~np.tri(rows, columns, -1, dtype=bool)
