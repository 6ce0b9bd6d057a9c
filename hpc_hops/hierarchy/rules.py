"""The fixed truncations: how many states they allow, and any range of those states."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.hierarchy.rows import EMPTY, MAX_QUANTA, Rows, rows_from_counts
from hpc_hops.kernels.library import native
from hpc_hops.model.job import Hierarchy

# Energies are counted in whole steps of max_energy over this, so that equal sums compare equal. It is finer than any
# rate is known, and MAX_QUANTA times it still fits into 64 bits.
ENERGY_STEPS = 2**44
COARSE_STEPS = 2**8  # Energies rounded up to so coarse a grid have few distinct sums, and give a lower bound quickly.
ENERGY_RISE = 1.03  # max_energy is raised in such small steps because the rows grow as a high power of it.


@dataclass(frozen=True)
class Size:
    """The size of a hierarchy, without a terminator's entries. If it is not `exact`, the figures are lower bounds."""

    states: float
    rows: float
    links: float
    nonzeros: float
    exact: bool = True


def count(model: HierarchyModel, settings: Hierarchy, ceiling: float = math.inf) -> Size:
    """Return the size of a fixed hierarchy, without listing it. Counting may stop early only above `ceiling` rows."""
    states, links, exact = native.count_states(_rule(model, settings), 0.0)
    if not exact:
        states, links, _ = native.count_states(_rule(model, settings, COARSE_STEPS), ceiling / model.sites)
        if states <= ceiling / model.sites:
            states, links, exact = native.count_states(_rule(model, settings), ceiling / model.sites)
    inner = model.sites + int(np.count_nonzero(model.couplings))
    return Size(states, states * model.sites, 2 * links, states * inner + 2 * links, exact)


def is_fixed(settings: Hierarchy) -> bool:
    return settings.depth is not None or settings.max_energy is not None


def smallest(model: HierarchyModel, settings: Hierarchy) -> Hierarchy:
    """Return the rule that allows k = 0 alone, as far as its kind of truncation can."""
    if settings.truncation == "energy":
        return replace(settings, max_energy=float(np.abs(model.rates[model.rates != 0]).min(initial=1e300)))
    return replace(settings, depth=0)


def enlarged(model: HierarchyModel, settings: Hierarchy, factor: float, ceiling: float) -> Hierarchy | None:
    """Return the next rule with at least `factor` times the rows, or the last with more rows but at most `ceiling`."""
    best, rows = None, count(model, settings).rows
    wanted = factor * rows
    for _ in range(MAX_QUANTA):
        if settings.depth is not None:
            settings = replace(settings, depth=settings.depth + 1)
        elif settings.max_energy is not None:
            settings = replace(settings, max_energy=settings.max_energy * ENERGY_RISE)
        more = count(model, settings, ceiling).rows
        if more > ceiling or (more == rows and settings.depth is not None):
            break
        if more > rows:
            best, rows = settings, more
        if rows >= wanted:
            break
    return best


def most_quanta(model: HierarchyModel, settings: Hierarchy) -> float:
    """Return the most quanta that a fixed rule allows in one mode."""
    slowest = float(np.abs(model.rates).min(initial=math.inf))
    by_energy = None if settings.max_energy is None or not slowest else settings.max_energy / slowest
    bounds = [bound for bound in (settings.depth, settings.max_quanta, by_energy) if bound is not None]
    return min(bounds, default=math.inf) if len(model.rates) else 0


def list_rows(model: HierarchyModel, settings: Hierarchy, first: int, stop: int) -> Rows:
    """List the rows of the states from number `first` up to `stop`, at a cost that grows with their number alone."""
    rule = _rule(model, settings)
    keys = np.full((stop - first, max(native.key_width(rule, first, stop - first), 1)), EMPTY)
    native.list_states(rule, first, keys)
    sites = np.tile(np.arange(model.sites, dtype=np.int32), len(keys))
    return rows_from_counts(keys, np.full(len(keys), model.sites), sites)


def limits(settings: Hierarchy) -> tuple[int, int, int]:
    """Return the most occupied modes, excited baths and quanta in a mode, with −1 for no limit."""
    given = settings.max_modes, settings.max_particles, settings.max_quanta
    modes, particles, quanta = (-1 if limit is None else int(limit) for limit in given)
    return modes, particles, quanta


def _rule(model: HierarchyModel, settings: Hierarchy, steps: int = ENERGY_STEPS) -> native.Rule:
    costs, energy = np.zeros(len(model.rates), np.int64), -1
    if settings.max_energy is not None and math.isfinite(settings.max_energy):
        # Rounding up keeps the paper's strict Σ|w|k < E_max where the two sides are equal.
        shares = np.minimum(np.abs(model.rates) / settings.max_energy, 2.0)
        costs, energy = np.ceil(shares * steps).astype(np.int64), steps - 1
    depth = -1 if settings.depth is None else int(settings.depth)
    return native.Rule(model.ladder_terms.for_kernels, costs, depth, energy, *limits(settings))
