"""The route `fit = "correlation"`: free exponents, chosen one at a time and polished on the spectral error itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import SMALL, TINY, Complexes, Reals
from hpc_hops.bath.misfit import Misfit
from hpc_hops.bath.polish import FASTEST, SHORT, Trial, burdens_of, polish
from hpc_hops.model.exponents import Exponents, joined

ROWS_PER_EXPONENT = 3  # With fewer rows of the misfit for each, a fit would follow the samples and not the bath.
EVERY = 3  # In a long fit an exponent is taken out on trial only at every third length, since that doubles the time.
# The fall in the cost for which the trial is kept. Less than that would let the search go round in circles.
GAIN = 0.15
STALLED = 0.9  # If the last exponent left more than this share of the misfit, more starts are tried for the next.
# Of quanta and growth in the price of a seed. Only a prefactor off the positive axis causes growth.
BURDEN_WEIGHTS = (1, 0.1)
SOFTER = 0.65  # The factor on the fastest decay in one step: small enough for the polish to follow.
ALIKE = 0.6  # Seeds that overlap by more than this would end in the same minimum.
KNOWN, RIDGE = 1e-8, 1e-9  # They keep a seed that the fit has already, and equal columns, from dividing by zero.
# So many seeds run from the resolution over the second to the reach times the third.
WIDTHS, NARROWEST, WIDEST = 16, 8, 4
# Under peaks, combs of seeds tile the frequencies. The finest has a width of their range over the first; teeth are the
# second apart in widths, so that they overlap; and each comb is wider than the last by the third.
COMB, PITCH, COARSER = 400, 1.5, 3


def direct_fits(misfit: Misfit, pinned: Exponents, peaks: Complexes, most: int) -> Iterator[Exponents]:
    """Ever better fits that all hold the terms `pinned`, and up to `most` others.

    `peaks` are rates worth trying, such as the poles of J. After an exponent is added, the least useful one is taken
    out on trial, which is the way out of many a local minimum.
    """
    yield pinned
    misfit = replace(misfit, target=misfit.target - misfit.rows(pinned))
    seeds = seeds_of(misfit, peaks)
    columns = misfit.columns(seeds)[0]
    norms = np.maximum(np.linalg.norm(columns, axis=0), SMALL)
    columns /= norms
    most = min(most, len(misfit.target) // ROWS_PER_EXPONENT)
    rates: Complexes = np.zeros(0, complex)
    level, cost = float(np.linalg.norm(misfit.target)), np.inf
    prices, tries = np.zeros(len(seeds)), 1
    while len(rates) < most and level > misfit.noise:
        starts = seeds[_promising(misfit, rates, columns, prices, tries)]
        best = min((polish(misfit, np.append(rates, start), level) for start in starts), key=lambda each: each.cost)
        if len(rates) > 1 and (len(rates) < 2 * SHORT or len(rates) % EVERY == 0):
            shorter = polish(misfit, _without_least_useful(best), level)
            if shorter.cost < cost - GAIN:
                best = shorter
        tries = 3 if best.misfit > STALLED * level else 2 if len(rates) < SHORT else 1
        rates, level, cost = best.exponents.rates, best.misfit, best.cost
        prices = np.array(BURDEN_WEIGHTS) @ burdens_of(misfit, seeds) / (norms * best.load)
        yield joined([pinned, best.exponents])


def softened(misfit: Misfit, pinned: Exponents, fit: Exponents) -> Exponents:
    """A worse fit whose fastest decay is slower, and whose hierarchy is less stiff; `fit` itself if it is not stiff."""
    rates = fit.rates[~np.isin(fit.rates, pinned.rates)]
    fastest = float(rates.real.max(initial=0.0))
    if fastest < misfit.reach:
        return fit
    rest = replace(misfit, target=misfit.target - misfit.rows(pinned))
    return joined([pinned, polish(rest, rates, misfit.size(fit), SOFTER * fastest).exponents])


def _promising(misfit: Misfit, rates: Complexes, columns: Complexes, prices: Reals, count: int) -> list[int]:
    """The `count` columns, unlike each other, that lower the cost most. `prices` is the relative load of each."""
    basis = np.linalg.qr(misfit.columns(rates)[0])[0] if len(rates) else columns[:, :0]
    residual = misfit.target - basis @ (basis.conj().T @ misfit.target)
    overlaps = basis.conj().T @ columns
    novelty = np.sqrt(np.maximum(1 - (overlaps.real**2 + overlaps.imag**2).sum(axis=0), 0) + KNOWN)
    parts = np.abs(residual.conj() @ columns) / novelty
    size = max(float(np.linalg.norm(residual)), SMALL)
    gains = (parts / size) ** 2 / 2
    gains /= 1 + misfit.thrift * prices * parts / novelty / (gains + SMALL)
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best := int(gains.argmax()))
        likeness = np.abs(columns[:, best].conj() @ columns - overlaps[:, best].conj() @ overlaps)
        gains[likeness > ALIKE * novelty * novelty[best]] = gains[best] = -1
    return chosen


def _without_least_useful(trial: Trial) -> Complexes:
    """The rates less the one whose loss the other prefactors can best make up for."""
    columns = trial.basis.reduced[:, :-1]
    norms = np.maximum(np.linalg.norm(columns, axis=0), TINY)
    triangle = np.linalg.qr(np.vstack([columns / norms, RIDGE * np.eye(len(norms))]), mode="r")
    losses = np.abs(trial.exponents.prefactors) * norms / np.linalg.norm(np.linalg.inv(triangle), axis=1)
    return np.delete(trial.exponents.rates, losses.argmin())


def seeds_of(misfit: Misfit, peaks: Complexes) -> Complexes:
    """Rates from which a new exponent may start: every width, and where J has peaks every frequency too."""
    widths = np.geomspace(min(misfit.resolution, misfit.reach) / NARROWEST, WIDEST * misfit.reach, WIDTHS)
    seeds = [np.outer(widths, [1, 1 + 1j, 1 - 1j]).ravel(), peaks[np.abs(peaks) < FASTEST * misfit.reach]]
    if len(peaks):
        top = min(np.abs(peaks.imag).max(), 2 * misfit.reach)
        width = max(misfit.resolution / 2, top / COMB)
        while width < top:
            seeds.append(width + 1j * np.arange(-top / 2, top + width, PITCH * width))
            width *= COARSER
    return np.concatenate(seeds)
