"""The state at T = 0: the lowest eigenvector Ψ of A, whose own entries are the amplitudes of the emission.

    e(t) = exp(−iEt) conj Σ_k (Σ_n μ_n Ψ_nk)² exp(−k·w t) / ΨᵀΨ

The fit of the bath gives E an imaginary part, which makes up for the fit's error in the sum.

The method is a subspace iteration. Up to eight vectors relax in imaginary time from the lowest excitons, and at each
*check* the levels are taken from their span. The lowest may be degenerate, or have another symmetry than the lowest
exciton. The levels have Boltzmann's weights at the level temperature.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.hierarchy.rows import total_rates
from hpc_hops.hierarchy.thermal import DEGENERATE
from hpc_hops.runtime.collective import broadcast
from hpc_hops.runtime.stop import deadline
from hpc_hops.runtime.task import UNFINISHED, Arrays, Saved, Slab
from hpc_hops.solvers.batch import BATCH_SIZE, pack_batch, unpack_batch
from hpc_hops.solvers.imaginary_time.ground_weights import occupations, prominence, weigh_rows
from hpc_hops.solvers.imaginary_time.poles import Poles
from hpc_hops.solvers.imaginary_time.state import FINER, State, ThermalProblem
from hpc_hops.solvers.imaginary_time.stepper import Stepper

FIRST_CHECK = 2.0  # The first check comes after so many times the life of the slowest quantum.
LATER = 1.5  # Each check is so many times later than the last. What is still to change is then less than what just has.
MOST_CHECKS = 14  # After so many checks the last change is reported as the error.
COLLAPSED = 1e-3  # A vector that adds less than this to the span of the others holds only leftovers of its relaxation.
CONVERGED = 0.25  # The state is accepted when it changes between two checks by this share of the solver's tolerance.
FINEST_CHANGE = 1e-11  # No smaller change survives the rounding.
SPLITTING = 1e-12  # Levels are split by this share, or LAPACK may give the same vector twice for a degenerate one.
NEGLIGIBLE = 1e-16  # A level with a smaller weight does not emit.
EMPTY = 1e-3  # A level with a smaller weight is too empty for a change of the spectrum to show that it is sinking.


@dataclass(frozen=True, eq=False)
class Check:
    """The `strengths` of the signals in each local state, the emitting `energy`, and the `gap` to the empty levels."""

    strengths: Complexes
    energy: complex
    gap: float


class GroundStateSearch:
    """A task with the interface of `Propagation`, for T = 0. As many samples as fit share one batch."""

    def __init__(self, problem: ThermalProblem, shifts: Reals, stepper: Stepper) -> None:
        self._problem, self._thermal, self._shifts, self._stepper = problem, problem.thermal, shifts, stepper
        operator, model = problem.operator, problem.thermal.model
        self.vectors = min(model.sites, BATCH_SIZE)
        self._rates = total_rates(operator.members.keys, model.rates)
        least = self._rates.imag[self._rates != 0].min(initial=problem.thermal.exciton_range)
        self._least_quantum = min(operator.comm.allgather(least))
        self._finished: list[State[Poles]] = []
        self._last: list[Check] = []
        self._checks, self._running = 0, False

    @property
    def states(self) -> list[State[Poles]]:
        return self._finished if len(self._finished) == len(self._shifts) else []

    def advance(self, seconds: float) -> float:
        is_late, stepper, comm = deadline(seconds), self._stepper, self._problem.operator.comm
        while not self.states:
            samples = self._shifts[len(self._finished) :][: BATCH_SIZE // self.vectors]
            shifts = np.repeat(samples, self.vectors, axis=0)[np.arange(BATCH_SIZE) % (len(samples) * self.vectors)]
            if not self._running:
                stepper.start(broadcast(comm, np.vstack([self._excitons(line) for line in samples])))
                self._checks, self._last, self._running = 0, [], True
            stepper.shift_sites(shifts)
            vectors = unpack_batch(stepper.state)
            images = stepper.times(vectors.T).T
            next_check = FIRST_CHECK / self._least_quantum * LATER**self._checks
            if stepper.time == next_check:
                self._check(vectors, images, samples)
                continue
            # Each vector relaxes under A less its own Rayleigh quotient.
            energies, squares = comm.allreduce(np.array([np.sum(vectors * each, axis=1) for each in (images, vectors)]))
            stepper.shift_sites(shifts, energies / squares)
            stepper.advance(next_check, self._problem.accuracy)
            if comm.bcast(is_late()):
                return min(stepper.time / next_check / LATER**2, UNFINISHED)
        return 1.0

    def save(self) -> Arrays:
        """Save a single sample. The last strengths of each state are stored in its first row."""
        stepper, operator = self._stepper, self._problem.operator
        counts = [self._checks, self._running or bool(self.states), stepper.time, stepper.step]
        arrays: dict[str, np.ndarray | Slab] = {
            "imaginary_time/counts": np.array(counts),
            "imaginary_time/state": Slab(stepper.state, operator.first_row, operator.rows),
        }
        for check in self._last:
            strengths = np.zeros((operator.local_rows, len(check.strengths)), complex)
            strengths[operator.members.offsets[:-1]] = check.strengths.T
            arrays["imaginary_time/strengths"] = Slab(strengths, operator.first_row, operator.rows)
            arrays["imaginary_time/energy"] = np.array([check.energy, check.gap])
        return arrays

    def restore(self, saved: Saved) -> None:
        """A task that was done makes its last check again."""
        stepper, operator = self._stepper, self._problem.operator
        rows = operator.first_row, operator.first_row + operator.local_rows
        checks, running, stepper.time, stepper.step = saved.read("imaginary_time/counts").tolist()
        self._checks, self._running = int(checks), bool(running)
        stepper.state[:] = saved.read("imaginary_time/state", *rows)
        if "imaginary_time/energy" in saved:
            strengths = saved.read("imaginary_time/strengths", *rows)[operator.members.offsets[:-1]].T
            energy, gap = saved.read("imaginary_time/energy")
            self._last = [Check(strengths, complex(energy), float(gap.real))]

    def _excitons(self, shifts: Reals) -> Reals:
        """Return the lowest excitons, and as the last vector the sum of all the others."""
        states = self._thermal.excitons(shifts)[1].T
        rest = states[self.vectors - 1 :]
        return np.vstack([states[: self.vectors - 1], rest.sum(axis=0) / math.sqrt(len(rest))])

    def _check(self, vectors: Complexes, images: Complexes, samples: Reals) -> None:
        problem, shape = self._problem, (len(samples), self.vectors, vectors.shape[1])
        used = (each[: len(samples) * self.vectors].reshape(shape) for each in (vectors, images))
        states, checks, onward = zip(*map(self._diagonalised, *used, samples), strict=True)
        changes = [self._change(*pair) for pair in zip(checks, self._last, strict=False)]
        wanted = max(CONVERGED * problem.target * (FINER if len(problem.readout.names) > 1 else 1), FINEST_CHANGE)
        if problem.operator.comm.bcast(max(changes, default=math.inf) <= wanted or self._checks >= MOST_CHECKS):
            for state, change in zip(states, changes, strict=True):
                self._finished.append(replace(state, error=state.error + change))
            self._running = False
        else:
            self._checks, self._last = self._checks + 1, list(checks)
            self._stepper.state[:] = pack_batch(np.vstack(onward))

    def _change(self, now: Check, before: Check) -> float:
        """Return the change relative to the fluorescence in range, plus 1 if a sinking level might pass the lowest."""
        lead, comm = self._problem.readout.lead, self._problem.operator.comm
        factors = prominence(self._problem, now.energy.real, np.abs(now.strengths[lead]))
        sums = np.abs(now.strengths - before.strengths)[lead] @ factors, now.strengths[lead].sum().real
        moved, area = comm.allreduce(np.array(sums))
        sinking = not self._thermal.sampled and 2 * now.gap < before.gap < math.inf
        return float(moved / (abs(area) + TINY) + abs(now.energy - before.energy) * self._thermal.duration + sinking)

    def _diagonalised(self, span: Complexes, images: Complexes, shifts: Reals) -> tuple[State[Poles], Check, Complexes]:
        """Find the state in this span. Its error is so far only that of the levels for which the span has no room.

        The last value is the vectors from which to go on. They have the same span, but begin with the levels that
        emit, because a mixture of two close levels would take the inverse of their gap to separate.
        """
        problem, thermal, comm = self._problem, self._thermal, self._problem.operator.comm
        grams = comm.allreduce(np.array([span.conj() @ span.T, span @ span.T, span @ images.T]))
        energies, mixing = comm.bcast(_ritz_pairs(*grams) if comm.rank == 0 else None)
        vectors = mixing @ span
        levels = self._with_degeneracies(energies.real, vectors, shifts)
        weights = occupations(levels, thermal.level_temperature)
        emitting = np.flatnonzero(weights > NEGLIGIBLE)
        terms = np.array([weights[level] * self._terms(vectors[level]) for level in emitting])
        strengths = terms.sum(axis=2).conj()
        bounds, areas = comm.allreduce(np.array([np.abs(terms).sum(axis=(0, 2, 3)), strengths.sum(axis=(0, 2)).real]))
        places = (energies[emitting, None] - 1j * self._rates.conj()).ravel()
        amplitudes = np.sqrt(weights[emitting, None]) * vectors[emitting]
        poles = Poles(np.hstack(list(strengths)), places, amplitudes, levels[emitting] + 1j * energies[emitting].imag)
        expectations = np.append(areas[problem.readout.lead], problem.summed_by_site(weights @ vectors**2).real)
        gap = float(levels[weights < EMPTY].min(initial=math.inf) - levels.min())
        missed = weights[-1] * (thermal.model.sites - len(levels)) if len(levels) == self.vectors else 0.0
        weigh = partial(weigh_rows, problem, self._stepper, shifts, vectors, levels, expectations, self._least_quantum)
        state = State(poles, expectations, missed, bounds, weigh, gap=gap)

        lengths = np.sqrt(comm.allreduce(np.sum(np.abs(vectors[emitting]) ** 2, axis=1)))
        onward = np.vstack([vectors[emitting] / lengths[:, None], np.delete(span, _pivots(mixing[emitting]), axis=0)])
        return state, Check(strengths.sum(axis=0), complex(weights @ energies), gap), onward

    def _with_degeneracies(self, energies: Reals, vectors: Complexes, shifts: Reals) -> Reals:
        """The rows break a symmetry slightly, and so split a degenerate level. Levels get their mean energy back if
        they come from excitons of one energy, and are split by less than the spectrum could show."""
        thermal, operator = self._thermal, self._problem.operator
        close = np.abs(np.subtract.outer(energies, energies)) < self._problem.spectrum.tolerance / thermal.duration
        if close.sum() == len(energies):
            return energies
        bare = np.zeros((len(vectors), thermal.model.sites), complex)
        if operator.vacuum_rows.stop:
            bare[:] = vectors[:, operator.vacuum_rows]
        levels, states = thermal.excitons(shifts, current=True)
        origins = levels[np.abs(operator.comm.allreduce(bare) @ states).argmax(axis=1)]
        same = close & (np.abs(np.subtract.outer(origins, origins)) < DEGENERATE * thermal.model.scale)
        means = np.array([energies[members].mean() for members in same])
        return np.asarray(operator.comm.bcast(means))

    def _terms(self, vector: Complexes) -> Complexes:
        """Return the products of its amplitudes on the probes and on the start vectors, as S × K × local states."""
        readout, members = self._problem.readout, self._problem.operator.members
        probes = members.summed_by_state(readout.probes[..., members.sites] * vector)
        return np.asarray(probes * members.summed_by_state(readout.starts[:, members.sites] * vector))


def _pivots(mixing: Complexes) -> list[int]:
    """Find for each combination of some vectors the one whose place it can take, by Gaussian elimination."""
    left, pivots = mixing.copy(), []
    for line in left:
        pivots.append(pivot := int(np.abs(line).argmax()))
        left -= np.outer(left[:, pivot], line / line[pivot])
    return pivots


def _ritz_pairs(hermitian: Complexes, bilinear: Complexes, energies: Complexes) -> tuple[Complexes, Complexes]:
    """From VᴴV, VᵀV and VᵀAV, return the levels in the span of V and the combinations that have ΨᵀΨ = 1."""
    basis = np.zeros((len(hermitian), 0), complex)
    for unit in np.eye(len(hermitian)):  # By Gram-Schmidt, so that no vector that is left out spoils the first ones.
        rest = unit - basis @ (basis.conj().T @ hermitian @ unit)
        if (square := (rest.conj() @ hermitian @ rest).real) > COLLAPSED**2:
            basis = np.column_stack([basis, rest / math.sqrt(square)])
    overlaps = basis.T @ bilinear @ basis
    projected = basis.T @ energies @ basis
    projected += SPLITTING * np.abs(projected).max() * np.diag(np.arange(len(projected)))
    levels, vectors = np.linalg.eig(np.linalg.solve(overlaps, projected))
    order = np.argsort(levels.real)
    vectors = vectors[:, order].T
    # The eigenvectors of a degenerate level come in any mixture.
    for index, vector in enumerate(vectors):
        vector -= (vectors[:index] @ overlaps @ vector) @ vectors[:index]
        vector /= np.sqrt(vector @ overlaps @ vector)
    return np.asarray(levels[order], complex), vectors @ basis.T
