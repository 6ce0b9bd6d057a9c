"""From a job's spectral densities to as few exponents as its tolerance allows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.common import common_bath
from hpc_hops.bath.direct import direct_fits, softened
from hpc_hops.bath.duration import Tails, followed
from hpc_hops.bath.emitter import EmissionProxy, proxy_of
from hpc_hops.bath.exact import ringing
from hpc_hops.bath.families import Family, families_of
from hpc_hops.bath.frozen import carrying, frozen, shared_out
from hpc_hops.bath.misfit import Misfit, misfit_of
from hpc_hops.bath.pade import rational_terms
from hpc_hops.bath.paired import paired_fits
from hpc_hops.bath.polish import SHORT, load_of
from hpc_hops.bath.proxy import Proxy
from hpc_hops.bath.rational import pade_fits
from hpc_hops.bath.strip import Strip
from hpc_hops.model.exponents import Exponents, joined
from hpc_hops.model.job import Job

# A fit that was made for other site energies is kept up to this many times its share, since a new one voids the rows.
SLACK = 1.5
SIMILAR = 1.1  # So is its window, unless one that is longer by this factor is called for.
# Where modes will not merge under a window, a shorter one is tried that leaves so many times its share.
TIGHT = 2.0
CARRIED = 1.3  # Times the share. An exponent less on every site is worth more than the error that this takes.
# Under a window, a fit of so many exponents may have so many times its share. Its error then falls about as 1/length,
# and the truncation's falls faster with the rows that this spares.
LONG_FIT, GENEROUS = 24, 2.2
# Emission under disorder is the other way round: its samples take most of the tolerance, so a long fit that uses up its
# share leaves the rows next to nothing. It is lengthened to this part of its share, if it gets there.
FRUGAL = 0.4
FEW_MODES = 4  # So many undamped modes cost less as they are than merged.
MOST_EXPONENTS = 56  # On a site. With more, neither the search nor any hierarchy would end.
MOST_MERGED = 40  # If merging many modes takes more exponents than this, their own poles do better.
BOLD_THRIFT = 0.2  # Of the second search, which trades a heavier load for fewer exponents.
PATIENCE = 6  # Longer fits that may fail to be better before the search ends, and one more for every eight exponents.
MOST_POLES = 2000  # With more, no hierarchy could give each its own exponent, so the modes are always merged.
MOST_PEAKS = 1024  # Poles from which a search may start. More of them lie too close together to be different starts.
# With more poles than the first, merging may use the second more exponents than they.
MANY_POLES, BEYOND_POLES = 20, 10
ORDINARY_LOAD = 1.5  # Times the depth that a bath of this strength needs in any case.
SPARE, SOFTENED = 0.5, 0.7  # A fit is softened while it uses less than the first part of its share, up to the second.
# The proxy is dear, so it is asked only about a misfit below so many shares, or below the second.
NEAR_SHARE, NEAR = 300, 0.1
PROGRESS = 0.9  # A longer fit counts as better only if its error falls by this factor.
AMONG_WORST = 0.5  # Families whose misfit is within this factor of the worst are lengthened with it.
DROPPED = 100  # The thermal terms that are left out add up to at most the share over this.
OTHER_PEAK = 0.1 + 1j  # The rate tried for a peaked J that has no poles, over its highest frequency: a slow ringing.


@dataclass(frozen=True, eq=False)
class Baths:
    """The exponents of each channel, and so first of each site; those with the same bath share one object.

    `errors` is the relative error Σ|δS| / Σ|S| that they are estimated to leave in each of the job's signals, in the
    order of `readout_of(job).names`. `sizes` is the Σ|S| of the stand-in spectra by which it was divided, and
    `strength` is their dipole strength, or zero if it is not known. `met` says that no error exceeds what was allowed.
    `route` is "correlation", "spectral-density" or "given". `fits` has the exponents of each family, before they were
    scaled for its sites. They hold only under a flat top of the length `window`, which itself leaves `window_errors` in
    the stand-ins. If there are `carriers`, which fit α + σ², the sites have those, and the exponent p = −σ², w = 0,
    which that of the disorder cancels.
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


@dataclass(frozen=True, eq=False)
class Outcome:
    """One fit for each family, by one route."""

    route: str
    fits: list[Exponents]
    errors: Reals


