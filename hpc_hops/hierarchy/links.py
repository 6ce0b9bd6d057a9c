"""The entries of A that join the rows (n, k) and (m, k + e_j). Every function with a communicator is collective."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Complexes, Int32s, Int64s, Masks
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.ownership import Route, locate, row_ranges
from hpc_hops.hierarchy.rows import Rows, shift
from hpc_hops.kernels.library import native

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True, eq=False)
class Links:
    """Entries of A, by local row and global column."""

    rows: Int64s
    columns: Int64s
    values: Complexes

    def __add__(self, other: Links) -> Links:
        return Links(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
        )


def child_from_parent(model: Model, form: str, rungs: Int32s, quanta: Int32s) -> Complexes:
    """The entry in the row of the child, which has `quanta` in the rung's mode: L√(kp), or iLkp in the paper's form."""
    weights, prefactors = model.rungs.weights, model.prefactors[model.rungs.modes]
    if form == "paper":
        return 1j * quanta * (weights * prefactors)[rungs]
    return np.asarray(np.sqrt(quanta) * (weights * np.sqrt(prefactors))[rungs], complex)


def parent_from_child(model: Model, form: str, rungs: Int32s, quanta: Int32s) -> Complexes:
    """The entry in the row of the parent: the same L√(kp), or −iL in the paper's form."""
    return (-1j * model.rungs.weights)[rungs] if form == "paper" else child_from_parent(model, form, rungs, quanta)


def ladder_links(comm: MPI.Intracomm, model: Model, rows: Rows, form: str) -> tuple[Links, Masks]:
    """The links inside the set, and a mask of them: bit 2r of a row says that it has its child on the r-th rung of its
    site, bit 2r + 1 that it has its parent.

    Only children search. Each then tells its parent, so that every link is mutual by construction.
    """
    states, children, rungs = _links_down(model, rows, 0)
    keys = rows.keys.take(states, axis=0)
    quanta = shift(keys, model.rungs.modes.take(rungs), -1)
    parents = locate(comm, rows, keys, rungs, model.rungs.partners)
    del keys, states
    found = parents >= 0
    children, parents, rungs, quanta = children[found], parents[found], rungs[found], quanta[found]

    bounds = row_ranges(comm, len(rows))
    route = Route(comm, np.searchsorted(bounds, parents, side="right") - 1)
    told, told_rungs = route.send(parents) - bounds[comm.rank], route.send(rungs)
    down = Links(children, parents, child_from_parent(model, form, rungs, quanta))
    up = Links(
        told, route.send(children + bounds[comm.rank]), parent_from_child(model, form, told_rungs, route.send(quanta))
    )
    mask = np.zeros((len(rows), model.rungs.for_kernels.mask_bytes), np.uint8)
    native.set_bits(mask, children, (2 * model.rungs.places + 1).take(rungs))
    native.set_bits(mask, told, (2 * model.rungs.places[model.rungs.mirrors]).take(told_rungs))
    return down + up, mask


def lacks_child(mask: Masks, place: int) -> np.ndarray:
    """For each row, whether its child on this rung of its site lies outside the set."""
    return np.asarray(mask[:, place // 4] >> (2 * place % 8) & 1 == 0)


def _links_down(model: Model, rows: Rows, room: int) -> tuple[Int64s, Int64s, Int32s]:
    """The state, the row and the rung of every link that leads down. A first call, with no room, counts them."""
    listed = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int32)
    count = native.links_down(rows.for_kernels(), model.rungs.for_kernels, *listed)
    return listed if count == room else _links_down(model, rows, count)
