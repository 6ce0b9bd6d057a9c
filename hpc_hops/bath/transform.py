"""Half-sided Fourier transforms to about a percent: enough for the size of an error, and cheap for many signals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Numbers, Reals

PADDING = 8  # The FFT is so much finer than the lines that a straight line between its points will do.
UNTAPERED = 0.75  # The share of the times that `transform` takes as they are.
MOST_VALUES = 2**21  # In one array, to bound the memory.
LEAST_RATE = 1e-9  # For each step. It keeps a line with no width finite.
MOST_GROWTH = 20  # The exponent at which a growing c(t) is cut off. Its fit has long been rejected by then.


@dataclass(frozen=True, eq=False)
class Lines:
    """Signal s is the transform of Σ_k strengths[s, k] exp(−phases[k, t]). Those marked `lasting` outlive the grid."""

    strengths: Reals
    phases: Complexes
    lasting: Flags


def transform(signals: Complexes, step: float, frequencies: Reals) -> Complexes:
    """Σ_j signals[:, j] exp(iω t_j), with the last quarter faded out. Needs |ω| step < π."""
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


def spectra_of(lines: Lines, step: float, frequencies: Reals) -> Complexes:
    """The complex responses, S × F. A lasting line goes on as the exponential that it ends in."""
    count = lines.phases.shape[1]
    times = step * np.arange(count)
    signals = real_times(lines.strengths, decay(lines.phases))
    tails = np.zeros((len(signals), len(frequencies)), complex)
    late = slice(count // 2, None)
    for line in np.flatnonzero(lines.lasting):
        rate, offset = np.polyfit(times[late], lines.phases[line, late], 1, w=np.hanning(len(times[late])))
        rate = complex(max(abs(rate.real), LEAST_RATE / step), rate.imag)
        rows = np.flatnonzero(lines.strengths[:, line])
        strengths = lines.strengths[rows, line] * decay(np.array(offset))
        signals[rows] -= np.outer(strengths, np.exp(-rate * times))
        tails[rows] += np.outer(strengths, 0.5 / np.tanh((rate - 1j * frequencies) * step / 2))
    signals[:, 0] /= 2
    return step * (tails + transform(signals, step, frequencies))


def real_times(real: Reals, values: Complexes) -> Complexes:
    """A real matrix times a complex one, at the cost of a real product."""
    return (real @ np.ascontiguousarray(values).view(float)).view(complex)


def decay(phases: Numbers) -> Numbers:
    """exp(−phases), which cannot overflow."""
    return np.exp(-np.where(phases.real < -MOST_GROWTH, -MOST_GROWTH, phases))