def fit_baths(
    job: Job,
    share: float,
    earlier: Baths | None = None,
    window_share: float = 0.0,
    shortest: float = 0.0,
    carry: bool = False,
    beyond: bool = False,
) -> Baths:
    """Fit every bath so that no signal's relative error exceeds `share`. Serial and deterministic.

    With a `window_share` the fit reaches only as far as a window that leaves this error, and is at least `shortest`.
    `earlier` is a fit of the same baths on another aggregate or window. It is judged anew, and kept if good enough.
    With `carry` the disorder will be an exponent, and the fit may take it in. With `beyond` the fit holds after the
    window too. A job with a common bath always gets a finite one.
    """
    families = families_of(job)
    if not window_share or math.isinf(shortest):
        baths = _fitted(proxy_of(job, families), share, earlier, carry)
        return replace(baths, window_errors=np.zeros(len(baths.sizes)))
    whole = followed(job, families, window_share)
    tails, common = Tails(whole), common_bath(job)

    def under_window(allowed: float) -> Baths:
        expected = tails.shortest(allowed)
        expected = whole.times[-1] if common and math.isinf(expected) else expected
        length = min(max(expected, shortest), common.longest if common else math.inf)
        if earlier is not None and shortest <= earlier.window and length <= SIMILAR * earlier.window:
            length = earlier.window
        baths = _fitted(whole if beyond else whole.within(length, expected), share, earlier, carry)
        return replace(baths, window=length, window_errors=tails.errors(length))

    baths = under_window(window_share)
    if _is_unmerged(baths) and SIMILAR * max(tails.shortest(TIGHT * window_share), shortest) < baths.window < math.inf:
        shorter = under_window(TIGHT * window_share)
        return shorter if shorter.met and not _is_unmerged(shorter) else baths
    return baths


def _fitted(proxy: Proxy, share: float, earlier: Baths | None, carry: bool) -> Baths:
    bath, fits = proxy.job.bath, earlier.fits if earlier else ()
    if (
        earlier
        and fits
        and len(fits) == len(proxy.families)
        and (errors := proxy.errors(fits)).max() <= SLACK * _allowed(proxy, share, fits)
    ):
        baths = baths_of(proxy, Outcome(earlier.route, list(fits), errors), SLACK * share)
    else:
        baths = baths_of(proxy, fit_families(proxy, share), share)
    if carry and baths.met and math.isfinite(proxy.window) and bath.pade_terms is None and not bath.fit:
        return _with_disorder(proxy, baths, share, earlier)
    return baths


def _is_unmerged(baths: Baths) -> bool:
    return baths.route == "correlation" and max(map(len, baths.fits), default=0) > MOST_EXPONENTS


def fit_families(proxy: Proxy, share: float) -> Outcome:
    """By the job's route. Without one, the direct fit, which is the shorter, and the paper's only if that fails."""
    bath = proxy.job.bath
    if not proxy.families:
        return Outcome("given", [], np.zeros(len(proxy.sizes)))
    if isinstance(proxy, EmissionProxy):
        return _fit_in_pairs(proxy, share)
    misfits = [misfit_of(proxy, index, share) for index in range(len(proxy.families))]
    outcomes, crowded = [], any(2 * family.modes.shape[1] > MOST_POLES for family in proxy.families)
    if bath.fit != "spectral-density" and bath.pade_terms is None:
        outcomes.append(_fit_directly(proxy, misfits, share))
        if bath.fit == "correlation" or _is_met(proxy, outcomes[0], share) or crowded:
            return outcomes[0]
    pairs = zip(proxy.families, misfits, strict=True)
    ladders = [pade_fits(family, misfit, bath.temperature, bath.pade_terms, share) for family, misfit in pairs]
    outcomes.append(_climb(proxy, "spectral-density", ladders, misfits, share))
    return min(outcomes, key=lambda outcome: outcome.errors.max())


def baths_of(proxy: Proxy, outcome: Outcome, share: float) -> Baths:
    """Hand each channel its family's fit, with the exponentials that the job gives."""
    exponents = list(proxy.channels.given)
    for family, fit in zip(proxy.families, outcome.fits, strict=True):
        made: dict[tuple[float, Exponents], Exponents] = {}
        for channel, factor in zip(family.channels, family.scales, strict=True):
            if (factor, exponents[channel]) not in made:
                made[factor, exponents[channel]] = joined([fit.scaled(factor), exponents[channel]])
            exponents[channel] = made[factor, exponents[channel]]
    met = _is_met(proxy, outcome, share)
    warnings = () if met else (_shortfall(proxy, outcome, share),)
    fits = tuple(outcome.fits)
    return Baths(
        tuple(exponents), outcome.errors, proxy.sizes, met, outcome.route, warnings, fits, strength=proxy.strength
    )


def _allowed(proxy: Proxy, share: float, fits: Sequence[Exponents]) -> float:
    long = math.isfinite(proxy.window) and max(map(len, fits), default=0) >= LONG_FIT
    noisy = proxy.readout.emits and proxy.job.disorder is not None  # The samples then need that part of the tolerance.
    return GENEROUS * share if long and not noisy else share


