"""From a job's spectral densities to as few exponents as its tolerance allows.

The slow exponents of a bath may stand for the static disorder too, where a window cannot tell the two apart. That
spares each site the exponent p = σ², w = 0, and the many rows that have quanta on both. If the bath is correlated and
the disorder is not, or the reverse, the two have different channels. The exponents that stand for both are then split
into what fits α, and the rest, which fits σ². Each rate still makes one mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.bath.common import make_common_bath
from hpc_hops.bath.families import Family
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.bath.fit.routes import BOLD_LOAD_WEIGHT, Fitter, Outcome
from hpc_hops.bath.fit.search import Search
from hpc_hops.bath.surrogate.basis import ExcitonBasis
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.bath.surrogate.window import WindowErrors
from hpc_hops.model.exponents import Exponents, joined, static_exponent
from hpc_hops.numerics.least_squares import LinearProblem

SLACK = 1.5  # An earlier fit is kept up to so many times its share, since a new one makes the chosen rows useless.
SIMILAR = 1.1  # Windows whose lengths differ by less than this factor are not worth a new fit.
WITH_DISORDER = 1.3  # Exponents that take in the disorder may leave so many times the share, since they save one.

ALIKE = 1e-6  # Sites whose σ² over their bath's strength agree to this share can have one fit.
# The split stays near that in which the slowest exponent has all of σ², or the two parts would be large and cancel.
RIDGE = 3e-3


@dataclass(frozen=True, eq=False)
class FittedBaths:
    """The `exponents` of each channel, and so first of each site. Channels with the same bath share one object.

    `errors` is the relative error Σ|δS| / Σ|S| that they are estimated to leave in each signal of the readout, and
    `met` says that none exceeds what was allowed. `sizes` is the Σ|S| of the surrogate spectra, and `strength` is their
    dipole strength, or zero if that is not known. `route` is "correlation", "spectral-density" or "given".

    `fits` has the exponents of each family, before they were scaled for its sites. They hold only under a flat top of
    the length `window`, which itself leaves `window_errors` in the surrogates. If there are `carriers`, which are fits
    of α + σ², the sites have those, and the exponent p = −σ², w = 0, which that of the disorder cancels.
    """

    exponents: tuple[Exponents, ...]
    errors: Reals
    sizes: Reals
    met: bool
    route: str
    warnings: tuple[str, ...] = ()
    fits: tuple[Exponents, ...] = ()
    window: float = math.inf
    window_errors: Reals | float = 0.0
    carriers: tuple[Exponents, ...] = ()
    strength: float = 0.0


def fit_exponents(
    problem: BathProblem,
    share: float,
    *,
    earlier: FittedBaths | None = None,
    window_share: float = 0.0,
    shortest_window: float = 0.0,
    absorb_disorder: bool = False,
    beyond_window: bool = False,
) -> FittedBaths:
    """Fit every bath so that no signal's relative error exceeds `share`. This is serial and deterministic.

    `earlier` is a fit of the same baths for another aggregate or window. It is judged anew, and kept if good enough.
    With a `window_share`, c(t) gets a window that leaves this error and is no shorter than `shortest_window`. It is
    always finite for a job with a common bath. The fit holds only within the window, unless it is to hold
    `beyond_window`. With `absorb_disorder` the disorder will be an exponent, and the fit may take it in.
    """
    if not window_share or math.isinf(shortest_window):
        baths = _fitted(Fitter(problem.surrogate(), problem.constraint, share), earlier, absorb_disorder)
        return replace(baths, window_errors=np.zeros(len(baths.sizes)))
    whole = problem.surrogate(window_share)
    windows, common = WindowErrors(whole), make_common_bath(problem.job, problem.initial)
    expected = windows.shortest(window_share)
    if common and math.isinf(expected):
        expected = whole.times[-1]
    length = min(max(expected, shortest_window), common.longest if common else math.inf)
    if earlier is not None and shortest_window <= earlier.window and length <= SIMILAR * earlier.window:
        length = earlier.window
    surrogate = whole if beyond_window else whole.within(length, expected)
    baths = _fitted(Fitter(surrogate, problem.constraint, share), earlier, absorb_disorder)
    return replace(baths, window=length, window_errors=windows.errors(length))


def _fitted(fitter: Fitter, earlier: FittedBaths | None, absorb_disorder: bool) -> FittedBaths:
    surrogate, bath = fitter.surrogate, fitter.surrogate.job.bath
    outcome, met = None, True
    if earlier and earlier.fits and len(earlier.fits) == len(fitter.families):
        outcome = fitter.judged(earlier.route, earlier.fits)
    if outcome is None or not outcome.error <= SLACK * fitter.share:
        outcome = fitter.fit()
        met = outcome.error <= fitter.share
    baths = FittedBaths(
        exponents=tuple(_by_channel(surrogate, outcome.fits)),
        errors=outcome.errors,
        sizes=surrogate.sizes,
        met=met,
        route=outcome.route,
        warnings=() if met else (_shortfall(fitter, outcome),),
        fits=tuple(outcome.fits),
        strength=surrogate.strength,
    )
    if absorb_disorder and met and math.isfinite(surrogate.window) and bath.pade_terms is None and not bath.fit:
        return _with_disorder(fitter, baths, earlier)
    return baths


def _shortfall(fitter: Fitter, outcome: Outcome) -> str:
    bath = fitter.surrogate.job.bath
    if bath.pade_terms is not None:
        remedy = "Raise bath.pade_terms, or leave it out."
    elif bath.fit is not None:
        remedy = "Leave out bath.fit, raise spectrum.tolerance, or add a spectrum.lorentzian_fwhm."
    else:
        remedy = "Raise spectrum.tolerance, add a spectrum.lorentzian_fwhm, or let spectrum.range take in the lines."
    return (
        f"The fit of the bath ({max(map(len, outcome.fits))} exponents on a site) leaves an error of about "
        f"{outcome.error:.1e}, more than its share of the tolerance, {fitter.share:.1e}. {remedy}"
    )


def _by_channel(surrogate: Surrogate, fits: Sequence[Exponents]) -> list[Exponents]:
    """Hand each channel its family's fit, together with the exponentials that the job gives."""
    exponents = list(surrogate.basis.channels.given)
    for family, fit in zip(surrogate.families, fits, strict=True):
        _add(exponents, fit, dict(zip(family.channels, family.scales, strict=True)))
    return exponents


