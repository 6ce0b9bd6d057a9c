"""The rows just outside the set. Nothing here is collective.

Leaving out a row r changes the response at second order, by (Σ_p A_rp ψ_p(ω))² g_r(ω), where g_r is r's propagator.
That is modelled as g = 1/(z + iκ) with z = ω − A_rr. The damping κ = s/(|z| + √s) stands for everything that leads on
from r, whose squared entries sum to s; so g stays finite for slow and undamped modes.

*Closure.* Each cut ladder link adds A_rp² ḡ to the diagonal of p, where ḡ is g at the frequency at which p resonates.
For a fast mode this is the Markov limit −i(k + 1)p/w; for a slow one it absorbs what would not have come back.

*Score.* What the closure misses is Σ_p |A_rp|² Σ_ω |ψ_p|² |g_r − ḡ|, to which |g_r|²√s/2 is added for the doubt in
the model of g. The *weights* Σ_ω |ψ_p|² are kept in BINS bins of frequency.

In emission the last bin holds the weight W_p of the cooling instead: the imaginary time that is spent on row p. Row r
lies about Δ = escape + Σ k|w| above the emitting state, so it would have W_p s/(Δ² + s), with s = |A_rp|² as a partner
has it after the cooling. That weight is lost from the spectrum, and Δ times it from the energy, but for the closure.

The bin before it holds row p's part in the light, which is passed on in the same way. It is scored with a gain for the
site of r and for its red shift, so that a dark state's sidebands, or a far red tail, count as much as they show.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np

from hpc_hops.arrays import Complexes, Int32s, Keys, Masks, Reals, Singles
from hpc_hops.hierarchy.model import Model
from hpc_hops.hierarchy.rows import Rows, shift
from hpc_hops.hierarchy.rules import limits
from hpc_hops.kernels.library import native
from hpc_hops.model.job import Hierarchy

BINS, BUCKETS = native.BINS, native.BUCKETS
# A hop is looked at down to this share of the threshold, since several may add up to one row's score.
WEAKEST_HOP = 1 / 8
# Room for the proposals at the first try, for each row and in all. Too little only costs a second pass.
ROOM_FOR_EACH, LEAST_ROOM = 4, 1000
FAINT = 0.01  # Of its site's s. What a weaker rung adds to that is left out.
LEAST_SPREAD = 1e-20  # Keeps g finite on a site that is coupled to nothing.


def _bucket_edges() -> Reals:
    edges = np.empty(BUCKETS, np.float32)
    native.bucket_edges(edges)
    return edges.astype(float)


EDGES = _bucket_edges()  # The lower edges of the buckets into which scores are counted, falling.


@dataclass(frozen=True, eq=False)
class ThermalScoring:
    """What the score of a row in a thermal state needs, in units of the model's scale. By default there is none.

    `strengths` and `escapes` are those of `Thermal`. The closure misses the share `closure_error` of a cut link's
    energy, and an error of the energy is forgotten at the `memory_rate`. A row's part in the light gains by up to
    exp(`log_tail_gain`) as its red shift nears the `tail_distance` to the job's frequencies.
    """

    strengths: Reals = field(default_factory=lambda: np.zeros(0))
    escapes: Reals = field(default_factory=lambda: np.zeros(0))
    closure_error: float = 0.0
    memory_rate: float = 0.0
    log_tail_gain: float = 0.0
    tail_distance: float = 1.0
    is_ground_state: bool = False


@dataclass(frozen=True, eq=False)
class Weights:
    """Σ_ω |ψ_p(ω)|² for each local row and bin, scaled so that a score is a relative error of the signals.

    The bins have the `centres` (from the origin of A) and half `widths`; `damping` is the γ added to the frequencies.
    In a thermal state, the light that reaches a site is multiplied by its entry of `site_gains`.
    """

    values: Singles
    centres: Reals
    widths: Reals
    damping: float
    site_gains: Reals = field(default_factory=lambda: np.zeros(0))
    thermal: ThermalScoring = field(default_factory=ThermalScoring)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Outer rows, some more than once. A line of `values` holds the weights that one would have, then its score.

    Those with equal `streams` were reached by the same step, and so are sorted.
    """

    keys: Keys
    sites: Int32s
    streams: Int32s
    values: Singles


