"""The solutions ψ(z) = (z − A)⁻¹v themselves, on the rows, for up to eight vectors at a time.

The recurrences keep their vectors v_j in single precision, and ψ = Σ_j y_j(z) v_j is a product of matrices. Where
the vectors do not fit into the memory, the recurrences are run again, and ψ is summed as they go. If that does not fit
either, they are run for each part of the rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import GOLDEN, TINY, Complexes, Indices, Numbers, Reals
from hpc_hops.numerics.fourier import interpolate
from hpc_hops.runtime.lifetime import destroying
from hpc_hops.runtime.stop import give_way
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.batched import next_check
from hpc_hops.solvers.lanczos.keeping import Narrow, Start, Wide, suits_narrow
from hpc_hops.solvers.lanczos.progress import ROUGH, doubted, is_idle, most_steps

BLOCK = 512  # Rows. Their solutions stay in the cache until they have been used.
ENTRY_BYTES = 8
FEWEST_KEPT = 2**20  # Entries. So many are kept however little memory is left.
# Times the steps of the signals, or of the last solutions: the first run keeps as many rows as fit with the first, and
# makes room for up to the second. Too little room costs one more run.
LIKELY_STEPS, MOST_STEPS = 1.3, 8
STRETCH = 32  # The fewest steps that are kept while ψ is summed. Each stretch of them costs a pass over ψ.
# With so many rows for each node it pays to find ψ in a basis first. That leaves out less than the second of each y.
FACTORED_ROWS, SPANNED = 200, 2e-7
FIRST_NODES = 32  # Of a thinned set of points. With no more than twice so many there is nothing to gain.
REDUCTION = 1e-7  # Of the residual by KSP: what single precision holds.


class Solutions:
    """They converge to the problem's target. `memory` is the bytes that each rank has for the kept vectors.

    After `solve`, `nodes` are the points of the rule at which ψ is given, and `coordinates` has ψ in some
    basis of each vector's own, as vectors × that × nodes. `error` is the worst so far.
    """

    def __init__(self, problem: Problem, rule: Sampling, memory: float) -> None:
        self._problem, self._rule, self._comm = problem, rule, problem.operator.comm
        self._points = rule.points - problem.operator.origin
        self._made: dict[bool, Wide | Narrow] = {}
        self._entries = int(max(memory / ENTRY_BYTES, FEWEST_KEPT))
        self._steps = max(problem.aim.products if problem.aim else 0, FIRST_NODES)
        self._room: Complexes = np.empty(0, np.complex64)
        self._dense = not rule.accuracy and len(rule.points) > 2 * FIRST_NODES
        self.nodes: Indices = np.arange(len(rule.points))
        self.coordinates: Complexes = np.zeros((0, 0, 0), np.complex64)
        self.error = 0.0

    def solve(self, shifts: Reals, vectors: Complexes, rows: slice) -> Iterator[tuple[slice, Complexes]]:
        """For each of the `vectors` over the local rows, under its line of `shifts`. A vector may be zero.

        The iterator gives runs of whole states that cover `rows`, each with its vectors × rows × nodes. It is
        collective too, and must be used up.
        """
        norms = np.sqrt(self._comm.allreduce(np.sum(vectors**2, axis=1)))
        units = np.where(norms[:, None] != 0, vectors, vectors[np.abs(norms).argmax()])
        units = units / np.where(norms != 0, norms, norms[np.abs(norms).argmax()])[:, None]
        # A reading across the start vector converges as ψ does, and so as slowly as any derivative.
        reader = units * np.cos(2 * math.pi * GOLDEN * (1 + self._problem.operator.row_sites) ** 2.0)
        start, narrow = Start(shifts, units, reader), suits_narrow(self._problem, shifts)
        if narrow not in self._made:
            self._made[narrow] = (Narrow if narrow else Wide)(self._problem, self._rule)
        self._runner = self._made[narrow]
        fitting = self._entries / (LIKELY_STEPS * self._steps * len(vectors))
        first = next(iter(self._runs(rows, fitting)), rows)
        self._runner.start(start)
        room = min(MOST_STEPS * self._steps, self._entries // max(len(vectors) * (first.stop - first.start), 1))
        kept = self._keep(first, len(vectors), room)[0]
        steps, error = self._converge()
        if not error < ROUGH:
            return self._by_ksp(shifts, vectors, rows)
        self.error, self._steps = max(self.error, error), steps
        self.coordinates = self._coordinates(steps, norms)
        large = self._comm.allreduce(rows.stop - rows.start, MPI.MAX) >= FACTORED_ROWS * len(self.nodes)
        y, onward = factored(self.coordinates) if large else (self.coordinates, None)
        done = slice(rows.start, first.stop if steps <= room else rows.start)
        blocks = itertools.chain(
            self._products(kept[:steps], done, y), self._again(start, slice(done.stop, rows.stop), y)
        )
        return blocks if onward is None else ((block, values @ onward) for block, values in blocks)

    def filled(self, values: Numbers) -> Complexes:
        """From the nodes, on the last axis, to all points of the rule."""
        if len(self.nodes) == len(self._points):
            return values
        places = self._points.real
        lines = interpolate(places[self.nodes], values.reshape(-1, len(self.nodes)), places)
        return lines.reshape(*values.shape[:-1], len(places))

    def destroy(self) -> None:
        self._room = np.empty(0, np.complex64)
        for runner in self._made.values():
            runner.destroy()

    def _runs(self, rows: slice, length: float) -> list[slice]:
        """Of whole states, each about so long."""
        offsets = self._problem.operator.members.offsets
        cuts = offsets[np.searchsorted(offsets, np.arange(rows.start, rows.stop, max(int(length), 1)))]
        return [slice(*pair) for pair in itertools.pairwise(np.unique([*cuts, rows.stop]).tolist())]

    def _keep(self, rows: slice, lanes: int, steps: int, nodes: int = 0) -> tuple[Complexes, Complexes]:
        """Have the kernel keep the next so many vectors. Returns those, and room for ψ at so many nodes."""
        count = rows.stop - rows.start
        ends = lanes * count * steps, lanes * count * (steps + nodes)
        if len(self._room) < ends[1]:
            self._room = np.empty(ends[1], np.complex64)
        kept = self._room[: ends[0]].reshape(steps, lanes, count)
        self._runner.keep(kept, rows.start)
        return kept, self._room[ends[0] : ends[1]].reshape(lanes, count, nodes)

    def _products(self, kept: Complexes, rows: slice, y: Complexes) -> Iterator[tuple[slice, Complexes]]:
        """Of the `kept` vectors, which have these `rows`, with as many steps of the coordinates `y`."""
        for block in self._runs(rows, BLOCK):
            own = kept[:, :, block.start - rows.start : block.stop - rows.start]
            yield block, np.matmul(own.transpose(1, 2, 0), y[:, : len(kept)])

    def _again(self, start: Start, rows: slice, y: Complexes) -> Iterator[tuple[slice, Complexes]]:
        """The products of all steps on these rows, from further runs. All ranks take as many."""
        lanes, steps, nodes = y.shape
        entries = lanes * (rows.stop - rows.start)
        runs = self._comm.allreduce(math.ceil(entries * min(steps, nodes + STRETCH) / self._entries), MPI.MAX)
        parts = self._runs(rows, math.ceil((rows.stop - rows.start) / max(runs, 1)))
        # The ranks exchange rows at every step, wherever their stretches end.
        for part in parts + [slice(0, 0)] * (runs - len(parts)):
            self._runner.start(start)
            room = self._entries // max(lanes * (part.stop - part.start), 1)
            stretch = steps if steps <= max(room, nodes + STRETCH) else max(room - nodes, STRETCH)
            for first in range(0, steps, stretch):
                kept, sums = self._keep(part, lanes, stretch, nodes * (stretch < steps))
                self._runner.run(first, stop := min(first + stretch, steps))
                for block, more in self._products(kept[: stop - first], part, y[:, first:]):
                    own = sums[:, block.start - part.start : block.stop - part.start]
                    if first:
                        more += own
                    if stop == steps:
                        yield block, more
                    else:
                        own[:] = more

    def _converge(self) -> tuple[int, float]:
        """The steps, and the worst lane's relative error."""
        problem, steps, limit = self._problem, 0, most_steps(self._problem.operator.rows)
        checks: list[tuple[int, float]] = []
        sizes = None
        while True:
            give_way(self._comm)
            self._runner.run(steps, steps := next_check(steps))
            changes, doubts = self._runner.look()
            sizes = changes[0] + TINY if sizes is None else sizes
            rounding, response, unsolved = doubts
            left = np.maximum(
                changes.max(axis=0) / sizes, doubted(unsolved, response, problem.window) / (response + TINY)
            )
            error, noise = (np.nan_to_num(each.max(), nan=math.inf) for each in (left, rounding / (response + TINY)))
            checks.append((steps, float(error)))
            given_up = steps >= limit or (steps > problem.patience and is_idle(checks))
            ended, error = self._comm.bcast((error <= max(problem.target, noise) or given_up, error + noise))
            if ended:
                return steps, float(error)

    def _coordinates(self, steps: int, norms: Complexes) -> Complexes:
        """The y of each vector, as vectors × steps × nodes."""
        if self._dense:
            lines = self._runner.lines()
            self.nodes = self._comm.bcast(thinned(self._points.real, lines * lines[:, :1], self._problem.target))
        return flushed(self._runner.coordinates(self._points[self.nodes], steps) * norms[:, None, None])

    def _by_ksp(self, shifts: Reals, vectors: Complexes, rows: slice) -> Iterator[tuple[slice, Complexes]]:
        """After a breakdown."""
        from hpc_hops.solvers.frequency.point import PointSolver

        operator, self.nodes = self._problem.operator, np.arange(len(self._points))
        solved = np.zeros((len(vectors), rows.stop - rows.start, len(self._points)), np.complex64)
        for line, vector, own in zip(shifts, vectors, solved, strict=True):
            if self._comm.allreduce(vector.any(), MPI.LOR):
                operator.shift_sites(line)
                with destroying(PointSolver(replace(self._problem, shifts=line))) as solver:
                    for place, point in enumerate(self._points):
                        own[:, place] = solver.system.solve(complex(point), vector, REDUCTION)[rows]
        operator.shift_sites(0 * shifts[0])
        squares, axes = np.linalg.eigh(self._comm.allreduce(solved.conj().swapaxes(1, 2).astype(complex) @ solved))
        self.coordinates = (axes * np.sqrt(np.abs(squares))[:, None]).conj().swapaxes(1, 2)
        return iter([(rows, solved)] if rows.stop else [])


