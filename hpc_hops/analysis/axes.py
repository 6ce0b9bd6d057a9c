"""The abscissa of a spectrum in another unit, and its ordinate as a molar absorption coefficient."""

from __future__ import annotations

import math

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.model.signals import Signal
from hpc_hops.model.units import WAVENUMBERS, Units, unit_name
from hpc_hops.wording import listed, shown

AXES = (*WAVENUMBERS, "nm", "natural")
MOLAR_UNIT = "M-1 cm-1"
# ∫ ε/ν̃ dν̃ of a transition of 1 D²: 8π³N_A / (3000 ln 10 hc) in Gaussian units, 108.9 M⁻¹ cm⁻¹.
MOLAR_PER_SQUARE_DEBYE = 8 * math.pi**3 * 6.02214076e23 * 1e-36 / (3000 * math.log(10) * 6.62607015e-27 * 2.99792458e10)


def axis_unit(text: str | None, default: str) -> str:
    """The proper name of the unit that `text` spells."""
    name = default if text is None else unit_name(str(text), AXES)
    if name is None:
        raise InputError(f"unit: {shown(text)} is not known. Choose {listed(AXES[:-1])}.")
    return name


def convert(places: Reals, old: str, new: str, source: str) -> Reals:
    """From one axis to another. Wavelengths are those in vacuum, and NaN where the frequency is not positive."""
    if old == new:
        return places
    if "natural" in (old, new):
        raise InputError(
            f"{source}: natural units have no relation to {new if old == 'natural' else old}. Use one kind."
        )
    if "nm" not in (old, new):
        return places * (WAVENUMBERS[old] / WAVENUMBERS[new])
    if not (places > 0).any():
        raise InputError(f"{source}: a wavelength needs a positive frequency, and there is none. Use an energy axis.")
    return 1e7 / WAVENUMBERS[old if new == "nm" else new] / np.where(places > 0, places, np.nan)


def true_wavenumbers(frequencies: Reals, units: Units, source: str, purpose: str, remedy: str = "") -> Reals:
    """ν̃ in cm⁻¹, for a `purpose` that multiplies by it."""
    if units.natural:
        raise InputError(f"{source}: {purpose} need a job in real units, and this one is in natural units.{remedy}")
    if not (frequencies > 0).all():
        raise InputError(
            f"{source}: {purpose} need the true, positive frequencies, but these begin at {frequencies.min():g}. "
            f"Run the job with absolute site energies and a positive spectrum.range.{remedy}"
        )
    return frequencies * WAVENUMBERS[units.energy]


def molar(signal: Signal, frequencies: Reals, values: Reals, units: Units, source: str) -> Reals:
    """The decadic coefficient in M⁻¹ cm⁻¹ for a mole of aggregates, with no correction for the medium.

    With K = MOLAR_PER_SQUARE_DEBYE: ε = K ν̃ F/π, so that ∫ ε/ν̃ dν̃ = K Σ|μ|².
    """
    wavenumbers = true_wavenumbers(frequencies, units, source, "molar units")
    factor = MOLAR_PER_SQUARE_DEBYE / math.pi * signal.molar_factor * signal.rescaling(units, Units())
    return factor * wavenumbers**signal.wavenumber_power * values
