"""The `time` solver: propagate each start vector, then transform c(t)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.runtime.groups import in_each_group
from hpc_hops.runtime.stop import deadline
from hpc_hops.runtime.task import UNFINISHED, Arrays, Saved, Slab
from hpc_hops.solvers.interface import Problem, Response
from hpc_hops.solvers.options import SolverOptions
from hpc_hops.solvers.symmetric import SymmetricView
from hpc_hops.solvers.time.correlation import MOST_SAMPLES, Correlation
from hpc_hops.solvers.time.propagation import Propagation, measure_scheme, stepping_defaults

STEPPING = 0.45  # The finite steps may take this share of the tolerance.
TAIL = 0.5  # The end of c(t) may take this share.
QUADRATURE = 0.05  # The Fourier transform gets the rest, because it is cheap to refine.

ONE_STEP = 0.01  # At first, the error of one step may be this share of the tolerance.
FINEST_ACCURACY = 1e-13  # A smaller error of one step is lost in the rounding.
ATTEMPTS = 4  # The propagation is tried with ever shorter steps at most so often. The second nearly always suffices.
OVERDO = 3  # A further attempt aims this many times lower than needed, so that it is the last.
MOST_GAIN = 1e4  # It aims no more than this many times lower, because so large an estimate says nothing.
MOST_SHORTER = 8.0  # Its first step shrinks by no more than this, because a method with fixed steps would never end.

# These three are multiples of the time in which c(t) begins to change.
FIRST_STEP = 0.05  # This is short enough for any method, and the steps soon grow.
FIRST_HORIZON = 8  # By then c(t) shows how it decays.
STORED_STEP = 0.5  # The stored c(t) has at most this step, so that it looks smooth.

LEAST_EXTENSION = 1.03  # The horizon moves out by at least this factor, since each move costs some transforms.
MOST_EXTENSION = 1.6  # It moves by at most this factor, since the forecast of the decay is rough.
PATIENCE = 5000  # With no t_max, a c(t) that would not decay within MOST_SAMPLES is given up once it has this many.
GROWING = 1.05  # If |c(t)|/c(0) passes this, the truncation is unstable.
RUNAWAY = 3.0  # If it passes this in spite of the broadening, going on is useless.
PARALLEL = 1e-13  # A smaller part of a probe across its start vector is rounding.

FEWEST_STORED = 32  # The stored c(t) has at least so many samples.
FINEST_STORED = 8  # It has at most so many for each of the solver's steps, since more would add nothing.
NYQUIST = 0.9  # Its step is at most this share of the one that would alias the frequencies.


@dataclass(frozen=True)
class Plan:
    """c(t) is being computed up to `horizon`, and will probably be needed up to `goal`.

    `accuracy` is the error allowed in one step. When all is done, c(t) is transformed up to the time `end`.
    """

    horizon: float
    goal: float
    accuracy: float
    first_step: float
    attempt: int = 1
    end: float = 0.0


class TimeSolver:
    """The `Solver` that finds c(t) by TS and transforms it. Groups of ranks share the start vectors out among them.

    The horizon moves out until the rest of c(t) cannot matter. Then the error of the steps is estimated, and if it is
    too large everything is repeated with shorter ones.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.options = SolverOptions(problem.settings.petsc_options)
        self._defaults = stepping_defaults(self.options)
        sources, spectrum = problem.sources, problem.spectrum
        starts, probes = sources.starts, sources.probes
        lengths, probe_lengths = sources.lengths(starts), sources.lengths(probes)
        self._bounds = probe_lengths * lengths
        # A probe that is no multiple of its start vector would have to be propagated too, which undoes the gain.
        along = sources.products(probes, starts.conj()) / lengths**2
        across = sources.lengths(probes - along[:, :, None] * starts)
        self._doubling = bool(across.max() <= PARALLEL * probe_lengths.max())
        with self.options.applied(self._defaults):
            self._scheme = measure_scheme()
        self.view = view = SymmetricView(problem.operator)
        speeds = [view.norm(view.product(sources.embed(unit))) for unit in starts / lengths[:, None]]
        if spectrum.common:
            speeds.append(STORED_STEP / spectrum.common.step)
        self._speed = problem.groups.world.bcast(max(*speeds, spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm) or 1.0)
        horizon = min(FIRST_HORIZON / self._speed, problem.settings.t_max or math.inf)
        accuracy = max(ONE_STEP * problem.target, FINEST_ACCURACY)
        self._plan = Plan(horizon, problem.settings.t_max or 10 * horizon, accuracy, FIRST_STEP / self._speed)
        self._propagations: dict[int, Propagation] = {}
        self._products = 0

    def advance(self, seconds: float) -> float:
        groups, late = self.problem.groups, deadline(seconds)
        while not self._plan.end:
            reached = np.concatenate(in_each_group(groups, partial(self._work, late)))
            if reached.min() >= self._plan.horizon:
                correlation = self._gather()
                plan = groups.world.bcast(self._next_plan(correlation) if correlation else None)
                if plan.attempt > self._plan.attempt:
                    self._discard()
                    reached[:] = 0
                self._plan = plan
            if not self._plan.end and groups.world.bcast(late()):
                return min(float(reached.mean()) / self._plan.goal, UNFINISHED)
        return 1.0

    def response(self) -> Response:
        correlation, products = self._gather(), self._count_products()
        return self.problem.groups.world.bcast(self._respond(correlation, products) if correlation else None)

    def save(self) -> Arrays:
        operator = self.problem.operator
        arrays: dict[str, np.ndarray | Slab] = {"plan": np.array([*astuple(self._plan), self._count_products()])}
        for index, propagation in self._propagations.items():
            integrator = propagation.integrator
            arrays[f"state{index}"] = Slab(integrator.state.array_r.copy(), operator.first_row, operator.rows)
            arrays[f"track{index}"] = np.array(propagation.track, dtype=complex)
            arrays[f"step{index}"] = np.array([integrator.ts.getTimeStep()])
        return arrays

    def restore(self, saved: Saved) -> None:
        horizon, goal, accuracy, first_step, attempt, end, products = map(float, saved.read("plan"))
        self._plan = Plan(horizon, goal, accuracy, first_step, int(attempt), end)
        self._products = int(products) if self.problem.groups.index == 0 else 0
        first, rows = self.problem.operator.first_row, self.problem.operator.local_rows
        with self.options.applied(self._defaults):
            self._begin()
        for index, propagation in self._propagations.items():
            if f"state{index}" in saved:
                state = saved.read(f"state{index}", first, first + rows)
                propagation.resume(state, saved.read(f"track{index}"), float(saved.read(f"step{index}")[0]))

    def destroy(self) -> None:
        self._discard()
        self.view.destroy()

    def _begin(self) -> None:
        readout, groups = self.problem.readout, self.problem.groups
        for index in range(groups.index, len(readout.starts), groups.count):
            if index not in self._propagations:
                self._propagations[index] = Propagation(
                    self.view, self.problem.sources, index, self._doubling, self._scheme.power, self._plan.first_step
                )

    def _discard(self) -> None:
        for propagation in self._propagations.values():
            self._products += propagation.integrator.products
            propagation.destroy()
        self._propagations = {}

    def _work(self, late: Callable[[], bool]) -> list[float]:
        accuracy = None if self.options.sets("ts_atol", "ts_rtol") else self._plan.accuracy
        with self.options.applied(self._defaults):
            self._begin()
            for propagation in self._propagations.values():
                if propagation.advance(self._plan.horizon, accuracy, late):
                    break
        return [propagation.reached() for propagation in self._propagations.values()]

    def _count_products(self) -> int:
        own = self._products + sum(propagation.integrator.products for propagation in self._propagations.values())
        return sum(in_each_group(self.problem.groups, lambda: own))

    def _gather(self) -> Correlation | None:
        """The first rank gets c(t) from the tracks of all groups. The others get None."""
        groups = self.problem.groups
        mine = self._propagations.items() if groups.comm.rank == 0 else ()
        parts = groups.world.gather({index: np.array(each.track, dtype=complex) for index, each in mine})
        if groups.world.rank != 0:
            return None
        found = {index: track for part in parts for index, track in part.items()}
        tracks = [found[index] for index in sorted(found)]
        problem = self.problem
        return Correlation(
            tracks, self._bounds, problem.readout.lead, problem.spectrum, problem.operator.origin, problem.window
        )

    def _next_plan(self, correlation: Correlation) -> Plan:
        """Once the horizon is reached: go further, begin again with shorter steps, or end."""
        plan, t_max = self._plan, self.problem.settings.t_max
        now = plan.horizon
        if correlation.growth(now, windowed=True) > RUNAWAY:
            time = np.linspace(0, now, 201)[1:]  # c(t) can be trusted until its envelope turns up again.
            return replace(plan, end=float(time[np.argmin(correlation.envelope(time)[correlation.lead])]))
        if t_max and now < t_max:
            return replace(plan, horizon=min(2 * now, t_max))
        allowed = self.problem.target * self.problem.readout.sizes(correlation.spectrum(now, correlation.step))
        if not t_max and (goal := _time_needed(correlation, now, TAIL * allowed)) > now:
            return replace(plan, horizon=min(goal, MOST_EXTENSION * now), goal=goal)
        excess = float(np.max(correlation.stepping_error(now, self._scheme) / (STEPPING * allowed)))
        steps_are_given = self.options.sets("ts_atol", "ts_rtol", "ts_dt", "ts_time_step")
        if excess <= 1 or steps_are_given or plan.attempt == ATTEMPTS or plan.accuracy == FINEST_ACCURACY:
            return replace(plan, end=now)
        gain = min(OVERDO * excess, MOST_GAIN)
        shorter = min(gain ** (1 / (self._scheme.power - 1)), MOST_SHORTER)
        return Plan(now, now, max(plan.accuracy / gain, FINEST_ACCURACY), plan.first_step / shorter, plan.attempt + 1)

    def _respond(self, correlation: Correlation, products: int) -> Response:
        readout, tolerance, end = self.problem.readout, self.problem.tolerance, self._plan.end
        sizes = readout.sizes(correlation.spectrum(end, correlation.step))
        values, quadrature = correlation.converged_spectrum(end, QUADRATURE * self.problem.target * sizes)
        sizes = readout.sizes(values)
        tail = correlation.tail_error(end, end) / sizes
        errors: dict[str, Reals] = {
            "solver": correlation.stepping_error(end, self._scheme) / sizes,
            "transform": tail + quadrature / sizes,
        }
        unstable = correlation.growth(self._plan.horizon, windowed=False) > GROWING
        warnings: list[str] = []
        if tail.max() > tolerance and not unstable:
            left = correlation.envelope(np.array([0.0, end]))[correlation.lead]
            remedy = "Raise or remove solver.t_max, or" if self.problem.settings.t_max else "Set solver.t_max, or"
            warnings.append(
                f"c(t) has not decayed: {left[1] / left[0]:.1e} of its envelope is left at the end, which may put "
                f"ripples of {tail.max():.1e} on the spectrum. {remedy} add a broadening (spectrum.lorentzian_fwhm)"
            )
        time = self._stored_times(correlation, values, tolerance * sizes, warnings)
        counts = {
            "products": float(products),
            "times": sum(map(len, correlation.tracks)),
            "passes": self._plan.attempt,
        }
        return Response(
            values,
            errors,
            time=time,
            correlation=correlation.shaped(time),
            unstable=unstable,
            warnings=tuple(warnings),
            counts=counts,
        )

    def _stored_times(self, correlation: Correlation, values: Complexes, allowed: Reals, warnings: list[str]) -> Reals:
        """The times at which c(t) is stored: the user's, or the coarsest from which the spectrum can be had again."""

        def suffices(step: float) -> bool:
            return bool(np.all(np.abs(correlation.spectrum(self._plan.end, step) - values).sum(axis=1) <= allowed))

        last, step = self._plan.horizon, self.problem.settings.dt
        if step is None:
            resolving = NYQUIST * math.pi / (np.abs(correlation.frequencies).max() or TINY)
            step = min(STORED_STEP / self._speed, last / FEWEST_STORED, resolving)
            while step > correlation.step / FINEST_STORED and not suffices(step):
                step /= 1.5
            return np.linspace(0, last, min(math.ceil(last / step), MOST_SAMPLES) + 1)
        if step > correlation.step and not suffices(step):
            warnings.append(
                "solver.dt is too long to resolve c(t). The spectrum comes from the solver's own steps and is not "
                "affected, but `lines` and `transform` need a shorter solver.dt"
            )
        count = math.floor(last / step * (1 + 1e-12))
        if count > MOST_SAMPLES:
            warnings.append(
                f"only the first {MOST_SAMPLES} steps of c(t) are stored; raise solver.dt to store all of it"
            )
        return step * np.arange(min(count, MOST_SAMPLES) + 1)


def _time_needed(correlation: Correlation, now: float, allowed: Reals) -> float:
    """The time after which the rest of c(t) will probably leave no more than the `allowed` errors.

    It is `now` if that has been reached, or if a long c(t) will not decay within any time that can be stored.
    """
    goal, latest = now, MOST_SAMPLES / 2 * correlation.step
    while goal < latest and np.any(correlation.tail_error(now, goal) > allowed):
        goal *= LEAST_EXTENSION if goal < MOST_EXTENSION * now else MOST_EXTENSION
    return goal if goal < latest or now < PATIENCE * correlation.step else now
