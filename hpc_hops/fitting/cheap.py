"""The theory of excitons as a fit searches with it: on a few fixed samples, straight at the measured points.

It is approximate, and only says where the exact theory should look. Needs no MPI.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtri

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.duration import Tails, followed
from hpc_hops.bath.excitons import Excitons, shares_of_baths
from hpc_hops.bath.families import families_of
from hpc_hops.bath.proxy import HORIZON
from hpc_hops.errors import InputError
from hpc_hops.fitting.setup import Setting, Setup
from hpc_hops.fitting.tables import Tables
from hpc_hops.model.forms import forms_of
from hpc_hops.model.job import Job
from hpc_hops.model.readout import Readout, tilts_at
from hpc_hops.model.signals import ABSORPTION, FLUORESCENCE, MAGNETIC, SIGNALS, with_magnetic_part
from hpc_hops.model.window import CLOSED, flat_top
from hpc_hops.numerics.fourier import window
from hpc_hops.numerics.sobol import REPLICAS, sobol_points
from hpc_hops.planning.distribution import distribution_of

LOST = 0.01  # The error that the window may leave. The theory's own is larger.
MOST_TIMES = 1024  # Sharper lines are blurred, which does the search no harm.
STEP = 1e-3  # Of a parameter's scale, for a difference.
NODES = 4  # Of a spline, in each period of the fastest wave, which the window has all but damped away.
GAPS = 1.5  # Times the reach: the widest gap between two excitons that has a rate of its own.


@dataclass(frozen=True)
class Detail:
    """So many `samples` have this share of the disorder's `variance`. The rest smooths them as a Gaussian."""

    samples: int
    variance: float


ROUGH, FINE = Detail(16, 0.6), Detail(192, 0.95)


@dataclass(frozen=True, eq=False)
class Made:
    """One side of a job but for its site energies. `top` multiplies c(t)."""

    excitons: Excitons
    site_weights: Reals
    shifts: Reals
    top: Reals

    def moved(self, moves: Reals) -> Reals:
        """The shifts, with the sites moved so far."""
        return self.shifts + np.pad(moves, (0, self.shifts.shape[1] - len(moves)))


class Transform:
    """From c(t) at these `times` to Re Σ c(t) exp(iωt) at the rising `frequencies`, times their `factors`.

    Where they lie closer than the times can resolve, the sum is taken on a grid, and a spline leads from there.
    """

    def __init__(self, times: Reals, frequencies: Reals, factors: Reals) -> None:
        nodes = math.ceil(NODES * np.ptp(frequencies) * times[-1] / (2 * math.pi)) + 4
        self._frequencies, self._factors = frequencies, factors
        self._grid = np.linspace(frequencies[0], frequencies[-1], nodes) if 2 * nodes < len(frequencies) else None
        angles = np.outer(times, frequencies if self._grid is None else self._grid)
        self._phases = np.stack([np.cos(angles), -np.sin(angles)], axis=1).reshape(-1, angles.shape[1])

    def __call__(self, correlations: Complexes) -> Reals:
        values = correlations.view(float) @ self._phases
        if self._grid is not None:
            values = make_interp_spline(self._grid, values, axis=-1, check_finite=False)(self._frequencies)
        return np.asarray(values * self._factors)