def _is_met(proxy: Proxy, outcome: Outcome, share: float) -> bool:
    return bool(outcome.errors.max() <= _allowed(proxy, share, outcome.fits))


def _with_disorder(proxy: Proxy, baths: Baths, share: float, earlier: Baths | None) -> Baths:
    """`baths` itself, unless exponents that carry the disorder too are as good."""
    kept = earlier is not None and earlier.fits == baths.fits and earlier.window == proxy.window
    # What was decided for other site energies stands, since the rows depend on it.
    carriers = earlier.carriers if earlier and kept else carrying(proxy, baths.fits, share)
    if not carriers:
        return baths
    fits, drift = shared_out(proxy, carriers, share)
    errors = proxy.errors(fits, drift)
    if not errors.max() <= CARRIED * share * (SLACK if kept else 1):
        return baths
    if drift is None:
        fits, variances = list(carriers), proxy.channels.variances
        carried = np.concatenate([family.channels for family in proxy.families])
    else:
        carried = np.flatnonzero(variances := proxy.channels.site_variances)
    exponents = list(baths_of(proxy, Outcome(baths.route, fits, errors), math.inf).exponents)
    made: dict[tuple[Exponents, float], Exponents] = {}
    for channel in carried:
        own, variance = key = exponents[channel], variances[channel]
        if key not in made:
            made[key] = joined([own, frozen(-variance) if drift is None else drift.scaled(variance)])
        exponents[channel] = made[key]
    return replace(baths, exponents=tuple(exponents), errors=errors, carriers=tuple(carriers))


def _fit_directly(proxy: Proxy, misfits: Sequence[Misfit], share: float) -> Outcome:
    """The shortest direct fits. Accuracy that they have to spare is spent on making them less stiff."""
    peaks = [_peaks(family) for family in proxy.families]
    pinned, resolved = zip(*(_pinned(proxy, family, share) for family in proxy.families), strict=True)
    # Where the lines are sharp enough to tell all modes apart, merging them gains nothing over their own poles.
    merged = MOST_MERGED if math.isinf(proxy.window) else MOST_EXPONENTS  # Under a window it gains at any length.
    most = [min(len(poles) + BEYOND_POLES, merged) if len(poles) > MANY_POLES else MOST_EXPONENTS for poles in resolved]
    outcome = _climb(proxy, "correlation", list(map(direct_fits, misfits, pinned, peaks, most)), misfits, share)
    if not _is_met(proxy, outcome, share):
        # The second attempt takes any load, and any stiffness, that the accuracy needs.
        misfits = [
            replace(misfit, depth=np.inf, reach=max(misfit.reach, *(part.scales[1] for part in family.densities)))
            for family, misfit in zip(proxy.families, misfits, strict=True)
        ]
        ladders = list(map(direct_fits, misfits, resolved, peaks, itertools.repeat(MOST_EXPONENTS)))
        other = _climb(proxy, "correlation", ladders, misfits, share)
        if other.errors.max() < outcome.errors.max():
            outcome, pinned = other, resolved
    elif 2 < max(lengths := [len(fit) - len(fixed) for fit, fixed in zip(outcome.fits, pinned, strict=True)]) <= SHORT:
        # A less thrifty search may do with fewer exponents, which is the better deal while their load is ordinary.
        bolder = [replace(misfit, thrift=BOLD_THRIFT) for misfit in misfits]
        ladders = list(map(direct_fits, bolder, pinned, peaks, [length - 1 for length in lengths]))
        other = _climb(proxy, "correlation", ladders, misfits, share)
        ordinary = all(
            load_of(misfit, fit) < ORDINARY_LOAD * misfit.depth for misfit, fit in zip(misfits, other.fits, strict=True)
        )
        if ordinary and other.errors.max() <= share:
            outcome, misfits = other, bolder
    while outcome.errors.max() < SPARE * share:
        fits = list(map(softened, misfits, pinned, outcome.fits))
        if fits == outcome.fits or (errors := proxy.errors(fits)).max() > SOFTENED * share:
            break
        outcome = Outcome(outcome.route, fits, errors)
    return outcome


def _fit_in_pairs(proxy: EmissionProxy, share: float) -> Outcome:
    """The second attempt keeps every sharp peak's own poles, and takes any load."""
    peaks, strips = [_peaks(family) for family in proxy.families], proxy.strips
    outcomes: list[Outcome] = []
    for attempt, fixed in enumerate(zip(*(_pinned(proxy, family, share) for family in proxy.families), strict=True)):
        depths = [math.inf if attempt else strip.misfit.depth for strip in strips]
        ladders = list(map(paired_fits, strips, fixed, peaks, itertools.repeat(MOST_MERGED), depths))
        outcomes.append(_climb(proxy, "correlation", ladders, strips, share))
        if _is_met(proxy, outcomes[-1], share):
            return _lengthened(proxy, outcomes[-1], ladders, share)
    return min(outcomes, key=lambda outcome: outcome.errors.max())


