"""The links: the entries of A that join a *parent* (n, k) to its *child* (m, k + e_j).

Every function that takes a communicator is collective.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Int32s, Int64s, Masks
from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.hierarchy.ownership import Route, locate, row_ranges
from hpc_hops.hierarchy.rows import MAX_QUANTA, Rows, shift, total_rates
from hpc_hops.kernels.library import native

if TYPE_CHECKING:
    from mpi4py import MPI

# The terminator drops a row if cancellation leaves |k·w| below this share of Σ k|w|, as in weakly damped ±Ω pairs.
# Such a row does not relax faster than it is driven.
CANCELLATION = 0.25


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


def _child_entries(model: HierarchyModel, form: str, terms: Int32s, quanta: Int32s) -> Complexes:
    """Return the entries in the rows of children with so many `quanta`: L√(kp), or iLkp in the paper's form."""
    weights, prefactors = model.ladder_terms.weights, model.prefactors[model.ladder_terms.modes]
    if form == "paper":
        return 1j * quanta * (weights * prefactors)[terms]
    return np.asarray(np.sqrt(quanta) * (weights * np.sqrt(prefactors))[terms], complex)


def _parent_entries(model: HierarchyModel, form: str, terms: Int32s, quanta: Int32s) -> Complexes:
    """Return the entries in the rows of their parents: the same L√(kp), or −iL in the paper's form."""
    return (-1j * model.ladder_terms.weights)[terms] if form == "paper" else _child_entries(model, form, terms, quanta)


def log_scales(model: HierarchyModel, rows: Rows) -> Complexes:
    """Return ln D for each state, where D = Π_j √(k_j!) (i√p_j)^k_j takes the symmetric form to the paper's."""
    log_factorials = np.append(0.0, np.cumsum(np.log(np.arange(1, MAX_QUANTA + 1))))
    powers = total_rates(rows.keys, np.log(1j * np.sqrt(model.prefactors)))
    return np.asarray(powers + log_factorials[rows.quanta()].sum(axis=1) / 2)


def ladder_links(comm: MPI.Intracomm, model: HierarchyModel, rows: Rows, form: str) -> tuple[Links, Masks]:
    """Return the links inside the set, and the mask that says which of them each row has.

    Bit 2r of a row's mask is set if it has its child by the r-th ladder term of its site, and bit 2r + 1 if it has its
    parent. Only children search. Each then tells its parent, so that every link is mutual.
    """
    ladder = model.ladder_terms
    states, children, terms = _links_to_parents(model, rows)
    keys = rows.keys.take(states, axis=0)
    quanta = shift(keys, ladder.modes.take(terms), -1)
    parents = locate(comm, rows, keys, terms, ladder.ends)
    del keys, states
    found = parents >= 0
    children, parents, terms, quanta = children[found], parents[found], terms[found], quanta[found]
    down = Links(children, parents, _child_entries(model, form, terms, quanta))

    bounds = row_ranges(comm, len(rows))
    route = Route(comm, np.searchsorted(bounds, parents, side="right") - 1)
    own_parents, their_terms = route.send(parents) - bounds[comm.rank], route.send(terms)
    entries = _parent_entries(model, form, their_terms, route.send(quanta))
    up = Links(own_parents, route.send(children + bounds[comm.rank]), entries)

    mask = np.zeros((len(rows), ladder.for_kernels.mask_bytes), np.uint8)
    native.set_bits(mask, children, (2 * ladder.places + 1).take(terms))
    native.set_bits(mask, own_parents, (2 * ladder.places[ladder.transposes]).take(their_terms))
    return down + up, mask


def lacks_child(mask: Masks, place: int) -> Flags:
    """Say for each row whether its child by the ladder term at this `place` of its site lies outside the set."""
    return np.asarray(mask[:, place // 4] >> (2 * place % 8) & 1 == 0)


def _links_to_parents(model: HierarchyModel, rows: Rows, room: int = 0) -> tuple[Int64s, Int64s, Int32s]:
    """List the state, the row and the ladder term of every link to a parent. A first pass counts them."""
    listed = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int32)
    count = native.links_to_parents(rows.for_kernels(), model.ladder_terms.for_kernels, *listed)
    return listed if count == room else _links_to_parents(model, rows, count)


def terminator(
    comm: MPI.Intracomm, model: HierarchyModel, rows: Rows, mask: Masks, form: str, diagonal: Complexes
) -> Links:
    """Add the terminator of Suess, Eisfeld and Strunz to the `diagonal`, and return its other entries.

    A row r just outside the set follows its parents instantly. Eliminating it adds −i A_pr A_rq / (k_r·w) between any
    two of its parents p and q. The keys need a free word.
    """
    ladder = model.ladder_terms
    if np.any((np.diff(ladder.sites) == 0) & (np.diff(ladder.modes) == 0)):
        # Two parents of one row would share a state, and their entry would fall on that of a coupling.
        raise ValueError("the terminator needs coupling operators with at most one entry in a row")
    found: list[Links] = []
    states, counts = rows.states(), np.diff(ladder.offsets)
    for place in range(ladder.most):
        cut = np.flatnonzero((counts[rows.sites] > place) & lacks_child(mask, place))
        up, outer = (ladder.offsets[rows.sites[cut]] + place).astype(np.int32), rows.keys[states[cut]]
        has_room = shift(outer, ladder.modes[up], 0) < MAX_QUANTA
        quanta = shift(outer, ladder.modes[up], has_room) + 1
        rates = total_rates(outer, model.rates)
        kept = has_room & (np.abs(rates) > CANCELLATION * total_rates(outer, np.abs(model.rates) + 0j).real)
        cut, up, outer, quanta = cut[kept], up[kept], outer[kept], quanta[kept]
        factors = -1j * _parent_entries(model, form, up, quanta) / rates[kept]
        diagonal[cut] += factors * _child_entries(model, form, up, quanta)
        # The other ladder terms of each outer row lead down to its other parents.
        sites, back = ladder.ends[up], ladder.places[ladder.transposes[up]]
        for other in range(ladder.most):
            has = np.flatnonzero((counts[sites] > other) & (back != other))
            down, keys = (ladder.offsets[sites[has]] + other).astype(np.int32), outer[has]
            had = shift(keys, ladder.modes[down], -1)
            has, down, keys, had = has[had > 0], down[had > 0], keys[had > 0], had[had > 0]
            columns = locate(comm, rows, keys, down, ladder.ends)
            values = factors[has] * _child_entries(model, form, down, had)
            found.append(Links(cut[has][columns >= 0], columns[columns >= 0], values[columns >= 0]))
    return sum(found, Links(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, complex)))
