"""Importance sampling of the disorder, for light that comes from rare complexes.

A few samples say nothing of one complex in a thousand, and their scatter does not show that it is missing. But
Redfield theory gives each complex's light at the job's frequencies for next to nothing. It is used to find the rare
complexes, to draw half of the samples around them, and to tell how much light a given number of samples may not have
seen. Each sample is weighted by its probability over that of being drawn, so the theory's errors cause no bias.

A complex is a point in the space of the standard normal numbers from which its shifts are made.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Indices, Reals
from hpc_hops.bath.redfield import Brightness
from hpc_hops.ensemble.noise import SAMPLES_POWER
from hpc_hops.numerics.sobol import REPLICAS, normal_quantiles, sobol_points
from hpc_hops.observables.observable import Observable
from hpc_hops.planning.distribution import Distribution, likelihood_ratios
from hpc_hops.planning.plan import Plan
from hpc_hops.runtime.runtime import Runtime
from hpc_hops.runtime.stop import check_interrupt

SHIFTED = 8  # So many Gaussians of the mixture are shifted. As many more are not, so that no weight is above 2.
RADII = np.arange(1.5, 6.1, 0.5)  # The search looks so many standard deviations along each direction.
REACH = 2.5  # A Gaussian hardly covers a point that is more standard deviations away.
NEGLIGIBLE = 1e-3  # A point that adds less than this share of the variance needs no Gaussian of its own.
ROUNDS = 3  # The shifted Gaussians are moved so many times towards the light.
FEWEST_DRAWS = 64  # A round with fewer complexes tells nothing.
MOST_DRAWS = 512  # A round with more is not worth its time.
MOST_WORK = 1e10  # A round may cost so much, in the unit of the samplers' costs.
IDLE_WORK = 1e8  # Where all complexes have much the same light, the search is made only if it costs this little.
SURE = 4.0  # A kind of complex is all but sure to be among n samples if its probability is above SURE / n.
WORTHWHILE = 2.0  # The mixture is used only if it is expected to need so many times fewer samples.
SAMPLE_COUNTS = 2.0 ** np.arange(24)  # The unseen light is tabulated for these numbers of samples.
SEARCHING = "plan/searching"  # A checkpoint has this name if it was written before the search had ended.


def with_importance(plan: Plan, runtime: Runtime) -> Plan:
    """Return the plan with what is known of its rare complexes. Collective."""
    distribution = plan.distribution
    if distribution is None or distribution.unseen is not None:
        return plan
    if runtime.saved is not None and SEARCHING not in runtime.saved:
        # The checkpoint may hold samples that were drawn plainly, and then the rest must be too.
        return replace(plan, distribution=runtime.on_root(partial(_search, plan, distribution, may_shift=False)))
    searching = runtime.saving(plan.save).saving(lambda: {SEARCHING: np.ones(1)})
    found = searching.call(lambda: runtime.on_root(partial(_search, plan, distribution)), "rare complexes")
    return replace(plan, distribution=found)


def unseen_shares(distribution: Distribution, samples: Indices) -> Reals:
    """For each of these numbers of samples, return the share of each signal and derived quantity that they may miss."""
    if distribution.unseen is None:
        return np.zeros((len(samples), 1))
    return np.array([np.interp(np.log(samples), np.log(SAMPLE_COUNTS), line) for line in distribution.unseen]).T


def _search(plan: Plan, distribution: Distribution, may_shift: bool = True) -> Distribution:
    tolerance = plan.spectrum.tolerance
    brightness = Brightness(
        plan.observable.bath_problem, plan.spectrum, plan.model.origin, plan.baths.exponents or None
    )
    affordable = (MOST_WORK if plan.intensity_varies else IDLE_WORK) / brightness.cost
    if affordable < FEWEST_DRAWS and not plan.intensity_varies:
        return distribution
    draws = int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS)) // (2 * SHIFTED) * 2 * SHIFTED

    def light(points: Reals) -> Reals:
        return brightness(distribution.shifts(points), partial(check_interrupt, MPI.COMM_SELF))

    pool, plain = Pool(light, len(plan.readout.names), draws), np.zeros((1, distribution.dimensions))
    centres = pool.first_centres(_directions(plan, distribution, draws))
    pool.draw(centres)
    # No mixture could do better than one in which all samples have the same light.
    if may_shift and pool.samples_needed(plain, tolerance) > WORTHWHILE * tolerance**-SAMPLES_POWER:
        for _ in range(ROUNDS):
            centres = pool.moved(centres)
            pool.draw(centres)
        if pool.samples_needed(plain, tolerance) > WORTHWHILE * pool.samples_needed(centres, tolerance):
            return replace(distribution, centres=centres, unseen=_with_derived(plan.observable, pool.unseen(centres)))
    return replace(distribution, unseen=_with_derived(plan.observable, pool.unseen(plain)))


class Pool:
    """Complexes that have been drawn from several mixtures, so many `draws` from each, with their `light`.

    The light has a column for each of the `signals`, and then the observable's expectations: a total intensity and
    fractions, if it has any.
    """

    def __init__(self, light: Callable[[Reals], Reals], signals: int, draws: int) -> None:
        self._light_of, self._draws = light, draws
        self._intensities, self._fractions = slice(signals + 1), slice(signals + 1, None)
        self._rounds: list[tuple[Reals, Reals, Reals]] = []

    def first_centres(self, directions: Reals) -> Reals:
        """Pick, one by one, the points along these directions that add most to the variance that is still left."""
        along = (sign * radius * directions for radius in RADII for sign in (1, -1))
        points = np.vstack([np.zeros_like(directions[:1]), *along])
        chances = np.array([math.erfc(radius / math.sqrt(2)) / 2 for radius in np.linalg.norm(points, axis=1)])
        light = self._light_of(points)
        means = np.max(light * chances[:, None], axis=0)
        means[self._fractions] = 1.0
        variances = chances * np.sum(np.maximum(light - light[0], 0) ** 2 / (means**2 + TINY), axis=1)
        centres = np.zeros((SHIFTED, directions.shape[1]))
        for number in range(SHIFTED):
            left = variances * likelihood_ratios(points, centres)
            # Lesser kinds of rare complex make the heaviest tails, so most picks go where none has gone.
            if number % 4:
                is_new = np.linalg.norm(points[:, None] - centres[SHIFTED:], axis=2).min(axis=1) > REACH
                if left[is_new].max(initial=0) > NEGLIGIBLE * left.max():
                    left = np.where(is_new, left, 0.0)
            centres = np.vstack([centres, points[np.argmax(left)]])
        return centres

    def draw(self, centres: Reals) -> None:
        """Add complexes from a mixture. A few random points might all miss a rare kind, so these are Sobol points."""
        numbers = REPLICAS * (len(self._rounds) * self._draws + np.arange(self._draws))
        points = np.repeat(centres, self._draws // len(centres), axis=0)
        points = points + normal_quantiles(sobol_points(centres.shape[1], 0, numbers))
        self._rounds.append((centres, points, self._light_of(points)))
        all_centres, self._points, light = map(np.vstack, zip(*self._rounds, strict=True))
        self._chances = likelihood_ratios(self._points, all_centres)
        self._chances /= self._chances.sum()
        means = self._chances @ light
        means[self._fractions] = 1.0
        self._relative = light / (means + TINY)

    def moved(self, centres: Reals) -> Reals:
        """Take a step of expectation maximisation for each shifted Gaussian, towards a lower variance of the light.

        That would lead a Gaussian away from rare complexes just because it covers them well. So a step is taken only
        if it lowers the fourth moment, which is large where few samples have much of the variance.
        """
        squares = np.sum(self._relative[:, self._intensities] ** 2, axis=1)
        densities = np.array([1 / likelihood_ratios(self._points, centre[None]) for centre in centres])
        moved = centres.copy()
        for centre, density in zip(moved[SHIFTED:], densities[SHIFTED:], strict=True):
            total = densities.sum(axis=0)
            weights = self._chances * squares * density / total**2 + TINY
            weights /= weights.sum()
            step = weights @ self._points - centre
            # The mean of few points in many dimensions is mostly noise, so the step is shrunk as James and Stein do.
            step *= max(1 - len(centre) * (weights @ weights) / (step @ step + TINY), 0.0)
            new = 1 / likelihood_ratios(self._points, (centre + step)[None])
            if (self._chances * squares**2) @ (np.maximum(total - density + new, SHIFTED) ** -3 - total**-3) < 0:
                centre += step
                density[:] = new
        return moved

    def unseen(self, centres: Reals) -> Reals:
        """Return the share of each column of the light that each of SAMPLE_COUNTS samples from a mixture may miss.

        It is what lies in complexes too rare for them, beyond what as many of the brightest ordinary ones would give.
        """
        ratios = likelihood_ratios(self._points, centres)
        drawn, table = self._chances / ratios, np.zeros((self._relative.shape[1], len(SAMPLE_COUNTS)))
        for line, weighted in zip(table, self._relative.T * ratios, strict=True):
            order = np.argsort(-weighted)
            ranks = np.searchsorted(np.cumsum(drawn[order]), SURE / SAMPLE_COUNTS).clip(0, len(order) - 1)
            line[:] = np.maximum(weighted - weighted[order][ranks, None], 0) @ drawn
        table[self._fractions] *= 2  # What one fraction gains, others lose.
        return table

    def samples_needed(self, centres: Reals, tolerance: float) -> float:
        """Return roughly how many samples from a mixture would meet a tolerance."""
        squares = self._chances * likelihood_ratios(self._points, centres)
        scatter = math.sqrt(max(squares.sum(), np.max(squares @ self._relative[:, self._intensities] ** 2)))
        table = self.unseen(centres)
        unseen = np.maximum(table[self._intensities].max(axis=0), table[self._fractions].sum(axis=0))
        return float(max((scatter / tolerance) ** SAMPLES_POWER, SAMPLE_COUNTS[unseen > tolerance / 4].max(initial=0)))


def _with_derived(observable: Observable, unseen: Reals) -> Reals:
    """Turn the lines of the expectations into one line for each derived quantity."""
    signals, expectations = np.split(unseen, [len(observable.readout.names)])
    no_spectra = np.zeros((len(SAMPLE_COUNTS), len(signals), 1))
    return np.vstack([signals, *(each.sum(axis=-1) for each in observable.derived(no_spectra, expectations.T))])


def _directions(plan: Plan, distribution: Distribution, draws: int) -> Reals:
    """Return the directions in which rare complexes are looked for.

    Each moves one site or one exciton fastest, or brings it fastest to the lowest of its kind, or moves one coupling.
    If there are too many, the brightest sites and excitons are taken.
    """
    sites, hamiltonian = plan.model.sites, plan.job.aggregate.hamiltonian
    kinds = np.eye(sites)[np.argsort(np.diag(hamiltonian), kind="stable")], np.linalg.eigh(hamiltonian)[1].T
    states = np.vstack(kinds)
    gaps = np.vstack([kind**2 - kind[0] ** 2 for kind in kinds])
    order = np.argsort(-np.sum((states @ plan.readout.starts.T) ** 2, axis=1), kind="stable")
    moves = np.stack([states[order] ** 2, gaps[order]], axis=1).reshape(-1, sites)
    slopes = distribution.shifts(np.eye(distribution.dimensions))
    directions = np.vstack([moves @ slopes[:, :sites].T, slopes[:, sites:].T])[: 2 * draws // len(RADII)]
    return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) + TINY))
