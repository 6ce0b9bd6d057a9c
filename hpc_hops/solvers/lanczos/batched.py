"""Shifted Lanczos for a batch of eight samples of the disorder, which share each pass over the matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Reals
from hpc_hops.numerics.interpolation import convolved
from hpc_hops.runtime.stop import check_interrupt
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.convergence import SLOW_MARGIN, Convergence, residual_floor
from hpc_hops.solvers.lanczos.fraction import ContinuedFractions, Resolvent
from hpc_hops.solvers.lanczos.layouts import BatchLayout
from hpc_hops.solvers.lanczos.recurrence import Lanczos
from hpc_hops.solvers.lanczos.starts import Starts
from hpc_hops.solvers.sources import Sources

# Checks are closer than for a single spectrum, because a batch waits for its slowest member. With 1.2, it takes a
# tenth more steps.
CHECK_RATIO = 1.15


@dataclass(frozen=True, eq=False)
class Batch:
    """For each sample: the `values` at the points (S × P), the absolute `errors` Σ|δS| that they leave in the signals,
    and whether it has `failed` and must be solved another way. The batch took `steps` products for each start vector.

    If the start vectors had to be computed first, that took `extra_passes` over the matrix. Each sample then also has
    its `expectations`, and the absolute `start_errors` from each of the observable's own sources of error.
    """

    values: Complexes
    errors: Reals
    failed: Flags
    steps: int
    expectations: Reals | None = None
    start_errors: Reals | None = None
    extra_passes: int = 0


class Recurrences:
    """Recurrences that are each judged by themselves, from the change in each line of their broadened spectra.

    Such a run cannot be saved, so it gives way to a stop. Collective on the operator's ranks.
    """

    def __init__(self, problem: Problem, rule: Sampling, lanczos: Lanczos, signals: int) -> None:
        self._lanczos = lanczos
        self._firsts, self._weights, self._counts = rule.watched
        self.convergence = Convergence(problem, CHECK_RATIO, (lanczos.count, signals))
        points = rule.points - problem.operator.origin
        self._fractions = ContinuedFractions(lanczos, points, rule.gains, self.convergence.wanted)
        self._spectra = np.zeros((lanczos.count, 1 + len(lanczos.readers), len(self._firsts)), complex)
        self.steps = 0

    def run(self, steps: int) -> None:
        """Go on until so many steps have been taken in all."""
        check_interrupt(self._lanczos.operator.comm)
        self._lanczos.step(steps - self.steps)
        self.steps = steps

    def evaluate(self, which: Flags) -> tuple[Resolvent, Reals]:
        """The resolvent, and Σ_ω |change| since the last call for each line of the recurrences among `which`."""
        resolvent = self._fractions.evaluate(which)
        spectra = convolved(resolvent.values[which], self._firsts, self._weights)
        changes = np.abs(spectra - self._spectra[which]) @ self._counts
        changes[~self._lanczos.running[which]] = 0
        self._spectra[which] = spectra
        return resolvent, changes


class BatchLanczos:
    """Solves the problem for up to eight samples at a time. Collective on the operator's ranks."""

    def __init__(self, problem: Problem, rule: Sampling) -> None:
        self._problem = problem
        self._rule = rule
        self._starts = Starts.of(problem.sources)
        self._layout = BatchLayout(problem.operator)

    def solve(self, shifts: Reals, weights: Reals, sizes: Reals, own_sources: Sequence[Sources] = ()) -> Batch:
        """The signals for each line of `shifts`, times its weight. Errors are held against the `sizes` of the average.

        A sample's values do not depend on the others of its batch, since each is read as soon as it has converged.
        Each sample may have its `own_sources` in place of those of the problem.
        """
        count, directions = len(shifts), len(self._starts.units)
        sources = own_sources[0] if own_sources else self._problem.sources
        # Propagation in imaginary time turns a probe that was a multiple of its start vector into the same multiple.
        samples = [Starts.of(each, self._starts.crossed) for each in own_sources] or [self._starts] * count
        self._layout.shift_sites(shifts)
        values = np.zeros((count, len(sizes), len(self._rule.points)), complex)
        errors, failed, steps = np.zeros((count, len(sizes))), np.zeros(count, bool), 0
        allotted = sizes / directions
        for x in range(directions):
            units = np.array([sample.units[x] for sample in samples])
            readers = np.array([sample.readers[:, x] for sample in samples]).swapaxes(0, 1)
            shares = weights[:, None, None] * np.array([sample.weights[x] for sample in samples])
            lanczos = Lanczos(sources, units, list(readers), self._layout)
            part = self._converge(lanczos, np.abs(shares) / allotted[:, None])
            values += shares @ part.values
            errors += part.errors * allotted
            failed |= part.failed
            steps = max(steps, part.steps)
        return Batch(values, errors, failed, steps)

    def destroy(self) -> None:
        self._layout.destroy()

    def _converge(self, lanczos: Lanczos, shares: Reals) -> Batch:
        """The lines of each recurrence, and the errors that they leave. `shares` (samples × S × lines) say how much an
        error in a line adds to the relative error of a signal."""
        problem, comm = self._problem, self._problem.operator.comm
        recurrences = Recurrences(problem, self._rule, lanczos, shares.shape[1])
        reach = shares.sum(axis=2)
        margins = np.full(shares.shape[2], SLOW_MARGIN)
        margins[0] = 1
        errors, failed = np.zeros(reach.shape), np.zeros(lanczos.count, bool)
        is_open = np.ones(lanczos.count, bool)
        while True:
            recurrences.run(recurrences.convergence.next_check)
            resolvent, changes = recurrences.evaluate(is_open)
            change = (shares[is_open] @ (changes * margins)[:, :, None])[:, :, 0]
            rounding, response, unsolved = (resolvent.sums[:, :, None] * reach)[:, is_open]
            floor = residual_floor(unsolved, response, problem.window)
            verdict = recurrences.convergence.check(recurrences.steps, change, floor, rounding, is_open)
            if comm.size > 1:
                verdict = comm.bcast(verdict)
            errors[is_open] = verdict.errors
            failed[is_open] = verdict.stalled | lanczos.broken[is_open]
            is_open[is_open] = ~(verdict.converged | failed[is_open])
            if verdict.is_idle or not is_open.any():
                return Batch(resolvent.values, errors, failed, recurrences.steps)
