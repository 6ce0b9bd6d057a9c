"""From a theory's curves to weighted residuals, and the way down to their nearest minimum.

Each spectrum's scale and baseline are linear, so they are solved for at every point and never searched.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpc_hops.arrays import TINY, Reals
from hpc_hops.errors import InputError
from hpc_hops.fitting.data import Observed
from hpc_hops.fitting.setup import Setup

# Of a spectrum's size. No noise is taken to be smaller, since the solvers leave so much.
LEAST_NOISE = 1e-6
# A move by one scale costs the square of this. It holds the parameters still where nothing else fixes them.
DRAG = 0.1
SETTLED = 0.02  # A smaller fall in χ² ends a descent.


class Theory(Protocol):
    """For each measured spectrum, what is computed at its points, before its scale and baseline."""

    def curves(self, x: Reals) -> list[Reals]: ...

    def slopes(self, x: Reals) -> list[Reals]:
        """Their derivatives, each as parameters × points."""


def scale_of(data: Observed, curve: Reals) -> float:
    """It is never negative."""
    flat = data.flattened(curve)
    return data.given.scale or max(float(flat @ data.values / (flat @ flat + TINY)), 0.0)


def misses(data: Observed, curve: Reals) -> Reals:
    """The fitted values less the measured ones."""
    return data.flattened(scale_of(data, curve) * curve - data.values)


def slopes_of_misses(data: Observed, curve: Reals, slopes: Reals) -> Reals:
    """As parameters × points. The scale and the baseline follow."""
    scale, flat, slopes = scale_of(data, curve), data.flattened(curve), data.flattened(slopes)
    if data.given.scale or not scale:
        return scale * slopes
    return np.asarray(scale * slopes + np.outer(slopes @ (data.values - 2 * scale * flat) / (flat @ flat), flat))


def size_of(data: Observed) -> float:
    """The root of the mean square, above the baseline."""
    return float(np.sqrt(np.mean(data.flattened(data.values) ** 2)))


def scatters(setup: Setup, curves: Sequence[Reals]) -> Reals:
    """The noise that each spectrum's misses would show. Each bears its share of the parameters."""
    points = np.array([len(data.values) - data.nuisances for data in setup.data])
    squares = np.array([np.sum(misses(data, curve) ** 2) for data, curve in zip(setup.data, curves, strict=True)])
    freedom = np.maximum(points * setup.freedom / (points.sum() + np.isfinite(setup.space.widths).sum()), 1)
    return np.maximum(np.sqrt(squares / freedom), [LEAST_NOISE * size_of(data) for data in setup.data])


def noises(setup: Setup, curves: Sequence[Reals]) -> Reals:
    """As given, or else as the misses show."""
    return np.array([data.noise or found for data, found in zip(setup.data, scatters(setup, curves), strict=True)])


@dataclass(frozen=True, eq=False)
class Weighed:
    """The residuals of all spectra, each over its `noise`, and then those of the priors."""

    setup: Setup
    noise: Reals

    def residuals(self, x: Reals, curves: Sequence[Reals]) -> Reals:
        space = self.setup.space
        parts = [
            misses(data, curve) / noise for data, curve, noise in zip(self.setup.data, curves, self.noise, strict=True)
        ]
        return np.concatenate([*parts, (x - space.means) / space.widths])

    def blocks(self, curves: Sequence[Reals], slopes: Sequence[Reals]) -> list[Reals]:
        """Of the Jacobian: one for each spectrum, and one for the priors."""
        each = zip(self.setup.data, curves, slopes, self.noise, strict=True)
        return [
            *(slopes_of_misses(data, curve, own).T / noise for data, curve, own, noise in each),
            np.diag(1 / self.setup.space.widths),
        ]

    def chi_squared(self, x: Reals, curves: Sequence[Reals]) -> float:
        return float(np.sum(self.residuals(x, curves) ** 2))


def improbability(setup: Setup, x: Reals, curves: Sequence[Reals]) -> float:
    """−2 ln of the likelihood, but for a constant: χ², where every noise is given. It orders the minima."""
    noise = noises(setup, curves)
    logarithms = [2 * len(data.values) * np.log(own) for data, own in zip(setup.data, noise, strict=True)]
    return Weighed(setup, noise).chi_squared(x, curves) + float(np.sum(logarithms))


def descend(
    weighed: Weighed,
    theory: Theory,
    start: Reals,
    most: int,
    box: tuple[Reals, Reals] | None = None,
    gain: float = 0.0,
    reached: Callable[[Reals], None] = lambda x: None,
) -> tuple[Reals, float]:
    """The minimum and its χ², by SciPy's trust region in at `most` so many evaluations, within the bounds or a `box`.

    It ends once χ² falls by less than the share `gain`. `reached` is told of each point on the way.
    """
    from scipy.optimize import least_squares

    space = weighed.setup.space
    lower, upper = box or (space.lower, space.upper)
    scales = space.scales_at(start := np.clip(start, lower, upper))

    # SciPy takes the size of its first step from that of the start, so every parameter starts at 1.
    def point(u: Reals) -> Reals:
        return np.clip(start + (u - 1) * scales, lower, upper)

    def residuals(u: Reals) -> Reals:
        try:
            return np.concatenate([weighed.residuals(point(u), theory.curves(point(u))), DRAG * (u - 1)])
        except InputError:  # No job has these values, so the step is shortened.
            return np.full(len(first), np.nan)

    def jacobian(u: Reals) -> Reals:
        reached(x := point(u))
        return np.vstack(
            [np.vstack(weighed.blocks(theory.curves(x), theory.slopes(x))) * scales, DRAG * np.eye(len(u))]
        )

    first = np.concatenate([weighed.residuals(start, theory.curves(start)), 0 * start])
    if not np.isfinite(first).all():
        return start, np.inf
    bounds = 1 + (lower - start) / scales, 1 + (upper - start) / scales
    enough = max(gain, SETTLED / (first @ first + 1), 1e-12)
    found = least_squares(
        residuals, np.ones(len(start)), jacobian, bounds, ftol=enough, xtol=1e-7, gtol=None, max_nfev=most
    )
    return point(found.x), float(np.sum(found.fun[: -len(start)] ** 2))
