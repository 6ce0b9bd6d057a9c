"""The fixed truncations: how many states they allow, and any range of those states."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.rows import EMPTY, MAX_QUANTA, Rows, rows_at_every_site
from hpc_hops.kernels.library import Record, call
from hpc_hops.model.job import Hierarchy

ENERGY_STEPS = 2**44
COARSE_STEPS = 2**8


@dataclass(frozen=True)
class Size:
    """Of a hierarchy, without a terminator's entries. If it is not `exact`, the figures are lower bounds."""

    states: float
    rows: float
    links: float
    nonzeros: float
    exact: bool = True


def count(model: Model, settings: Hierarchy, ceiling: float = math.inf) -> Size:
    """The size of a fixed hierarchy, without listing it. Counting may stop early only above `ceiling` rows."""
    tally = np.zeros(2)
    exact = call("count_states", _rule(model, settings), 0.0, tally)
    if not exact:
        # Energies rounded up to a coarse grid have few distinct sums, and give a lower bound quickly.
        call("count_states", _rule(model, settings, COARSE_STEPS), float(ceiling / model.sites), tally)
        if tally[0] <= ceiling / model.sites:
            exact = call("count_states", _rule(model, settings), float(ceiling / model.sites), tally)
    states, links = float(tally[0]), 2 * float(tally[1])
    inner = model.sites + np.count_nonzero(model.couplings)
    return Size(states, states * model.sites, links, states * inner + links, bool(exact))


def is_fixed(settings: Hierarchy) -> bool:
    return settings.depth is not None or settings.max_energy is not None


def smallest(model: Model, settings: Hierarchy) -> Hierarchy:
    """The rule that allows k = 0 alone, as far as it can."""
    if settings.truncation == "energy":
        return replace(settings, max_energy=float(np.abs(model.rates[model.rates != 0]).min(initial=1e300)))
    return replace(settings, depth=0)


def enlarged(model: Model, settings: Hierarchy, factor: float, ceiling: float) -> Hierarchy | None:
    """The next rule with at least `factor` times the rows, or the last with more rows but at most `ceiling`."""
    best, rows = None, count(model, settings).rows
    wanted = factor * rows
    for _ in range(MAX_QUANTA):
        if settings.depth is not None:
            settings = replace(settings, depth=settings.depth + 1)
        elif settings.max_energy is not None:
            settings = replace(settings, max_energy=settings.max_energy * 1.03)
        more = count(model, settings, ceiling).rows
        if more > ceiling or (more == rows and settings.depth is not None):
            break
        if more > rows:
            best, rows = settings, more
        if rows >= wanted:
            break
    return best


def most_quanta(model: Model, settings: Hierarchy) -> float:
    """The most that a fixed rule allows in one mode."""
    slowest = float(np.abs(model.rates).min(initial=math.inf))
    by_energy = None if settings.max_energy is None or not slowest else settings.max_energy / slowest
    bounds = [bound for bound in (settings.depth, settings.max_quanta, by_energy) if bound is not None]
    return min(bounds, default=math.inf) if len(model.rates) else 0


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
        -1 if limit is None else int(limit)
        for limit in (settings.max_modes, settings.max_particles, settings.max_quanta)
    )
    return modes, particles, quanta


def _rule(model: Model, settings: Hierarchy, steps: int = ENERGY_STEPS) -> Record:
    costs, energy = np.zeros(len(model.rates), np.int64), -1
    if settings.max_energy is not None and math.isfinite(settings.max_energy):
        # Rounding up keeps the paper's strict Σ|w|k < E_max where the two sides are equal.
        shares = np.minimum(np.abs(model.rates) / settings.max_energy, 2.0)
        costs, energy = np.ceil(shares * steps).astype(np.int64), steps - 1
    depth = -1 if settings.depth is None else int(settings.depth)
    return Record(len(costs), model.mode_sites, costs, depth, energy, *limits(settings))
