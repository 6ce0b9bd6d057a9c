"""Derivatives of the signals from the solutions ψ = (z − A)⁻¹v. Since A is symmetric, they are their own adjoints:

    ∂(aᵀψ_b)/∂θ = ψ_aᵀ (∂A/∂θ) ψ_b

A site energy selects that site's rows, and a coupling the pairs of rows of its two sites in one state. The dipoles
need ψ only where it meets |n, 0⟩. So one ψ for each vector serves all parameters, however many there are.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import Complexes, Indices, Int64s, Reals
from hpc_hops.kernels.library import native
from hpc_hops.model.forms import Forms
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES
from hpc_hops.runtime.collective import broadcast
from hpc_hops.runtime.stop import advance_to_end, check_interrupt
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.broadening import sparse_sampling
from hpc_hops.solvers.imaginary_time.lowest import Lowest
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.reverse import Reverse, spanning
from hpc_hops.solvers.imaginary_time.solver import approach, stepper_for
from hpc_hops.solvers.imaginary_time.state import Poles
from hpc_hops.solvers.imaginary_time.tangents import Tangents
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.layouts import vectors_per_run
from hpc_hops.solvers.lanczos.solutions import Solutions

# With so many sites or fewer, emission cools a vector for each site. With more, a basis of the solutions is smaller,
# but that way needs a lane for each vector, and CPL with magnetic dipoles has nine.
FEW_SITES = 24


@dataclass(frozen=True, eq=False)
class Strand:
    """The vectors of one direction `x` of one sample, which meet only each other."""

    x: int
    shifts: Reals
    weight: float
    vectors: Complexes
    emitter: Tangents | Reverse | None = None


class Adjoint:
    """For the `wanted` parameters, which it must serve. Collective on the ranks of the problem's operator.

    `memory` is the bytes that each rank has to spare.
    """

    def __init__(self, problem: Problem, forms: Forms, wanted: Collection[str], memory: float) -> None:
        self._problem, self._forms, self._wanted = problem, forms, wanted
        self._rule = sparse_sampling(problem.spectrum, problem.window)
        self._solutions = Solutions(problem, self._rule, memory)
        self._stepper = stepper_for(problem) if isinstance(problem, ThermalProblem) else None
        self._metric: tuple[Indices, Complexes] = np.zeros(0, int), np.zeros(0, complex)  # At the last nodes.
        self._sites, self._lowest = forms.vectors.shape[2], None
        if isinstance(problem, ThermalProblem) and self._stepper is not None and not problem.thermal.temperature:
            self._lowest = Lowest(problem, forms, self._rule, self._stepper)

    @property
    def error(self) -> float:
        """Of the solutions, relative to the signals' terms."""
        return (self._lowest or self._solutions).error

    def sums(self, shifts: Reals, weights: Reals) -> dict[str, Reals]:
        """Over the samples with these `shifts` and `weights`: each parameter's derivatives, as S × its shape × F."""
        forms, sites, points = self._forms, self._sites, len(self._rule.points)
        shapes = {
            SITE_ENERGIES: (forms.weights.shape[1], sites),
            COUPLINGS: (forms.weights.shape[1], sites, sites),
            DIPOLES: forms.vectors.shape,
        }
        totals = {name: np.zeros((*shapes[name], points), complex) for name in sorted(self._wanted)}
        each = BATCH_SIZE // forms.vectors.shape[1]
        for first in range(0, len(shifts), each):
            strands = self._strands(shifts[first : first + each], weights[first : first + each].tolist(), totals)
            together = vectors_per_run(self._problem, len(shifts) - first == 1) // forms.vectors.shape[1] or 1
            for place in range(0, len(strands), together):
                check_interrupt(self._problem.operator.comm)
                self._add(strands[place : place + together], totals)
        for total in totals.values():
            self._problem.operator.comm.Allreduce(MPI.IN_PLACE, total)
        sums = {name: self._rule.apply(total).real for name, total in totals.items()}
        if COUPLINGS in sums:
            # Only the entries above the diagonal were summed, and a coupling is also the one below.
            sums[COUPLINGS] = np.asarray(2 * (sums[COUPLINGS] + sums[COUPLINGS].swapaxes(1, 2)), float)
        if DIPOLES in sums:
            sums[DIPOLES] = forms.by_dipoles(sums[DIPOLES])
        return sums

    def destroy(self) -> None:
        self._solutions.destroy()
        if self._stepper is not None:
            self._stepper.destroy()

    def _strands(self, shifts: Reals, weights: list[float], totals: dict[str, Complexes]) -> list[Strand]:
        """Emission at T = 0 has none, and goes straight into the `totals`."""
        problem, vectors = self._problem, self._forms.vectors
        if self._stepper is None or not isinstance(problem, ThermalProblem):
            embedded = [np.array([*map(problem.sources.embed, own)]) for own in vectors]
            return [
                Strand(x, *each, own) for each in zip(shifts, weights, strict=True) for x, own in enumerate(embedded)
            ]
        task, strands = approach(problem, shifts, self._stepper), []
        advance_to_end(task.advance, problem.operator.comm)
        for line, weight, state in zip(shifts, weights, task.states, strict=True):
            if isinstance(state.emitter, Poles):
                assert self._lowest is not None
                if DIPOLES in totals:
                    totals[DIPOLES] += weight * self._lowest.at_sites(state.emitter)
                if SITE_ENERGIES in totals:
                    totals[SITE_ENERGIES] += weight * self._lowest.by_energies(line, state.emitter)
                continue
            sample = problem, line, state, vectors, self._stepper
            emitter = (
                Reverse(*sample)
                if self._sites > FEW_SITES and vectors[..., 0].size <= BATCH_SIZE
                else Tangents(*sample, at_sites=DIPOLES in totals, by_energies=SITE_ENERGIES in totals)
            )
            strands += [Strand(x, line, weight, own, emitter) for x, own in enumerate(emitter.vectors)]
        return strands

    def _add(self, strands: list[Strand], totals: dict[str, Complexes]) -> None:
        """This rank's part, for as many strands as fill the lanes."""
        operator, kinds = self._problem.operator, len(strands[0].vectors)
        everywhere = self._stepper is not None or set(totals) != {DIPOLES}
        blocks = self._solutions.solve(
            np.repeat([strand.shifts for strand in strands], kinds, axis=0),
            np.vstack([strand.vectors for strand in strands]),
            slice(0, operator.local_rows) if everywhere else operator.ground,
        )
        count, nodes = len(self._forms.weights), len(self._solutions.nodes)
        # Before the signals' weights, for each direction and each two kinds of vector.
        bins = {SITE_ENERGIES: self._sites, COUPLINGS: self._sites**2}
        products = {
            name: np.zeros((count, kinds, kinds, bins[name], nodes), complex) for name in bins if name in totals
        }
        at_sites = np.zeros((count, kinds, self._sites, nodes), complex)
        lanes = [
            (strand, j, [i for i in range(kinds) if self._forms.weights[strand.x, :, i, j].any()])
            for strand in strands
            for j in range(kinds)
        ]
        spans = self._spans() if isinstance(strands[0].emitter, Reverse) else []
        bases = [np.zeros((len(rest), operator.local_rows), complex) for _, rest in spans]
        for rows, solved in blocks:
            pairs = {name: self._pairs(name, rows) for name in products}
            for lane, (strand, j, partners) in enumerate(lanes):
                x, emitter, own = strand.x, strand.emitter, solved[lane]
                own = own if strand.weight == 1 else strand.weight * own
                for i, name in itertools.product(partners, products):
                    native.add_products(solved[lane - j + i], own, *pairs[name], products[name][x, i, j])
                    if isinstance(emitter, Tangents):
                        products[name][x, i, j] += emitter.by_energies(x, i, rows, own)
                if spans:
                    bases[lane][:, rows] = (own @ spans[lane][0]).T
                elif DIPOLES in totals and isinstance(emitter, Tangents):
                    at_sites[x, j] += emitter.at_sites(rows, own)
                elif DIPOLES in totals and operator.ground.stop == rows.stop:
                    at_sites[x, j] += own[-self._sites :]
        for (strand, j, partners), basis, (_, rest) in zip(lanes, bases, spans, strict=False):
            if isinstance(strand.emitter, Reverse) and len(basis):
                reached, by_energies = strand.emitter.read(strand.x, basis, partners if products else ())
                at_sites[strand.x, j] += reached @ rest
                for sums in products.values():
                    sums[strand.x, partners, j] += by_energies @ rest
        found = {name: np.einsum("xsij,xijbq->sbq", self._forms.weights, sums) for name, sums in products.items()}
        for name, total in totals.items():
            total += 1j * self._solutions.filled(found.get(name, at_sites)).reshape(total.shape)

    def _spans(self) -> list[tuple[Complexes, Complexes]]:
        """For each vector that has just been solved, as `spanning` gives them."""
        solutions, comm = self._solutions, self._problem.operator.comm
        if comm.rank:
            return broadcast(comm, None)
        if not np.array_equal(self._metric[0], solutions.nodes):
            onward = self._rule.apply(solutions.filled(np.eye(len(solutions.nodes))))
            self._metric = solutions.nodes, onward @ onward.conj().T
        spans = [spanning(own, self._metric[1]) for own in solutions.coordinates]
        return broadcast(comm, [(mixing.astype(np.complex64), rest) for mixing, rest in spans])

    def _pairs(self, name: str, rows: slice) -> tuple[Int64s, Int64s, Int64s]:
        """The entries of ∂A/∂θ among these rows of whole states: their two rows, and which θ each belongs to."""
        members = self._problem.operator.members
        sites, own = members.sites[rows].astype(np.int64), np.arange(rows.stop - rows.start)
        if name == SITE_ENERGIES:
            return own, own, sites
        later = members.offsets[np.searchsorted(members.offsets, rows.start + own, "right")] - rows.start - own - 1
        firsts = np.repeat(own, later)
        seconds = firsts + 1 + np.arange(len(firsts)) - np.repeat(np.cumsum(later) - later, later)
        return firsts, seconds, sites[firsts] * self._sites + sites[seconds]