def close_links(model: Model, rows: Rows, mask: Masks, settings: Hierarchy, diagonal: Complexes) -> None:
    """Add the closure to `diagonal`. Links that the limits of `settings` forbid stay cut, as in a fixed truncation."""
    native.close_links(_surroundings(model, limits(settings)), rows.for_kernels(), mask, model.scale, diagonal)


def census(model: Model, settings: Hierarchy, rows: Rows, mask: Masks, weights: Weights, floor: float) -> Reals:
    """The count of outer rows in each bucket, the sum of their scores in each, the summed score of the hops that were
    passed over because they lie below `floor`, and that of the rows which the limits forbid. Ranks add these up."""
    totals = np.zeros(2 * BUCKETS + 2)
    native.census(*_view(model, settings, weights), rows.for_kernels(), mask, weights.values, floor, totals)
    return totals


def propose(
    model: Model, settings: Hierarchy, rows: Rows, mask: Masks | None, weights: Weights, threshold: float
) -> Candidates:
    """The neighbours of `rows` that score at least `threshold`. With no mask, some may be in the set already."""
    known = np.empty((0, 0), np.uint8) if mask is None else mask
    inputs = (*_view(model, settings, weights), rows.for_kernels(), known, weights.values)
    room = ROOM_FOR_EACH * len(rows) + LEAST_ROOM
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


def _view(model: Model, settings: Hierarchy, weights: Weights) -> tuple[native.Surroundings, native.Bins]:
    centres, widths = ((values / model.scale).astype(np.float32) for values in (weights.centres, weights.widths))
    thermal, closed = weights.thermal, settings.truncation == "adaptive"
    state = thermal.strengths, thermal.escapes, thermal.closure_error, thermal.memory_rate
    light = weights.site_gains, thermal.log_tail_gain, thermal.tail_distance, thermal.is_ground_state
    bins = native.Bins(centres, widths, weights.damping / model.scale, closed, *state, *light)
    return _surroundings(model, limits(settings)), bins


@functools.lru_cache(maxsize=1)
def _surroundings(model: Model, caps: tuple[int, int, int]) -> native.Surroundings:
    """For each site: its energy as shifted by its fast modes, the s that its slow modes and its couplings give, and
    its neighbours by strength. Energies are divided by the model's scale, since the kernels use single precision."""
    prefactors, rates = model.prefactors / model.scale**2, model.rates / model.scale
    rungs, strengths = model.rungs, model.strengths / model.scale**2
    sizes, speeds = np.abs(strengths), np.abs(rates[rungs.modes]) ** 2
    shifts = (-1j * strengths * rates[rungs.modes].conj()).real / (speeds + sizes)
    squares = (model.mean_squares / model.scale**2).astype(np.float32)
    energies = model.energies / model.scale + np.bincount(rungs.sites, shifts, model.sites)
    spreads = squares.sum(axis=1) + np.bincount(rungs.sites, sizes**2 / (sizes + speeds), model.sites) + LEAST_SPREAD
    order = np.argsort(-squares, axis=1).astype(np.int32)
    squares = np.take_along_axis(squares, order, axis=1)
    tails, linked = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1], squares > 0
    offsets = np.concatenate([[0], np.cumsum(linked.sum(axis=1))]).astype(np.int64)
    hops = (offsets, order[linked], squares[linked], tails[linked])
    return native.Surroundings(
        rungs.for_kernels, prefactors, rates, energies, spreads, *hops, *caps, _kinds(model, sizes, spreads)
    )


def _kinds(model: Model, sizes: Reals, spreads: Reals) -> Int32s:
    """A correlated bath gives each site many faint rungs with the same few rates. The rows to which those of one rate
    lead differ only by a factor, so the kernels judge them once. The other rungs have the kind −1."""
    rungs = model.rungs
    faint = (sizes < FAINT * spreads[rungs.sites]) & (rungs.sites == rungs.partners)
    faint &= np.bincount(rungs.modes, minlength=len(model.rates))[rungs.modes] > 1
    return np.where(faint, np.unique(model.rates, return_inverse=True)[1][rungs.modes], -1).astype(np.int32)
