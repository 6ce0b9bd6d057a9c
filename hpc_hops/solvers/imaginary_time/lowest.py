"""The derivatives of the emission at T = 0, from the lowest level Ψ alone.

    ∂E/∂ε_n = ΨᵀP_nΨ,     ∂Ψ/∂ε_n = −(A − E)⁻¹ P_n Ψ away from Ψ

P_n selects the rows of site n. A signal meets ∂Ψ with one vector for each frequency. Those span few dimensions, and
A is symmetric, so a basis of them is solved for in place of the N vectors P_nΨ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Indices, Numbers, Reals
from hpc_hops.model.forms import Forms
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.imaginary_time.problem import ThermalProblem
from hpc_hops.solvers.imaginary_time.solver import MOST_VALUES
from hpc_hops.solvers.imaginary_time.state import Poles
from hpc_hops.solvers.imaginary_time.stepper import Stepper

SPANNED = 1e-4  # Of the largest singular value. A direction with a smaller one is left out.
FIRST_TRIALS = 32  # Random sums over the frequencies. They are doubled until LANES of them add nothing new.
MOST_STEPS = 3000  # Of a solve. What is then left is reported as the error.


class Lines:
    """The distinct `energies` at which a level emits on this rank, and their shapes i/(z − energy) at the `points`.

    `of_rows` has the line of each local row.
    """

    def __init__(self, energies: Complexes, states: Indices, points: Complexes) -> None:
        self.energies, where = np.unique(energies, return_inverse=True)
        self.of_rows, self._points = where[states], points
        self.adder = adder(self.of_rows, len(self.energies))

    def summed(self, strengths: Numbers, slope: bool = False) -> Complexes:
        """From lines × K to K × points. The `slope` is that by the energies."""
        total = np.zeros((strengths.shape[1], len(self._points)), complex)
        for block, shapes in self._blocks():
            total += strengths[block].T @ (-1j * shapes**2 if slope else shapes)
        return total

    def read(self, weights: Complexes) -> Complexes:
        """From points × K to lines × K."""
        return np.vstack([weights[:0], *(shapes @ weights for _, shapes in self._blocks())])

    def _blocks(self) -> Iterator[tuple[slice, Complexes]]:
        each = MOST_VALUES // len(self._points) + 1
        for block in (slice(first, first + each) for first in range(0, len(self.energies), each)):
            yield block, 1j / (self._points - self.energies[block, None] + TINY * 1j)


class Lowest:
    """This rank's part of what the samples of one problem give at the points of the `rule`. Collective.

    `error` is the worst of its solves so far.
    """

    def __init__(self, problem: ThermalProblem, forms: Forms, rule: Sampling, stepper: Stepper) -> None:
        members, sites = problem.operator.members, forms.vectors.shape[2]
        self._problem, self._forms, self._rule, self._stepper = problem, forms, rule, stepper
        self._comm, self._sites, self._states = problem.operator.comm, members.sites, members.states()
        self._by_site, self._by_state = adder(members.sites, sites), adder(self._states, len(members.keys))
        self._vectors = forms.vectors.reshape(-1, sites).T[members.sites]
        self._trials = self._random_sums(FIRST_TRIALS)
        self.error = 0.0

    def at_sites(self, poles: Poles) -> Complexes:
        """The response between each site and each of the forms' vectors, as X × J × N × points."""
        assert poles.amplitudes is not None
        total = np.zeros((*self._forms.vectors.shape, len(self._rule.points)), complex)
        for amplitudes, lines in zip(poles.amplitudes, self._lines(poles), strict=True):
            strengths = (self._met(amplitudes) * amplitudes[:, None]).conj()
            for sums, own in zip(total.reshape(-1, *total.shape[2:]), strengths.T, strict=True):
                sums += lines.summed(lines.adder @ self._by_site.multiply(own).T)
        return total

    def by_energies(self, shifts: Reals, poles: Poles) -> Complexes:
        """The derivatives of the responses by the site energies, as S × N × points."""
        assert poles.amplitudes is not None and poles.levels is not None
        forms, weights = self._forms, self._comm.allreduce(np.sum(poles.amplitudes**2, axis=1)).real
        units = (poles.amplitudes / np.sqrt(weights)[:, None]).T
        entries = self._comm.allreduce(np.array([self._by_site @ (unit[:, None] * units) for unit in units.T]))
        total = np.zeros((forms.weights.shape[1], forms.vectors.shape[2], len(self._rule.points)), complex)
        for level, lines in enumerate(self._lines(poles)):
            # The signals' weights on the sites, times Ψ.
            met = self._met(units[:, level]).reshape(-1, *forms.vectors.shape[:2])
            pulls = np.einsum("xsij,rxi,rxj->sr", forms.weights, self._vectors.reshape(met.shape), met)
            self._stepper.shift_sites(shifts[None], poles.levels[level])
            total += weights[level] * self._from_above(units, level, pulls, lines)
            pairs = zip(*self._among(level, entries, weights, poles.levels), strict=True)
            for unit, factors in zip(units.T, pairs, strict=True):
                strengths = lines.adder @ (pulls * unit).T.conj()
                for slope, factor in enumerate(factors):
                    total += weights[level] * factor[:, None] * lines.summed(strengths, bool(slope))[:, None]
        return total

    def _among(
        self, level: int, entries: Complexes, weights: Reals, energies: Complexes
    ) -> tuple[Complexes, Complexes]:
        """For each level that emits and each site: the factors on the shapes of their common lines, and on the slopes.

        `entries` is ΨᵀP_nΨ between the levels, as levels × N × levels.
        """
        own, gaps = entries[level].T, energies[level] - energies
        # At T = 0 the populations of a degenerate level have no derivative, and are held fixed.
        beta, same = 1 / (self._problem.thermal.level_temperature or math.inf), (gaps.real == 0)[:, None]
        factors = np.where(same, -beta * own.real, (2 * own / np.where(same, 1, gaps[:, None])).conj())
        factors[level] += beta * np.einsum("l,lnl->n", weights, entries).real
        return factors, own * same

    def _from_above(self, units: Complexes, level: int, pulls: Complexes, lines: Lines) -> Complexes:
        """What the levels that do not emit add as they mix in."""
        bases = [self._basis(lines, lines.adder @ np.abs(pull) ** 2) for pull in pulls]
        shares = np.concatenate([share for _, _, share in bases])
        owners = [(signal, number) for signal, (_, _, share) in enumerate(bases) for number in range(len(share))]
        found = np.zeros((self._by_site.shape[0], len(shares)), complex)
        order = np.argsort(-shares, kind="stable")
        for batch in (order[first : first + BATCH_SIZE] for first in range(0, len(order), BATCH_SIZE)):
            lanes = np.resize(batch, BATCH_SIZE)
            vectors = [pulls[s] * bases[s][0][lines.of_rows, n].conj() for s, n in (owners[lane] for lane in lanes)]
            solved, error = away_from(units, np.stack(vectors, axis=1), shares[lanes], self._problem, self._stepper)
            found[:, lanes] = -2 * (self._by_site @ (units[:, level, None] * solved)).conj()
            self.error = max(self.error, error)
        parts = np.split(found, np.cumsum([len(share) for _, _, share in bases])[:-1], axis=1)
        return np.array([part @ rest for part, (_, rest, _) in zip(parts, bases, strict=True)])

    def _basis(self, lines: Lines, squares: Reals) -> tuple[Complexes, Complexes, Reals]:
        """B and C with shapes ≈ BC as far as the spectrum shows it, for lines that count with these `squares`; and
        each direction's singular value over the largest."""
        while True:
            tried, count = lines.read(self._trials), self._trials.shape[1]
            gram = self._comm.allreduce(tried.conj().T * squares @ tried)
            sizes, axes = self._comm.bcast(np.linalg.eigh(gram))
            kept = sizes > SPANNED**2 * sizes[-1] + TINY
            if kept.sum() + BATCH_SIZE <= count or count >= len(self._rule.firsts):
                break
            self._trials = self._random_sums(2 * count)
        basis = tried @ (axes[:, kept] / np.sqrt(sizes[kept]))
        rest = self._comm.allreduce(lines.summed(basis.conj() * squares[:, None]))
        return basis, rest, np.sqrt(sizes[kept] / (sizes[-1] + TINY))

    def _random_sums(self, count: int) -> Complexes:
        """Of the frequencies, as weights on the points."""
        rule, normal = self._rule, np.random.default_rng(0).normal(size=(len(self._rule.firsts), count))
        sums = np.zeros((len(rule.points), count), complex)
        for places, weights in zip(rule.indices.T, rule.weights.T, strict=True):
            sums += adder(places, len(sums)) @ (weights[:, None] * normal)
        return sums if rule.mixing is None else rule.mixing.transposed(sums.T).T

    def _met(self, vector: Complexes) -> Complexes:
        """For each row, the products with the forms' vectors within its state."""
        return np.asarray(self._by_state @ (self._vectors * vector[:, None]))[self._states]

    def _lines(self, poles: Poles) -> Iterator[Lines]:
        assert poles.levels is not None
        for energies in poles.energies.reshape(len(poles.levels), len(poles.energies) // len(poles.levels)):
            yield Lines(energies, self._states, self._rule.points - self._problem.operator.origin)


def away_from(
    units: Complexes, vectors: Complexes, shares: Reals, problem: ThermalProblem, stepper: Stepper
) -> tuple[Complexes, float]:
    """Solve with the stepper's matrix outside the span of the `units`, by conjugate gradients without conjugation.

    The `vectors` are rows × LANES, and the error of each counts with its share. Returns the worst too. Collective.
    """
    comm = problem.operator.comm

    def reduced(values: Numbers) -> Numbers:
        if comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def outside(lanes: Complexes) -> Complexes:
        lanes -= units @ reduced(units.T @ lanes)
        return lanes

    def dots(left: Numbers, right: Numbers) -> Numbers:
        return reduced(np.einsum("rl,rl->l", left, right))

    solved, residuals, paces = np.zeros_like(vectors), outside(vectors), stepper.paces[:, None]
    before: Numbers = np.ones(BATCH_SIZE)
    directions, error = np.zeros_like(vectors), math.inf
    for _ in range(MOST_STEPS):
        squares = dots(residuals.view(float), residuals.view(float))
        error = comm.bcast(float(np.max(shares * np.sqrt(squares[::2] + squares[1::2]))))
        if not error > problem.target:
            break
        paced = outside(paces * residuals)
        now = dots(residuals, paced)
        directions *= now / (before + TINY)
        directions += paced
        images = outside(stepper.times(directions))
        steps, before = now / (dots(directions, images) + TINY), now
        solved += steps * directions
        residuals -= steps * images
    return solved, error if math.isfinite(error) else math.inf


def adder(owners: np.ndarray, count: int) -> Any:
    """The sparse matrix that adds each row to its owner."""
    from scipy.sparse import csc_matrix

    return csc_matrix((np.ones(len(owners)), owners, np.arange(len(owners) + 1)), (count, len(owners)))
