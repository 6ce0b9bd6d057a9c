"""Emission as a line shape, or as photons counted for each unit of energy or of wavelength."""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.analysis import axes
from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.model.quantities import LINESHAPE, PER_ENERGY, PER_NM, POWERS
from hpc_hops.model.signals import SIGNALS, Signal
from hpc_hops.model.units import Units
from hpc_hops.wording import listed, shown

QUANTITIES = (LINESHAPE, PER_ENERGY, PER_NM)
UNITS = {PER_ENERGY: "s-1 / cm-1", PER_NM: "s-1 / nm"}
# Einstein's A in vacuum, in s⁻¹, of a transition of 1 D² at 1 cm⁻¹: 64π⁴/3h in Gaussian units.
RATE_PER_SQUARE_DEBYE = 64 * math.pi**4 * 1e-36 / (3 * 6.62607015e-27)
JOULES_PER_WAVENUMBER = 6.62607015e-34 * 2.99792458e10


def emits(name: str) -> bool:
    """Whether this is a signal of emission. A dissymmetry factor is not: it is the same in all QUANTITIES."""
    return name in SIGNALS and SIGNALS[name].emits


def along(unit: str) -> str:
    """What an instrument with this axis records."""
    return {"nm": PER_NM, "natural": LINESHAPE}.get(unit, PER_ENERGY)


def chosen_quantity(wanted: str | None, default: str, signals: list[str]) -> str:
    """The user's choice for these signals, if there is one."""
    if wanted is None:
        return default
    quantity = str(wanted).lower().replace("_", "-")
    if quantity not in QUANTITIES:
        raise InputError(f"quantity (--quantity): {shown(wanted)} is not known. Choose {listed(QUANTITIES)}.")
    if not any(map(emits, signals)):
        raise InputError(
            f"quantity (--quantity) is for fluorescence and cpl, not for {listed(signals, 'and')}. Leave it out. "
            "What a measured file holds is data_quantity (--data-quantity)."
        )
    return quantity


def power(signal: Signal, quantity: str) -> int:
    """Of ν̃. A nanometre spans ν̃²/10⁷ cm⁻¹."""
    if quantity in POWERS:
        return power(signal, POWERS[quantity]) + 1
    return 0 if quantity == LINESHAPE else signal.wavenumber_power + 2 * (quantity == PER_NM)


def factor(signal: Signal, quantity: str, frequencies: Reals, units: Units, source: str) -> Reals:
    """What multiplies a line shape in `units` to give `quantity`.

    Counts are the photons that one excited aggregate emits into vacuum in a second, for each cm⁻¹ or nm, so that the
    area of the fluorescence is the radiative rate. CPL is on the scale on which its ratio to that is g_lum. A power
    is that of these photons, in watts.
    """
    if quantity == LINESHAPE:
        return np.ones(len(frequencies))
    remedy = ' For a line shape, set quantity (--quantity) and any data_quantity (--data-quantity) to "lineshape".'
    wavenumbers = axes.true_wavenumbers(frequencies, units, source, "counts of photons", remedy)
    if quantity in POWERS:
        return JOULES_PER_WAVENUMBER * wavenumbers * factor(signal, POWERS[quantity], frequencies, units, source)
    scale = RATE_PER_SQUARE_DEBYE / math.pi * signal.molar_factor * signal.rescaling(units, Units())
    return scale * (1e-7 if quantity == PER_NM else 1.0) * wavenumbers ** power(signal, quantity)
