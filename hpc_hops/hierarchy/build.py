"""From a set of rows, or a fixed rule, to the matrix. Every function is collective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.bath.coupled import CoupledBath
from hpc_hops.hierarchy.links import ladder_links
from hpc_hops.hierarchy.matrix import Matrix, assemble, count_hops
from hpc_hops.hierarchy.model import Model, make_model
from hpc_hops.hierarchy.operator import Operator, make_operator
from hpc_hops.hierarchy.outside import close_links
from hpc_hops.hierarchy.ownership import balanced, with_free_word
from hpc_hops.hierarchy.rows import Rows, total_rates
from hpc_hops.hierarchy.rules import Size, count, list_rows
from hpc_hops.hierarchy.terminator import terminate
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.collective import broadcast

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpc_hops.runtime.groups import Groups

# What a row's vector entries and ladder links cost in a sweep, counted in matrix entries.
ROW_COST = 12


def fixed_operator(
    comm: MPI.Intracomm, hamiltonian: Reals, baths: Sequence[CoupledBath], settings: Hierarchy
) -> Operator:
    model = make_model(hamiltonian, baths)
    return make_operator(comm, build_matrix(comm, model, fixed_rows(comm, model, settings), settings))


def fixed_rows(comm: MPI.Intracomm, model: Model, settings: Hierarchy) -> Rows:
    """This rank's equal share of the rows that a fixed rule allows."""
    states = int(count(model, settings).states)
    rows = list_rows(model, settings, states * comm.rank // comm.size, states * (comm.rank + 1) // comm.size)
    return rows.widened(max(comm.allgather(rows.width)))


def spread(comm: MPI.Intracomm, model: Model, rows: Rows, ranks: Indices | None = None) -> Rows:
    """The rows, moved so that each of `ranks` (all) has the same work in a sweep."""
    sums = np.concatenate([[0], np.cumsum(count_hops(model, rows) + ROW_COST)])
    return balanced(comm, rows, np.diff(sums[rows.offsets]), ranks)


def build_matrix(
    comm: MPI.Intracomm, model: Model, rows: Rows, settings: Hierarchy, closing: Model | None = None
) -> Matrix:
    """A on these rows. The cut links are closed if the truncation is adaptive, and terminated if that is asked for.

    The closure is that of the model `closing`, if one is given, which must have the same baths.
    """
    if settings.terminator:
        rows = with_free_word(comm, rows)
    links, mask = ladder_links(comm, model, rows, settings.form)
    diagonal = np.repeat(-1j * total_rates(rows.keys, model.rates), np.diff(rows.offsets))
    diagonal += model.energies[rows.sites]
    if settings.terminator:
        own, others = terminate(comm, model, rows, mask, settings.form)
        diagonal, links = diagonal + own, links + others
    elif settings.truncation == "adaptive":
        close_links(closing or model, rows, mask, settings, diagonal)
    return assemble(comm, model, rows, diagonal, links, mask, symmetric=settings.form != "paper")


def size_of(comm: MPI.Intracomm, matrix: Matrix, model: Model | None = None) -> Size:
    """As it is, or as it would be with the couplings of `model`."""
    states, links = len(matrix.members.keys), int(np.unpackbits(matrix.mask).sum())
    hops = 0 if model is None else int(count_hops(model, matrix.members).sum())
    states, links, hops = comm.allreduce(np.array([states, links, hops])).tolist()
    return Size(states, matrix.rows, links, matrix.nonzeros if model is None else hops + links)


def copy_for_group(groups: Groups, rows: Rows, balanced: Callable[[MPI.Intracomm, Rows, Indices], Rows]) -> Rows:
    """The rows are spread over the first group of each size, whose ranks pass theirs on to their like in the others."""
    world, mine, sizes = groups.world, rows, np.bincount(groups.of_ranks)
    for index in np.unique(sizes, return_index=True)[1]:
        copy = balanced(world, rows, np.flatnonzero(groups.of_ranks == index))
        if index == groups.index:
            mine = copy
    if groups.count == 1:
        return mine
    alike = world.Split(groups.comm.size * (groups.comm.size - 1) // 2 + groups.comm.rank, groups.index)
    mine = broadcast(alike, mine)
    alike.Free()
    return mine
