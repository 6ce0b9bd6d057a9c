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

from hpc_hops.arrays import Complexes, Int64s, Reals
from hpc_hops.kernels.library import native
from hpc_hops.model.forms import Forms
from hpc_hops.model.job import COUPLINGS, DIPOLES, SITE_ENERGIES
from hpc_hops.runtime.stop import check_interrupt
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.broadening import sparse_sampling
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.layouts import vectors_per_run
from hpc_hops.solvers.lanczos.solutions import Blocks, Solutions

Sums = dict[str, Complexes]  # By the name of the parameter.


@dataclass(frozen=True, eq=False)
class StartVector:
    """The vector of kind j in the direction x, on the local rows of one sample. Signals pair it with its `partners`."""

    sample: int
    x: int
    j: int
    partners: list[int]
    weight: float
    values: Complexes


class Adjoint:
    """Finds the derivatives by the `wanted` parameters, with `memory` bytes to spare on each rank. Collective.

    The solutions start from the rows without quanta. A subclass that starts elsewhere overrides `_start_vectors` and
    `_add_start_terms`, and sets the `_rows` on which it needs the solutions.
    """

    def __init__(self, problem: Problem, forms: Forms, wanted: Collection[str], memory: float) -> None:
        self._problem, self._forms, self._wanted = problem, forms, wanted
        self._comm, self._sites = problem.operator.comm, forms.vectors.shape[2]
        self._rule = sparse_sampling(problem.spectrum, problem.window)
        self._solutions = Solutions(problem, self._rule, memory)
        self._rows = problem.operator.vacuum_rows if set(wanted) == {DIPOLES} else slice(0, problem.operator.local_rows)

    @property
    def error(self) -> float:
        """The error of the solutions, relative to the signals' terms."""
        return self._solutions.error

    def sums(self, shifts: Reals, weights: Reals) -> dict[str, Reals]:
        """Sum each parameter's derivatives over the samples with these `shifts` and `weights`, as S × its shape × F."""
        forms, sites, points = self._forms, self._sites, len(self._rule.points)
        shapes = {
            SITE_ENERGIES: (forms.weights.shape[1], sites),
            COUPLINGS: (forms.weights.shape[1], sites, sites),
            DIPOLES: forms.vectors.shape,
        }
        totals = {name: np.zeros((*shapes[name], points), complex) for name in sorted(self._wanted)}
        each = BATCH_SIZE // forms.vectors.shape[1]
        for first in range(0, len(shifts), each):
            self._add_samples(shifts[first : first + each], weights[first : first + each].tolist(), totals)
        for total in totals.values():
            self._comm.Allreduce(MPI.IN_PLACE, total)
        sums = {name: self._rule.apply(total).real for name, total in totals.items()}
        if COUPLINGS in sums:
            # Only the entries above the diagonal were summed, and a coupling is also the one below.
            sums[COUPLINGS] = np.asarray(2 * (sums[COUPLINGS] + sums[COUPLINGS].swapaxes(1, 2)), float)
        if DIPOLES in sums:
            sums[DIPOLES] = forms.by_dipoles(sums[DIPOLES])
        return sums

    def destroy(self) -> None:
        self._solutions.destroy()

    def _start_vectors(self, shifts: Reals) -> list[Complexes]:
        """Return the forms' vectors in each sample, as X × J × local rows."""
        embed = self._problem.sources.embed
        return [np.array([[embed(vector) for vector in own] for own in self._forms.vectors])] * len(shifts)

    def _add_start_terms(self, vector: StartVector, rows: slice, solved: Complexes, sums: Sums) -> None:
        """Add what comes from the change of the start vector itself, given its solutions on a block of rows."""
        if DIPOLES in sums and self._problem.operator.vacuum_rows.stop == rows.stop:
            sums[DIPOLES][vector.x, vector.j] += solved[-self._sites :]

    def _add_samples(self, shifts: Reals, weights: list[float], totals: Sums) -> None:
        """Add this rank's part of some samples. All kinds of one direction are solved together, since they meet."""
        forms, (directions, kinds, sites) = self._forms, self._forms.vectors.shape
        vectors = [
            StartVector(sample, x, j, np.flatnonzero(forms.weights[x, :, :, j].any(axis=0)).tolist(), weight, own[x, j])
            for sample, (weight, own) in enumerate(zip(weights, self._start_vectors(shifts), strict=True))
            for x, j in itertools.product(range(directions), range(kinds))
        ]
        each = kinds * max(vectors_per_run(self._problem, len(shifts) == 1) // kinds, 1)
        # The sums are kept apart for each direction and each two kinds, and get the signals' weights at the end.
        shapes = {SITE_ENERGIES: (kinds, kinds, sites), COUPLINGS: (kinds, kinds, sites**2), DIPOLES: (kinds, sites)}
        for first in range(0, len(vectors), each):
            check_interrupt(self._comm)
            batch = vectors[first : first + each]
            starts = np.array([vector.values for vector in batch])
            blocks = self._solutions.solve(shifts[[vector.sample for vector in batch]], starts, self._rows)
            sums = {name: np.zeros((directions, *shapes[name], len(self._solutions.nodes)), complex) for name in totals}
            self._contract(batch, blocks, sums)
            for name, total in totals.items():
                found = sums[name] if name == DIPOLES else np.einsum("xsij,xijbq->sbq", forms.weights, sums[name])
                total += 1j * self._solutions.filled(found).reshape(total.shape)

    def _contract(self, vectors: list[StartVector], blocks: Blocks, sums: Sums) -> None:
        """Add ψ_iᵀ (∂A/∂θ) ψ_j and the terms of the start vectors to the sums, block by block."""
        for rows, solved in blocks:
            pairs = {name: self._pairs(name, rows) for name in sums if name != DIPOLES}
            for number, vector in enumerate(vectors):
                own = solved[number] if vector.weight == 1 else vector.weight * solved[number]
                for i, name in itertools.product(vector.partners, pairs):
                    partner = solved[number - vector.j + i]
                    native.add_products(partner, own, *pairs[name], sums[name][vector.x, i, vector.j])
                self._add_start_terms(vector, rows, own, sums)

    def _pairs(self, name: str, rows: slice) -> tuple[Int64s, Int64s, Int64s]:
        """List the entries of ∂A/∂θ among these rows of whole states: their two rows, and which θ each belongs to."""
        members = self._problem.operator.members
        sites, own = members.sites[rows].astype(np.int64), np.arange(rows.stop - rows.start)
        if name == SITE_ENERGIES:
            return own, own, sites
        later = members.offsets[np.searchsorted(members.offsets, rows.start + own, "right")] - rows.start - own - 1
        firsts = np.repeat(own, later)
        seconds = firsts + 1 + np.arange(len(firsts)) - np.repeat(np.cumsum(later) - later, later)
        return firsts, seconds, sites[firsts] * self._sites + sites[seconds]
