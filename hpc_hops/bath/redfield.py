"""Redfield theory set up for a job: its baths, and the times and rates that each use of the theory needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from hpc_hops.approx.lines import decay
from hpc_hops.approx.redfield import BathTerm, Correlation, RateTable, Redfield, TimeGrid
from hpc_hops.approx.spectra import RedfieldSpectra
from hpc_hops.arrays import Complexes, Reals
from hpc_hops.bath.channels import Channels, channels_of, given_among
from hpc_hops.bath.exact import exact_exponents
from hpc_hops.bath.families import Family, common_family, families_of
from hpc_hops.bath.fit.problem import BathProblem
from hpc_hops.bath.grid import reach_of
from hpc_hops.bath.surrogate.spectra import HORIZON, Surrogate
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job, Spectrum
from hpc_hops.model.operators import Operators
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.model.window import CLOSED, EARLIER
from hpc_hops.numerics import fourier
from hpc_hops.numerics.interpolation import interpolation_of

DEVIATIONS = 4  # The disorder may widen the exciton band by so many standard deviations on each side.
# The times of a control variate are only this much finer than its band needs, since aliasing costs it no accuracy.
OVERSAMPLING = 1.3
GOLDEN_RULE = 1e-4  # A damping of this share of the widest gap stands for none in Redfield's rates.
COARSE_POINTS = 256  # So many times and frequencies give the light in a whole range, in which the lines may be blurred.
GAUSSIAN_END = 6.0  # A Gaussian in time is over after so many standard deviations.


def theory_of(
    problem: BathProblem, grid: TimeGrid, terms: Sequence[BathTerm], rates: RateTable | None = None
) -> Redfield:
    job = problem.job
    pairs = job.disorder.pairs if job.disorder else None
    hamiltonian = job.aggregate.hamiltonian
    return Redfield(hamiltonian, problem.readout, terms, grid, rates=rates, initial=problem.initial, pairs=pairs)


def standalone(problem: BathProblem, surrogate: Surrogate, spectrum: Spectrum, window: float) -> RedfieldSpectra:
    """Set up the theory as a method of its own, with the exact α(t) and an accurate Fourier transform."""
    count = math.ceil(CLOSED * window / surrogate.step) if math.isfinite(window) else surrogate.count
    grid = TimeGrid(surrogate.centre, surrogate.step, count)
    surrogate = surrogate.within(window)
    widest = 2 * (surrogate.basis.levels[-1] + _band_margin(problem.job))
    # A table's α̂ is known only so far from the imaginary axis, and that of an undamped mode has a pole on it.
    sharp = any(family.tabulated or (family.modes[1] == 0).any() for family in surrogate.families)
    damping = HORIZON / surrogate.times[-1] if sharp else GOLDEN_RULE * widest
    terms = exact_terms(problem.job, surrogate.exact_of)
    theory = theory_of(problem, grid, terms, RateTable(widest or 1.0, damping or 1.0))

    def transform(correlation: Complexes) -> Complexes:
        frequencies = spectrum.frequencies - grid.origin
        return fourier.half_fourier(
            grid.times, correlation, frequencies, spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm
        )

    return RedfieldSpectra(theory, spectrum, window, transform)


def control_variate(
    problem: BathProblem,
    exponents: Sequence[Exponents],
    spectrum: Spectrum,
    window: float,
    reference: Reals,
    origin: float,
) -> RedfieldSpectra:
    """Set up the theory as the cheapest level of multilevel Monte Carlo, with the hierarchy's exponents and window.

    That level is added once and subtracted once, so its errors, also those of its coarse transform, leave only noise.
    The times suit the Hamiltonian `reference`, so that they stay the same when the job's own is varied.
    """
    levels, margin = np.linalg.eigvalsh(reference), _band_margin(problem.job)
    low = min(spectrum.frequencies.min(), levels[0] - margin)
    high = max(spectrum.frequencies.max(), levels[-1] + margin)
    step = min(2 * math.pi / (OVERSAMPLING * (high - low)), EARLIER * window / 2)
    grid = TimeGrid(origin, step, math.ceil(CLOSED * window / step))
    # The few samples of the next level could miss a rare complex in which the wrong exciton emits.
    rates = RateTable(float(np.ptp(levels)) + 2 * margin, 1 / window, keeps_order=True)
    theory = theory_of(problem, grid, _terms_on(grid, problem.job, exponents), rates)
    frequencies = spectrum.frequencies - origin
    interpolation = interpolation_of(frequencies, float(grid.times[-1]))
    kernel = _trapezoid_kernel(
        grid, interpolation.nodes if interpolation else frequencies, spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm
    )

    def transform(correlation: Complexes) -> Complexes:
        return interpolation(correlation @ kernel) if interpolation else correlation @ kernel

    return RedfieldSpectra(theory, spectrum, window, transform)


class Brightness:
    """A quick estimate of how much light each sample has at the job's frequencies, for importance sampling.

    It uses the `exponents` of the channels, or the exact α(t) if there are none. `cost` is that of one sample.
    """

    def __init__(
        self, problem: BathProblem, spectrum: Spectrum, origin: float, exponents: Sequence[Exponents] | None = None
    ) -> None:
        self._problem, self._spectrum, self._exponents = problem, spectrum, exponents
        levels = np.linalg.eigvalsh(problem.job.aggregate.hamiltonian)
        step = math.pi / reach_of(problem.job, float(np.ptp(levels)) / 2, float(levels[0] + levels[-1]) / 2)
        self._sigma = max(spectrum.gaussian_fwhm / FWHM_PER_SIGMA, GAUSSIAN_END / (COARSE_POINTS * step))
        self._grid = TimeGrid(origin, step, math.ceil(GAUSSIAN_END / (self._sigma * step)))
        self.cost = sample_cost(problem.job, self._grid.count)

    def __call__(self, shifts: Reals, pause: Callable[[], None] = lambda: None) -> Reals:
        """Return a row for each sample: its light in each signal, in an arbitrary unit, and then its equilibrium.

        `pause` is called every so often.
        """
        rows = []
        for block in self._theory.blocks(len(shifts)):
            pause()
            strengths, cumulants, equilibria = self._theory.lines(shifts[block])
            in_range = np.abs((decay(cumulants) @ self._range_kernel).real)
            rows.append(np.hstack([np.einsum("bsk,bk->bs", np.abs(strengths), in_range), equilibria]))
        return np.vstack(rows)

    @cached_property
    def _theory(self) -> Redfield:
        return theory_of(self._problem, self._grid, _terms_on(self._grid, self._problem.job, self._exponents))

    @cached_property
    def _range_kernel(self) -> Complexes:
        frequencies = self._spectrum.frequencies
        some = frequencies[:: 1 + len(frequencies) // COARSE_POINTS] - self._grid.origin
        kernel = _trapezoid_kernel(self._grid, some, self._spectrum.lorentzian_fwhm, FWHM_PER_SIGMA * self._sigma)
        return np.asarray(kernel.sum(axis=1))


def sample_cost(job: Job, times: int) -> float:
    """Return the measured cost of one sample on so many times.

    The unit is the cost of one entry of the hierarchy's matrix, in one Lanczos step of one sample.
    """
    sites, channels = job.aggregate.sites, channels_of(job)
    baths = [operators for operators, part in zip(channels.operators, channels.parts, strict=True) if part]
    general = sum(len(operators) + len(operators.weights) / 8 for operators in baths)
    return 2 * sites**3 + (350 + general) * sites**2 + 130 * sites * times + 10_000


def exact_terms(job: Job, correlation_of: Callable[[Family], Correlation]) -> list[BathTerm]:
    """Return all the job's baths, with the α(t) that `correlation_of` gives for each family of spectral densities."""
    channels = channels_of(job)
    terms = [_family_term(family, correlation_of) for family in families_of(job)]
    return terms + channel_terms(channels, channels.given) + common_terms(job, correlation_of)


