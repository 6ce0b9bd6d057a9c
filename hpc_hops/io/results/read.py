"""Reading a result file."""

from __future__ import annotations

import dataclasses
import io
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Codes
from hpc_hops.io.job.load import make_job
from hpc_hops.io.results.contents import Emission, ResultData, ScanPoint
from hpc_hops.io.results.fitted import read_fit
from hpc_hops.io.results.layout import correlation_name, correlation_rows, open_result
from hpc_hops.io.results.stored_job import read_job
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Job
from hpc_hops.model.units import Units
from hpc_hops.runtime.storage.filesystem import PathLike

if TYPE_CHECKING:
    import h5py


def read_result(path: PathLike) -> ResultData:
    """Read a result file. The `source` of its job becomes `path`."""
    with open_result(path) as file:
        return _result_in(file, dataclasses.replace(make_job(**read_job(file)), source=str(path)))


def from_image(image: Codes, job: Job) -> ResultData:
    """Read a result from the bytes that `as_image` gave."""
    import h5py

    with h5py.File(io.BytesIO(image.tobytes()), "r") as file:
        return _result_in(file, job)


def _result_in(file: h5py.File, job: Job) -> ResultData:
    names = str(file.attrs["signals"]).split()
    signals = {name: file[name][()] for name in names}
    dispersion = file["dispersion"][()]
    if any(values.shape != job.spectrum.frequencies.shape for values in (*signals.values(), dispersion)):
        raise ValueError("the spectra and the frequencies differ in length")
    derived = ["dispersion", "emission/dipole_strength", "emission/populations", *(f"sites/{name}" for name in names)]
    emission = None
    if emitted := correlation_rows(names, "emission", job):
        state = float(file["emission/dipole_strength"][()]), file["emission/populations"][()]
        emission = Emission(*state, **_read_hierarchy(file["emission"], emitted, job.units))
    return ResultData(
        job=job,
        status=str(file.attrs["status"]),
        signals=signals,
        dispersion=dispersion,
        error_estimates=_error_estimates(file, names),
        error_parts={name: parts for name in names if (parts := _prefixed(file[name], "error_part_", float))},
        other_estimates=_error_estimates(file, derived),
        method=str(file.attrs["method"]),
        ranks=int(file.attrs["ranks"]),
        timings=_prefixed(file, "seconds_", float),
        warnings=tuple(file["warnings"].asstr()[()]) if "warnings" in file else (),
        residuals=file["residuals"][()] if "residuals" in file else None,
        origin=float(file.attrs["origin"]),
        versions=_prefixed(file, "version_", str),
        emission=emission,
        fit=read_fit(file["fit"]) if "fit" in file else None,
        scan=_read_scan(file["scan"]) if "scan" in file else None,
        sites={name: file["sites"][name][()] for name in names if name in file.get("sites", ())},
        derivatives={
            name: {parameter: values[()] for parameter, values in group.items()}
            for name, group in file.get("derivatives", {}).items()
        },
        **_read_hierarchy(file, correlation_rows(names, "absorption", job), job.units),
    )


def _read_hierarchy(group: h5py.Group, rows: Sequence[str], units: Units) -> dict[str, Any]:
    """The fields that absorption and emission each have of their own. `rows` names the rows of any c(t)."""
    fields: dict[str, Any] = {name: int(group.attrs[name]) for name in ("groups", "rows", "nonzeros")}
    fields["history"] = {name: dataset[()] for name, dataset in group["history"].items()}
    fields["exponents"] = _read_exponents(group["exponents"])
    fields["counts"] = _prefixed(group, "count_", float)
    if "time" in group:
        fields["time"] = group["time"][()] * units.femtosecond
        fields["correlation"] = np.array([group[correlation_name(name)][()] for name in rows])
    return fields


def _read_scan(group: h5py.Group) -> ScanPoint:
    return ScanPoint(*(str(group.attrs[field.name]) for field in dataclasses.fields(ScanPoint)))


def _error_estimates(file: h5py.File, names: Sequence[str]) -> dict[str, float]:
    attributes = {name: file[name].attrs for name in names if name in file}
    return {name: float(own["error_estimate"]) for name, own in attributes.items() if "error_estimate" in own}


def _prefixed(node: h5py.HLObject, prefix: str, kind: type) -> dict[str, Any]:
    return {key.removeprefix(prefix): kind(node.attrs[key]) for key in node.attrs if key.startswith(prefix)}


def _read_exponents(group: h5py.Group) -> tuple[Exponents, ...]:
    prefactors, rates, bounds = group["prefactors"][()], group["rates"][()], group["bounds"][()]
    baths = [Exponents(prefactors[a:b], rates[a:b]) for a, b in itertools.pairwise(bounds)]
    return tuple(baths[index] for index in group["bath_of_site"][()])
