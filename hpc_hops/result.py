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

    Its base class `ResultData` explains every attribute.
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
        from hpc_hops.plotting.spectra import as_html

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
