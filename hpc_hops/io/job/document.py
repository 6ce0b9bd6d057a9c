"""A job written out again in the terms of the job file, and its fingerprint."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_hops.model.densities import KINDS
from hpc_hops.model.job import BathPart, Job, SiteCorrelation

MODE_KEYS = {"frequencies": "frequency", "reorganizations": "reorganization", "dampings": "damping"}


def job_document(job: Job) -> dict[str, Any]:
    """The job's tables with every array filled in. `make_job(**document)` is the same job, to the last bit."""
    units = job.units
    bath: dict[str, Any] = _given(job.bath, "parts") | {"temperature": _undone(job.bath.temperature, units.kelvin)}
    for part in job.bath.parts:
        bath.setdefault(kind_of(part), []).append(_part(part, job.aggregate.sites))
    solver = _given(job.solver)
    solver |= {key: _undone(solver[key], units.femtosecond) for key in ("t_max", "dt") if key in solver}
    lists = {"signals": list(job.spectrum.signals), "ld_axis": np.array(job.spectrum.ld_axis)}
    document = {
        "units": _given(units),
        "aggregate": _given(job.aggregate, "labels", "energies_are", "point_dipoles"),
        "bath": bath,
        # Left out while it is false, so that jobs from before that key keep their fingerprints.
        "spectrum": _given(job.spectrum, "faintness", *["by_site"] * (not job.spectrum.by_site)) | lists,
        "hierarchy": _given(job.hierarchy),
        "solver": solver,
    }
    if job.disorder is None:
        return document
    return document | {"disorder": _given(job.disorder, "correlation") | _correlation(job.disorder.correlation)}


def kind_of(part: BathPart) -> str:
    """The KIND of [[bath.KIND]]."""
    return next(kind for kind, density in KINDS.items() if type(part.density) is density)


def _given(table: Any, *left_out: str) -> dict[str, Any]:
    values = {field.name: getattr(table, field.name) for field in dataclasses.fields(table)}
    return {key: value for key, value in values.items() if value is not None and key not in left_out}


def _part(part: BathPart, sites: int) -> dict[str, Any]:
    keys = _given(part.density)
    if kind_of(part) == "modes":
        keys = {MODE_KEYS[name]: value for name, value in keys.items()}
    elif kind_of(part) == "table":
        keys["convention"] = "J"
    return keys | coupling_keys(part, sites)


def coupling_keys(part: BathPart, sites: int) -> dict[str, Any]:
    """Those that say how it acts on an aggregate of so many sites."""
    if part.bonds is not None:
        return {"bonds": part.bonds + 1}
    keys = {} if len(part.sites) == sites else {"sites": np.array(part.sites) + 1}
    return keys | _correlation(part.correlation) | ({} if part.shared is None else {"shared": part.shared})


def _correlation(correlation: SiteCorrelation | None) -> dict[str, Any]:
    if correlation is None:
        return {}
    return (
        {"correlation_length": correlation.length} if correlation.length else {"correlation_matrix": correlation.matrix}
    )


def _undone(product: float, factor: float) -> float:
    """The number that the user wrote: one that gives exactly `product` again, and a short one if there is one."""
    quotient = product / factor
    near = (float(f"{quotient:.14g}"), quotient, math.nextafter(quotient, 0), math.nextafter(quotient, math.inf))
    return next((value for value in near if value * factor == product), quotient)


def fingerprint(job: Job) -> str:
    """A hash of everything that can change the spectrum. The job's name, its warnings and solver.groups cannot."""
    document = job_document(job)
    document["solver"].pop("groups", None)
    return digest_of(document)


def digest_of(value: Any) -> str:
    """A hash of tables, lists, text and numbers."""
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict | list):
        yield f"{type(value).__name__} of {len(value)}".encode()
        for item in value if isinstance(value, list) else (item for key in sorted(value) for item in (key, value[key])):
            yield from _pieces(item)
    elif isinstance(value, str | int):
        yield ascii(value).encode()
    else:
        yield f"{np.shape(value)}".encode()
        # Adding zero turns −0 into 0.
        yield np.asarray(value + 0.0, dtype="<f8").tobytes()
