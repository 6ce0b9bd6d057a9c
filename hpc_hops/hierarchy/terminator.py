"""The terminator of Suess, Eisfeld and Strunz: a row just outside the set follows its parents instantly.

Eliminating such a row r gives A_pq −= i A_pr A_rq / (k_r·w) for all of its parents p and q. That holds only if r
relaxes faster than it is driven, so r is dropped where k_r·w nearly vanishes, as it does for weakly damped ±Ω pairs.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from hpc_hops.hierarchy.links import Links, child_from_parent, parent_from_child
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.ownership import locate
from hpc_hops.hierarchy.rows import MAX_QUANTA, Rows, shift, total_rates

# A row is dropped if cancellation leaves |k·w| below this share of Σ k|w|.
CANCELLATION = 0.25


def terminate(comm: MPI.Intracomm, model: Model, rows: Rows, mask: np.ndarray, form: str) -> tuple[np.ndarray, Links]:
    """What the terminator adds to the diagonal, and elsewhere. Collective. The keys need a free word."""
    diagonal = np.zeros(len(rows), complex)
    found: list[Links] = []
    states, firsts, counts = rows.states(), model.first_modes[rows.sites], np.diff(model.first_modes)[rows.sites]
    for place in range(model.modes_per_site):
        cut = np.flatnonzero((counts > place) & (mask[:, place // 4] >> (2 * place % 8) & 1 == 0))
        modes, outer = (firsts[cut] + place).astype(np.int32), rows.keys[states[cut]]
        room = shift(outer, modes, 0) < MAX_QUANTA
        quanta = shift(outer, modes, room) + 1
        rates = total_rates(outer, model.rates)
        kept = room & (np.abs(rates) > CANCELLATION * total_rates(outer, np.abs(model.rates) + 0j).real)
        cut, modes, outer, quanta = cut[kept], modes[kept], outer[kept], quanta[kept]
        factors = -1j * parent_from_child(model, form, modes, quanta) / rates[kept]
        diagonal[cut] += factors * child_from_parent(model, form, modes, quanta)
        for other in range(model.modes_per_site):
            if other != place:
                has = np.flatnonzero(counts[cut] > other)
                lowered, keys = (firsts[cut[has]] + other).astype(np.int32), outer[has]
                had = shift(keys, lowered, -1)
                has, lowered, keys, had = has[had > 0], lowered[had > 0], keys[had > 0], had[had > 0]
                columns = locate(comm, rows, keys, lowered, model.mode_sites)
                values = factors[has] * child_from_parent(model, form, lowered, had)
                found.append(Links(cut[has][columns >= 0], columns[columns >= 0], values[columns >= 0]))
    return diagonal, sum(found, Links(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, complex)))