def _lengthened(proxy: EmissionProxy, met: Outcome, ladders: Sequence[Iterator[Exponents]], share: float) -> Outcome:
    """The `ladders` stand where the fit has `met` its share."""
    if proxy.job.disorder is None or max(map(len, met.fits)) < LONG_FIT or _is_met(proxy, met, FRUGAL * share):
        return met
    onward = [itertools.chain([fit], ladder) for fit, ladder in zip(met.fits, ladders, strict=True)]
    longer = _climb(proxy, met.route, onward, proxy.strips, FRUGAL * share)
    return longer if _is_met(proxy, longer, FRUGAL * share) else met


def _climb(
    proxy: Proxy, route: str, ladders: Sequence[Iterator[Exponents]], misfits: Sequence[Misfit | Strip], share: float
) -> Outcome:
    """Lengthen the worst families' fits until the share is met, or until longer ones stop being better."""
    fits = [next(ladder) for ladder in ladders]
    sizes = np.array([misfit.size(fit) for misfit, fit in zip(misfits, fits, strict=True)])
    open_ended = np.ones(len(fits), bool)
    best, record, stalled = None, np.inf, 0
    while True:
        last = not open_ended.any() or stalled >= PATIENCE + max(map(len, fits)) // 8
        if last or sizes.sum() < NEAR_SHARE * share or sizes.sum() < NEAR:
            outcome = Outcome(route, list(fits), proxy.errors(fits))
            if best is None or outcome.errors.max() < max(PROGRESS * best.errors.max(), _allowed(proxy, share, fits)):
                best = outcome
            if last or _is_met(proxy, best, share):
                return best
        for index in map(int, np.flatnonzero(open_ended & (sizes >= AMONG_WORST * sizes[open_ended].max()))):
            longer = next(ladders[index], None)
            if longer is None:
                open_ended[index] = False
            else:
                fits[index], sizes[index] = longer, misfits[index].size(longer)
        record, stalled = (sizes.sum(), 0) if sizes.sum() < PROGRESS * record else (record, stalled + 1)


def _pinned(proxy: Proxy, family: Family, share: float) -> tuple[Exponents, Exponents]:
    """The terms that a fit keeps as they are, and those that it keeps if merging modes fails: all sharp peaks.

    Undamped modes are kept from the start, unless they are many and lie under lines wide enough to merge them.
    """
    sharp = family.modes[:, family.modes[1] < family.modes[0] / 2]
    undamped, negligible = sharp[:, sharp[1] == 0], share / DROPPED / max(sharp.shape[1], 1)
    if undamped.shape[1] > FEW_MODES and not proxy.monomers.lasting[family.sites].any():
        undamped = undamped[:, :0]
    pinned, resolved = (ringing(modes, proxy.job.bath.temperature, negligible) for modes in (undamped, sharp))
    return pinned, resolved if len(resolved) <= MOST_POLES else pinned


def _peaks(family: Family) -> Complexes:
    """The rates of the poles of J that make α(t) ring; for another peaked J, one at its upper end."""
    frequencies, dampings, _ = family.modes
    rings = (dampings < 2 * frequencies).nonzero()
    poles = dampings[rings] / 2 + 1j * np.sqrt(frequencies[rings] ** 2 - dampings[rings] ** 2 / 4)
    rates = np.column_stack([poles, poles.conj()]).ravel()
    others = [part for part in family.densities if not part.mode_table().size and rational_terms(part) is None]
    # The poles come in pairs, so an odd stride keeps some of each sign.
    return np.append(rates[:: 1 + len(rates) // MOST_PEAKS * 2], [part.scales[1] * OTHER_PEAK for part in others])


def _shortfall(proxy: Proxy, outcome: Outcome, share: float) -> str:
    job = proxy.job
    if job.bath.pade_terms is not None:
        remedy = "Raise bath.pade_terms, or leave it out."
    elif job.bath.fit is not None:
        remedy = "Leave out bath.fit, raise spectrum.tolerance, or add a spectrum.lorentzian_fwhm."
    else:
        remedy = "Raise spectrum.tolerance, add a spectrum.lorentzian_fwhm, or let spectrum.range take in the lines."
    longest = max(len(fit) for fit in outcome.fits)
    return (
        f"The fit of the bath ({longest} exponents on a site) leaves an error of about {outcome.errors.max():.1e}, "
        f"more than its share of the tolerance, {share:.1e}. {remedy}"
    )
