"""Importance sampling of the disorder, for light that comes from rare complexes. Needs no MPI.

A few samples say nothing of a complex in a thousand, and their scatter does not show that it is missing. But the
exciton theory gives each complex's light at the job's frequencies for next to nothing. It is used to find the rare
complexes, to draw half of the samples around them, and to tell how much light a given number of samples may not have
seen. Each sample is weighted by its probability over that of being drawn, so the theory's errors cause no bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import TINY, Reals
from hpc_hops.bath.excitons import Excitons, Share
from hpc_hops.bath.grid import reach_of
from hpc_hops.bath.transform import decay
from hpc_hops.driver.noise import SAMPLES_POWER
from hpc_hops.driver.plan import Plan
from hpc_hops.driver.samplers import exciton_cost
from hpc_hops.driver.samples import COUNTS, REPLICAS, Deviations, likelihood_ratios, sobol_points
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.numerics.fourier import window

SHIFTED = 8  # Of the Gaussians in the mixture. As many more are not shifted, so that no weight is above 2.
RADII = np.arange(1.5, 6.1, 0.5)  # In standard deviations: the places that are looked at in each direction.
APART = 2.5  # In the same unit: a Gaussian hardly reaches a place that is further away.
NEGLIGIBLE = 1e-3  # Of the variance. A place that adds less needs no Gaussian of its own.
ROUNDS = 3  # In which the shifted Gaussians move towards the light.
DRAWS = (64, 512)  # For each round: the fewest that tell anything, and the most that are worth their time.
# What a round may cost, in the unit of `exciton_cost`. Where the frequencies take in most of the absorption, every
# complex has the same light, and the search is made only if it costs next to nothing.
MOST_WORK, IDLE_WORK = 1e10, 1e8
MOST_IN_RANGE = 0.5  # Of the absorption, the share that counts as most of it.
MOST_STEPS, MOST_FREQUENCIES = 256, 256  # Only the light in the whole range is wanted, so its lines may be blurred.
FADED = 6.0  # The Gaussian is followed for so many standard deviations in time.
# A kind of complex is all but sure to be among n samples if its probability is above SURE / n.
SURE = 4.0
WORTHWHILE = 2.0  # The mixture is used only if it is expected to need so many times fewer samples.


def importance_sampled(
    plan: Plan, shares: Callable[[float], Sequence[Share]], pause: Callable[[], None], shifted: bool = True
) -> Deviations:
    """The plan's deviations, with what is known of its rare complexes. `shares` gives the baths' α up to a time.

    `pause` is called every so often. Unless they may be `shifted`, the samples are drawn plainly in any case.
    """
    deviations, tolerance = plan.deviations, plan.spectrum.tolerance
    assert deviations is not None
    step, count, fwhm = _times(plan)
    uneven = plan.readout.emits or plan.share_in_range < MOST_IN_RANGE
    affordable = (MOST_WORK if uneven else IDLE_WORK) / exciton_cost(plan, count)
    if affordable < DRAWS[0] and not uneven:
        return deviations
    draws = int(np.clip(affordable, *DRAWS)) // (2 * SHIFTED) * 2 * SHIFTED
    light = _light_of(plan, deviations, shares(step * count), step, count, fwhm, pause)
    pool, plain = Pool(light, len(plan.readout.names), plan.readout.emits, draws), np.zeros((1, len(deviations)))
    pool.draw(centres := _first_centres(pool, _directions(plan, deviations, draws)))
    # No mixture could do better than one in which all samples have the same light.
    if shifted and pool.samples_needed(plain, tolerance) > WORTHWHILE * tolerance**-SAMPLES_POWER:
        for _ in range(ROUNDS):
            pool.draw(centres := pool.moved(centres))
        if pool.samples_needed(plain, tolerance) > WORTHWHILE * pool.samples_needed(centres, tolerance):
            return replace(deviations, centres=centres, unseen=pool.unseen(centres))
    return replace(deviations, unseen=pool.unseen(plain))


class Pool:
    """Complexes that have been drawn from several mixtures, as standard normal numbers, with their `light`.

    That has a column for each of the `signals`, and in emission the dipole strength and the populations after them.
    """

    def __init__(self, light: Callable[[Reals], Reals], signals: int, emits: bool, draws: int) -> None:
        self.light_of, self.signals, self._emits, self._draws = light, signals, emits, draws
        self._rounds: list[tuple[Reals, Reals, Reals]] = []

    def draw(self, centres: Reals) -> None:
        """With Sobol points, since a few random ones may all miss the edge at which a rare kind of complex begins."""
        from scipy.special import ndtri

        numbers = REPLICAS * (len(self._rounds) * self._draws + np.arange(self._draws))
        points = np.repeat(centres, self._draws // len(centres), axis=0)
        points = points + ndtri(sobol_points(centres.shape[1], 0, numbers))
        self._rounds.append((centres, points, self.light_of(points)))
        all_centres, self._points, light = map(np.vstack, zip(*self._rounds, strict=True))
        self._chances = likelihood_ratios(self._points, all_centres)
        self._chances /= self._chances.sum()
        means = self._chances @ light
        means[self.signals + 1 :] = 1.0  # The populations are measured against their sum.
        self._relative = light / (means + TINY)

    def moved(self, centres: Reals) -> Reals:
        """A step of expectation maximisation for each shifted Gaussian, towards a lower variance of the weighted light.

        That would lead a Gaussian away from rare complexes just because it covers them well. So a step is taken only
        if it lowers the fourth moment, which is large where few samples have much of the variance.
        """
        squares = np.sum(self._relative[:, : self.signals + 1] ** 2, axis=1)
        densities = np.array([1 / likelihood_ratios(self._points, centre[None]) for centre in centres])
        moved = centres.copy()
        for centre, own in zip(moved[SHIFTED:], densities[SHIFTED:], strict=True):
            total = densities.sum(axis=0)
            weights = self._chances * squares * own / total**2 + TINY
            weights /= weights.sum()
            step = weights @ self._points - centre
            # The mean of few points in many dimensions is mostly noise, so the step is shrunk as James and Stein do.
            step *= max(1 - len(centre) * (weights @ weights) / (step @ step + TINY), 0.0)
            new = 1 / likelihood_ratios(self._points, (centre + step)[None])
            if (self._chances * squares**2) @ (np.maximum(total - own + new, SHIFTED) ** -3 - total**-3) < 0:
                centre[:], own[:] = centre + step, new
        return moved

    def unseen(self, centres: Reals) -> Reals:
        """For each of COUNTS samples from this mixture: the share of each signal and derived quantity that lies in
        complexes too rare for them, beyond what as many of the brightest ordinary ones would give."""
        ratios = likelihood_ratios(self._points, centres)
        drawn, table = self._chances / ratios, np.zeros((self._relative.shape[1], len(COUNTS)))
        for line, weighted in zip(table, self._relative.T * ratios, strict=True):
            order = np.argsort(-weighted)
            ordinary = weighted[order][np.searchsorted(np.cumsum(drawn[order]), SURE / COUNTS).clip(0, len(order) - 1)]
            line[:] = np.maximum(weighted - ordinary[:, None], 0) @ drawn
        if not self._emits:
            return np.vstack([table, 0 * table[0]])
        # What one site gains, others lose.
        return np.vstack([table[: self.signals + 1], 2 * table[self.signals + 1 :].sum(axis=0)])

    def samples_needed(self, centres: Reals, tolerance: float) -> float:
        """From this mixture, roughly."""
        squares = self._chances * likelihood_ratios(self._points, centres)
        scatter = math.sqrt(max(squares.sum(), np.max(squares @ self._relative[:, : self.signals + 1] ** 2)))
        blind = COUNTS[self.unseen(centres).max(axis=0) > tolerance / 4]
        return float(max((scatter / tolerance) ** SAMPLES_POWER, blind.max(initial=0)))


def _first_centres(pool: Pool, directions: Reals) -> Reals:
    """One by one, the places along the `directions` that add most to the variance which the earlier ones leave."""
    places = np.vstack([0 * directions[:1], *(sign * radius * directions for radius in RADII for sign in (1, -1))])
    chances = np.array([math.erfc(radius / math.sqrt(2)) / 2 for radius in np.linalg.norm(places, axis=1)])
    light = pool.light_of(places)
    means = np.max(light * chances[:, None], axis=0)
    means[pool.signals + 1 :] = 1.0
    squares = chances * np.sum(np.maximum(light - light[0], 0) ** 2 / (means**2 + TINY), axis=1)
    centres = np.zeros((SHIFTED, directions.shape[1]))
    for number in range(SHIFTED):
        left = squares * likelihood_ratios(places, centres)
        if number % 4:  # Lesser kinds of rare complex make the heaviest tails, so most picks go where none has gone.
            apart = np.linalg.norm(places[:, None] - centres[SHIFTED:], axis=2).min(axis=1) > APART
            left = left * apart if left[apart].max(initial=0) > NEGLIGIBLE * left.max() else left
        centres = np.vstack([centres, places[np.argmax(left)]])
    return centres


def _directions(plan: Plan, deviations: Deviations, draws: int) -> Reals:
    """Among the normal numbers, those that move one site or one exciton fastest, or bring it fastest to the lowest of
    its kind, or move one coupling. Where there are too many, the sites and excitons are the brightest."""
    sites, hamiltonian = plan.model.sites, plan.job.aggregate.hamiltonian
    kinds = np.eye(sites)[np.argsort(np.diag(hamiltonian), kind="stable")], np.linalg.eigh(hamiltonian)[1].T
    alone = np.vstack(kinds) ** 2
    gaps = np.vstack([kind**2 - kind[0] ** 2 for kind in kinds])
    order = np.argsort(-np.sum((np.vstack(kinds) @ plan.readout.starts.T) ** 2, axis=1), kind="stable")
    moves = np.stack([alone[order], gaps[order]], axis=1).reshape(-1, sites)
    slopes = deviations.shifts(np.eye(len(deviations)))
    directions = np.vstack([moves @ slopes[:, :sites].T, slopes[:, sites:].T])[: 2 * draws // len(RADII)]
    return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) + TINY))


def _times(plan: Plan) -> tuple[float, int, float]:
    """Their step and number, and the Gaussian width under which c(t) is over at the last."""
    levels = np.linalg.eigvalsh(plan.job.aggregate.hamiltonian)
    step = math.pi / reach_of(plan.job, float(np.ptp(levels)) / 2, float(levels[0] + levels[-1]) / 2)
    sigma = max(plan.spectrum.gaussian_fwhm / FWHM_PER_SIGMA, FADED / (MOST_STEPS * step))
    return step, math.ceil(FADED / (sigma * step)), FWHM_PER_SIGMA * sigma


def _light_of(
    plan: Plan,
    deviations: Deviations,
    shares: Sequence[Share],
    step: float,
    count: int,
    fwhm: float,
    pause: Callable[[], None],
) -> Callable[[Reals], Reals]:
    """From lines of normal numbers to the light that a pool wants."""
    job, model, frequencies = plan.job, plan.model, plan.spectrum.frequencies
    temperature = plan.thermal.level_temperature if plan.thermal else 0.0
    theory = Excitons(
        job.aggregate.hamiltonian,
        plan.readout,
        shares,
        model.origin,
        step,
        count,
        job.bath.temperature or temperature,
        model.pairs,
    )
    times, some = theory.times, frequencies[:: 1 + len(frequencies) // MOST_FREQUENCIES] - model.origin
    summing = np.exp(1j * np.outer(times, some)).sum(axis=1) * np.where(times > 0, 1, 0.5)
    summing *= window(times, plan.spectrum.lorentzian_fwhm, fwhm)

    def light(normal: Reals) -> Reals:
        lines = []
        for block in theory.blocks(len(normal), 0):
            pause()
            strengths, phases, equilibria = theory.lines(deviations.shifts(normal[block]))
            in_range = np.abs((decay(phases) @ summing).real)
            lines.append(np.hstack([np.einsum("bsk,bk->bs", np.abs(strengths), in_range), equilibria]))
        return np.vstack(lines)

    return light
