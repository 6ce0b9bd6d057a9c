"""The entries of A that join the rows (n, k) and (n, k + e_j). Every function with a communicator is collective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.ownership import Route, locate, row_ranges
from hpc_hops.hierarchy.rows import Rows, shift
from hpc_hops.kernels.library import call


@dataclass(frozen=True, eq=False)
class Links:
    """Entries of A, by local row and global column."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def __add__(self, other: Links) -> Links:
        pairs = (self.rows, other.rows), (self.columns, other.columns), (self.values, other.values)
        return Links(*(np.concatenate(pair) for pair in pairs))


def child_from_parent(model: Model, form: str, modes: np.ndarray, quanta: np.ndarray) -> np.ndarray:
    """The entry in the row of the child, which has `quanta` in the mode: √(kp), or ikp in the paper's form."""
    if form == "paper":
        return 1j * quanta * model.prefactors[modes]
    return np.sqrt(quanta) * np.sqrt(model.prefactors)[modes]


def parent_from_child(model: Model, form: str, modes: np.ndarray, quanta: np.ndarray) -> np.ndarray:
    """The entry in the row of the parent: the same √(kp), or −i in the paper's form."""
    return np.full(len(modes), -1j) if form == "paper" else child_from_parent(model, form, modes, quanta)


def ladder_links(comm: MPI.Intracomm, model: Model, rows: Rows, form: str) -> tuple[Links, np.ndarray]:
    """The links inside the set, and a mask of them: bit 2j of a row says that it has its child in the j-th mode of its
    site, bit 2j + 1 that it has its parent.

    Only children search. Each then tells its parent, so that every link is mutual by construction.
    """
    count = call("links_down", rows.record(), model.mode_sites, None, None, None)
    states, children, modes = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int32)
    call("links_down", rows.record(), model.mode_sites, states, children, modes)
    keys = rows.keys.take(states, axis=0)
    quanta = shift(keys, modes, -1)
    parents = locate(comm, rows, keys, modes, model.mode_sites)
    del keys, states
    found = parents >= 0
    children, parents, modes, quanta = children[found], parents[found], modes[found], quanta[found]

    bounds = row_ranges(comm, len(rows))
    route = Route(comm, np.searchsorted(bounds, parents, side="right") - 1)
    told, told_modes = route.send(parents) - bounds[comm.rank], route.send(modes)
    down = Links(children, parents, child_from_parent(model, form, modes, quanta))
    up = Links(
        told, route.send(children + bounds[comm.rank]), parent_from_child(model, form, told_modes, route.send(quanta))
    )
    mask = np.zeros((len(rows), model.modes_per_site // 4 + 1), np.uint8)
    places = 2 * (np.arange(len(model.rates)) - model.first_modes[model.mode_sites])
    call("set_bits", mask, mask.shape[1], children, places[modes] + 1, len(children))
    call("set_bits", mask, mask.shape[1], told, places[told_modes], len(told))
    return down + up, mask
