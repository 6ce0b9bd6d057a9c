"""The `time` solver: propagate each start vector, then transform c(t)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.runtime.groups import in_each_group
from hpc_hops.runtime.slab import Slab
from hpc_hops.runtime.stop import deadline
from hpc_hops.solvers.interface import UNFINISHED, Problem, Response
from hpc_hops.solvers.options import SolverOptions
from hpc_hops.solvers.symmetric import SymmetricView
from hpc_hops.solvers.time.correlation import MOST_SAMPLES, Correlation
from hpc_hops.solvers.time.propagation import Propagation
from hpc_hops.solvers.time.stepping import measure_scheme, stepping_defaults

if TYPE_CHECKING:
    from hpc_hops.runtime.slab import Arrays, Saved

# Shares of the tolerance: the steps, the end of c(t), the quadrature, and the error allowed in one step at first.
STEPPING, TAIL, QUADRATURE, ONE_STEP = 0.45, 0.5, 0.05, 0.01
FINEST_ACCURACY = 1e-13  # Of one step. Below it the rounding rules.
ATTEMPTS = 4  # With ever shorter steps. The second nearly always suffices.
# |c(t)|/c(0) above which the truncation is called unstable, and above which going on is useless.
GROWING, RUNAWAY = 1.05, 3.0
# With no t_max, a c(t) that would not decay within MOST_SAMPLES is given up once it has this many.
PATIENCE = 5000
COARSEST = 1e-2  # A looser tolerance gains nothing, since the steps are then limited by stability.
FIRST_STEP, STORED_STEP, FIRST_HORIZON = 0.05, 0.5, 8  # Over the speed at which c(t) begins to change.
PARALLEL = 1e-13  # A smaller part of a probe across its start vector is rounding.
INSIDE = 0.8  # The goal is set for this share of the allowed tail, since a near miss costs another round.
HORIZON_STEPS = (1.03, 1.6)  # The least and the most by which the horizon moves: the forecast of the decay is rough.
FAR_STEP = 1.5  # Between trial goals beyond twice the horizon, and between trial steps for the stored c(t).
BESIDE_TAIL = 0.01  # The steps need be no better than this share of the error from the end of c(t).
# A repeat aims so many times lower than needed, within bounds on the error and the first step beyond which the estimate
# says nothing.
OVERDO, MOST_GAIN, MOST_SHORTER = 3, 1e4, 8.0
AGAIN = 0.1  # A further factor on the error after a repeat has failed.
FEWEST_STORED, FINEST_STORED = 32, 8  # Samples in all, and for each of the solver's steps at most.
NYQUIST = 0.9  # The stored step stays this far inside the one that would alias the frequencies.
SEARCHED = 201  # Times among which the end of the trustworthy part of a growing c(t) is looked for.


@dataclass(frozen=True)
class Plan:
    """c(t) is being computed up to `horizon`, and will probably be needed up to `goal`. `end` is set when done."""

    horizon: float
    goal: float
    accuracy: float
    first_step: float
    attempt: int = 1
    end: float = 0.0


class TimeSolver:
    """c(t) by TS and its half-sided transform. See `interface.Solver`. Start vector x belongs to group x mod count.

    The horizon moves out until the rest of c(t) cannot matter. Then the error of the steps is estimated, and if it is
    too large everything is repeated with shorter ones.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.options = SolverOptions(problem.settings.petsc_options)
        self._defaults = stepping_defaults(self.options)
        sources, spectrum = problem.sources, problem.spectrum
        starts, probes = sources.starts, sources.probes
        lengths, of_probes = sources.lengths(starts), sources.lengths(probes)
        self._bounds = of_probes * lengths
        # A probe that is no multiple of its start vector would have to be propagated too, which undoes the gain.
        along = sources.products(probes, starts.conj()) / lengths**2
        self._doubling = bool(sources.lengths(probes - along[:, :, None] * starts).max() <= PARALLEL * of_probes.max())
        with self.options.applied(self._defaults):
            self._scheme = measure_scheme()
        self.view = view = SymmetricView(problem.operator)
        speeds = [view.norm(view.product(sources.embed(unit))) for unit in starts / lengths[:, None]]
        speeds += [STORED_STEP / spectrum.common.step] if spectrum.common else []
        self._speed = problem.groups.world.bcast(max(*speeds, spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm) or 1.0)
        horizon = min(FIRST_HORIZON / self._speed, problem.settings.t_max or math.inf)
        accuracy = max(ONE_STEP * min(problem.target, COARSEST), FINEST_ACCURACY)
        self._plan = Plan(horizon, problem.settings.t_max or 10 * horizon, accuracy, FIRST_STEP / self._speed)
        self._mine: dict[int, Propagation] = {}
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
        for index, propagation in self._mine.items():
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
        for index, propagation in self._mine.items():
            if f"state{index}" in saved:
                state = saved.read(f"state{index}", first, first + rows)
                propagation.resume(state, saved.read(f"track{index}"), float(saved.read(f"step{index}")[0]))

    def destroy(self) -> None:
        self._discard()
        self.view.destroy()

    def _begin(self) -> None:
        readout, groups = self.problem.readout, self.problem.groups
        for index in range(groups.index, len(readout.starts), groups.count):
            if index not in self._mine:
                self._mine[index] = Propagation(
                    self.view, self.problem.sources, index, self._doubling, self._scheme.power, self._plan.first_step
                )

    def _discard(self) -> None:
        for propagation in self._mine.values():
            self._products += propagation.integrator.products
            propagation.destroy()
        self._mine = {}

    def _work(self, late: Callable[[], bool]) -> list[float]:
        accuracy = None if self.options.sets("ts_atol", "ts_rtol") else self._plan.accuracy
        with self.options.applied(self._defaults):
            self._begin()
            for propagation in self._mine.values():
                if propagation.advance(self._plan.horizon, accuracy, late):
                    break
        return [propagation.reached() for propagation in self._mine.values()]

    def _count_products(self) -> int:
        own = self._products + sum(propagation.integrator.products for propagation in self._mine.values())
        return sum(in_each_group(self.problem.groups, lambda: own))

    def _gather(self) -> Correlation | None:
        """All tracks, on the first rank."""
        groups = self.problem.groups
        mine = self._mine.items() if groups.comm.rank == 0 else ()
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
        plan, t_max, tolerance = self._plan, self.problem.settings.t_max, self.problem.target
        now = plan.horizon
        if correlation.growth(now, windowed=True) > RUNAWAY:
            time = np.linspace(0, now, SEARCHED)[1:]
            return replace(plan, end=float(time[np.argmin(correlation.envelope(time)[correlation.lead])]))
        if t_max and now < t_max:
            return replace(plan, horizon=min(2 * now, t_max))
        sizes = self.problem.readout.sizes(correlation.spectrum(now, correlation.step))
        tail = correlation.tail_error(now, now) / sizes
        if not t_max and tail.max() > TAIL * tolerance:
            goal, latest = now, MOST_SAMPLES / 2 * correlation.step
            while goal < latest and np.any(correlation.tail_error(now, goal) > INSIDE * TAIL * tolerance * sizes):
                goal *= HORIZON_STEPS[0] if goal < 2 * now else FAR_STEP
            if goal < latest or now < PATIENCE * correlation.step:
                return replace(plan, horizon=min(max(goal, HORIZON_STEPS[0] * now), HORIZON_STEPS[1] * now), goal=goal)
        # Shorter steps are of no use while the end of c(t) leaves a far larger error.
        allowed = STEPPING * np.maximum(tolerance, BESIDE_TAIL * np.minimum(tail, 1))
        excess = float(np.max(correlation.stepping_error(now, self._scheme) / sizes / allowed))
        fixed = self.options.sets("ts_atol", "ts_rtol", "ts_dt", "ts_time_step")
        if excess <= 1 or fixed or plan.attempt == ATTEMPTS or plan.accuracy == FINEST_ACCURACY:
            return replace(plan, end=now)
        gain = min(OVERDO * excess, MOST_GAIN)
        shorter = min(gain ** (1 / (self._scheme.power - 1)), MOST_SHORTER)
        accuracy = max(plan.accuracy / gain * (AGAIN if plan.attempt > 1 else 1.0), FINEST_ACCURACY)
        return Plan(now, now, accuracy, plan.first_step / shorter, plan.attempt + 1)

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
        time = self._axis(correlation, values, tolerance * sizes, warnings)
        counts = {
            "products": float(products),
            "samples": sum(map(len, correlation.tracks)),
            "passes": self._plan.attempt,
        }
        return Response(values, errors, None, time, correlation.shaped(time), unstable, tuple(warnings), counts)

    def _axis(self, correlation: Correlation, values: Complexes, allowed: Reals, notes: list[str]) -> Reals:
        """The times at which c(t) is stored: the user's, or the coarsest from which the spectrum can be had again."""

        def suffices(step: float) -> bool:
            return bool(np.all(np.abs(correlation.spectrum(self._plan.end, step) - values).sum(axis=1) <= allowed))

        last, step = self._plan.horizon, self.problem.settings.dt
        if step is None:
            resolving = NYQUIST * math.pi / (np.abs(correlation.frequencies).max() or TINY)
            step = min(STORED_STEP / self._speed, last / FEWEST_STORED, resolving)
            while step > correlation.step / FINEST_STORED and not suffices(step):
                step /= FAR_STEP
            return np.linspace(0, last, min(math.ceil(last / step), MOST_SAMPLES) + 1)
        if step > correlation.step and not suffices(step):
            notes.append(
                "solver.dt is too long to resolve c(t). The spectrum comes from the solver's own steps and is not "
                "affected, but `lines` and `transform` need a shorter solver.dt"
            )
        count = math.floor(last / step * (1 + 1e-12))
        if count > MOST_SAMPLES:
            notes.append(f"only the first {MOST_SAMPLES} steps of c(t) are stored; raise solver.dt to store all of it")
        return step * np.arange(min(count, MOST_SAMPLES) + 1)
