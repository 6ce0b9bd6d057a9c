"""All eigenvalues of A in a rectangle of the complex plane, by SLEPc. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hpc_hops.arrays import Complexes, Indices, Reals
from hpc_hops.errors import HopsError, InputError
from hpc_hops.model.readout import Readout
from hpc_hops.runtime.memory import format_bytes
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.eigen.factorisation import lu_bytes, lu_options
from hpc_hops.solvers.options import PREFIX, SolverOptions
from hpc_hops.solvers.petsc import reason_name
from hpc_hops.solvers.symmetric import SymmetricView

DENSE_ROWS = 1000  # Up to so many rows, finding all eigenvalues takes only seconds.
MOST_EIGENVALUES = 3000  # Every search is deflated by all that were found before, so the time grows as their square.

# The rectangle is cut into tiles, and each tile is covered by a disc around the target of a search.
MOST_TILES = 64  # Each tile costs a factorisation.
LIFT = 0.1  # A target lies this share of its tile above the real axis, where it hits no stable eigenvalue.
USUAL_COUNT = 150  # By default the rectangle is so deep that it holds about this many diagonal entries.
FEWEST = 50  # Couplings add to the widths, so the default rectangle is deepened until it holds so many eigenvalues.
DEEPER = 1.3  # It is deepened by this factor at a time, since their number rises steeply.

TOLERANCE = 1e-11  # Eigenvalues must be this exact for degenerate ones to be recognised.
ROUGH_TOLERANCE = 1e-3  # This suffices for the distance from the target to the nearest new eigenvalue.
ROUGH_MARGIN = 1.05  # Such a distance may be too large by this factor.
BATCH = 4  # A search asks for so few eigenvalues, since further ones often lie in a dense cluster outside its disc.
BASIS = 32  # A search needs so many Krylov vectors, and three more for each eigenvalue, to converge in a cluster.
RESTARTS = 300  # A search that must succeed is given up after so many.
SHORT_RESTARTS = 40  # The search for growing eigenvalues gets only so many, because there usually are none.
LEAST_ROOM = 200  # If fewer dimensions are left to search in, a dense solve is faster.

SEARCH_VECTORS = 2 * (BASIS + 3 * BATCH)  # A search holds at most so many vectors.
COPIES = 5  # Each eigenvector that has been found is held so many times.
DENSE_COPIES = 7  # A dense solve holds so many full matrices on each rank.

INDEPENDENT = 1e-12  # A smaller squared part of a vector outside the others is rounding.


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Eigenvalues, and the local rows of their unit `vectors`, one to a line.

    They are complete in the range down to Im = −`depth`. Others may be among them, in particular those that grow.
    """

    values: Complexes
    vectors: Complexes
    depth: float


def eigenpairs(
    view: SymmetricView, options: SolverOptions, low: float, high: float, depth: float | None, spare: float
) -> Eigenpairs:
    """The eigenvalues with low ≤ Re ≤ high and Im ≥ −depth, relative to the origin of a number-state operator.

    Raises InputError before it would take more than the `spare` bytes on any rank.
    """
    diagonal = view.operator.mat.getDiagonal()
    entries = np.array(diagonal.array_r)
    diagonal.destroy()
    # With no bath the matrix is H itself, which is dense and all of whose eigenvalues are wanted.
    has_no_bath = view.operator.rows == view.total([len(entries[view.operator.vacuum_rows])])[0]
    deepest = (high - low) / 2 if depth is None else depth
    if view.operator.rows <= DENSE_ROWS or has_no_bath:
        is_real = has_no_bath and not view.total([np.count_nonzero(entries.imag)])[0]
        return Eigenpairs(*_all_pairs(view, options, spare, is_real), deepest)
    if depth is None:
        depth = _usual_depth(view, entries, low, high)
    vector_bytes = 16.0 * max(view.operator.comm.allgather(view.operator.local_rows))
    needed = lu_bytes(view.operator, spare) + vector_bytes * (SEARCH_VECTORS + COPIES * FEWEST)
    _require(needed, spare, f"the factorisation of {view.operator.rows:,} rows")
    most = min(MOST_EIGENVALUES, FEWEST + int((spare - needed) / (COPIES * vector_bytes)))
    with destroying(_InvariantSpace(view, options, most)) as space:
        while True:
            if not all(space.exhaust(*tile) for tile in _tiles(low, high, depth)):
                return Eigenpairs(*_all_pairs(view, options, spare, is_real=False), deepest)
            if depth >= deepest or len(space.basis) >= FEWEST:
                break
            depth = min(DEEPER * depth, deepest)
        space.add_fastest_growing()
        return Eigenpairs(*space.pairs(), depth)


