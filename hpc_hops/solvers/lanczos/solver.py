"""The shifted Lanczos solver. The Krylov space of A is also that of z − A, so one run gives every frequency."""

from __future__ import annotations

import math
import time

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Flags, Indices, Reals
from hpc_hops.runtime.groups import in_each_group
from hpc_hops.runtime.task import UNFINISHED, Arrays, Saved
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.interface import TICK, Problem, Response
from hpc_hops.solvers.lanczos.convergence import FIRST_CHECK, SLOW_MARGIN, Convergence, floor_factor, residual_floor
from hpc_hops.solvers.lanczos.fraction import ContinuedFractions
from hpc_hops.solvers.lanczos.recurrence import Lanczos
from hpc_hops.solvers.lanczos.starts import Starts

CHECK_RATIO = 1.2  # Over so many times the steps of the last check, the change in the spectrum shows its error.
SOLVED = 1e-2  # When KSP takes over, it skips the points whose residual is below this share of the wanted error.


class LanczosSolver:
    """The `Solver` for solver.method = "sweep". Groups of ranks share the start vectors out among them.

    After a breakdown, or if the run stalls, KSP solves the points that are left, and `handed_over` counts them.
    `values` are the signals at the `points`, before the broadening.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sampling = sampling(problem.spectrum, problem.tolerance, problem.window)
        self.points = np.ascontiguousarray(self.sampling.points - problem.operator.origin)
        self.starts = Starts.of(problem.sources)
        signals = len(problem.readout.names)
        self._convergence = Convergence(problem, CHECK_RATIO, (signals,))
        self._own_starts = np.arange(len(self.starts.units))[problem.groups.index :: problem.groups.count]
        self.lanczos: Lanczos | None = None  # A group may have no start vector.
        self._fractions: ContinuedFractions | None = None  # Only the first rank of a group evaluates them.
        if len(self._own_starts):
            readers = list(self.starts.readers[:, self._own_starts])
            self.lanczos = Lanczos(problem.sources, self.starts.units[self._own_starts], readers)
            if problem.groups.comm.rank == 0:
                gains = self.sampling.gains
                self._fractions = ContinuedFractions(self.lanczos, self.points, gains, self._convergence.wanted)
        self.values: Complexes = np.zeros((signals, len(self.points)), complex)
        self._errors: Reals = np.full(signals, math.inf)
        self._lead_errors: list[float] = []  # Those of the leading signal, at each check.
        self._residuals: Reals = np.zeros(len(self.points))
        self._steps = 0
        self._steps_per_slice = FIRST_CHECK
        self._done = False
        self.handed_over = 0

    @property
    def steps_for_lead(self) -> int:
        """The steps after which the leading signal met the tolerance, or all steps if it never did."""
        checks = zip(self._convergence.history, self._lead_errors, strict=True)
        return next((steps for (steps, _), error in checks if error <= self.problem.tolerance), self._steps)

    def advance(self, seconds: float) -> float:
        problem, began = self.problem, time.perf_counter()
        while not self._done:
            due = max(self._convergence.next_check, problem.aim.products if problem.aim else 0)
            count = min(due - self._steps, self._steps_per_slice)
            before = time.perf_counter()
            if self.lanczos is not None:
                self.lanczos.step(count)
            self._steps += count
            now = time.perf_counter()
            fitting = int(seconds * count / (now - before + TICK)) + 1
            self._steps_per_slice, is_late = problem.groups.world.bcast((fitting, now - began >= seconds))
            if self._steps >= due:
                self._check()
            if is_late:
                break
        return 1.0 if self._done else self._share_done()

    def response(self) -> Response:
        values = self.sampling.apply(self.values)
        quadrature = self.sampling.error(self.values).sum(axis=1) / self.problem.readout.sizes(values)
        helper = "SciPy" if self.problem.operator.mat is None else "KSP"
        warning = f"the Lanczos recurrence could not go on, and {helper} solved {self.handed_over} points"
        return Response(
            values=values,
            errors={"solver": self._errors, "transform": quadrature},
            residuals=self.sampling.largest(self._residuals),
            warnings=(warning,) if self.handed_over else (),
            counts={"products": self._steps},
            edges=self.sampling.edges(self.values) if self.sampling.edge_weights else None,
        )

    def save(self) -> Arrays:
        steps, worst_errors = np.reshape(self._convergence.history, (-1, 2)).T
        state = {
            "sweep/checks": np.column_stack([steps, self._lead_errors, worst_errors]),
            "sweep/values": self.values,
            "sweep/errors": self._errors,
            "sweep/change": self._convergence.change,
            "sweep/residuals": self._residuals,
            "sweep/counts": np.array([self._steps, self.handed_over, self._done]),
        }
        return {**state, **(self.lanczos.save(_saved_name(self._own_starts)) if self.lanczos else {})}

    def restore(self, saved: Saved) -> None:
        checks = saved.read("sweep/checks")
        self._convergence.history = [(int(steps), worst) for steps, _, worst in checks]
        self._lead_errors = checks[:, 1].tolist()
        self.values = saved.read("sweep/values")
        self._errors = saved.read("sweep/errors")
        self._convergence.change = saved.read("sweep/change")
        self._residuals = saved.read("sweep/residuals")
        self._steps, self.handed_over, done = saved.read("sweep/counts").tolist()
        self._done = bool(done)
        if self.lanczos is not None:
            # The run that was saved may have had another number of groups.
            starts = np.arange(len(self.starts.units))
            groups = next(count for count in starts + 1 if f"{_saved_name(starts[::count])}/taken" in saved)
            origins = [(_saved_name(starts[x % groups :: groups]), x // groups) for x in self._own_starts]
            self.lanczos.restore(saved, origins)

    def destroy(self) -> None:
        if self.lanczos is not None:
            self.lanczos.destroy()
        self.lanczos = self._fractions = None

    def _check(self) -> None:
        """Evaluate all points, and decide whether to go on."""
        problem, before = self.problem, self.values
        sums, (is_running, is_broken, is_slow) = self._evaluate()
        sizes = problem.readout.sizes(self.sampling.apply(self.values))
        change = np.zeros(len(sizes))
        if is_running:
            change = np.abs(self.sampling.apply(self.values - before)).sum(axis=1) / sizes
            change[self.starts.crossed | is_slow] *= SLOW_MARGIN
        rounding, response, unsolved = sums @ self.starts.reach.T / sizes
        floor = floor_factor(problem.operator.rows) * residual_floor(unsolved, response, problem.window)
        verdict = problem.groups.world.bcast(self._convergence.check(self._steps, change, floor, rounding))
        self._errors = verdict.errors
        self._lead_errors.append(float(verdict.errors[problem.readout.lead]))
        self._done = bool(verdict.converged or verdict.is_idle or not is_running)
        if is_broken or verdict.stalled:
            self._hand_over(np.flatnonzero(verdict.spoilt | (self._residuals > SOLVED * self._convergence.wanted)))

    def _evaluate(self) -> tuple[Reals, Flags]:
        """Set the values and the residuals from the recurrences of all groups.

        Returns the `Resolvent.sums` of every start vector, and whether any recurrence runs, is broken, or is slow.
        """
        self.values = np.zeros_like(self.values)
        self._residuals = np.zeros(len(self.points))
        sums, flags = np.zeros((3, len(self.starts.units))), np.zeros(3)
        if self.lanczos is not None and self._fractions is not None:
            resolvent = self._fractions.evaluate()
            for weights, lines in zip(self.starts.weights[self._own_starts], resolvent.values, strict=True):
                self.values += weights @ lines
            self._residuals = np.sqrt(np.fmin(resolvent.squared_residuals.max(axis=0), math.inf))
            sums[:, self._own_starts] = resolvent.sums
            flags[:] = self.lanczos.running.any(), self.lanczos.broken.any(), resolvent.is_slow.any()
        world = self.problem.groups.world
        for array in (self.values, sums, flags):
            world.Allreduce(MPI.IN_PLACE, array)
        world.Allreduce(MPI.IN_PLACE, self._residuals, MPI.MAX)
        return sums, flags > 0

    def _hand_over(self, left: Indices) -> None:
        from hpc_hops.solvers.frequency.solver import solve_points

        groups = self.problem.groups
        own_points = self.sampling.points[left[groups.index :: groups.count]]
        errors = np.zeros(self.values.shape)
        for index, solved in enumerate(in_each_group(groups, lambda: solve_points(self.problem, own_points))):
            places = left[index :: groups.count]
            self.values[:, places], errors[:, places] = solved
        self._residuals[left] = math.nan
        # In a far wing the signal is so small a part of the complex response that KSP's errors may pass the target.
        sizes = self.problem.readout.sizes(self.sampling.apply(self.values))
        self._errors = np.maximum(errors @ self.sampling.gains / sizes, self.problem.target)
        self.handed_over = len(left)
        self._done = True

    def _share_done(self) -> float:
        """The share of the steps after which an error that falls geometrically from 1 would meet the tolerance."""
        if not self._convergence.history:
            return 0.0
        steps, error = self._convergence.history[-1][0], self._errors.max()
        needed = steps * math.log(self.problem.target) / math.log(min(max(error, TINY), 0.5))
        return min(self._steps / max(needed, 1.0), UNFINISHED)


def _saved_name(starts: Indices) -> str:
    """The recurrences of a group are saved under the numbers of their start vectors."""
    return "sweep/starts" + "".join(map(str, starts))
