"""The rows just outside the set: the closure that stands in for them, and their scores. Nothing here is collective.

Since A is symmetric, leaving out a row r changes the response at second order, by (Σ_p A_rp ψ_p(ω))² g_r(ω). Its
propagator is modelled as g_r = 1/(z + iκ) with z = ω − A_rr. The damping κ = s/(|z| + √s) stands for all entries that
lead on from r, whose squares sum to s. It keeps g finite for slow and undamped modes.

*Closure.* Each cut link adds A_rp² ḡ to the diagonal of p, where ḡ is g_r at the frequency at which p resonates. For
a fast mode this is the Markov limit −i(k + 1)p/w. For a slow one it absorbs what a hard edge would reflect.

*Score.* The score of r is Σ_p |A_rp|² Σ_ω |ψ_p|² (|g_r − ḡ| + ½√s |g_r|²). The first term is what the closure misses,
and the second allows for the error of the model of g. The *weights* Σ_ω |ψ_p|² are kept in BINS bins of frequency.

A thermal state adds two terms to the score, which kernels/outer_rows.cpp explains beside their code.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np

from hpc_hops.arrays import Complexes, Int32s, Keys, Masks, Reals, Singles
from hpc_hops.hierarchy.model import HierarchyModel
from hpc_hops.hierarchy.rows import Rows, shift
from hpc_hops.hierarchy.rules import limits
from hpc_hops.kernels.library import native
from hpc_hops.model.job import Hierarchy

BINS, BUCKETS = native.BINS, native.BUCKETS
WEAKEST_HOP = 1 / 8  # Hops are followed down to this share of the threshold, since several add up to a row's score.
PROPOSALS_EACH = 4  # Room is first made for so many proposals from each row. Too little only costs a second pass.
WEAK_TERM = 0.01  # A ladder term below this share of its site's s is taken to add nothing to that s.
LEAST_SPREAD = 1e-20  # This is added to s, to keep g finite on a site that is coupled to nothing.


@dataclass(frozen=True, eq=False)
class SolutionWeights:
    """Σ_ω |ψ_p(ω)|² for each local row and bin, scaled so that a score is a relative error of the signals.

    The bins have the `centres` (from the origin of A) and half `widths`; `damping` is the γ added to the frequencies.
    The `start` of the solution may add terms to the score. Those of a thermal state are made from the `site_gains`.
    """

    values: Singles
    centres: Reals
    widths: Reals
    damping: float
    site_gains: Reals = field(default_factory=lambda: np.zeros(0))
    start: native.VacuumStart | native.ThermalStart = field(default_factory=native.VacuumStart)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Outer rows, some more than once. A line of `values` holds the weights that one would have, then its score.

    Those with equal `streams` were reached by the same step, and so are sorted.
    """

    keys: Keys
    sites: Int32s
    streams: Int32s
    values: Singles


def close_links(model: HierarchyModel, settings: Hierarchy, rows: Rows, mask: Masks, diagonal: Complexes) -> None:
    """Add the closure to `diagonal`. Links that the limits of `settings` forbid stay cut, as in a fixed truncation."""
    native.close_links(_surroundings(model, limits(settings)), rows.for_kernels(), mask, model.scale, diagonal)


def count_scores(
    model: HierarchyModel, settings: Hierarchy, rows: Rows, mask: Masks, weights: SolutionWeights, floor: float
) -> Reals:
    """Return this rank's part of the totals from which `OuterScores` are made. Hops below `floor` are only summed."""
    totals = np.zeros(2 * BUCKETS + 2)
    native.count_scores(*_inputs(model, settings, weights), rows.for_kernels(), mask, weights.values, floor, totals)
    return totals


def propose(
    model: HierarchyModel,
    settings: Hierarchy,
    rows: Rows,
    mask: Masks | None,
    weights: SolutionWeights,
    threshold: float,
) -> Candidates:
    """List the neighbours of `rows` that score at least `threshold`. With no mask, some may be in the set already."""
    known = np.empty((0, 0), np.uint8) if mask is None else mask
    inputs = (*_inputs(model, settings, weights), rows.for_kernels(), known, weights.values)
    room = PROPOSALS_EACH * len(rows)
    while True:
        states, changes = np.empty(room, np.int64), np.empty(room, np.int8)
        sites, modes = np.empty(room, np.int32), np.empty(room, np.int32)
        values = np.empty((room, BINS + 1), np.float32)
        count = native.propose(*inputs, WEAKEST_HOP * threshold, threshold, states, sites, modes, changes, values)
        if count <= room:
            break
        room = count
    keys = rows.keys.take(states[:count], axis=0)
    shift(keys, modes[:count], changes[:count])
    return Candidates(keys, sites[:count], 2 * modes[:count] + changes[:count], values[:count])


def _inputs(
    model: HierarchyModel, settings: Hierarchy, weights: SolutionWeights
) -> tuple[native.Surroundings, native.Bins, native.VacuumStart | native.ThermalStart]:
    centres, widths = ((values / model.scale).astype(np.float32) for values in (weights.centres, weights.widths))
    bins = native.Bins(centres, widths, weights.damping / model.scale, closed=settings.truncation == "adaptive")
    return _surroundings(model, limits(settings)), bins, weights.start


@functools.lru_cache(maxsize=1)
def _surroundings(model: HierarchyModel, caps: tuple[int, int, int]) -> native.Surroundings:
    """Return what the model of g needs. Energies are in units of the scale, since the kernels use single precision."""
    prefactors, rates = model.prefactors / model.scale**2, model.rates / model.scale
    terms, strengths = model.ladder_terms, model.strengths / model.scale**2
    sizes, speeds = np.abs(strengths), np.abs(rates[terms.modes]) ** 2
    squares = (model.mean_squares / model.scale**2).astype(np.float32)
    # The fast modes of a site shift its energy. Its slow modes and its couplings make up its s, the spread.
    shifts = (-1j * strengths * rates[terms.modes].conj()).real / (speeds + sizes)
    energies = model.energies / model.scale + np.bincount(terms.sites, shifts, model.sites)
    spreads = squares.sum(axis=1) + np.bincount(terms.sites, sizes**2 / (sizes + speeds), model.sites) + LEAST_SPREAD

    # Each site's neighbours are listed with the strongest first.
    order = np.argsort(-squares, axis=1).astype(np.int32)
    squares = np.take_along_axis(squares, order, axis=1)
    tails, linked = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1], squares > 0
    offsets = np.concatenate([[0], np.cumsum(linked.sum(axis=1))]).astype(np.int64)
    hops = (offsets, order[linked], squares[linked], tails[linked])

    # A correlated bath gives each site many weak terms with the same few rates. The rows to which those of one rate
    # lead differ only by a factor, so such terms are of one *kind*, which is scored once. Other terms have the kind −1.
    is_shared = np.bincount(terms.modes, minlength=len(rates))[terms.modes] > 1
    is_weak = is_shared & (sizes < WEAK_TERM * spreads[terms.sites]) & (terms.sites == terms.ends)
    kinds = np.where(is_weak, np.unique(model.rates, return_inverse=True)[1][terms.modes], -1).astype(np.int32)
    return native.Surroundings(terms.for_kernels, prefactors, rates, energies, spreads, *hops, *caps, kinds)
