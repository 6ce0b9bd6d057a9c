"""The quantities that a measured spectrum can hold, each with its conversion to a signal."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.model.signals import shown_signals

ABSORBANCE = "absorbance"
ELLIPTICITY = "ellipticity"
LINESHAPE = "lineshape"
PER_NM = "counts-per-nm"
PER_ENERGY = "counts-per-energy"
COUNTS = (PER_NM, PER_ENERGY)
POWERS = {"power-per-nm": PER_NM, "power-per-energy": PER_ENERGY}  # A power is its counts times the energy of a photon.
# A spectrometer reports these signals as an absorbance or as counts. One without a molar form is only a line shape.
ABSORBED = tuple(name for name, signal in shown_signals().items() if signal.molar_name and not signal.emits)
EMITTED = tuple(name for name, signal in shown_signals().items() if signal.molar_name and signal.emits)
RATIOS = ("g_abs", "g_lum")  # The dissymmetry factors.
ABSORBANCE_PER_MDEG = 4 * math.pi / (180_000 * math.log(10))  # The difference in absorbance of 1 mdeg of ellipticity.


@dataclass(frozen=True)
class Quantity:
    signals: tuple[str, ...]  # The signals that it can be a measure of, with the likeliest first.
    convert: Callable[[Reals], Reals] = np.asarray  # This makes the values proportional to ε or Δε.
    conversion: str = ""  # The same in words, or empty if the values are taken as they stand.
    molar: bool | None = None  # Whether the converted values are in M⁻¹ cm⁻¹, if the quantity alone tells.

    def propagate_errors(self, values: Reals, deviations: Reals) -> Reals:
        """Return the standard deviations of the converted values, to first order."""
        step = 1e-3
        change = self.convert(values + step * deviations) - self.convert(values - step * deviations)
        return np.asarray(np.sign(deviations) * np.abs(change) / (2 * step))


def _of_absorption(convert: Callable[[Reals], Reals], conversion: str, molar: bool = False) -> Quantity:
    return Quantity(("absorption",), convert, conversion, molar)


QUANTITIES = {
    ABSORBANCE: Quantity(ABSORBED),
    "epsilon": Quantity(ABSORBED, molar=True),
    "log-absorbance": _of_absorption(lambda y: 10.0**y, "A from log A"),
    "log-epsilon": _of_absorption(lambda y: 10.0**y, "ε from log ε", molar=True),
    "transmittance": _of_absorption(lambda y: -np.log10(y), "absorbance from T"),
    "percent-transmittance": _of_absorption(lambda y: -np.log10(y / 100), "absorbance from %T"),
    "absorptance": _of_absorption(lambda y: -np.log10(1 - y), "absorbance from 1 − T"),
    "percent-absorptance": _of_absorption(lambda y: -np.log10(1 - y / 100), "absorbance from 100 − %T"),
    "cd": Quantity(("cd", "ld")),
    "ld": Quantity(("ld",)),
    ELLIPTICITY: Quantity(("cd", "cpl"), molar=False),
    "mdeg": Quantity(("cd", "cpl"), lambda y: y * ABSORBANCE_PER_MDEG, "ΔA from mdeg", molar=False),
    "molar-ellipticity": Quantity(("cd",), lambda y: y * 10 * ABSORBANCE_PER_MDEG, "Δε from deg cm²/dmol", True),
    "g-factor": Quantity(RATIOS),
    LINESHAPE: Quantity((*shown_signals(), *RATIOS), molar=False),
    **dict.fromkeys((*COUNTS, *POWERS), Quantity(EMITTED, molar=False)),
}
