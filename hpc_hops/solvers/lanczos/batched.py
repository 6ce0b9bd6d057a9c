"""The sweep for eight samples of the disorder at a time, which share each pass over the matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Flags, Reals
from hpc_hops.kernels.library import native
from hpc_hops.runtime.stop import give_way
from hpc_hops.solvers.batch import LANES, Pair, abreast, entries_of, shifts_abreast, varied_entries
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.progress import FINEST, FIRST_CHECK, ROUGH, ROUNDING_LIMIT, doubted, is_idle, most_steps
from hpc_hops.solvers.lanczos.starts import Starts
from hpc_hops.solvers.sources import Sources

CHECK_RATIO = 1.15  # A look costs about one step here, so it comes sooner than in the sweep of one sample.


@dataclass(frozen=True, eq=False)
class Batch:
    """For each sample: the `values` at the points (S × P), the absolute `errors` Σ|δS| that they leave in the signals,
    and whether it has `failed`, and must be solved another way. All took `steps` products for each start vector.

    In emission each sample has its line of `equilibria`, and the absolute errors of its `cooling` (2 × S).
    """

    values: Complexes
    errors: Reals
    failed: Flags
    steps: int
    equilibria: Reals | None = None
    cooling: Reals | None = None


def next_check(steps: int) -> int:
    """The step of the look that follows one at so many."""
    return max(steps + FIRST_CHECK // 2, FIRST_CHECK, round(steps * CHECK_RATIO))


class Recurrences:
    """Eight of them, each read on so many `lines` at the points of the rule. Collective on the operator's ranks.

    Holds two vectors of 128 bytes a row and a second copy of the entries.
    """

    def __init__(self, problem: Problem, rule: Sampling, lines: int) -> None:
        operator = problem.operator
        self._problem, self._comm, self._lines = problem, operator.comm, lines
        self._pair = Pair(operator)
        self._sums = np.zeros((native.LANE_READINGS + 2 * (lines - 1), LANES))
        self._points = np.ascontiguousarray(rule.points - operator.origin)
        ground = operator.ground
        rows = operator.diagonal, operator.row_sites, problem.readout.starts.shape[1], ground.start
        check = self._points, *rule.watched()
        (real_offsets, real_columns, real_values), (offsets, columns, values) = entries_of(operator)
        even, odd = self._pair.arrays
        entries = real_offsets, real_columns, real_values, offsets, columns, values
        self._kernel = native.Lanes(*entries, *rows, ground.stop - ground.start, even, odd, self._sums, *check)
        self._kernel.vary(*varied_entries(operator))

    def destroy(self) -> None:
        vars(self).pop("_kernel", None)
        self._pair.destroy()

    def run(self, first: int, stop: int) -> None:
        kernel, comm, parts = self._kernel, self._comm, np.split(self._sums, [native.LANE_SQUARE])
        if comm.size == 1:
            kernel.run(stop - first)
            return
        for step in range(first, stop):
            self._pair.exchange(step % 2)
            kernel.multiply()
            comm.Allreduce(MPI.IN_PLACE, parts[0])
            kernel.update()
            comm.Allreduce(MPI.IN_PLACE, parts[1])
            kernel.advance()


class Lanes(Recurrences):
    """The signals of the problem, for a sample in each."""

    def __init__(self, problem: Problem, rule: Sampling) -> None:
        self._starts, self._gain = Starts.of(problem.sources), float(rule.gains().max())
        super().__init__(problem, rule, 1 + int(self._starts.crossed.sum()))

    def solve(self, shifts: Reals, weights: Reals, sizes: Reals, cooled: Sequence[Sources] = ()) -> Batch:
        """At most eight lines of `shifts`, each times its weight. Errors are held against the `sizes` of the average.

        A sample's values do not depend on the others of its batch, since each lane is read when it has converged.
        In emission each sample has `cooled` vectors of its own.
        """
        starts, count = self._starts, len(shifts)
        by_site = shifts_abreast(shifts, self._problem.operator)
        values = np.zeros((LANES, len(sizes), len(self._points)), complex)
        errors, steps = np.zeros((LANES, len(sizes))), 0
        # Cooling turns a probe that was a multiple of its start vector into the same multiple.
        each = [Starts.of(sources, starts.crossed) for sources in cooled] or [starts]
        selected = np.eye(len(sizes))[:, starts.crossed]
        for start in range(len(starts.norms)):
            self._start(by_site, each, start, bool(cooled))
            shares = np.array([own.norms[start] * np.column_stack([own.along[:, start], selected]) for own in each])
            shares = shares[np.arange(LANES) % len(each)] * np.resize(weights, LANES)[:, None, None]
            lines, left, taken = self._converge(np.abs(shares), sizes / len(starts.norms))
            values += 1j * shares @ lines
            errors += left
            steps = max(steps, taken)
        tolerated = ROUGH if steps > self._problem.patience else max(self._problem.tolerance, ROUNDING_LIMIT)
        failed = ~np.all(errors <= tolerated * sizes, axis=1)
        return Batch(values[:count], errors[:count], failed[:count], steps)

    def _start(self, by_site: Reals, each: Sequence[Starts], start: int, cooled: bool) -> None:
        units, readers = (
            np.array(part) for part in zip(*((s.units[start], s.readers[:, start]) for s in each), strict=True)
        )
        if cooled:
            self._kernel.start_from(by_site, abreast(units), abreast(readers.reshape(len(each), -1)))
        else:
            self._kernel.start(by_site, units[0], readers[0])

    def _converge(self, shares: Reals, sizes: Reals) -> tuple[Complexes, Reals, int]:
        """Each lane's lines and errors, and the steps. `shares` (lanes × S × lines) turn lines into signals."""
        problem, wanted = self._problem, max(self._problem.target, FINEST) * sizes
        lines, now = np.zeros((2, LANES, self._lines, len(self._points)), complex)
        errors, open_lanes = np.full((LANES, len(sizes)), math.inf), np.ones(LANES, bool)
        changes, doubts = np.empty((self._lines, LANES)), np.empty((3, LANES))
        # Over so short a stretch the change is a smaller part of what remains, the more so for a reader.
        reach, margins = shares.sum(axis=2) * self._gain, np.append(1.0, np.full(self._lines - 1, 2.0))
        steps, limit, checks = 0, most_steps(problem.operator.rows), []
        while open_lanes.any() and steps < limit:
            give_way(self._comm)
            self.run(steps, steps := next_check(steps))
            self._kernel.look(changes, doubts)
            rounding, response, unsolved = doubts[:, :, None] * reach
            change = np.maximum(
                np.einsum("lb,l,bsl->bs", changes, margins, shares), doubted(unsolved, response + TINY, problem.window)
            )
            ended = open_lanes & ~np.any(change > np.maximum(wanted, rounding), axis=1)
            checks.append((steps, float(np.nan_to_num((change / sizes)[open_lanes].max(), nan=math.inf))))
            ended |= open_lanes & (steps > problem.patience and is_idle(checks))
            if self._comm.size > 1:
                ended = self._comm.bcast(ended)
            if ended.any():
                self._kernel.read(now)
                lines[ended], errors[ended] = now[ended], (change + rounding)[ended]
                open_lanes &= ~ended
        return lines, errors, steps
