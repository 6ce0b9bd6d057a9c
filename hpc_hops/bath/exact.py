"""The exact α(t) of any density, to about ten digits, as a long sum of exponentials: the yardstick of every fit.

α(t) = ∫₀^∞ J(ω) [(n + 1) exp(−iωt) + n exp(iωt)] dω. Where J is analytic, the path is turned into the complex plane,
where the trapezoid rule in ln|ω| converges geometrically at every t and T, and the poles passed on the way are added.
No peak can be missed, and the poles of n(ω) and of a Drude bath are never approached.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hpc_hops.arrays import Numbers, Reals
from hpc_hops.model.densities import Exponentials, Modes, Table
from hpc_hops.model.density import Density
from hpc_hops.model.exponents import NONE, Exponents, joined

# A table is cut into panels over which ωt turns by PANEL_PHASE at the horizon. So many nodes follow that to ten digits.
PANEL_NODES, PANEL_PHASE = 30, 24.0
MOST_PANELS = 4000  # They take a few seconds.
PIECES, PIECE_NODES = 24, 6  # The moments of a panel come from so many pieces, with a Gauss rule of this order on each.
TOWARDS_ZERO = 0.8 ** np.arange(120)  # Further cuts, as shares of the highest frequency, since n(ω) has a pole at 0.
FAR = 3.0  # Times the reach. Gaps between a frequency and an exciton come to twice the reach at most.
# An octave of a table above ω is multiplied by 1 − (1 − exp(−γt))^order with γ = ω/slowness, which is gone at
# γt = life. That changes its α̂ by order! (γ/distance)^order.
FAR_ORDER, FAR_SLOWNESS, FAR_LIFE = 5, 40.0, 20.0
EIGHTH = math.pi / 8  # The rays lie at multiples of this angle.
RAY = (1e-9, 1e11)  # The ends of a ray, over the scales of J. A Drude tail falls only as 1/ω.
# The share of the angle that counts as free of poles, and the steps that give ten digits.
CLEAR, STEPS_IN_CLEARANCE = 0.8, 4
# J is looked at in so many places, at this share of twice the angle, and may be larger there by a factor that costs
# three digits.
PROBES, PROBED, MOST_GROWTH = 200, 0.9, 1e3
NEGLIGIBLE, NO_EFFECT = 1e-15, 1e-14  # Terms below these shares of the largest prefactor, or effect on g, are dropped.
SLOW = 1e-3  # Times the lowest scale of J. The effect of a slower term is no longer larger.
# Limits of double precision: for T, for the argument of exp in two directions, and for a ratio.
COLD, OVERFLOW, UNDERFLOW, SUBNORMAL = 1e-200, 700, 800.0, 1e-290


def exact_exponents(
    densities: Iterable[Density], temperature: float, horizon: float, reach: float = math.inf
) -> Exponents:
    """α(t) of the sum of `densities`. For a table it holds only up to t = `horizon`, and its length grows with that.

    What a table has far beyond `reach` stops ringing early, which changes nothing at frequencies within it.
    """
    parts = []
    for density in densities:
        if isinstance(density, Exponentials):
            parts.append(Exponents(*density.terms()))
        elif isinstance(density, Table):
            parts += _table(density, temperature, horizon, _near_end(density, reach))
        elif (modes := density.mode_table()).size:
            parts += _oscillators(modes[:, modes[2] > 0], temperature)
        elif density.reorganization:
            parts.append(_along_ray(density, temperature, _safe_angle(density)))
    return joined(parts)


def longest_horizon(densities: Iterable[Density], reach: float = math.inf) -> float:
    """The largest horizon for which `exact_exponents` still takes no more than a few seconds."""
    tops = [_near_end(density, reach) for density in densities if isinstance(density, Table)]
    return MOST_PANELS * PANEL_PHASE / max(tops) if tops else math.inf


def occupation(omega: Numbers, temperature: float) -> Numbers:
    """Bose's n(ω) for Re ω > 0, without overflow."""
    if temperature <= COLD:
        return np.zeros_like(omega)
    ratio = omega / temperature
    ratio = np.where(ratio.real > OVERFLOW, UNDERFLOW, ratio)
    return np.exp(-ratio) / -np.expm1(-ratio)


def ringing(modes: Reals, temperature: float, negligible: float = NEGLIGIBLE) -> Exponents:
    """The terms from the two poles of each underdamped mode of a `mode_table`: all there is if it is undamped.

    A thermal one is left out if S·n is below `negligible`.
    """
    frequencies, dampings, strengths = modes
    rates = dampings / 2 + 1j * np.sqrt(frequencies**2 - dampings**2 / 4)
    thermal = occupation(-1j * rates, temperature)
    thermal[np.abs(thermal) * strengths / frequencies < negligible] = 0
    prefactors = strengths * frequencies**2 / rates.imag * np.array([thermal + 1, thermal.conj()])
    return joined([Exponents(prefactors.ravel(), np.concatenate([rates, rates.conj()]))])


