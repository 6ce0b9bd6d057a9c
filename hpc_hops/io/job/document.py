"""A job written out again in the terms of the job file, and its fingerprint."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_hops.model.bath import BathPart, SiteCorrelation
from hpc_hops.model.densities import KINDS
from hpc_hops.model.job import Job

MODE_KEYS = {"frequencies": "frequency", "reorganizations": "reorganization", "dampings": "damping"}


def job_document(job: Job) -> dict[str, Any]:
    """Return the job's tables with every array filled in. `make_job(**document)` is the same job, to the last bit."""
    units, spectrum = job.units, job.spectrum
    bath: dict[str, Any] = {
        "temperature": _undone(job.bath.temperature, units.kelvin),
        **fields_of(job.bath, "pade_terms", "fit"),
    }
    for part in job.bath.parts:
        bath.setdefault(kind_of(part), []).append(_part(part, job.aggregate.sites))
    solver = fields_of(job.solver)
    solver |= {key: _undone(solver[key], units.femtosecond) for key in ("t_max", "dt") if key in solver}
    document = {
        "units": fields_of(units),
        "aggregate": fields_of(job.aggregate, "hamiltonian", "dipoles", "positions", "magnetic_dipoles"),
        "bath": bath,
        "spectrum": {
            "frequencies": spectrum.frequencies,
            "signals": list(spectrum.signals),
            "ld_axis": np.array(spectrum.ld_axis),
            **fields_of(spectrum, "lorentzian_fwhm", "gaussian_fwhm", "tolerance"),
        },
        "hierarchy": fields_of(job.hierarchy),
        "solver": solver,
    }
    if spectrum.by_site:  # It is left out while it is false, so that jobs from before that key keep their fingerprints.
        document["spectrum"]["by_site"] = True
    if job.disorder is not None:
        disorder = fields_of(job.disorder, "site_fwhm", "samples", "seed", "method", "coupling_fwhm")
        document["disorder"] = disorder | _correlation(job.disorder.correlation)
    return document


def kind_of(part: BathPart) -> str:
    """Return the KIND of a part's [[bath.KIND]]."""
    return next(kind for kind, density in KINDS.items() if type(part.density) is density)


def fields_of(table: Any, *names: str) -> dict[str, Any]:
    """Return these fields of a dataclass, or else all its fields, without those that are None."""
    values = {name: getattr(table, name) for name in names or [field.name for field in dataclasses.fields(table)]}
    return {name: value for name, value in values.items() if value is not None}


def _part(part: BathPart, sites: int) -> dict[str, Any]:
    keys = fields_of(part.density)
    if kind_of(part) == "modes":
        keys = {MODE_KEYS[name]: value for name, value in keys.items()}
    elif kind_of(part) == "table":
        keys["convention"] = "J"
    return keys | coupling_keys(part, sites)


def coupling_keys(part: BathPart, sites: int) -> dict[str, Any]:
    """Return the keys that say how a part acts on an aggregate of so many sites."""
    if part.bonds is not None:
        return {"bonds": part.bonds + 1}
    keys = {} if len(part.sites) == sites else {"sites": np.array(part.sites) + 1}
    return keys | _correlation(part.correlation) | ({} if part.shared is None else {"shared": part.shared})


def _correlation(correlation: SiteCorrelation | None) -> dict[str, Any]:
    if correlation is None:
        return {}
    if correlation.length:
        return {"correlation_length": correlation.length}
    return {"correlation_matrix": correlation.matrix}


def _undone(product: float, factor: float) -> float:
    """Undo a conversion of units: return a number that gives exactly `product` again, if possible a short one."""
    quotient = product / factor
    near = (float(f"{quotient:.14g}"), quotient, math.nextafter(quotient, 0), math.nextafter(quotient, math.inf))
    return next((value for value in near if value * factor == product), quotient)


def fingerprint(job: Job) -> str:
    """Return a hash of all that can change the spectrum. Released files are matched by it, so it must never change."""
    return digest_of(fingerprinted(job))


def fingerprinted(job: Job) -> dict[str, Any]:
    """Return the tables that the fingerprint covers."""
    document = job_document(job)
    document["solver"].pop("groups", None)
    return document


def digest_of(value: Any) -> str:
    """Return a hash of tables, lists, text and numbers."""
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict):
        yield f"dict of {len(value)}".encode()
        for key in sorted(value):
            yield from _pieces(key)
            yield from _pieces(value[key])
    elif isinstance(value, list):
        yield f"list of {len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, str | int):
        yield ascii(value).encode()
    else:
        yield f"{np.shape(value)}".encode()
        # Adding zero turns −0 into 0.
        yield np.asarray(value + 0.0, dtype="<f8").tobytes()
