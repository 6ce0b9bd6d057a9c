"""The complex-symmetric Lanczos recurrence A v_j = c_j v_(j−1) + a_j v_j + b_j v_(j+1), with unconjugated products.

Several recurrences share each pass over the matrix, and only two vectors of each are held. The steps themselves are
in kernels/lanczos.cpp.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Complexes, Flags, Indices, Numbers
from hpc_hops.kernels.library import native
from hpc_hops.runtime.task import Arrays, Saved, Slab
from hpc_hops.solvers.lanczos.layouts import InterleavedLayout, Layout
from hpc_hops.solvers.sources import Sources

A, B, C, SQUARE, NORM = range(5)  # What is recorded of a step, as in kernels/lanczos.hpp.
ON_TRACK = 1e-3  # The weights of the rows need a repeated |v|² to agree with the recorded one only this well.


class Lanczos:
    """One recurrence for each of the `starts`, which have vᵀv = 1 and lie on the rows of the `sources`. Collective.

    Each of the `readers` has a vector for each recurrence, on which its v_j are projected. `readings` records those
    projections, on the lines that the attribute `readers` numbers, after v_0ᵀv_j if the `layout` asks for that.
    `steps` records the coefficients, and `lengths` the steps that each recurrence has completed. `taken` is the number
    j of the current vector.
    """

    def __init__(
        self, sources: Sources, starts: Numbers, readers: Sequence[Numbers] = (), layout: Layout | None = None
    ) -> None:
        self.operator = sources.operator
        self.layout = layout or InterleavedLayout(self.operator, len(starts))
        self.count = len(starts)
        self.taken = 0
        self._rows = sources.rows
        self._starts = sources.local(starts)
        width = self.layout.width
        recorded = [starts, *readers] if self.layout.records_start else readers
        self.readers = range(len(recorded) - len(readers), len(recorded))
        packed = np.empty((len(recorded), self._starts.shape[1], 2 * width))
        for line, vectors in zip(packed, recorded, strict=True):
            line[:] = self.layout.packed(sources.local(vectors)).view(float).reshape(line.shape)
        self._sums = np.zeros((native.SUM_LINES + len(recorded), width), complex)
        self._kernel = native.Recurrence(self.layout.kernel, packed, self._rows.start, self._sums)
        if self.operator.comm.size > 1:
            self._kernel.exchange_ghosts = self.layout.ghosted.exchange
            self._kernel.sum_over_ranks = partial(self.operator.comm.Allreduce, MPI.IN_PLACE, self._sums)
        self.steps = np.zeros((0, width, NORM + 1), complex)
        self.readings = np.zeros((0, len(recorded), width), complex)
        self.lengths = np.zeros(width, np.int64)
        self._statuses = np.full(width, native.RUNNING, np.int64)
        self._make_room(64)
        self.kept: Complexes = np.zeros((0, self.count, 0), np.complex64)
        self.rewind()

    @property
    def running(self) -> Flags:
        return np.asarray(self._statuses[: self.count] == native.RUNNING)

    @property
    def broken(self) -> Flags:
        """Which recurrences have ended because vᵀv vanished, and not because their Krylov space was complete."""
        return np.asarray(self._statuses[: self.count] == native.BROKEN)

    def step(self, count: int) -> None:
        """Take this many steps, or fewer if all recurrences end."""
        stop = self.taken + count
        if stop >= len(self.steps):
            self._make_room(2 * stop)
        if self.running.any():
            self.taken = self._kernel.run(self.record, self.taken, stop)

    def rewind(self) -> None:
        """Go back to v_0 and keep the coefficients, for `repeat`."""
        self.taken = 0
        self.layout.start(self._rows, self._starts)
        self._measure(self._starts)

    def repeat(self, count: int) -> None:
        """Take steps whose coefficients are known."""
        self._kernel.repeat(self.record, self.taken, self.taken + count)
        self.taken += count

    def is_on_track(self) -> bool:
        """Whether the repeated vector is still the recorded one.

        Any other rounding, as on another kind of processor, is amplified by ten decades or more, because the
        coefficients no longer answer to it.
        """
        norms = self.operator.comm.allreduce(self._sums[1].real)
        known = self.taken < self.lengths
        return bool(np.allclose(norms[known], self.steps[self.taken, known, NORM].real, rtol=ON_TRACK))

    def keep(self, rows: Indices, steps: int, room: Complexes | None = None) -> None:
        """Store these local rows of the next so many vectors in `kept`, as steps × recurrences × rows.

        They are in single precision, in new memory or in the given `room`.
        """
        shape = steps, self.count, len(rows)
        self.kept = np.empty(shape, np.complex64) if room is None else room.reshape(shape)
        self._kernel.keep(self.kept, np.asarray(rows, np.int32), self.taken)

    def coordinates(self, index: int, points: Complexes, steps: int) -> Complexes:
        """The y with ψ(z) = Σ_j y_j v_j after so many steps of one recurrence, as steps × points. Not collective."""
        y = np.zeros((steps, len(points)), complex)
        native.solve_tridiagonal(self.record, index, points, y[: self.lengths[index]])
        return y

    def save(self, name: str) -> Arrays:
        """Only recurrences in the interleaved layout can be saved."""
        operator = self.operator
        state: dict[str, Numbers | Slab] = {
            "steps": self.steps,
            "readings": self.readings,
            "lengths": self.lengths,
            "ends": self._statuses,
            "taken": np.array([self.taken]),
        }
        for parity, array in enumerate(self.layout.arrays):
            state[f"vector{parity}"] = Slab(array[: operator.local_rows], operator.first_row, operator.rows)
        return {f"{name}/{key}": value for key, value in state.items()}

    def restore(self, saved: Saved, origins: Sequence[tuple[str, int]]) -> None:
        """`origins` has, for each recurrence, the name under which it was saved and its place among the others there.

        One that had taken fewer steps than the others has ended, so its vectors no longer matter.
        """
        rows, first = self.operator.local_rows, self.operator.first_row
        names = {name for name, _ in origins}
        self.taken = max(int(saved.read(f"{name}/taken")[0]) for name in names)
        self._make_room(max(saved.length(f"{name}/steps") for name in names))
        for name in names:
            here = [index for index, origin in enumerate(origins) if origin[0] == name]
            there = [origins[index][1] for index in here]
            for parity, array in enumerate(self.layout.arrays):
                array[:rows, here] = saved.read(f"{name}/vector{parity}", first, first + rows)[:, there]
            steps = saved.read(f"{name}/steps")
            self.steps[: len(steps), here] = steps[:, there]
            self.readings[: len(steps), :, here] = saved.read(f"{name}/readings")[:, : self.readings.shape[1], there]
            self.lengths[here] = saved.read(f"{name}/lengths")[there]
            self._statuses[here] = saved.read(f"{name}/ends")[there]
        self.keep(np.arange(0), 0)
        self._measure(self.layout.arrays[self.taken % 2][:rows].T)

    def destroy(self) -> None:
        """Destroy the layout. Whoever lends one to several runs in turn destroys it instead."""
        self.layout.destroy()

    def _make_room(self, capacity: int) -> None:
        more = max(capacity - len(self.steps), 0)
        self.steps = np.concatenate([self.steps, np.zeros((more, *self.steps.shape[1:]), complex)])
        self.readings = np.concatenate([self.readings, np.zeros((more, *self.readings.shape[1:]), complex)])
        self.record = native.Record(self.steps, self.readings, self.lengths, self._statuses)

    def _measure(self, vectors: Numbers) -> None:
        """Find this rank's part of vᵀv and |v|², which each step otherwise leaves for the next."""
        members = np.arange(self.layout.width) % self.count  # Spare places of a batch repeat the vectors.
        self._sums[0] = (vectors * vectors).sum(axis=1)[members]
        self._sums[1] = (vectors * vectors.conj()).real.sum(axis=1)[members]
