"""The outcome of a fit as it is kept, and all that must be said against it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy.special import chdtri

from hpc_hops.arrays import TINY, Flags, Reals
from hpc_hops.fitting.data import Observation
from hpc_hops.fitting.noise import CHANCE, Noise, point_variances
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.space import Space
from hpc_hops.fitting.state import FitState, Minimum
from hpc_hops.fitting.statistics import TRUE_OVER_CLAIMED, lag_behind, statistics_of
from hpc_hops.io.results.fitted import Fitted, FittedSpectrum
from hpc_hops.wording import listed

UNLIKELY = 0.01  # Another minimum fits about as well if it lies within the region that misses the truth so seldom.
AT_BOUND = 1e-3  # A parameter within this share of its scale from a bound has been stopped by it.
NAMED = 0.15  # Terms below this share of the largest are left out of the name of a combination, to keep it short.
# A fit that leaves this share of a spectrum's variance, apart from the noise, has not found it. Rough models of real
# spectra leave up to about a tenth, and a fit that lacks one of two like bands leaves half.
UNEXPLAINED = 1 / 3


def report(setup: Setup, state: FitState) -> tuple[Fitted, list[str], list[str]]:
    """Return the outcome, its warnings, and any reasons why it is not converged."""
    space, (best, *others) = setup.space, state.minima
    statistics = statistics_of(setup, best)
    objective = statistics.objective
    rivals = sum(bool(lag_behind(setup, best, other) < chdtri(len(best.x), UNLIKELY)) for other in others)
    others[rivals:] = [other for other in others[rivals:] if not other.flaws]  # Those may not be minima at all.
    outcome = Fitted(
        parameters=space.by_name(best.x),
        errors=space.by_name(np.sqrt(np.diag(statistics.covariance)), 0.0),
        names=space.labels,
        start=space.start,
        values=best.x,
        covariance=statistics.covariance,
        chi_squared=objective.chi_squared(best.x, best.curves),
        degrees_of_freedom=setup.freedom,
        spectra=tuple(map(_spectrum, setup.data, best.curves, objective.noise, statistics.noises)),
        minima=np.reshape([other.x for other in others], (-1, len(best.x))),
        minima_chi_squared=np.array([objective.chi_squared(other.x, other.curves) for other in others]),
        rivals=rivals,
        unfixed=tuple(_combination(space, best.x, direction) for direction in statistics.unfixed),
    )
    lost = _not_found(setup, best.curves, statistics.is_noise)
    warnings = list(_about_spectra(outcome, best, lost))
    if 2 * statistics.numerical > statistics.inflation:
        warnings.append(
            "The error of the computed spectra adds more to the parameters' errors than the noise does. "
            "Lower spectrum.tolerance."
        )
    warnings += _about_parameters(space, outcome, state.unexamined)
    reasons = [_why_not_found(setup, setup.data[number], best.curves[number]) for number in lost]
    return outcome, warnings, [*_held_by_default_bounds(space, best.x), *reasons, *best.flaws]


def _spectrum(data: Observation, curve: Reals, assumed: float, noise: Noise) -> FittedSpectrum:
    scale, residuals = data.scale(curve), data.residuals(curve)
    fitted = data.values + residuals
    deviations = np.sqrt(point_variances(residuals)) if noise.is_uneven and not data.noise else assumed
    return FittedSpectrum(
        source=data.source,
        signal=data.signal,
        quantity=data.quantity,
        frequency=data.frequencies,
        measured=data.values * data.deviations,
        fitted=fitted * data.deviations,
        baseline=data.baseline(fitted - scale * curve) * data.deviations,
        deviations=deviations * data.deviations,
        scale=scale,
        noise=float(assumed),
        noise_is_given=data.noise is not None,
        is_noise=noise.excess == 1,
    )


def _combination(space: Space, x: Reals, direction: Reals) -> str:
    """Name a direction in which parameters move together, such as "site_energies.1 − 0.9 × site_energies.2"."""
    shares = np.abs(direction / space.scales_at(x))
    order = [index for index in np.argsort(-shares.round(2), kind="stable") if shares[index] >= NAMED * shares.max()]
    text = space.labels[order[0]]
    for index in order[1:]:
        factor = direction[index] / direction[order[0]]
        size = f"{abs(factor):.2g}"
        text += f" {'−' if factor < 0 else '+'} {'' if size == '1' else f'{size} × '}{space.labels[index]}"
    return text


def _not_found(setup: Setup, curves: Sequence[Reals], is_noise: Flags) -> list[int]:
    """Return the numbers of the spectra that the curves miss, since a descent also ends where no band is near.

    A spectrum that is all noise has nothing to be found. That is a failure only if no other has been found either.
    """
    lost, empty = [], []
    for number, (data, curve) in enumerate(zip(setup.data, curves, strict=True)):
        residuals = data.residuals(curve)
        total, left = len(curve) * np.var(data.without_baseline(data.values)), residuals @ residuals
        noise = point_variances(residuals).sum()
        if left - noise > UNEXPLAINED * (total - noise) and not is_noise[number]:
            lost.append(number)
        elif len(curve) * (total - left) < chdtri(1, CHANCE) * left:
            empty.append(number)
    return lost + empty if len(lost + empty) == len(curves) else lost


def _why_not_found(setup: Setup, data: Observation, curve: Reals) -> str:
    measured, computed = data.without_baseline(data.values), data.without_baseline(curve)
    cosine = measured @ computed / (np.linalg.norm(measured) * np.linalg.norm(computed) + TINY)
    start = f"The fit has not found the spectrum of {data.source}"
    if cosine < 0 and 1 - cosine**2 < UNEXPLAINED:
        return f"{start}, which looks like the model's upside down. Check the sign of the {data.signal}, or reverse it."
    if data.given.scale and 1 - cosine**2 < UNEXPLAINED:
        return f"{start}, which has the model's shape but not its size. Correct its `scale`, or leave that out."
    peak, own = (data.frequencies[np.abs(each * data.deviations).argmax()] for each in (measured, curve))
    edge = ", the end of the data" if own in data.frequencies[[0, -1]] else ""
    search = "leave out fit.starts = 0" if setup.fit.starts == 0 else "raise fit.starts"
    return (
        f"{start}: the model's band lies elsewhere, or has another shape. The data are strongest at {peak:.6g} "
        f"{setup.job.units.energy}, and the model at {own:.6g}{edge}. Start nearer, {search}, or let more of the model "
        "vary. If the data have bands or a background that the model lacks, give them a `range` or a `baseline`."
    )


def _at_bounds(space: Space, x: Reals) -> tuple[Flags, Flags]:
    near = AT_BOUND * space.scales_at(x)
    return x - space.lower < near, space.upper - x < near


def _held_by_default_bounds(space: Space, x: Reals) -> Iterator[str]:
    """A bound that the user has not given must not decide a value. One next to zero only stands for zero."""
    at_lower, at_upper = _at_bounds(space, x)
    for number in np.flatnonzero(~space.bounded & (at_upper | (at_lower & ~space.positive))):
        yield (
            f"The fit has taken {space.labels[number]} from {space.start[number]:.6g} to {x[number]:.6g}, which is as "
            "far as it goes by default. Start it from there, or give it fit.bounds."
        )


def _about_spectra(outcome: Fitted, best: Minimum, lost: Collection[int]) -> Iterator[str]:
    for number, spectrum in enumerate(outcome.spectra):
        if number in lost:
            continue
        if not spectrum.scale:
            yield f"{spectrum.source} shows no signal above its noise, and has a scale of zero, so it fixes nothing."
        elif not spectrum.is_noise:
            ratio = float(np.sqrt(np.mean((spectrum.residuals / spectrum.deviations) ** 2)))
            are_large = spectrum.noise_is_given and ratio > 1.2
            how = f"are {ratio:.2g} times its noise" if are_large else "run smoothly from point to point"
            advice = "Let more of the model vary, or check `quantity`, `baseline` and `noise`."
            if spectrum.error < best.errors[number] / TRUE_OVER_CLAIMED:
                advice = "Lower spectrum.tolerance."
            yield (
                f"The residuals of {spectrum.source} are more than noise: they {how}. The errors were widened for "
                f"that, but mean little. {advice}"
            )


def _about_parameters(space: Space, outcome: Fitted, unexamined: int) -> Iterator[str]:
    for name in outcome.unfixed:
        name = f"the combination {name}" if " " in name else name
        yield f"The data do not fix {name}. Hold a parameter, tie it to another, or give it a prior."
    stopped = np.flatnonzero(np.any(_at_bounds(space, outcome.values), axis=0))
    if names := [f"{space.labels[number]} = {outcome.values[number]:.6g}" for number in stopped]:
        yield (
            f"The fit has ended on a bound, with {listed(names, 'and')}, so the errors mean little. "
            "Widen fit.bounds if it may go further."
        )
    if outcome.rivals:
        count = "Another minimum fits" if outcome.rivals == 1 else f"{outcome.rivals} other minima fit"
        more = f", and {unexamined} more of the search were not examined" if unexamined else ""
        yield (
            f"{count} about as well{more}. The errors hold only for this one. "
            "Add a spectrum that tells them apart, or priors."
        )
