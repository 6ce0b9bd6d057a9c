"""The spectra of Redfield theory for weighted samples of the disorder, and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from hpc_hops.approx.derivatives import correlation_derivatives
from hpc_hops.approx.lines import LEAST_RATE, decay, real_matmul
from hpc_hops.approx.redfield import Redfield
from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.model.forms import Forms
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES, Spectrum
from hpc_hops.model.window import flat_top, with_edges

FADED = 1e-9  # A line with less than this left at the last time needs no continuation.


class BinnedSpectra(NamedTuple):
    """Sums over samples: the responses (bins × S × F), what the last two stretches of the window add to them
    (bins × 2 × S × F, or bins × 0 × S × F without a window), and the equilibria of the initial state."""

    values: Complexes
    edges: Complexes
    equilibria: Reals


class RedfieldSpectra:
    """A `theory` at the frequencies of `spectrum`, under a flat top of the length `window`, which may be infinite.

    `transform` takes c(t) along the last axis to those frequencies, and applies the spectrum's broadenings.
    """

    def __init__(
        self, theory: Redfield, spectrum: Spectrum, window: float, transform: Callable[[Complexes], Complexes]
    ) -> None:
        self.grid = theory.grid
        self._theory, self._spectrum, self._window, self._transform = theory, spectrum, window, transform
        self._top = flat_top(self.grid.times, window)
        self._top_and_edges = with_edges(self.grid.times, window)[:, None]

    def sums(self, shifts: Reals, weights: Reals, bins: Indices, count: int) -> BinnedSpectra:
        """Add sample i, with its weight, to bin `bins[i]` of `count`."""
        if math.isinf(self._window):
            return self._sums_without_window(shifts, weights, bins, count)
        members = weights * (bins == np.arange(count)[:, None])
        correlations, equilibria = self._theory.binned_correlations(shifts, members)
        spectra = self._transform(correlations[:, None] * self._top_and_edges)
        return BinnedSpectra(spectra[:, 0].copy(), spectra[:, 1:].copy(), equilibria)

    def derivatives(self, shifts: Reals, weights: Reals, forms: Forms, wanted: Collection[str]) -> dict[str, Reals]:
        """Return the derivatives of the samples' weighted sum by the `wanted` arrays of the aggregate.

        Those by the site energies and the couplings need a finite window.
        """
        theory, sites, found = self._theory, self._theory.sites, {}

        def by_entries(pairs: Indices) -> Reals:
            slopes = correlation_derivatives(theory, shifts, weights, forms.site_weights, pairs)
            return self._transform(slopes * self._top).real

        if SITE_ENERGIES in wanted:
            found[SITE_ENERGIES] = by_entries(np.argwhere(np.eye(sites)))
        if COUPLINGS in wanted:
            pairs = np.argwhere(np.tri(sites, k=-1))
            below = np.zeros((forms.weights.shape[1], sites, sites, len(self._spectrum.frequencies)))
            below[:, pairs[:, 0], pairs[:, 1]] = by_entries(pairs)
            found[COUPLINGS] = below + below.swapaxes(1, 2)
        if DIPOLES in wanted:
            green = self._green_to_sites(shifts, weights, forms.vectors)
            found[DIPOLES] = forms.by_dipoles(green.real.reshape(*forms.vectors.shape, -1))
        return found

    def _green_to_sites(self, shifts: Reals, weights: Reals, vectors: Reals) -> Complexes:
        blocks = self._theory.lines_to_sites(shifts, weights, vectors)
        if math.isinf(self._window):
            return np.asarray(sum(self._to_infinity(strengths, cumulants) for strengths, cumulants in blocks))
        correlation = sum(real_matmul(strengths, decay(cumulants)) for strengths, cumulants in blocks)
        return self._transform(np.asarray(correlation) * self._top)

    def _sums_without_window(self, shifts: Reals, weights: Reals, bins: Indices, count: int) -> BinnedSpectra:
        shape = len(self._theory.readout.names), len(self._spectrum.frequencies)
        values = np.zeros((count, *shape), complex)
        equilibria = np.tile(self._theory.empty_equilibrium(), (count, 1))
        for place, sample, weight in zip(bins, shifts, weights, strict=True):
            strengths, cumulants, equilibrium = self._theory.lines(sample[None])
            values[place] += weight * self._to_infinity(strengths[0], cumulants[0])
            equilibria[place] += weight * equilibrium[0]
        return BinnedSpectra(values, np.zeros((count, 0, *shape), complex), equilibria)

    def _to_infinity(self, strengths: Reals, cumulants: Complexes) -> Complexes:
        """Transform some lines. One that outlasts the times is continued as the exponential in which it ends."""
        times, spectrum = self.grid.times, self._spectrum
        values = self._transform(real_matmul(strengths, decay(cumulants)))
        if spectrum.gaussian_fwhm:  # No line outlasts a Gaussian.
            return values
        ends = decay(cumulants[:, -1] + spectrum.lorentzian_fwhm / 2 * times[-1])
        lasting, middle = np.abs(ends) > FADED, len(times) // 2
        rates = (cumulants[lasting, -1] - cumulants[lasting, middle]) / (times[-1] - times[middle])
        rates = np.maximum(rates.real + spectrum.lorentzian_fwhm / 2, LEAST_RATE / self.grid.step) + 1j * rates.imag
        turns = 1j * (spectrum.frequencies - self.grid.origin)
        tails = np.exp(turns * times[-1]) / (rates[:, None] - turns)
        return np.asarray(values + (strengths * ends)[:, lasting] @ tails)
