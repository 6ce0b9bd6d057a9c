"""The signals at one complex frequency with a bound on their error, starting from the solutions at its neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.options import SolverOptions
from hpc_hops.solvers.sources import Sources
from hpc_hops.solvers.symmetric import SymmetricView

if TYPE_CHECKING:
    from hpc_hops.solvers.frequency.shifted import ShiftedSystem
    from hpc_hops.solvers.frequency.without_petsc import SciPySystem

RECYCLED_PER_SOURCE = 6  # So many solutions are kept to guess the next from. More cost more products than they save.
OVERSHOOT = 0.03  # A solve goes this far below the residual that is needed, so that it serves the next frequencies too.
SAFETY = 2.0  # ‖(z − A)⁻¹‖ is taken as this many times the largest amplification that has been seen.
LARGEST_RESIDUAL = 0.1  # With a larger residual, that estimate cannot be trusted.
SMALLEST_RESIDUAL = 1e-9  # The error goes as the square of the residual, which is then below the rounding.
ROUNDING = 1e-14  # No residual, however small, removes this relative error.
ATTEMPTS = 8  # After so many corrections at one point, a stronger preconditioner is taken.
FINEST_REDUCTION = 1e-12  # KSP cannot lower a residual by more than this in one solve.
INDEPENDENT = 1e-12  # A smaller part of a vector outside the others is rounding.

NEGLIGIBLE = 1e-13  # A solution with a smaller part outside the others adds nothing.
CANCELLATION = 1e-14  # A squared residual that is found from inner products has this rounding error.


@dataclass(frozen=True, eq=False)
class Point:
    """The complex value and the absolute error of each signal at one point, and the largest relative residual."""

    values: Complexes
    errors: Reals
    residual: float


class PointSolver:
    """Solves (z − A) x = b for a few sources b that span the start vectors and the probes. Collective on the group.

    With residuals r, the expression aᵀx_b + x_aᵀr_b misses aᵀ(z − A)⁻¹b by only r_aᵀ(z − A)⁻¹r_b. So a residual of 1e-3
    gives about six digits, and the iteration stops on that product.
    """

    def __init__(self, problem: Problem) -> None:
        self.readout = problem.readout
        self.view = view = SymmetricView(problem.operator)
        self._given = given = problem.sources
        basis = _basis(given)
        # Vectors on the sites alone are held whole by every rank, and unlike processors may round them differently.
        if not given.on_all_rows:
            basis = view.operator.comm.bcast(basis)
        self.sources, self.weights = basis
        self._weight_sums = np.abs(self.weights).sum(axis=(1, 2))
        width = max(view.norm(view.product(given.embed(source))) for source in self.sources)
        self.system = _system(view, problem.settings.petsc_options, width or 1.0)
        self._recent = RecentSolutions(
            view, given.rows, given.local(self.sources), RECYCLED_PER_SOURCE * max(len(self.sources), 3)
        )
        self._residuals = np.empty((len(self.sources), view.operator.local_rows), dtype=complex)
        self._amplification = 0.0

    def solve(self, point: complex, relative: float, absolute: Reals) -> Point:
        """The signals at an absolute energy, each within `relative` of its modulus and within its `absolute` error."""
        point = complex(point - self.view.operator.origin)
        guess, quality = self._recent.guess(point)
        outcome, needed = self._judge(quality, relative, absolute)
        if outcome.residual <= needed:
            return outcome
        solutions = self._recent.expand(guess)
        for index, solution in enumerate(solutions):
            self._update_residual(index, point, solution)
        attempt = 0
        while True:
            quality = self._measure(solutions)
            outcome, needed = self._judge(quality, relative, absolute)
            if outcome.residual <= needed:
                return outcome
            if attempt == ATTEMPTS or not np.isfinite(outcome.residual):
                self.system.escalate(point, f"the residual stays at {outcome.residual:.1e}")
                attempt = 0
            # In the paper's form KSP's norm is not ours, so what it has to reach is found by trial.
            self._improve(point, solutions, quality.residuals, needed, needed * OVERSHOOT ** max(attempt, 1))
            attempt += 1

    def destroy(self) -> None:
        self.system.destroy()
        self.view.destroy()

    def _improve(self, point: complex, solutions: Complexes, residuals: Reals, needed: float, goal: float) -> None:
        """Correct the solutions whose residuals are above what is `needed`, with the aim of reaching the `goal`."""
        amplifications = []
        for index, residual in enumerate(residuals):
            if residual <= needed:
                continue
            if not residual <= 1:  # Then zero is a better guess.
                solutions[index] = 0
                residual = 1.0
                self._update_residual(index, point, solutions[index])
            correction = self.system.solve(point, self._residuals[index], max(goal / residual, FINEST_REDUCTION))
            solutions[index] += correction
            self._update_residual(index, point, solutions[index])
            self._recent.add(solutions[index])
            if self.view.norm(self._residuals[index]) < residual:
                amplifications.append(self.view.norm(correction) / residual)
        self._amplification = max(amplifications, default=self._amplification)

    def _update_residual(self, index: int, point: complex, solution: Complexes) -> None:
        residual = self._residuals[index]
        np.multiply(solution, -point, out=residual)
        residual += self.view.product(solution)
        residual[self._given.rows] += self._given.local(self.sources[index])

    def _measure(self, solutions: Complexes) -> Quality:
        green = self._given.local(self.sources) @ solutions[:, self._given.rows].T + solutions @ self._residuals.T
        squares = [[np.vdot(row, row) for row in rows] for rows in (solutions, self._residuals)]
        sums = self.view.total(np.vstack([green, squares]))
        return Quality(sums[:-2], *np.sqrt(sums[-2:].real))

    def _judge(self, quality: Quality, relative: float, absolute: Reals) -> tuple[Point, float]:
        """The signals from solutions of this quality, and the residual that would be small enough."""
        lengths, residuals = quality.lengths, quality.residuals
        values = 1j * np.einsum("sjk,jk->s", self.weights, quality.green)
        resolvent = SAFETY * max(lengths.max(), self._amplification)
        errors = resolvent * (np.abs(self.weights) @ residuals @ residuals)
        errors += ROUNDING * lengths.max() * self._weight_sums
        floors = self.readout.floors * abs(values[self.readout.lead])
        allowed = np.minimum(relative * np.maximum(np.abs(values), floors), absolute)
        needed = LARGEST_RESIDUAL
        if resolvent > 0 and np.isfinite(resolvent) and residuals.max() < 1:
            live = self._weight_sums > 0
            needed = min(needed, np.sqrt(np.min(allowed[live] / self._weight_sums[live]) / resolvent))
        return Point(values, errors, float(residuals.max())), max(needed, SMALLEST_RESIDUAL)


def _system(view: SymmetricView, options: str, width: float) -> ShiftedSystem | SciPySystem:
    if view.operator.mat is None:
        from hpc_hops.solvers.frequency.without_petsc import SciPySystem

        return SciPySystem(view, width)
    from hpc_hops.solvers.frequency.shifted import ShiftedSystem

    return ShiftedSystem(view, SolverOptions(options), width)


def _basis(given: Sources) -> tuple[Numbers, Numbers]:
    """Orthonormal vectors u_j, and weights such that signal s is Σ_jk weights[s, j, k] G[u_j, u_k]."""
    basis = given.starts[:0]
    for vectors in (given.starts, *given.probes):
        least = INDEPENDENT * np.linalg.norm(given.lengths(vectors))
        for vector in vectors:
            for _ in range(2):  # Gram-Schmidt needs a second pass to be exact.
                vector = vector - given.total(basis.conj() @ vector) @ basis
            if (length := given.lengths(vector)) > least:
                basis = np.vstack([basis, vector / length])
    probes, starts = (given.total(vectors @ basis.conj().T) for vectors in (given.probes, given.starts))
    weights = np.einsum("sxj,xk->sjk", probes, starts)
    return basis, (weights + weights.transpose(0, 2, 1)) / 2


@dataclass(frozen=True, eq=False)
class Quality:
    """What approximate solutions x_j for the sources b_j give, with their residuals r_j.

    `green` is the estimate b_jᵀx_k + x_jᵀr_k of the Green function, `lengths` are |x_j|, and `residuals` are |r_j|.
    """

    green: Complexes
    lengths: Reals
    residuals: Reals


class RecentSolutions:
    """An orthonormal basis V of recent solutions, and the projection of (z − A) x = b on it.

    The solutions are rational in z, so a few of them extrapolate far. When the basis is full, it is cut down to the
    newer half. `sources` are the right-hand sides b, of length 1, on the local `rows`. `add` is collective.
    """

    def __init__(self, view: SymmetricView, rows: slice, sources: Numbers, capacity: int) -> None:
        self.view = view
        self._rows = rows
        self._sources = sources
        self._vectors = np.empty((capacity, view.operator.local_rows), dtype=complex)
        self._hermitian = np.zeros((2, capacity, capacity), dtype=complex)  # V†AV and (AV)†AV
        self._bilinear = np.zeros((2, capacity, capacity), dtype=complex)  # VᵀV and VᵀAV
        self._overlaps = np.zeros((3, capacity, len(sources)), dtype=complex)  # Vᵀb, Vᵀb* and (AV)ᵀb*
        self._history: list[Complexes] = []  # The coordinates of the newest solutions.
        self._size = 0

    def guess(self, point: complex) -> tuple[Complexes, Quality]:
        """The coordinates of the Galerkin solutions, as columns, and how good they are. No long vector is touched."""
        size = self._size
        vh_av, avh_av = self._hermitian[:, :size, :size]
        vt_v, vt_av = self._bilinear[:, :size, :size]
        vt_b, vt_conj_b, avt_conj_b = self._overlaps[:, :size]
        try:
            guess = np.linalg.solve(point * np.eye(size) - vh_av, vt_conj_b.conj())
        except np.linalg.LinAlgError:
            guess = np.zeros_like(vt_b)
        green = vt_b.T @ guess + guess.T @ (vt_b + (vt_av - point * vt_v) @ guess)
        lengths = np.linalg.norm(guess, axis=0)
        # These are the terms of |b − (z − A)x|², with |b| = 1.
        quadratic = guess.conj() * ((avh_av - 2 * point.conjugate() * vh_av) @ guess)
        linear = 2 * (avt_conj_b - point * vt_conj_b) * guess
        squares = 1 + abs(point) ** 2 * lengths**2 + (quadratic + linear).real.sum(axis=0)
        rounding = CANCELLATION * (1 + (abs(point) ** 2 + avh_av.trace().real) * lengths**2)
        return guess, Quality(green, lengths, np.sqrt(np.abs(squares) + rounding))

    def expand(self, coordinates: Complexes) -> Complexes:
        """The vectors with these coordinates, one to a line."""
        return coordinates.T @ self._vectors[: self._size]

    def add(self, solution: Complexes) -> None:
        if self._size == len(self._vectors):
            self._forget()
        view, size = self.view, self._size
        basis = self._vectors[:size]
        coordinates = np.zeros(len(self._vectors), dtype=complex)
        for _ in range(2):  # Gram-Schmidt needs a second pass to be exact.
            overlaps = view.total(basis @ solution.conj()).conj()
            solution = solution - overlaps @ basis
            coordinates[:size] += overlaps
        length = view.norm(solution)
        if length > NEGLIGIBLE * np.linalg.norm(coordinates):
            coordinates[size] = length
            self._append(solution / length)
        self._history = [*self._history, coordinates][-(len(self._vectors) // 2) :]

    def _append(self, vector: Complexes) -> None:
        view, last = self.view, self._size
        self._vectors[last] = vector
        size = self._size = last + 1
        # A is symmetric, so every new row and column is Vᵀ times one of v, Av, conj(Av), A conj(v) and A conj(Av).
        images = np.empty((5, len(vector)), dtype=complex)
        images[0] = vector
        images[1] = view.product(vector)
        np.conjugate(images[1], out=images[2])
        images[3] = view.product(vector.conj())
        images[4] = view.product(images[2])
        sums = view.total(images @ self._vectors[:size].T)
        self._bilinear[:, last, :size] = self._bilinear[:, :size, last] = sums[:2]
        self._hermitian[:, :size, last] = sums[[2, 4]].conj()
        self._hermitian[:, last, :size] = sums[3:]
        own = images[:2, self._rows]
        self._overlaps[:, last] = view.total([self._sources @ own[0], *(own @ self._sources.conj().T)])

    def _forget(self) -> None:
        """Cut the basis down to the span of the newest solutions."""
        rotation, triangle = self.view.operator.comm.bcast(np.linalg.qr(np.array(self._history).T))
        size = self._size = rotation.shape[1]
        self._vectors[:size] = rotation.T @ self._vectors
        self._hermitian[:, :size, :size] = rotation.conj().T @ self._hermitian @ rotation
        self._bilinear[:, :size, :size] = rotation.T @ self._bilinear @ rotation
        self._overlaps[:, :size] = rotation.T @ self._overlaps
        self._history = list(np.pad(triangle.T, ((0, 0), (0, len(self._vectors) - size))))
