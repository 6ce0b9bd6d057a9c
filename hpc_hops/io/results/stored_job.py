"""The job inside a result file, from which the result can be computed again with no other file.

`/job/document` is the job file's tables as JSON. Each array in it is replaced by {"dataset": NAME}, and lies in
`/job/NAME`. Lists of site numbers stay in the text.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.io.job.document import job_document
from hpc_hops.io.results.layout import open_result, put
from hpc_hops.model.densities import KINDS
from hpc_hops.runtime.storage.filesystem import PathLike

if TYPE_CHECKING:
    import h5py

    from hpc_hops.model.job import Job
    from hpc_hops.model.units import Units


def write_job(file: h5py.File, job: Job) -> None:
    group = file.create_group("job")
    group.attrs["source"] = job.source.encode(errors="replace").decode()
    written: dict[tuple[object, ...], str] = {}

    def stored(value: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(value, Mapping):
            return {key: stored(item, (*keys, key)) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [stored(item, (*keys, str(number))) for number, item in enumerate(value, 1)]
        if not isinstance(value, np.ndarray | np.generic):
            return value
        if value.ndim == 0 or keys[-1] == "sites":
            return value.tolist()
        # Sites often have the same long table or list of modes, each in a part of its own.
        identity = (*keys[:2], keys[-1], value.shape, value.tobytes()) if keys[0] == "bath" else keys
        if identity not in written:
            written[identity] = "/".join(keys)
            put(group, written[identity], value, _unit(keys, job.units))
        return {"dataset": written[identity]}

    put(group, "document", json.dumps(stored(job_document(job), ()), indent=1), "text")


def read_job(file: h5py.File) -> dict[str, Any]:
    def filled(table: dict[str, Any]) -> Any:
        return file["job"][table["dataset"]][()] if set(table) == {"dataset"} else table

    return dict(json.loads(file["job/document"][()], object_hook=filled))


def read_job_document(path: PathLike) -> dict[str, Any]:
    """Return the tables of the job that a result was computed from, ready for `make_job`."""
    with open_result(path) as file:
        return read_job(file)


def _unit(keys: tuple[str, ...], units: Units) -> str:
    """An array is an energy unless it is geometry, or its spectral density declares another power of energy."""
    if keys[-1] in ("shared", "correlation_matrix", "bonds", "ld_axis"):
        return "1"
    if keys[0] == "bath":
        density: Any = KINDS[keys[1]]
        powers = {field.name: field.metadata["power"] for field in dataclasses.fields(density)}
        return ("1", units.energy, f"({units.energy})^2")[powers.get(keys[-1], 1)]
    geometry = {"dipoles": units.dipole, "positions": units.length, "magnetic_dipoles": units.magnetism}
    return geometry.get(keys[-1], units.energy)
