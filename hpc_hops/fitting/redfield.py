"""Redfield theory as the search uses it: on a few fixed samples of the disorder, and straight at the measured points.

It is approximate, and only tells the exact theory where to look. Nothing here communicates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.interpolate import make_interp_spline

from hpc_hops.approx.derivatives import correlation_derivatives
from hpc_hops.approx.redfield import RateTable, Redfield, TimeGrid
from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.families import Family, shape_of
from hpc_hops.bath.redfield import exact_terms, theory_of
from hpc_hops.bath.surrogate.spectra import HORIZON
from hpc_hops.bath.surrogate.window import WindowErrors
from hpc_hops.fitting.setup import Setting, Setup
from hpc_hops.model.densities import Density
from hpc_hops.model.forms import forms_of
from hpc_hops.model.job import Job
from hpc_hops.model.readout import Readout, magnetic_weights_at
from hpc_hops.model.signals import MAGNETIC, with_magnetic_part
from hpc_hops.model.window import CLOSED, flat_top
from hpc_hops.numerics import fourier
from hpc_hops.numerics.sobol import REPLICAS, normal_quantiles, sobol_points
from hpc_hops.observables.absorption import Absorption
from hpc_hops.observables.observable import Observable, on_this_rank
from hpc_hops.observables.registry import OBSERVABLES
from hpc_hops.planning.distribution import distribution_of

WINDOW_ERROR = 0.01  # The window in time may leave this error, which is below that of the theory itself.
MOST_TIMES = 1024  # Lines that would need more are blurred, which does the search no harm.
STEP = 1e-3  # A parameter is changed by this share of its scale for a finite difference.
SPLINE_NODES = 4  # So many to a period of the fastest wave suffice, since the window has all but damped that wave.
WIDEST_GAP = 1.5  # Rates are tabulated for gaps up to this multiple of the highest frequency, as the levels may move.
MOST_CACHED = 64  # The α(t) of so many bath parts are kept, which bounds their memory.


@dataclass(frozen=True)
class Sampling:
    """So many `samples` carry this share of the disorder's `variance`. The rest smooths them as a Gaussian."""

    samples: int
    variance: float


ROUGH = Sampling(16, 0.6)  # For the many descents of the search.
FINE = Sampling(192, 0.95)  # For ranking their minima.


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A bath's g(t) and α̂(s), which stand for its α(t) at the times and gaps for which they were computed."""

    shape: Complexes
    rates: Complexes

    def lineshape(self, step: float, count: int) -> Complexes:
        return self.shape

    def laplace(self, points: Complexes) -> Complexes:
        return self.rates


@dataclass(frozen=True, eq=False)
class SampledJob:
    """The samples of one job: the `shifts` of each, a theory for each observable, and the `window` on their c(t).

    Beside each theory stand the weights of its signals on the Green function, which the derivatives need.
    """

    shifts: Reals
    theories: list[tuple[Redfield, Reals]]
    window: Reals


def _transform(times: Reals, frequencies: Reals) -> Callable[[Complexes], Reals]:
    """Return the map from c(t) to Re Σ c(t) exp(iωt). Very many frequencies are interpolated from a coarser grid."""
    nodes = math.ceil(SPLINE_NODES * (np.ptp(frequencies) * times[-1] / (2 * math.pi) + 1))
    grid = np.linspace(frequencies[0], frequencies[-1], nodes) if 2 * nodes < len(frequencies) else frequencies
    angles = np.outer(times, grid)
    phases = np.stack([np.cos(angles), -np.sin(angles)], axis=1).reshape(-1, len(grid))

    def transform(correlation: Complexes) -> Reals:
        values = correlation.view(float) @ phases
        if grid is not frequencies:
            values = make_interp_spline(grid, values, axis=-1, check_finite=False)(frequencies)
        return np.asarray(values)

    return transform


