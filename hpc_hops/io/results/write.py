"""Writing a result file. docs/reference/result-file.md describes what is in it."""

from __future__ import annotations

import io
import platform
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

import hpc_hops
from hpc_hops.arrays import Codes, Numbers
from hpc_hops.io.results.contents import Emission, ResultData
from hpc_hops.io.results.earlier import policy_for
from hpc_hops.io.results.fitted import write_fit
from hpc_hops.io.results.layout import FORMAT_VERSION, correlation_name, correlation_rows, put, put_text
from hpc_hops.io.results.stored_job import write_job
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.signals import DISPERSION, FLUORESCENCE, SIGNALS, SOLVED
from hpc_hops.runtime.storage.container import reserve, write_container
from hpc_hops.runtime.storage.filesystem import PathLike
from hpc_hops.runtime.task import Slab
from hpc_hops.wording import printable

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI


def write_result(path: PathLike, result: ResultData, comm: MPI.Intracomm | None = None, ending: str = "") -> None:
    """Write the result file atomically. Collective: all ranks hold the same result, and each writes a part of it.

    If another job's result is at `path`, it is kept under a name that has ".earlier-1" before this `ending`.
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
        _write_details(file, result)
        write_job(file, result.job)

    seal = {"format_version": FORMAT_VERSION, "status": result.status}
    write_container(path, lay_out, slabs, seal, comm, policy_for(result, ending), checksum=True)


def as_image(result: ResultData) -> Codes:
    """The bytes of a result file without the job, for a checkpoint to keep. Not collective."""
    import h5py

    with h5py.File(image := io.BytesIO(), "w") as file:
        for name, (values, unit) in _columns(result).items():
            put(file, name, values, unit)
        _write_details(file, result)
        file.attrs["status"] = result.status
    return np.frombuffer(image.getvalue(), np.uint8)


def _columns(result: ResultData) -> dict[str, tuple[Numbers, str]]:
    """The long datasets at the top of the file, which run along frequency or time, each with its unit."""
    units = result.job.units
    columns = {"frequency": (result.frequency, units.energy)}
    for name, values in result.signals.items():
        columns[name] = (np.asarray(values, float), SIGNALS[name].unit(units))
    columns["dispersion"] = (np.asarray(result.dispersion, float), DISPERSION.unit(units))
    if result.residuals is not None:
        columns["residuals"] = (np.atleast_1d(result.residuals), "1")
    return columns | _time_columns(result, "absorption", result)


def _time_columns(part: ResultData | Emission, observable: str, result: ResultData) -> dict[str, tuple[Numbers, str]]:
    """The times and the rows of c(t), if this part of the result has them."""
    if part.time is None or part.correlation is None:
        return {}
    units = result.job.units
    columns = {"time": (part.time / units.femtosecond, units.time)}
    for name, values in zip(correlation_rows(result.signals, observable, result.job), part.correlation, strict=True):
        # The magnetic part of CD or CPL has a further energy, since it is still to be divided by the frequency.
        unit = SOLVED[name].weight_unit(units) + ("" if name in SIGNALS else f" {units.energy}")
        columns[correlation_name(name)] = (np.asarray(values, complex), unit)
    return columns


def _write_details(file: h5py.File, result: ResultData) -> None:
    """Write everything but the job and the columns. The columns must exist, since they get attributes here."""
    units = result.job.units
    file.attrs.update(
        method=result.method, signals=" ".join(result.signals), ranks=int(result.ranks), origin=float(result.origin)
    )
    _put_prefixed(file, "version_", result.versions or _versions(), str)
    _put_prefixed(file, "seconds_", result.timings, float)
    _write_hierarchy(file, result, result)
    if result.emission is not None:
        group = file.create_group("emission")
        put(group, "dipole_strength", result.emission.dipole_strength, FLUORESCENCE.weight_unit(units))
        put(group, "populations", result.emission.populations, "1")
        for name, (values, unit) in _time_columns(result.emission, "emission", result).items():
            put(group, name, values, unit)
        _write_hierarchy(group, result.emission, result)
    for name, shares in result.sites.items():
        put(file, f"sites/{name}", shares, SIGNALS[name].unit(units))
    for name, derivatives in result.derivatives.items():
        for parameter, values in derivatives.items():
            unit = f"{SIGNALS[name].unit(units)} for each unit of {parameter}"
            put(file, f"derivatives/{name}/{parameter}", values, unit)
    for name in result.signals:
        _put_prefixed(file[name], "error_part_", result.error_parts.get(name, {}), float)
    for name, estimate in (result.error_estimates | result.other_estimates).items():
        file[name].attrs["error_estimate"] = float(estimate)
    if result.warnings:
        put_text(file, "warnings", result.warnings)
    if result.fit is not None:
        write_fit(file.create_group("fit"), result.fit, units)
    if result.scan is not None:
        file.create_group("scan").attrs.update({name: printable(text) for name, text in vars(result.scan).items()})


def _write_hierarchy(group: h5py.Group, part: ResultData | Emission, result: ResultData) -> None:
    """Write what absorption and emission each have of their own, since each has its own hierarchy."""
    group.attrs.update(groups=int(part.groups), rows=int(part.rows), nonzeros=int(part.nonzeros))
    _put_prefixed(group, "count_", part.counts, float)
    history = group.create_group("history")
    for name, values in part.history.items():
        put(history, name, values, "s" if name.startswith("seconds") else "1")
    _write_exponents(group.create_group("exponents"), part.exponents, result.job.units.energy)
    for name in group:
        if name.startswith("correlation"):
            group[name].attrs["origin"] = float(result.origin)


def _write_exponents(group: h5py.Group, exponents: tuple[Exponents, ...], energy: str) -> None:
    """Sites that share a bath share its entries: bath b has those from bounds[b] to bounds[b + 1]."""
    baths = list(dict.fromkeys(exponents))
    numbers = {bath: number for number, bath in enumerate(baths)}
    nothing = np.empty(0, complex)
    put(group, "prefactors", np.concatenate([nothing, *(bath.prefactors for bath in baths)]), f"({energy})^2")
    put(group, "rates", np.concatenate([nothing, *(bath.rates for bath in baths)]), energy)
    put(group, "bounds", np.cumsum([0, *map(len, baths)]), "1")
    put(group, "bath_of_site", np.array([numbers[bath] for bath in exponents], np.int64), "1")


def _put_prefixed(node: h5py.HLObject, prefix: str, values: Mapping[str, object], kind: type) -> None:
    node.attrs.update({prefix + key: kind(value) for key, value in values.items()})


def _versions() -> dict[str, str]:
    """The versions of the libraries that are loaded. To ask any other library would import it."""
    versions = {"hpc_hops": hpc_hops.__version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "h5py", "mpi4py", "petsc4py", "slepc4py"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    versions["hdf5"] = sys.modules["h5py"].version.hdf5_version
    if petsc := sys.modules.get("petsc4py.PETSc"):
        versions["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    return versions
