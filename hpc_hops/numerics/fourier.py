"""The half-sided Fourier transform of a sampled correlation function."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hpc_hops.arrays import Complexes, Int64s, Numbers, Reals
from hpc_hops.model.units import FWHM_PER_SIGMA

STENCIL = 8  # Each polynomial goes through so many samples, which matches the order of the time solver's steps.
STEEPEST = 0.1  # If the broadening decays by more than this in one step, the samples are interpolated to a finer axis.
FADED = 40.0  # Beyond exp(−FADED) the broadening leaves nothing that double precision can hold.
CHUNK = 2048  # So many frequencies are transformed at a time, to bound the memory.
EVEN = 1e-6  # Times that are off by less than this share of the step count as evenly spaced.
# Below this angle the recurrence for the moments is unstable, and twice so many Gauss nodes are exact.
SMALL_ANGLE = 12


def window(time: Reals, lorentzian_fwhm: float, gaussian_fwhm: float) -> Reals:
    """The factor exp(−Γt/2 − σ²t²/2) by which the two broadenings multiply c(t)."""
    return np.exp(-lorentzian_fwhm / 2 * time - (gaussian_fwhm / FWHM_PER_SIGMA * time) ** 2 / 2)


def half_fourier(
    time: Reals,
    correlation: Numbers,
    frequencies: Reals,
    lorentzian_fwhm: float = 0.0,
    gaussian_fwhm: float = 0.0,
    stencil: int = STENCIL,
) -> Complexes:
    """∫ dt exp(iωt) c(t) window(t) over the even axis `time`, which starts at 0, along the last axis of `correlation`.

    In each step c(t) is replaced by the polynomial through the `stencil` nearest samples, and that is integrated
    exactly (Filon's rule). So there is no floor and no periodic image at any ω, and the error depends only on how well
    the step resolves c(t) itself: it falls like (ΩΔt)^stencil for a line at Ω. The cost is a product of F × T numbers.
    """
    time = np.asarray(time, dtype=float)
    samples = np.asarray(correlation, dtype=complex)
    frequencies = np.asarray(frequencies, dtype=float)
    if len(time) < 2 or samples.shape[-1] != len(time):
        raise ValueError(f"c(t) needs one value for each of at least 2 times, not {samples.shape[-1]} for {len(time)}")
    step = time[-1] / (len(time) - 1)
    if not step > 0 or np.abs(time - step * np.arange(len(time))).max() > EVEN * step:
        raise ValueError("the times of c(t) must start at 0 and rise in equal steps")
    stencil = min(stencil, len(time))
    rows: Complexes = samples.reshape(-1, len(time))
    steepness = (lorentzian_fwhm / 2 + gaussian_fwhm / FWHM_PER_SIGMA) * step
    if steepness > STEEPEST:
        factor = math.ceil(steepness / STEEPEST)
        count = min((len(time) - 1) * factor, math.ceil(2 * FADED * factor / steepness)) + 1
        rows = interpolate(np.arange(len(time)), rows, np.arange(count) / factor, stencil)
        step /= factor
    rows = rows * window(step * np.arange(rows.shape[1]), lorentzian_fwhm, gaussian_fwhm)
    angles = frequencies.ravel() * step
    parts = [_filon(rows, angles[first : first + CHUNK], stencil) for first in range(0, len(angles), CHUNK)]
    return step * np.concatenate(parts, axis=1).reshape(samples.shape[:-1] + frequencies.shape)


def interpolate(nodes: Numbers, rows: Complexes, places: Reals, stencil: int = STENCIL) -> Complexes:
    """Interpolate each of the `rows`, which are given at the ascending `nodes`, to other places."""
    firsts, weights = lagrange_weights(nodes, places, stencil)
    values = np.zeros((len(rows), len(places)), dtype=complex)
    for offset, weight in enumerate(weights):
        values += weight * rows[:, firsts + offset]
    return values


def lagrange_weights(nodes: Numbers, places: Reals, stencil: int) -> tuple[Int64s, Reals]:
    """Return the first of the `stencil` nodes nearest to each place, and their Lagrange weights (stencil × places)."""
    firsts = np.clip(np.searchsorted(nodes, places, "right") - (stencil + 1) // 2, 0, len(nodes) - stencil)
    near = [nodes[firsts + offset] for offset in range(stencil)]
    distances = [places - node for node in near]
    weights = np.ones((stencil, len(places)))
    for own, other in itertools.permutations(range(stencil), 2):
        weights[own] *= distances[other] / (near[own] - near[other])
    return firsts.astype(np.int64), weights


def _filon(rows: Complexes, angles: Reals, stencil: int) -> Complexes:
    """∫ dx exp(iθx) f(x) for samples of f at x = 0, 1, ... and each θ of `angles`."""
    steps = rows.shape[1] - 1
    before = (stencil - 1) // 2
    # With the end polynomials continued outwards, every step has the same centred stencil.
    head = interpolate(np.arange(steps + 1), rows, np.arange(-before, 0.0), stencil)
    tail = interpolate(np.arange(steps + 1), rows, steps + np.arange(1.0, stencil - before), stencil)
    padded = np.concatenate([head, rows, tail], axis=1)
    powers_to_nodes = np.linalg.inv(np.vander(np.arange(stencil) - float(before), increasing=True))
    weights = _moments(angles, stencil) @ powers_to_nodes
    back, end = np.exp(-1j * angles), np.exp(1j * angles * steps)
    sums = _phase_sums(padded[:, :steps], angles)
    total = np.zeros_like(sums)
    # The sum over all steps for the next node of the stencil is the last one, moved on by one sample.
    for node in range(stencil):
        total += weights[:, node] * sums
        sums = back * (sums - padded[:, node, None] + end * padded[:, node + steps, None])
    return total


def _moments(angles: Reals, count: int) -> Complexes:
    """∫₀¹ xⁿ exp(iθx) dx for n < count: by quadrature for small θ, where the recurrence in n is unstable."""
    moments = np.empty((len(angles), count), dtype=complex)
    small = np.abs(angles) < SMALL_ANGLE
    centred, weights = np.polynomial.legendre.leggauss(2 * SMALL_ANGLE)
    nodes = (centred + 1) / 2
    moments[small] = (np.exp(1j * angles[small, None] * nodes) * weights / 2) @ np.vander(nodes, count, increasing=True)
    large = 1j * angles[~small]
    moment = (np.exp(large) - 1) / large
    for power in range(count):
        moments[~small, power] = moment
        moment = (np.exp(large) - (power + 1) * moment) / large
    return moments


def _phase_sums(rows: Complexes, angles: Reals) -> Complexes:
    """Σ_j exp(iθj) rows[:, j], in blocks of √T samples so that few exponentials are needed."""
    width = math.isqrt(rows.shape[1]) + 1
    blocks = np.pad(rows, ((0, 0), (0, width**2 - rows.shape[1]))).reshape(len(rows), width, width)
    phases = 1j * np.outer(np.arange(width), angles)
    return np.einsum("sbf,bf->sf", blocks @ np.exp(phases), np.exp(width * phases))
