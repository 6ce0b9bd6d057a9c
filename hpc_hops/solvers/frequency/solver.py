"""The `frequency` solver: one linear system for each frequency, shared out among the groups."""

from __future__ import annotations

import math
import time
from functools import partial

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Indices, Reals
from hpc_hops.runtime.groups import in_each_group
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.stop import deadline
from hpc_hops.runtime.task import Arrays, Saved
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.frequency.point import Point, PointSolver
from hpc_hops.solvers.interface import Problem, Response

# Errors are first held against the modulus of the response, whose sum is a few times that of its real part.
FIRST_SHARE = 0.3
PASSES = 3  # The points are gone through at most so many times. The second nearly always ends it.
SHORTEST_ROUND = 0.05  # Groups that met after fewer seconds would mostly wait for each other.
UNKNOWN_SUM = 1e-3  # A point that another solver hands over is solved to this share of the tolerance.


class FrequencySolver:
    """The `Solver` that finds G(z) at each point of `broadening.sampling` by KSP.

    Each group walks along its own run of neighbouring points. The groups meet after every slice of time, and one that
    has run out takes over half of the longest run left. The size of a signal is known only at the end, so points whose
    error then turns out too large are solved again.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        window = problem.window if problem.spectrum.common else math.inf
        self.rule = sampling(problem.spectrum, problem.tolerance, window)
        signals, points = len(problem.readout.names), len(self.rule.points)
        self._values: Complexes = np.zeros((signals, points), dtype=complex)
        self._errors: Reals = np.zeros((signals, points))
        self._residuals: Reals = np.zeros(points)
        self._pending: Flags = np.ones(points, dtype=bool)
        self._allowed: Reals = np.full(signals, np.inf)
        self._passes = self._iterations = 0
        self._rescaled = False
        self._queues: list[Indices] = []
        self._round = SHORTEST_ROUND
        self._relative = FIRST_SHARE * problem.target / self.rule.spread(np.ones(points)).max()
        self._solver = PointSolver(problem)

    def advance(self, seconds: float) -> float:
        groups, end = self.problem.groups, time.monotonic() + seconds
        while self._pending.any():
            self._share_out()
            began = time.monotonic()
            length = end - began if groups.count == 1 else min(end - began, self._round)
            before = self._pending.sum()
            for solved, iterations, rescaled in in_each_group(groups, partial(self._work, length)):
                self._iterations += iterations
                self._rescaled |= rescaled
                for index, point in solved.items():
                    self._values[:, index] = point.values
                    self._errors[:, index] = point.errors
                    self._residuals[index] = point.residual
                    self._pending[index] = False
            # Rounds shorten towards the end, so that no group waits long for the others.
            left = self._pending.sum()
            self._round = max(SHORTEST_ROUND, (time.monotonic() - began) * min(2.0, left / (before - left) / 3))
            if not left:
                self._reopen()
            if groups.world.bcast(time.monotonic() >= end):
                break
        return 1 - float(self._pending.mean())

    def response(self) -> Response:
        values = self.rule.apply(self._values)
        sizes = self.problem.readout.sizes(values)
        errors = {
            "solver": self.rule.spread(self._errors).sum(axis=1) / sizes,
            "transform": self.rule.error(self._values).sum(axis=1) / sizes,
        }
        return Response(
            values,
            errors,
            residuals=self.rule.largest(self._residuals),
            counts={"iterations": self._iterations, "points": len(self.rule.points), "rescaled": float(self._rescaled)},
            edges=self.rule.edges(self._values) if self.rule.edge_weights else None,
        )

    def save(self) -> Arrays:
        return {
            "values": self._values,
            "errors": self._errors,
            "residuals": self._residuals,
            "pending": self._pending.astype(np.int8),
            "allowed": self._allowed,
            "counters": np.array([self._passes, self._iterations]),
        }

    def restore(self, saved: Saved) -> None:
        self._values, self._errors, self._residuals, self._allowed = (
            np.array(saved.read(name)) for name in ("values", "errors", "residuals", "allowed")
        )
        self._pending = saved.read("pending").astype(bool)
        self._passes, self._iterations = map(int, saved.read("counters"))

    def destroy(self) -> None:
        self._solver.destroy()

    def _share_out(self) -> None:
        self._queues = [queue[self._pending[queue]] for queue in self._queues]
        if not any(map(len, self._queues)):
            self._queues = np.array_split(np.flatnonzero(self._pending), self.problem.groups.count)
        for group, queue in enumerate(self._queues):
            if not len(queue):
                longest = int(np.argmax([len(other) for other in self._queues]))
                self._queues[longest], self._queues[group] = np.array_split(self._queues[longest], 2)

    def _work(self, seconds: float) -> tuple[dict[int, Point], int, bool]:
        """Solve this group's points for about so long. Also returns the iterations, and whether A was rescaled."""
        groups, late = self.problem.groups, deadline(seconds)
        before = self._solver.system.iterations
        solved = {}
        for index in self._queues[groups.index]:
            solved[int(index)] = self._solver.solve(complex(self.rule.points[index]), self._relative, self._allowed)
            if groups.comm.bcast(late()):
                break
        return solved, self._solver.system.iterations - before, self._solver.system.rescaled

    def _reopen(self) -> None:
        """After a pass over the points, mark those that keep a signal from its tolerance."""
        self._passes += 1
        response = self.response()
        missed = response.errors["solver"] > self.problem.target
        if self._passes < PASSES and missed.any():
            budgets = self.problem.target * self.problem.readout.sizes(response.values)
            self._allowed = np.where(missed, budgets / 2 / self.rule.spread(np.ones(len(self._pending))).sum(), np.inf)
            self._pending = np.asarray((self._errors > self._allowed[:, None]).any(axis=0))
        self._pending, self._allowed = self.problem.groups.world.bcast((self._pending, self._allowed))


def solve_points(problem: Problem, points: Complexes) -> tuple[Complexes, Reals]:
    """The responses at complex absolute energies, without broadening, and their absolute errors (signals × points).

    Nothing is known here of the sum that the values will enter, so they are made far more exact than the tolerance.
    Collective on the group alone.
    """
    values = np.zeros((len(problem.readout.names), len(points)), dtype=complex)
    errors = np.zeros(values.shape)
    no_limit = np.full(len(values), np.inf)
    with destroying(PointSolver(problem)) as solver:
        for index in np.argsort(np.real(points)):
            point = solver.solve(points[index], UNKNOWN_SUM * problem.target, no_limit)
            values[:, index] = point.values
            errors[:, index] = point.errors
    return values, errors
