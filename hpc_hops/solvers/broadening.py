"""Both broadenings of a spectrum and the window in time, from the resolvent at complex frequencies."""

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
from hpc_hops.solvers.interpolation import Interpolation, convolved, interpolation_of
from hpc_hops.solvers.mixing import Mixing, mixing_of

# The lattice is this much more exact than asked, because a range may hold only the foot of a strong line.
MARGIN = 1e-4
WINDOW_MARGIN = 1e-3  # What a coarse lattice folds back into a window is c(t) long after its end.
# In units of σ. A higher contour allows a wider step, but multiplies the solver's errors by exp(η²/2σ²).
HEIGHT = 1.5
# Of the lattice: the rounding, and an accuracy that costs few points more than any other.
FINEST, COARSEST = 1e-15, 1e-6
# Where every point is dear. On a higher line, vectors in single precision would leave fewer digits than that.
SPARSE_ACCURACY, SPARSE_HEIGHT = 2e-5, 5.0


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
        """From G at `points`, on the last axis, to the response at the requested frequencies in their own order."""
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

    def gains(self) -> Reals:
        """The most that an error of 1 at each point can do to the sum over the requested frequencies."""
        return self._gains

    @cached_property
    def _gains(self) -> Reals:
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
        """Sums over the points that show every change, by their firsts and weights, and for how many of the requested
        frequencies each stands. There is at most one for each point."""
        requested = self.firsts[self._lines]
        firsts, chosen, counts = np.unique(requested, return_index=True, return_counts=True)
        if self.mixing is None:
            return firsts, self.weights[self._lines[chosen]], counts.astype(float)
        taps, shares = self.weights.shape[1], np.bincount(requested, minlength=len(self.points)).astype(float)
        firsts = np.arange(len(self.points) - taps + 1)
        return firsts, np.tile(self.weights[0], (len(firsts), 1)), self.mixing.gathered(shares)[: len(firsts)].copy()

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
    """Where the resolvent is needed, and how to sum it. `window` is the length of a flat top on c(t).
    With a `part` the flat top is that much of it, but the points lie on the same line, and it has no edges.

    A Lorentzian is the shift ω → ω + iγ. A Gaussian or a flat top is a convolution, which may be taken along the line
    Im = η instead of the real axis. G is smooth there even if it has delta peaks, so the trapezoid rule with step h
    converges like exp(−2πη/h). Only lattice points within reach of a requested frequency are kept: about 25 for each
    with a tiny σ, and 60 with a very long window.
    """
    tolerance *= spectrum.faintness
    if math.isinf(window):
        return _sampling(spectrum, min(max(MARGIN * tolerance, FINEST), COARSEST))
    accuracy = min(max(WINDOW_MARGIN * tolerance, FINEST), COARSEST)
    return _windowed(spectrum, accuracy, part * window, part * WINDOW_HEIGHT, part == 1)


def sparse_sampling(spectrum: Spectrum, window: float) -> Sampling:
    """The same to four or five digits and with no edges, from less than half the points."""
    if math.isinf(window):
        return _sampling(spectrum, SPARSE_ACCURACY)
    # A common line shape needs room in the lattice's period, beyond the window.
    return _windowed(spectrum, SPARSE_ACCURACY, window, WINDOW_HEIGHT if spectrum.common else SPARSE_HEIGHT, False)


def _sampling(
    spectrum: Spectrum, accuracy: float, window: float = math.inf, height: float = 0.0, has_edges: bool = False
) -> Sampling:
    frequencies = np.asarray(spectrum.frequencies, dtype=float)
    if math.isfinite(window) and (interpolation := interpolation_of(frequencies, CLOSED * window)):
        return replace(
            _direct(spectrum, interpolation.nodes, accuracy, window, height, has_edges), interpolation=interpolation
        )
    return _direct(spectrum, frequencies, accuracy, window, height, has_edges)


