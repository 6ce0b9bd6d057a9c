"""A rank's rows of A as plain arrays, in the layout of PETSc's MPIAIJ format."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Int32s, Int64s, Keys, Masks, Numbers
from hpc_hops.hierarchy.links import Links
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.ownership import row_ranges
from hpc_hops.hierarchy.rows import EMPTY, Rows
from hpc_hops.kernels.library import native
from hpc_hops.runtime.petsc import index_type

if TYPE_CHECKING:
    from mpi4py import MPI

Block = tuple[Indices, Indices, Complexes]  # CSR: offsets, columns and values.


@dataclass(frozen=True, eq=False)
class Varied:
    """The entries of couplings that samples shift: their rising `places` in the rank's own block, their `values`
    without a shift, and which of a sample's `count` `shifts` each takes. Those of the sites come first."""

    places: Int64s
    values: Complexes
    shifts: Keys
    count: int


@dataclass(frozen=True, eq=False)
class Matrix:
    """A − `origin`. It holds nothing of PETSc or MPI, so it may be kept for long and dropped by any rank at any time.

    The block `own` has this rank's columns, from 0, and `other` the rest, as places in `ghosts`. `diagonal` is where
    the diagonal belongs; an `Operator` writes others over that in `own`. `ground` are the local rows with k = 0: all
    N, in the order of the sites, on one rank. `mask` tells which links of each row lie inside the set (`ladder_links`).
    """

    origin: float
    symmetric: bool
    rows: int
    nonzeros: int
    first_row: int
    members: Rows
    mask: Masks
    diagonal: Complexes
    own: Block
    other: Block
    ghosts: Indices
    varied: Varied

    @property
    def local_rows(self) -> int:
        return len(self.members)

    @property
    def row_sites(self) -> Int32s:
        return self.members.sites

    @property
    def ground(self) -> slice:
        if self.local_rows and self.members.keys[-1, 0] == EMPTY:
            return slice(int(self.members.offsets[-2]), self.local_rows)
        return slice(0, 0)

    def whole_shifts(self, shifts: Numbers) -> Numbers:
        """With zeros for the couplings, if the last axis has only the sites."""
        missing = np.zeros((*shifts.shape[:-1], self.varied.count - shifts.shape[-1]))
        return np.concatenate([shifts, missing], axis=-1)


def count_hops(model: Model, rows: Rows) -> Int64s:
    """For each row, its entries inside its own state, with the diagonal."""
    counts = np.zeros(len(rows), np.int64)
    native.count_hops(rows.for_kernels(), model.neighbours, counts)
    return counts


def assemble(
    comm: MPI.Intracomm, model: Model, rows: Rows, diagonal: Complexes, links: Links, mask: Masks, symmetric: bool
) -> Matrix:
    """The matrix with this diagonal, these links, and the couplings V_nm inside each state. Collective."""
    bounds = row_ranges(comm, len(rows))
    first, total = int(bounds[comm.rank]), int(bounds[-1])
    far = (links.columns < first) | (links.columns >= first + len(rows))
    far_counts = np.bincount(links.rows[far], minlength=len(rows))
    own = _block(count_hops(model, rows) + np.bincount(links.rows, minlength=len(rows)) - far_counts)
    other = _block(far_counts)
    entries = links.rows, links.columns, links.values
    native.fill(rows.for_kernels(), model.neighbours, diagonal, first, *entries, *own, *other)
    ghosts, places = np.unique(other[1], return_inverse=True)
    nonzeros = comm.allreduce(len(own[1]) + len(other[1]))
    other = (other[0], places.astype(index_type()), other[2])
    return Matrix(
        model.origin,
        symmetric,
        total,
        nonzeros,
        first,
        rows,
        mask,
        diagonal,
        own,
        other,
        ghosts,
        _varied(model, rows, own),
    )


def _varied(model: Model, rows: Rows, own: Block) -> Varied:
    """A coupling joins two rows of one state, and those lie on one rank."""
    count = model.sites + len(model.pairs)
    if not len(model.pairs):
        return Varied(np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0, np.uint32), count)
    numbers = np.zeros((model.sites,) * 2, np.uint32)
    numbers[model.pairs, model.pairs[:, ::-1]] = np.arange(model.sites, count)[:, None]
    (offsets, columns, values), states = own, rows.states()
    lines = np.repeat(np.arange(len(rows), dtype=columns.dtype), np.diff(offsets))
    shifts = numbers[rows.sites[lines], rows.sites[columns]]
    places = np.flatnonzero((shifts > 0) & (states[lines] == states[columns]))
    return Varied(places, values[places], shifts[places], count)


def _block(counts: Int64s) -> Block:
    size = int(counts.sum())
    if size > np.iinfo(index_type()).max:
        raise OverflowError(f"{size:,} nonzeros on one rank overflow PETSc's indices: use more ranks, or 64-bit ones")
    offsets = np.zeros(len(counts) + 1, index_type())
    np.cumsum(counts, out=offsets[1:])
    return offsets, np.empty(size, index_type()), np.empty(size, complex)
