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

from hpc_hops.arrays import TINY, Complexes, Indices, Numbers, Reals
from hpc_hops.model.forms import Forms
from hpc_hops.solvers.batch import BATCH_SIZE
from hpc_hops.solvers.broadening import Sampling
from hpc_hops.solvers.imaginary_time.poles import Poles, lorentzian, shape_blocks
from hpc_hops.solvers.imaginary_time.state import ThermalProblem
from hpc_hops.solvers.imaginary_time.stepper import Stepper

SPANNED = 1e-4  # A direction is left out of a basis if its singular value is below this share of the largest.
FIRST_TRIALS = 32  # A basis is sought in so many random sums over the frequencies, and in more if it nearly fills them.
MOST_STEPS = 3000  # After so many steps of conjugate gradients, the residual is reported as the error.


class Lines:
    """The distinct `energies` at which a level emits on this rank, and their shapes i/(z − energy) at the `points`.

    `of_rows` has the line of each local row.
    """

    def __init__(self, energies: Complexes, states: Indices, points: Complexes) -> None:
        self.energies, where = np.unique(energies, return_inverse=True)
        self.of_rows, self._points = where[states], points
        self.adder = adder(self.of_rows, len(self.energies))

    def summed(self, strengths: Numbers, slope: bool = False) -> Complexes:
        """Sum the shapes, or their slopes by the energy, with these strengths: from lines × K to K × points."""
        total = np.zeros((strengths.shape[1], len(self._points)), complex)
        for block, shapes in shape_blocks(lorentzian, self.energies, self._points):
            total += strengths[block].T @ (-1j * shapes**2 if slope else shapes)
        return total

    def read(self, weights: Complexes) -> Complexes:
        """Sum each line's shape over the points with these weights: from points × K to lines × K."""
        blocks = shape_blocks(lorentzian, self.energies, self._points)
        return np.vstack([weights[:0], *(shapes @ weights for _, shapes in blocks)])