def factored(y: Complexes) -> tuple[Complexes, Complexes | None]:
    """As a product of two narrower factors for each vector, or as it is if that saves no work."""
    lengths = np.linalg.norm(y.astype(complex), axis=1, keepdims=True) + TINY
    left, singular, right = np.linalg.svd(y / lengths, full_matrices=False)
    (_, steps, nodes), count = y.shape, int((singular > SPANNED).sum(axis=1).max())
    if count * (steps + nodes) >= steps * nodes:
        return y, None
    left = left[..., :count] * singular[:, None, :count]
    return flushed(left), flushed(right[:, :count] * lengths)


def flushed(values: Complexes) -> Complexes:
    """In single precision, without what is far below the rounding and would slow a product down as it underflows."""
    values = np.ascontiguousarray(values)
    sizes = np.abs(values.view(float))
    values.view(float)[sizes < 1e-12 * sizes.max(axis=(1, 2), keepdims=True)] = 0
    return values.astype(np.complex64)


def thinned(places: Reals, values: Complexes, accuracy: float) -> Indices:
    """Those of the rising `places` from which `interpolate` gives the others. `values` is groups × lines × places,
    and each line's error is held against the first of its group."""
    lines = (values / (np.abs(values[:, :1]).mean(axis=2, keepdims=True) + TINY)).reshape(-1, len(places))
    nodes = np.linspace(0, len(places) - 1, FIRST_NODES).round().astype(np.int64)
    while True:
        errors = np.abs(interpolate(places[nodes], lines[:, nodes], places) - lines).max(axis=0)
        rough = ~(np.maximum.reduceat(errors, nodes[:-1]) <= accuracy) & (np.diff(nodes) > 1)
        if not rough.any():
            return nodes
        nodes = np.union1d(nodes, ((nodes[:-1] + nodes[1:]) // 2)[rough])