def _direct(
    spectrum: Spectrum, frequencies: Reals, accuracy: float, window: float, height: float, has_edges: bool
) -> Sampling:
    damping = spectrum.lorentzian_fwhm / 2
    sigma = spectrum.gaussian_fwhm / FWHM_PER_SIGMA
    distinct, order = np.unique(frequencies, return_inverse=True)
    assert spectrum.common is None or math.isfinite(window)
    if sigma == 0 and math.isinf(window):
        return Sampling(distinct + 1j * damping, order.astype(np.int64), np.ones((len(order), 1), complex), 0.0)
    rule = (
        _gaussian_rule(sigma, accuracy)
        if math.isinf(window)
        else _window_rule(sigma, window, accuracy, height, has_edges)
    )
    if spectrum.common is not None:
        return _on_one_lattice(frequencies, damping, rule, spectrum.common)

    # Frequencies too far apart to share a point begin a lattice of their own, which keeps the node numbers small.
    begins = np.diff(distinct, prepend=-np.inf) > (2 * rule.reach + 2) * rule.step * rule.unit
    lattice = np.cumsum(begins) - 1
    anchors = distinct[begins]
    places = (distinct - anchors[lattice]) / (rule.step * rule.unit)
    nearest = np.rint(places).astype(np.int64)
    stride = int(nearest.max()) + 2 * rule.reach + 1
    firsts = lattice * stride + nearest
    keys = np.unique(np.unique(firsts)[:, None] + np.arange(2 * rule.reach + 1))
    points = anchors[keys // stride] + (keys % stride - rule.reach) * rule.step * rule.unit
    points = points + 1j * (damping + rule.height * rule.unit)
    weights, *edges = rule.weights((places - nearest)[order])
    return Sampling(points, np.searchsorted(keys, firsts)[order].astype(np.int64), weights, rule.accuracy, tuple(edges))


# A window's weights cost as much as a small sweep, and every level needs the same, in turn with its weighing's.
_windowed = lru_cache(maxsize=2)(_sampling)


@dataclass(frozen=True)
class _Rule:
    """A lattice with this `step` and `height`, both times the energy `unit`. A frequency draws on the nearest point
    and on `reach` more to each side, with the `weights` that follow from how many steps it lies above the nearest.
    Those of the edges, if there are any, follow."""

    unit: float
    step: float
    height: float
    reach: int
    accuracy: float
    weights: Callable[[Reals], list[Complexes]]


def _on_one_lattice(frequencies: Reals, damping: float, rule: _Rule, line: Lineshape) -> Sampling:
    """The mixing is blurred by about the reach of the rule, so the lattice has twice that beyond the frequencies."""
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


def _window_rule(sigma: float, length: float, accuracy: float, height: float, edges: bool) -> _Rule:
    """The weights are the transform of W(t) exp(ηt − σ²t²/2) over both signs of t, by the trapezoid rule."""
    digits, width = math.log(2 / accuracy), sigma * length
    # The weights' moduli, by which `Sampling.error` multiplies, grow with what the window leaves of exp(ηt). On a line
    # with no width they make up for a third of its exponent.
    peak = min(height / max(width, SMALL) ** 2, 1.0)
    gain = height * peak - (width * peak) ** 2 / 2
    step = 2 * math.pi * height / (digits - gain / 3)
    reach = math.ceil(math.sqrt(2 * digits * (2 * STEEPNESS**2 + width**2)) / step)
    tick = math.pi / ((reach + 1) * step)
    ticks = math.ceil((1 + math.sqrt(digits + 2 * height) / STEEPNESS) / tick)
    times = tick * np.arange(-ticks, ticks + 1)
    gains = np.exp(height * times - (width * times) ** 2 / 2) * tick * step / (2 * math.pi)
    phases = gains[:, None] * np.exp(-1j * step * np.outer(times, np.arange(-reach, reach + 1)))
    tops = with_edges(times, 1.0)[: 3 if edges else 1, :, None]

    def weights(offsets: Reals) -> list[Complexes]:
        turns = np.exp(1j * step * np.outer(offsets, times))
        return [turns @ (top * phases) for top in tops]

    return _Rule(1 / length, step, height, reach, accuracy, weights)
