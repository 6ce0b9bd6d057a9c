"""How much of the solution lies on each row: the weight Σ_ω |ψ_p(ω)|² of row p in each bin of frequencies.

Both ways to get them are tasks for one group that follow a finished sweep. Every call is collective.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Reals, Singles
from hpc_hops.hierarchy.outside import BINS, Weights
from hpc_hops.kernels.library import native
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.slab import Arrays, Saved, Slab
from hpc_hops.solvers.broadening import Sampling, sampling
from hpc_hops.solvers.lanczos.solver import SweepSolver

SAMPLES = 8  # Frequencies in each bin.
BATCH = 8  # Vectors that are added to the sums in one pass over them.
LARGEST = 1e12  # Amplitudes are kept in single precision.
# The share of a window over which the rows are weighed. It is less than half, since c(t) is small before the edge.
WEIGHED = 0.4
BLUR = 2.0  # Over the window's length: the damping that it stands for in the propagator of an outer row.
REDUCTION = 1e-5  # Of the residual by KSP. The weights need few digits, but span many decades.


@dataclass(frozen=True, eq=False)
class Bins:
    """The sampled `points`, BINS × SAMPLES, and the `factors` (K × BINS × SAMPLES) by which |ψ|² counts at each.

    Under a window ψ is itself windowed, by `rule`, and the points say only where it lies and how blurred it is.
    """

    points: Complexes
    factors: Reals
    rule: Sampling | None = None

    def holding(self, values: Singles) -> Weights:
        return Weights(values, self.points.real.mean(axis=1), self.points.real.std(axis=1), self.points[0, 0].imag)


def _lies_at_points(sweep: SweepSolver) -> bool:
    """A common line shape moves the hierarchy's own lines to the frequencies from elsewhere."""
    return math.isinf(sweep.problem.window) or sweep.problem.spectrum.common is not None


def guide_of(sweep: SweepSolver) -> Reals:
    """The leading signal at the places from which `choose_bins` picks."""
    values = sweep.values if _lies_at_points(sweep) else sweep.response().values
    return values[sweep.problem.readout.lead].real


def choose_bins(sweep: SweepSolver, spectra: Complexes, guide: Reals, scale: float) -> Bins:
    """Half of the samples are spread evenly over the places, and half in proportion to `guide`.

    `spectra` (S × F) set the size of each signal, and a start vector counts as much as the signal that needs it most.
    """
    problem, readout = sweep.problem, sweep.problem.readout
    places = sweep.points.real if _lies_at_points(sweep) else problem.spectrum.frequencies
    order, parts = np.argsort(places, kind="stable"), np.ones(len(guide))
    if problem.spectrum.common is not None:
        parts = sweep.sampling.gains() / sweep.sampling.gains().mean()
        guide, places = guide * parts, places + problem.operator.origin
    density = (parts / len(guide) + np.abs(guide) / (np.abs(guide).sum() or 1.0))[order]
    chosen = np.searchsorted(np.cumsum(density) / density.sum(), (np.arange(BINS * SAMPLES) + 0.5) / (BINS * SAMPLES))
    measures = density.sum() / density[chosen] / len(chosen) * spectra.shape[1] / len(guide) * parts[order[chosen]]
    sizes = np.maximum(readout.sizes(spectra), SMALL)
    reach = sweep.starts.reach / sizes[:, None]
    factors = (scale * np.outer(reach.max(axis=0), measures)).reshape(-1, BINS, SAMPLES)
    if math.isinf(problem.window):
        return Bins(sweep.points[chosen].reshape(BINS, SAMPLES), factors)
    # A row acts on c(t + t′) through ψ(t) ψ(t′), so each factor has half of the window and its part of the Gaussian.
    # Only on the sweep's own line is the recurrence known to have no false pole.
    spectrum, frequencies = problem.spectrum, places[order[chosen]]
    halved = replace(
        spectrum, frequencies=frequencies, gaussian_fwhm=math.sqrt(2) * spectrum.gaussian_fwhm, common=None
    )
    points = frequencies - problem.operator.origin + 1j * (spectrum.lorentzian_fwhm / 2 + BLUR / problem.window)
    return Bins(points.reshape(BINS, SAMPLES), factors, sampling(halved, 1.0, problem.window, WEIGHED))


