"""Both broadenings of a spectrum, from the resolvent at complex frequencies."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpc_hops.model.arrays import Complexes, Indices, Numbers, Reals
from hpc_hops.model.job import Spectrum
from hpc_hops.model.units import FWHM_PER_SIGMA

# The lattice is this much more exact than asked, because a range may hold only the foot of a strong line.
MARGIN = 1e-4
# In units of σ. A higher contour allows a wider step, but multiplies the solver's errors by exp(η²/2σ²).
HEIGHT = 1.5
# Of the lattice: the rounding, and an accuracy that costs few points more than any other.
FINEST, COARSEST = 1e-15, 1e-6


@dataclass(frozen=True, eq=False)
class Sampling:
    """The broadened response at frequency f is Σ_k weights[f, k] G(points[indices[f, k]]), G(z) = i aᵀ(z − A)⁻¹b.

    `points` are absolute energies, distinct and ascending in their real part, with one common imaginary part.
    `accuracy` is the error of the sum relative to the size of its terms; it is zero without a Gaussian.
    """

    points: Complexes
    indices: Indices
    weights: Complexes
    accuracy: float

    def apply(self, values: Numbers) -> Complexes:
        """From G at `points`, on the last axis, to the response at the requested frequencies in their own order."""
        return np.einsum("...fk,fk->...f", values[..., self.indices], self.weights)

    def spread(self, errors: Numbers) -> Reals:
        """The most that errors of these sizes at `points` can do to each requested frequency."""
        return np.einsum("...fk,fk->...f", np.abs(errors)[..., self.indices], np.abs(self.weights))

    def error(self, values: Complexes) -> Reals:
        """The absolute error of `apply(values)` at each requested frequency, if the values are exact."""
        return self.accuracy * self.spread(values)


def sampling(spectrum: Spectrum, tolerance: float) -> Sampling:
    """Where the resolvent is needed, and how to sum it.

    A Lorentzian is the shift ω → ω + iγ. A Gaussian is a convolution, which may be taken along the line Im = η instead
    of the real axis. G is smooth there even if it has delta peaks, so the trapezoid rule with step h converges like
    exp(−2πη/h). Only lattice points within reach of a requested frequency are kept: about 25 each if σ is tiny.
    """
    frequencies = np.asarray(spectrum.frequencies, dtype=float)
    damping = spectrum.lorentzian_fwhm / 2
    sigma = spectrum.gaussian_fwhm / FWHM_PER_SIGMA
    distinct, order = np.unique(frequencies, return_inverse=True)
    if sigma == 0:
        return Sampling(distinct + 1j * damping, order[:, None], np.ones((len(order), 1), dtype=complex), 0.0)

    accuracy = min(max(MARGIN * tolerance, FINEST), COARSEST)
    digits = math.log(2 / accuracy)
    step = 2 * math.pi * HEIGHT / digits
    reach = math.ceil(math.sqrt(2 * digits + HEIGHT**2) / step)

    # Frequencies too far apart to share a point begin a lattice of their own, which keeps the node numbers small.
    begins = np.diff(distinct, prepend=-np.inf) > (2 * reach + 2) * step * sigma
    lattice = np.cumsum(begins) - 1
    anchors = distinct[begins]
    places = (distinct - anchors[lattice]) / (step * sigma)
    nodes = np.rint(places).astype(np.int64)[:, None] + np.arange(-reach, reach + 1)
    stride = int(nodes.max()) + reach + 1
    keys, indices = np.unique(lattice[:, None] * stride + nodes + reach, return_inverse=True)
    points = anchors[keys // stride] + (keys % stride - reach) * step * sigma + 1j * (damping + HEIGHT * sigma)
    weights = step / math.sqrt(2 * math.pi) * np.exp(-(((places[:, None] - nodes) * step - 1j * HEIGHT) ** 2) / 2)
    return Sampling(points, indices.reshape(nodes.shape)[order], weights[order], accuracy)
