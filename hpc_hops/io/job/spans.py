"""A `range` of the spectrum's axis, which may be in a unit of its own."""

from __future__ import annotations

import re
from collections.abc import Mapping

from hpc_hops.io.job.section import Section
from hpc_hops.io.job.values import Unexpected, number, several, unit
from hpc_hops.model.units import NANOMETRES, WAVENUMBERS, Units
from hpc_hops.wording import shown

KEYS = {"values": several(number(), 2), "unit": unit(*WAVENUMBERS, "nm", "um", "angstrom")}
NUMBER = r"(-?[0-9]{1,20}(?:\.[0-9]{1,20})?)"
IN_WORDS = re.compile(rf"\s*{NUMBER}\s*(?:-|–|to)\s*{NUMBER}\s*([^\W\d].*|1/cm)")


def read_range(section: Section, units: Units) -> tuple[float, float]:
    """In the job's energy unit. Wavelengths give rising energies."""
    given = section.get("range")
    if isinstance(given, str) and (found := IN_WORDS.fullmatch(given)):
        given = {"values": [float(found[1]), float(found[2])], "unit": found[3]}
    elif not isinstance(given, Mapping):
        try:
            given = {"values": KEYS["values"](given)}
        except Unexpected as problem:
            if isinstance(given, str) or (isinstance(given, list) and any(isinstance(end, str) for end in given)):
                advice = 'Write two numbers in the energy unit, [11700, 13500], or with their own: "740-850 nm".'
                raise section.error(f"cannot be {shown(given)}. {advice}", "range") from None
            raise section.error(str(problem), "range") from None
    table = Section(section.origin, section.path("range"), given, KEYS)
    (first, last), name = table.need("values", "its two ends"), table.get("unit", units.energy)
    if name == units.energy:
        return first, last
    if units.natural:
        raise table.error(f'is in {name}, which cannot be converted to units.energy = "natural". Remove that unit.')
    if name in WAVENUMBERS:
        factor = WAVENUMBERS[name] / WAVENUMBERS[units.energy]
        return first * factor, last * factor
    if min(first, last) <= 0:
        raise table.error(f"has the wavelength {min(first, last):g} {name}. Wavelengths must be positive.")
    product = 1e7 / NANOMETRES[name] / WAVENUMBERS[units.energy]
    return product / max(first, last), product / min(first, last)
