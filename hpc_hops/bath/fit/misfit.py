"""A least-squares model of the spectral error that one family's exponents cause, which is linear in their prefactors.

Its residuals are δg(t) weighted by the monomers' |c(t)|, and δα̂(s) at the distances between the job's frequencies and
the exciton levels, weighted by how much each moves the signals. No error can cancel another here. They guide a fit,
and the surrogate, which they only sample, judges it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpc_hops.arrays import GOLDEN, SMALL, Complexes, Indices, Reals
from hpc_hops.bath.balance import SERIES
from hpc_hops.bath.surrogate.spectra import HORIZON, Surrogate
from hpc_hops.model.exponents import Exponents

SAMPLES = 24  # So many samples for each digit of accuracy are several for every exponent that the digit will take.
SAMPLES_PER_PEAK = 12  # Each peak of J adds so many samples, since it may need exponents of its own.
MOST_SAMPLES = 160  # Beyond so many for each digit, the peaks merge and need no more.
MOST_FREQUENCIES = 512  # So many of the job's frequencies suffice to sample the gaps.
EVEN_SHARE = 0.2  # This share of the weight ignores the sites' brightness, since a dark site acts on the bright ones.
FLATTENING = 0.25  # Samples are drawn by this power of their weight, so that light ones are not missed altogether.
FAINT = 4.0  # The width of an exciton is measured where its −ln|c(t)| passes this.
ROUNDING = 1e-11  # The relative accuracy of the exact α.
NUDGE = 1e-6  # The relative step of a difference quotient by a rate.


@dataclass(frozen=True, eq=False)
class Misfit:
    """‖columns(w) (Re p, Im p) − target‖ is roughly the relative error of the spectrum.

    The values are g at `times` and then α̂ at `points`, each times its entry of `weights`, with the real and imaginary
    parts in turn. Rates that are closer than `resolution` are hard to tell apart in the spectrum, and nothing beyond
    `reach` shows in it. `depth` is about the number of quanta that a bath of this strength excites, and at least 1.
    """

    times: Reals
    points: Complexes
    weights: Reals
    target: Reals
    resolution: float
    reach: float
    depth: float

    @property
    def noise(self) -> float:
        """The size of a misfit that is only rounding."""
        return ROUNDING * float(np.linalg.norm(self.target))

    def columns(self, rates: Complexes) -> Reals:
        """Return the matrix with a column for Re p of each rate, and then one for Im p of each."""
        values = self._real_time_values(rates)
        return np.concatenate([values, 1j * values]).view(float).T

    def slopes(self, terms: Exponents, columns: Reals, moves: Complexes) -> Reals:
        """Return the derivatives of the values along `moves` of the rates (directions × terms), one column for each.

        `columns` are those of the `terms`. A move of w acts on the derivative by Re w as a factor on p does.
        """
        nudges = NUDGE * (terms.rates.real + self.resolution)
        real, imaginary = (self.columns(terms.rates + nudges) - columns).T.reshape(2, len(terms), -1)
        factors = (terms.prefactors * moves / nudges)[..., None]
        return np.asarray(factors.real * real + factors.imag * imaginary).reshape(moves.size, -1).T

    def values(self, exponents: Exponents) -> Reals:
        total = np.zeros(len(self.weights), complex)
        for prefactors, rates in exponents.blocks():
            total += prefactors @ self._real_time_values(rates)
        return total.view(float)

    def size(self, exponents: Exponents) -> float:
        return float(np.linalg.norm(self.values(exponents) - self.target))

    def unseen_size(self, exponents: Exponents) -> float:
        """Return the size of those residuals whose effect no surrogate spectrum shows."""
        return 0.0

    def without(self, exponents: Exponents) -> Self:
        """Return the misfit of what is left to fit beside these exponents."""
        return replace(self, target=self.target - self.values(exponents))

    def for_bath(self, exact: Exponents, reorganization: float, temperature: float) -> Self:
        """Return the same model for another bath, which is much like this one."""
        return replace(self, target=self.values(exact))

    def _real_time_values(self, rates: Complexes) -> Complexes:
        """Return the weighted g and α̂ of exp(−wt), as rates × samples."""
        values = np.empty((len(rates), len(self.weights)), complex)
        times, count = self.times, len(self.times)
        sizes = np.abs(rates)
        inverses = 1 / np.where(sizes > SMALL, rates, 1)[:, None]
        values[:, :count] = (times - (1 - np.exp(-rates[:, None] * times)) * inverses) * inverses
        slow, early = np.nonzero(sizes[:, None] * times < SERIES)
        if len(slow):
            z = rates[slow] * times[early]
            values[slow, early] = times[early] ** 2 * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z / 720))))
        np.reciprocal(rates[:, None] + self.points, out=values[:, count:])
        values *= self.weights
        return values


def misfit_of(surrogate: Surrogate, index: int, share: float) -> Misfit:
    """Build the model for the family with this index, fine enough for an error of `share`."""
    family, shape = surrogate.families[index], surrogate.shapes[index]
    digits = max(-math.log10(4 * share), 2.0)
    count = round(digits * min(SAMPLES + SAMPLES_PER_PEAK * family.peaks, MOST_SAMPLES))
    steps, time_weights, resolution = _sample_times(surrogate, index, count, share)
    points, point_weights = _sample_gaps(surrogate, index, count)
    weights = np.concatenate([time_weights, point_weights])
    target = weights * np.concatenate([shape[steps], surrogate.exact[index].laplace(points)])
    depth = 1 + float(family.factors.max() * shape.real[surrogate.times * resolution <= 1].max())
    return Misfit(surrogate.times[steps], points, weights, target.view(float), resolution, surrogate.reach, depth)


def _sample_times(surrogate: Surrogate, index: int, count: int, share: float) -> tuple[Indices, Reals, float]:
    """Choose time steps and their weights, and find the resolution of the spectrum."""
    family, monomers = surrogate.families[index], surrogate.monomers
    strengths = monomers.strengths[surrogate.readout.lead]
    importance = (1 - EVEN_SHARE) * strengths / strengths.sum() + EVEN_SHARE / len(strengths)
    importance = importance[family.sites] * family.factors
    fading = monomers.cumulants[family.sites].real.clip(0)
    envelope = importance @ np.exp(-fading)
    resolution = importance.sum() / (surrogate.step * envelope.sum())
    # Where c(t) has died, g must still be right in its order of magnitude, or c(t) comes back.
    envelope += importance @ (share / (1 + fading))
    # A smooth error of a given size costs the same on every time scale, dt/t. One that rings costs more when late.
    measure = 1 / np.arange(2, surrogate.count + 1)
    if family.peaks:
        measure = np.maximum(measure, np.sqrt(measure) / 4)
    chosen, weights = _sample(envelope[1:] ** 2 * measure, envelope[1:] ** FLATTENING * measure, count)
    return chosen + 1, np.sqrt(weights), float(resolution)


def _sample_gaps(surrogate: Surrogate, index: int, count: int) -> tuple[Complexes, Reals]:
    """Choose points for α̂ and their weights.

    They follow from δS(ω) ≈ Σ_kl strength_k G_k(ω)² Σ_n u_nk² u_nl² δα̂(Γ_l − i(ω − E_l)), with Lorentzians for G_k.
    """
    family, basis, lines, times = surrogate.families[index], surrogate.basis, surrogate.excitons, surrogate.times
    lowest_later = np.minimum.accumulate(lines.cumulants.real[:, ::-1], axis=1)
    ends = (lowest_later < FAINT).sum(axis=1).clip(1, surrogate.count - 1)
    poles = lines.cumulants[np.arange(len(ends)), ends] / times[ends]
    widths = poles.real.clip(1e-3 / times[-1])  # A line with no width must keep a finite height.
    stride = math.ceil(len(surrogate.frequencies) / MOST_FREQUENCIES)
    distances = (widths + 1j * poles.imag)[:, None] - 1j * np.sort(surrogate.frequencies)[::stride]
    present = surrogate.readout.present
    strengths = (np.abs(lines.strengths[present]) / surrogate.sizes[present, None]).max(axis=0)
    heights = stride * strengths[:, None] / np.abs(distances) ** 2
    if family.operators is None:  # In this order of the products, no N × N matrix is formed.
        shares = basis.shares[family.sites]
        effects = (shares.T * family.factors) @ (shares @ heights)
    else:
        effects = basis.overlaps(family) @ heights
    # A table's α̂ is known only so far from the imaginary axis.
    points = (distances.real.clip(HORIZON / times[-1] if family.tabulated else 0) + 1j * distances.imag).ravel()
    order = np.argsort(points.imag, kind="stable")
    effects = effects.ravel()[order]
    chosen, weights = _sample(effects, effects**FLATTENING, count)
    return points[order[chosen]], np.sqrt(weights * effects.sum())


def _sample(weights: Reals, density: Reals, count: int) -> tuple[Indices, Reals]:
    """Choose at most `count` indices that are spread like `density`, and weights with which they stand for all.

    The offsets within the strata follow the golden ratio, so that no oscillation is in step with the samples.
    """
    total = np.cumsum(density)
    if not total[-1] > 0:
        return np.zeros(0, int), np.zeros(0)
    strata = np.arange(count)
    places = (strata + (0.5 + strata * GOLDEN) % 1) / count * total[-1]
    chosen, repeats = np.unique(np.searchsorted(total, places).clip(0, len(total) - 1), return_counts=True)
    return chosen, weights[chosen] / density[chosen] * repeats * total[-1] / count
