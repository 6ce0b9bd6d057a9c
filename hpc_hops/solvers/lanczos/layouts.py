"""The two ways in which Lanczos vectors can lie in memory. Each has its own product with the matrix, and no more."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.kernels.library import native
from hpc_hops.runtime.petsc import Ghosted
from hpc_hops.solvers.batch import BATCH_SIZE, BatchPair, batch_matrix, entries_of, pack_batch
from hpc_hops.solvers.interface import Problem

# With fewer rows on a rank, several runs of a few vectors cost more than one run of a whole batch.
FEWEST_ROWS = 3000


class Layout(ABC):
    """Two Lanczos vectors for each of `width` recurrences, and the kernel that works on them. Collective.

    Each of the two `arrays` has this rank's rows and then its ghost rows. `records_start` says whether the recurrences
    should record v_0ᵀv_j, which lets them go on through a near breakdown.
    """

    operator: Operator
    width: int
    records_start: bool
    arrays: list[Numbers]
    ghosted: Ghosted
    kernel: native.Layout

    @abstractmethod
    def packed(self, vectors: Numbers) -> Numbers:
        """One vector for each recurrence, laid out as in `arrays`."""

    @abstractmethod
    def shift_sites(self, shifts: Reals) -> None:
        """Shift the site energies, and any couplings that vary, by one line of `shifts` for each recurrence."""

    def start(self, rows: slice, vectors: Numbers) -> None:
        """Begin with these vectors, which are zero outside the `rows`."""
        for array in self.arrays:
            array[:] = 0
        self.arrays[0][rows] = self.packed(vectors)

    def destroy(self) -> None:
        self.ghosted.destroy()


class InterleavedLayout(Layout):
    """Up to three recurrences with one and the same matrix. It uses the operator's own entries, without a copy."""

    records_start = True

    def __init__(self, operator: Operator, width: int) -> None:
        self.operator = operator
        self.width = width
        self.arrays = [np.zeros((operator.local_rows + len(operator.ghosts), width), complex) for _ in range(2)]
        earlier_ghosts = int(np.searchsorted(operator.ghosts, operator.first_row))
        even, odd = self.arrays
        self.kernel = native.interleaved_layout(*operator.own, *operator.other, earlier_ghosts, even, odd)
        self.ghosted = Ghosted(self.arrays, operator.ghosts, operator.rows, operator.comm)

    def packed(self, vectors: Numbers) -> Complexes:
        return np.ascontiguousarray(vectors.T, complex)

    def shift_sites(self, shifts: Reals) -> None:
        self.operator.shift_sites(shifts[0])


class BatchLayout(Layout):
    """Up to eight recurrences, each with its own sample of the disorder. It holds a second copy of the entries."""

    width = BATCH_SIZE
    records_start = False  # It would slow every sample down, and the rare one that needs it is solved alone.

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.ghosted = BatchPair(operator)
        self.arrays = self.ghosted.arrays
        self._shifts = np.zeros((operator.varied.count, BATCH_SIZE))
        matrix = batch_matrix(operator, entries_of(operator), operator.diagonal)
        even, odd = self.arrays
        self.kernel = native.batch_layout(matrix, self._shifts, even, odd)

    def packed(self, vectors: Numbers) -> Reals:
        return pack_batch(vectors)

    def shift_sites(self, shifts: Reals) -> None:
        self._shifts[:] = pack_batch(self.operator.whole_shifts(shifts))[:, 0]


def vectors_per_run(problem: Problem, alike: bool) -> int:
    """How many vectors are best solved together. `alike` says that they all have the same shifts."""
    operator = problem.operator
    return native.MOST_INTERLEAVED if alike and operator.rows >= FEWEST_ROWS * operator.comm.size else BATCH_SIZE
