"""The terminator of Suess, Eisfeld and Strunz: a row just outside the set follows its parents instantly.

Eliminating such a row r gives A_pq −= i A_pr A_rq / (k_r·w) for all of its parents p and q. That holds only if r
relaxes faster than it is driven, so r is dropped where k_r·w nearly vanishes, as it does for weakly damped ±Ω pairs.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Complexes, Masks
from hpc_hops.hierarchy.links import Links, child_from_parent, lacks_child, parent_from_child
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.ownership import locate
from hpc_hops.hierarchy.rows import MAX_QUANTA, Rows, shift, total_rates

if TYPE_CHECKING:
    from mpi4py import MPI

# A row is dropped if cancellation leaves |k·w| below this share of Σ k|w|.
CANCELLATION = 0.25


def terminate(comm: MPI.Intracomm, model: Model, rows: Rows, mask: Masks, form: str) -> tuple[Complexes, Links]:
    """What the terminator adds to the diagonal, and elsewhere. Collective. The keys need a free word."""
    rungs, diagonal = model.rungs, np.zeros(len(rows), complex)
    if np.any((np.diff(rungs.sites) == 0) & (np.diff(rungs.modes) == 0)):
        # Two parents of one row would share a state, and their entry would fall on that of a coupling.
        raise ValueError("the terminator needs coupling operators with at most one entry in a row")
    found: list[Links] = []
    states, counts = rows.states(), np.diff(rungs.offsets)
    for place in range(rungs.most):
        cut = np.flatnonzero((counts[rows.sites] > place) & lacks_child(mask, place))
        up, outer = (rungs.offsets[rows.sites[cut]] + place).astype(np.int32), rows.keys[states[cut]]
        room = shift(outer, rungs.modes[up], 0) < MAX_QUANTA
        quanta = shift(outer, rungs.modes[up], room) + 1
        rates = total_rates(outer, model.rates)
        kept = room & (np.abs(rates) > CANCELLATION * total_rates(outer, np.abs(model.rates) + 0j).real)
        cut, up, outer, quanta = cut[kept], up[kept], outer[kept], quanta[kept]
        factors = -1j * parent_from_child(model, form, up, quanta) / rates[kept]
        diagonal[cut] += factors * child_from_parent(model, form, up, quanta)
        sites, back = rungs.partners[up], rungs.places[rungs.mirrors[up]]
        for other in range(rungs.most):
            has = np.flatnonzero((counts[sites] > other) & (back != other))
            down, keys = (rungs.offsets[sites[has]] + other).astype(np.int32), outer[has]
            had = shift(keys, rungs.modes[down], -1)
            has, down, keys, had = has[had > 0], down[had > 0], keys[had > 0], had[had > 0]
            columns = locate(comm, rows, keys, down, rungs.partners)
            values = factors[has] * child_from_parent(model, form, down, had)
            found.append(Links(cut[has][columns >= 0], columns[columns >= 0], values[columns >= 0]))
    return diagonal, sum(found, Links(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, complex)))
