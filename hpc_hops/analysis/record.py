"""The stored time record of a result's correlation function c(t), checked and ready to be analysed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.analysis.compressive import compressive_sensing
from hpc_hops.analysis.poles import Poles, harmonic_inversion
from hpc_hops.arrays import Complexes, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import Emission, ResultData
from hpc_hops.io.results.layout import correlation_rows
from hpc_hops.model.job import Job
from hpc_hops.model.signals import MAGNETIC, SIGNALS

INVERSIONS = ("harmonic", "compressive")
CHECK_SHARE = 0.8  # What a method finds in the whole record is checked against what it finds in this share of it.
MIN_SAMPLES = 10  # That share of the samples must still fill the stencil of the Fourier transform.


@dataclass(frozen=True, eq=False)
class Record:
    """`samples` of c(t) at equal steps from t = 0, in the frame that rotates with `origin`. Each of `names` has a row.

    The first row is the absorption or the fluorescence. The last may be the magnetic part of CD or CPL.
    `undamped` says that all lines are known to be sharp. `title` is what messages call the record.
    """

    title: str
    names: tuple[str, ...]
    step: float
    samples: Complexes
    origin: float
    undamped: bool

    @property
    def time(self) -> Reals:
        return self.step * np.arange(self.samples.shape[1])

    @property
    def resolution(self) -> float:
        """2π/t_max, which is the closest that two lines can be for a Fourier transform to part them."""
        return 2 * math.pi / float(self.time[-1])

    @property
    def signals(self) -> tuple[str, ...]:
        """The names without that of a magnetic part."""
        return tuple(name for name in self.names if name in SIGNALS)

    def as_signals(self, values: Complexes, frequencies: Reals) -> Complexes:
        """Turn values at these frequencies for each row into those for each signal, by adding any magnetic part."""
        if self.signals == self.names:
            return values
        chiral = np.array([name in MAGNETIC for name in self.signals])
        return np.asarray(values[:-1] + np.outer(chiral, values[-1] / frequencies))

    def shortened(self) -> Record:
        return replace(self, samples=self.samples[:, : int(CHECK_SHARE * len(self.time))])

    def poles(self, method: str) -> Poles:
        if method == "compressive":
            return compressive_sensing(self.step, self.samples)
        return harmonic_inversion(self.step, self.samples, self.undamped)

    def require_resolved(self, frequencies: Reals, job: Job) -> None:
        """Refuse frequencies beyond origin ± π/dt, which the samples cannot tell from others."""
        reach = float(np.abs(frequencies - self.origin).max())
        nyquist = math.pi / self.step
        if reach > nyquist * (1 + 1e-9):
            units = job.units
            raise InputError(
                f"{job.source}: {self.title} is stored every {self.step / units.femtosecond:.4g} {units.time}, which "
                f"resolves only {self.origin - nyquist:.6g} to {self.origin + nyquist:.6g} {units.energy}; the range "
                f"{frequencies.min():.6g} to {frequencies.max():.6g} would be aliased. Narrow the range, or run the "
                f"job again with solver.dt below {math.pi / reach / units.femtosecond:.3g}."
            )


def records_of(result: ResultData, observables: list[str], t_max: float | None) -> list[Record]:
    """The c(t) of "absorption", of "emission" or of both, up to `t_max` in the user's unit of time.

    If only one of two ends before `t_max`, it is taken whole.
    """
    records = [_whole_record(result, observable) for observable in observables]
    source, units = result.job.source, result.job.units
    stored = max(record.time[-1] for record in records) / units.femtosecond
    if t_max is not None and not 0 < t_max <= stored * (1 + 1e-3):
        raise InputError(f"{source}: t_max must be above 0 and at most the {stored:.6g} {units.time} that are stored.")
    end = math.inf if t_max is None else t_max * units.femtosecond * (1 + 1e-9)
    records = [replace(record, samples=record.samples[:, : np.count_nonzero(record.time <= end)]) for record in records]
    for record in records:
        if len(record.time) < MIN_SAMPLES:
            raise InputError(
                f"{source}: {len(record.time)} samples of {record.title} are too few. Use a longer t_max, or a shorter "
                "solver.dt."
            )
        if not np.isfinite(record.samples).all() or not record.samples[0].any():
            raise InputError(
                f"{source}: {record.title} is zero or not finite. Run the job again with a larger hierarchy."
            )
    return records


def _whole_record(result: ResultData, observable: str) -> Record:
    source = result.job.source
    part = result if observable == "absorption" else result.emission
    title = "c(t)" if part is result else f"c(t) of the {observable}"
    if part is None:
        raise InputError(f'{source} has no emission. Run it again with "fluorescence" in spectrum.signals.')
    if part.time is None or part.correlation is None:
        raise InputError(
            f"{source} holds no {title}, because it was computed with the {result.method} method. "
            "Run it again with --set solver.method=time."
        )
    step = float(part.time[-1]) / max(len(part.time) - 1, 1)
    if not np.allclose(part.time, step * np.arange(len(part.time)), rtol=0, atol=1e-6 * step):
        raise InputError(f"{source}: the times of {title} do not rise from 0 in equal steps. Run the job again.")
    names = correlation_rows(result.signals, observable, result.job)
    samples = np.asarray(part.correlation, complex)
    return Record(title, names, step, samples, result.origin, _is_undamped(result.job, part))


def _is_undamped(job: Job, part: ResultData | Emission) -> bool:
    """Whether the hierarchy's matrix is Hermitian. The data cannot tell, since enough sharp lines fit any decay."""
    if job.disorder is not None or any(each.density.damped for each in job.bath.parts):
        return False
    return all(
        not bath.rates.real.any() and np.allclose(bath.prefactors, np.abs(bath.prefactors), rtol=1e-12, atol=0)
        for bath in dict.fromkeys(part.exponents)
    )
