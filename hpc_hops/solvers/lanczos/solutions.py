"""The solutions ψ(z) = (z − A)⁻¹v themselves, on the rows, for up to eight vectors at a time.

The Lanczos vectors v_j are stored in single precision, and ψ = Σ_j y_j(z) v_j is a product of matrices. If the v_j do
not fit into the memory, the recurrences are repeated and ψ is summed as they go. If ψ does not fit either, they are
repeated for each part of the rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import GOLDEN, TINY, Complexes, Indices, Numbers, Reals
from hpc_hops.numerics.fourier import interpolate
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.batched import Recurrences
from hpc_hops.solvers.lanczos.convergence import ROUGH, residual_floor
from hpc_hops.solvers.lanczos.layouts import BatchLayout, InterleavedLayout, Layout, vectors_per_run
from hpc_hops.solvers.lanczos.recurrence import Lanczos
from hpc_hops.solvers.sources import Sources

BLOCK = 512  # The solutions on so many rows stay in the cache until they have been used.
FEWEST_KEPT = 2**20  # So many entries are stored however little memory is left.
LIKELY_STEPS = 1.3  # A run is expected to take this many times the steps of the last, which sets the rows it stores.
MOST_STEPS = 8  # Room is made for up to this many times those steps, because too little room costs one more run.
STRETCH = 32  # At least so many steps are stored while ψ is summed, because each stretch costs a pass over ψ.
SINGLE_PRECISION = 2e-7  # The stored vectors are no more exact than this, so nothing else has to be.
FIRST_NODES = 32  # The thinning of the points begins with so many, and is tried only if there are twice as many.

Blocks = Iterator[tuple[slice, Complexes]]


class Solutions:
    """Finds solutions to the problem's target, with `memory` bytes on each rank for the Lanczos vectors. Collective.

    After `solve`, `nodes` are the points of the rule at which ψ is given, and `coordinates` (vectors × basis × nodes)
    has each ψ in a basis of its own. `error` is the worst relative error so far.
    """

    def __init__(self, problem: Problem, rule: Sampling, memory: float) -> None:
        self._problem = problem
        self._rule = rule
        self._comm = problem.operator.comm
        self._points = rule.points - problem.operator.origin
        self._layout: Layout | None = None
        self._most_entries = int(max(memory / np.dtype(np.complex64).itemsize, FEWEST_KEPT))
        self._last_steps = max(problem.aim.products if problem.aim else 0, STRETCH)
        self._room: Complexes = np.empty(0, np.complex64)
        self.nodes: Indices = np.arange(len(rule.points))
        self.coordinates: Complexes = np.zeros((0, 0, 0), np.complex64)
        self.error = 0.0

    def solve(self, shifts: Reals, vectors: Complexes, rows: slice) -> Blocks:
        """Solve for each of the `vectors` over the local rows, under its line of `shifts`. A vector may be zero.

        The iterator gives blocks of whole states that cover `rows`, each with its values as vectors × rows × nodes.
        It is collective too, and must be used up.
        """
        norms = np.sqrt(self._comm.allreduce(np.sum(vectors**2, axis=1)))
        # A zero vector borrows the recurrence of the longest, and gets zero coordinates.
        chosen = np.where(norms != 0, np.arange(len(norms)), np.abs(norms).argmax())
        lanczos = self._start(shifts, vectors[chosen] / norms[chosen, None])
        fitting = self._most_entries / (LIKELY_STEPS * self._last_steps * len(vectors))
        first = next(iter(self._parts(rows, fitting)), rows)
        self._keep(lanczos, first, min(MOST_STEPS * self._last_steps, self._steps_that_fit(lanczos, first)))
        lines, error = self._converge(lanczos)
        if not error < ROUGH:
            return self._by_ksp(shifts, vectors, rows)
        self.error = max(self.error, error)
        steps = lanczos.taken
        self._last_steps = steps
        if not self._rule.accuracy and len(self._points) > 2 * FIRST_NODES:
            self.nodes = self._comm.bcast(thinned(self._points.real, lines * lines[:, :1], self._problem.target))
        each = [lanczos.coordinates(index, self._points[self.nodes], steps) for index in range(len(vectors))]
        y = self.coordinates = _to_single(norms[:, None, None] * np.array(each))
        stored = slice(rows.start, first.stop if steps <= len(lanczos.kept) else rows.start)
        return itertools.chain(
            self._products(lanczos.kept[:steps], stored, y), self._repeat(lanczos, slice(stored.stop, rows.stop), y)
        )

    def filled(self, values: Numbers) -> Complexes:
        """Interpolate from the nodes, on the last axis, to all points of the rule."""
        if len(self.nodes) == len(self._points):
            return values
        places = self._points.real
        lines = interpolate(places[self.nodes], values.reshape(-1, len(self.nodes)), places)
        return lines.reshape(*values.shape[:-1], len(places))

    def destroy(self) -> None:
        self._room = np.empty(0, np.complex64)
        self._drop_layout()

    def _drop_layout(self) -> None:
        if self._layout is not None:
            self._layout.destroy()
        self._layout = None

    def _start(self, shifts: Reals, units: Complexes) -> Lanczos:
        operator = self._problem.operator
        together = vectors_per_run(self._problem, alike=bool((shifts == shifts[0]).all()))
        width = len(units) if len(units) <= together < BATCH_SIZE else BATCH_SIZE
        if self._layout is None or self._layout.width != width:
            self._drop_layout()
            self._layout = BatchLayout(operator) if width == BATCH_SIZE else InterleavedLayout(operator, width)
        self._layout.shift_sites(shifts)
        # A projection across the start vector converges as ψ does, and so as slowly as any derivative.
        reader = units * np.cos(2 * math.pi * GOLDEN * (1 + operator.row_sites) ** 2.0)
        return Lanczos(Sources(operator, units, reader[None], True), units, [reader], self._layout)

    def _converge(self, lanczos: Lanczos) -> tuple[Complexes, float]:
        """Run until all recurrences have converged. Returns their two lines, and the worst relative error."""
        recurrences = Recurrences(self._problem, self._rule, lanczos, signals=2)
        sizes = None
        while True:
            recurrences.run(recurrences.convergence.next_check)
            resolvent, changes = recurrences.evaluate(np.ones(lanczos.count, bool))
            if sizes is None:  # The first change is the whole spectrum.
                sizes = changes[:, :1] + TINY
            rounding, response, unsolved = resolvent.sums[:, :, None] / (resolvent.sums[1, :, None] + TINY)
            floor = residual_floor(unsolved, response, self._problem.window)
            verdict = recurrences.convergence.check(recurrences.steps, changes / sizes, floor, rounding)
            verdict = self._comm.bcast(verdict)
            if lanczos.broken.any():
                return resolvent.values, math.inf
            if verdict.is_idle or np.all(verdict.converged | verdict.stalled):
                return resolvent.values, float(verdict.errors.max())

    def _parts(self, rows: slice, length: float) -> list[slice]:
        """Cut the rows into parts of whole states, each about so long."""
        offsets = self._problem.operator.members.offsets
        cuts = offsets[np.searchsorted(offsets, np.arange(rows.start, rows.stop, max(int(length), 1)))]
        return [slice(*pair) for pair in itertools.pairwise(np.unique([*cuts, rows.stop]).tolist())]

    def _steps_that_fit(self, lanczos: Lanczos, rows: slice) -> int:
        return self._most_entries // max(lanczos.count * (rows.stop - rows.start), 1)

    def _keep(self, lanczos: Lanczos, rows: slice, steps: int, nodes: int = 0) -> Complexes:
        """Have these rows of the next so many vectors stored. Returns room for their ψ at so many nodes."""
        length = rows.stop - rows.start
        middle, end = lanczos.count * length * steps, lanczos.count * length * (steps + nodes)
        if len(self._room) < end:
            self._room = np.empty(end, np.complex64)
        lanczos.keep(np.arange(rows.start, rows.stop), steps, self._room[:middle])
        return self._room[middle:end].reshape(lanczos.count, length, nodes)

    def _products(self, kept: Complexes, rows: slice, y: Complexes) -> Blocks:
        """Multiply the `kept` vectors, which have these `rows`, with as many steps of the coordinates `y`."""
        for block in self._parts(rows, BLOCK):
            vectors = kept[:, :, block.start - rows.start : block.stop - rows.start]
            yield block, np.matmul(vectors.transpose(1, 2, 0), y[:, : len(kept)])

    def _repeat(self, lanczos: Lanczos, rows: slice, y: Complexes) -> Blocks:
        """Find ψ on rows that were not stored, by repeating the recurrences as often as the memory demands."""
        count, steps, nodes = y.shape
        length = rows.stop - rows.start
        runs = math.ceil(count * length * min(steps, nodes + STRETCH) / self._most_entries)
        runs = self._comm.allreduce(runs, MPI.MAX)
        parts = self._parts(rows, math.ceil(length / max(runs, 1)))
        # The ranks exchange rows at every step, so one with fewer parts still takes part in every run.
        for part in parts + [slice(0, 0)] * (runs - len(parts)):
            lanczos.rewind()
            room = self._steps_that_fit(lanczos, part)
            stretch = steps if steps <= max(room, nodes + STRETCH) else max(room - nodes, STRETCH)
            for first in range(0, steps, stretch):
                stop = min(first + stretch, steps)
                sums = self._keep(lanczos, part, stretch, nodes if stretch < steps else 0)
                lanczos.repeat(stop - first)
                for block, values in self._products(lanczos.kept[: stop - first], part, y[:, first:]):
                    earlier = sums[:, block.start - part.start : block.stop - part.start]
                    if first > 0:
                        values += earlier
                    if stop < steps:
                        earlier[:] = values
                    else:
                        yield block, values

    def _by_ksp(self, shifts: Reals, vectors: Complexes, rows: slice) -> Blocks:
        """Solve at every point by KSP, after a breakdown."""
        from hpc_hops.solvers.frequency.point import PointSolver

        operator = self._problem.operator
        self.nodes = np.arange(len(self._points))
        solved = np.zeros((len(vectors), rows.stop - rows.start, len(self._points)), np.complex64)
        for line, vector, values in zip(shifts, vectors, solved, strict=True):
            if self._comm.allreduce(vector.any(), MPI.LOR):
                operator.shift_sites(line)
                with destroying(PointSolver(self._problem)) as solver:
                    for place, point in enumerate(self._points):
                        values[:, place] = solver.system.solve(complex(point), vector, SINGLE_PRECISION / 2)[rows]
        operator.shift_sites(np.zeros_like(shifts[0]))
        # Any coordinates will do that have the same inner products as the solutions.
        squares, axes = np.linalg.eigh(self._comm.allreduce(solved.conj().swapaxes(1, 2).astype(complex) @ solved))
        self.coordinates = (axes * np.sqrt(np.abs(squares))[:, None]).conj().swapaxes(1, 2)
        return iter([(rows, solved)] if rows.stop else [])


def thinned(places: Reals, values: Complexes, accuracy: float) -> Indices:
    """Those of the rising `places` from which `interpolate` gives the values at all others.

    `values` is vectors × lines × places, and the error of each line is held against the first line of its vector.
    """
    lines = (values / (np.abs(values[:, :1]).mean(axis=2, keepdims=True) + TINY)).reshape(-1, len(places))
    nodes = np.linspace(0, len(places) - 1, FIRST_NODES).round().astype(np.int64)
    while True:
        errors = np.abs(interpolate(places[nodes], lines[:, nodes], places) - lines).max(axis=0)
        rough = ~(np.maximum.reduceat(errors, nodes[:-1]) <= accuracy) & (np.diff(nodes) > 1)
        if not rough.any():
            return nodes
        nodes = np.union1d(nodes, ((nodes[:-1] + nodes[1:]) // 2)[rough])


def _to_single(values: Complexes) -> Complexes:
    """Convert to single precision. What is far below its rounding becomes zero, because underflows are slow."""
    values = np.ascontiguousarray(values)
    sizes = np.abs(values.view(float))
    values.view(float)[sizes < 1e-12 * sizes.max(axis=(1, 2), keepdims=True)] = 0
    return values.astype(np.complex64)
