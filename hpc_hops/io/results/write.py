"""Writing a result file. docs/result-file.md describes what is in it."""

from __future__ import annotations

import io
import platform
import sys
from typing import TYPE_CHECKING

import numpy as np

import hpc_hops
from hpc_hops.arrays import Codes, Numbers
from hpc_hops.io.results.contents import Emission, ResultData
from hpc_hops.io.results.earlier import policy_for
from hpc_hops.io.results.fitted import write_fit
from hpc_hops.io.results.layout import FORMAT_VERSION, correlated, correlation_name, correlation_unit, put, put_text
from hpc_hops.io.results.scanned import write_scanned
from hpc_hops.io.results.stored_job import write_job
from hpc_hops.model.signals import DISPERSION, FLUORESCENCE, SIGNALS
from hpc_hops.runtime.slab import Slab
from hpc_hops.runtime.storage.atomic import PathLike
from hpc_hops.runtime.storage.container import reserve, write_container

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI


def write_result(path: PathLike, result: ResultData, comm: MPI.Intracomm | None = None, ending: str = "") -> None:
    """Write `result`, the same on all ranks, atomically. Collective: each rank writes its share of the spectra.

    Another job's result in that place is kept, with a mark before the `ending` of its name.
    """
    rank, ranks = (0, 1) if comm is None else (comm.rank, comm.size)
    columns = _columns(result)
    slabs = {}
    for name, (values, _) in columns.items():
        start, stop = len(values) * rank // ranks, len(values) * (rank + 1) // ranks
        slabs[name] = Slab(values[start:stop], start, len(values))

    def lay_out(file: h5py.File) -> None:
        for name, (values, unit) in columns.items():
            reserve(file, name, values.shape, values.dtype).attrs["unit"] = unit
        _describe(file, result)
        write_job(file, result.job)

    seal = {"format_version": FORMAT_VERSION, "status": result.status}
    write_container(path, lay_out, slabs, seal, comm, policy_for(result, ending), checksum=True)


def as_image(result: ResultData) -> Codes:
    """The bytes of its file without the job, for a checkpoint to keep. Not collective."""
    import h5py

    with h5py.File(image := io.BytesIO(), "w") as file:
        for name, (values, unit) in _columns(result).items():
            put(file, name, values, unit)
        _describe(file, result)
        file.attrs["status"] = result.status
    return np.frombuffer(image.getvalue(), np.uint8)


def _columns(result: ResultData) -> dict[str, tuple[Numbers, str]]:
    """The datasets that run along frequency or time, with their units."""
    units = result.job.units
    columns = {"frequency": (result.job.spectrum.frequencies, units.energy)}
    for name, values in result.signals.items():
        columns[name] = (np.asarray(values, float), SIGNALS[name].unit(units))
    columns["dispersion"] = (np.asarray(result.dispersion, float), DISPERSION.unit(units))
    if result.residuals is not None:
        columns["residuals"] = (np.atleast_1d(result.residuals), "1")
    if result.time is not None and result.correlation is not None:
        columns["time"] = (result.time / units.femtosecond, units.time)
        for name, values in zip(correlated(result.signals, False, result.job), result.correlation, strict=True):
            columns[correlation_name(name)] = (np.asarray(values, complex), correlation_unit(name, units))
    return columns


def _describe(file: h5py.File, result: ResultData) -> None:
    file.attrs.update(
        method=result.method,
        signals=" ".join(result.signals),
        ranks=int(result.ranks),
        groups=int(result.groups),
        rows=int(result.rows),
        nonzeros=int(result.nonzeros),
        origin=float(result.origin),
    )
    file.attrs.update({f"version_{name}": text for name, text in (result.versions or _versions()).items()})
    file.attrs.update({f"seconds_{name}": float(value) for name, value in result.timings.items()})
    file.attrs.update({f"count_{name}": float(value) for name, value in result.counts.items()})
    for name in result.signals:
        attributes = file[name].attrs
        if name in result.error_estimates:
            attributes["error_estimate"] = float(result.error_estimates[name])
        attributes.update({f"error_part_{key}": float(part) for key, part in result.error_parts.get(name, {}).items()})
    for name in correlated(result.signals, False, result.job):
        if correlation_name(name) in file:
            file[correlation_name(name)].attrs["origin"] = float(result.origin)
    for name, shares in result.sites.items():
        put(file, f"sites/{name}", shares, SIGNALS[name].unit(result.job.units))
    for name, derivatives in result.derivatives.items():
        for parameter, values in derivatives.items():
            put(
                file,
                f"derivatives/{name}/{parameter}",
                values,
                f"{SIGNALS[name].unit(result.job.units)} for each unit of {parameter}",
            )
    if result.warnings:
        put_text(file, "warnings", result.warnings)
    _write_history(file, result)
    _write_exponents(file, result, result.job.units.energy)
    if result.emission is not None:
        _write_emission(file.create_group("emission"), result, result.emission)
    for name, estimate in result.other_estimates.items():
        file[name].attrs["error_estimate"] = float(estimate)
    if result.fit is not None:
        write_fit(file.create_group("fit"), result.fit, result.job.units)
    if result.scan is not None:
        write_scanned(file.create_group("scan"), result.scan)


def _write_emission(group: h5py.Group, result: ResultData, emission: Emission) -> None:
    units = result.job.units
    put(group, "dipole_strength", emission.dipole_strength, FLUORESCENCE.weight_unit(units))
    put(group, "populations", emission.populations, "1")
    group.attrs.update(groups=int(emission.groups), rows=int(emission.rows), nonzeros=int(emission.nonzeros))
    group.attrs.update({f"count_{name}": float(value) for name, value in emission.counts.items()})
    _write_history(group, emission)
    _write_exponents(group, emission, units.energy)
    if emission.time is not None and emission.correlation is not None:
        put(group, "time", emission.time / units.femtosecond, units.time)
        for name, values in zip(correlated(result.signals, True, result.job), emission.correlation, strict=True):
            dataset = put(group, correlation_name(name), np.asarray(values, complex), correlation_unit(name, units))
            dataset.attrs["origin"] = float(result.origin)


def _write_history(file: h5py.Group, result: ResultData | Emission) -> None:
    group = file.create_group("history")
    for name, values in result.history.items():
        put(group, name, values, "s" if name.startswith("seconds") else "1")


def _write_exponents(file: h5py.Group, result: ResultData | Emission, energy: str) -> None:
    """Sites that share a bath share its entries: bath b has those from bounds[b] to bounds[b + 1]."""
    baths = list(dict.fromkeys(result.exponents))
    numbers = {bath: number for number, bath in enumerate(baths)}
    group = file.create_group("exponents")
    nothing = np.empty(0, complex)
    put(group, "prefactors", np.concatenate([nothing, *(bath.prefactors for bath in baths)]), f"({energy})^2")
    put(group, "rates", np.concatenate([nothing, *(bath.rates for bath in baths)]), energy)
    put(group, "bounds", np.cumsum([0, *map(len, baths)]), "1")
    put(group, "bath_of_site", np.array([numbers[bath] for bath in result.exponents], np.int64), "1")


def _versions() -> dict[str, str]:
    """Those of the libraries in use. Asking the others would import them."""
    versions = {"hpc_hops": hpc_hops.__version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "h5py", "mpi4py", "petsc4py", "slepc4py"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    versions["hdf5"] = sys.modules["h5py"].version.hdf5_version
    if petsc := sys.modules.get("petsc4py.PETSc"):
        versions["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    return versions
