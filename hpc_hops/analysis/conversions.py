"""From a line shape on the job's frequencies to what a spectrometer reports: another axis, and another quantity.

A result holds line shapes, with no factor of the wavenumber ν̃. Every other quantity is a line shape in D, Å and cm⁻¹
times a constant and a power of ν̃. One part of both belongs to the `Signal`, and the other is in `FORMS`.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.model.quantities import ABSORBANCE, LINESHAPE, PER_ENERGY, PER_NM
from hpc_hops.model.signals import Signal, shown_signals
from hpc_hops.model.units import WAVENUMBERS, Units, unit_name
from hpc_hops.wording import listed, shown

AXES = (*WAVENUMBERS, "nm", "natural")
EMISSION_QUANTITIES = (LINESHAPE, PER_ENERGY, PER_NM)  # Those as which emission can be shown.

# ∫ ε/ν̃ dν̃ of a transition of 1 D² is 8π³N_A / (3000 ln 10 hc) in Gaussian units, or 108.9 M⁻¹ cm⁻¹.
MOLAR_PER_SQUARE_DEBYE = 8 * math.pi**3 * 6.02214076e23 * 1e-36 / (3000 * math.log(10) * 6.62607015e-27 * 2.99792458e10)
# Einstein's A in vacuum, in s⁻¹, of a transition of 1 D² at 1 cm⁻¹ is 64π⁴/3h in Gaussian units.
RATE_PER_SQUARE_DEBYE = 64 * math.pi**4 * 1e-36 / (3 * 6.62607015e-27)
JOULES_PER_WAVENUMBER = 6.62607015e-34 * 2.99792458e10
NM_PER_CM = 1e7


class Form(NamedTuple):
    constant: float
    further_power: int  # Of ν̃, beyond the signal's own.
    unit: str
    per: str = ""  # What a density is counted along.


# An absorbance is given as the decadic coefficient of a mole of aggregates, with no correction for the medium. Counts
# are the photons that one excited aggregate emits into vacuum, so the area of the fluorescence is the radiative rate.
# A nanometre spans ν̃²/10⁷ cm⁻¹, and each photon carries the energy hcν̃.
FORMS = {
    ABSORBANCE: Form(MOLAR_PER_SQUARE_DEBYE, 0, "M-1 cm-1"),
    PER_ENERGY: Form(RATE_PER_SQUARE_DEBYE, 0, "s-1 / cm-1", "energy"),
    PER_NM: Form(RATE_PER_SQUARE_DEBYE / NM_PER_CM, 2, "s-1 / nm", "nm"),
    "power-per-energy": Form(JOULES_PER_WAVENUMBER * RATE_PER_SQUARE_DEBYE, 1, "W / cm-1", "energy"),
    "power-per-nm": Form(JOULES_PER_WAVENUMBER * RATE_PER_SQUARE_DEBYE / NM_PER_CM, 3, "W / nm", "nm"),
}


@dataclass(frozen=True)
class Presentation:
    """How spectra are shown: along which `axis`, and as which quantities.

    Line shapes are brought to `units`. With `molar`, absorbed light is shown as ε or Δε. `emission` is the quantity as
    which emitted light is shown.
    """

    axis: str
    units: Units
    molar: bool
    emission: str

    def quantity(self, name: str) -> str:
        """The quantity as which this signal is shown. One that has no other form stays a line shape."""
        if is_counted(name):
            return self.emission
        return ABSORBANCE if self.molar and is_absorbed(name) else LINESHAPE


def is_absorbed(name: str) -> bool:
    """Whether this is a signal that a spectrometer reports as an absorbance, or as a difference of two."""
    signal = shown_signals().get(name)
    return signal is not None and bool(signal.molar_name) and not signal.emits


def is_counted(name: str) -> bool:
    """Whether this is a signal that a fluorimeter reports as counts of photons. A ratio such as g_lum is not."""
    signal = shown_signals().get(name)
    return signal is not None and bool(signal.molar_name) and signal.emits


def counts_along(axis: str) -> str:
    """The quantity that a fluorimeter with this axis records."""
    return {"nm": PER_NM, "natural": LINESHAPE}.get(axis, PER_ENERGY)


def presentation_for(
    signals: list[str], axis: str, units: Units, molar: bool, quantity: str | None, measured: str | None = None
) -> Presentation:
    """Emission is shown as the user's `quantity`, else as the `measured` one, else with `molar` as counts."""
    if quantity is None:
        return Presentation(axis, units, molar, measured or (counts_along(axis) if molar else LINESHAPE))
    quantity = one_of("quantity (--quantity)", str(quantity).replace("_", "-"), EMISSION_QUANTITIES)
    if not any(map(is_counted, signals)):
        raise InputError(
            f"quantity (--quantity) is for emission, not for {listed(signals, 'and')}. Leave it out. What a measured "
            "file holds is data_quantity (--data-quantity)."
        )
    return Presentation(axis, units, molar, quantity)