class Side:
    """The absorption or the emission of one setting, on times that suit the `job`, for the spectra `numbers`."""

    def __init__(self, setup: Setup, job: Job, numbers: Sequence[int], detail: Detail) -> None:
        data, self.numbers, self._detail = [setup.data[number] for number in numbers], numbers, detail
        lead = FLUORESCENCE if SIGNALS[data[0].signal].emits else ABSORPTION
        self._names = with_magnetic_part(dict.fromkeys([lead.name, *(each.signal for each in data)]), job.aggregate)
        proxy = followed(job, families_of(job), LOST)
        # The lines may move by about the range, and what is folded back must still miss it.
        self._origin, self._reach = proxy.centre, proxy.reach
        step = 2 * math.pi / (2 * proxy.reach + np.ptp(job.spectrum.frequencies) / 2)
        self._length = float(min(Tails(proxy).shortest(LOST), proxy.times[-1], MOST_TIMES * step / CLOSED))
        self._times = step * np.arange(math.ceil(CLOSED * self._length / step))
        self._top = step * np.where(self._times > 0, 1, 0.5) * flat_top(self._times, self._length)
        self._moves = setup.space.moves(job.aggregate.sites)
        self._narrowing = float(np.sum(proxy.shares**2) / job.aggregate.sites)
        self._signals = [self._names.index(each.signal) for each in data]
        self._transforms = [Transform(self._times, each.frequencies - self._origin, each.factors) for each in data]
        magnetic = job.aggregate.magnetic_dipoles is not None
        self._tilts = [
            tilts_at(each.frequencies, job) if magnetic and each.signal in MAGNETIC else None for each in data
        ]
        self._tables = Tables(HORIZON * self._times[-1], self._reach)
        self._last: tuple[object, tuple[Readout, Reals]] = None, self._weights(job)
        # The samples come in opposite pairs, from one sequence.
        sequence, half = REPLICAS * np.arange(detail.samples // 2), np.zeros(0)
        if job.disorder:
            half = ndtri(sobol_points(job.aggregate.sites + len(job.disorder.pairs), 0, sequence))
        self._normal = np.concatenate([half, -half])

    def made(self, job: Job) -> Made:
        aggregate, sites, detail, temperature = job.aggregate, job.aggregate.sites, self._detail, job.bath.temperature
        vectors = aggregate.dipoles, aggregate.positions, aggregate.magnetic_dipoles
        geometry = np.array([each for each in vectors if each is not None]).tobytes()
        if self._last[0] != (geometry, job.spectrum.ld_axis):
            self._last = (geometry, job.spectrum.ld_axis), self._weights(job)
        (readout, site_weights), pairs = self._last[1], job.disorder.pairs if job.disorder else None
        shares = shares_of_baths(job, lambda family: self._tables.sum_of(family.densities, temperature))
        excitons = Excitons(
            aggregate.hamiltonian, readout, shares, self._origin, self._times[1], len(self._times), temperature, pairs
        )
        excitons.tabulate(GAPS * self._reach, 1 / self._length)
        shifts: Reals = np.zeros((1, sites))
        gaussian = job.spectrum.gaussian_fwhm
        if job.disorder is not None:
            deviations = distribution_of(job.disorder)
            rest = (1 - detail.variance) * max(
                self._narrowing * np.mean(job.disorder.effective_fwhm**2), deviations.common_fwhm**2
            )
            gaussian = math.sqrt(gaussian**2 + detail.variance * deviations.common_fwhm**2 + rest)
            if deviations.varies:
                shifts = math.sqrt(detail.variance) * deviations.shifts(self._normal)
        top = self._top * window(self._times, job.spectrum.lorentzian_fwhm, gaussian) / len(shifts)
        return Made(excitons, site_weights, shifts, top)

    def curves(self, made: Made, changes: Reals) -> list[Reals]:
        """With these `changes` of the parameters that only move site energies."""
        shifts = made.moved(changes @ self._moves)
        sums = made.excitons.correlations(shifts, np.ones(len(shifts)), np.zeros(len(shifts), int), 1)[0]
        return self._at_points(sums[0] * made.top)

    def slopes(self, made: Made, changes: Reals) -> list[Reals]:
        """By each of those parameters."""
        pairs = np.argwhere(np.eye(self._moves.shape[1]))
        shifts = made.moved(changes @ self._moves)
        by_site = made.excitons.slopes(shifts, np.ones(len(shifts)), made.site_weights, pairs)
        return self._at_points(self._moves @ by_site * made.top)

    def _at_points(self, correlations: Complexes) -> list[Reals]:
        return [
            transform(correlations[signal]) + (0 if tilts is None else transform(correlations[-1]) * tilts)
            for signal, transform, tilts in zip(self._signals, self._transforms, self._tilts, strict=True)
        ]

    def _weights(self, job: Job) -> tuple[Readout, Reals]:
        forms, sites = forms_of(job, self._names), job.aggregate.sites
        probes = np.einsum("xsij,xjn->sxin", forms.weights, forms.vectors).reshape(len(self._names), -1, sites)
        return Readout(self._names, forms.vectors.reshape(-1, sites), probes, np.zeros(len(probes))), forms.site_weights


class Cheap:
    """A `Theory`, whose times suit the parameters `near`. Its `corrections` are added to the curves."""

    def __init__(self, setup: Setup, near: Reals, detail: Detail) -> None:
        self._setup, self._space = setup, setup.space
        self._sides: list[tuple[Setting, list[Side]]] = []
        for setting in setup.settings:
            job = setup.job_at(setting, near)
            kinds = (
                [n for n in setting.spectra if SIGNALS[setup.data[n].signal].emits == emits] for emits in (False, True)
            )
            self._sides.append((setting, [Side(setup, job, numbers, detail) for numbers in kinds if numbers]))
        self._made = lru_cache(maxsize=2)(self._make)
        self._curves = lru_cache(maxsize=1)(self._compute)
        self.corrections: Sequence[Reals | float] = [0.0] * len(setup.data)
        self._attend: Callable[[], None] = lambda: None

    @contextmanager
    def attending(self, attend: Callable[[], None]) -> Iterator[None]:
        """Within the block, call this before each piece of work. It may raise an exception to break that off."""
        before, self._attend = self._attend, attend
        try:
            yield
        finally:
            self._attend = before

    def curves(self, x: Reals) -> list[Reals]:
        return [
            curve + correction for curve, correction in zip(self._curves(x.tobytes()), self.corrections, strict=True)
        ]

    def slopes(self, x: Reals) -> list[Reals]:
        """Those by site energies are analytic, and the others are differences."""
        space, here = self._space, self._curves(x.tobytes())
        slopes: list[Reals] = [np.zeros((len(x), len(curve))) for curve in here]
        sides, changes = self._at(x)
        for side, made in sides if space.diagonal.any() else ():
            self._attend()
            for number, own in zip(side.numbers, side.slopes(made, changes), strict=True):
                slopes[number][space.diagonal] = own
        for index in np.flatnonzero(~space.diagonal):
            step = STEP * space.scales_at(x)[index] * (np.arange(len(x)) == index)
            try:
                there = self._compute((x + step).tobytes())
            except InputError:  # The key is at the end of what it may be.
                step, there = -step, self._compute((x - step).tobytes())
            for own, new, old in zip(slopes, there, here, strict=True):
                own[index] = (new - old) / step[index]
        return slopes

    def _compute(self, point: bytes) -> list[Reals]:
        self._attend()
        sides, changes = self._at(np.frombuffer(point))
        found: dict[int, Reals] = {}
        for side, made in sides:
            self._attend()
            found.update(zip(side.numbers, side.curves(made, changes), strict=True))
        return [found[number] for number in range(len(found))]

    def _at(self, x: Reals) -> tuple[list[tuple[Side, Made]], Reals]:
        space = self._space
        return self._made(np.where(space.diagonal, space.start, x).tobytes()), (x - space.start)[space.diagonal]

    def _make(self, point: bytes) -> list[tuple[Side, Made]]:
        jobs = ((self._setup.job_at(setting, np.frombuffer(point)), sides) for setting, sides in self._sides)
        return [(side, side.made(job)) for job, sides in jobs for side in sides]
