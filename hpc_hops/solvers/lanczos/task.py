"""The work of one refinement step: solve a problem by shifted Lanczos, and then weigh the rows of its hierarchy.

The weight of row p is Σ_ω |ψ_p(ω)|² in each bin of frequencies. It comes from a second pass over the finished Lanczos
run, or from KSP if that run cannot be trusted to its end. Every call is collective on the one group of ranks.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Indices, Reals, Singles
from hpc_hops.hierarchy.outer_rows import BINS, SolutionWeights
from hpc_hops.kernels.library import native
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.stop import deadline
from hpc_hops.runtime.task import Arrays, Saved, Slab
from hpc_hops.solvers.broadening import Sampling, sampling
from hpc_hops.solvers.interface import Problem, Response
from hpc_hops.solvers.lanczos.solver import LanczosSolver

SAMPLES = 8  # The solution is sampled at so many frequencies in each bin.
STEPS_AT_ONCE = 8  # So many Lanczos vectors are added to the amplitudes in one pass over them.
LARGEST = 1e12  # Amplitudes are capped here, so that their squares fit into single precision.
WEIGHED_PART = 0.4  # Rows are weighed over this part of a window: less than half, as c(t) is small before its end.
WINDOW_DAMPING = 2.0  # For a row outside the hierarchy, a window of length T acts like a damping of this over T.
REDUCTION = 1e-5  # KSP lowers the residual by this factor. The weights need few digits, but span many decades.


@dataclass(frozen=True, eq=False)
class Guide:
    """What the bins of frequency are chosen from. Weights can be averaged only if they have the same guide.

    The weights are relative to the sizes of the `spectra` (S × F), and the bins are narrow where `profile` is high.
    That is the leading signal at the places from which the samples are picked.
    """

    spectra: Complexes
    profile: Reals


@dataclass(frozen=True, eq=False)
class Shortcut:
    """A subset of the local `rows`, whose entries of the first `steps` Lanczos vectors are stored during the solve.

    Their weights then need no second pass. `suffices` gets the response and those weights, and says whether the task
    may end with them. It is called at most once, on all ranks, and must give all the same answer.
    """

    rows: Indices
    steps: int
    suffices: Callable[[Response, SolutionWeights], bool]


class SolveAndWeigh:
    """A `Task` that finds the `response` of a problem and the `weights` of its rows. Collective on its one group.

    `scale` is the hierarchy's unit of energy. Without a `guide`, the task makes one as soon as the solve has ended,
    from its own response, or with the `expected` spectra for the sizes of the signals. `seconds` is the time of the
    solve alone. If the `shortcut` suffices, the weights are those of its rows only.
    """

    response: Response
    weights: SolutionWeights

    def __init__(
        self,
        problem: Problem,
        scale: float,
        *,
        guide: Guide | None = None,
        expected: Complexes | None = None,
        shortcut: Shortcut | None = None,
    ) -> None:
        self._problem = problem
        self._scale = scale
        self._expected = expected
        self._shortcut = shortcut
        self._solver = LanczosSolver(problem)
        self._weighing: WeighingByLanczos | WeighingByKSP | None = None
        self._is_restored = False
        self.guide = guide
        self.seconds = 0.0
        if shortcut is not None:
            assert self._solver.lanczos is not None
            self._solver.lanczos.keep(shortcut.rows, shortcut.steps)

    def advance(self, seconds: float) -> float:
        if self._weighing is None:
            return self._solve(seconds)
        share = self._weighing.advance(seconds)
        if self._weighing.failed:
            self._recover()
            return 0.0
        if share < 1:
            return (1 + share) / 2
        return self._finish(self._weighing.weights())

    def save(self) -> Arrays:
        """The guide is not saved. Whoever has given one must give the same to the task that is restored."""
        return {**self._solver.save(), **(self._weighing.save() if self._weighing else {})}

    def restore(self, saved: Saved) -> None:
        """A checkpoint that was written between two such tasks holds nothing of either, and changes nothing."""
        if "sweep/checks" not in saved:
            return
        self._shortcut = None  # The vectors that it had stored are gone.
        self._is_restored = True
        self._solver.restore(saved)
        if "weighing/done" in saved:
            self._weighing = self._begin_weighing(by_ksp="weighing/factors" not in saved)
            self._weighing.restore(saved)

    def destroy(self) -> None:
        """May be called more than once. The response, the weights and the guide remain."""
        self._solver.destroy()
        self._weighing = None

    def _solve(self, seconds: float) -> float:
        began = time.perf_counter()
        share = self._solver.advance(seconds)
        self.seconds += time.perf_counter() - began
        if share < 1:
            return share / 2
        self._weighing = self._begin_weighing(by_ksp=self._solver.handed_over > 0)
        if self._shortcut is not None and isinstance(self._weighing, WeighingByLanczos):
            weights = self._weighing.of_kept_rows()
            if weights is not None and self._shortcut.suffices(self.response, weights):
                return self._finish(weights)
        return 0.5

    def _begin_weighing(self, by_ksp: bool) -> WeighingByLanczos | WeighingByKSP:
        self.response = self._solver.response()
        if self.guide is None:
            spectra = self.response.values if self._expected is None else self._expected
            values = self._solver.values if _samples_at_points(self._solver) else self.response.values
            self.guide = Guide(spectra, values[self._problem.readout.lead].real)
        bins = choose_bins(self._solver, self.guide, self._scale)
        return WeighingByKSP(self._solver, bins) if by_ksp else WeighingByLanczos(self._solver, bins)

    def _recover(self) -> None:
        """The second pass has drifted from the first. That is to be expected if the first was taken on another kind
        of processor, and then both are taken again on this one. Otherwise they would only drift again."""
        self._weighing = None
        if self._is_restored:
            self._is_restored = False
            self._solver.destroy()
            self._solver = LanczosSolver(self._problem)
        else:
            self._weighing = self._begin_weighing(by_ksp=True)

    def _finish(self, weights: SolutionWeights) -> float:
        self.weights = weights
        self.destroy()
        return 1.0


@dataclass(frozen=True, eq=False)
class Bins:
    """The sampled `points` (BINS × SAMPLES), and the `factors` (K × BINS × SAMPLES) by which |ψ|² counts at each.

    Under a window, `rule` gives the windowed ψ, and the points say only where it lies and how broad it is.
    """

    points: Complexes
    factors: Reals
    rule: Sampling | None = None

    def weights(self, values: Singles) -> SolutionWeights:
        return SolutionWeights(
            values, self.points.real.mean(axis=1), self.points.real.std(axis=1), self.points[0, 0].imag
        )


def choose_bins(solver: LanczosSolver, guide: Guide, scale: float) -> Bins:
    """Spread half of the samples evenly, and the other half in proportion to the profile of the `guide`.

    A start vector counts as much as the signal that needs it most.
    """
    problem, spectrum, origin = solver.problem, solver.problem.spectrum, solver.problem.operator.origin
    places = solver.points.real if _samples_at_points(solver) else spectrum.frequencies
    # The profile may come from a solve on a finer or coarser lattice over the same frequencies.
    profile = np.interp(np.linspace(0, 1, len(places)), np.linspace(0, 1, len(guide.profile)), guide.profile)
    importance = np.ones(len(places))
    if spectrum.common is not None:
        importance = solver.sampling.gains / solver.sampling.gains.mean()
        profile = profile * importance
        places = places + origin
    density = importance / len(places) + np.abs(profile) / (np.abs(profile).sum() or 1.0)
    order = np.argsort(places, kind="stable")
    quantiles = (np.arange(BINS * SAMPLES) + 0.5) / (BINS * SAMPLES)
    chosen = order[np.searchsorted(np.cumsum(density[order]) / density.sum(), quantiles)]
    # Each sample stands for so many of the job's frequencies.
    counts = density.sum() / density[chosen] / len(chosen) * guide.spectra.shape[1] / len(places) * importance[chosen]
    reach = solver.starts.reach / np.maximum(problem.readout.sizes(guide.spectra), SMALL)[:, None]
    factors = (scale * np.outer(reach.max(axis=0), counts)).reshape(-1, BINS, SAMPLES)
    if math.isinf(problem.window):
        return Bins(solver.points[chosen].reshape(BINS, SAMPLES), factors)
    # A row acts on c(t + t′) through ψ(t) ψ(t′), so each factor has half of the window and its part of the Gaussian.
    # The rule keeps to the solver's own line Im z, because only there is the fraction known to have no false pole.
    half = replace(spectrum, frequencies=places[chosen], gaussian_fwhm=2**0.5 * spectrum.gaussian_fwhm, common=None)
    points = places[chosen] - origin + 1j * (spectrum.lorentzian_fwhm / 2 + WINDOW_DAMPING / problem.window)
    return Bins(points.reshape(BINS, SAMPLES), factors, sampling(half, 1.0, problem.window, WEIGHED_PART))


def _samples_at_points(solver: LanczosSolver) -> bool:
    """Whether the samples are picked from the solver's points, and not from the job's frequencies.

    A common line shape moves the hierarchy's own lines to those frequencies from elsewhere.
    """
    return math.isinf(solver.problem.window) or solver.problem.spectrum.common is not None


class _SumsOverRows:
    """What both ways of weighing save: some sums for each local row, and how far they have got."""

    failed = False  # Whether the second pass has drifted from the first, so that its sums are of no use.

    def __init__(self, solver: LanczosSolver, bins: Bins, shape: tuple[int, ...]) -> None:
        self._operator = solver.problem.operator
        self._bins = bins
        self._sums: Singles = np.zeros((self._operator.local_rows, *shape), np.float32)
        self._done = 0

    def save(self) -> Arrays:
        sums = Slab(self._sums, self._operator.first_row, self._operator.rows)
        return {"weighing/sums": sums, "weighing/done": np.array([self._done])}

    def restore(self, saved: Saved) -> None:
        first = self._operator.first_row
        self._sums = saved.read("weighing/sums", first, first + len(self._sums))
        self._done = int(saved.read("weighing/done")[0])


class WeighingByLanczos(_SumsOverRows):
    """Weighs the rows by a second pass over the solver's recurrences, since ψ(ω) = Σ_j y_j(ω) v_j.

    Forming ψ at every sampled frequency would cost far more than the solve. So the y of a bin are added along their
    principal axes into one vector, which keeps the bin's total weight and leaves only some scatter between rows.
    The solver must be saved at the same moment as this, because it holds the Lanczos vectors.
    """

    def __init__(self, solver: LanczosSolver, bins: Bins) -> None:
        super().__init__(solver, bins, (len(bins.factors), 2, BINS))
        assert solver.lanczos is not None
        self._lanczos = solver.lanczos
        self._steps = min(solver.steps_for_lead, int(self._lanczos.lengths.max()))
        self._factors = np.zeros((self._steps, *self._sums.shape[1:]), np.float32)
        if self._operator.comm.rank == 0:
            for start in range(len(bins.factors)):
                merged = self._merged_coordinates(start)
                self._factors[:, start] = np.stack([merged.real, merged.imag], axis=1)
        self._operator.comm.Bcast(self._factors)

    def of_kept_rows(self) -> SolutionWeights | None:
        """The weights of the rows that were stored during the solve, or None if too few steps were stored."""
        kept = self._lanczos.kept
        self._lanczos.keep(np.arange(0), 0)
        if len(kept) < self._steps:
            return None
        amplitudes = np.zeros((kept.shape[2], *self._sums.shape[1:]), np.float32)
        for first in range(0, self._steps, STEPS_AT_ONCE):
            stop = min(first + STEPS_AT_ONCE, self._steps)
            native.combine(kept[first:stop], self._factors[first:stop], amplitudes)
        return self._weights_of(amplitudes)

    def advance(self, seconds: float) -> float:
        lanczos, is_late = self._lanczos, deadline(seconds)
        rows = np.arange(len(self._sums), dtype=np.int32)
        room = np.empty((STEPS_AT_ONCE, lanczos.count, len(rows)), np.complex64)
        if self._done == 0:
            lanczos.rewind()
        while self._done < self._steps:
            count = min(STEPS_AT_ONCE, self._steps - self._done)
            lanczos.keep(rows, count, room[:count])
            lanczos.repeat(count)
            native.combine(room[:count], self._factors[self._done : self._done + count], self._sums)
            self._done += count
            self.failed = not lanczos.is_on_track()
            if self.failed or self._operator.comm.bcast(is_late()):
                break
        lanczos.keep(np.arange(0), 0)
        return self._done / self._steps

    def weights(self) -> SolutionWeights:
        return self._weights_of(self._sums)

    def save(self) -> Arrays:
        return {**super().save(), "weighing/factors": self._factors}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self._factors = saved.read("weighing/factors")

    def _weights_of(self, amplitudes: Singles) -> SolutionWeights:
        return self._bins.weights(np.einsum("rxcb,rxcb->rb", amplitudes, amplitudes))

    def _merged_coordinates(self, start: int) -> Complexes:
        """One y for each bin, as steps × BINS."""
        rule = self._bins.rule
        if rule is None:
            y = self._lanczos.coordinates(start, self._bins.points.ravel(), self._steps)
        else:
            y = rule.apply(self._lanczos.coordinates(start, rule.points - self._operator.origin, self._steps))
        y = y * np.sqrt(self._bins.factors[start].ravel())
        y = np.nan_to_num(y.view(float)).clip(-LARGEST, LARGEST).view(complex)
        binned = y.reshape(len(y), BINS, SAMPLES).transpose(1, 0, 2)
        axes = np.linalg.eigh(binned.conj().transpose(0, 2, 1) @ binned)[1].sum(axis=2)
        return np.asarray(np.einsum("bjs,bs->jb", binned, axes))


class WeighingByKSP(_SumsOverRows):
    """Weighs the rows by KSP, at two of the sampled frequencies in each bin.

    A recurrence that has broken down may never have reached the outer rows. Their weights would be zero, and so would
    the estimate of the truncation error.
    """

    def __init__(self, solver: LanczosSolver, bins: Bins) -> None:
        super().__init__(solver, bins, (BINS,))
        self._problem = solver.problem
        self._starts = solver.starts.units

    def advance(self, seconds: float) -> float:
        """Weigh one bin."""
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

    def weights(self) -> SolutionWeights:
        return self._bins.weights(self._sums)
