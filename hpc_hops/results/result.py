"""The outcome of a run, and reading it back from its file."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.bath.exponents import Exponents
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.layout import correlation_name, open_result
from hpc_hops.results.stored_job import read_job

if TYPE_CHECKING:
    import h5py

    from hpc_hops.job.model import Job


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Spectra on the job's frequencies, in the job's units, and how they came about.

    `status` is "converged", "fixed" or "not converged". `signals` always holds "absorption". `error_estimates` bound
    Σ|S − S_exact| / Σ|S_exact| and are empty for a fixed truncation; `error_parts` splits them by source. `history` has
    one entry a column for each level of the hierarchy, and `exponents` one for each site.

    `correlation` has one row for each of `signals`. It carries no window and rotates with `origin`, so that a signal is
    Re ∫₀^∞ exp(i(ω − origin)t) c(t) dt. `time` is an inverse energy; divide by `job.units.femtosecond` for fs.
    """

    job: Job
    status: str
    signals: dict[str, np.ndarray]
    dispersion: np.ndarray
    error_estimates: dict[str, float] = field(default_factory=dict)
    error_parts: dict[str, dict[str, float]] = field(default_factory=dict)
    history: dict[str, np.ndarray] = field(default_factory=dict)
    exponents: tuple[Exponents, ...] = ()
    method: str = "sweep"
    ranks: int = 1
    groups: int = 1
    rows: int = 0
    nonzeros: int = 0
    timings: dict[str, float] = field(default_factory=dict)
    counts: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    residuals: np.ndarray | None = None
    time: np.ndarray | None = None
    correlation: np.ndarray | None = None
    origin: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def frequency(self) -> np.ndarray:
        return self.job.spectrum.frequencies

    @property
    def absorption(self) -> np.ndarray:
        return self.signals["absorption"]

    @property
    def cd(self) -> np.ndarray | None:
        """None unless the job asked for it."""
        return self.signals.get("cd")

    @property
    def ld(self) -> np.ndarray | None:
        """None unless the job asked for it."""
        return self.signals.get("ld")

    def save(self, path: PathLike) -> None:
        """Write the result file from this process alone. Under MPI, call it on one rank."""
        from hpc_hops.results.write import check_writable, write_result

        check_writable(path)
        write_result(path, self)

    def __repr__(self) -> str:
        signals = ", ".join(self.signals)
        return f"<Result of {self.job.source}: {signals} at {len(self.frequency)} frequencies, {self.status}>"


def load_result(path: PathLike) -> Result:
    """Read a result file. Needs neither MPI nor PETSc. The job's `source` becomes `path`."""
    from hpc_hops.job.load import make_job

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
