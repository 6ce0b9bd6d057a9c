"""The stored c(t) of a result, ready to be analysed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.analysis.compressive import compressive_sensing
from hpc_hops.analysis.harmonic import harmonic_inversion
from hpc_hops.analysis.poles import Poles
from hpc_hops.errors import InputError
from hpc_hops.model.arrays import Complexes, Reals
from hpc_hops.model.wording import listed, shown
from hpc_hops.results.result import Result

INVERSIONS = ("harmonic", "compressive")
MIN_SAMPLES = 10  # The shortened record must still fill a stencil.
# What a method finds in the whole record is checked against what it finds in this share of it.
CHECK_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Record:
    """S × T `samples` of c(t) at equal steps from t = 0, absorption first, in the frame that rotates with `origin`."""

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
        """2π/t_max: the closest that two lines can be for a Fourier transform to part them."""
        return 2 * math.pi / float(self.time[-1])

    def shortened(self) -> Record:
        return replace(self, samples=self.samples[:, : int(CHECK_SHARE * len(self.time))])

    def poles(self, method: str) -> Poles:
        if method == "compressive":
            return compressive_sensing(self.step, self.samples)
        return harmonic_inversion(self.step, self.samples, self.undamped)

    def require_resolved(self, frequencies: Reals, result: Result) -> None:
        """Refuse frequencies that the samples cannot tell from others: those beyond origin ± π/dt."""
        reach, limit = float(np.abs(frequencies - self.origin).max()), math.pi / self.step
        if reach > limit * (1 + 1e-9):
            units = result.job.units
            raise InputError(
                f"{result.job.source}: c(t) is stored every {self.step / units.femtosecond:.4g} {units.time}, which "
                f"resolves only {self.origin - limit:.6g} to {self.origin + limit:.6g} {units.energy}; the range "
                f"{frequencies.min():.6g} to {frequencies.max():.6g} would be aliased. Narrow the range, or run the "
                f"job again with solver.dt below {math.pi / reach / units.femtosecond:.3g}."
            )


def record_of(result: Result, t_max: float | None) -> Record:
    """The result's c(t) up to `t_max`, which is in the user's unit of time."""
    source, units = result.job.source, result.job.units
    if result.time is None or result.correlation is None:
        raise InputError(
            f"{source} holds no c(t), because it was computed with the {result.method} method. "
            "Run it again with --set solver.method=time."
        )
    time, count = result.time, len(result.time)
    if t_max is not None:
        stored = time[-1] / units.femtosecond
        if not 0 < t_max <= stored * (1 + 1e-3):
            raise InputError(
                f"{source}: t_max must be above 0 and at most the {stored:.6g} {units.time} that are stored."
            )
        count = int(np.count_nonzero(time <= t_max * units.femtosecond * (1 + 1e-9)))
    if count < MIN_SAMPLES:
        raise InputError(f"{source}: {count} samples of c(t) are too few. Use a longer t_max, or a shorter solver.dt.")
    step = float(time[count - 1]) / (count - 1)
    order = sorted(range(len(result.signals)), key=lambda row: list(result.signals)[row] != "absorption")
    samples = np.asarray(result.correlation, complex)[order, :count]
    if not np.allclose(time[:count], step * np.arange(count), rtol=0, atol=1e-6 * step):
        raise InputError(f"{source}: the times of c(t) do not rise from 0 in equal steps. Run the job again.")
    if not np.isfinite(samples).all() or not samples[0].any():
        raise InputError(f"{source}: c(t) is zero or not finite. Run the job again with a larger hierarchy.")
    return Record(tuple(list(result.signals)[row] for row in order), step, samples, result.origin, _undamped(result))


def _undamped(result: Result) -> bool:
    """Whether A is Hermitian. The data cannot tell: enough sharp lines fit any stretch of a decaying c(t)."""
    job = result.job
    if job.disorder is not None or any(part.density.damped for part in job.bath.parts):
        return False
    baths = dict.fromkeys(result.exponents)
    return all(not b.rates.real.any() and np.allclose(b.prefactors, np.abs(b.prefactors), 1e-12, 0) for b in baths)


def checked_method(method: str, known: tuple[str, ...]) -> str:
    if str(method).lower() not in known:
        raise InputError(f"method: {shown(method)} is not known. Choose {listed(known)}.")
    return method.lower()
