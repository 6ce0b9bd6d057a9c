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
    """Spectra on the job's frequencies and in its units, with their errors and a record of how they were computed.

    Attributes:
        job (Job): The job that was computed.
        status (str): "converged", "not converged", "fixed" if no error is claimed, or "approximate".
        warnings (tuple): What needs attention. If the result is not converged, the last of them says why.
        signals (dict): Each spectrum by its name. "absorption" is always there.
        dispersion (ndarray): The imaginary part that goes with the absorption.
        error_estimates (dict): For each signal, a bound on Σ|S − S_exact| / Σ|S_exact|. It is empty for a fixed
            truncation or an approximate theory.
        error_parts (dict): The same, split by the source of the error.
        other_estimates (dict): The estimates of what is no signal: `dispersion`, `emission/dipole_strength`,
            `emission/populations` and `sites/<signal>`.
        sites (dict): With `spectrum.by_site`, each site's share of each signal, as N × frequencies.
        derivatives (dict): Those that a prepared model was asked for, by signal and then by parameter.
        emission (Emission): The state that emits, and the separate hierarchy of fluorescence and CPL; or None.
        fit (Fitted): The outcome of a fit, or None.
        scan (ScanPoint): The key and the value in a scan, or None.
        correlation (ndarray): With `solver.method = "time"`, c(t) without any window, in one row for each signal of
            absorption. With magnetic dipoles there is one more row, whose transform over ω is their part of CD.
        time (ndarray): The times of c(t), as inverse energies. `time / job.units.femtosecond` is in fs.
        origin (float): The frequency with which c(t) rotates: a signal is Re ∫₀^∞ exp(i(ω − origin)t) c(t) dt.
        history (dict): Arrays with one entry for each refinement step.
        exponents (tuple): The `prefactors` and `rates` of each site's bath, and then of each general coupling.
        residuals (ndarray): The solver's residual at each frequency, or None.
        timings (dict): The seconds of each phase, and their `total`.
        counts (dict): The work that was done, such as products with the matrix and samples.
        versions (dict): The versions of hpc_hops and its libraries.

    `method`, `ranks`, `groups`, `rows` and `nonzeros` name the solver, and the sizes of the run and of the hierarchy.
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
        from hpc_hops.plotting.notebook import as_html

        return as_html(self)

    def __repr__(self) -> str:
        signals = ", ".join(self.signals)
        return f"<Result of {self.job.source}: {signals} at {len(self.frequency)} frequencies, {self.status}>"


def load_result(path: PathLike) -> Result:
    """Read a result file, which needs neither MPI nor PETSc. The job's `source` becomes `path`.

    A result that is not converged comes with a `ConvergenceWarning`.
    """
    result = Result.of(read_result(path))
    if result.status == "not converged":
        warn_caller([f"It is that of {path}, and its `warnings` say why."], result.status)
    return result
