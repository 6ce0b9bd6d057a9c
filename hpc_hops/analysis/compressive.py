"""Compressive sensing: the sparsest set of sharp lines that gives a sampled c(t).

Basis pursuit minimises Σ|x_j| subject to Σ_j x_j exp(−iω_j t) = c(t). Absorption has x_j ≥ 0, so Σ|x_j| = c(0) is
fixed by the data and the problem becomes non-negative least squares, with no penalty to tune. The ω_j are not confined
to a grid: each round adds lines where the residual's spectrum peaks, drops those that lose their weight, and lets the
others slide.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_hops.analysis.poles import Poles, powers
from hpc_hops.arrays import Complexes, Reals

OVERSAMPLING = 8  # Of the residual's spectrum, so that a parabola finds its peaks.
ROUNDS = 40  # Of adding lines.
SLIDES = 30  # Steps in one round.
NEW_LINES = 100  # In one round.
MAX_LINES = 400  # The work grows as their cube.
# A very long record gets fewer lines, so that their waves fit in the memory of a laptop.
MAX_NUMBERS = 1 << 23
# Nothing weaker than this share of c(0) is looked for.
WEAKEST = 1e-7
# Sticks closer than this share of the Fourier resolution 2π/t_max are one line that lies between them.
MERGE = 0.02
PATIENCE, STALLED = 3, 0.9  # The search ends when so many rounds leave more than this share of the misfit.
SETTLED = 0.99  # The same for one slide.
NEARLY_EXPLAINED, NOISE_MARGIN = 1e-2, 6  # Below this misfit a peak must stand so many times above the median.
SIDE_LOBE = 0.15  # Lower peaks may be mere ripples of the highest, and wait for the next round.
FIRST_DAMPING, MOST_DAMPING = 1e-2, 1e4  # Beyond the second a step is too short to matter.
# They keep lines that all but coincide from making the systems singular.
WEIGHT_BRAKE, RIDGE, SINGULAR, ILL_POSED = 1e-13, 1e-15, 1e-14, 1e-10


class _Fit(NamedTuple):
    """Sticks at the `angles` ωΔt, their `waves` exp(−iωt), and what they leave of c(t)."""

    misfit: float
    angles: Reals
    weights: Reals
    waves: Complexes
    residual: Complexes


def compressive_sensing(step: float, samples: Complexes) -> Poles:
    """Undamped lines for the S × T `samples`. The first row, which must be an absorption, gives the positions."""
    count = samples.shape[1]
    scale = float(np.abs(samples[0]).max())
    target = samples[0] / scale
    fit = _Fit(_norm(target), np.empty(0), np.empty(0), np.empty((0, count), complex), target)
    misfits, most = [fit.misfit], min(MAX_LINES, MAX_NUMBERS // count)
    while len(misfits) <= ROUNDS and len(fit.angles) <= most and len(fresh := _peaks(fit.residual)):
        fit = _slide(_weigh(np.concatenate([fit.angles, fresh]), target), target)
        misfits.append(fit.misfit)
        if len(misfits) > PATIENCE and fit.misfit > STALLED * misfits[-1 - PATIENCE]:
            break
    angles, weights = _merged(fit.angles, fit.weights, count)
    projections = _project(powers(-1j * angles, count), samples[1:])
    others = np.linalg.lstsq(_overlaps(angles, count), projections, rcond=ILL_POSED)[0]
    return Poles(angles / step + 0j, np.vstack([scale * weights, others.T]) + 0j)


def _measure(count: int) -> Reals:
    """The weights of a mean over −T < t < T. Real lines have c(−t) = c(t)*, so all samples but one count twice."""
    return np.where(np.arange(count) == 0, 1.0, 2.0) / (2 * count - 1)


def _project(waves: Complexes, values: Complexes) -> Reals:
    return (waves @ (values.conj() * _measure(waves.shape[1])).T).real


def _norm(values: Complexes) -> float:
    return math.sqrt(np.abs(values) ** 2 @ _measure(len(values)))


def _peaks(residual: Complexes) -> Reals:
    """The angles ωΔt of the highest maxima of the residual's spectrum, refined by a parabola."""
    size = OVERSAMPLING << len(residual).bit_length()
    middle = np.fft.ifft(residual * _measure(len(residual)), size).real * size
    before, after = np.roll(middle, 1), np.roll(middle, -1)
    # The median of the spectrum is its noise, unless the samples are so few that lines fill it.
    noise = NOISE_MARGIN * np.median(np.abs(middle)) if _norm(residual) < NEARLY_EXPLAINED else 0.0
    least = max(WEAKEST, noise, SIDE_LOBE * middle.max())
    tops = np.flatnonzero((middle > before) & (middle >= after) & (middle > least))
    tops = tops[np.argsort(-middle[tops])[:NEW_LINES]]
    return 2 * math.pi / size * (tops + (before - after)[tops] / (2 * (before - 2 * middle + after)[tops]))


