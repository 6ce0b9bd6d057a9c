"""The outcome of a run, as users hold it."""

from __future__ import annotations

from dataclasses import dataclass

from hpc_hops.model.arrays import Reals
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.contents import Contents
from hpc_hops.results.earlier import check_result_path
from hpc_hops.results.write import write_result


@dataclass(frozen=True, eq=False, repr=False)
class Result(Contents):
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

    @property
    def frequency(self) -> Reals:
        return self.job.spectrum.frequencies

    @property
    def absorption(self) -> Reals:
        return self.signals["absorption"]

    @property
    def cd(self) -> Reals | None:
        """None unless the job asked for it."""
        return self.signals.get("cd")

    @property
    def ld(self) -> Reals | None:
        """None unless the job asked for it."""
        return self.signals.get("ld")

    @property
    def fluorescence(self) -> Reals | None:
        """None unless the job asked for it or for CPL."""
        return self.signals.get("fluorescence")

    @property
    def cpl(self) -> Reals | None:
        """None unless the job asked for it."""
        return self.signals.get("cpl")

    def save(self, path: PathLike) -> None:
        """Write the result file from this process alone. Under MPI, call it on one rank.

        Another job's result at `path` is kept under another name, as `run` keeps it.
        """
        check_result_path(path, self.job)
        write_result(path, self)

    def _repr_html_(self) -> str:
        """For a notebook."""
        from hpc_hops.analysis.notebook import as_html

        return as_html(self)

    def __repr__(self) -> str:
        signals = ", ".join(self.signals)
        return f"<Result of {self.job.source}: {signals} at {len(self.frequency)} frequencies, {self.status}>"
