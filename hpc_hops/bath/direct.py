"""The route `fit = "correlation"`: free exponents, chosen one at a time and polished on the spectral error itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpc_hops.bath.exponents import Exponents, joined
from hpc_hops.bath.misfit import Misfit
from hpc_hops.bath.polish import FASTEST, Trial, polish

MOST_EXPONENTS = 64
SHORT = 10


def direct_fits(misfit: Misfit, pinned: Exponents, peaks: np.ndarray) -> Iterator[Exponents]:
    """Ever better fits that all hold the terms `pinned`. `peaks` are rates worth trying, such as the poles of J.

    After each exponent that is added the least useful one is taken out on trial, which leaves many a local minimum.
    """
    yield pinned
    misfit = replace(misfit, target=misfit.target - misfit.rows(pinned))
    seeds = _seeds(misfit, peaks)
    columns = misfit.columns(seeds)[0]
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    most = min(MOST_EXPONENTS, len(misfit.target) // 3)
    rates, level, cost = np.zeros(0, complex), float(np.linalg.norm(misfit.target)), np.inf
    while len(rates) < most and level > misfit.noise:
        starts = seeds[_promising(misfit, rates, columns, 2 if 0 < len(rates) < SHORT else 1)]
        best = min((polish(misfit, np.append(rates, start), level) for start in starts), key=lambda each: each.cost)
        if len(rates) > 1:
            shorter = polish(misfit, _without_least_useful(best), level)
            if shorter.cost < cost - 0.15:
                best = shorter
        rates, level, cost = best.exponents.rates, best.misfit, best.cost
        yield joined([pinned, best.exponents])


def softened(misfit: Misfit, pinned: Exponents, fit: Exponents) -> Exponents:
    """A worse fit whose fastest decay is slower, and whose hierarchy is less stiff; `fit` itself if it is not stiff."""
    rates = fit.rates[~np.isin(fit.rates, pinned.rates)]
    fastest = rates.real.max(initial=0.0)
    if fastest < misfit.reach:
        return fit
    rest = replace(misfit, target=misfit.target - misfit.rows(pinned))
    return joined([pinned, polish(rest, rates, misfit.size(fit), 0.65 * fastest).exponents])


def _promising(misfit: Misfit, rates: np.ndarray, columns: np.ndarray, count: int) -> list[int]:
    """The `count` columns, unlike each other, that lower the misfit most while the present rates adapt a little."""
    basis = np.linalg.qr(misfit.columns(rates)[0])[0] if len(rates) else columns[:, :0]
    residual = misfit.target - basis @ (basis.conj().T @ misfit.target)
    novel = columns - basis @ (basis.conj().T @ columns)
    novel /= np.sqrt((novel.real**2 + novel.imag**2).sum(axis=0) + 1e-6)
    gains = np.abs(residual.conj() @ novel) ** 2
    chosen = []
    for _ in range(count):
        chosen.append(int(gains.argmax()))
        gains *= np.abs(novel[:, chosen[-1]].conj() @ novel) < 0.6
        gains[chosen[-1]] = 0
    return chosen


def _without_least_useful(trial: Trial) -> np.ndarray:
    """The rates less the one whose loss the other prefactors can best make up for."""
    norms = np.maximum(np.linalg.norm(trial.columns, axis=0), 1e-300)
    triangle = np.linalg.qr(np.vstack([trial.columns / norms, 1e-9 * np.eye(len(norms))]), mode="r")
    losses = np.abs(trial.exponents.prefactors) * norms / np.linalg.norm(np.linalg.inv(triangle), axis=1)
    return np.delete(trial.exponents.rates, losses.argmin())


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