def _weigh(angles: Reals, target: Complexes) -> _Fit:
    """The best non-negative weights for sticks at these angles."""
    waves = powers(-1j * angles, len(target))
    weights = _non_negative(_overlaps(angles, len(target)), _project(waves, target))
    residual, alive = target - weights @ waves, weights > 0
    return _Fit(_norm(residual), angles[alive], weights[alive], waves[alive], residual)


def _slide(fit: _Fit, target: Complexes) -> _Fit:
    """Levenberg-Marquardt steps in the positions, each followed by new weights."""
    count, damping = len(target), FIRST_DAMPING
    lever, roots = -1j * np.arange(count) / count, np.sqrt(_measure(count))
    for _ in range(SLIDES):
        jacobian = (np.vstack([fit.waves, fit.waves * np.outer(fit.weights, lever)]) * roots).view(float)
        normal, gradient = jacobian @ jacobian.T, jacobian @ (fit.residual * roots).view(float)
        # Only moves are damped. The misfit sets the scale, so that weak lines move no further than strong ones.
        brake = np.concatenate([np.full(len(fit.angles), WEIGHT_BRAKE), np.full(len(fit.angles), fit.misfit**2)])
        misfit = fit.misfit
        while damping < MOST_DAMPING:
            moves = np.split(np.linalg.solve(normal + np.diag(damping * brake + RIDGE), gradient), 2)[1]
            tried = _weigh(fit.angles + moves / count, target)
            if tried.misfit < misfit:
                fit, damping = tried, damping / 10
                break
            damping *= 10
        if fit.misfit > SETTLED * misfit or fit.misfit < WEAKEST:
            break
    return fit


def _overlaps(angles: Reals, count: int) -> Reals:
    """The mean of exp(i(θ_j − θ_k)n) over −count < n < count: Dirichlet's kernel."""
    turns = (angles[:, None] - angles) / (2 * math.pi)
    turns -= np.rint(turns)
    return np.sinc((2 * count - 1) * turns) / np.sinc(turns)


def _non_negative(gram: Reals, overlaps: Reals) -> Reals:
    """The x ≥ 0 that minimises xᵀ gram x − 2 overlapsᵀx."""
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(gram)
    kept = values > SINGULAR * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept].T
    return np.asarray(nnls(roots[:, None] * vectors, vectors @ overlaps / roots, maxiter=100 * len(gram))[0])


def _merged(angles: Reals, weights: Reals, count: int) -> tuple[Reals, Reals]:
    """The sticks within ±π and in rising order, with close ones joined at their centre of mass."""
    angles = (angles + math.pi) % (2 * math.pi) - math.pi
    order = np.argsort(angles)
    angles, weights = angles[order], weights[order]
    lines = np.cumsum(np.diff(angles, prepend=-np.inf) > MERGE * 2 * math.pi / count) - 1
    sums = np.bincount(lines, weights).astype(float)
    return np.bincount(lines, weights * angles) / sums, sums
