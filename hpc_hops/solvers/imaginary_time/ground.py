"""Equilibrium at T = 0: the lowest eigenvector Ψ of A, whose own entries are the amplitudes of the emission.

    e(t) = exp(−iEt) conj Σ_k (Σ_n μ_n Ψ_nk)² exp(−k·w t) / ΨᵀΨ

The fit gives E an imaginary part, which makes up for the fit's error in the sum. The hierarchy needs no partners, and
no solver follows. Several lanes relax from the lowest excitons, and the lowest level is taken from their span: it may
be degenerate, or have another symmetry than the lowest exciton. The levels in that span have Boltzmann's weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import TINY, Complexes, Reals
from hpc_hops.hierarchy.rows import total_rates
from hpc_hops.hierarchy.thermal import DEGENERATE, Thermal
from hpc_hops.runtime.collective import broadcast
from hpc_hops.runtime.slab import Arrays, Saved, Slab
from hpc_hops.runtime.stop import deadline
from hpc_hops.runtime.task import UNFINISHED
from hpc_hops.solvers.batch import BATCH_SIZE, pack_batch, unpack_batch
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.sensitivity import occupations, prominence, weigh_rows
from hpc_hops.solvers.imaginary_time.state import FINER, Poles, State, accuracy_of, populations_from
from hpc_hops.solvers.imaginary_time.stepper import Stepper

# The first look comes after so many times the life of the slowest quantum, and each later one so many times later.
# From then on, what is still to change is less than what has changed since the last look.
FIRST_LOOK, LATER = 2.0, 1.5
MOST_LOOKS = 14  # Then the change is reported as the error.
COLLAPSED = 1e-3  # A lane that adds less to the span of the others holds only what is left of its relaxation.
SETTLED = 0.25  # Of the solver's tolerance: the change between two looks at which the state is taken.
FINEST_CHANGE = 1e-11  # No smaller one survives the rounding.
SPLITTING = 1e-12  # Of the energies. Without it, LAPACK may give the same vector twice for a degenerate level.
NEGLIGIBLE = 1e-16  # A level with a smaller weight does not emit.
EMPTY = 1e-3  # A level with a smaller weight is too empty for a change of the spectrum to show that it is sinking.


@dataclass(frozen=True, eq=False)
class Sight:
    """What one look has shown: the `strengths` of the signals in each local state, the emitting `energy`, and the
    `gap` to the first level that is empty."""

    strengths: Complexes
    energy: complex
    gap: float


def pace_of(thermal: Thermal) -> float:
    """An energy above which rows need not relax at their own speed: about that which the excitation alone can have."""
    spread = np.abs(thermal.guide - np.diag(thermal.guide).min() * np.eye(len(thermal.guide))).sum(axis=1).max()
    return float(spread + np.abs(thermal.reorganizations).max() + 1 / thermal.length)


class Relaxing:
    """A task like `Cooling`, for T = 0. Its stepper has the pace of `pace_of`."""

    def __init__(self, problem: ThermalProblem, shifts: Reals, stepper: Stepper) -> None:
        self._problem, self._thermal, self._shifts, self._stepper = problem, problem.thermal, shifts, stepper
        operator, model = problem.operator, problem.thermal.model
        self.vectors = min(model.sites, BATCH_SIZE)
        self._rates = total_rates(operator.members.keys, model.rates)
        slowest = min(operator.comm.allgather(self._rates.imag[self._rates != 0].min(initial=pace_of(self._thermal))))
        self._first_look = FIRST_LOOK / slowest
        self._finished: list[State] = []
        self._seen: list[Sight] = []
        self._looks, self._running = 0, False

    @property
    def states(self) -> list[State]:
        return self._finished if len(self._finished) == len(self._shifts) else []

    def advance(self, seconds: float) -> float:
        late, stepper, comm = deadline(seconds), self._stepper, self._problem.operator.comm
        while not self.states:
            shifts = self._shifts[len(self._finished) :][: BATCH_SIZE // self.vectors]
            moves = np.repeat(shifts, self.vectors, axis=0)[np.arange(BATCH_SIZE) % (len(shifts) * self.vectors)]
            if not self._running:
                stepper.start(broadcast(comm, np.vstack([self._excitons(line) for line in shifts])))
                self._looks, self._seen, self._running = 0, [], True
            stepper.shift_sites(moves)
            lanes, images = unpack_batch(stepper.state), stepper.product()
            if stepper.time == self._first_look * LATER**self._looks:
                self._look(lanes, images, shifts)
                continue
            energies, squares = comm.allreduce(np.array([np.sum(lanes * each, axis=1) for each in (images, lanes)]))
            stepper.shift_sites(moves, energies / squares)
            stepper.advance(self._first_look * LATER**self._looks, accuracy_of(self._problem))
            if comm.bcast(late()):
                return min(stepper.time / self._first_look / LATER ** (self._looks + 2), UNFINISHED)
        return 1.0

    def save(self) -> Arrays:
        """Of a single sample. What was last seen of each state lies in its first row."""
        stepper, operator = self._stepper, self._problem.operator
        arrays: dict[str, np.ndarray | Slab] = {
            "imaginary_time/counts": np.array(
                [self._looks, self._running or bool(self.states), stepper.time, stepper.step]
            ),
            "imaginary_time/state": Slab(stepper.state, operator.first_row, operator.rows),
        }
        for sight in self._seen:
            strengths = np.zeros((operator.local_rows, len(sight.strengths)), complex)
            strengths[operator.members.offsets[:-1]] = sight.strengths.T
            arrays["imaginary_time/strengths"] = Slab(strengths, operator.first_row, operator.rows)
            arrays["imaginary_time/energy"] = np.array([sight.energy, sight.gap])
        return arrays

    def restore(self, saved: Saved) -> None:
        """A task that was done takes its last look again."""
        stepper, operator = self._stepper, self._problem.operator
        rows = operator.first_row, operator.first_row + operator.local_rows
        looks, running, stepper.time, stepper.step = saved.read("imaginary_time/counts").tolist()
        self._looks, self._running = int(looks), bool(running)
        stepper.state[:] = saved.read("imaginary_time/state", *rows)
        if "imaginary_time/energy" in saved:
            strengths = saved.read("imaginary_time/strengths", *rows)[operator.members.offsets[:-1]].T
            energy, gap = saved.read("imaginary_time/energy")
            self._seen = [Sight(strengths, complex(energy), float(gap.real))]

    def _excitons(self, shifts: Reals) -> Reals:
        """The lowest, and in the last lane all the others."""
        states = self._thermal.excitons(shifts)[1].T
        rest = states[self.vectors - 1 :]
        return np.vstack([states[: self.vectors - 1], rest.sum(axis=0) / math.sqrt(len(rest))])

    def _look(self, lanes: Complexes, images: Complexes, shifts: Reals) -> None:
        problem, parts = self._problem, (slice(n * self.vectors, (n + 1) * self.vectors) for n in range(len(shifts)))
        found = (self._lowest(lanes[own], images[own], line) for own, line in zip(parts, shifts, strict=True))
        states, sights, onward = zip(*found, strict=True)
        changes = [self._change(*pair) for pair in zip(sights, self._seen, strict=False)]
        wanted = max(SETTLED * problem.target * FINER ** (len(problem.readout.names) > 1), FINEST_CHANGE)
        if problem.operator.comm.bcast(max(changes, default=math.inf) <= wanted or self._looks >= MOST_LOOKS):
            self._finished += [
                replace(state, errors=(change + state.errors[0], 0.0))
                for state, change in zip(states, changes, strict=True)
            ]
            self._running = False
        else:
            self._looks, self._seen = self._looks + 1, list(sights)
            self._stepper.state[:] = pack_batch(np.vstack(onward))

    def _change(self, now: Sight, before: Sight) -> float:
        """Relative to the fluorescence in the job's range. It is 1 while a sinking level might pass the lowest."""
        lead, comm = self._problem.readout.lead, self._problem.operator.comm
        factors = prominence(self._problem, now.energy.real, np.abs(now.strengths[lead]))
        sums = np.abs(now.strengths - before.strengths)[lead] @ factors, now.strengths[lead].sum().real
        moved, area = comm.allreduce(np.array(sums))
        sinking = not self._thermal.sampled and 2 * now.gap < before.gap < math.inf
        return float(moved / (abs(area) + TINY) + abs(now.energy - before.energy) * self._thermal.length + sinking)

    def _lowest(self, lanes: Complexes, images: Complexes, shifts: Reals) -> tuple[State, Sight, Complexes]:
        """In the span of these lanes. Of its errors, only that of levels which the lanes cannot hold is known yet.

        The last value is the lanes from which to go on. They have the same span, but the first of them are the levels
        that emit. In a mixture, two close levels would settle only over the inverse of their gap.
        """
        problem, thermal, comm = self._problem, self._thermal, self._problem.operator.comm
        grams = comm.allreduce(np.array([lanes.conj() @ lanes.T, lanes @ lanes.T, lanes @ images.T]))
        energies, mixing = comm.bcast(_levels(*grams) if comm.rank == 0 else None)
        vectors = mixing @ lanes
        levels = self._with_degeneracies(energies.real, vectors, shifts)
        weights = occupations(levels, thermal.level_temperature)
        emitting = np.flatnonzero(weights > NEGLIGIBLE)
        terms = np.array([weights[level] * self._terms(vectors[level]) for level in emitting])
        strengths = terms.sum(axis=2).conj()
        reach, areas = comm.allreduce(np.array([np.abs(terms).sum(axis=(0, 2, 3)), strengths.sum(axis=(0, 2)).real]))
        places = (energies[emitting, None] - 1j * self._rates.conj()).ravel()
        amplitudes = np.sqrt(weights[emitting, None]) * vectors[emitting]
        poles = Poles(np.hstack(list(strengths)), places, amplitudes, levels[emitting] + 1j * energies[emitting].imag)
        equilibrium = np.append(areas[problem.readout.lead], populations_from(weights @ vectors**2, problem).real)
        gap = float(levels[weights < EMPTY].min(initial=math.inf) - levels.min())
        missed = weights[-1] * (thermal.model.sites - len(levels)) * (len(levels) == self.vectors)
        weigh = partial(
            weigh_rows, problem, self._stepper, shifts, vectors, levels, equilibrium, FIRST_LOOK / self._first_look
        )
        state = State(poles, equilibrium, (missed, 0.0), reach, weigh, gap)
        lengths = np.sqrt(comm.allreduce(np.sum(np.abs(vectors[emitting]) ** 2, axis=1)))
        lanes = np.vstack([vectors[emitting] / lengths[:, None], np.delete(lanes, _pivots(mixing[emitting]), axis=0)])
        return state, Sight(strengths.sum(axis=0), complex(weights @ energies), gap), lanes

    def _with_degeneracies(self, energies: Reals, vectors: Complexes, shifts: Reals) -> Reals:
        """The rows break a symmetry slightly, and so split a degenerate level. Levels get their mean energy back if
        they come from excitons of one energy, and are split by less than the spectrum could show."""
        thermal, operator = self._thermal, self._problem.operator
        close = np.abs(np.subtract.outer(energies, energies)) < self._problem.spectrum.tolerance / thermal.length
        if close.sum() == len(energies):
            return energies
        bare = np.zeros((len(vectors), thermal.model.sites), complex)
        if operator.ground.stop:
            bare[:] = vectors[:, operator.ground]
        levels, states = thermal.excitons(shifts, now=True)
        origins = levels[np.abs(operator.comm.allreduce(bare) @ states).argmax(axis=1)]
        same = close & (np.abs(np.subtract.outer(origins, origins)) < DEGENERATE * thermal.model.scale)
        means = np.array([energies[members].mean() for members in same])
        return np.asarray(operator.comm.bcast(means))

    def _terms(self, vector: Complexes) -> Complexes:
        """The products of its amplitudes on the probes and on the start vectors, as S × K × local states."""
        readout, members = self._problem.readout, self._problem.operator.members
        probes, starts = (each[..., members.sites] * vector for each in (readout.probes, readout.starts))
        if len(members):
            probes, starts = (np.add.reduceat(each, members.offsets[:-1], axis=-1) for each in (probes, starts))
        return np.asarray(probes * starts)


def _pivots(mixing: Complexes) -> list[int]:
    """For each combination of the lanes, the one whose place it can take. This is Gauss's elimination."""
    left, pivots = mixing.copy(), []
    for line in left:
        pivots.append(pivot := int(np.abs(line).argmax()))
        left -= np.outer(left[:, pivot], line / line[pivot])
    return pivots


def _levels(hermitian: Complexes, bilinear: Complexes, energies: Complexes) -> tuple[Complexes, Complexes]:
    """The levels in a span, from its three tables of products, and the combinations that have ΨᵀΨ = 1."""
    basis = np.zeros((len(hermitian), 0), complex)
    for lane in np.eye(len(hermitian)):  # By Gram and Schmidt, so that no lane that is left out spoils the first ones.
        rest = lane - basis @ (basis.conj().T @ hermitian @ lane)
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
