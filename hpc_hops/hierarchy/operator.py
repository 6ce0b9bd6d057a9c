"""A as a PETSc matrix, laid out in place from a rank's rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.hierarchy.links import Links
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.ownership import row_ranges
from hpc_hops.hierarchy.rows import EMPTY, Rows
from hpc_hops.kernels.library import Record, call

Block = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Operator:
    """A − `origin` on the ranks of `comm`.

    `mat` is the AIJ matrix. It uses, without a copy, the CSR arrays `own` (this rank's columns, from 0) and `other`
    (the rest, as places in `ghosts`), which the sweep also reads. `ground` are the local rows with k = 0: all N, in the
    order of the sites, on one rank. `mask` tells which links of each row lie inside the set (see `ladder_links`).
    """

    comm: MPI.Intracomm
    mat: Any
    origin: float
    symmetric: bool
    rows: int
    nonzeros: int
    first_row: int
    members: Rows
    mask: np.ndarray
    own: Block
    other: Block
    ghosts: np.ndarray

    @property
    def local_rows(self) -> int:
        return len(self.members)

    @property
    def row_sites(self) -> np.ndarray:
        return self.members.sites

    @property
    def ground(self) -> slice:
        if self.local_rows and self.members.keys[-1, 0] == EMPTY:
            return slice(int(self.members.offsets[-2]), self.local_rows)
        return slice(0, 0)

    def shift_sites(self, shifts: np.ndarray) -> None:
        """Move the sites by these energies from where they were built, in place. Collective."""
        diagonal = self.mat.createVecLeft()
        diagonal.array = self._built_diagonal + shifts[self.row_sites]
        self.mat.setDiagonal(diagonal)
        diagonal.destroy()

    @cached_property
    def _built_diagonal(self) -> np.ndarray:
        diagonal = self.mat.getDiagonal()
        values = np.array(diagonal.array_r)
        diagonal.destroy()
        return values

    def destroy(self) -> None:
        """Collective."""
        self.mat.destroy()


def count_hops(model: Model, rows: Rows) -> np.ndarray:
    """For each row, its entries inside its own state, with the diagonal."""
    counts = np.zeros(len(rows), np.int64)
    call("count_hops", rows.record(), model.neighbours, counts)
    return counts


def assemble(
    comm: MPI.Intracomm, model: Model, rows: Rows, diagonal: np.ndarray, links: Links, mask: np.ndarray, symmetric: bool
) -> Operator:
    """The matrix with this diagonal, these links, and the couplings V_nm inside each state. Collective."""
    bounds = row_ranges(comm, len(rows))
    first, total = int(bounds[comm.rank]), int(bounds[-1])
    far = (links.columns < first) | (links.columns >= first + len(rows))
    far_counts = np.bincount(links.rows[far], minlength=len(rows))
    own = _block(count_hops(model, rows) + np.bincount(links.rows, minlength=len(rows)) - far_counts)
    other = _block(far_counts)
    entries = Record(len(links.rows), links.rows, links.columns, links.values)
    size = own[0].itemsize
    call("fill", rows.record(), model.neighbours, entries, diagonal, first, size, Record(*own), Record(*other))
    ghosts, places = np.unique(other[1], return_inverse=True)
    sizes = ((len(rows), total), (len(rows), total))
    # PETSc renumbers the columns of the second block in place, so the sweep keeps a copy of its own.
    mat = PETSc.Mat().createAIJWithArrays(sizes, (own, other) if comm.size > 1 else own, comm=comm)
    nonzeros = comm.allreduce(len(own[1]) + len(other[1]))
    other = (other[0], places.astype(PETSc.IntType), other[2])
    return Operator(comm, mat, model.origin, symmetric, total, nonzeros, first, rows, mask, own, other, ghosts)


def _block(counts: np.ndarray) -> Block:
    size = int(counts.sum())
    if size > np.iinfo(PETSc.IntType).max:
        raise OverflowError(f"{size:,} nonzeros on one rank overflow PETSc's indices: use more ranks")
    offsets = np.zeros(len(counts) + 1, PETSc.IntType)
    np.cumsum(counts, out=offsets[1:])
    return offsets, np.empty(size, PETSc.IntType), np.empty(size, complex)
