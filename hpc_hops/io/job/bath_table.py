"""The [bath] table and its parts."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from hpc_hops.io.job.bath_files import read_modes, read_tabulated
from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.coupling_keys import read_part
from hpc_hops.io.job.layouts import list_cells
from hpc_hops.io.job.schema import BATH_PARTS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import source_of
from hpc_hops.model.bath import BathDescription, DensityDescription, DensityFormula
from hpc_hops.model.densities import KINDS, RengerMarcus
from hpc_hops.model.given import Given
from hpc_hops.model.units import WAVENUMBERS, Units


def read_bath(section: Section, units: Units, names: SiteNames) -> BathDescription:
    if "pade_terms" in section and section.get("fit") == "correlation":
        raise section.error('has no part in fit = "correlation". Remove one of them.', "pade_terms")
    parts = []
    for kind, keys in BATH_PARTS.items():
        for part in section.parts(kind, keys):
            parts.append(read_part(part, _density(kind, part, units), units, names))
            if kind != "exponentials":
                section.need("temperature", "it as an energy" if units.natural else "it in kelvin")
    temperature = dataclasses.replace(section.given("temperature", 0.0, "non-negative"), unit=units.kelvin)
    return BathDescription(temperature, tuple(parts), section.get("pade_terms"), section.get("fit"))


def _density(kind: str, part: Section, units: Units) -> DensityDescription:
    if kind == "modes":
        return read_modes(part, units)
    if kind == "table":
        return read_tabulated(part, units)
    arguments = {}
    if KINDS[kind] is RengerMarcus and not units.natural:
        b777 = np.array(RengerMarcus.B777_MEV) * WAVENUMBERS["meV"] / WAVENUMBERS[units.energy]
        arguments["frequencies"] = Given(part.path("frequencies"), b777)
    for field in dataclasses.fields(KINDS[kind]):  # type: ignore[arg-type]
        if field.name in part:
            is_number = field.metadata["shape"] == "number"
            arguments[field.name] = part.given(field.name) if is_number else _array(part, field, units)
        elif field.default is dataclasses.MISSING and field.name not in arguments:
            part.need(field.name, field.metadata["help"])
    return DensityFormula(KINDS[kind], arguments)


def _array(part: Section, field: dataclasses.Field[Any], units: Units) -> Given:
    given, power = part.get(field.name), field.metadata["power"]
    if field.metadata["shape"] == "pairs" and _is_complex_list(given):
        part.values[field.name] = np.column_stack([np.real(given), np.imag(given)])
    source = source_of(part, field.name)
    quantity = "energy" if power else None
    if field.metadata["shape"] == "list":
        return source.given(list_cells(source), units, quantity, power)
    source.layout()
    source.table.require_full()
    if source.table.values.shape[1] != 2:
        raise part.error(f"is {source.table.size}, but must be pairs: {field.metadata['help']}.", field.name)
    return source.given(source.cells, units, quantity, power)


def _is_complex_list(given: Any) -> bool:
    """Whether Python code gave complex numbers where a job file has pairs."""
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind == "c"
    numbers = isinstance(given, list | tuple) and all(isinstance(item, int | float | complex) for item in given)
    return numbers and any(isinstance(item, complex) for item in given)
