"""The complex-symmetric Lanczos recurrence A v_j = c_j v_(j−1) + a_j v_j + b_j v_(j+1), with unconjugated products.

Up to three start vectors share each pass over the matrix. A step costs one exchange of ghost rows and one reduction,
and only two vectors are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Complexes, Indices, Numbers, Reals
from hpc_hops.kernels.library import native
from hpc_hops.runtime.petsc import Ghosted
from hpc_hops.runtime.slab import Arrays, Saved, Slab
from hpc_hops.solvers.sources import Sources

# The fields of a step, as in kernels/lanczos.cpp: the three coefficients, vᵀv and |v|².
A, B, C, SQUARE, NORM = range(5)
RUNNING, BROKEN, SUMS = native.RUNNING, native.BROKEN, native.SUMS
FIRST_ROOM = 64  # Steps. The room doubles whenever it runs out.
AMPLIFICATION = 10.0  # |ψ| over |v_0ᵀψ|, generously.
SLIP = 4e-16  # The rounding error of one step, relative to its terms: about two units in the last place.
ON_TRACK = 1e-3  # How far a repeated |v|² may differ from the recorded one. The weights need no more.


@dataclass(frozen=True, eq=False)
class Solution:
    """At each point z, for the unit start vector v_0 and ψ = (z − A)⁻¹v_0: `own` = v_0ᵀψ, `read` = readerᵀψ by reader,
    the `residual` |v_0 − (z − A)ψ|, and the `rounding` error of `own`. `squared` says that `own` converges as the
    square of the residual."""

    own: Complexes
    read: Complexes
    residual: Reals
    rounding: Reals
    squared: bool


def least_pivot(a: Complexes, b: Reals) -> float:
    """What stands in for a pivot of zero in the fraction with these coefficients."""
    return 1e-30 * max(float(abs(a[0]) + b[0]), 1e-20)


class Lanczos:
    """K recurrences from `starts`, which have vᵀv = 1 and lie as the `sources` do. Collective on their ranks.

    The projections of each vector on its start and on its own in each of the `readers` are recorded.
    """

    def __init__(self, sources: Sources, starts: Numbers, readers: Sequence[Numbers] = ()) -> None:
        operator = self.operator = sources.operator
        self.starts, self._filled = starts, sources.rows
        count, rows = len(starts), operator.local_rows
        # Checkpoints of absorption have a line for a reader even where there is none.
        lines = [starts, *(readers if len(readers) or sources.cooled else [0 * starts])]
        self._readers = np.array([sources.local(line).T for line in lines], complex, order="C")
        self._arrays = [np.zeros((rows + len(operator.ghosts), count), complex) for _ in range(2)]
        self._ghosted = Ghosted(self._arrays, operator.ghosts, operator.rows, operator.comm)
        self._sums = np.zeros((SUMS + len(lines), count), complex)
        self.steps = np.zeros((FIRST_ROOM, count, NORM + 1), complex)
        self.readings = np.zeros((FIRST_ROOM, len(lines), count), complex)
        self.lengths, self.ends = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.taken = 0
        self.kept: Complexes = np.zeros((0, 0, count), np.complex64)
        self._kept_rows: Indices = np.zeros(0, np.int64)
        self._kernel = self._bind()
        self.rewind()

    @property
    def vector(self) -> Complexes:
        """The rank's rows of the current vector, v_j with j = `taken`, as rows × K."""
        return self._arrays[self.taken % 2][: self.operator.local_rows]

    @property
    def running(self) -> bool:
        return bool(np.any(self.ends == RUNNING))

    def keep(self, rows: Indices, steps: int) -> None:
        """Have `kept` hold these local rows of the first so many vectors, as they are made."""
        self.kept, self._kept_rows = np.empty((steps, len(rows), len(self.starts)), np.complex64), rows

    def rewind(self) -> None:
        """Go back to v_0 and keep the coefficients, for `repeat`."""
        self.taken = 0
        for array in self._arrays:
            array[:] = 0
        self.vector[self._filled] = self._readers[0]
        self._measure(self._readers[0])

    def step(self, count: int) -> None:
        """Take this many steps, or fewer if all recurrences end."""
        while self.taken + count + 2 > len(self.steps):
            self.steps = np.concatenate([self.steps, np.zeros_like(self.steps)])
            self.readings = np.concatenate([self.readings, np.zeros_like(self.readings)])
            self._kernel = self._bind()
        comm, sums, kernel = self.operator.comm, self._sums, self._kernel
        for j in range(self.taken, self.taken + count):
            if j < len(self.kept):
                self.kept[j] = self.vector.take(self._kept_rows, axis=0)
            self._multiply(j)
            kernel.read(j)
            if comm.size > 1:
                comm.Allreduce(MPI.IN_PLACE, sums)
            self.readings[j] = sums[SUMS:]
            running = kernel.coefficients(j)
            kernel.update(j)
            self.taken += 1
            if not running:
                break

    def repeat(self) -> None:
        """Take a step whose coefficients are known. It needs no reduction."""
        self._multiply(self.taken)
        self._kernel.update(self.taken)
        self.taken += 1

    def is_on_track(self) -> bool:
        """Whether the repeated vector is still the recorded one. Any other rounding, as on another kind of processor,
        is amplified by ten decades or more, because the coefficients no longer answer to it."""
        norms = self.operator.comm.allreduce(self._sums[1].real)
        known = self.taken < self.lengths
        return bool(np.allclose(norms[known], self.steps[self.taken, known, NORM].real, rtol=ON_TRACK))

    def solve(self, start: int, points: Complexes, tolerance: float) -> Solution:
        """One recurrence's solution at the points z, counted from the origin of A. Not collective.

        v_0ᵀψ is y_0, which converges as the square of the residual, but rests on v_0ᵀv_j = 0. If a near breakdown may
        have spoilt that by more than `tolerance`, the recorded v_0ᵀv_j are used, which are right whatever happened.
        """
        length = int(self.lengths[start])
        a, b, links, tiny = self._fraction(start, length)
        norms = self.steps[: length + 1, start, NORM].real
        slips = SLIP * np.sqrt(norms[:-1]) * (np.abs(a) + b + np.abs(self.steps[:length, start, C]))

        def evaluate(line: int, roundings: Reals) -> tuple[Complexes, Complexes, Reals, Reals]:
            (first, read), (last, noise) = np.empty((2, len(points)), complex), np.empty((2, len(points)))
            readings = np.ascontiguousarray(self.readings[:length, line, start])
            native.fraction(a, b, links, tiny, readings, roundings, points, first, read, last, noise)
            return first, read, last, noise

        roundings = slips * np.sqrt(norms[:-1]) * np.minimum(1 + np.abs(a) / b, norms[:-1])
        own, read, last, rounding = evaluate(min(len(self._readers) - 1, 1), roundings)
        read = np.array([read, *(evaluate(line, slips)[1] for line in range(2, len(self._readers)))])
        squared = bool(rounding.sum() <= tolerance * np.abs(own.imag).sum())
        if not squared:
            _, own, _, squares = evaluate(0, slips**2)
            rounding = AMPLIFICATION * np.abs(own) * np.sqrt(squares)
        # The newest vector is measured only with the next step; until then its predecessor stands in.
        return Solution(own, read, np.sqrt(last * norms[-1 if self.ends[start] else -2]), rounding, squared)

    def coordinates(self, start: int, points: Complexes, length: int) -> Complexes:
        """The y with ψ(z) = Σ_j y_j v_j after at most `length` steps, as steps × points. Not collective."""
        length = min(length, int(self.lengths[start]))
        y = np.empty((length, len(points)), complex)
        native.fraction_solutions(*self._fraction(start, length), points, y)
        return y

    def save(self, name: str) -> Arrays:
        rows, first, total = self.operator.local_rows, self.operator.first_row, self.operator.rows
        vectors = {f"{name}/vector{i}": Slab(array[:rows], first, total) for i, array in enumerate(self._arrays)}
        small = {"steps": self.steps, "readings": self.readings, "lengths": self.lengths, "ends": self.ends}
        return vectors | {f"{name}/{key}": value for key, value in (small | {"taken": np.array([self.taken])}).items()}

    def restore(self, saved: Saved, places: Sequence[tuple[str, int]]) -> None:
        """Each recurrence from the name under which it was saved, and its place among the others there.

        One that had taken fewer steps than the others has ended, so its vectors no longer matter.
        """
        rows, first = self.operator.local_rows, self.operator.first_row
        names = {name for name, _ in places}
        self.taken = max(int(saved.read(f"{name}/taken")[0]) for name in names)
        room = max(saved.length(f"{name}/steps") for name in names)
        self.steps, self.readings = (np.zeros((room, *each.shape[1:]), complex) for each in (self.steps, self.readings))
        for name in names:
            mine, theirs = np.array([(own, place) for own, (its, place) in enumerate(places) if its == name]).T
            for i, array in enumerate(self._arrays):
                array[:rows, mine] = saved.read(f"{name}/vector{i}", first, first + rows)[:, theirs]
            steps, readings = saved.read(f"{name}/steps"), saved.read(f"{name}/readings")
            self.steps[: len(steps), mine], self.readings[: len(steps), :, mine] = (
                steps[:, theirs],
                readings[..., theirs],
            )
            self.lengths[mine], self.ends[mine] = (saved.read(f"{name}/{key}")[theirs] for key in ("lengths", "ends"))
        self.keep(self._kept_rows[:0], 0)
        self._measure(self.vector)
        self._kernel = self._bind()

    def destroy(self) -> None:
        self._arrays = []
        self.keep(self._kept_rows[:0], 0)
        vars(self).pop("_kernel", None)  # It holds the vectors too.
        self._ghosted.destroy()

    def _bind(self) -> native.Recurrence:
        operator, (even, odd) = self.operator, self._arrays
        matrix = (*operator.own, *operator.other, int(np.searchsorted(operator.ghosts, operator.first_row)))
        records = self.steps, self._sums, self.lengths, self.ends
        return native.Recurrence(*matrix, even, odd, self._filled.start, self._readers, *records)

    def _multiply(self, j: int) -> None:
        self._ghosted.exchange(j % 2)
        self._kernel.multiply(j)

    def _measure(self, rows: Complexes) -> None:
        self._sums[0], self._sums[1] = (rows * rows).sum(axis=0), (np.abs(rows) ** 2).sum(axis=0)

    def _fraction(self, start: int, length: int) -> tuple[Complexes, Reals, Complexes, float]:
        steps = self.steps[: length + 1, start]
        a, b = steps[:-1, A].copy(), steps[:-1, B].real.copy()
        return a, b, b * steps[1:, C], least_pivot(a, b)
