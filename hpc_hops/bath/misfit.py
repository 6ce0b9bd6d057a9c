"""A least-squares model of the spectral error of one family's fit, linear in the prefactors.

Its rows are δg(t) weighted by the monomers' |c(t)|, and δα̂(s) at the distances between the job's frequencies and the
exciton levels, weighted by how much each moves the signals. No error can cancel another here. The rows guide a fit;
the proxy, which they only sample, judges it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import GOLDEN, SMALL, Complexes, Indices, Reals
from hpc_hops.bath.proxy import Proxy
from hpc_hops.model.exponents import Exponents

MOST_FREQUENCIES = 512  # Of the job's, from which the gaps are sampled.
# Of the first search. The rows grow as a high power of the load, so lightness is worth nearly as much as accuracy.
THRIFT = 0.7
# For each digit of accuracy: several for every exponent that it will take.
ROWS, ROWS_PER_PEAK, MOST_ROWS = 24, 12, 160
ROUNDING = 1e-11  # The relative accuracy of the exact α.
SERIES = 0.01  # Below this |wt| the closed form of g loses more digits than its series.
BY_BRIGHTNESS, EVENLY = 0.8, 0.2  # How the sites count: a dark one still acts on the bright ones.
FLATTENING = 0.25  # Rows are sampled by this power of their weight, so that the light ones are not missed altogether.
# An exciton's width is taken where −ln|c| passes the first, or where |c| falls to this power of the tolerance: the
# tighter that is, the later the times that matter.
FAINT, FAINT_POWER = 4.0, 0.7
LEAST_WIDTH = 1e-3  # Over the length of the grid. It keeps a line with no width finite.


@dataclass(frozen=True, eq=False)
class Misfit:
    """‖columns(w) p − target‖ is roughly the relative error of the spectrum.

    The rows are g at `times`, then α̂ at `points`, each times its entry of `weights`. Rates closer than `resolution`
    are hard to tell apart in the spectrum, and nothing beyond `reach` shows in it. A misfit below `noise` is rounding.
    `depth` is about the number of quanta that a bath of this strength excites, and at least 1. A fit may have
    a misfit larger by the factor x^`thrift` if that lightens the hierarchy by the factor x.
    """

    times: Reals
    points: Complexes
    weights: Reals
    target: Complexes
    resolution: float
    reach: float
    noise: float
    depth: float
    thrift: float = THRIFT

    def columns(self, rates: Complexes) -> tuple[Complexes, Complexes]:
        """The rows of exp(−wt) for each rate w, and their derivatives by w."""
        pair: Complexes = np.empty((2, len(self.weights), len(rates)), complex)
        (values, slopes), times, count = pair, self.times[:, None], len(self.times)
        sizes = np.abs(rates)
        inverse = 1 / np.where(sizes > SMALL, rates, 1)
        rise = (1 - np.exp(times * -rates)) * inverse
        shape = np.multiply(times - rise, inverse, out=values[:count])
        slope = np.multiply(times * rise - 2 * shape, inverse, out=slopes[:count])
        early, slow = np.nonzero(times * sizes < SERIES)
        if len(early):
            t = self.times[early]
            z = t * rates[slow]
            shape[early, slow] = t**2 * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z / 720))))
            slope[early, slow] = t**3 * (-1 / 6 + z * (1 / 12 - z / 40))
        poles = np.reciprocal(np.add.outer(self.points, rates), out=values[count:])
        np.multiply(-poles, poles, out=slopes[count:])
        pair.view(float)[...] *= self.weights[:, None]
        return values, slopes

    def rows(self, exponents: Exponents) -> Complexes:
        parts = (self.columns(rates)[0] @ prefactors for prefactors, rates in exponents.blocks())
        return sum(parts, np.zeros(len(self.target), complex))

    def size(self, exponents: Exponents) -> float:
        return float(np.linalg.norm(self.rows(exponents) - self.target))


def misfit_of(proxy: Proxy, index: int, share: float) -> Misfit:
    """The model for the family with this index, fine enough for an error of `share`."""
    digits = max(-math.log10(4 * share), 2.0)
    rows = round(digits * min(ROWS + ROWS_PER_PEAK * proxy.families[index].peaks, MOST_ROWS))
    steps, time_weights, resolution = _time_rows(proxy, index, rows, share)
    points, point_weights = _gap_rows(proxy, index, rows, share)
    weights = np.concatenate([time_weights, point_weights])
    target = weights * np.concatenate([proxy.shapes[index][steps], proxy.exact[index].laplace(points)])
    strongest = proxy.families[index].factors.max()
    depth = 1 + float(strongest * proxy.shapes[index].real[proxy.times * resolution <= 1].max())
    noise = ROUNDING * float(np.linalg.norm(target))
    return Misfit(proxy.times[steps], points, weights, target, resolution, proxy.reach, noise, depth)


def _time_rows(proxy: Proxy, index: int, rows: int, share: float) -> tuple[Indices, Reals, float]:
    """A smooth error of a given size costs the same at every time scale, dt/t; one that rings costs more when late."""
    family = proxy.families[index]
    strengths = proxy.monomers.strengths[proxy.readout.lead]
    brightness = strengths / strengths.sum()
    shares = (BY_BRIGHTNESS * brightness + EVENLY / len(brightness))[family.sites] * family.factors
    decay = proxy.monomers.phases[family.sites].real.clip(0)
    envelope = shares @ np.exp(-decay)
    resolution = shares.sum() / (proxy.step * envelope.sum())
    # Where c(t) has died, g must still be right in its order of magnitude, or c(t) comes back.
    envelope += shares @ (share / (1 + decay))
    measure = 1 / np.arange(2, proxy.count + 1)
    if family.peaks:
        measure = np.maximum(measure, np.sqrt(measure) / 4)
    chosen, weights = _sample(envelope[1:] ** 2 * measure, envelope[1:] ** FLATTENING * measure, rows)
    return chosen + 1, np.sqrt(weights), float(resolution)


def _gap_rows(proxy: Proxy, index: int, rows: int, share: float) -> tuple[Complexes, Reals]:
    """δS(ω) ≈ Σ_kl strength_k G_k(ω)² Σ_n u_nk² u_nl² δα̂(Γ_l − i(ω − E_l)), with a Lorentzian for each G_k."""
    family, lines = proxy.families[index], proxy.excitons
    faint = max(FAINT, -FAINT_POWER * math.log(4 * share))
    faded = (np.minimum.accumulate(lines.phases.real[:, ::-1], axis=1) < faint).sum(axis=1).clip(1, proxy.count - 1)
    poles = lines.phases[np.arange(len(faded)), faded] / proxy.times[faded]
    stride = -(-len(proxy.frequencies) // MOST_FREQUENCIES)
    frequencies = np.sort(proxy.frequencies)[::stride]
    poles = poles.real.clip(LEAST_WIDTH / proxy.times[-1]) + 1j * poles.imag
    distances = poles[:, None] - 1j * frequencies
    wanted = proxy.readout.present
    strengths = (np.abs(lines.strengths[wanted]) / proxy.sizes[wanted, None]).max(axis=0)
    shares, heights = proxy.shares[family.sites], strengths[:, None] / np.abs(distances) ** 2
    if family.operators is None:
        effect = stride * (shares.T * family.factors) @ (shares @ heights)
    else:
        effect = stride * proxy.felt(family.operators).overlaps @ heights
    # A table's α̂ is known only so far from the imaginary axis.
    points = (distances.real.clip(4 / proxy.times[-1] if family.tabulated else 0) + 1j * distances.imag).ravel()
    order = np.argsort(points.imag, kind="stable")
    effect = effect.ravel()[order]
    chosen, weights = _sample(effect, effect**FLATTENING, rows)
    return points[order[chosen]], np.sqrt(weights * effect.sum())


def _sample(weights: Reals, density: Reals, count: int) -> tuple[Indices, Reals]:
    """At most `count` indices spread like `density`, and weights with which they stand for all.

    The offsets within the strata follow the golden ratio, so that no oscillation is in step with the samples.
    """
    total = np.cumsum(density)
    if not total[-1] > 0:
        return np.zeros(0, int), np.zeros(0)
    strata = np.arange(count)
    places = (strata + (0.5 + strata * GOLDEN) % 1) / count * total[-1]
    chosen, repeats = np.unique(np.searchsorted(total, places).clip(0, len(total) - 1), return_counts=True)
    return chosen, weights[chosen] / density[chosen] * repeats * total[-1] / count
