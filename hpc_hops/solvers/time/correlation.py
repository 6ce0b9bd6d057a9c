"""From the samples that the time steps left to c(t), its spectrum, and the errors of both. Serial."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.model.job import Spectrum
from hpc_hops.numerics.fourier import STENCIL, half_fourier, interpolate, window
from hpc_hops.solvers.time.propagation import DRIFT, ENVELOPE, TIME, VALUES
from hpc_hops.solvers.time.stepping import Scheme

MOST_SAMPLES = 2**20  # Of c(t), to bound the memory and the file.
# The estimates below hold to leading order, or for one rate of decay.
SAFETY = 2.0
HALVINGS = 6  # Of the quadrature's step. Each gains two digits or more.
LAST_PART = 0.25  # Of c(t), over which the rate of its decay is measured.
LOOKED_AHEAD = 3  # Times the length of c(t): so far is a common line shape searched for a revival.
SLOWEST = 0.1  # Over the length of c(t): the rate assumed for an envelope that does not fall.
PLACES = 17  # At which the worst place for a line is looked for.
MOST_GROWTH = 50.0  # Caps an exponent, so that a growing envelope stays finite.


class Correlation:
    """c(t) of each signal, summed over the tracks of all start vectors. Errors are absolute and summed over ω.

    `bounds[s, x]` is the most that start vector x can add to signal s while its envelope is 1. `lead` is the place
    of the signal that is positive. A common line shape is not expected to come back after the time `length`.
    """

    def __init__(
        self, tracks: Sequence[Complexes], bounds: Reals, lead: int, spectrum: Spectrum, origin: float, length: float
    ) -> None:
        self.tracks, self.bounds, self.lead = tracks, bounds, lead
        self.frequencies = spectrum.frequencies - origin
        self._widths = spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm
        self._times = [track[:, TIME].real for track in tracks]
        self._common, self._length = spectrum.common, length
        self.step = min(float(np.median(np.diff(times))) for times in self._times)
        self.step = min(self.step, self._common.step) if self._common else self.step

    def at(self, time: Reals, stencil: int = STENCIL) -> Complexes:
        """The S × T values, without a window or a common line shape."""
        pairs = zip(self._times, self.tracks, strict=True)
        return np.sum([interpolate(times, track[:, VALUES:].T, time, stencil) for times, track in pairs], axis=0)

    def shaped(self, time: Reals, signal: Callable[[Reals], Complexes] | None = None) -> Complexes:
        """c(t) or another `signal` with any common line shape, at times that rise from 0 in equal steps."""
        values = (signal or self.at)(time)
        return values * self._common.factor(float(time[1]), len(time)) if self._common and len(time) > 1 else values

    def spectrum(self, end: float, step: float, signal: Callable[[Reals], Complexes] | None = None) -> Complexes:
        """The transform up to `end` of c(t), or of another `signal`, from samples at most `step` apart."""
        time = np.linspace(0, end, min(max(math.ceil(end / step), STENCIL), MOST_SAMPLES) + 1)
        return half_fourier(time, self.shaped(time, signal), self.frequencies, *self._widths)

    def converged_spectrum(self, end: float, allowed: Reals) -> tuple[Complexes, Reals]:
        """The spectrum and the error of its quadrature, from ever finer samples until that error is `allowed`."""
        step = max(min(self.step, end / STENCIL), 2 * end / MOST_SAMPLES)
        coarse = self.spectrum(end, step)
        for _ in range(HALVINGS):
            step /= 2
            fine = self.spectrum(end, step)
            errors, coarse = np.abs(fine - coarse).sum(axis=1), fine
            if np.all(errors <= allowed) or 2 * end / step > MOST_SAMPLES:
                break
        return fine, errors

    def stepping_error(self, end: float, scheme: Scheme) -> Reals:
        """What the finite steps, and the interpolation between them, do to the spectrum.

        For a linear equation the errors of the steps commute. They add up to constant × Σhᵖ × the p-th derivative of
        c(t), and the next term of that series is about h times the next derivative.
        """
        terms = [self.spectrum(end, self.step, partial(self._drift, scheme.power, extra)) for extra in (0, 1)]
        between = self.spectrum(end, self.step / 2, lambda time: self.at(time) - self.at(time, STENCIL - 2))
        return (SAFETY * scheme.constant * np.abs(terms).sum(axis=0) + np.abs(between)).sum(axis=1)

    def envelope(self, time: Reals) -> Reals:
        """A bound on |c(t)| with its window, S × T. Unlike c(t) itself, it does not dip before a revival."""
        return self._bare_envelope(time) * self._fading(time)

    def tail_error(self, known: float, end: float) -> Reals:
        """What ending the transform at `end` leaves out, if the envelope goes on decaying as it did before `known`."""
        early, late = self._bare_envelope(np.array([(1 - LAST_PART) * known, known])).T
        own_rate = math.log(early[self.lead] / late[self.lead]) / (LAST_PART * known)
        windows = np.maximum(self._fading(np.array([end, 1.01 * end])), TINY)
        rate = max(own_rate + math.log(windows[0] / windows[1]) / (0.01 * end), SLOWEST / end)
        left = late * windows[0] * math.exp(min(-own_rate * (end - known), MOST_GROWTH))
        # What is left is a sum of lines of this width. The worst place for them is where the frequencies are densest.
        places = np.sort(self.frequencies)[np.linspace(0, len(self.frequencies) - 1, PLACES).astype(int)]
        return SAFETY * left * (1 / np.hypot(rate, self.frequencies - places[:, None])).sum(axis=1).max()

    def growth(self, end: float, windowed: bool) -> float:
        """The largest |c(t)|/c(0) of the leading signal up to `end`. Exact dynamics never passes 1."""
        time = self._times[0][self._times[0] <= end]
        sizes = np.abs(self.at(time, 2)[self.lead]) * (self._fading(time) if windowed else 1.0)
        return float(sizes.max() / sizes[0])

    def _fading(self, time: Reals) -> Reals:
        """The window, and the most that a common line shape still has from each time on."""
        fading = window(time, *self._widths)
        return fading if self._common is None else fading * np.exp(np.interp(time, *self._common_envelope))

    @cached_property
    def _common_envelope(self) -> tuple[Reals, Reals]:
        """Times, and its logarithm."""
        assert self._common is not None
        end = min(LOOKED_AHEAD * max(self._length, self._times[0][-1]), self._common.longest)
        times = self._common.step * np.arange(math.ceil(end / self._common.step) + 1)
        sizes = np.maximum.accumulate(np.abs(self._common.factor(self._common.step, len(times)))[::-1])[::-1]
        # The last stretch may lie in a dip.
        return times, np.log(np.maximum(sizes, sizes[int((1 - LAST_PART) * len(times))]) + TINY)

    def _bare_envelope(self, time: Reals) -> Reals:
        logarithms = [
            np.interp(time, times, np.log(np.maximum(track[:, ENVELOPE].real, 1e-200)))
            for times, track in zip(self._times, self.tracks, strict=True)
        ]
        return self.bounds @ np.exp(logarithms)

    def _drift(self, power: int, extra: int, time: Reals) -> Complexes:
        total = np.zeros((len(self.bounds), len(time)), dtype=complex)
        for times, track in zip(self._times, self.tracks, strict=True):
            derivative = track[:, VALUES:].T
            for order in range(1, power + extra + 1):
                derivative = order * np.diff(derivative) / (times[order:] - times[:-order])
            middles = np.convolve(times, np.full(power + extra + 1, 1 / (power + extra + 1)), "valid")
            errors = derivative * np.interp(middles, times, track[:, DRIFT].real * np.gradient(times) ** extra)
            total += interpolate(np.append(0.0, middles), np.pad(errors, ((0, 0), (1, 0))), time, 4)
        return total