def one_of(option: str, given: object, known: Collection[str]) -> str:
    """The user's value of an option in lower case. It must be `known`."""
    if str(given).lower() not in known:
        raise InputError(f"{option}: {shown(given)} is not known. Choose {listed(known)}.")
    return str(given).lower()


def wavenumber_power(signal: Signal, quantity: str) -> int:
    """The power of ν̃ in `quantity_factor`."""
    return 0 if quantity == LINESHAPE else signal.wavenumber_power + FORMS[quantity].further_power


def quantity_factor(signal: Signal, quantity: str, frequencies: Reals, units: Units, source: str) -> Reals:
    """What multiplies the signal's line shape in `units` to give `quantity`. A refusal names the `source`."""
    if quantity == LINESHAPE:
        return np.ones(len(frequencies))
    purpose = "molar units and measured absorbances" if quantity == ABSORBANCE else "counts of photons"
    remedy = ' Or leave out molar (--molar), and set any quantity (--quantity, --data-quantity) to "lineshape".'
    wavenumbers = true_wavenumbers(frequencies, units, source, purpose, remedy)
    # A line of unit strength has the area π.
    constant = FORMS[quantity].constant / math.pi * signal.molar_factor * signal.rescaling(units, Units())
    return constant * wavenumbers ** wavenumber_power(signal, quantity)


def true_wavenumbers(frequencies: Reals, units: Units, source: str, purpose: str, remedy: str = "") -> Reals:
    """ν̃ in cm⁻¹. Relative frequencies and natural units are refused, with a message that names the `purpose`."""
    if units.natural:
        raise InputError(f"{source}: {purpose} need real units, not natural units. Run the job in those.{remedy}")
    if not (frequencies > 0).all():
        raise InputError(
            f"{source}: {purpose} need the true, positive frequencies, but these begin at {frequencies.min():g}. "
            f"Run the job with absolute site energies and a positive spectrum.range.{remedy}"
        )
    return frequencies * WAVENUMBERS[units.energy]


def axis_unit(text: str | None, default: str) -> str:
    """The proper name of the unit that `text` spells."""
    name = default if text is None else unit_name(str(text), AXES)
    if name is None:
        raise InputError(f"unit: {shown(text)} is not known. Choose {listed(AXES[:-1])}.")
    return name


def convert_axis(places: Reals, old: str, new: str, source: str) -> Reals:
    """The same places in another unit. Wavelengths are those in vacuum, and NaN where the frequency is not positive."""
    if old == new:
        return places
    if "natural" in (old, new):
        other = new if old == "natural" else old
        raise InputError(f"{source}: natural units have no relation to {other}. Use one kind.")
    if "nm" not in (old, new):
        return places * (WAVENUMBERS[old] / WAVENUMBERS[new])
    if not (places > 0).any():
        raise InputError(f"{source}: a wavelength needs a positive frequency, and there is none. Use an energy axis.")
    return NM_PER_CM / WAVENUMBERS[old if new == "nm" else new] / np.where(places > 0, places, np.nan)