def _require(needed: float, spare: float, work: str) -> None:
    if needed > spare:
        raise InputError(
            f"{work} needs at least {format_bytes(needed)} on each rank, where {format_bytes(max(spare, 0))} are free. "
            "Raise spectrum.tolerance or lower hierarchy.depth, use `lines`, or give it more memory (--max-memory)."
        )


def _tiles(low: float, high: float, depth: float) -> list[tuple[complex, float]]:
    """Cut the rectangle into tiles, and give the centre and the radius of a disc that covers each."""
    count = min(math.ceil((high - low) / depth), MOST_TILES)
    half = (high - low) / count / 2
    lift = LIFT * min(half, depth)
    return [(complex(low + half * (1 + 2 * tile), lift), math.hypot(half, depth + lift)) for tile in range(count)]


def _usual_depth(view: SymmetricView, diagonal: Complexes, low: float, high: float) -> float:
    """The default depth. The number of eigenvalues rises with the depth much as that of the diagonal entries does."""
    depths = (high - low) / 2 * np.geomspace(1, 0.01, 45)
    dampings = np.sort(-diagonal.imag[(diagonal.real >= low) & (diagonal.real <= high)])
    counts = view.total(np.searchsorted(dampings, depths))
    return float(depths[np.argmax(counts <= counts[-1] + USUAL_COUNT)])


@contextmanager
def _solver(view: SymmetricView, options: SolverOptions, defaults: dict[str, object]) -> Iterator[SLEPc.EPS]:
    with destroying(SLEPc.EPS().create(view.operator.comm)) as eps, options.applied(defaults):
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(view.operator.mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        # By default each rank solves the dense problem itself, and unlike processors find vectors of other phases.
        with destroying(eps.getDS()) as dense:
            dense.setParallel(SLEPc.DS.ParallelType.SYNCHRONIZED)
        yield eps


def _all_pairs(view: SymmetricView, options: SolverOptions, spare: float, is_real: bool) -> tuple[Complexes, Complexes]:
    rows = view.operator.rows
    _require(16.0 * DENSE_COPIES * rows**2, spare, f"the diagonalisation of {rows:,} rows")
    with _solver(view, options, {}) as eps:
        eps.setType(SLEPc.EPS.Type.LAPACK)
        if is_real:
            eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setDimensions(rows)
        eps.solve()
        vector = view.operator.mat.createVecRight()
        values, vectors = np.empty(rows, dtype=complex), np.empty((rows, view.operator.local_rows), dtype=complex)
        for index in range(rows):
            values[index] = eps.getEigenpair(index, vector)
            vectors[index] = vector.array_r
        vector.destroy()
    return values, vectors


class _InvariantSpace:
    """Orthonormal Schur vectors of the eigenvalues found so far.

    Every search is deflated by them and starts from a new random vector. So it finds only new eigenvalues, further
    copies of a degenerate one included, and a disc is exhausted once the nearest new eigenvalue lies outside it.
    """

    def __init__(self, view: SymmetricView, options: SolverOptions, most: int) -> None:
        self.view = view
        self.options = options
        self._most = most
        self._cleared: list[tuple[complex, float]] = []  # Discs that hold nothing new.
        self.basis: list[PETSc.Vec] = []
        self._last_size = 0
        self._random = np.random.default_rng(view.operator.comm.rank)

    def exhaust(self, centre: complex, radius: float) -> bool:
        """Find all eigenvalues in a disc by shift and invert, unless an earlier search has cleared it.

        Returns False if so little of the whole space is left that a dense solve is the better way.
        """
        if any(abs(centre - middle) + radius < clear for middle, clear in self._cleared):
            return True
        transformation = {"type": "sinvert", "ksp_type": "preonly", **lu_options(self.view.operator)}
        defaults = {f"st_{name}": value for name, value in transformation.items()}
        with _solver(self.view, self.options, defaults) as eps:
            eps.setTarget(centre)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setFromOptions()
            while len(self.basis) + LEAST_ROOM < self.view.operator.rows:
                # What lies outside is often a dense cluster, whose distance is far cheaper to find than its members.
                nearest = self._search(eps, 1, ROUGH_TOLERANCE)
                if len(nearest) and (clear := np.abs(nearest - centre).min() / ROUGH_MARGIN) > radius:
                    self._cleared.append((centre, clear))
                    return True
                values = self._search(eps, BATCH, TOLERANCE)
                if not len(values):
                    reason = reason_name(SLEPc.EPS.ConvergedReason, eps.getConvergedReason())
                    raise HopsError(
                        f"the search for resonances near {centre.real + self.view.operator.origin:.8g} did not "
                        f"converge ({reason}). Choose a narrower range, or change solver.petsc_options"
                    )
                if np.abs(values - centre).min() > radius:
                    return True
                self.basis += eps.getInvariantSubspace()
                if len(self.basis) > self._most:
                    limit = "" if self._most == MOST_EIGENVALUES else ", which is what fits into the memory"
                    raise HopsError(
                        f"the range holds more than {self._most} resonances{limit}. Narrow it, or lower --max-fwhm"
                    )
        return False

    def add_fastest_growing(self) -> None:
        """Search the whole plane briefly. What grows fast stands apart from the rest, and so converges early."""
        with _solver(self.view, self.options, {}) as eps:
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_IMAGINARY)
            if np.any(self._search(eps, BATCH, TOLERANCE, restarts=SHORT_RESTARTS).imag > 0):
                self.basis += eps.getInvariantSubspace()

    def pairs(self) -> tuple[Complexes, Complexes]:
        """The eigenpairs of A inside the space."""
        view = self.view
        basis = np.empty((len(self.basis), view.operator.local_rows), dtype=complex)
        for row, vector in zip(basis, self.basis, strict=True):
            row[:] = vector.array_r
        products = np.array([view.product(row).conj() for row in basis]).reshape(basis.shape)
        projected = view.total(basis @ products.T).conj()
        values, mixtures = view.operator.comm.bcast(np.linalg.eig(projected) if view.operator.comm.rank == 0 else None)
        return values, mixtures.T @ basis

    def destroy(self) -> None:
        for vector in self.basis:
            vector.destroy()

    def _search(self, eps: SLEPc.EPS, count: int, tolerance: float, restarts: int = RESTARTS) -> Complexes:
        # SLEPc keeps its arrays if the new basis is as large as the last was with the deflated vectors, and then writes
        # past their end.
        size = BASIS + 3 * count
        if size == self._last_size:
            size += 1
        self._last_size = size + len(self.basis)
        eps.setDimensions(count, size, size)
        eps.setTolerances(tolerance, restarts)
        start = self.view.operator.mat.createVecRight()
        start.array[:] = self._random.normal(size=2 * self.view.operator.local_rows).view(complex)
        eps.setInitialSpace([start])
        start.destroy()
        if self.basis:
            eps.setDeflationSpace(self.basis)
        eps.solve()
        return np.array([eps.getEigenvalue(index) for index in range(eps.getConverged())], dtype=complex)


