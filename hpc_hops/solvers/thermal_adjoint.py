"""The derivatives of emission, where a parameter moves the thermal state as well as the resolvent.

There are three methods, each explained in its file in imaginary_time/. Above T = 0, tangents.py is about twice as fast
as reverse.py for a few sites, but its cost grows with their number. At T = 0 there is ground_derivatives.py.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Generic, TypeVar

import numpy as np

from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.model.forms import Forms
from hpc_hops.model.job import DIPOLES, SITE_ENERGIES
from hpc_hops.runtime.collective import broadcast
from hpc_hops.runtime.stop import advance_to_end
from hpc_hops.solvers.adjoint import Adjoint, StartVector, Sums
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.imaginary_time.ground_derivatives import GroundStateDerivatives
from hpc_hops.solvers.imaginary_time.ground_state import GroundStateSearch
from hpc_hops.solvers.imaginary_time.propagation import Propagation
from hpc_hops.solvers.imaginary_time.reverse import Reverse, spanning
from hpc_hops.solvers.imaginary_time.state import ThermalProblem
from hpc_hops.solvers.imaginary_time.stepper import Stepper
from hpc_hops.solvers.imaginary_time.tangents import Tangents
from hpc_hops.solvers.lanczos.solutions import Blocks

FEW_SITES = 24  # Up to so many sites, a thermal state has fewer tangents than a basis of its solutions has vectors.

Method = TypeVar("Method", Tangents, Reverse)


def thermal_adjoint(problem: ThermalProblem, forms: Forms, wanted: Collection[str], memory: float) -> Adjoint:
    if not problem.thermal.temperature:
        return GroundStateAdjoint(problem, forms, wanted, memory)
    directions, kinds, sites = forms.vectors.shape
    # The reverse method needs all vectors in one batch, and CPL with magnetic dipoles has nine.
    method = ReverseAdjoint if sites > FEW_SITES and directions * kinds <= BATCH_SIZE else TangentAdjoint
    return method(problem, forms, wanted, memory)


class _WithStepper(Adjoint):
    _problem: ThermalProblem

    def __init__(self, problem: ThermalProblem, forms: Forms, wanted: Collection[str], memory: float) -> None:
        super().__init__(problem, forms, wanted, memory)
        self._stepper = Stepper(problem.operator, problem.thermal)
        self._rows = slice(0, problem.operator.local_rows)

    def destroy(self) -> None:
        super().destroy()
        self._stepper.destroy()


class GroundStateAdjoint(_WithStepper):
    def __init__(self, problem: ThermalProblem, forms: Forms, wanted: Collection[str], memory: float) -> None:
        super().__init__(problem, forms, wanted, memory)
        self._derivatives = GroundStateDerivatives(problem, forms, self._rule, self._stepper)

    @property
    def error(self) -> float:
        return self._derivatives.error

    def _add_samples(self, shifts: Reals, weights: list[float], totals: Sums) -> None:
        search = GroundStateSearch(self._problem, shifts, self._stepper)
        advance_to_end(search.advance, self._comm)
        for line, weight, state in zip(shifts, weights, search.states, strict=True):
            if DIPOLES in totals:
                totals[DIPOLES] += weight * self._derivatives.at_sites(state.emitter)
            if SITE_ENERGIES in totals:
                totals[SITE_ENERGIES] += weight * self._derivatives.by_energies(line, state.emitter)


class _Propagating(_WithStepper, Generic[Method]):
    _method: type[Method]

    def _start_vectors(self, shifts: Reals) -> list[Complexes]:
        task = Propagation(self._problem, shifts, self._stepper)
        advance_to_end(task.advance, self._comm)
        self._samples: list[Method] = []
        for line, state in zip(shifts, task.states, strict=True):
            self._samples.append(
                self._method(self._problem, self._stepper, self._forms.vectors, line, state.expectations)
            )
            self._samples[-1].propagate(self._wanted)
        return [sample.vectors for sample in self._samples]


class TangentAdjoint(_Propagating[Tangents]):
    _method = Tangents

    def _add_start_terms(self, vector: StartVector, rows: slice, solved: Complexes, sums: Sums) -> None:
        sample, x, j = self._samples[vector.sample], vector.x, vector.j
        if DIPOLES in sums:
            sums[DIPOLES][x, j] += sample.at_sites(rows, solved)
        if SITE_ENERGIES in sums:
            for i in vector.partners:
                sums[SITE_ENERGIES][x, i, j] += sample.by_energies(x, i, rows, solved)


class ReverseAdjoint(_Propagating[Reverse]):
    _method = Reverse
    _metric: tuple[Indices, Complexes] = np.zeros(0, int), np.zeros(0, complex)  # The last nodes, with their metric.

    def _contract(self, vectors: list[StartVector], blocks: Blocks, sums: Sums) -> None:
        spans = broadcast(self._comm, self._spans() if self._comm.rank == 0 else None)
        self._bases = {
            vector: (mixing, np.zeros((len(rest), self._rows.stop), complex))
            for vector, (mixing, rest) in zip(vectors, spans, strict=True)
        }
        super()._contract(vectors, blocks, sums)
        for vector, (_, rest) in zip(vectors, spans, strict=True):
            basis, partners = self._bases.pop(vector)[1], vector.partners if SITE_ENERGIES in sums else []
            if len(basis):
                at_sites, by_energies = self._samples[vector.sample].read(vector.x, basis, partners)
                if DIPOLES in sums:
                    sums[DIPOLES][vector.x, vector.j] += at_sites @ rest
                if partners:
                    sums[SITE_ENERGIES][vector.x, partners, vector.j] += by_energies @ rest

    def _add_start_terms(self, vector: StartVector, rows: slice, solved: Complexes, sums: Sums) -> None:
        """These terms need the whole of the solutions, so only their basis is collected here."""
        mixing, basis = self._bases[vector]
        basis[:, rows] = (solved @ mixing).T

    def _spans(self) -> list[tuple[Complexes, Complexes]]:
        solutions = self._solutions
        if not np.array_equal(self._metric[0], solutions.nodes):
            to_frequencies = self._rule.apply(solutions.filled(np.eye(len(solutions.nodes))))
            self._metric = solutions.nodes, to_frequencies @ to_frequencies.conj().T
        return [spanning(own, self._metric[1]) for own in solutions.coordinates]
