"""The route `fit = "correlation"`: free exponents, added one at a time and polished on the spectral error itself.

The prefactors follow from the rates by linear least squares (variable projection), and the rates move by
Levenberg-Marquardt steps within Re w ≥ 0. What is minimised is ln(misfit) + THRIFT · ln(load), where the load
‖p_j / (|w_j| + resolution)²‖ measures how deep a hierarchy the exponents need: large prefactors that cancel must
earn their place.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.bath.exponents import NONE, Exponents, joined
from hpc_hops.bath.misfit import Misfit

THRIFT = 1.0
FASTEST = 10.0
MOST_EXPONENTS = 64
MOST_STEPS = 40
SETTLED = 0.01


@dataclass(frozen=True, eq=False)
class Trial:
    """The best prefactors for given rates. `basis` spans their columns, with the rows of the penalty below."""

    exponents: Exponents
    basis: np.ndarray
    slopes: np.ndarray
    residual: np.ndarray
    misfit: float
    load: float

    @property
    def cost(self) -> float:
        return float(np.log(self.misfit) + THRIFT * np.log(self.load))

    @property
    def ridge(self) -> float:
        """The weight of the load at which least squares has the same gradient as the cost."""
        return THRIFT**0.5 * self.misfit / self.load


def direct_fits(misfit: Misfit, pinned: Exponents, peaks: np.ndarray) -> Iterator[Exponents]:
    """Ever longer fits that all hold the terms `pinned`. `peaks` are rates worth trying, such as the poles of J."""
    yield pinned
    whole = np.linalg.norm(misfit.target)
    misfit = replace(misfit, target=misfit.target - misfit.rows(pinned))
    if np.linalg.norm(misfit.target) <= 1e-11 * whole:
        return
    seeds = _seeds(misfit, peaks)
    columns = misfit.columns(seeds)[0]
    rows = len(misfit.target)
    best = Trial(NONE, np.zeros((rows, 0)), np.zeros((rows, 0)), misfit.target, float(whole), 1.0)
    ridge = 0.0
    for _ in range(min(MOST_EXPONENTS, rows // 4)):
        basis = best.basis[:rows]
        novel = columns - basis @ (basis.conj().T @ columns)
        norms = (novel.real**2 + novel.imag**2).sum(axis=0) * (1 + 1e-9) + (ridge * _burden(misfit, seeds)) ** 2
        gains = np.abs(best.residual[:rows].conj() @ columns) ** 2 / np.maximum(norms, 1e-300)
        best = polish(misfit, np.append(best.exponents.rates, seeds[gains.argmax()]), ridge / 3)
        ridge = best.ridge
        yield joined([pinned, best.exponents])
        if best.misfit <= 1e-11 * whole:
            return


def polish(misfit: Misfit, rates: np.ndarray, ridge: float) -> Trial:
    """The nearest minimum of the cost, from these rates."""
    trial = _solve(misfit, rates, ridge)
    damping, calm = 1e-2, 0
    for _ in range(MOST_STEPS):
        ridge = trial.ridge
        trial = _solve(misfit, trial.exponents.rates, ridge)
        rates = trial.exponents.rates
        curvature, gradient = _linearise(misfit, trial, ridge)
        stuck = (rates.real <= 0) & (gradient[: len(rates)] < 0)
        free = np.flatnonzero(~np.concatenate([stuck, np.zeros_like(stuck)]))
        curvature, gradient = curvature[np.ix_(free, free)], gradient[free]
        size = np.linalg.norm(trial.residual)
        for _ in range(8):
            step = np.zeros(2 * len(rates))
            step[free] = np.linalg.solve(curvature + damping * size**2 * np.eye(len(free)), gradient)
            moved = _solve(misfit, _moved(misfit, rates, step), ridge)
            if np.linalg.norm(moved.residual) < size:
                break
            damping *= 6
        else:
            break
        calm = calm + 1 if trial.cost - moved.cost < SETTLED else 0
        trial, damping = moved, max(damping / 6, 1e-6)
        if calm == 2:
            break
    return trial


def _burden(misfit: Misfit, rates: np.ndarray) -> np.ndarray:
    return 1 / (np.abs(rates) + misfit.resolution) ** 2


def _solve(misfit: Misfit, rates: np.ndarray, ridge: float) -> Trial:
    columns, slopes = misfit.columns(rates)
    burden = _burden(misfit, rates)
    rows = len(columns)
    floor = 1e-13 * np.abs(columns).max(axis=0) + 1e-300
    basis, triangle = np.linalg.qr(np.vstack([columns, np.diag(ridge * burden + floor)]))
    projection = misfit.target @ basis[:rows].conj()
    prefactors = np.linalg.solve(triangle, projection)
    residual = -(basis @ projection)
    residual[:rows] += misfit.target
    size, load = (max(float(np.linalg.norm(values)), 1e-150) for values in (residual[:rows], prefactors * burden))
    return Trial(Exponents(prefactors, rates), basis, slopes, residual, size, load)


def _linearise(misfit: Misfit, trial: Trial, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Kaufman's normal equations for steps in Re w and Im w, both in units of Re w + resolution."""
    prefactors, rates = trial.exponents.prefactors, trial.exponents.rates
    scaled = prefactors * (rates.real + misfit.resolution)
    fitted = trial.slopes * scaled
    penalty = -2 * ridge * scaled * _burden(misfit, rates) ** 1.5 / np.maximum(np.abs(rates), 1e-300)
    jacobian = np.block([[fitted, 1j * fitted], [np.diag(penalty * rates.real), np.diag(penalty * rates.imag)]])
    jacobian -= trial.basis @ (trial.basis.conj().T @ jacobian)
    real = np.vstack([jacobian.real, jacobian.imag])
    return real.T @ real, (trial.residual.conj() @ jacobian).real


def _moved(misfit: Misfit, rates: np.ndarray, step: np.ndarray) -> np.ndarray:
    along, across = (step / max(np.abs(step).max(), 1.0)).reshape(2, -1)
    scale = rates.real + misfit.resolution
    limit = FASTEST * misfit.reach
    decay = (rates.real + scale * np.expm1(along)).clip(0, limit)
    return decay + 1j * (rates.imag + scale * across).clip(-limit, limit)


def _seeds(misfit: Misfit, peaks: np.ndarray) -> np.ndarray:
    """Rates from which a new exponent may start: every width, and where J has peaks every frequency too."""
    widths = np.geomspace(min(misfit.resolution, misfit.reach) / 8, 4 * misfit.reach, 16)
    seeds = [np.outer(widths, [1, 1 + 1j, 1 - 1j]).ravel(), peaks[np.abs(peaks) < FASTEST * misfit.reach]]
    if len(peaks):
        top = min(np.abs(peaks.imag).max(), 2 * misfit.reach)
        width = max(misfit.resolution / 2, top / 400)
        while width < top:
            seeds.append(width + 1j * np.arange(-top / 2, top + width, 1.5 * width))
            width *= 3
    return np.concatenate(seeds)