class Weighing:
    """From a second pass over the recurrence, since ψ(ω) = Σ_j y_j(ω) v_j. It takes over the sweep's vectors.

    Forming ψ for every sample would cost far more than the sweep. So the y of a bin are added along their principal
    axes into one vector, which keeps the bin's total weight and leaves only some scatter between rows.
    """

    def __init__(self, sweep: SweepSolver, bins: Bins) -> None:
        assert sweep.lanczos is not None
        self._lanczos, self._operator, self._bins = sweep.lanczos, sweep.problem.operator, bins
        enough = (steps for steps, error, _ in sweep.checks if error <= sweep.problem.tolerance)
        self._length = min(next(enough, sweep.checks[-1][0]), int(self._lanczos.lengths.max()))
        self._factors = np.zeros((self._length, len(bins.factors), 2, BINS), np.float32)
        for start, factors in enumerate(bins.factors if self._operator.comm.rank == 0 else ()):
            y = self._coordinates(start) * np.sqrt(factors.ravel())
            y = np.nan_to_num(y.view(float)).clip(-LARGEST, LARGEST).view(complex)
            binned = y.reshape(len(y), BINS, SAMPLES).transpose(1, 0, 2)
            axes = np.linalg.eigh(binned.conj().transpose(0, 2, 1) @ binned)[1].sum(axis=2)
            merged = np.einsum("bjs,bs->jb", binned, axes)
            self._factors[: len(y), start] = np.stack([merged.real, merged.imag], axis=1)
        self._operator.comm.Bcast(self._factors)
        self._sums = np.zeros((self._operator.local_rows, len(bins.factors), 2, BINS), np.float32)
        self.failed = False  # The recurrence could not be repeated, so the sweep has to be.
        self._done = 0

    def of_kept_rows(self) -> Weights | None:
        """Those of the rows that the recurrence has kept, with no second pass. None if it has not kept enough steps."""
        kept = self._lanczos.kept
        self._lanczos.keep(np.zeros(0, np.int64), 0)
        if len(kept) < self._length:
            return None
        sums = np.zeros((kept.shape[1], *self._sums.shape[1:]), np.float32)
        for first in range(0, self._length, BATCH):
            stop = min(first + BATCH, self._length)
            native.combine(kept[first:stop], self._factors[first:stop], sums)
        return self._bins.holding(np.einsum("rxcb,rxcb->rb", sums, sums))

    def advance(self, seconds: float) -> float:
        began, (rows, starts) = time.perf_counter(), self._sums.shape[:2]
        batch = np.empty((BATCH, rows, starts), np.complex64)
        if self._done == 0:
            self._lanczos.rewind()
        while self._done < self._length:
            count = min(BATCH, self._length - self._done)
            for vector in batch[:count]:
                vector[:] = self._lanczos.vector
                self._lanczos.repeat()
            native.combine(batch[:count], self._factors[self._done : self._done + count], self._sums)
            self._done += count
            self.failed = not self._lanczos.is_on_track()
            if self.failed or self._operator.comm.bcast(time.perf_counter() - began >= seconds):
                break
        return self._done / self._length

    def weights(self) -> Weights:
        return self._bins.holding(np.einsum("rxcb,rxcb->rb", self._sums, self._sums))

    def save(self) -> Arrays:
        """The sweep, saved at the same moment, holds the vectors."""
        sums = Slab(self._sums, self._operator.first_row, self._operator.rows)
        return {"weighing/sums": sums, "weighing/done": np.array([self._done]), "weighing/factors": self._factors}

    def restore(self, saved: Saved) -> None:
        first = self._operator.first_row
        self._sums = saved.read("weighing/sums", first, first + len(self._sums))
        self._done, self._factors = int(saved.read("weighing/done")[0]), saved.read("weighing/factors")

    def _coordinates(self, start: int) -> Complexes:
        rule = self._bins.rule
        if rule is None:
            return self._lanczos.coordinates(start, self._bins.points.ravel(), self._length)
        return rule.apply(self._lanczos.coordinates(start, rule.points - self._operator.origin, self._length))


class DirectWeighing:
    """By KSP at two samples of each bin, for a sweep whose recurrence could not be trusted to the end."""

    def __init__(self, sweep: SweepSolver, bins: Bins) -> None:
        self._problem, self._bins = sweep.problem, bins
        self._starts = sweep.starts.units
        self._sums = np.zeros((self._problem.operator.local_rows, BINS), np.float32)
        self.failed = False
        self._done = 0

    def advance(self, seconds: float) -> float:
        from hpc_hops.solvers.frequency.point import PointSolver

        with destroying(PointSolver(self._problem)) as solver:
            for half in np.split(np.arange(SAMPLES), 2):
                point = complex(self._bins.points[self._done, half[len(half) // 2]])
                for start, factors in zip(self._starts, self._bins.factors, strict=True):
                    solution = solver.system.solve(point, self._problem.sources.embed(start), REDUCTION)
                    weights = factors[self._done, half].sum() * np.abs(solution) ** 2
                    self._sums[:, self._done] += np.minimum(weights, LARGEST**2)
        self._done += 1
        return self._done / BINS

    def weights(self) -> Weights:
        return self._bins.holding(self._sums)

    def save(self) -> Arrays:
        operator = self._problem.operator
        sums = Slab(self._sums, operator.first_row, operator.rows)
        return {"weighing/sums": sums, "weighing/done": np.array([self._done])}

    def restore(self, saved: Saved) -> None:
        first = self._problem.operator.first_row
        self._sums = saved.read("weighing/sums", first, first + len(self._sums))
        self._done = int(saved.read("weighing/done")[0])
