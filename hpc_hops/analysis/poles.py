"""A correlation function as a sum of damped oscillations, and the spectrum of such a sum."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Reals
from hpc_hops.model.units import FWHM_PER_SIGMA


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
