"""The correlation function c(t) from the samples of the time steps, its spectrum, and its errors. Not collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.model.job import Spectrum
from hpc_hops.numerics.fourier import STENCIL, half_fourier, interpolate, window
from hpc_hops.solvers.time.propagation import DRIFT, ENVELOPE, TIME, VALUES, Scheme

MOST_SAMPLES = 2**20  # c(t) has at most so many samples, to bound the memory and the file.
SAFETY = 2.0  # The errors are estimated only to leading order, or for one rate of decay.
HALVINGS = 6  # The step of the quadrature is halved at most so often. Each time gains two digits or more.
LAST_PART = 0.25  # The rate of decay is measured over this last part of c(t).
LOOKED_AHEAD = 3  # A common line shape is searched for a revival up to this many times the length of c(t).
SLOWEST = 0.1  # An envelope that does not fall is assumed to decay at this rate, over the length of c(t).
PLACES = 17  # The frequency at which a line would do the most harm is looked for among so many.
MOST_GROWTH = 50.0  # The exponent of a growing envelope is capped here, so that it stays finite.


class Correlation:
    """c(t) of each signal, summed over the `tracks` of all start vectors. Errors are absolute and summed over ω.

    `bounds[s, x]` is the most that start vector x can add to signal s while its envelope is 1. `lead` is the place
    of the signal that is positive. A common line shape is not expected to come back after the time `length`.
    """

    def __init__(
        self, tracks: Sequence[Complexes], bounds: Reals, lead: int, spectrum: Spectrum, origin: float, length: float
    ) -> None:
        self.tracks = tracks
        self.bounds = bounds
        self.lead = lead
        self.frequencies = spectrum.frequencies - origin
        self._widths = spectrum.lorentzian_fwhm, spectrum.gaussian_fwhm
        self._times = [track[:, TIME].real for track in tracks]
        self._common = spectrum.common
        self._length = length
        self.step = min(float(np.median(np.diff(times))) for times in self._times)
        if self._common:
            self.step = min(self.step, self._common.step)

    def at(self, time: Reals, stencil: int = STENCIL) -> Complexes:
        """c(t) at these times, as signals × times, without the broadening or a common line shape."""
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
            errors = np.abs(fine - coarse).sum(axis=1)
            coarse = fine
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
        """A bound on the broadened |c(t)|, as signals × times. Unlike c(t) itself, it does not dip before a revival."""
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
        """The factor of the broadening, times the most that a common line shape still has from each time on."""
        fading = window(time, *self._widths)
        return fading if self._common is None else fading * np.exp(np.interp(time, *self._common_envelope))

    @cached_property
    def _common_envelope(self) -> tuple[Reals, Reals]:
        """Some times, and the logarithm of the common line shape's envelope at each."""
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
        """Σhᵖ over the steps so far, times the p-th derivative of c(t). An `extra` of 1 gives the next order."""
        total = np.zeros((len(self.bounds), len(time)), dtype=complex)
        for times, track in zip(self._times, self.tracks, strict=True):
            derivative = track[:, VALUES:].T
            for order in range(1, power + extra + 1):  # Divided differences
                derivative = order * np.diff(derivative) / (times[order:] - times[:-order])
            middles = np.convolve(times, np.full(power + extra + 1, 1 / (power + extra + 1)), "valid")
            errors = derivative * np.interp(middles, times, track[:, DRIFT].real * np.gradient(times) ** extra)
            total += interpolate(np.append(0.0, middles), np.pad(errors, ((0, 0), (1, 0))), time, 4)
        return total
