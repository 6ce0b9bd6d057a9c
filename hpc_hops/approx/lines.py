"""Sums of spectral lines in time, and their Fourier transforms to about a percent: enough for the size of an error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Numbers, Reals

PADDING = 8  # The FFT is so much finer than the lines that linear interpolation between its points will do.
UNTAPERED = 0.75  # `coarse_fourier` takes this share of the times as they are, and fades out the rest.
MOST_VALUES = 2**21  # The size of the largest array, which bounds the memory.
LEAST_RATE = 1e-9  # This decay in each time step keeps the height of a line with no width finite.
MOST_GROWTH = 20  # A growing c(t) is cut off at this exponent. Its fit has long been rejected by then.


@dataclass(frozen=True, eq=False)
class Lines:
    """Signal s has c(t) = Σ_k strengths[s, k] exp(−cumulants[k, t]). The lines marked `lasting` outlive the times."""

    strengths: Reals
    cumulants: Complexes
    lasting: Flags

    def correlation(self) -> Complexes:
        return real_matmul(self.strengths, decay(self.cumulants))

    def spectra(self, step: float, frequencies: Reals) -> Complexes:
        """Return the complex responses, S × F. A lasting line is continued as the exponential in which it ends."""
        count = self.cumulants.shape[1]
        times = step * np.arange(count)
        signals = self.correlation()
        tails = np.zeros((len(signals), len(frequencies)), complex)
        late = slice(count // 2, None)
        for line in np.flatnonzero(self.lasting):
            rate, offset = np.polyfit(times[late], self.cumulants[line, late], 1, w=np.hanning(len(times[late])))
            rate = complex(max(abs(rate.real), LEAST_RATE / step), rate.imag)
            rows = np.flatnonzero(self.strengths[:, line])
            strengths = self.strengths[rows, line] * decay(np.array(offset))
            signals[rows] -= np.outer(strengths, np.exp(-rate * times))
            tails[rows] += np.outer(strengths, 0.5 / np.tanh((rate - 1j * frequencies) * step / 2))
        signals[:, 0] /= 2
        return step * (tails + coarse_fourier(signals, step, frequencies))


def coarse_fourier(signals: Complexes, step: float, frequencies: Reals) -> Complexes:
    """Return Σ_j signals[:, j] exp(iω t_j), with the last times faded out. It needs |ω| step < π."""
    count = signals.shape[1]
    size = PADDING * (1 << (count - 1).bit_length())
    taper = np.sin(np.pi / 2 * np.minimum(np.arange(count)[::-1] / count / (1 - UNTAPERED), 1)) ** 2
    places = frequencies * step * size / (2 * np.pi)
    below = np.floor(places).astype(int)
    parts = []
    for block in np.array_split(signals, min(1 + len(signals) * size // MOST_VALUES, len(signals))):
        values = np.fft.ifft(block * taper, size) * size
        parts.append(values[:, below] + (values[:, below + 1] - values[:, below]) * (places - below))
    return np.vstack(parts)


def real_matmul(real: Reals, values: Complexes) -> Complexes:
    """Multiply a real matrix by a complex one, at the cost of a real product."""
    return (real @ np.ascontiguousarray(values).view(float)).view(complex)


def decay(cumulants: Numbers) -> Numbers:
    """Return exp(−cumulants) without overflow."""
    return np.exp(-np.where(cumulants.real < -MOST_GROWTH, -MOST_GROWTH, cumulants))
