"""The outcome of a fit as it is kept, and all that must be said against it. Needs no MPI."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy.special import chdtri

from hpc_hops.arrays import Reals
from hpc_hops.fitting.data import Observed
from hpc_hops.fitting.finish import lead_of
from hpc_hops.fitting.found import not_found
from hpc_hops.fitting.noise import point_variances
from hpc_hops.fitting.residuals import misses, scale_of
from hpc_hops.fitting.setup import Setup
from hpc_hops.fitting.state import Minimum
from hpc_hops.fitting.statistics import TRUE_OVER_CLAIMED, Statistics, combination, statistics_of
from hpc_hops.io.results.fitted import Fitted, FittedSpectrum
from hpc_hops.wording import listed

UNLIKELY = 0.01  # Another minimum fits about as well if it lies within the region that misses the truth so seldom.
AT_BOUND = 1e-3  # Of a parameter's scale.
NUMERICAL = 1.0  # The numerical error is worth a warning once it adds as much variance as the noise.


def report(setup: Setup, minima: Sequence[Minimum], unexamined: int) -> tuple[Fitted, list[str], list[str]]:
    """The outcome, its warnings, and any reasons why it is not converged.

    The first of the `minima` is the best. So many others of the cheap theory were left `unexamined`.
    """
    space, (best, *others) = setup.space, minima
    statistics, curves = statistics_of(setup, best), best.parts(setup)[0]
    spectra = [_spectrum(data, curves[number], statistics, number) for number, data in enumerate(setup.data)]
    close = sum(lead_of(setup, best, other) < chdtri(len(best.x), UNLIKELY) for other in others)
    # A descent that was given up on its way has not found a minimum.
    others[close:] = [other for other in others[close:] if not len(other.flaws)]
    weighed = statistics.weighed
    outcome = Fitted(
        parameters=space.by_name(best.x),
        errors=space.by_name(statistics.errors, 0.0),
        names=space.labels,
        start=space.start,
        values=best.x,
        covariance=statistics.covariance,
        chi_squared=weighed.chi_squared(best.x, curves),
        degrees_of_freedom=setup.freedom,
        spectra=tuple(spectra),
        minima=np.reshape([other.x for other in others], (-1, len(best.x))),
        minima_chi_squared=np.array([weighed.chi_squared(other.x, other.parts(setup)[0]) for other in others]),
        rivals=int(close),
        unfixed=tuple(combination(space.labels, space.scales_at(best.x), row) for row in statistics.unfixed),
    )
    lost = not_found(setup, curves, statistics.excess == 1)
    warnings = [
        *_of_spectra(setup, best, outcome, statistics, lost),
        *_of_parameters(setup, outcome, statistics, unexamined),
    ]
    return outcome, warnings, [*_held_back(setup, best.x), *lost.values(), *best.flaws.tobytes().decode().splitlines()]


def _spectrum(data: Observed, curve: Reals, statistics: Statistics, number: int) -> FittedSpectrum:
    scale, left, noise = scale_of(data, curve), misses(data, curve), float(statistics.weighed.noise[number])
    fitted = data.values + left
    baseline: Reals = fitted - scale * curve if data.basis.size else 0 * fitted
    deviations = np.sqrt(point_variances(left)) if statistics.uneven[number] and not data.noise else noise
    arrays = (each * data.deviations for each in (data.values, fitted, baseline, deviations))
    return FittedSpectrum(
        data.source,
        data.signal,
        data.quantity,
        data.frequencies,
        **dict(zip(("measured", "fitted", "baseline", "deviations"), arrays, strict=True)),
        scale=scale,
        noise=noise,
        noise_is_given=data.noise is not None,
        is_noise=bool(statistics.excess[number] == 1),
    )


def _held_back(setup: Setup, x: Reals) -> Iterator[str]:
    """A bound that the user has not given must not decide a value. One next to zero only stands for zero."""
    space = setup.space
    upper, lower = (distance < AT_BOUND * space.scales_at(x) for distance in (space.upper - x, x - space.lower))
    stopped = ~space.bounded & (upper | (lower & ~np.array([entry.positive for entry in space.leaders])))
    for number in np.flatnonzero(stopped):
        yield (
            f"The fit has taken {space.labels[number]} from {space.start[number]:.6g} to {x[number]:.6g}, which is as "
            "far as it goes by default. Start it from there, or give it fit.bounds."
        )


def _of_spectra(
    setup: Setup, best: Minimum, outcome: Fitted, statistics: Statistics, lost: Collection[int]
) -> Iterator[str]:
    for number, (data, spectrum, error) in enumerate(zip(setup.data, outcome.spectra, best.errors, strict=True)):
        if number in lost:
            continue
        if not spectrum.scale:
            yield f"{data.source} shows no signal above its noise, and has a scale of zero, so it fixes nothing."
        elif not spectrum.is_noise:
            ratio = float(np.sqrt(np.mean((spectrum.residuals / spectrum.deviations) ** 2)))
            how = (
                f"are {ratio:.2g} times its noise" if data.noise and ratio > 1.2 else "run smoothly from point to point"
            )
            numerical = spectrum.error < error / TRUE_OVER_CLAIMED
            advice = (
                "Lower spectrum.tolerance."
                if numerical
                else "Let more of the model vary, or check `quantity`, `baseline` and `noise`."
            )
            yield (
                f"The residuals of {data.source} are more than noise: they {how}. The errors were widened for that, "
                f"but mean little. {advice}"
            )
    if statistics.numerical > NUMERICAL * (statistics.inflation - statistics.numerical):
        yield (
            "The error of the computed spectra adds more to the parameters' errors than the noise does. "
            "Lower spectrum.tolerance."
        )


def _of_parameters(setup: Setup, outcome: Fitted, statistics: Statistics, unexamined: int) -> Iterator[str]:
    space, x = setup.space, outcome.values
    for name in outcome.unfixed:
        name = f"the combination {name}" if " " in name else name
        yield f"The data do not fix {name}. Hold a parameter, tie it to another, or give it a prior."
    near = np.minimum(x - space.lower, space.upper - x) < AT_BOUND * space.scales_at(x)
    if names := [f"{label} = {value:.6g}" for label, value, bound in zip(space.labels, x, near, strict=True) if bound]:
        yield (
            f"The fit has ended on a bound, with {listed(names, 'and')}, so the errors mean little. "
            "Widen fit.bounds if it may go further."
        )
    if outcome.rivals:
        count = "Another minimum fits" if outcome.rivals == 1 else f"{outcome.rivals} other minima fit"
        more = f", and {unexamined} more of the search were not examined" * bool(unexamined)
        yield (
            f"{count} about as well{more}. The errors hold only for this one. "
            "Add a spectrum that tells them apart, or priors."
        )
