"""A batch of eight vectors, laid out so that they go through the processor's vector registers together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpc_hops.arrays import Complexes, Int64s, Keys, Numbers, Reals
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.kernels.library import native
from hpc_hops.runtime.petsc import Ghosted

BATCH_SIZE = native.BATCH_SIZE
CACHE_LINE = 64  # Rows begin at multiples of so many bytes, because one that straddles cache lines costs a third more.

Entries = tuple[Int64s, Keys, Numbers]  # The offsets, columns and values of a CSR block.


class BatchPair(Ghosted):
    """Two packed batches, as `arrays` that have this rank's rows and then its ghost rows. Collective."""

    def __init__(self, operator: Operator) -> None:
        self.arrays = [zero_batch(operator.local_rows + len(operator.ghosts)) for _ in range(2)]
        lines: list[Complexes] = [array.reshape(len(array), 2 * BATCH_SIZE).view(complex) for array in self.arrays]
        super().__init__(lines, operator.ghosts, operator.rows, operator.comm)


def zero_batch(rows: int) -> Reals:
    """A packed batch of zero vectors."""
    room = np.zeros(rows * BATCH_SIZE * 2 + CACHE_LINE // 8)
    first = -room.ctypes.data % CACHE_LINE // 8
    return room[first : first + rows * BATCH_SIZE * 2].reshape(rows, 2, BATCH_SIZE)


def pack_batch(vectors: Numbers) -> Reals:
    """Pack up to eight vectors as rows × 2 × 8, with the real parts first. Spare places repeat the vectors."""
    full = vectors[np.arange(BATCH_SIZE) % len(vectors)].T
    packed = np.empty((len(full), 2, BATCH_SIZE))
    packed[:, 0] = full.real
    packed[:, 1] = full.imag
    return packed


def unpack_batch(packed: Reals) -> Complexes:
    """The vectors of a packed batch, one to a line."""
    return np.asarray(packed[:, 0].T + 1j * packed[:, 1].T)


def entries_of(operator: Operator) -> list[Entries]:
    """The entries off the diagonal, as two CSR blocks: the real ones, which cost half as much, and the others.

    They have the values with which they were assembled, whatever shifts the operator has been given since.
    """
    count, blocks = operator.local_rows, (operator.own, operator.other)
    rows = np.concatenate([np.repeat(np.arange(count, dtype=np.uint32), np.diff(block[0])) for block in blocks])
    columns = np.concatenate([operator.own[1], operator.other[1] + count]).astype(np.uint32)
    values = np.concatenate([block[2] for block in blocks])
    values[operator.varied.places] = operator.varied.values
    split: list[Entries] = []
    for real in (True, False):
        chosen = np.flatnonzero((rows != columns) & ((values.imag == 0) == real))
        chosen = chosen[np.argsort(rows[chosen], kind="stable")]
        offsets = np.concatenate([[0], np.cumsum(np.bincount(rows[chosen], minlength=count))]).astype(np.int64)
        split.append((offsets, columns[chosen], (values.real if real else values)[chosen]))
    return split


def batch_matrix(operator: Operator, entries: Sequence[Entries], diagonal: Complexes) -> native.BatchMatrix:
    """The kernels' matrix, from `entries_of` the operator and the couplings that differ between samples."""
    varied, (offsets, columns, _) = operator.varied, operator.own
    bounds = np.searchsorted(varied.places, offsets) if len(varied.places) else np.zeros(0)
    shifted = bounds.astype(np.int64), columns[varied.places].astype(np.uint32), varied.shifts
    (real, others), ghosts = entries, len(operator.ghosts)
    return native.BatchMatrix(*real, *others, *shifted, diagonal, operator.row_sites, ghosts, varied.count)