def degenerate_sets(values: Complexes, resolution: float) -> list[Indices]:
    """The indices of the eigenvalues, in sets of those that cannot be told apart."""
    left, sets = np.arange(len(values)), []
    while len(left):
        near = np.abs(values[left] - values[left[0]]) <= resolution
        sets.append(left[near])
        left = left[~near]
    return sets


def describe_space(view: SymmetricView, vectors: Complexes, readout: Readout) -> tuple[Complexes, Reals, float]:
    """The residue of each signal, the share of each site, and the share of k = 0, for the vectors of one eigenvalue.

    A is symmetric, so the projector on their space is X (XᵀX)⁻¹ Xᵀ, without conjugation. The shares come from |x|² of
    an orthonormal basis. All three are means over the vectors, so no choice of basis shows in them. Collective.
    """
    sites = readout.starts.shape[1]
    sizes, mixtures = view.operator.comm.bcast(np.linalg.eigh(view.total(vectors.conj() @ vectors.T)))
    kept = sizes > INDEPENDENT * sizes.max()
    basis = (mixtures[:, kept] / np.sqrt(sizes[kept])).T @ vectors
    vacuum = np.zeros((len(basis), sites), dtype=complex)
    own = basis[:, view.operator.vacuum_rows]
    vacuum[:, : own.shape[1]] = own
    vacuum = view.total(vacuum)
    amplitudes = np.linalg.pinv(view.total(basis @ basis.T)) @ vacuum @ readout.starts.T
    residues = np.einsum("sxj,jx->s", readout.probes @ vacuum.T, amplitudes) / len(vectors)
    weights = np.bincount(view.operator.row_sites, np.mean(np.abs(basis) ** 2, axis=0), sites).astype(float)
    return residues, view.total(weights), float(np.sum(np.abs(vacuum) ** 2) / len(basis))
