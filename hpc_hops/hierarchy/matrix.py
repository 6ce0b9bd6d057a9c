"""A rank's rows of A as plain arrays, in the layout of PETSc's MPIAIJ format."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Int32s, Int64s, Keys, Masks, Numbers
from hpc_hops.hierarchy.links import Links
from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.hierarchy.ownership import row_ranges
from hpc_hops.hierarchy.rows import EMPTY, Rows
from hpc_hops.kernels.library import native
from hpc_hops.runtime.petsc import index_type

if TYPE_CHECKING:
    from mpi4py import MPI

Block = tuple[Indices, Indices, Complexes]  # CSR: offsets, columns and values.


@dataclass(frozen=True, eq=False)
class VariedCouplings:
    """The entries of A that differ between samples of the disorder, at rising `places` of the rank's own block.

    They have these `values` without disorder. A sample has `count` shifts, first those of the sites and then those of
    the couplings, and `shifts` says which of them each entry takes.
    """

    places: Int64s
    values: Complexes
    shifts: Keys
    count: int


@dataclass(frozen=True, eq=False)
class Matrix:
    """A − `origin`. It holds nothing of PETSc or MPI, so any rank may keep or drop it at any time.

    Attributes:
        rows: The number of rows on all ranks.
        members: This rank's rows, of which the first has the global number `first_row`.
        mask: Which links of each row lie inside the set, as `ladder_links` explains.
        diagonal: The diagonal as it was assembled. An `Operator` may write another into `own`.
        own: The block of this rank's own columns, counted from 0.
        other: The block of all other columns, as places in `ghosts`.
        log_scales: In the paper's form, ln D for each state, such that D⁻¹AD is symmetric.
    """

    origin: float
    rows: int
    nonzeros: int
    first_row: int
    members: Rows
    mask: Masks
    diagonal: Complexes
    own: Block
    other: Block
    ghosts: Indices
    varied: VariedCouplings
    log_scales: Complexes | None

    @property
    def symmetric(self) -> bool:
        return self.log_scales is None

    @property
    def local_rows(self) -> int:
        return len(self.members)

    @property
    def row_sites(self) -> Int32s:
        return self.members.sites

    @property
    def vacuum_rows(self) -> slice:
        """The local rows with k = 0. One rank has all N of them, in the order of the sites."""
        if self.local_rows and self.members.keys[-1, 0] == EMPTY:
            return slice(int(self.members.offsets[-2]), self.local_rows)
        return slice(0, 0)

    def whole_shifts(self, shifts: Numbers) -> Numbers:
        """Append zeros for the couplings, if the last axis has only the shifts of the sites."""
        missing = np.zeros((*shifts.shape[:-1], self.varied.count - shifts.shape[-1]))
        return np.concatenate([shifts, missing], axis=-1)


def count_hops(model: HierarchyModel, rows: Rows) -> Int64s:
    """Count the entries of each row inside its own state, the diagonal among them."""
    counts = np.zeros(len(rows), np.int64)
    native.count_hops(rows.for_kernels(), model.neighbours, counts)
    return counts


def assemble(
    comm: MPI.Intracomm,
    model: HierarchyModel,
    rows: Rows,
    diagonal: Complexes,
    links: Links,
    mask: Masks,
    scales: Complexes | None,
) -> Matrix:
    """Return the matrix with this diagonal, these links, and the couplings V_nm inside each state. Collective."""
    bounds = row_ranges(comm, len(rows))
    first, total = int(bounds[comm.rank]), int(bounds[-1])
    far = (links.columns < first) | (links.columns >= first + len(rows))
    far_counts = np.bincount(links.rows[far], minlength=len(rows))
    own = _empty_block(count_hops(model, rows) + np.bincount(links.rows, minlength=len(rows)) - far_counts)
    other = _empty_block(far_counts)
    entries = links.rows, links.columns, links.values
    native.fill(rows.for_kernels(), model.neighbours, diagonal, first, *entries, *own, *other)
    ghosts, places = np.unique(other[1], return_inverse=True)
    return Matrix(
        origin=model.origin,
        rows=total,
        nonzeros=comm.allreduce(len(own[1]) + len(other[1])),
        first_row=first,
        members=rows,
        mask=mask,
        diagonal=diagonal,
        own=own,
        other=(other[0], places.astype(index_type()), other[2]),
        ghosts=ghosts,
        varied=_varied_couplings(model, rows, own),
        log_scales=scales,
    )


def _varied_couplings(model: HierarchyModel, rows: Rows, own: Block) -> VariedCouplings:
    """They all lie in the own block, because a coupling joins two rows of one state."""
    count = model.sites + len(model.pairs)
    if not len(model.pairs):
        return VariedCouplings(np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0, np.uint32), count)
    numbers = np.zeros((model.sites,) * 2, np.uint32)
    numbers[model.pairs, model.pairs[:, ::-1]] = np.arange(model.sites, count)[:, None]
    (offsets, columns, values), states = own, rows.states()
    lines = np.repeat(np.arange(len(rows), dtype=columns.dtype), np.diff(offsets))
    shifts = numbers[rows.sites[lines], rows.sites[columns]]
    places = np.flatnonzero((shifts > 0) & (states[lines] == states[columns]))
    return VariedCouplings(places, values[places], shifts[places], count)


def _empty_block(counts: Int64s) -> Block:
    size = int(counts.sum())
    if size > np.iinfo(index_type()).max:
        raise OverflowError(f"{size:,} nonzeros on one rank overflow PETSc's indices: use more ranks, or 64-bit ones")
    offsets = np.zeros(len(counts) + 1, index_type())
    np.cumsum(counts, out=offsets[1:])
    return offsets, np.empty(size, index_type()), np.empty(size, complex)