class SettingTheory:
    """The theory for the spectra of one setting, on times that suit the `job`."""

    def __init__(self, setup: Setup, setting: Setting, job: Job, sampling: Sampling) -> None:
        self.setting, self._sampling = setting, sampling
        surrogate = Absorption.of(job).bath_problem.surrogate(WINDOW_ERROR)
        # The lines may move by about the range, and their aliases must still miss it.
        step = 2 * math.pi / (2 * surrogate.reach + float(np.ptp(job.spectrum.frequencies)) / 2)
        length = min(WindowErrors(surrogate).shortest(WINDOW_ERROR), surrogate.times[-1], MOST_TIMES * step / CLOSED)
        self._grid = grid = TimeGrid(surrogate.centre, step, math.ceil(CLOSED * length / step))
        self._window = grid.weights * flat_top(grid.times, length)
        self._reach, self._rates = surrogate.reach, RateTable(WIDEST_GAP * surrogate.reach, 1 / length)
        self._exchange_narrowing = float(np.sum(surrogate.basis.shares**2) / job.aggregate.sites)
        self._moves = setup.space.site_moves(job.aggregate.sites)
        self._data = {number: setup.data[number] for number in setting.spectra}
        self._transforms = {n: _transform(grid.times, data.frequencies - grid.origin) for n, data in self._data.items()}
        self._baths: dict[Hashable, Tabulated] = {}
        self._geometry = b""  # The readouts are made anew only when this changes.
        self._readouts: dict[type[Observable], tuple[Readout, Reals]] = {}
        dimensions = job.aggregate.sites + (len(job.disorder.pairs) if job.disorder else 0)
        numbers = REPLICAS * np.arange(sampling.samples // 2)  # These points all lie in one Sobol sequence.
        half: Reals = normal_quantiles(sobol_points(dimensions, 0, numbers)) if job.disorder else np.zeros(0)
        self._normal = np.concatenate([half, -half])  # The samples come in opposite pairs.

    def sampled(self, job: Job) -> SampledJob:
        """Set up the theory of each observable for this setting's job at other parameters."""
        vectors = job.aggregate.dipoles, job.aggregate.positions, job.aggregate.magnetic_dipoles, job.spectrum.ld_axis
        geometry = np.vstack([each for each in vectors if each is not None]).tobytes()
        jobs = {kind: kind.adapted(job, on_this_rank) for kind in OBSERVABLES if kind.requested_in(job)}
        if geometry != self._geometry:
            self._geometry = geometry
            self._readouts = {kind: _readout(own, kind) for kind, own in jobs.items()}
        theories = []
        for kind, own in jobs.items():
            readout, site_weights = self._readouts[kind]
            terms = exact_terms(own, partial(self._tabulated, own.bath.temperature))
            theories.append((theory_of(kind(own, readout).bath_problem, self._grid, terms, self._rates), site_weights))
        shifts: Reals = np.zeros((1, job.aggregate.sites))
        gaussian_fwhm, sampled = job.spectrum.gaussian_fwhm, self._sampling.variance
        if job.disorder is not None:
            distribution = distribution_of(job.disorder)
            common = distribution.common_fwhm**2
            whole = max(self._exchange_narrowing * np.mean(job.disorder.effective_fwhm**2), common)
            gaussian_fwhm = math.sqrt(gaussian_fwhm**2 + sampled * common + (1 - sampled) * whole)
            if distribution.varies:
                shifts = math.sqrt(sampled) * distribution.shifts(self._normal)
        broadening = fourier.window(self._grid.times, job.spectrum.lorentzian_fwhm, gaussian_fwhm)
        return SampledJob(shifts, theories, self._window * broadening / len(shifts))

    def spectra(self, samples: SampledJob, changes: Reals, slopes: bool) -> dict[int, Reals]:
        """Return the curves by their numbers, after these `changes` of the parameters that only move site energies.

        With `slopes`, return their derivatives by those parameters instead.
        """
        shifts, sites = samples.shifts.copy(), self._moves.shape[1]
        shifts[:, :sites] += changes @ self._moves
        correlations: dict[str, Complexes] = {}
        for theory, site_weights in samples.theories:
            own: Complexes
            if slopes:
                weights, diagonal = np.ones(len(shifts)), np.argwhere(np.eye(sites))
                own = self._moves @ correlation_derivatives(theory, shifts, weights, site_weights, diagonal)
            else:
                own = theory.correlation(shifts)
            correlations.update(zip(theory.readout.names, own * samples.window, strict=True))
        spectra = {}
        for number, data in self._data.items():
            values = self._transforms[number](correlations[data.signal])
            if data.signal in MAGNETIC and (part := MAGNETIC[data.signal].name) in correlations:
                correction = magnetic_weights_at(data.frequencies, self.setting.job)
                values += self._transforms[number](correlations[part]) * correction
            spectra[number] = values * data.factors
        return spectra

    def _tabulated(self, temperature: float, family: Family) -> Tabulated:
        parts = [(density.reorganization, self._per_strength(density, temperature)) for density in family.densities]
        shapes = [strength * part.shape for strength, part in parts]
        return Tabulated(np.sum(shapes, axis=0), np.sum([strength * part.rates for strength, part in parts], axis=0))

    def _per_strength(self, density: Density, temperature: float) -> Tabulated:
        """Tabulate a part for λ = 1. A search asks for the same parts again and again, mostly at another strength."""
        # In resonance with a sharp mode, the golden rule gives a rate far above the real splitting. So α̂ is blurred.
        frequencies, dampings, strengths = density.mode_table()
        splitting = float(np.max(np.sqrt(frequencies * strengths) / 2 - dampings / 2, initial=0))
        key = shape_of([density]), temperature, splitting
        if key not in self._baths:
            if len(self._baths) == MOST_CACHED:
                self._baths.clear()
            grid, points = self._grid, self._rates.damping + splitting - 1j * self._rates.gaps
            exact = exact_exponents([density], temperature, HORIZON * grid.times[-1], self._reach)
            exact = exact.scaled(1 / density.reorganization)
            self._baths[key] = Tabulated(exact.lineshape(grid.step, grid.count), exact.laplace(np.asarray(points)))
        return self._baths[key]


def _readout(job: Job, kind: type[Observable]) -> tuple[Readout, Reals]:
    """Return a readout and its site weights. It keeps the signals that vanish by symmetry, which a fit may break."""
    names, sites = with_magnetic_part(kind.signal_names(job), job.aggregate), job.aggregate.sites
    forms = forms_of(job, names)
    probes = np.einsum("xsij,xjn->sxin", forms.weights, forms.vectors).reshape(len(names), -1, sites)
    return Readout(names, forms.vectors.reshape(-1, sites), probes, np.zeros(len(names))), forms.site_weights


class RedfieldTheory:
    """Gives curves and slopes on times that suit the parameters `near`.

    If the `exact` curves at that point are given, their difference from its own is added to all curves.
    `attend` is called before each piece of work, and may raise an exception to break it off.
    """

    def __init__(self, setup: Setup, near: Reals, sampling: Sampling, exact: Sequence[Reals] = ()) -> None:
        self._setup, self._space = setup, setup.space
        self._settings = [SettingTheory(setup, each, setup.job_at(each, near), sampling) for each in setup.settings]
        self._sampled = lru_cache(maxsize=2)(self._sampled_at)
        self._last: tuple[bytes, list[Reals]] = b"", []
        self.corrections = [np.zeros(len(data.values)) for data in setup.data]
        if exact:
            self.corrections = [right - own for right, own in zip(exact, self.curves(near), strict=True)]
            self._last = b"", []

    def curves(self, x: Reals, attend: Callable[[], None] = lambda: None) -> list[Reals]:
        if self._last[0] != x.tobytes():
            spectra = zip(self._spectra(x, attend), self.corrections, strict=True)
            self._last = x.tobytes(), [curve + correction for curve, correction in spectra]
        return self._last[1]

    def slopes(self, x: Reals, attend: Callable[[], None] = lambda: None) -> list[Reals]:
        """The slopes by site energies are analytic, and the others are finite differences."""
        space, here = self._space, self.curves(x, attend)
        slopes: list[Reals] = [np.zeros((len(x), len(curve))) for curve in here]
        if space.only_moves_sites.any():
            for own, analytic in zip(slopes, self._spectra(x, attend, slopes=True), strict=True):
                own[space.only_moves_sites] = analytic
        for index in np.flatnonzero(~space.only_moves_sites):
            step, there = space.stepped(partial(self.curves, attend=attend), x, int(index), STEP)
            for own, new, old in zip(slopes, there, here, strict=True):
                own[index] = (new - old) / step
        return slopes

    def _spectra(self, x: Reals, attend: Callable[[], None], slopes: bool = False) -> list[Reals]:
        """Site energies only add to the shifts of the samples, so a change of them builds nothing anew."""
        space = self._space
        found: dict[int, Reals] = {}
        attend()
        built = self._sampled(np.where(space.only_moves_sites, space.start, x).tobytes())
        for theory, samples in zip(self._settings, built, strict=True):
            attend()
            found |= theory.spectra(samples, (x - space.start)[space.only_moves_sites], slopes)
        return [found[number] for number in sorted(found)]

    def _sampled_at(self, x: bytes) -> list[SampledJob]:
        return [each.sampled(self._setup.job_at(each.setting, np.frombuffer(x))) for each in self._settings]
