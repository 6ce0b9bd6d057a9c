"""The units of a job, and the factors between them (CODATA 2018)."""

from __future__ import annotations

import math
from dataclasses import dataclass

# Typed in because importing scipy.constants costs every rank a tenth of a second; a test compares the two.
WAVENUMBERS = {"cm-1": 1.0, "eV": 8065.543937349212, "meV": 8.065543937349212, "hartree": 219474.6313632}
WAVENUMBERS["THz"] = 33.35640951981521
ANGSTROMS = {"angstrom": 1.0, "nm": 10.0, "bohr": 0.529177210903}
DEBYES = {"debye": 1.0, "au": 2.541746473}
WAVENUMBERS_PER_KELVIN = 0.6950348004861274
CENTIMETRES_PER_FEMTOSECOND = 2.99792458e-5


@dataclass(frozen=True)
class Units:
    energy: str = "cm-1"
    length: str = "angstrom"
    dipole: str = "debye"

    @property
    def natural(self) -> bool:
        return self.energy == "natural"

    @property
    def time(self) -> str:
        """The name of the unit in which users give and get times."""
        return "natural" if self.natural else "fs"

    @property
    def kelvin(self) -> float:
        """k_B times the user's unit of temperature, as an energy."""
        return 1.0 if self.natural else WAVENUMBERS_PER_KELVIN / WAVENUMBERS[self.energy]

    @property
    def femtosecond(self) -> float:
        """The user's unit of time over ħ, as an inverse energy."""
        return 1.0 if self.natural else 2 * math.pi * CENTIMETRES_PER_FEMTOSECOND * WAVENUMBERS[self.energy]
