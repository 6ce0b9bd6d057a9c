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
from hpc_hops.bath.fit.pade import pade_fits, rational_terms
from hpc_hops.bath.fit.search import PROGRESS, Search
from hpc_hops.bath.surrogate.spectra import Surrogate
from hpc_hops.model.exponents import Exponents

CORRELATION, SPECTRAL_DENSITY, GIVEN = "correlation", "spectral-density", "given"  # The names of the routes.

MOST_EXPONENTS = 56  # With more on a site, neither the search nor any hierarchy would end.
PATIENCE = 6  # The search ends when so many longer fits in a row, and one for every eight exponents, are no better.
# Families whose misfit is within this factor of the worst are lengthened together with it. One at a time, the fits of
# forty different baths take three times as long.
AMONG_WORST = 0.5
WORTH_JUDGING = 0.5  # The surrogate is expensive, so it is not asked about a fit whose misfit is above this.

LONG_FIT = 24  # From so many exponents on, one or two more add few rows.
# Where the noise of samples takes much of the tolerance, such a fit aims at this part of its share. It might otherwise
# leave the truncation so little that a further refinement step is needed, with twice the rows.
FRUGAL = 0.4

SHORT_FIT = 12  # A fit with up to so many exponents is searched for a second time, in the hope of saving one.
BOLD_LOAD_WEIGHT = 0.2  # That search minds the load less.
ORDINARY_LOAD = 1.5  # Its fit is taken if the load is below so many times the depth that the bath needs anyway.

FEW_MODES = 4  # So many undamped modes cost less as they are than merged.
# With more sharp poles, no hierarchy could give each its own exponent, so the modes are always merged.
MOST_POLES = 2000
MOST_PEAKS = 1024  # More poles lie too close together to be different seeds of the search.
DROPPED = 0.01  # The thermal poles that are left out may add up to this part of the share.


@dataclass(frozen=True, eq=False)
class Outcome:
    """One fit for each family by one route, and the relative error that they leave in each signal."""

    route: str
    fits: list[Exponents]
    errors: Reals

    @property
    def error(self) -> float:
        return float(self.errors.max())


