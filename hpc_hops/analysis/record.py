"""The stored c(t) of a result, ready to be analysed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.analysis.compressive import compressive_sensing
from hpc_hops.analysis.harmonic import harmonic_inversion
from hpc_hops.analysis.poles import Poles
from hpc_hops.arrays import Complexes, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import Emission, ResultData
from hpc_hops.io.results.layout import correlated
from hpc_hops.model.signals import ABSORPTION, FLUORESCENCE, MAGNETIC, SIGNALS
from hpc_hops.wording import listed, shown

INVERSIONS = ("harmonic", "compressive")
MIN_SAMPLES = 10  # The shortened record must still fill a stencil.
# What a method finds in the whole record is checked against what it finds in this share of it.
CHECK_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Record:
    """S × T `samples` of c(t) at equal steps from t = 0, in the frame that rotates with `origin`.

    The first row is the absorption, or else the fluorescence. The last may be the magnetic part of CD or CPL.
    """

    names: tuple[str, ...]
    step: float
    samples: Complexes
    origin: float
    undamped: bool

    @property
    def emits(self) -> bool:
        return self.names[0] == FLUORESCENCE.name

    @property
    def time(self) -> Reals:
        return self.step * np.arange(self.samples.shape[1])

    @property
    def resolution(self) -> float:
        """2π/t_max: the closest that two lines can be for a Fourier transform to part them."""
        return 2 * math.pi / float(self.time[-1])

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name in SIGNALS)

    def completed(self, values: Complexes, frequencies: Reals) -> Complexes:
        """From a line for each row, at these frequencies, to one for each of the `signals`."""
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

    def require_resolved(self, frequencies: Reals, result: ResultData) -> None:
        """Refuse frequencies that the samples cannot tell from others: those beyond origin ± π/dt."""
        reach, limit = float(np.abs(frequencies - self.origin).max()), math.pi / self.step
        if reach > limit * (1 + 1e-9):
            units = result.job.units
            raise InputError(
                f"{result.job.source}: {_called(self.emits)} is stored every "
                f"{self.step / units.femtosecond:.4g} {units.time}, which resolves only "
                f"{self.origin - limit:.6g} to {self.origin + limit:.6g} {units.energy}; the range "
                f"{frequencies.min():.6g} to {frequencies.max():.6g} would be aliased. Narrow the range, or run the "
                f"job again with solver.dt below {math.pi / reach / units.femtosecond:.3g}."
            )


def record_of(result: ResultData, t_max: float | None, emission: bool = False) -> Record:
    """The c(t) of the result's absorption or `emission` up to `t_max`, which is in the user's unit of time."""
    side = result.emission if emission else result
    if side is None:
        raise InputError(f'{result.job.source} has no emission. Run it again with "fluorescence" in spectrum.signals.')
    return _record(result, side, t_max, [side])


def records_of(result: ResultData, t_max: float | None) -> list[Record]:
    """That of the absorption, and that of any emission. One that ends before `t_max` is taken whole."""
    sides: list[ResultData | Emission] = [result] if result.emission is None else [result, result.emission]
    return [_record(result, side, t_max, sides) for side in sides]


def _called(emits: bool) -> str:
    return "c(t) of the emission" if emits else "c(t)"


def _record(
    result: ResultData, side: ResultData | Emission, t_max: float | None, sides: list[ResultData | Emission]
) -> Record:
    source, units, emits = result.job.source, result.job.units, side is not result
    if side.time is None or side.correlation is None:
        raise InputError(
            f"{source} holds no {_called(emits)}, because it was computed with the {result.method} method. "
            "Run it again with --set solver.method=time."
        )
    time, count = side.time, len(side.time)
    if t_max is not None:
        stored = max(other.time[-1] for other in sides if other.time is not None) / units.femtosecond
        if not 0 < t_max <= stored * (1 + 1e-3):
            raise InputError(
                f"{source}: t_max must be above 0 and at most the {stored:.6g} {units.time} that are stored."
            )
        count = int(np.count_nonzero(time <= t_max * units.femtosecond * (1 + 1e-9)))
    if count < MIN_SAMPLES:
        raise InputError(
            f"{source}: {count} samples of {_called(emits)} are too few. Use a longer t_max, or a shorter solver.dt."
        )
    step = float(time[count - 1]) / (count - 1)
    names, lead = correlated(result.signals, emits, result.job), FLUORESCENCE if emits else ABSORPTION
    order = sorted(range(len(names)), key=lambda row: names[row] != lead.name)
    samples = np.asarray(side.correlation, complex)[order, :count]
    if not np.allclose(time[:count], step * np.arange(count), rtol=0, atol=1e-6 * step):
        raise InputError(
            f"{source}: the times of {_called(emits)} do not rise from 0 in equal steps. Run the job again."
        )
    if not np.isfinite(samples).all() or not samples[0].any():
        raise InputError(
            f"{source}: {_called(emits)} is zero or not finite. Run the job again with a larger hierarchy."
        )
    return Record(tuple(names[row] for row in order), step, samples, result.origin, _undamped(result, side))


def _undamped(result: ResultData, side: ResultData | Emission) -> bool:
    """Whether A is Hermitian. The data cannot tell: enough sharp lines fit any stretch of a decaying c(t)."""
    job = result.job
    if job.disorder is not None or any(part.density.damped for part in job.bath.parts):
        return False
    baths = dict.fromkeys(side.exponents)
    return all(not b.rates.real.any() and np.allclose(b.prefactors, np.abs(b.prefactors), 1e-12, 0) for b in baths)


def checked_method(method: str, known: tuple[str, ...]) -> str:
    if str(method).lower() not in known:
        raise InputError(f"method: {shown(method)} is not known. Choose {listed(known)}.")
    return method.lower()
