"""The routes from spectral densities to exponents, and the decision when a fit is long enough."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.exact import ringing
from hpc_hops.bath.families import Family
from hpc_hops.bath.fit.constraint import Constraint
from hpc_hops.bath.fit.pade import rational_terms
from hpc_hops.bath.fit.rational import pade_fits
from hpc_hops.bath.fit.search import SHORT, Search
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.model.exponents import Exponents

CORRELATION, SPECTRAL_DENSITY, GIVEN = "correlation", "spectral-density", "given"  # The names of the routes.

LONG_FIT = 24
GENEROUS = 2.2
FRUGAL = 0.4
FEW_MODES = 4
MOST_EXPONENTS = 56
MOST_MERGED = 40
BOLD_LOAD_WEIGHT = 0.2
PATIENCE = 6
MOST_POLES = 2000
MOST_PEAKS = 1024
MANY_POLES = 20
BEYOND_POLES = 10
ORDINARY_LOAD = 1.5
SPARE = 0.5
SOFTENED = 0.7
NEAR_SHARE = 300
NEAR = 0.1
PROGRESS = 0.9
AMONG_WORST = 0.5
DROPPED = 100
OTHER_PEAK = 0.1 + 1j


@dataclass(frozen=True, eq=False)
class Outcome:
    """One fit for each family by one route, and the relative error that they leave in each signal."""

    route: str
    fits: list[Exponents]
    errors: Reals

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def length(self) -> int:
        return max(map(len, self.fits), default=0)


class Fitter:
    """Fits all families of a surrogate, so that no signal's relative error exceeds `share`."""

    def __init__(self, surrogate: Surrogate, constraint: Constraint, share: float) -> None:
        self.surrogate, self.constraint, self.share = surrogate, constraint, share
        self.families = surrogate.families
        self.misfits = [constraint.misfit(surrogate, index, share) for index in range(len(self.families))]

    def judged(self, route: str, fits: Sequence[Exponents], drift: Exponents | None = None) -> Outcome:
        unseen = sum(misfit.unseen_size(fit) for misfit, fit in zip(self.misfits, fits, strict=True))
        return Outcome(route, list(fits), self.surrogate.errors(fits, drift, unseen))

    def meets(self, outcome: Outcome, slack: float = 1.0) -> bool:
        """Tell whether the error is within what is allowed, times `slack`."""
        long = math.isfinite(self.surrogate.window) and outcome.length >= LONG_FIT
        return outcome.error <= slack * self.share * (GENEROUS if long and not self.surrogate.is_noisy else 1)

    def fit(self) -> Outcome:
        """Take the job's route. Without one, fit α(t) directly, which is shorter, and J(ω) only if that fails."""
        bath = self.surrogate.job.bath
        if not self.families:
            return Outcome(GIVEN, [], np.zeros(len(self.surrogate.sizes)))
        if (bath.fit == CORRELATION and bath.pade_terms is None) or not self.constraint.allows_pade:
            return self._by_correlation()
        if bath.fit == SPECTRAL_DENSITY or bath.pade_terms is not None:
            return self._by_spectral_density()
        direct = self._by_correlation()
        if self.meets(direct) or any(2 * family.modes.shape[1] > MOST_POLES for family in self.families):
            return direct
        return min(direct, self._by_spectral_density(), key=lambda outcome: outcome.error)

    def _by_spectral_density(self) -> Outcome:
        bath, pairs = self.surrogate.job.bath, zip(self.families, self.misfits, strict=True)
        series = [pade_fits(family, misfit, bath.temperature, bath.pade_terms, self.share) for family, misfit in pairs]
        return self._first_to_meet(self._lengthened(SPECTRAL_DENSITY, series))

    def _by_correlation(self) -> Outcome:
        """Find the shortest fits of α(t). Accuracy that they have to spare is spent on making them less stiff."""
        searches = [Search(misfit, self.constraint, self.constraint.load_weight) for misfit in self.misfits]
        pinned = [self._undamped_poles(family) for family in self.families]
        outcomes = self._searched(searches, pinned, [self._most_merged(family) for family in self.families])
        outcome = self._first_to_meet(outcomes)
        lengths = [len(fit) - len(fixed) for fit, fixed in zip(outcome.fits, pinned, strict=True)]
        if not self.meets(outcome):
            # The second attempt keeps the poles of every sharp peak, and takes any load and stiffness.
            searches = list(map(_unrestrained, searches, self.families))
            poles = [self._sharp_poles(family) for family in self.families]
            poles = [own if len(own) <= MOST_POLES else few for own, few in zip(poles, pinned, strict=True)]
            later = self._searched(searches, poles, [MOST_EXPONENTS] * len(poles))
            other = self._first_to_meet(later)
            if other.error < outcome.error:
                outcome, outcomes, pinned = other, later, poles
        elif 2 < max(lengths) <= SHORT and (self.constraint.allows_pade or BOLD_PAIRS):
            # A search that minds the load less may do with fewer exponents, which pays while their load is ordinary.
            bolder = [replace(search, load_weight=BOLD_LOAD_WEIGHT) for search in searches]
            terms = [
                len(self.constraint.independent(fit)) - len(self.constraint.independent(fixed)) - 1
                for fit, fixed in zip(outcome.fits, pinned, strict=True)
            ]
            other = self._first_to_meet(self._searched(bolder, pinned, terms))
            if other.error <= self.share and all(map(_has_ordinary_load, searches, other.fits)):
                outcome, searches = other, bolder
        if (
            self.surrogate.is_noisy
            and outcome.length >= LONG_FIT
            and self.meets(outcome)
            and not self.meets(outcome, FRUGAL)
        ):
            return next((longer for longer in outcomes if self.meets(longer, FRUGAL)), outcome)
        while outcome.error < SPARE * self.share and (self.constraint.allows_pade or SOFT_PAIRS):
            fits = list(map(Search.softened, searches, pinned, outcome.fits))
            if fits == outcome.fits:
                break
            softer = self.judged(CORRELATION, fits)
            if softer.error > SOFTENED * self.share:
                break
            outcome = softer
        return outcome

    def _searched(
        self, searches: Sequence[Search], pinned: Sequence[Exponents], most: Sequence[int]
    ) -> Iterator[Outcome]:
        peaks = map(_peaks, self.families)
        return self._lengthened(CORRELATION, list(map(Search.fits, searches, pinned, peaks, most)))

    def _first_to_meet(self, outcomes: Iterator[Outcome]) -> Outcome:
        """Return the first outcome that meets the share, or else the best."""
        best = next(outcomes)
        while not self.meets(best) and (longer := next(outcomes, None)):
            if self.meets(longer) or longer.error < PROGRESS * best.error:
                best = longer
        return best

    def _lengthened(self, route: str, series: Sequence[Iterator[Exponents]]) -> Iterator[Outcome]:
        """Advance the worst families in their `series` of ever longer fits, until longer ones stop being better."""
        fits = [next(each) for each in series]
        sizes = np.array([misfit.size(fit) for misfit, fit in zip(self.misfits, fits, strict=True)])
        unfinished = np.ones(len(fits), bool)
        record, stalled = math.inf, 0
        while unfinished.any() and stalled < PATIENCE + max(map(len, fits)) // 8:
            if sizes.sum() < max(NEAR_SHARE * self.share, NEAR):
                yield self.judged(route, fits)
            for index in map(int, np.flatnonzero(unfinished & (sizes >= AMONG_WORST * sizes[unfinished].max()))):
                longer = next(series[index], None)
                if longer is None:
                    unfinished[index] = False
                else:
                    fits[index], sizes[index] = longer, self.misfits[index].size(longer)
            stalled += 1
            if sizes.sum() < PROGRESS * record:
                record, stalled = sizes.sum(), 0
        yield self.judged(route, fits)

    def _most_merged(self, family: Family) -> int:
        """Where the lines are sharp enough to tell many modes apart, merging them gains nothing over their poles."""
        poles = len(self._sharp_poles(family))
        if not MANY_POLES < poles <= MOST_POLES:
            return MOST_EXPONENTS
        return min(poles + BEYOND_POLES, MOST_MERGED if math.isinf(self.surrogate.window) else MOST_EXPONENTS)

    def _undamped_poles(self, family: Family) -> Exponents:
        """Return the undamped modes as they are, unless they are many and lie under lines wide enough to merge them."""
        undamped = family.modes[1] == 0
        if undamped.sum() > FEW_MODES and not self.surrogate.monomers.lasting[family.sites].any():
            undamped[:] = False
        return self._poles(family.modes[:, undamped], family)

    def _sharp_poles(self, family: Family) -> Exponents:
        return self._poles(family.modes[:, family.modes[1] < family.modes[0] / 2], family)

    def _poles(self, modes: Reals, family: Family) -> Exponents:
        negligible = self.share / DROPPED / max(family.modes.shape[1], 1)
        return ringing(modes, self.surrogate.job.bath.temperature, negligible)


BOLD_PAIRS = 0
SOFT_PAIRS = 0


def _unrestrained(search: Search, family: Family) -> Search:
    reach = max(search.misfit.reach, *(density.scales[1] for density in family.densities))
    return replace(search, misfit=replace(search.misfit, depth=math.inf, reach=reach))


def _has_ordinary_load(search: Search, fit: Exponents) -> bool:
    return search.load(search.constraint.independent(fit)) < ORDINARY_LOAD * search.misfit.depth


def _peaks(family: Family) -> Complexes:
    """Return the rates of the poles of J that make α(t) ring. A peaked J with no poles gets one at its upper end."""
    frequencies, dampings, _ = family.modes[:, family.modes[1] < 2 * family.modes[0]]
    poles = dampings / 2 + 1j * np.sqrt(frequencies**2 - dampings**2 / 4)
    rates = np.column_stack([poles, poles.conj()]).ravel()
    others = [part for part in family.densities if not part.mode_table().size and rational_terms(part) is None]
    # The poles come in pairs, so an odd stride keeps some of each sign.
    return np.append(rates[:: 1 + len(rates) // MOST_PEAKS * 2], [part.scales[1] * OTHER_PEAK for part in others])
