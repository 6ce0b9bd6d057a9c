"""How much of the solution lies on each row, from a second pass over a finished sweep.

The weight of row p in a bin of frequencies is Σ_ω |ψ_p(ω)|², with ψ(ω) = Σ_j y_j(ω) v_j. Forming that for every
frequency would cost far more than the sweep. So each bin is sampled at a few frequencies, and their y are added along
their principal axes into one vector, which keeps the bin's total weight and leaves only some scatter between rows.
"""

from __future__ import annotations

import time

import numpy as np

from hpc_hops.hierarchy.outside import BINS, Weights
from hpc_hops.kernels.library import call
from hpc_hops.results.slab import Arrays, Saved, Slab
from hpc_hops.solvers.sweep import SweepSolver

SAMPLES = 8  # Frequencies in each bin.
BATCH = 8  # Vectors that are added to the sums in one pass over them.


class Weighing:
    """Takes over the vectors of a finished sweep of one group. Driven like a solver; every call is collective.

    `spectra` (S × F) set the size of each signal, and `guide` (one value for each point) draws the bins to the lines.
    """

    def __init__(self, sweep: SweepSolver, spectra: np.ndarray, guide: np.ndarray, scale: float) -> None:
        assert sweep.lanczos is not None
        self._lanczos, self._operator = sweep.lanczos, sweep.problem.operator
        signals, comm = sweep.problem.signals, self._operator.comm
        density = 1 / len(guide) + np.abs(guide) / (np.abs(guide).sum() or 1.0)
        shares = np.cumsum(density) / density.sum()
        chosen = np.searchsorted(shares, (np.arange(BINS * SAMPLES) + 0.5) / (BINS * SAMPLES))
        points = sweep.points[chosen]
        measures = density.sum() / density[chosen] / len(chosen) * spectra.shape[1] / len(guide)
        # A start vector counts as much as the signal that depends on it most.
        reach = np.linalg.norm(signals.probes, axis=2) * sweep.norms / signals.sizes(spectra)[:, None]
        enough = (steps for steps, error, _ in sweep.checks if error <= sweep.problem.tolerance)
        self._length = min(next(enough, sweep.checks[-1][0]), int(self._lanczos.lengths.max()))

        factors = np.zeros((self._length + BATCH, len(sweep.norms), 2, BINS), np.float32)
        for start, importance in enumerate(reach.max(axis=0) if comm.rank == 0 else ()):
            y = self._lanczos.coordinates(start, points, self._length) * np.sqrt(measures * importance * scale)
            binned = np.nan_to_num(y).clip(-1e12, 1e12).reshape(len(y), BINS, SAMPLES).transpose(1, 0, 2)
            axes = np.linalg.eigh(binned.conj().transpose(0, 2, 1) @ binned)[1].sum(axis=2)
            merged = np.einsum("bjs,bs->jb", binned, axes)
            factors[: len(y), start] = np.stack([merged.real, merged.imag], axis=1)
        comm.Bcast(factors)
        self._factors = factors
        grouped = points.real.reshape(BINS, SAMPLES)
        self._bins = grouped.mean(axis=1), grouped.std(axis=1), float(points[0].imag)
        self._sums = np.zeros((self._operator.local_rows, len(sweep.norms), 2, BINS), np.float32)
        self._done = 0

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
            call("combine", count, rows, starts, batch, self._factors[self._done :], self._sums)
            self._done += count
            if self._operator.comm.bcast(time.perf_counter() - began >= seconds):
                break
        return self._done / self._length

    def weights(self) -> Weights:
        return Weights(np.einsum("rxcb,rxcb->rb", self._sums, self._sums), *self._bins)

    def save(self) -> Arrays:
        """The sweep, saved at the same moment, holds the vectors."""
        sums = Slab(self._sums, self._operator.first_row, self._operator.rows)
        return {"weighing/sums": sums, "weighing/done": np.array([self._done]), "weighing/factors": self._factors}

    def restore(self, saved: Saved) -> None:
        first = self._operator.first_row
        self._sums = saved.read("weighing/sums", first, first + len(self._sums))
        self._done, self._factors = int(saved.read("weighing/done")[0]), saved.read("weighing/factors")
