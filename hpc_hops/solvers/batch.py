"""Eight vectors abreast, as the kernels in lanes take them, and the entries of A that act on them."""

from __future__ import annotations

import numpy as np

from hpc_hops.arrays import Complexes, Int64s, Keys, Numbers, Reals
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.kernels.library import native
from hpc_hops.runtime.petsc import Ghosted

LANES = native.LANES
CACHE_LINE = 64  # Bytes. A row that straddles lines costs a third more.


class Pair(Ghosted):
    """Two `arrays` of the rank's rows and then its ghosts, each row with 2 × LANES numbers. Collective."""

    def __init__(self, operator: Operator) -> None:
        self.arrays = [aligned(operator.local_rows + len(operator.ghosts)) for _ in range(2)]
        lines: list[Complexes] = [array.reshape(len(array), 2 * LANES).view(complex) for array in self.arrays]
        super().__init__(lines, operator.ghosts, operator.rows, operator.comm)


def aligned(rows: int) -> Reals:
    room = np.zeros(rows * LANES * 2 + CACHE_LINE // 8)
    first = -room.ctypes.data % CACHE_LINE // 8
    return room[first : first + rows * LANES * 2].reshape(rows, 2, LANES)


def abreast(vectors: Numbers) -> Reals:
    """From at most LANES × rows to rows × 2 × LANES. Spare lanes repeat the others."""
    full = vectors[np.arange(LANES) % len(vectors)].T
    return np.ascontiguousarray(np.stack([full.real, full.imag], axis=1))


def shifts_abreast(shifts: Reals, operator: Operator) -> Reals:
    """From at most LANES lines to shifts × LANES."""
    whole = operator.whole_shifts(shifts)
    return np.ascontiguousarray(np.resize(whole, (LANES, whole.shape[1])).T)


def apart(lanes: Reals) -> Complexes:
    """The inverse of `abreast`."""
    return np.asarray(lanes[:, 0].T + 1j * lanes[:, 1].T)


def entries_of(operator: Operator) -> list[tuple[Int64s, Keys, Numbers]]:
    """Off the diagonal, as two CSR blocks: the real entries, which cost half as much, and the others.

    They are as they were assembled, whatever shifts the operator has now.
    """
    count, blocks = operator.local_rows, (operator.own, operator.other)
    rows = np.concatenate([np.repeat(np.arange(count, dtype=np.uint32), np.diff(block[0])) for block in blocks])
    columns = np.concatenate([operator.own[1], operator.other[1] + count]).astype(np.uint32)
    values = np.concatenate([block[2] for block in blocks])
    values[operator.varied.places] = operator.varied.values
    split: list[tuple[Int64s, Keys, Numbers]] = []
    for real in (True, False):
        chosen = np.flatnonzero((rows != columns) & ((values.imag == 0) == real))
        chosen = chosen[np.argsort(rows[chosen], kind="stable")]
        offsets = np.concatenate([[0], np.cumsum(np.bincount(rows[chosen], minlength=count))]).astype(np.int64)
        split.append((offsets, columns[chosen], (values.real if real else values)[chosen]))
    return split


def varied_entries(operator: Operator) -> tuple[Int64s, Keys, Keys, int]:
    """Those that a sample shifts off the diagonal, as a CSR block with the number of each one's shift. Then how many
    shifts there are. If there are no such entries, the block has no offsets."""
    varied, (offsets, columns, _) = operator.varied, operator.own
    bounds = np.searchsorted(varied.places, offsets[: len(offsets) * bool(len(varied.places))]).astype(np.int64)
    return bounds, columns[varied.places].astype(np.uint32), varied.shifts, varied.count
