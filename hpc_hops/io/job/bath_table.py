"""The [bath] table and its parts."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.bath_files import modes_fields, table_fields
from hpc_hops.io.job.by_residue import Sites
from hpc_hops.io.job.coupling_keys import read_coupling
from hpc_hops.io.job.layouts import as_list
from hpc_hops.io.job.schema import BATH_PARTS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import source_of
from hpc_hops.model.densities import KINDS, RengerMarcus
from hpc_hops.model.density import Density
from hpc_hops.model.job import Aggregate, Bath, BathPart
from hpc_hops.model.units import WAVENUMBERS, Units


def read_bath(section: Section, units: Units, aggregate: Aggregate, sites: Sites) -> Bath:
    if "pade_terms" in section and section.get("fit") == "correlation":
        raise section.error('has no part in fit = "correlation". Remove one of them.', "pade_terms")
    parts = []
    for kind, keys in BATH_PARTS.items():
        for part in section.parts(kind, keys):
            parts.append(BathPart(_density(kind, part, units), **read_coupling(part, units, aggregate, sites)))
            if kind != "exponentials":
                section.need("temperature", "it as an energy" if units.natural else "it in kelvin")
    temperature = section.get("temperature", 0.0) * units.kelvin
    return Bath(temperature, tuple(parts), section.get("pade_terms"), section.get("fit"))


def _density(kind: str, part: Section, units: Units) -> Density:
    reader = {"modes": modes_fields, "table": table_fields}.get(kind)
    fields = reader(part, units) if reader else _plain_fields(kind, part, units)
    try:
        return KINDS[kind](**fields)
    except ValueError as error:
        raise InputError(f"{part.place()}.{error}.") from None


def _plain_fields(kind: str, part: Section, units: Units) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if KINDS[kind] is RengerMarcus and not units.natural:
        fields["frequencies"] = np.array(RengerMarcus.B777_MEV) * WAVENUMBERS["meV"] / WAVENUMBERS[units.energy]
    for field in dataclasses.fields(KINDS[kind]):  # type: ignore[arg-type]
        if field.name in part:
            is_number = field.metadata["shape"] == "number"
            fields[field.name] = part.get(field.name) if is_number else _array(part, field, units)
        elif field.default is dataclasses.MISSING and field.name not in fields:
            part.need(field.name, field.metadata["help"])
    return fields


def _array(part: Section, field: dataclasses.Field[Any], units: Units) -> Reals:
    given, power = part.get(field.name), field.metadata["power"]
    if field.metadata["shape"] == "pairs" and _is_complex_list(given):
        part.values[field.name] = np.column_stack([np.real(given), np.imag(given)])
    source = source_of(part, field.name)
    quantity = "energy" if power else None
    if field.metadata["shape"] == "list":
        return source.converted(as_list(source), units, quantity, power)
    source.layout()
    source.table.require_full()
    if source.table.values.shape[1] != 2:
        raise part.error(f"is {source.table.size}, but must be pairs: {field.metadata['help']}.", field.name)
    return source.converted(source.table.values, units, quantity, power)


def _is_complex_list(given: Any) -> bool:
    """Whether Python code gave complex numbers where a job file has pairs."""
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind == "c"
    numbers = isinstance(given, list | tuple) and all(isinstance(item, int | float | complex) for item in given)
    return numbers and any(isinstance(item, complex) for item in given)