class Fitter:
    """Fits all families of a surrogate, so that no signal's relative error exceeds `share`."""

    def __init__(self, surrogate: Surrogate, constraint: Constraint, share: float) -> None:
        self.surrogate, self.constraint, self.share = surrogate, constraint, share
        self.families = surrogate.families
        self.misfits = [constraint.misfit(surrogate, index, share) for index in range(len(self.families))]

    def judged(self, route: str, fits: Sequence[Exponents], drift: Exponents | None = None) -> Outcome:
        unseen = sum(misfit.unseen_size(fit) for misfit, fit in zip(self.misfits, fits, strict=True))
        return Outcome(route, list(fits), self.surrogate.errors(fits, drift, unseen))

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
        if direct.error <= self.share or any(2 * family.modes.shape[1] > MOST_POLES for family in self.families):
            return direct
        return min(direct, self._by_spectral_density(), key=lambda outcome: outcome.error)

    def _by_spectral_density(self) -> Outcome:
        bath, pairs = self.surrogate.job.bath, zip(self.families, self.misfits, strict=True)
        series = [pade_fits(family, misfit, bath.temperature, bath.pade_terms, self.share) for family, misfit in pairs]
        return self._lengthened(SPECTRAL_DENSITY, series)

    def _by_correlation(self) -> Outcome:
        """Find the shortest fits of α(t), first with all damped modes merged, and then with their own poles."""
        searches = [
            Search(misfit, self.constraint, self._undamped_poles(family))
            for family, misfit in zip(self.families, self.misfits, strict=True)
        ]
        most = [MOST_EXPONENTS] * len(searches)
        merged = self._searched(searches, most)
        if merged.error <= self.share:
            return self._shortened(merged, searches)
        resolved = self._searched(list(map(self._unrestrained, searches, self.families)), most)
        return min(merged, resolved, key=lambda outcome: outcome.error)

    def _unrestrained(self, search: Search, family: Family) -> Search:
        """Return a search that keeps the poles of every sharp peak, and takes any load and stiffness."""
        reach = max(search.misfit.reach, *(density.scales[1] for density in family.densities))
        poles = self._sharp_poles(family)
        pinned = poles if len(poles) <= MOST_POLES else search.pinned
        return Search(replace(search.misfit, depth=math.inf, reach=reach), self.constraint, pinned)

    def _shortened(self, outcome: Outcome, searches: Sequence[Search]) -> Outcome:
        """Try for one term less in each family, which is worth a heavier load as long as that stays ordinary."""
        lengths = [search.free_terms(fit) for search, fit in zip(searches, outcome.fits, strict=True)]
        if not 2 < max(lengths) <= SHORT_FIT:
            return outcome
        bolder = [replace(search, load_weight=BOLD_LOAD_WEIGHT) for search in searches]
        shorter = self._searched(bolder, [length - 1 for length in lengths])
        loads = [search.load(fit) / search.misfit.depth for search, fit in zip(searches, shorter.fits, strict=True)]
        return shorter if shorter.error <= self.share and max(loads) < ORDINARY_LOAD else outcome

    def _searched(self, searches: Sequence[Search], most: Sequence[int]) -> Outcome:
        return self._lengthened(CORRELATION, list(map(Search.fits, searches, map(_peaks, self.families), most)))

    def _lengthened(self, route: str, series: Sequence[Iterator[Exponents]]) -> Outcome:
        """Advance the worst families in their `series` of ever longer fits, until the fits meet the share.

        If longer ones stop being better before that, return the best.
        """
        fits = [next(each) for each in series]
        sizes = np.array([misfit.size(fit) for misfit, fit in zip(self.misfits, fits, strict=True)])
        unfinished = np.ones(len(fits), bool)
        best, record, stalled = None, math.inf, 0
        while True:
            is_last = not unfinished.any() or stalled >= PATIENCE + max(map(len, fits)) // 8
            if is_last or sizes.sum() < WORTH_JUDGING:
                outcome = self.judged(route, fits)
                is_frugal = self.surrogate.is_noisy and max(map(len, fits)) >= LONG_FIT
                if outcome.error <= self.share * (FRUGAL if is_frugal else 1):
                    return outcome
                if best is None or outcome.error < PROGRESS * best.error or outcome.error <= self.share < best.error:
                    best = outcome
                if is_last:
                    return best
            for index in map(int, np.flatnonzero(unfinished & (sizes >= AMONG_WORST * sizes[unfinished].max()))):
                longer = next(series[index], None)
                if longer is None:
                    unfinished[index] = False
                else:
                    fits[index], sizes[index] = longer, self.misfits[index].size(longer)
            stalled += 1
            if sizes.sum() < PROGRESS * record:
                record, stalled = sizes.sum(), 0

    def _undamped_poles(self, family: Family) -> Exponents:
        """Return the undamped modes as they are, unless they are many and lie under lines wide enough to merge them."""
        undamped = family.modes[1] == 0
        if undamped.sum() > FEW_MODES and not self.surrogate.monomers.lasting[family.sites].any():
            undamped[:] = False
        return self._poles(family.modes[:, undamped])

    def _sharp_poles(self, family: Family) -> Exponents:
        return self._poles(family.modes[:, family.modes[1] < family.modes[0] / 2])

    def _poles(self, modes: Reals) -> Exponents:
        negligible = DROPPED * self.share / max(modes.shape[1], 1)
        return ringing(modes, self.surrogate.job.bath.temperature, negligible)


def _peaks(family: Family) -> Complexes:
    """Return the rates of the poles of J that make α(t) ring. A peaked J with no poles gets one at its upper end."""
    frequencies, dampings, _ = family.modes[:, family.modes[1] < 2 * family.modes[0]]
    poles = dampings / 2 + 1j * np.sqrt(frequencies**2 - dampings**2 / 4)
    rates = np.column_stack([poles, poles.conj()]).ravel()
    others = [part for part in family.densities if not part.mode_table().size and rational_terms(part) is None]
    # The poles come in pairs, so an odd stride keeps some of each sign.
    return np.append(rates[:: 1 + len(rates) // MOST_PEAKS * 2], [1j * part.scales[1] for part in others])
