"""The broadened spectrum as a weighted sum over the resolvent at complex frequencies.

A Lorentzian broadening is the shift ω → ω + iγ. A Gaussian broadening or a window in time is a convolution, which may
be taken along the line Im z = η instead of the real axis. G is smooth there even if it has delta peaks, so the
trapezoid rule with step h converges like exp(−2πη/h). Only the points of that lattice within reach of a requested
frequency are kept: about 25 for each with a tiny σ, and 60 with a very long window.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Indices, Int64s, Numbers, Reals
from hpc_hops.model.job import Lineshape, Spectrum
from hpc_hops.model.units import FWHM_PER_SIGMA
from hpc_hops.model.window import CLOSED, STEEPNESS, with_edges
from hpc_hops.model.window import HEIGHT as WINDOW_HEIGHT
from hpc_hops.numerics.interpolation import Interpolation, convolved, interpolation_of
from hpc_hops.solvers.mixing import Mixing, mixing_of

MARGIN = 1e-4  # The lattice is this much more exact than asked, because a range may hold only the foot of a line.
WINDOW_MARGIN = 1e-3  # Under a window this suffices, since what the lattice folds back is c(t) long after its end.
FINEST = 1e-15  # No lattice is more exact than the rounding.
COARSEST = 1e-6  # A less exact lattice would save only few points.
HEIGHT = 1.5  # This is η/σ. A higher line allows a wider step, but multiplies the solver's errors by exp(η²/2σ²).
SPARSE_ACCURACY = 2e-5  # Derivatives, for which every point is expensive, have a lattice of this accuracy.
SPARSE_HEIGHT = 5.0  # This is their η times the window's length. With more, single precision would spoil that accuracy.


@dataclass(frozen=True, eq=False)
class Sampling:
    """The broadened response at frequency f is Σ_k weights[f, k] G(points[firsts[f] + k]), G(z) = i aᵀ(z − A)⁻¹b.

    `points` are absolute energies, distinct and ascending in their real part, with one common imaginary part.
    `accuracy` is the error of the sum relative to the size of its terms; it is zero without a Gaussian or a window.
    With a window, `edge_weights` are those of its last two stretches.

    With a common line shape the points are one whole lattice, and its `mixing` comes before the weights.
    With an `interpolation` the weights give the response at its nodes, from which it gives the requested frequencies.
    """

    points: Complexes
    firsts: Int64s
    weights: Complexes
    accuracy: float
    edge_weights: tuple[Complexes, ...] = ()
    mixing: Mixing | None = None
    interpolation: Interpolation | None = None

    @property
    def indices(self) -> Indices:
        """The points that each line of the weights draws on."""
        return self.firsts[:, None] + np.arange(self.weights.shape[1])

    def apply(self, values: Numbers) -> Complexes:
        """Turn G at `points`, on the last axis, into the response at the requested frequencies, in their order."""
        return self._interpolated(convolved(self._mixed(values), self.firsts, self.weights))

    def edges(self, values: Numbers) -> Complexes:
        """What the window's last stretch, and the one before, add to `apply(values)`, along a new first axis."""
        values = self._mixed(values)
        return self._interpolated(np.array([convolved(values, self.firsts, each) for each in self.edge_weights]))

    def largest(self, values: Reals) -> Reals:
        """For each requested frequency, the largest of the `values` at the points that it draws on."""
        return np.asarray(values[self.indices].max(axis=1)[self._lines])

    def spread(self, errors: Numbers) -> Reals:
        """The most that errors of these sizes at `points` can do to each requested frequency."""
        sizes = np.abs(errors) if self.mixing is None else self.mixing.spread(np.abs(errors))
        return convolved(sizes, self.firsts, self._sizes).real[..., self._lines]

    @cached_property
    def gains(self) -> Reals:
        """The most that an error of 1 at each point can do to the sum over the requested frequencies."""
        sizes = np.abs(self.weights) * np.bincount(self._lines, minlength=len(self.firsts))[:, None]
        gains = np.asarray(np.bincount(self.indices.ravel(), sizes.ravel(), len(self.points)), float)
        return gains if self.mixing is None else self.mixing.gathered(gains)

    def error(self, values: Complexes) -> Reals:
        """The absolute error of `apply(values)` at each requested frequency, if the values are exact."""
        errors = self.accuracy * self.spread(values)
        if self.mixing is None:
            return errors
        return errors + self.mixing.left_out(values)[..., self.firsts[self._lines] + self.weights.shape[1] // 2]

    @cached_property
    def watched(self) -> tuple[Int64s, Complexes, Reals]:
        """A few sums over the points that show every change in the response, for checks of convergence.

        They are given by their firsts and weights, and by the number of requested frequencies for which each stands.
        There is at most one for each point.
        """
        requested = self.firsts[self._lines]
        firsts, chosen, counts = np.unique(requested, return_index=True, return_counts=True)
        if self.mixing is None:
            return firsts, self.weights[self._lines[chosen]], counts.astype(float)
        shares = np.bincount(requested, minlength=len(self.points)).astype(float)
        firsts = np.arange(len(self.points) - self.weights.shape[1] + 1)
        return firsts, np.tile(self.weights[0], (len(firsts), 1)), self.mixing.gathered(shares)[: len(firsts)]

    @cached_property
    def _lines(self) -> Indices:
        """For each requested frequency, the line of the weights that is its own or that of a node beside it."""
        return np.arange(len(self.firsts)) if self.interpolation is None else self.interpolation.nearest

    def _interpolated(self, values: Complexes) -> Complexes:
        return values if self.interpolation is None else self.interpolation(values)

    def _mixed(self, values: Numbers) -> Numbers:
        return values if self.mixing is None else self.mixing(values)

    @cached_property
    def _sizes(self) -> Complexes:
        return np.abs(self.weights).astype(complex)


def sampling(spectrum: Spectrum, tolerance: float, window: float = math.inf, part: float = 1.0) -> Sampling:
    """Where the resolvent is needed for a spectrum, and how to sum it. `window` is the length of a flat top on c(t).

    With a `part`, the flat top is only that much of the window and has no edges, but the points lie on the same line.
    """
    margin = MARGIN if math.isinf(window) else WINDOW_MARGIN
    accuracy = min(max(margin * tolerance * spectrum.tail_accuracy, FINEST), COARSEST)
    if math.isinf(window):
        return _without_window(spectrum, accuracy)
    return _with_window(spectrum, accuracy, part * window, part * WINDOW_HEIGHT, has_edges=part == 1)


def sparse_sampling(spectrum: Spectrum, window: float) -> Sampling:
    """A sampling with less than half as many points, which gives four or five digits and no edges."""
    if math.isinf(window):
        return _without_window(spectrum, SPARSE_ACCURACY)
    # A common line shape needs room in the lattice's period, beyond the window.
    height = WINDOW_HEIGHT if spectrum.common else SPARSE_HEIGHT
    return _with_window(spectrum, SPARSE_ACCURACY, window, height, has_edges=False)


def _without_window(spectrum: Spectrum, accuracy: float) -> Sampling:
    assert spectrum.common is None
    frequencies, damping = np.asarray(spectrum.frequencies, dtype=float), spectrum.lorentzian_fwhm / 2
    if spectrum.gaussian_fwhm > 0:
        return _on_lattices(frequencies, damping, _gaussian_rule(spectrum.gaussian_fwhm / FWHM_PER_SIGMA, accuracy))
    distinct, order = np.unique(frequencies, return_inverse=True)
    return Sampling(distinct + 1j * damping, order.astype(np.int64), np.ones((len(order), 1), complex), 0.0)


# These weights cost as much as a small solve. Every refinement step needs the same two sets, to solve and to weigh.
@lru_cache(maxsize=2)
def _with_window(spectrum: Spectrum, accuracy: float, length: float, height: float, has_edges: bool) -> Sampling:
    frequencies, damping = np.asarray(spectrum.frequencies, dtype=float), spectrum.lorentzian_fwhm / 2
    rule = _window_rule(spectrum.gaussian_fwhm / FWHM_PER_SIGMA, length, accuracy, height, has_edges)
    interpolation = interpolation_of(frequencies, CLOSED * length)
    nodes = frequencies if interpolation is None else interpolation.nodes
    if spectrum.common is None:
        return replace(_on_lattices(nodes, damping, rule), interpolation=interpolation)
    return replace(_on_one_lattice(nodes, damping, rule, spectrum.common), interpolation=interpolation)


@dataclass(frozen=True)
class _Rule:
    """A trapezoid rule whose lattice has this `step` and `height`, both in multiples of the energy `unit`.

    A frequency draws on the nearest point and on `reach` more to each side. `weights` gets the number of steps by which
    each frequency lies above its nearest point, and returns their weights, followed by those of any edges.
    """

    unit: float
    step: float
    height: float
    reach: int
    accuracy: float
    weights: Callable[[Reals], list[Complexes]]


def _on_lattices(frequencies: Reals, damping: float, rule: _Rule) -> Sampling:
    """Frequencies too far apart to share a point begin a lattice of their own, which keeps its numbers small."""
    step, taps = rule.step * rule.unit, 2 * rule.reach + 1
    distinct, order = np.unique(frequencies, return_inverse=True)
    begins = np.diff(distinct, prepend=-np.inf) > (taps + 1) * step
    lattices, anchors = np.cumsum(begins) - 1, distinct[begins]
    places = (distinct - anchors[lattices]) / step
    nearest = np.rint(places).astype(np.int64)
    # The key of a point is the number of its lattice times the stride, plus its place there.
    stride = int(nearest.max()) + taps
    firsts = lattices * stride + nearest
    keys = np.unique(np.unique(firsts)[:, None] + np.arange(taps))
    points = anchors[keys // stride] + (keys % stride - rule.reach) * step + 1j * (damping + rule.height * rule.unit)
    weights, *edges = rule.weights((places - nearest)[order])
    return Sampling(points, np.searchsorted(keys, firsts)[order].astype(np.int64), weights, rule.accuracy, tuple(edges))


def _on_one_lattice(frequencies: Reals, damping: float, rule: _Rule, line: Lineshape) -> Sampling:
    """A common line shape needs one lattice without gaps. Its mixing is blurred by about the reach of the rule, so the
    lattice goes on for twice that beyond the frequencies."""
    step, anchor = rule.step * rule.unit, frequencies.min()
    places = (frequencies - anchor) / step
    nearest = np.rint(places).astype(np.int64)
    first = min(math.floor((line.low - anchor) / step), -2 * rule.reach)
    last = max(math.ceil((line.high - anchor) / step), int(nearest.max()) + 2 * rule.reach)
    points = anchor + step * np.arange(first, last + 1) + 1j * (damping + rule.height * rule.unit)
    weights, *edges = rule.weights(places - nearest)
    mixing = mixing_of(line, step, len(points), 1 / rule.unit)
    return Sampling(points, nearest - rule.reach - first, weights, rule.accuracy, tuple(edges), mixing)


def _gaussian_rule(sigma: float, accuracy: float) -> _Rule:
    digits = math.log(2 / accuracy)
    step = 2 * math.pi * HEIGHT / digits
    reach = math.ceil(math.sqrt(2 * digits + HEIGHT**2) / step)

    def weights(offsets: Reals) -> list[Complexes]:
        distances = (offsets[:, None] - np.arange(-reach, reach + 1)) * step
        return [np.asarray(step / math.sqrt(2 * math.pi) * np.exp(-((distances - 1j * HEIGHT) ** 2) / 2))]

    return _Rule(sigma, step, HEIGHT, reach, accuracy, weights)


def _window_rule(sigma: float, length: float, accuracy: float, height: float, has_edges: bool) -> _Rule:
    """The weights are the transform of W(t) exp(ηt − σ²t²/2) over both signs of t, by the trapezoid rule."""
    digits, width = math.log(2 / accuracy), sigma * length
    # The weights' moduli, by which `Sampling.error` multiplies, grow with what the window leaves of exp(ηt). On a line
    # with no width they make up for a third of its exponent.
    peak = min(height / max(width, SMALL) ** 2, 1.0)
    gain = height * peak - (width * peak) ** 2 / 2
    step = 2 * math.pi * height / (digits - gain / 3)
    reach = math.ceil(math.sqrt(2 * digits * (2 * STEEPNESS**2 + width**2)) / step)
    time_step = math.pi / ((reach + 1) * step)
    count = math.ceil((1 + math.sqrt(digits + 2 * height) / STEEPNESS) / time_step)
    times = time_step * np.arange(-count, count + 1)
    gains = np.exp(height * times - (width * times) ** 2 / 2) * time_step * step / (2 * math.pi)
    phases = gains[:, None] * np.exp(-1j * step * np.outer(times, np.arange(-reach, reach + 1)))
    tops = with_edges(times, 1.0)[: 3 if has_edges else 1, :, None]

    def weights(offsets: Reals) -> list[Complexes]:
        turns = np.exp(1j * step * np.outer(offsets, times))
        return [turns @ (top * phases) for top in tops]

    return _Rule(1 / length, step, height, reach, accuracy, weights)
