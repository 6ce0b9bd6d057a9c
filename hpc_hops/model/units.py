"""The units of a job, and the factors between them (CODATA 2018)."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

# Typed in because importing scipy.constants costs every rank a tenth of a second; a test compares the two.
WAVENUMBERS = {"cm-1": 1.0, "eV": 8065.543937349212, "meV": 8.065543937349212, "hartree": 219474.6313632}
WAVENUMBERS["THz"] = 33.35640951981521
ANGSTROMS = {"angstrom": 1.0, "nm": 10.0, "bohr": 0.529177210903}
NANOMETRES = {"nm": 1.0, "um": 1000.0, "angstrom": 0.1}  # The units of wavelengths.
DEBYES = {"debye": 1.0, "au": 2.541746473}
MAGNETON = "Bohr magneton"
ROTATIONAL_STRENGTH = 92.740100783  # That is 1 D × 1 Bohr magneton in 10⁻⁴⁰ cgs.
WAVENUMBERS_PER_KELVIN = 0.6950348004861274
CENTIMETRES_PER_FEMTOSECOND = 2.99792458e-5
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
SPELLINGS = {
    "cm-1": ("1/cm", "/cm", "cm1", "wavenumber", "wavenumbers", "invcm", "inversecm", "percm", "kayser"),
    "eV": ("electronvolt", "electronvolts"),
    "meV": ("millielectronvolt", "millielectronvolts"),
    "hartree": ("hartrees", "ha", "eh", "au", "atomic", "atomicunits"),
    "THz": ("terahertz",),
    "natural": ("dimensionless",),
    "angstrom": ("a", "aa", "ang", "angs", "angstroms", "angstroem"),
    "nm": ("nanometer", "nanometers", "nanometre", "nanometres"),
    "bohr": ("bohrs", "a0", "au", "atomic", "atomicunits"),
    "debye": ("d", "debyes"),
    "au": ("ea0", "e·a0", "ebohr", "e·bohr", "atomic", "atomicunits"),
    MAGNETON: ("bohrmagneton", "bohrmagnetons", "μb", "mub"),
    "um": ("μm", "micron", "microns", "micrometer", "micrometers", "micrometre", "micrometres"),
    "kK": ("kilokayser",),
    "rydberg": ("ry", "ryd"),
    "kJ/mol": ("kjmol-1",),
    "kcal/mol": ("kcalmol-1",),
    "e angstrom": ("ea", "e·a", "eang", "eangstrom", "e·angstrom"),
    "e nm": ("enm", "e·nm"),
}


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
    def magnetism(self) -> str:
        """The name of the unit of magnetic dipoles."""
        return MAGNETON

    @property
    def rotational_strength(self) -> float:
        """The rotational strength in 10⁻⁴⁰ cgs of a line of CD weight 1 at frequency 1. 1 cm⁻¹ Å D² is 10⁻⁴⁴ cgs."""
        return 1e-4 * math.pi / 2 * WAVENUMBERS[self.energy] * ANGSTROMS[self.length] * DEBYES[self.dipole] ** 2

    @property
    def kelvin(self) -> float:
        """k_B times the user's unit of temperature, as an energy."""
        return 1.0 if self.natural else WAVENUMBERS_PER_KELVIN / WAVENUMBERS[self.energy]

    @property
    def femtosecond(self) -> float:
        """The user's unit of time over ħ, as an inverse energy."""
        return 1.0 if self.natural else 2 * math.pi * CENTIMETRES_PER_FEMTOSECOND * WAVENUMBERS[self.energy]

    def duration(self, time: float) -> str:
        """Write an inverse energy as a time, such as "640 fs"."""
        return f"{time:.3g}" if self.natural else f"{float(f'{time / self.femtosecond:.3g}'):,g} fs"


def unit_name(text: str, names: Iterable[str]) -> str | None:
    """Return the one of `names` that `text` spells, in any letter case and any usual way."""
    plain = unicodedata.normalize("NFKD", text).lower().replace("\u2212", "-").replace("\u2013", "-")
    plain = re.sub(r"[\s^*{}()\[\]._\u0300-\u036f]", "", plain)
    return next((name for name in names if plain == name.lower() or plain in SPELLINGS.get(name, ())), None)
