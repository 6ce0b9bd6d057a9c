"""The search for exponents: they are added one at a time, and after each all move to the nearest minimum of a cost.

The cost is ln(misfit) + load_weight · ln(load) + overload. The *load* says what the exponents cost in the hierarchy.
With Γ the resolution of the spectrum, it is the sum of

- |p| / (|w| + Γ)², about the mean number of quanta, so that large prefactors which cancel must earn their place;
- (Im √p)² / (Γ Re w), the fastest growth that an exponent can cause in any truncation of the hierarchy, over Γ.

The *overload* is the square of the load in units of a few times what a bath of this strength must have. Past that, one
more exponent is cheaper than a deeper hierarchy.

The prefactors follow from the rates by ridge regression (variable projection), in which the load is a quadratic penalty
that is renewed at each step. The rates take Levenberg-Marquardt steps within the bounds of the constraint.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpc_hops.arrays import SMALL, Complexes, Reals
from hpc_hops.bath.fit.constraint import FASTEST, Constraint
from hpc_hops.bath.fit.misfit import NUDGE, Misfit
from hpc_hops.model.exponents import NONE, Exponents, joined
from hpc_hops.numerics.least_squares import LevenbergMarquardt, LinearProblem, LinearSolution

LOAD_WEIGHT = 0.7  # The rows grow as a high power of the load, so it counts nearly as much as the misfit.
BEARABLE = 3.0  # The overload is 1 when the load is so many times the depth that the bath needs anyway.
SLOWEST = 0.01  # This share of the resolution keeps the growth of an undamped exponent finite.
LEAST_LOAD = 1e-9  # Each term counts for at least this share of the load, so that a prefactor can leave zero.
FIRST_PENALTY = 10  # Before any load is known, a quantum costs as much as the expected misfit over this.
MOST_STEPS = 60  # One descent takes no more, since the next term brings another.
SETTLED = 0.005  # Two steps in a row that lower the cost, a logarithm, by less than this end a descent.
PROGRESS = 0.9  # A longer fit counts as better only if its error falls by this factor.
SAMPLES_PER_EXPONENT = 3  # With fewer samples for each term, a fit would follow them and not the bath.
DEPENDENT = 1e-8  # A seed or a term that adds less than this share of its column counts as present already.
FINEST_COMB = 400  # The finest comb of seeds has teeth of this part of its range, which bounds their number.


@dataclass(frozen=True, eq=False)
class Candidate:
    """Independent `terms`, whose prefactors are the best `solution` at their rates under these `penalties`.

    The penalties are the weights of (Re p)² and (Im p)² for each unit of either part of the load: 2 × 2 × terms.
    """

    terms: Exponents
    solution: LinearSolution
    penalties: Reals
    load: float
    cost: float

    @property
    def residuals(self) -> Reals:
        return self.solution.residuals

    @property
    def misfit(self) -> float:
        return self.solution.misfit


@dataclass(frozen=True, eq=False)
class Search:
    """The search on one `misfit`. Every fit holds the exponents `pinned`."""

    misfit: Misfit
    constraint: Constraint
    pinned: Exponents = NONE
    load_weight: float = LOAD_WEIGHT

    def fits(self, peaks: Complexes, most: int) -> Iterator[Exponents]:
        """Yield ever better fits, with up to `most` independent terms beside the pinned ones.

        `peaks` are rates that are worth trying, such as the poles of J. Each new term is the one that lowers the cost
        most for each exponent that it brings.
        """
        pinned = self._completed(NONE)
        yield pinned
        search = replace(self, misfit=self.misfit.without(pinned), pinned=NONE)
        seeds = Seeds(self.misfit, self.constraint, peaks)
        rates: Complexes = np.zeros(0, complex)
        misfit, load = float(np.linalg.norm(search.misfit.target)), self.constraint.base_load + SMALL
        while len(rates) < min(most, len(self.misfit.weights) // SAMPLES_PER_EXPONENT) and misfit > self.misfit.noise:
            starts = seeds.most_promising(rates, search.misfit.target)
            candidates = [search.optimized(np.append(rates, start), misfit) for start in starts]
            gains = search._cost(misfit, load) - np.array([candidate.cost for candidate in candidates])
            best = candidates[int(np.argmax(gains / self.constraint.multiplicities(starts)))]
            if best.misfit > PROGRESS * misfit:  # The price of the load keeps new terms too small to help.
                search = replace(search, load_weight=search.load_weight / 2)
            rates, misfit, load = best.terms.rates, best.misfit, best.load
            yield self._completed(best.terms)

    def free_terms(self, fit: Exponents) -> int:
        """Count the independent terms of a fit that are not pinned."""
        return len(self.constraint.independent(fit)) - len(self.constraint.independent(self.pinned))

    def optimized(self, rates: Complexes, expected: float) -> Candidate:
        """Move `rates` to the nearest minimum of the cost. Their misfit is `expected` to have about this size.

        The pinned exponents have no part in this.
        """
        rates = self.constraint.clipped(rates, rates, self.misfit)
        penalties = np.zeros((2, 2, len(rates)))
        penalties[0] = (expected / FIRST_PENALTY) ** 2 * self._unit_loads(rates)[0]
        best = current = self._candidate(rates, penalties)
        descent, calm_steps, noise = LevenbergMarquardt(), 0, self.misfit.noise
        for _ in range(MOST_STEPS):
            before = current.cost
            current = self._candidate(current.terms.rates, self._penalties(current), current.solution.problem)
            directions = self.constraint.directions(current.terms.rates, self.misfit.resolution)
            attempt = partial(self._moved, current, directions)
            current = descent.step(self._jacobian(current, directions), current.residuals, attempt) or current
            best = min(best, current, key=lambda candidate: candidate.cost)
            calm_steps = calm_steps + 1 if before - current.cost < SETTLED else 0
            if calm_steps == 2 or current.misfit < noise:
                break
        return best

    def load(self, fit: Exponents) -> float:
        terms = self.constraint.independent(fit)
        return self._load(terms.prefactors, self._unit_loads(terms.rates))

    def _completed(self, terms: Exponents) -> Exponents:
        return self.constraint.completed(joined([self.constraint.independent(self.pinned), terms]))

    def _cost(self, misfit: float, load: float) -> float:
        return math.log(misfit + SMALL) + self.load_weight * math.log(load) + self._overload(load)

    def _overload(self, load: float) -> float:
        return (load / (BEARABLE * self.misfit.depth)) ** 2

    def _unit_loads(self, rates: Complexes) -> Reals:
        """Return the load of each rate for a unit of |p|, and for a unit of (Im √p)²."""
        width = self.misfit.resolution
        growth = self.constraint.growth_weight / (width * (rates.real + SLOWEST * width))
        return np.array([1 / (np.abs(rates) + width) ** 2, growth])

    def _load(self, prefactors: Complexes, unit_loads: Reals) -> float:
        sizes = np.abs(prefactors)
        load = unit_loads[0] @ sizes + unit_loads[1] @ (sizes - prefactors.real) / 2
        return self.constraint.base_load + float(load) + SMALL

    def _penalties(self, candidate: Candidate) -> Reals:
        """Return the penalties with which least squares follows the cost near this candidate."""
        p = candidate.terms.prefactors
        sizes = np.abs(p) + LEAST_LOAD * candidate.load / self._unit_loads(candidate.terms.rates)[0]
        weights = np.array([[1 / sizes, 1 / sizes], [np.maximum(-p.real, 0) / sizes**2, 1 / (sizes + np.abs(p.real))]])
        return (self.load_weight + 2 * self._overload(candidate.load)) * candidate.misfit**2 / candidate.load * weights

    def _candidate(self, rates: Complexes, penalties: Reals, problem: LinearProblem | None = None) -> Candidate:
        problem = problem or LinearProblem(self.misfit.columns(rates), self.misfit.target)
        unit_loads = self._unit_loads(rates)
        solution = problem.solve(_ridge(penalties, unit_loads).ravel())
        prefactors = solution.coefficients[: len(rates)] + 1j * solution.coefficients[len(rates) :]
        load = self._load(prefactors, unit_loads)
        return Candidate(Exponents(prefactors, rates), solution, penalties, load, self._cost(solution.misfit, load))

    def _jacobian(self, candidate: Candidate, directions: Complexes) -> Reals:
        """Return the Jacobian for steps along the `directions`. A step that the bounds block has a column of zeros."""
        solution, rates, count = candidate.solution, candidate.terms.rates, len(candidate.terms)
        of_misfit = self.misfit.slopes(candidate.terms, solution.problem.matrix, directions)
        # The ridge of a term changes with its rate. These axes are: Re or Im p, direction, term.
        nudged = rates + NUDGE * np.array([np.zeros(count), *directions])
        ridges = _ridge(candidate.penalties[:, :, None], self._unit_loads(nudged))
        changes = (ridges[:, 1:] - ridges[:, :1]) / NUDGE * solution.coefficients.reshape(2, 1, count)
        of_penalties = (changes[:, None] * np.eye(count)[:, None]).reshape(2 * count, 2 * count)
        jacobian = np.vstack([of_misfit, of_penalties])
        downhill = rates - NUDGE * np.sign(solution.residuals @ jacobian).reshape(2, count) * directions
        allowed = self.constraint.clipped(downhill, rates, self.misfit)
        blocked = np.abs(allowed - downhill) > NUDGE * np.abs(directions) / 10
        jacobian[:, blocked.ravel()] = 0
        return solution.projected(jacobian)

    def _moved(self, candidate: Candidate, directions: Complexes, step: Reals) -> Candidate:
        """A decay changes by a factor, so that it can cross decades in a few steps."""
        rates, (faster, shift) = candidate.terms.rates, step.reshape(2, -1)
        moved = rates + directions[0] * np.expm1(faster) + directions[1] * shift
        return self._candidate(self.constraint.clipped(moved, rates, self.misfit), candidate.penalties)


class Seeds:
    """The rates from which a new term may start, with their normalised columns."""

    def __init__(self, misfit: Misfit, constraint: Constraint, peaks: Complexes) -> None:
        self._misfit = misfit
        self._rates = constraint.seeds(_seed_rates(misfit, peaks), misfit)
        real = self._rates.imag == 0
        self._kinds = [np.flatnonzero(kind) for kind in (real, ~real) if kind.any()]
        # The axes are: Re or Im p, seed, residual.
        self._columns = misfit.columns(self._rates).T.reshape(2, len(self._rates), -1)
        self._columns /= np.sqrt(np.einsum("asr,asr->s", self._columns, self._columns))[:, None] + SMALL
        self._gram = np.einsum("asr,bsr->sab", self._columns, self._columns) + DEPENDENT * np.eye(2)

    def most_promising(self, present: Complexes, target: Reals) -> Complexes:
        """Return the real seed and the oscillating seed that do most for the `target` beside the `present` rates."""
        basis = np.zeros((len(target), 0))
        if len(present):
            # The ridge drops a direction of a prefactor that has no effect, as a constraint may leave one.
            columns = self._misfit.columns(present)
            ridge = DEPENDENT * np.diag(np.linalg.norm(columns, axis=0))
            basis = np.linalg.qr(np.vstack([columns, ridge]))[0][: len(target)]
        projections = (self._columns @ (target - basis @ (target @ basis))).T[..., None]
        overlaps = self._columns @ basis
        gram = self._gram - np.einsum("asn,bsn->sab", overlaps, overlaps)
        gains = np.sum(np.linalg.solve(gram, projections) * projections, axis=(1, 2))
        return self._rates[[kind[gains[kind].argmax()] for kind in self._kinds]]


def _ridge(penalties: Reals, unit_loads: Reals) -> Reals:
    return np.sqrt(penalties[0] * unit_loads[0] + penalties[1] * unit_loads[1])


def _seed_rates(misfit: Misfit, peaks: Complexes) -> Complexes:
    """Return rates of every width, from well below the resolution to beyond the reach.

    Where J has peaks, combs of ever wider teeth that overlap cover every frequency too. A seed need only be within a
    large step of a good rate, so a finer or coarser grid finds fits of the same length.
    """
    widths = np.geomspace(min(misfit.resolution, misfit.reach) / 8, 4 * misfit.reach, 16)
    seeds = [np.outer(widths, [1, 1 + 1j, 1 - 1j]).ravel(), peaks[np.abs(peaks) < FASTEST * misfit.reach]]
    if len(peaks):
        top = min(np.abs(peaks.imag).max(), 2 * misfit.reach)
        width = max(misfit.resolution / 2, top / FINEST_COMB)
        while width < top:
            seeds.append(width + 1j * np.arange(-top / 2, top + width, 1.5 * width))
            width *= 3
    return np.concatenate(seeds)