class GroundStateDerivatives:
    """Gives this rank's part of the derivatives of a sample, at the points of the `rule`. Collective.

    `error` is the worst error of its linear solves so far.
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
        """Return the response between each site and each of the forms' vectors, as X × J × N × points."""
        total = np.zeros((*self._forms.vectors.shape, len(self._rule.points)), complex)
        for amplitudes, lines in zip(poles.amplitudes, self._lines(poles), strict=True):
            strengths = (self._moments(amplitudes) * amplitudes[:, None]).conj()
            for sums, own in zip(total.reshape(-1, *total.shape[2:]), strengths.T, strict=True):
                sums += lines.summed(lines.adder @ self._by_site.multiply(own).T)
        return total

    def by_energies(self, shifts: Reals, poles: Poles) -> Complexes:
        """Return the derivatives of the responses by the site energies, as S × N × points."""
        forms, weights = self._forms, self._comm.allreduce(np.sum(poles.amplitudes**2, axis=1)).real
        units = (poles.amplitudes / np.sqrt(weights)[:, None]).T
        entries = self._comm.allreduce(np.array([self._by_site @ (unit[:, None] * units) for unit in units.T]))
        total = np.zeros((forms.weights.shape[1], forms.vectors.shape[2], len(self._rule.points)), complex)
        for level, lines in enumerate(self._lines(poles)):
            # The slopes of the signals by the entries of Ψ are their weights on the sites, times Ψ.
            moments = self._moments(units[:, level]).reshape(-1, *forms.vectors.shape[:2])
            slopes = np.einsum("xsij,rxi,rxj->sr", forms.weights, self._vectors.reshape(moments.shape), moments)
            self._stepper.shift_sites(shifts[None], poles.levels[level])
            total += weights[level] * self._from_higher_levels(units, level, slopes, lines)
            on_shapes, on_slopes = self._among_emitting(level, entries, weights, poles.levels)
            for other, unit in enumerate(units.T):
                strengths = weights[level] * (lines.adder @ (slopes * unit).T.conj())
                total += on_shapes[other, :, None] * lines.summed(strengths)[:, None]
                total += on_slopes[other, :, None] * lines.summed(strengths, slope=True)[:, None]
        return total

    def _among_emitting(
        self, level: int, entries: Complexes, weights: Reals, energies: Complexes
    ) -> tuple[Complexes, Complexes]:
        """Return for each emitting level and each site the factors on the shapes of the lines, and on their slopes.

        `entries` is ΨᵀP_nΨ between the levels, as levels × N × levels.
        """
        own, gaps = entries[level].T, energies[level] - energies
        # At T = 0 the populations of a degenerate level have no derivative, and are held fixed.
        beta, same = 1 / (self._problem.thermal.level_temperature or math.inf), (gaps.real == 0)[:, None]
        factors = np.where(same, -beta * own.real, (2 * own / np.where(same, 1, gaps[:, None])).conj())
        factors[level] += beta * np.einsum("l,lnl->n", weights, entries).real
        return factors, own * same

    def _from_higher_levels(self, units: Complexes, level: int, slopes: Complexes, lines: Lines) -> Complexes:
        """Return what the levels that do not emit add as they mix in."""
        bases = [self._basis(lines, lines.adder @ np.abs(own) ** 2) for own in slopes]
        shares = np.concatenate([share for _, _, share in bases])
        owners = [(signal, number) for signal, (_, _, share) in enumerate(bases) for number in range(len(share))]
        found = np.zeros((self._by_site.shape[0], len(shares)), complex)
        order = np.argsort(-shares, kind="stable")
        for batch in (order[first : first + BATCH_SIZE] for first in range(0, len(order), BATCH_SIZE)):
            full = np.resize(batch, BATCH_SIZE)
            vectors = [slopes[s] * bases[s][0][lines.of_rows, n].conj() for s, n in (owners[each] for each in full)]
            solved = self._solved_outside(units, np.stack(vectors, axis=1), shares[full])
            found[:, full] = -2 * (self._by_site @ (units[:, level, None] * solved)).conj()
        parts = np.split(found, np.cumsum([len(share) for _, _, share in bases])[:-1], axis=1)
        return np.array([part @ rest for part, (_, rest, _) in zip(parts, bases, strict=True)])

    def _basis(self, lines: Lines, squares: Reals) -> tuple[Complexes, Complexes, Reals]:
        """Factorise the shapes of lines that count with these `squares` as BC, as far as the spectrum shows them.

        Returns B, C and the singular value of each direction over the largest.
        """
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
        """Return random sums over the frequencies, as weights on the points."""
        rule, normal = self._rule, np.random.default_rng(0).normal(size=(len(self._rule.firsts), count))
        sums = np.zeros((len(rule.points), count), complex)
        for places, weights in zip(rule.indices.T, rule.weights.T, strict=True):
            sums += adder(places, len(sums)) @ (weights[:, None] * normal)
        return sums if rule.mixing is None else rule.mixing.transposed(sums.T).T

    def _moments(self, vector: Complexes) -> Complexes:
        """Return for each row the products of this vector with those of the forms, within the row's state."""
        return np.asarray(self._by_state @ (self._vectors * vector[:, None]))[self._states]

    def _lines(self, poles: Poles) -> Iterator[Lines]:
        for energies in poles.energies.reshape(len(poles.levels), len(poles.energies) // len(poles.levels)):
            yield Lines(energies, self._states, self._rule.points - self._problem.operator.origin)

    def _solved_outside(self, units: Complexes, vectors: Complexes, shares: Reals) -> Complexes:
        """Solve with A − E outside the span of the `units`, by conjugate gradients without complex conjugation.

        The `vectors` are rows × 8, and the error of each counts with its share.
        """
        comm, stepper = self._comm, self._stepper

        def projected(batch: Complexes) -> Complexes:
            batch -= units @ comm.allreduce(units.T @ batch)
            return batch

        def dots(left: Numbers, right: Numbers) -> Numbers:
            return np.asarray(comm.allreduce(np.einsum("rl,rl->l", left, right)))

        solved, directions, residuals = np.zeros_like(vectors), np.zeros_like(vectors), projected(vectors)
        before: Numbers = np.ones(BATCH_SIZE)
        for _ in range(MOST_STEPS):
            squares = dots(residuals.view(float), residuals.view(float))
            error = comm.bcast(float(np.max(shares * np.sqrt(squares[::2] + squares[1::2]))))
            if not error > self._problem.target:
                break
            preconditioned = projected(stepper.preconditioner[:, None] * residuals)
            now = dots(residuals, preconditioned)
            directions *= now / (before + TINY)
            directions += preconditioned
            images = projected(stepper.times(directions))
            steps, before = now / (dots(directions, images) + TINY), now
            solved += steps * directions
            residuals -= steps * images
        self.error = max(self.error, error if math.isfinite(error) else math.inf)
        return solved


def adder(owners: np.ndarray, count: int) -> Any:
    """Return the sparse matrix that adds each row to its owner."""
    from scipy.sparse import csc_matrix

    return csc_matrix((np.ones(len(owners)), owners, np.arange(len(owners) + 1)), (count, len(owners)))
