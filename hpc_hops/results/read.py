"""Reading a result file."""

from __future__ import annotations

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.bath.exponents import Exponents
from hpc_hops.job.load import make_job
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.layout import correlation_name, open_result
from hpc_hops.results.result import Result
from hpc_hops.results.stored_job import read_job

if TYPE_CHECKING:
    import h5py


def load_result(path: PathLike) -> Result:
    """Read a result file. Needs neither MPI nor PETSc. The job's `source` becomes `path`."""
    with open_result(path) as file:
        job = dataclasses.replace(make_job(**read_job(file)), source=str(path))
        names = str(file.attrs["signals"]).split()
        signals = {name: file[name][()] for name in names}
        dispersion = file["dispersion"][()]
        if any(values.shape != job.spectrum.frequencies.shape for values in (*signals.values(), dispersion)):
            raise ValueError("the spectra and the frequencies differ in length")
        timed = "time" in file
        return Result(
            job=job,
            status=str(file.attrs["status"]),
            signals=signals,
            dispersion=dispersion,
            error_estimates={
                name: float(file[name].attrs["error_estimate"])
                for name in names
                if "error_estimate" in file[name].attrs
            },
            error_parts={name: parts for name in names if (parts := _prefixed(file[name], "error_part_", float))},
            history={name: dataset[()] for name, dataset in file["history"].items()},
            exponents=_read_exponents(file["exponents"]),
            method=str(file.attrs["method"]),
            ranks=int(file.attrs["ranks"]),
            groups=int(file.attrs["groups"]),
            rows=int(file.attrs["rows"]),
            nonzeros=int(file.attrs["nonzeros"]),
            timings=_prefixed(file, "seconds_", float),
            counts=_prefixed(file, "count_", float),
            warnings=tuple(file["warnings"].asstr()[()]) if "warnings" in file else (),
            residuals=file["residuals"][()] if "residuals" in file else None,
            time=file["time"][()] * job.units.femtosecond if timed else None,
            correlation=np.array([file[correlation_name(name)][()] for name in names]) if timed else None,
            origin=float(file.attrs["origin"]),
            versions=_prefixed(file, "version_", str),
        )


def _prefixed(node: h5py.HLObject, prefix: str, kind: type) -> dict[str, Any]:
    return {key.removeprefix(prefix): kind(node.attrs[key]) for key in node.attrs if key.startswith(prefix)}


def _read_exponents(group: h5py.Group) -> tuple[Exponents, ...]:
    prefactors, rates, bounds = group["prefactors"][()], group["rates"][()], group["bounds"][()]
    baths = [Exponents(prefactors[a:b], rates[a:b]) for a, b in itertools.pairwise(bounds)]
    return tuple(baths[index] for index in group["bath_of_site"][()])
