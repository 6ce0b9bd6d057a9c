"""Compressive sensing: the sparsest set of sharp lines that gives a sampled c(t).

Basis pursuit minimises Σ|x_j| subject to Σ_j x_j exp(−iω_j t) = c(t). Absorption has x_j ≥ 0, so Σ|x_j| = c(0) is
fixed by the data and the problem becomes non-negative least squares, with no penalty to tune. The ω_j are not confined
to a grid: each round adds lines where the residual's spectrum peaks, drops those that lose their weight, and moves the
others by damped least squares.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpc_hops.analysis.poles import Poles, powers
from hpc_hops.arrays import Complexes, Reals

MAX_LINES = 400  # The work grows as the cube of their number.
MAX_NUMBERS = 1 << 23  # A very long record gets fewer lines, so that their waves fit in the memory of a laptop.
NEW_LINES = 100  # A round adds no more, since further candidates mostly lose their weight again and only cost time.
ROUNDS = 40  # Lines are added at most so often, which bounds the time for a band that is not sparse.
STALLED = 0.99  # A round or a step that leaves more than this share of the misfit is the last.
OVERSAMPLING = 8  # The residual's spectrum is so much finer than the resolution, so that a parabola finds its peaks.
WEAKEST = 1e-7  # No line weaker than this share of c(0) is looked for, since no stored c(t) is more accurate.
SIDE_LOBE = 0.15  # Peaks below this share of the highest may be its side lobes, and wait for the next round.
NOISE_MARGIN = 6  # A peak that is not so many times the median of the spectrum is noise.
NEARLY_EXPLAINED = 1e-2  # Above this misfit the median is not noise, since lines may fill the spectrum.
MERGE = 0.02  # Lines closer than this share of the Fourier resolution 2π/t_max are one that lies between them.
FIRST_DAMPING = 1e-2  # New lines start near their places, so the first step is almost that of Gauss and Newton.
MOST_DAMPING = 1e4  # With more damping a step is too short to matter.
SINGULAR = 1e-14  # Eigenvalues below this share of the largest are rounding, from lines that all but coincide.
ILL_POSED = 1e-10  # The same for the other signals, whose weights no sign keeps from growing large and cancelling.


class _Fit(NamedTuple):
    """Lines at the `angles` ωΔt, with their `waves` exp(−iωt). They leave the `residual`, whose norm is `misfit`."""

    misfit: float
    angles: Reals
    weights: Reals
    waves: Complexes
    residual: Complexes


def compressive_sensing(step: float, samples: Complexes) -> Poles:
    """Find sharp lines for `samples`, with a row for each signal. The first, which must be positive, places them."""
    count = samples.shape[1]
    scale = float(np.abs(samples[0]).max())
    target = samples[0] / scale
    fit = _Fit(_norm(target), np.empty(0), np.empty(0), np.empty((0, count), complex), target)
    most = min(MAX_LINES, MAX_NUMBERS // count)
    for _ in range(ROUNDS):
        fresh = _peaks(fit.residual)[:NEW_LINES]
        if not len(fresh) or len(fit.angles) > most:
            break
        before = fit.misfit
        fit = _move_lines(_best_weights(np.concatenate([fit.angles, fresh]), target), target)
        if fit.misfit > STALLED * before:
            break
    angles, weights = _merged(fit.angles, fit.weights, count)
    projections = _project(powers(-1j * angles, count), samples[1:])
    others = np.linalg.lstsq(_overlaps(angles, count), projections, rcond=ILL_POSED)[0]
    return Poles(angles / step + 0j, np.vstack([scale * weights, others.T]) + 0j)


def _time_weights(count: int) -> Reals:
    """The weights of a mean over −T < t < T. Real lines have c(−t) = c(t)*, so all samples but one count twice."""
    return np.where(np.arange(count) == 0, 1.0, 2.0) / (2 * count - 1)


def _project(waves: Complexes, values: Complexes) -> Reals:
    return (waves @ (values.conj() * _time_weights(waves.shape[1])).T).real


def _norm(values: Complexes) -> float:
    return math.sqrt(np.abs(values) ** 2 @ _time_weights(len(values)))


def _peaks(residual: Complexes) -> Reals:
    """The angles ωΔt of the maxima of the residual's spectrum, highest first, each refined by a parabola."""
    size = OVERSAMPLING << len(residual).bit_length()
    middle = np.fft.ifft(residual * _time_weights(len(residual)), size).real * size
    before, after = np.roll(middle, 1), np.roll(middle, -1)
    noise = NOISE_MARGIN * np.median(np.abs(middle)) if _norm(residual) < NEARLY_EXPLAINED else 0.0
    least = max(WEAKEST, noise, SIDE_LOBE * middle.max())
    tops = np.flatnonzero((middle > before) & (middle >= after) & (middle > least))
    tops = tops[np.argsort(-middle[tops])]
    return 2 * math.pi / size * (tops + (before - after)[tops] / (2 * (before - 2 * middle + after)[tops]))


def _best_weights(angles: Reals, target: Complexes) -> _Fit:
    """The best non-negative weights for lines at these angles."""
    waves = powers(-1j * angles, len(target))
    weights = _non_negative(_overlaps(angles, len(target)), _project(waves, target))
    residual = target - weights @ waves
    alive = weights > 0
    return _Fit(_norm(residual), angles[alive], weights[alive], waves[alive], residual)


def _move_lines(fit: _Fit, target: Complexes) -> _Fit:
    """Levenberg-Marquardt steps in the positions, each followed by new weights."""
    count = len(target)
    roots = np.sqrt(_time_weights(count))
    slopes = -1j * np.arange(count) / count  # Of the waves, for a move that is measured in units of 1/t_max.
    damping = FIRST_DAMPING
    while True:
        jacobian = (np.vstack([fit.waves, fit.waves * np.outer(fit.weights, slopes)]) * roots).view(float)
        normal = jacobian @ jacobian.T
        gradient = jacobian @ (fit.residual * roots).view(float)
        before = fit.misfit
        # Only moves are damped. The misfit sets the scale, so that weak lines move no further than strong ones.
        scales = np.repeat([0.0, before**2], len(fit.angles))
        while damping < MOST_DAMPING:
            moves = np.linalg.solve(normal + np.diag(damping * scales + SINGULAR), gradient)[len(fit.angles) :]
            tried = _best_weights(fit.angles + moves / count, target)
            if tried.misfit < before:
                fit = tried
                damping /= 10
                break
            damping *= 10
        if not WEAKEST <= fit.misfit <= STALLED * before:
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
    """The lines within ±π and in rising order, with close ones joined at their centre of mass."""
    angles = (angles + math.pi) % (2 * math.pi) - math.pi
    order = np.argsort(angles)
    angles, weights = angles[order], weights[order]
    lines = np.cumsum(np.diff(angles, prepend=-np.inf) > MERGE * 2 * math.pi / count) - 1
    sums = np.bincount(lines, weights).astype(float)
    return np.bincount(lines, weights * angles) / sums, sums