def _add(exponents: list[Exponents], terms: Exponents, factors: dict[int, float]) -> None:
    """Add `terms` times a factor to the exponents of some channels. Channels that are alike get the same object."""
    made: dict[tuple[Exponents, float], Exponents] = {}
    for channel, factor in factors.items():
        key = exponents[channel], factor
        if key not in made:
            made[key] = joined([terms.scaled(factor), exponents[channel]])
        exponents[channel] = made[key]


def _with_disorder(fitter: Fitter, baths: FittedBaths, earlier: FittedBaths | None) -> FittedBaths:
    """Return `baths` itself, unless exponents that take in the static disorder too are as good."""
    surrogate, channels = fitter.surrogate, fitter.surrogate.basis.channels
    if earlier is not None and earlier.fits == baths.fits and earlier.window == surrogate.window:
        # What was decided for other site energies stands, since the rows depend on it.
        carriers, allowed = earlier.carriers, SLACK * WITH_DISORDER * fitter.share
    else:
        carriers, allowed = _fits_with_disorder(fitter, baths.fits), WITH_DISORDER * fitter.share
    if not carriers:
        return baths
    fits, drift = _as_bath_fits(fitter, carriers)
    outcome = fitter.judged(baths.route, fits, drift)
    if not outcome.error <= allowed:
        return baths
    if drift is None:
        exponents = _by_channel(surrogate, carriers)
        fitted = (channel for family in fitter.families for channel in family.channels)
        _add(exponents, static_exponent(-1.0), {channel: channels.variances[channel] for channel in fitted})
    else:
        exponents = _by_channel(surrogate, fits)
        _add(exponents, drift, {channel: each for channel, each in enumerate(channels.site_variances) if each})
    return replace(baths, exponents=tuple(exponents), errors=outcome.errors, carriers=carriers)


def _fits_with_disorder(fitter: Fitter, fits: Sequence[Exponents]) -> tuple[Exponents, ...]:
    """Return for each family a fit of α + σ² that is no longer than its fit of α, or none unless all can have one."""
    surrogate, carriers = fitter.surrogate, []
    for family, misfit, fit in zip(fitter.families, fitter.misfits, fits, strict=True):
        variances = _relative_variances(surrogate.basis, family)
        if family.operators is not None and not variances.any():
            carriers.append(fit)
            continue
        if np.ptp(variances) > ALIKE * variances.max():
            return ()
        depth = misfit.depth + family.factors.max() * variances[0] / misfit.resolution**2 / 2
        both = replace(misfit.without(static_exponent(-variances[0])), depth=depth)
        search = Search(both, fitter.constraint, load_weight=BOLD_LOAD_WEIGHT)  # One exponent less is worth some load.
        carriers.append(joined([search.optimized(fit.rates, misfit.size(fit)).terms]))
    return tuple(carriers)


def _as_bath_fits(fitter: Fitter, carriers: Sequence[Exponents]) -> tuple[list[Exponents], Exponents | None]:
    """Turn fits of α + σ² into fits of α alone. If the disorder has other channels, also return its drift.

    The drift is what the α(t) of the disorder then has beyond its σ², for each unit of that.
    """
    basis = fitter.surrogate.basis
    if not _has_separate_channels(basis):
        variances = [basis.channels.variances[family.channels[family.scales.argmax()]] for family in basis.families]
        return [joined([fit, static_exponent(-each)]) for fit, each in zip(carriers, variances, strict=True)], None
    (both,), (misfit,) = carriers, fitter.misfits
    variance, columns = _relative_variances(basis, basis.families[0])[0], misfit.columns(both.rates)
    prefactors = both.prefactors.astype(complex)
    prefactors[0] -= variance
    rest = LinearProblem(columns, misfit.without(Exponents(prefactors, both.rates)).target)
    real, imaginary = rest.solve(RIDGE * np.linalg.norm(columns, axis=0)).coefficients.reshape(2, -1)
    prefactors += real + 1j * imaginary
    of_disorder = Exponents((both.prefactors - prefactors) / variance, both.rates)
    return [Exponents(prefactors, both.rates)], joined([of_disorder, static_exponent(-1.0)])


def _relative_variances(basis: ExcitonBasis, family: Family) -> Reals:
    """Return the variance that a family is to take in, over its own strength, wherever it acts."""
    channels = basis.channels
    if _has_separate_channels(basis):
        return channels.at_sites(channels.site_variances)[family.sites] / family.factors
    return channels.variances[family.channels] / family.scales


def _has_separate_channels(basis: ExcitonBasis) -> bool:
    """Tell whether one family alone acts on all sites, and their disorder acts through another channel."""
    if len(basis.families) != 1 or basis.channels.crossing is None:
        return False
    (family,) = basis.families
    return len(family.sites) == basis.sites and (family.operators is None or family.operators.is_diagonal)
