"""The exact α(t) of any density, to about ten digits, as a long sum of exponentials: the yardstick of every fit.

α(t) = ∫₀^∞ J(ω) [(n + 1) exp(−iωt) + n exp(iωt)] dω. Where J is analytic, the path is turned into the complex plane,
where the trapezoid rule in ln|ω| converges geometrically at every t and T, and the poles passed on the way are added.
No peak can be missed, and the poles of n(ω) and of a Drude bath are never approached.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hpc_hops.bath.densities import Exponentials, Modes, Table
from hpc_hops.bath.exponents import NONE, Exponents, joined
from hpc_hops.model.density import Density

PANEL_NODES = 30
PANEL_PHASE = 24.0
MOST_PANELS = 4000


def exact_exponents(densities: Iterable[Density], temperature: float, horizon: float) -> Exponents:
    """α(t) of the sum of `densities`. For a table it holds only up to t = `horizon`, and its length grows with that."""
    parts = []
    for density in densities:
        if isinstance(density, Exponentials):
            parts.append(Exponents(*density.terms()))
        elif isinstance(density, Table):
            parts.append(_table(density, temperature, horizon))
        elif (modes := density.mode_table()).size:
            parts += _oscillators(modes[:, modes[2] > 0], temperature)
        elif density.reorganization:
            parts.append(_along_ray(density, temperature, _safe_angle(density)))
    return joined(parts)


def longest_horizon(densities: Iterable[Density]) -> float:
    """The largest horizon for which `exact_exponents` still takes no more than a few seconds."""
    tops = [density.scales[1] for density in densities if isinstance(density, Table)]
    return MOST_PANELS * PANEL_PHASE / max(tops) if tops else math.inf


def occupation(omega: np.ndarray, temperature: float) -> np.ndarray:
    """Bose's n(ω) for Re ω > 0, without overflow."""
    if temperature <= 1e-200:
        return np.zeros_like(omega)
    ratio = omega / temperature
    ratio = np.where(ratio.real > 700, 800.0, ratio)
    return np.exp(-ratio) / -np.expm1(-ratio)


def ringing(modes: np.ndarray, temperature: float, negligible: float = 1e-15) -> Exponents:
    """The terms from the two poles of each underdamped mode of a `mode_table`: all there is if it is undamped.

    A thermal one is left out if S·n is below `negligible`.
    """
    frequencies, dampings, strengths = modes
    rates = dampings / 2 + 1j * np.sqrt(frequencies**2 - dampings**2 / 4)
    thermal = occupation(-1j * rates, temperature)
    thermal[np.abs(thermal) * strengths / frequencies < negligible] = 0
    prefactors = strengths * frequencies**2 / rates.imag * np.array([thermal + 1, thermal.conj()])
    return joined([Exponents(prefactors.ravel(), np.concatenate([rates, rates.conj()]))])


def _oscillators(modes: np.ndarray, temperature: float) -> list[Exponents]:
    """J has a pole at ω₀ exp(−i·tilt). Of three rays, each mode takes one that passes it at an angle of π/8 or more."""
    frequencies, dampings, _ = modes
    tilts = np.arcsin(np.minimum(dampings / (2 * frequencies), 1.0))
    eighths = np.where((tilts > math.pi / 8) & (tilts < 3 * math.pi / 8), np.where(tilts > math.pi / 4, 1, 3), 2)
    parts = [ringing(modes[:, tilts <= eighths * math.pi / 8], temperature)]
    for eighth in np.unique(eighths[dampings > 0]):
        together = Modes(*modes[[0, 2, 1]][:, (eighths == eighth) & (dampings > 0)])
        parts.append(_along_ray(together, temperature, eighth * math.pi / 8, math.pi / 8))
    return parts


def _safe_angle(density: Density) -> float:
    """A narrow peak grows quickly off the real axis: turn only so far that no digits are lost to cancellation."""
    radii = np.geomspace(density.scales[0] / 10, density.scales[1] * 10, 200)
    angle = math.pi / 4
    with np.errstate(over="ignore", invalid="ignore"):
        while not np.abs(density.J(radii * np.exp(-2j * angle * 0.9))).max() <= 1e3 * np.abs(density.J(radii)).max():
            angle /= 2
    return angle


def _along_ray(density: Density, temperature: float, angle: float, clearance: float | None = None) -> Exponents:
    """The integral along ω = r exp(∓i·angle), with nothing singular within the angle `clearance` of the ray."""
    step = (clearance or 0.8 * angle) / 4
    low, high = density.scales
    first, last = math.log(1e-9 * low), math.log(1e11 * high)
    omega = np.exp(step * np.arange(math.floor(first / step), math.ceil(last / step)) - 1j * angle)
    weights = step * omega * density.J(omega)
    thermal = weights * occupation(omega, temperature)
    for values in (weights, thermal):
        # The nodes below the first form a geometric series, which converges slowly for a sub-Ohmic bath.
        if 1e-290 < abs(values[0]) < abs(values[1]):
            values[0] /= 1 - values[0] / values[1]
    prefactors = np.concatenate([weights + thermal, np.conj(thermal)])
    rates = np.concatenate([1j * omega, np.conj(1j * omega)])
    effect = np.abs(prefactors) / (np.abs(rates) + 1e-3 * low)
    keep = effect > 1e-14 * effect.max()
    return Exponents(prefactors[keep], rates[keep])


def _table(table: Table, temperature: float, horizon: float) -> Exponents:
    """Undamped terms at Chebyshev nodes, panel by panel, that have the same moments as the table has there."""
    corners = table.points()[0]
    top = table.scales[1]
    panels = math.ceil(top * horizon / PANEL_PHASE)
    width = top / panels
    cuts = np.concatenate([corners[corners < top], np.linspace(0, top, 24 * panels + 1), top * 0.8 ** np.arange(120)])
    cuts = np.unique(cuts)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    omega = (cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2).ravel()
    mass = (np.diff(cuts)[:, None] * weights / 2).ravel() * table.J(omega)
    if not mass.any():
        return NONE
    panel = np.minimum((omega / width).astype(int), panels - 1)
    phase = np.arccos(np.clip(2 * (omega / width - panel) - 1, -1, 1))
    masses = (mass, mass * occupation(omega, temperature))
    moments = np.empty((2, panels, PANEL_NODES))
    for order in range(PANEL_NODES):
        chebyshev = np.cos(order * phase) * (2 if order else 1) / PANEL_NODES
        moments[:, :, order] = [np.bincount(panel, values * chebyshev, panels) for values in masses]
    angles = np.pi * (np.arange(PANEL_NODES) + 0.5) / PANEL_NODES
    plain, thermal = (moments @ np.cos(np.outer(np.arange(PANEL_NODES), angles))).reshape(2, -1)
    frequencies = (width * (np.arange(panels)[:, None] + (np.cos(angles) + 1) / 2)).ravel()
    prefactors = np.concatenate([plain + thermal, thermal]).astype(complex)
    keep = np.abs(prefactors) > 1e-15 * np.abs(prefactors).max()
    return Exponents(prefactors[keep], 1j * np.concatenate([frequencies, -frequencies])[keep])
