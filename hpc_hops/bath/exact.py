"""The exact α(t) of any density, to about ten digits, as a long sum of exponentials: the target of every fit.

α(t) = ∫₀^∞ J(ω) [(n + 1) exp(−iωt) + n exp(iωt)] dω. Where J is analytic, the path is turned into the complex plane,
where the trapezoid rule in ln|ω| converges geometrically at every t and T, and the poles passed on the way are added.
No peak can be missed, and the poles of n(ω) and of a Drude bath are never approached.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hpc_hops.arrays import SMALL, TINY, Numbers, Reals
from hpc_hops.model.densities import Density, Exponentials, Modes, Table
from hpc_hops.model.exponents import NONE, Exponents, joined

PANEL_PHASE = 24.0  # A table is cut into panels, across each of which ωt changes by this at the horizon.
PANEL_NODES = 30  # So many Chebyshev nodes follow that oscillation to ten digits.
MOST_PANELS = 4000  # So many panels take a few seconds.
PIECE_NODES = 6  # The moments of a panel come from a Gauss rule of this order on each radian of its phase.
FAR = 3.0  # Beyond so many times the reach a table is far, since no gap to an exciton exceeds twice the reach.
# A far octave of a table, above ω, is multiplied by 1 − (1 − exp(−γt))^FAR_ORDER, so that it stops ringing early.
FAR_ORDER = 5
FAR_SLOWNESS = 40.0  # With γ = ω over this, its α̂ changes by FAR_ORDER! (γ/distance)^FAR_ORDER, or about 1e-5.
FAR_LIFE = 20.0  # At this γt, that factor has fallen to 1e-8.
RAY_START = 1e-9  # A ray starts at this share of the lowest scale of J.
RAY_END = 1e11  # It ends at this multiple of the highest, since a Drude tail falls only as 1/ω.
STEPS_IN_CLEARANCE = 4  # So many steps within the angle to the nearest singularity give ten digits.
MOST_GROWTH = 1e3  # J may be so much larger beside the ray than on the real axis, which costs three digits.
NEGLIGIBLE = 1e-15  # A term below this share of the largest prefactor is dropped.
NO_EFFECT = 1e-14  # So is a term on a ray that has less than this share of the largest effect on g(t).


def exact_exponents(
    densities: Iterable[Density], temperature: float, horizon: float, reach: float = math.inf
) -> Exponents:
    """Return α(t) of the sum of `densities`.

    For a table it holds only up to t = `horizon`, and the number of its terms grows with that.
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
            angle = _safe_angle(density)
            parts.append(_along_ray(density, temperature, angle, clearance=0.8 * angle))
    return joined(parts)


def longest_horizon(densities: Iterable[Density], reach: float = math.inf) -> float:
    """Return the largest horizon for which `exact_exponents` still takes no more than a few seconds."""
    tops = [_near_end(density, reach) for density in densities if isinstance(density, Table)]
    return MOST_PANELS * PANEL_PHASE / max(tops) if tops else math.inf


def occupation(omega: Numbers, temperature: float) -> Numbers:
    """Return Bose's n(ω) for Re ω > 0, without overflow."""
    if temperature < SMALL:
        return np.zeros_like(omega)
    ratio = omega / temperature
    ratio = np.where(ratio.real > 700, 800.0, ratio)  # There exp(−ratio) is to be exactly zero, and not subnormal.
    return np.exp(-ratio) / -np.expm1(-ratio)


def ringing(modes: Reals, temperature: float, negligible: float = NEGLIGIBLE) -> Exponents:
    """Return the terms from the two poles of each underdamped mode of a `mode_table`.

    An undamped mode has no other terms. A thermal term is left out if S·n is below `negligible`.
    """
    frequencies, dampings, strengths = modes
    rates = dampings / 2 + 1j * np.sqrt(frequencies**2 - dampings**2 / 4)
    thermal = occupation(-1j * rates, temperature)
    thermal[np.abs(thermal) * strengths / frequencies < negligible] = 0
    prefactors = strengths * frequencies**2 / rates.imag * np.array([thermal + 1, thermal.conj()])
    return joined([Exponents(prefactors.ravel(), np.concatenate([rates, rates.conj()]))])


def _oscillators(modes: Reals, temperature: float) -> list[Exponents]:
    """J has a pole at ω₀ exp(−i·tilt). Of three rays, each mode takes one that passes it at an angle of π/8 or more."""
    frequencies, dampings, reorganizations = modes
    tilts = np.arcsin(np.minimum(dampings / (2 * frequencies), 1.0))
    eighth = math.pi / 8
    is_near_middle = (tilts > eighth) & (tilts < 3 * eighth)
    angles = eighth * np.where(is_near_middle, np.where(tilts > 2 * eighth, 1, 3), 2)
    parts = [ringing(modes[:, tilts <= angles], temperature)]
    for angle in np.unique(angles[dampings > 0]):
        chosen = (angles == angle) & (dampings > 0)
        together = Modes(frequencies[chosen], reorganizations[chosen], dampings[chosen])
        parts.append(_along_ray(together, temperature, angle, clearance=eighth))
    return parts


def _safe_angle(density: Density) -> float:
    """Return an angle for the ray such that J is still moderate at nearly twice that angle.

    A narrow peak grows quickly off the real axis, and digits would be lost to cancellation.
    """
    radii = np.geomspace(density.scales[0] / 10, density.scales[1] * 10, 200)
    angle = math.pi / 4
    with np.errstate(over="ignore", invalid="ignore"):
        most = MOST_GROWTH * np.abs(density.J(radii)).max()
        while not np.abs(density.J(radii * np.exp(-1.8j * angle))).max() <= most:
            angle /= 2
    return angle


def _along_ray(density: Density, temperature: float, angle: float, clearance: float) -> Exponents:
    """Integrate along ω = r exp(∓i·angle), with nothing singular within the angle `clearance` of the ray."""
    step = clearance / STEPS_IN_CLEARANCE
    low, high = density.scales
    first, last = math.log(RAY_START * low), math.log(RAY_END * high)
    omega = np.exp(step * np.arange(math.floor(first / step), math.ceil(last / step)) - 1j * angle)
    weights = step * omega * density.J(omega)
    thermal = weights * occupation(omega, temperature)
    for values in (weights, thermal):
        # The nodes below the first form a geometric series, which converges slowly for a sub-Ohmic bath.
        if TINY < abs(values[0]) < abs(values[1]):
            values[0] /= 1 - values[0] / values[1]
    prefactors = np.concatenate([weights + thermal, np.conj(thermal)])
    rates = np.concatenate([1j * omega, np.conj(1j * omega)])
    effect = np.abs(prefactors) / (np.abs(rates) + low / 1000)  # A still slower term has no larger effect.
    keep = effect > NO_EFFECT * effect.max()
    return Exponents(prefactors[keep], rates[keep])


def _near_end(table: Table, reach: float) -> float:
    """Return the frequency up to which a table is followed in full. Less than an octave is not worth setting apart."""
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
    """Return undamped terms at Chebyshev nodes, panel by panel, that have the same moments as the table has there."""
    panels = math.ceil((top - low) * horizon / PANEL_PHASE)
    width = (top - low) / panels
    even = np.linspace(low, top, round(PANEL_PHASE) * panels + 1)
    towards_zero = top * 0.8 ** np.arange(120)  # These resolve the pole of n(ω) at zero.
    cuts = np.concatenate([table.points()[0], even, towards_zero])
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
