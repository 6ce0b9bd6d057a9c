"""The work of one refinement step: solve a problem by shifted Lanczos, and then weigh the rows of its hierarchy."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.hierarchy.outside import Weights
from hpc_hops.runtime.slab import Arrays, Saved
from hpc_hops.solvers.interface import Problem, Response
from hpc_hops.solvers.lanczos.solver import LanczosSolver
from hpc_hops.solvers.lanczos.weights import WeighingByKSP, WeighingByLanczos, choose_bins, leading_profile


@dataclass(frozen=True, eq=False)
class Guide:
    """What the bins of frequency are chosen from. Weights can be averaged only if they have the same guide.

    The weights are relative to the sizes of the `spectra` (S × F), and the bins are narrow where `profile` is high.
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
    suffices: Callable[[Response, Weights], bool]


class SolveAndWeigh:
    """A `Task` that finds the `response` of a problem and the `weights` of its rows. Collective on its one group.

    `scale` is the hierarchy's unit of energy. Without a `guide`, the task makes one as soon as the solve has ended,
    from its own response, or with the `expected` spectra for the sizes of the signals. `seconds` is the time of the
    solve alone. If the `shortcut` suffices, the weights are those of its rows only.
    """

    response: Response
    weights: Weights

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
            self.guide = Guide(spectra, leading_profile(self._solver))
        bins = choose_bins(self._solver, self.guide.spectra, self.guide.profile, self._scale)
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

    def _finish(self, weights: Weights) -> float:
        self.weights = weights
        self.destroy()
        return 1.0
