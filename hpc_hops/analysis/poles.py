"""A correlation function as a sum of damped oscillations, its spectrum, and harmonic inversion, which finds the sum.

If c_n = Σ_k d_k z_kⁿ, the columns of the Hankel matrix c_(i+j) span the vectors (z_kⁱ). Moving a basis of that space
on by one sample is therefore a small matrix whose eigenvalues are the z_k (ESPRIT). The d_k follow by least squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Numbers, Reals
from hpc_hops.model.units import FWHM_PER_SIGMA

ROUNDING = 1e-12  # Singular values below this share of the largest are noise in any record.
# The ranks that are tried in turn. One suffices if its last singular values are below this share of the largest. The
# errors of a time integrator fall off slowly, and the work grows as the rank's cube, so a high rank may leave more.
RANKS = {64: ROUNDING, 128: 1e-9, 256: 1e-6, 512: 1e-4, 1024: 1.0}
MAX_NUMBERS = 1 << 25  # A very long record gets a lower rank, so that its work arrays fit in the memory of a laptop.
PLATEAU = 3  # The singular values have levelled off if they fall by less from the middle to the last eighth.
LOUDEST_NOISE = 2e-3  # A plateau below this share of the largest is noise. A higher one may be many equal lines.
MAX_GROWTH = 50.0  # A pole that grows by more than exp(MAX_GROWTH) during the record is dropped before it overflows.


def powers(logarithms: Complexes, count: int) -> Complexes:
    """The table exp(logarithms[k] n) for n < count. It takes only about 2√count exponentials for each k."""
    width = math.isqrt(count) + 1
    phases = np.outer(logarithms, np.arange(width))
    table = np.exp(width * phases)[:, :, None] * np.exp(phases)[:, None, :]
    return table.reshape(len(phases), width**2)[:, :count]


@dataclass(frozen=True, eq=False)
class Poles:
    """c_s(t) = Σ_k amplitudes[s, k] exp(−i energies[k] t). A line of FWHM Γ has Im E = −Γ/2."""

    energies: Complexes
    amplitudes: Complexes

    def __len__(self) -> int:
        return len(self.energies)

    def select(self, which: Flags) -> Poles:
        return Poles(self.energies[which], self.amplitudes[:, which])

    def correlation(self, step: float, count: int) -> Complexes:
        return self.amplitudes @ powers(-1j * step * self.energies, count)

    def spectrum(self, frequencies: Reals, lorentzian_fwhm: float, gaussian_fwhm: float) -> Complexes:
        """∫₀^∞ dt exp(iωt) c(t) window(t) in closed form: complex Lorentzians, or Voigt profiles."""
        from scipy.special import wofz

        values = np.zeros((len(self.amplitudes), len(frequencies)), complex)
        sigma = gaussian_fwhm / FWHM_PER_SIGMA
        for energy, amplitudes in zip(self.energies, self.amplitudes.T, strict=True):
            detuning = frequencies - energy + 0.5j * lorentzian_fwhm
            shape = math.sqrt(math.pi / 2) / sigma * wofz(detuning / (sigma * math.sqrt(2))) if sigma else 1j / detuning
            values += amplitudes[:, None] * shape
        return values


def harmonic_inversion(step: float, samples: Complexes, undamped: bool) -> Poles:
    """Find the poles of `samples`, with a row for each signal. The first row gives the energies, which all share.

    If the lines are known to be `undamped`, c(−t) = c(t)* doubles the record. Some of the poles fit noise. With K poles
    and T samples the cost is about T K² operations, and the Hankel matrix is never formed.
    """
    before = samples.shape[1] - 1 if undamped else 0
    samples = np.hstack([samples[:, before:0:-1].conj(), samples])
    count = samples.shape[1]
    basis = _signal_space(samples[0])
    factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0])
    logarithms = np.log(factors[np.abs(factors) > ROUNDING])
    logarithms = logarithms[logarithms.real * count < MAX_GROWTH]
    if undamped:
        logarithms = 1j * logarithms.imag
    waves = powers(logarithms, count)
    norms = np.linalg.norm(waves, axis=1)
    amplitudes = np.linalg.lstsq(waves.T / norms, samples.T, rcond=None)[0].T / norms * waves[:, before]
    return Poles(1j * logarithms / step, amplitudes.real + 0j if undamped else amplitudes)


def _signal_space(samples: Complexes) -> Complexes:
    """The left singular vectors of the Hankel matrix that stand out of the noise, by a seeded randomised SVD."""
    height = len(samples) // 2 + 1
    width = len(samples) + 1 - height
    size = 1 << len(samples).bit_length()
    transformed = np.fft.fft(samples, size)

    def hankel(vectors: Numbers) -> Complexes:
        """Σ_j c_(i+j) vectors[j] for every i that has all its terms, as a convolution."""
        product = np.fft.ifft(transformed * np.fft.fft(vectors.T[:, ::-1], size))
        return product[:, len(vectors) - 1 : len(samples)].T

    generator = np.random.default_rng(0)
    most = min(width, MAX_NUMBERS // size)
    for rank, negligible in RANKS.items():
        rank = min(rank, most)
        span = np.linalg.qr(hankel(generator.standard_normal((width, rank))))[0]
        span = np.linalg.qr(hankel(np.linalg.qr(hankel(span.conj()).conj())[0]))[0]  # One step of power iteration.
        left, values, _ = np.linalg.svd(hankel(span.conj()).T, full_matrices=False)
        middle, tail = values[rank // 2], values[(7 * rank) // 8]
        is_noise = middle < LOUDEST_NOISE * values[0] and middle < PLATEAU * tail
        if is_noise or tail <= negligible * values[0] or rank == most:
            break
    floor = max(ROUNDING * values[0], 2 * middle if is_noise else 0.0)
    return span @ left[:, : min(np.count_nonzero(values > floor), height - 2)]
