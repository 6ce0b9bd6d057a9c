"""Two kinds of recurrences that keep their vectors: eight abreast, or a few at the price of a few. Collective."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Complexes, Reals
from hpc_hops.kernels.library import native
from hpc_hops.solvers.batch import LANES, abreast, shifts_abreast
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.batched import Recurrences
from hpc_hops.solvers.lanczos.recurrence import BROKEN, Lanczos, least_pivot
from hpc_hops.solvers.sources import Sources

# Of the largest point. The lanes sum their fractions so far off the real axis, where round numbers may hit a pole of
# an early step.
LIFT = 2e-7
MOST_NARROW = 3  # Vectors, as many as the kernel of one sample takes.
FEWEST_ROWS = 3000  # On a rank. With fewer, a step of all the lanes costs less than Python's part in a narrow one.


@dataclass(frozen=True, eq=False)
class Start:
    """For each recurrence: its line of `shifts`, and over the local rows its vector with vᵀv = 1 and its reader."""

    shifts: Reals
    units: Complexes
    readers: Complexes


def at_once(problem: Problem, alike: bool) -> int:
    """How many vectors are best solved together, if their shifts are all `alike` or not."""
    operator = problem.operator
    return MOST_NARROW if alike and operator.rows >= FEWEST_ROWS * operator.comm.size else LANES


def suits_narrow(problem: Problem, shifts: Reals) -> bool:
    return len(shifts) <= at_once(problem, bool((shifts == shifts[0]).all())) == MOST_NARROW


class Wide(Recurrences):
    """Up to LANES, each with shifts of its own."""

    def __init__(self, problem: Problem, rule: Sampling) -> None:
        super().__init__(problem, replace(rule, points=rule.points + 1j * LIFT * np.abs(rule.points).max()), 2)
        self._count = 0

    def start(self, start: Start) -> None:
        self._count = len(start.units)
        self._kernel.start_from(
            shifts_abreast(start.shifts, self._problem.operator), abreast(start.units), abreast(start.readers)
        )

    def keep(self, kept: Complexes, first: int) -> None:
        """Write the next vectors to `kept`, which is steps × recurrences × the rows from the `first` on."""
        self._kernel.keep(kept, first)

    def look(self) -> tuple[Reals, Reals]:
        """For each recurrence: the change of its two lines since the last look; and its rounding error, its response,
        and that times the squared residual."""
        changes, doubts = np.empty((2, LANES)), np.empty((3, LANES))
        self._kernel.look(changes, doubts)
        return changes, doubts

    def lines(self) -> Complexes:
        """ψ read on the start vector and on the reader, as recurrences × 2 × points."""
        lines = np.empty((LANES, 2, len(self._points)), complex)
        self._kernel.read(lines)
        return lines[: self._count]

    def coordinates(self, points: Complexes, steps: int) -> Complexes:
        """The y with ψ = Σ_j y_j v_j after all the `steps`, as recurrences × steps × points."""
        coefficients, y = np.empty((LANES, 3, steps), complex), np.empty((self._count, steps, len(points)), complex)
        self._kernel.read_coefficients(coefficients)
        for (a, b, links), own in zip(coefficients, y, strict=False):
            native.fraction_solutions(a, b.real.copy(), links, least_pivot(a, b.real), points, own)
        return y


class Narrow:
    """The same for a few with the same shifts, by the sweep of one sample."""

    def __init__(self, problem: Problem, rule: Sampling) -> None:
        self._problem, self._rule, self._points = problem, rule, rule.points - problem.operator.origin
        self._started: list[Lanczos] = []

    def start(self, start: Start) -> None:
        operator = self._problem.operator
        self.destroy()
        operator.shift_sites(start.shifts[0])
        self._lanczos = Lanczos(Sources(operator, start.units, start.readers[None], True), start.units, [start.readers])
        self._started.append(self._lanczos)
        self._lines: Complexes = np.zeros((len(start.units), 2, len(self._points)), complex)

    def keep(self, kept: Complexes, first: int) -> None:
        self._slots, self._rows = iter(kept), slice(first, first + kept.shape[2])

    def run(self, first: int, stop: int) -> None:
        lanczos = self._lanczos
        for _ in range(first, stop):
            if (slot := next(self._slots, None)) is not None:
                slot[:] = lanczos.vector[self._rows].T if lanczos.running else 0
            if lanczos.running:
                lanczos.step(1)

    def look(self) -> tuple[Reals, Reals]:
        lanczos, before = self._lanczos, self._lines
        found = [lanczos.solve(number, self._points, self._problem.target) for number in range(len(before))]
        self._lines = np.array([[each.own, each.read[0]] for each in found])
        changes = np.abs(self._rule.apply(self._lines - before)).sum(axis=2).T
        terms = [[each.rounding, np.abs(each.own.imag), np.abs(each.own.imag) * each.residual**2] for each in found]
        doubts = np.sum(terms, axis=2).T
        doubts[0, lanczos.ends == BROKEN] = math.inf
        return changes, doubts

    def lines(self) -> Complexes:
        return self._lines

    def coordinates(self, points: Complexes, steps: int) -> Complexes:
        y = np.zeros((len(self._lines), steps, len(points)), complex)
        for number, own in enumerate(y):
            own[: self._lanczos.lengths[number]] = self._lanczos.coordinates(number, points, steps)
        return y

    def destroy(self) -> None:
        while self._started:
            self._started.pop().destroy()
