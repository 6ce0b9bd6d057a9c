"""Every frequency from one Krylov run: the space of A is also that of z − A, for any z."""

from __future__ import annotations

import math
import time

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Flags, Indices, Reals
from hpc_hops.runtime.groups import in_each_group
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.interface import TICK, UNFINISHED, Problem, Response
from hpc_hops.solvers.lanczos.progress import FINEST, FIRST_CHECK, ROUNDING_LIMIT, caution, doubted, is_idle, most_steps
from hpc_hops.solvers.lanczos.recurrence import BROKEN, RUNNING, Lanczos
from hpc_hops.solvers.lanczos.starts import Starts

# Each check comes after this many times the steps of the last, and the change between them measures the error.
CHECK_RATIO = 1.2
ROUNDING_SHARE = 0.02  # Of the error, up to which the faster formula for the response is trusted.
SOLVED = 1e-2  # At a hand-over, a point whose residual is below this share of the error wanted is kept.
HUGE = 1e10  # Caps a residual, so that its square stays finite.


class SweepSolver:
    """Groups share the start vectors. After a breakdown, or if the run stalls, KSP solves the points that are left."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        readout, groups = problem.readout, problem.groups
        self.sampling = sampling(problem.spectrum, problem.tolerance, problem.window)
        self.points = np.ascontiguousarray(self.sampling.points - problem.operator.origin)
        self._gains = self.sampling.gains()
        starts = self.starts = Starts.of(problem.sources)
        units, self._crossed = starts.units, starts.crossed
        self._mine = np.arange(len(units))[groups.index :: groups.count]
        readers = list(starts.readers[:, self._mine])
        self.lanczos = Lanczos(problem.sources, units[self._mine], readers) if len(self._mine) else None
        self.values: Complexes = np.zeros((len(readout.names), len(self.points)), complex)
        self.errors = np.full(len(readout.names), math.inf)
        self.checks: list[tuple[int, float, float]] = []  # The steps, the leading signal's error, and the worst error.
        self._first_check = max(FIRST_CHECK, problem.aim.products if problem.aim else 0)
        self._residuals: Reals = np.zeros(len(self.points))
        self._steps, self._batch, self.handed_over, self._done = 0, FIRST_CHECK, 0, False

    def advance(self, seconds: float) -> float:
        world, began = self.problem.groups.world, time.perf_counter()
        while not self._done:
            last = self.checks[-1][0] if self.checks else 0
            due = max(last + FIRST_CHECK // 2, self._first_check, round(last * CHECK_RATIO))
            count, before = min(due - self._steps, self._batch), time.perf_counter()
            if self.lanczos is not None and self.lanczos.running:
                self.lanczos.step(count)
            self._steps += count
            now = time.perf_counter()
            self._batch, late = world.bcast((int(seconds * count / (now - before + TICK)) + 1, now - began >= seconds))
            if self._steps == due:
                self._check()
            if late:
                break
        return 1.0 if self._done else self._share()

    def response(self) -> Response:
        values = self.sampling.apply(self.values)
        lattice = self.sampling.error(self.values).sum(axis=1) / self.problem.readout.sizes(values)
        helper = "SciPy" if self.problem.operator.mat is None else "KSP"
        notes = [f"the sweep could not go on, and {helper} solved {self.handed_over} points"] * bool(self.handed_over)
        return Response(
            values=values,
            errors={"solver": self.errors, "transform": lattice},
            residuals=self.sampling.largest(self._residuals),
            warnings=tuple(notes),
            counts={"products": self._steps},
            edges=self.sampling.edges(self.values) if self.sampling.edge_weights else None,
        )

    def save(self) -> Arrays:
        """The recurrences are saved under the numbers of their start vectors."""
        state = {"checks": np.array(self.checks).reshape(-1, 3), "values": self.values, "errors": self.errors}
        state |= {"residuals": self._residuals, "counts": np.array([self._steps, self.handed_over, self._done])}
        arrays: dict = {f"sweep/{name}": value for name, value in state.items()}
        return arrays | dict(self.lanczos.save(_name(self._mine)) if self.lanczos else {})

    def restore(self, saved: Saved) -> None:
        starts = np.arange(len(self.starts.units))
        groups = next(count for count in starts + 1 if f"{_name(starts[::count])}/taken" in saved)
        self.checks = [(int(steps), own, worst) for steps, own, worst in saved.read("sweep/checks")]
        self.values, self.errors = saved.read("sweep/values"), saved.read("sweep/errors")
        self._residuals = saved.read("sweep/residuals")
        self._steps, self.handed_over, done = saved.read("sweep/counts").tolist()
        self._done = bool(done)
        if self.lanczos is not None:
            self.lanczos.restore(saved, [(_name(starts[x % groups :: groups]), x // groups) for x in self._mine])

    def destroy(self) -> None:
        if self.lanczos is not None:
            self.lanczos.destroy()

    def _check(self) -> None:
        """Evaluate all points, and decide whether to go on."""
        problem, wanted = self.problem, max(self.problem.target, FINEST)
        values, (doubts, responses, roundings), (running, broken, slow) = self._evaluate(wanted)
        sizes = problem.readout.sizes(self.sampling.apply(values))
        change = np.abs(self.sampling.apply(values - self.values)).sum(axis=1) / sizes if running else 0.0
        change *= 1 + np.maximum(self._crossed, slow)  # At half the rate, a change is a smaller part of what remains.
        doubt, response, rounding = np.array([doubts, responses, roundings]) @ self._gains / sizes
        self.values = values
        least = caution(problem.operator.rows) * doubted(doubt, response, problem.window)
        self.errors = np.nan_to_num(np.maximum(change, least) + rounding, nan=math.inf)
        self.checks.append((self._steps, float(self.errors[problem.readout.lead]), float(self.errors.max())))
        tolerated = max(problem.tolerance, ROUNDING_LIMIT)
        met = np.all(self.errors <= np.maximum(wanted, np.minimum(2 * rounding, tolerated)))
        spoilt = not rounding.max() <= tolerated
        stalled = self._steps > most_steps(problem.operator.rows) or (spoilt and np.all(change <= rounding))
        idle = self._steps > problem.patience and is_idle([(steps, worst) for steps, _, worst in self.checks])
        met, spoilt, stalled, idle = problem.groups.world.bcast((met, spoilt, stalled, idle))
        if broken or (stalled and not met):
            self._hand_over(
                np.arange(len(self.points)) if spoilt else np.flatnonzero(self._residuals > SOLVED * wanted)
            )
        self._done = self._done or met or idle or not running

    def _evaluate(self, wanted: float) -> tuple[Complexes, Reals, Flags]:
        """Over all groups, for each signal and point: the value; residual² × response, the response, and the rounding
        error. Then whether any recurrence runs, any is broken, and any converges only as its residual.

        Sets the residuals.
        """
        groups, starts = self.problem.groups, self.starts
        values, doubts = np.zeros_like(self.values), np.zeros((3, *self.values.shape))
        self._residuals, flags = np.zeros(len(self.points)), np.zeros(3)
        if self.lanczos is not None and groups.comm.rank == 0:
            flags[:2] = np.any(self.lanczos.ends == RUNNING), np.any(self.lanczos.ends == BROKEN)
            for place, start in enumerate(self._mine):
                solution = self.lanczos.solve(place, self.points, ROUNDING_SHARE * wanted)
                share = starts.along[:, start, None] * solution.own
                share[self._crossed] += solution.read[: self._crossed.sum()]
                values += 1j * starts.norms[start] * share
                response = np.abs(solution.own.imag)
                each = np.minimum(solution.residual, HUGE) ** 2 * response, response, solution.rounding
                doubts += starts.reach[:, start, None] * np.array(each)[:, None]
                self._residuals = np.maximum(self._residuals, np.nan_to_num(solution.residual, nan=math.inf))
                flags[2] += not solution.squared
        for array in (values, doubts, flags):
            groups.world.Allreduce(MPI.IN_PLACE, array)
        groups.world.Allreduce(MPI.IN_PLACE, self._residuals, MPI.MAX)
        return values, doubts, flags > 0

    def _hand_over(self, left: Indices) -> None:
        from hpc_hops.solvers.frequency.solver import solve_points

        groups = self.problem.groups
        mine = self.sampling.points[left[groups.index :: groups.count]]
        for index, solved in enumerate(in_each_group(groups, lambda: solve_points(self.problem, mine))):
            self.values[:, left[index :: groups.count]] = solved
        self._residuals[left] = math.nan
        self.errors = np.full(len(self.errors), self.problem.target)
        self.handed_over, self._done = len(left), True

    def _share(self) -> float:
        """From the steps at which the error, falling geometrically from 1, would meet the tolerance."""
        steps, _, error = self.checks[-1] if self.checks else (1, 1.0, 1.0)
        needed = steps * math.log(self.problem.target) / math.log(min(max(error, TINY), 0.5))
        return min(self._steps / max(needed, 1.0), UNFINISHED)


def _name(starts: Indices) -> str:
    return "sweep/starts" + "".join(map(str, starts))
