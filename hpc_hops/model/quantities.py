"""The closed set of quantities that a measured column can hold, each with its conversion."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Reals

ABSORBANCE, ELLIPTICITY, LINESHAPE = "absorbance", "ellipticity", "lineshape"
PER_NM, PER_ENERGY = COUNTS = ("counts-per-nm", "counts-per-energy")
POWERS = {"power-per-nm": PER_NM, "power-per-energy": PER_ENERGY}  # Each is its counts times the energy of a photon.
ABSORBED, EMITTED, RATIOS = ("absorption", "cd", "ld", "dispersion"), ("fluorescence", "cpl"), ("g_abs", "g_lum")
# An ellipticity of 1 mdeg is a difference in absorbance of 4π / (180,000 ln 10).
ABSORBANCE_PER_MDEG = 4 * math.pi / (180_000 * math.log(10))


@dataclass(frozen=True)
class Quantity:
    """It is a measure of these `signals`, of which the first is the likeliest.

    `convert` makes its values proportional to ε or Δε, as `how` says. If it is `molar`, they are then in M⁻¹ cm⁻¹.
    """

    signals: tuple[str, ...]
    convert: Callable[[Reals], Reals] = np.asarray
    how: str = ""
    molar: bool | None = None

    def spread(self, values: Reals, deviations: Reals) -> Reals:
        """The standard deviations of the converted values, to first order."""
        above, below = (self.convert(values + step * deviations) for step in (1e-3, -1e-3))
        return np.asarray(np.sign(deviations) * np.abs(above - below) / 2e-3)


QUANTITIES = {
    ABSORBANCE: Quantity(ABSORBED),
    "epsilon": Quantity(ABSORBED, molar=True),
    "log-absorbance": Quantity(ABSORBED[:1], lambda y: 10.0**y, "A from log A", False),
    "log-epsilon": Quantity(ABSORBED[:1], lambda y: 10.0**y, "ε from log ε", True),
    "transmittance": Quantity(ABSORBED[:1], lambda y: -np.log10(y), "absorbance from T", False),
    "percent-transmittance": Quantity(ABSORBED[:1], lambda y: -np.log10(y / 100), "absorbance from %T", False),
    "absorptance": Quantity(ABSORBED[:1], lambda y: -np.log10(1 - y), "absorbance from 1 − T", False),
    "percent-absorptance": Quantity(ABSORBED[:1], lambda y: -np.log10(1 - y / 100), "absorbance from 100 − %T", False),
    "cd": Quantity(("cd", "ld")),
    "ld": Quantity(("ld",)),
    ELLIPTICITY: Quantity(("cd", "cpl"), molar=False),
    "mdeg": Quantity(("cd", "cpl"), lambda y: y * ABSORBANCE_PER_MDEG, "ΔA from mdeg", False),
    "molar-ellipticity": Quantity(("cd",), lambda y: y * 10 * ABSORBANCE_PER_MDEG, "Δε from deg cm²/dmol", True),
    "g-factor": Quantity(RATIOS),
    LINESHAPE: Quantity((*ABSORBED, *EMITTED, *RATIOS), molar=False),
    **dict.fromkeys((*COUNTS, *POWERS), Quantity(EMITTED, molar=False)),
}
