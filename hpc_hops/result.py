"""The outcome of a run, as users hold it."""

from __future__ import annotations

from dataclasses import dataclass

from hpc_hops.caller import warn_caller
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.earlier import check_result_path
from hpc_hops.io.results.read import read_result
from hpc_hops.io.results.write import write_result
from hpc_hops.runtime.storage.filesystem import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultData):
    """Spectra on the job's frequencies, in the job's units, and how they came about.

    `status` is "converged", "fixed", "not converged" or "approximate". `signals` always holds "absorption".
    `error_estimates` bound Σ|S − S_exact| / Σ|S_exact| and are empty for a fixed truncation or an approximate theory;
    `error_parts` splits them by source. `other_estimates` are the like for "dispersion", "emission/dipole_strength",
    "emission/populations" and "sites/<signal>". `history` has one entry a column for each level of the hierarchy, and
    `exponents` one for each site, and then one for each general channel.

    `correlation` has one row for each signal of absorption. It carries no window and rotates with `origin`, so that a
    signal is Re ∫₀^∞ exp(i(ω − origin)t) c(t) dt. `time` is an inverse energy: for fs, divide by
    `job.units.femtosecond`. With magnetic dipoles it has one more row, whose transform over ω is their part of CD.

    Fluorescence and CPL have a hierarchy of their own. `emission` describes it, and the state that emits.

    With spectrum.by_site, `sites` has each site's share of each signal, as N × frequencies. `derivatives` are those
    that a prepared model was asked for, by signal and parameter. The result of a fit has its `fit`, and one of a
    scan its `scan`.
    """

    @classmethod
    def of(cls, data: ResultData) -> Result:
        return cls(**vars(data))

    def save(self, path: PathLike) -> None:
        """Write the result file from this process alone. Under MPI, call it on one rank.

        Another job's result at `path` is kept under another name, as `run` keeps it.
        """
        check_result_path(path, self.job)
        write_result(path, self)

    def _repr_html_(self) -> str:
        """For a notebook."""
        from hpc_hops.plotting.notebook import as_html

        return as_html(self)

    def __repr__(self) -> str:
        signals = ", ".join(self.signals)
        return f"<Result of {self.job.source}: {signals} at {len(self.frequency)} frequencies, {self.status}>"


def load_result(path: PathLike) -> Result:
    """Read a result file. Needs neither MPI nor PETSc. The job's `source` becomes `path`."""
    result = Result.of(read_result(path))
    if result.status == "not converged":
        warn_caller([f"It is that of {path}, and its `warnings` say why."], result.status)
    return result
