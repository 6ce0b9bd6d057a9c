"""The complex-symmetric Lanczos recurrence A v_j = c_j v_(j−1) + a_j v_j + b_j v_(j+1), with unconjugated products.

Up to three start vectors share each pass over the matrix. A step costs one exchange of ghost rows and one reduction,
and only two vectors are kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.hierarchy.operator import Operator
from hpc_hops.kernels.library import Record, bind, call
from hpc_hops.parallel.slab import Arrays, Saved, Slab

# The fields of a step, as in kernels/lanczos.cpp: the three coefficients, vᵀv and |v|².
A, B, C, SQUARE, NORM = range(5)
RUNNING, COMPLETE, BROKEN = range(3)
SUMS = 5
AMPLIFICATION = 10.0  # |ψ| over |v_0ᵀψ|, generously.


@dataclass(frozen=True, eq=False)
class Solution:
    """At each point z, for the unit start vector v_0 and ψ = (z − A)⁻¹v_0: `own` = v_0ᵀψ, `read` = readerᵀψ, the
    `residual` |v_0 − (z − A)ψ|, and the `rounding` error of `own`. `squared` says that `own` converges as the
    square of the residual."""

    own: np.ndarray
    read: np.ndarray
    residual: np.ndarray
    rounding: np.ndarray
    squared: bool


class Lanczos:
    """K recurrences from the unit vectors `starts` (K × N) on the rows with k = 0. Collective on the operator's ranks.

    The projections of each vector on its start and on its site vector in `readers` (K × N) are recorded.
    """

    def __init__(self, operator: Operator, starts: np.ndarray, readers: np.ndarray | None = None) -> None:
        self.operator, self.starts = operator, starts
        self._readers = np.array([starts.T, (0 * starts if readers is None else readers).T], order="C")
        count, rows = len(starts), operator.local_rows
        sizes = (rows * count, operator.rows * count)
        self._arrays = [np.zeros((rows + len(operator.ghosts), count), complex) for _ in range(2)]
        self._vectors = [
            PETSc.Vec().createGhostWithArray(operator.ghosts, array.ravel(), sizes, bsize=count, comm=operator.comm)
            for array in self._arrays
        ]
        earlier = int(np.searchsorted(operator.ghosts, operator.first_row))
        self._matrix = Record(rows, operator.own[0].itemsize, count, earlier, *operator.own, *operator.other)
        self._sums = np.zeros((SUMS + 2, count), complex)
        self.steps = np.zeros((64, count, 5), complex)
        self.readings = np.zeros((64, 2, count), complex)
        self.lengths, self.ends = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.taken = 0
        self.rewind()

    @property
    def vector(self) -> np.ndarray:
        """The rank's rows of the current vector, v_j with j = `taken`, as rows × K."""
        return self._arrays[self.taken % 2][: self.operator.local_rows]

    @property
    def running(self) -> bool:
        return bool(np.any(self.ends == RUNNING))

    def rewind(self) -> None:
        """Go back to v_0 and keep the coefficients, for `repeat`."""
        self.taken = 0
        for array in self._arrays:
            array[:] = 0
        if self.operator.ground.stop:
            self.vector[self.operator.ground] = self.starts.T
        self._measure(self.vector[self.operator.ground])

    def step(self, count: int) -> None:
        """Take this many steps, or fewer if all recurrences end."""
        while self.taken + count + 2 > len(self.steps):
            self.steps = np.concatenate([self.steps, np.zeros_like(self.steps)])
            self.readings = np.concatenate([self.readings, np.zeros_like(self.readings)])
        self._bind()
        comm, sums, ground = self.operator.comm, self._sums, self.operator.ground
        finish = bind("lanczos_coefficients", len(self.starts), self.steps, sums, self.lengths, self.ends)
        blocks = (array[ground] for array in self._arrays)
        read = bind("lanczos_read", ground.stop - ground.start, len(self.starts), self._readers, *blocks, sums[SUMS:])
        for j in range(self.taken, self.taken + count):
            self._multiply(j)
            read(j)
            if comm.size > 1:
                comm.Allreduce(MPI.IN_PLACE, sums)
            self.readings[j] = sums[SUMS:]
            running = finish(j)
            self._kernels[j % 2][1](j)
            self.taken += 1
            if not running:
                break

    def repeat(self) -> None:
        """Take a step whose coefficients are known. It needs no reduction."""
        self._multiply(self.taken)
        self._kernels[self.taken % 2][1](self.taken)
        self.taken += 1

    def is_on_track(self) -> bool:
        """Whether the repeated vector is still the recorded one. Any other rounding, as on another kind of processor,
        is amplified by ten decades or more, because the coefficients no longer answer to it."""
        norms = self.operator.comm.allreduce(self._sums[1].real)
        known = self.taken < self.lengths
        return bool(np.allclose(norms[known], self.steps[self.taken, known, NORM].real, rtol=1e-3))

    def solve(self, start: int, points: np.ndarray, tolerance: float) -> Solution:
        """One recurrence's solution at the points z, counted from the origin of A. Not collective.

        v_0ᵀψ is y_0, which converges as the square of the residual, but rests on v_0ᵀv_j = 0. If a near breakdown may
        have spoilt that by more than `tolerance`, the recorded v_0ᵀv_j are used, which are right whatever happened.
        """
        length = int(self.lengths[start])
        a, b, links, tiny = self._fraction(start, length)
        norms = self.steps[: length + 1, start, NORM].real
        slips = 4e-16 * np.sqrt(norms[:-1]) * (np.abs(a) + b + np.abs(self.steps[:length, start, C]))

        def evaluate(line: int, roundings: np.ndarray) -> tuple[np.ndarray, ...]:
            outputs = (*np.empty((2, len(points)), complex), *np.empty((2, len(points))))
            readings = np.ascontiguousarray(self.readings[:length, line, start])
            call("fraction", length, a, b, links, readings, roundings, tiny, points, len(points), *outputs)
            return outputs

        own, read, last, rounding = evaluate(1, slips * np.sqrt(norms[:-1]) * np.minimum(1 + np.abs(a) / b, norms[:-1]))
        squared = bool(rounding.sum() <= tolerance * np.abs(own.imag).sum())
        if not squared:
            _, own, _, squares = evaluate(0, slips**2)
            rounding = AMPLIFICATION * np.abs(own) * np.sqrt(squares)
        # The newest vector is measured only with the next step; until then its predecessor stands in.
        return Solution(own, read, np.sqrt(last * norms[-1 if self.ends[start] else -2]), rounding, squared)

    def coordinates(self, start: int, points: np.ndarray, length: int) -> np.ndarray:
        """The y with ψ(z) = Σ_j y_j v_j after at most `length` steps, as steps × points. Not collective."""
        length = min(length, int(self.lengths[start]))
        y = np.empty((length, len(points)), complex)
        call("fraction_solutions", length, *self._fraction(start, length), points, len(points), y)
        return y

    def save(self, name: str) -> Arrays:
        rows, first, total = self.operator.local_rows, self.operator.first_row, self.operator.rows
        vectors = {f"{name}/vector{i}": Slab(array[:rows], first, total) for i, array in enumerate(self._arrays)}
        small = {"steps": self.steps, "readings": self.readings, "lengths": self.lengths, "ends": self.ends}
        return vectors | {f"{name}/{key}": value for key, value in (small | {"taken": np.array([self.taken])}).items()}

    def restore(self, saved: Saved, name: str) -> None:
        rows, first = self.operator.local_rows, self.operator.first_row
        for i, array in enumerate(self._arrays):
            array[:rows] = saved.read(f"{name}/vector{i}", first, first + rows)
        self.steps, self.readings = saved.read(f"{name}/steps"), saved.read(f"{name}/readings")
        self.lengths, self.ends = saved.read(f"{name}/lengths"), saved.read(f"{name}/ends")
        self.taken = int(saved.read(f"{name}/taken")[0])
        self._measure(self.vector)
        self._bind()

    def destroy(self) -> None:
        self._arrays = []
        for vector in self._vectors:
            vector.destroy()

    def _bind(self) -> None:
        self._kernels = [
            [bind(f"lanczos_{name}", self._matrix, self.steps, v, u, self._sums) for name in ("multiply", "update")]
            for v, u in (self._arrays, self._arrays[::-1])
        ]

    def _multiply(self, j: int) -> None:
        if self.operator.comm.size > 1:
            self._vectors[j % 2].ghostUpdate()
        self._kernels[j % 2][0](j)

    def _measure(self, rows: np.ndarray) -> None:
        self._sums[0], self._sums[1] = (rows * rows).sum(axis=0), (np.abs(rows) ** 2).sum(axis=0)

    def _fraction(self, start: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        steps = self.steps[: length + 1, start]
        a, b = steps[:-1, A].copy(), steps[:-1, B].real.copy()
        return a, b, b * steps[1:, C], 1e-30 * max(float(abs(a[0]) + b[0]), 1e-20)
