"""The exact theory of a fit: hierarchies that are converged at one point, and evaluated near it. Collective."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from hpc_hops.arrays import TINY, Reals
from hpc_hops.calculation.calculation import Calculation
from hpc_hops.calculation.whole_job import compute_job
from hpc_hops.fitting.setup import Setting, Setup
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.model.job import SITE_ENERGIES, Job
from hpc_hops.numerics.interpolation import MOST_DIRECT
from hpc_hops.runtime.collective import broadcast
from hpc_hops.runtime.runtime import Runtime

STEP = 1e-3  # A parameter is changed by this share of its scale for a finite difference, which is off by about as much.
LEAST_CHANGE = 1e-4  # A smaller change of the signals is lost in the solver's jumps, and makes the errors too small.
LONGEST_STEP = 0.2  # To get such a change, the step is lengthened up to this share of the scale.
ADJOINT_COST = 3  # The adjoint costs so many evaluations, so it pays only for more site energies than that.
SPLINE_ORDER = 5  # A spline of this order leads from the job's frequencies to the measured ones.
# On every other frequency that spline may be off by so many tolerances. On all of them it is some 30 times better.
COARSE_SPLINE_ERROR = 1.5


class ExactTheory:
    """Gives curves and slopes near `x`, which are those of rank 0 so that all ranks take the same steps.

    It starts from the exponents and rows of an `earlier` theory, unless a key of the job varies. At `x` itself it has
    the `converged` curves with their estimated `errors`, and the `flaws` of any that have not converged.
    """

    def __init__(self, setup: Setup, x: Reals, runtime: Runtime, earlier: ExactTheory | None = None) -> None:
        self._setup, self._runtime, self.x = setup, replace(runtime, shows_steps=False), x
        self._steps: Reals = earlier._steps if earlier else np.full(len(x), STEP)
        starts = earlier._settings if earlier else [(setting, []) for setting in setup.settings]
        self._settings: list[tuple[Setting, list[Calculation]]] = [
            self._converge(setting, [] if setup.space.keys else calculations) for setting, calculations in starts
        ]
        # Each measured spectrum comes from the calculation of its observable in its setting.
        self._sources = [
            (setting, calculation, numbers)
            for setting, calculations in self._settings
            for calculation in calculations
            if (numbers := [n for n in setting.spectra if setup.data[n].signal in calculation.result.signals])
        ]
        by_number = {n: calculation.result for _, calculation, numbers in self._sources for n in numbers}
        results = [(by_number[number], data.signal) for number, data in enumerate(setup.data)]
        self._grids = [result.job.spectrum.frequencies for result, _ in results]
        self.converged = self._at_points([result.signals[signal] for result, signal in results])
        self.errors = np.array([result.error_estimates.get(signal, 0.0) for result, signal in results])
        self.rows = max(result.rows for result, _ in results)
        failed = (result for result, _ in results if result.status == "not converged")
        self.flaws = tuple(dict.fromkeys(f"{result.job.source}: {result.warnings[-1]}" for result in failed))
        self._last_signals: tuple[bytes, list[Reals]] = b"", []
        self._last_slopes: tuple[bytes, list[Reals]] = b"", []

    def curves(self, x: Reals) -> list[Reals]:
        return self._at_points(self._signals(x))

    def slopes(self, x: Reals) -> list[Reals]:
        if self._last_slopes[0] != x.tobytes():
            self._last_slopes = x.tobytes(), self._differentiate(x)
        return self._last_slopes[1]

    def _signals(self, x: Reals) -> list[Reals]:
        if self._last_signals[0] != x.tobytes():
            self._last_signals = x.tobytes(), self._evaluate(x)
        return self._last_signals[1]

    def _differentiate(self, x: Reals) -> list[Reals]:
        space, signals = self._setup.space, self._signals(x)
        slopes: list[Reals] = [np.zeros((len(x), len(data.values))) for data in self._setup.data]
        moves = space.energy_slopes
        is_shift = space.only_moves_sites & (np.ptp(moves, axis=1) == 0)
        has_adjoint = all(SITE_ENERGIES in calculation.adjoint_parameters for _, calculation, _ in self._sources)
        if has_adjoint and np.sum(space.only_moves_sites & ~is_shift) > ADJOINT_COST:
            done = space.only_moves_sites
            analytic = self._at_points([space.site_moves(len(each)) @ each for each in self._evaluate(x, adjoint=True)])
        else:  # To shift all sites is to shift the spectrum.
            done = is_shift
            analytic = [-np.outer(moves[done, 0], each) for each in self._at_points(signals, derivative=1)]
        for own, values in zip(slopes, analytic, strict=True):
            own[done] = values
        for index in np.flatnonzero(~done):
            for own, values in zip(slopes, self._at_points(self._difference(x, int(index), signals)), strict=True):
                own[index] = values
        return slopes

    def _difference(self, x: Reals, index: int, here: list[Reals]) -> list[Reals]:
        """Return the slopes of the signals by one parameter. The step that serves is kept for the next time."""
        while True:
            share = self._steps[index]
            step, there = self._setup.space.stepped(self._evaluate, x, index, share)
            changes = [new - old for new, old in zip(there, here, strict=True)]
            sizes = (np.abs(each).sum() / (np.abs(old).sum() + TINY) for each, old in zip(changes, here, strict=True))
            change = self._runtime.comm.bcast(max(sizes))
            self._steps[index] = np.clip(share * 2 * LEAST_CHANGE / (change + TINY), STEP, LONGEST_STEP)
            if not change < LEAST_CHANGE or share == LONGEST_STEP:
                return [each / step for each in changes]

    def _evaluate(self, x: Reals, adjoint: bool = False) -> list[Reals]:
        """Return each spectrum's signal on its job's grid, or with `adjoint` its derivatives by the site energies."""
        found = {}
        for setting, calculation, numbers in self._sources:
            job = self._runtime.on_root(partial(self._setup.job_at, setting, x))
            result = calculation.evaluate(job, self._runtime, [SITE_ENERGIES] if adjoint else [], not adjoint)
            for number in numbers:
                signal = self._setup.data[number].signal
                found[number] = result.derivatives[signal][SITE_ENERGIES] if adjoint else result.signals[signal]
        return [found[number] for number in sorted(found)]

    def _converge(self, setting: Setting, earlier: list[Calculation]) -> tuple[Setting, list[Calculation]]:
        """Converge a setting, and double its frequencies until there are enough to interpolate from."""
        runtime = self._runtime
        job = runtime.on_root(partial(self._setup.job_at, setting, self.x))
        runtime.on_root(partial(require_broadening, job))
        calculations, grid = compute_job(job, runtime, earlier), job.spectrum.frequencies
        if 2 * len(grid) > MOST_DIRECT or runtime.on_root(partial(_is_resolved, job, calculations)):
            return setting, calculations
        finer = replace(setting.job.spectrum, frequencies=np.linspace(grid[0], grid[-1], 2 * len(grid) - 1))
        return self._converge(replace(setting, job=replace(setting.job, spectrum=finer)), calculations)

    def _at_points(self, signals: list[Reals], derivative: int = 0) -> list[Reals]:
        curves = []
        for data, grid, values in zip(self._setup.data, self._grids, signals, strict=True):
            spline = make_interp_spline(grid, values, SPLINE_ORDER, axis=-1, check_finite=False)
            curves.append(spline(data.frequencies, derivative) * data.factors)
        return broadcast(self._runtime.comm, curves)


def _is_resolved(job: Job, calculations: list[Calculation]) -> bool:
    grid = job.spectrum.frequencies
    values = np.nan_to_num(np.array([signal for each in calculations for signal in each.result.signals.values()]))
    coarse = make_interp_spline(grid[::2], values[:, ::2], SPLINE_ORDER, axis=1)(grid[1:-1:2])
    errors = np.abs(coarse - values[:, 1:-1:2]).sum(axis=1) / (np.abs(values[:, ::2]).sum(axis=1) + TINY)
    return bool(errors.max() <= COARSE_SPLINE_ERROR * job.spectrum.tolerance)
