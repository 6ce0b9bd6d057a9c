"""The exact theory of a fit: a model for each setting, converged at one point and evaluated near it. Collective."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from hpc_hops.arrays import TINY, Reals
from hpc_hops.calculation.calculation import Calculation
from hpc_hops.calculation.whole_job import compute_job
from hpc_hops.errors import InputError
from hpc_hops.fitting.setup import Setting
from hpc_hops.fitting.state import FitSession
from hpc_hops.io.job.checks import require_broadening
from hpc_hops.model.job import SITE_ENERGIES, Job
from hpc_hops.runtime.collective import broadcast, on_root
from hpc_hops.solvers.interpolation import MOST_DIRECT

STEP = 1e-3  # Of a parameter's scale. The difference is then off by about as much.
# A step that changes the signals by less than the first is lost in the solver's jumps, and the errors would come out
# too small. It is then lengthened, up to the second.
FAINT, LONGEST_STEP = 1e-4, 0.2
ADJOINT_COST = 3  # In evaluations. So many site energies or fewer are as quickly found by differences.
ORDER = 5  # Of the spline from the job's frequencies to the measured ones.
# Of the tolerance: the error that it may leave. That is taken to be the second times less than on half the points.
INTERPOLATION, HALVING = 0.05, 30


@dataclass(frozen=True, eq=False)
class Model:
    """One side of a setting, for the spectra with these `numbers`."""

    setting: Setting
    side: Calculation
    numbers: list[int]


class Exact:
    """A `Theory`, converged at `x`. It starts from the choices of an `earlier` one, if the baths are the same."""

    def __init__(self, session: FitSession, x: Reals, earlier: Exact | None = None) -> None:
        self._session, self._setup, self.x = session, session.setup, x
        self._settings: list[Setting] = list(earlier._settings if earlier else self._setup.settings)
        self._sides: list[list[Calculation]] = []
        self._steps: dict[tuple[int, ...], float] = earlier._steps if earlier else {}
        for number in range(len(self._settings)):
            self._sides.append(
                self._converged(number, earlier._sides[number] if earlier and not self._setup.space.keys else [])
            )
        # At the last x: the signals on the settings' frequencies, the curves, and their slopes.
        self._signals: dict[int, Reals] = {}
        self._smooth: tuple[bytes, list[Reals]] = b"", []
        self._slopes: tuple[bytes, list[Reals]] = b"", []

    @property
    def rows(self) -> int:
        return max(model.side.result.rows for model in self._models())

    @property
    def converged(self) -> list[Reals]:
        """The curves at `x`, which have the `errors`."""
        return self._in_order(
            {
                n: self._at_points(n, model, model.side.result.signals[self._signal(n)])
                for model in self._models()
                for n in model.numbers
            }
        )

    @property
    def errors(self) -> Reals:
        """As claimed for each spectrum's signal, or zero where none is."""
        found = {
            n: model.side.result.error_estimates.get(self._signal(n), 0.0)
            for model in self._models()
            for n in model.numbers
        }
        return np.array([found[number] for number in sorted(found)])

    @property
    def flaws(self) -> list[str]:
        results = [model.side.result for model in self._models()]
        return [f"{result.job.source}: {result.warnings[-1]}" for result in results if result.status == "not converged"]

    def curves(self, x: Reals) -> list[Reals]:
        if self._smooth[0] != x.tobytes():
            found = {}
            for model in self._models():
                for number, signal in self._evaluate(model, x).items():
                    self._signals[number], found[number] = signal, self._at_points(number, model, signal)
            self._smooth = x.tobytes(), self._in_order(found)
        return self._smooth[1]

    def slopes(self, x: Reals) -> list[Reals]:
        if self._slopes[0] != x.tobytes():
            found = {n: slopes for model in self._models() for n, slopes in self._differentiate(model, x).items()}
            self._slopes = x.tobytes(), self._in_order(found)
        return self._slopes[1]

    def _differentiate(self, model: Model, x: Reals) -> dict[int, Reals]:
        space, here = self._setup.space, self.curves(x)
        slopes: dict[int, Reals] = {number: np.zeros((len(x), len(here[number]))) for number in model.numbers}
        moves, rigid = space.moves(model.setting.job.aggregate.sites), space.diagonal.copy()
        rigid[space.diagonal] = np.ptp(moves, axis=1) == 0
        adjoint = space.diagonal & (
            np.sum(space.diagonal & ~rigid) > ADJOINT_COST and SITE_ENERGIES in model.side.adjoint_parameters
        )
        if adjoint.any():
            result = model.side.evaluate(self._job_at(model.setting, x), self._session.models, [SITE_ENERGIES], False)
            for number, own in slopes.items():
                by_site = result.derivatives[self._signal(number)][SITE_ENERGIES]
                own[adjoint] = self._at_points(number, model, moves @ by_site)
        elif rigid.any():  # To move all sites is to move the spectrum.
            for number, own in slopes.items():
                slope = self._at_points(number, model, self._signals[number], 1)
                own[rigid] = -np.outer(moves[rigid[space.diagonal], 0], slope)
        for index in np.flatnonzero(~adjoint & ~rigid):
            for number, slope in self._difference(model, x, int(index)).items():
                slopes[number][index] = self._at_points(number, model, slope)
        return broadcast(self._session.world, slopes)

    def _difference(self, model: Model, x: Reals, index: int) -> dict[int, Reals]:
        """The signals' slopes by one parameter. The step that serves is kept for the next time."""
        key, scale = (index, *model.numbers), self._setup.space.scales_at(x)[index] * (np.arange(len(x)) == index)
        while True:
            share = self._steps.get(key, STEP)
            try:
                step, there = share, self._evaluate(model, x + share * scale)
            except InputError:  # The key is at the end of what it may be.
                step, there = -share, self._evaluate(model, x - share * scale)
            changes = {number: signal - self._signals[number] for number, signal in there.items()}
            change = max(np.abs(changes[n]).sum() / (np.abs(signal).sum() + TINY) for n, signal in there.items())
            change = self._session.world.bcast(float(change))
            self._steps[key] = float(np.clip(share * 2 * FAINT / (change + TINY), STEP, LONGEST_STEP))
            if not change < FAINT or share == LONGEST_STEP:
                return {number: each / (step * scale[index]) for number, each in changes.items()}

    def _evaluate(self, model: Model, x: Reals) -> dict[int, Reals]:
        result = model.side.evaluate(self._job_at(model.setting, x), self._session.models)
        return {number: result.signals[self._signal(number)] for number in model.numbers}

    def _converged(self, number: int, earlier: list[Calculation]) -> list[Calculation]:
        """On more frequencies, if those of the setting are too few to interpolate from."""
        session = self._session
        while True:
            setting = self._settings[number]
            job = self._job_at(setting, self.x)
            on_root(session.world, partial(require_broadening, job))
            sides = compute_job(job, session.models, earlier)
            grid = job.spectrum.frequencies
            signals = [values for side in sides for values in side.result.signals.values()]
            if 2 * len(grid) > MOST_DIRECT or on_root(session.world, partial(_is_resolved, job, signals)):
                return sides
            finer = replace(setting.job.spectrum, frequencies=np.linspace(grid[0], grid[-1], 2 * len(grid) - 1))
            self._settings[number] = replace(setting, job=replace(setting.job, spectrum=finer))
            earlier = sides

    def _job_at(self, setting: Setting, x: Reals) -> Job:
        return on_root(self._session.world, partial(self._setup.job_at, setting, x))

    def _models(self) -> Iterator[Model]:
        for setting, sides in zip(self._settings, self._sides, strict=True):
            for side in sides:
                if numbers := [number for number in setting.spectra if self._signal(number) in side.result.signals]:
                    yield Model(setting, side, numbers)

    def _signal(self, number: int) -> str:
        return self._setup.data[number].signal

    def _at_points(self, number: int, model: Model, values: Reals, derivative: int = 0) -> Reals:
        data, grid = self._setup.data[number], model.setting.job.spectrum.frequencies
        return np.asarray(
            make_interp_spline(grid, values, ORDER, axis=-1, check_finite=False)(data.frequencies, derivative)
            * data.factors
        )

    def _in_order(self, found: dict[int, Reals]) -> list[Reals]:
        """Those of rank 0, so that all take the same steps."""
        return self._session.world.bcast([found[number] for number in sorted(found)])  # type: ignore[no-any-return]


def _is_resolved(job: Job, signals: list[Reals]) -> bool:
    grid, values = job.spectrum.frequencies, np.nan_to_num(np.array(signals))
    coarse = make_interp_spline(grid[::2], values[:, ::2], ORDER, axis=1)(grid[1:-1:2])
    errors = np.abs(coarse - values[:, 1:-1:2]).sum(axis=1) / (np.abs(values[:, ::2]).sum(axis=1) + TINY)
    return bool(errors.max() <= HALVING * INTERPOLATION * job.spectrum.tolerance)