def common_terms(job: Job, correlation_of: Callable[[Family], Correlation]) -> list[BathTerm]:
    """Return the baths that move all sites together."""
    terms = [_family_term(family, correlation_of) for family in common_family(job)]
    given = given_among(channels_of(job).common)
    return [*terms, _general_term(given, Operators.identity(job.aggregate.sites))] if len(given) else terms


def channel_terms(channels: Channels, exponents: Sequence[Exponents]) -> list[BathTerm]:
    """Return the baths that have these exponents in each channel. Sites that differ by a factor share one term."""
    sizes = np.array([np.abs(own.prefactors).sum() for own in exponents[: channels.sites]])
    alike: dict[bytes, list[int]] = {}
    for site in map(int, np.flatnonzero(sizes)):
        own = exponents[site]
        alike.setdefault(own.rates.tobytes() + (own.prefactors / sizes[site]).round(9).tobytes(), []).append(site)
    terms = []
    for sites in alike.values():
        first = exponents[sites[0]]
        terms.append(BathTerm(first, first.reorganization, np.array(sites), sizes[sites] / sizes[sites[0]]))
    general = zip(exponents[channels.sites :], channels.operators, strict=True)
    return terms + [_general_term(own, operators) for own, operators in general if len(own)]


def _terms_on(grid: TimeGrid, job: Job, exponents: Sequence[Exponents] | None) -> list[BathTerm]:
    """Return the baths with the fitted `exponents`. What has none is exact for the times of `grid`."""

    def exact(family: Family) -> Exponents:
        return exact_exponents(family.densities, job.bath.temperature, grid.step * grid.count)

    if not exponents:
        return exact_terms(job, exact)
    return channel_terms(channels_of(job), exponents) + common_terms(job, exact)


def _family_term(family: Family, correlation_of: Callable[[Family], Correlation]) -> BathTerm:
    return BathTerm(correlation_of(family), family.reorganization, family.sites, family.factors, family.operators)


def _general_term(exponents: Exponents, operators: Operators) -> BathTerm:
    return BathTerm(exponents, exponents.reorganization, operators.rows, operators.weights, operators)


def _band_margin(job: Job) -> float:
    return DEVIATIONS * float(job.disorder.effective_fwhm.max()) / FWHM_PER_SIGMA if job.disorder else 0.0


def _trapezoid_kernel(grid: TimeGrid, frequencies: Reals, lorentzian_fwhm: float, gaussian_fwhm: float) -> Complexes:
    """Return the matrix, times × frequencies, that takes c(t) to its broadened spectrum."""
    weights = grid.weights * fourier.window(grid.times, lorentzian_fwhm, gaussian_fwhm)
    return np.asarray(weights[:, None] * np.exp(1j * np.outer(grid.times, frequencies)))
