"""The fixed truncations: how many states they allow, and any range of those states."""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.rows import EMPTY, Rows, rows_at_every_site
from hpc_hops.job.model import Hierarchy
from hpc_hops.kernels.library import Record, call

ENERGY_STEPS = 2**44


def count_states(model: Model, settings: Hierarchy, ceiling: float = 1e9) -> tuple[float, bool]:
    """The number of states k, and whether it is exact. Counting may stop early only above `ceiling`."""
    states = np.zeros(1)
    exact = call("count_states", _rule(model, settings), float(ceiling), states)
    return float(states[0]), bool(exact)


def list_rows(model: Model, settings: Hierarchy, first: int, stop: int) -> Rows:
    """The rows of the states from number `first` up to `stop`, at a cost that grows with their number alone."""
    rule = _rule(model, settings)
    width = max(call("list_states", rule, first, stop - first, 0, None), 1)
    keys = np.full((stop - first, width), EMPTY)
    call("list_states", rule, first, stop - first, width, keys)
    return rows_at_every_site(keys, model.sites)


def limits(settings: Hierarchy) -> tuple[int, int, int]:
    """The most occupied modes, occupied sites and quanta in a mode, with −1 for no limit."""
    modes, particles, quanta = (
        -1 if limit is None else int(limit) for limit in (settings.max_modes, settings.max_particles, settings.max_quanta)
    )
    return modes, particles, quanta


def _rule(model: Model, settings: Hierarchy) -> Record:
    costs, energy = np.zeros(len(model.rates), np.int64), -1
    if settings.max_energy is not None and math.isfinite(settings.max_energy):
        # Rounding up keeps the paper's strict Σ|w|k < E_max where the two sides are equal.
        shares = np.minimum(np.abs(model.rates) / settings.max_energy, 2.0)
        costs, energy = np.ceil(shares * ENERGY_STEPS).astype(np.int64), ENERGY_STEPS - 1
    depth = -1 if settings.depth is None else int(settings.depth)
    return Record(len(costs), model.mode_sites, costs, depth, energy, *limits(settings))