def _oscillators(modes: Reals, temperature: float) -> list[Exponents]:
    """J has a pole at ω₀ exp(−i·tilt). Of three rays, each mode takes one that passes it at an angle of π/8 or more."""
    frequencies, dampings, _ = modes
    tilts = np.arcsin(np.minimum(dampings / (2 * frequencies), 1.0))
    eighths = np.where((tilts > EIGHTH) & (tilts < 3 * EIGHTH), np.where(tilts > math.pi / 4, 1, 3), 2)
    parts = [ringing(modes[:, tilts <= eighths * EIGHTH], temperature)]
    for eighth in np.unique(eighths[dampings > 0]):
        together = Modes(*modes[[0, 2, 1]][:, (eighths == eighth) & (dampings > 0)])
        parts.append(_along_ray(together, temperature, eighth * EIGHTH, EIGHTH))
    return parts


def _safe_angle(density: Density) -> float:
    """A narrow peak grows quickly off the real axis: turn only so far that no digits are lost to cancellation."""
    radii = np.geomspace(density.scales[0] / 10, density.scales[1] * 10, PROBES)
    angle = math.pi / 4
    with np.errstate(over="ignore", invalid="ignore"):
        most = MOST_GROWTH * np.abs(density.J(radii)).max()
        while not np.abs(density.J(radii * np.exp(-2j * angle * PROBED))).max() <= most:
            angle /= 2
    return angle


def _along_ray(density: Density, temperature: float, angle: float, clearance: float | None = None) -> Exponents:
    """The integral along ω = r exp(∓i·angle), with nothing singular within the angle `clearance` of the ray."""
    step = (clearance or CLEAR * angle) / STEPS_IN_CLEARANCE
    low, high = density.scales
    first, last = math.log(RAY[0] * low), math.log(RAY[1] * high)
    omega = np.exp(step * np.arange(math.floor(first / step), math.ceil(last / step)) - 1j * angle)
    weights = step * omega * density.J(omega)
    thermal = weights * occupation(omega, temperature)
    for values in (weights, thermal):
        # The nodes below the first form a geometric series, which converges slowly for a sub-Ohmic bath.
        if SUBNORMAL < abs(values[0]) < abs(values[1]):
            values[0] /= 1 - values[0] / values[1]
    prefactors = np.concatenate([weights + thermal, np.conj(thermal)])
    rates = np.concatenate([1j * omega, np.conj(1j * omega)])
    effect = np.abs(prefactors) / (np.abs(rates) + SLOW * low)
    keep = effect > NO_EFFECT * effect.max()
    return Exponents(prefactors[keep], rates[keep])


def _near_end(table: Table, reach: float) -> float:
    """The frequency up to which a table is followed in full. Less than an octave is not worth setting apart."""
    return FAR * reach if table.scales[1] > 2 * FAR * reach else table.scales[1]


def _table(table: Table, temperature: float, horizon: float, near: float) -> list[Exponents]:
    parts, top = [_panels(table, temperature, horizon, 0.0, near)], table.scales[1]
    for low in near * 2.0 ** np.arange(math.ceil(math.log2(top / near))):
        rate = low / FAR_SLOWNESS
        octave = _panels(table, temperature, FAR_LIFE / rate, low, min(2 * low, top))
        for power in range(1, FAR_ORDER + 1):
            factor = -((-1) ** power) * math.comb(FAR_ORDER, power)
            parts.append(Exponents(factor * octave.prefactors, octave.rates + power * rate))
    return parts


def _panels(table: Table, temperature: float, horizon: float, low: float, top: float) -> Exponents:
    """Undamped terms at Chebyshev nodes, panel by panel, that have the same moments as the table has there."""
    panels = math.ceil((top - low) * horizon / PANEL_PHASE)
    width = (top - low) / panels
    cuts = np.concatenate([table.points()[0], np.linspace(low, top, PIECES * panels + 1), top * TOWARDS_ZERO])
    cuts = np.unique(cuts[(cuts >= low) & (cuts <= top)])
    nodes, weights = np.polynomial.legendre.leggauss(PIECE_NODES)
    omega = (cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2).ravel()
    mass = (np.diff(cuts)[:, None] * weights / 2).ravel() * table.J(omega)
    if not mass.any():
        return NONE
    panel = np.minimum(((omega - low) / width).astype(int), panels - 1)
    places = np.clip(2 * ((omega - low) / width - panel) - 1, -1, 1)
    firsts = np.searchsorted(panel, np.arange(panels))
    terms = np.array([mass, mass * occupation(omega, temperature)]) / PANEL_NODES
    moments, before = np.empty((2, panels, PANEL_NODES)), terms * places
    for order in range(PANEL_NODES):
        moments[:, :, order] = np.add.reduceat(terms, firsts, axis=1) * (2 if order else 1)
        before, terms = terms, 2 * places * terms - before  # Chebyshev's recurrence.
    angles = np.pi * (np.arange(PANEL_NODES) + 0.5) / PANEL_NODES
    plain, thermal = (moments @ np.cos(np.outer(np.arange(PANEL_NODES), angles))).reshape(2, -1)
    frequencies = low + (width * (np.arange(panels)[:, None] + (np.cos(angles) + 1) / 2)).ravel()
    prefactors = np.concatenate([plain + thermal, thermal]).astype(complex)
    keep = np.abs(prefactors) > NEGLIGIBLE * np.abs(prefactors).max()
    return Exponents(prefactors[keep], 1j * np.concatenate([frequencies, -frequencies])[keep])
