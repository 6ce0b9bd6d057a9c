"""Shifted Lanczos, against dense solutions."""

import numpy as np
import oracles
import pytest
from mpi4py import MPI
from small_models import dense, on_each_site, random_model, tables_of
from solver_cases import UNDAMPED, Case

import hpc_hops
from hpc_hops.hierarchy.basis import fixed_operator
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.lanczos.fraction import ContinuedFractions
from hpc_hops.solvers.lanczos.layouts import BatchLayout, InterleavedLayout
from hpc_hops.solvers.lanczos.recurrence import Lanczos
from hpc_hops.solvers.lanczos.solver import LanczosSolver
from hpc_hops.solvers.sources import Sources

pytestmark = pytest.mark.ranks


def exact(tables, listed, depth, frequencies, damping=0.0):
    aggregate = tables["aggregate"]
    matrix = oracles.paper_matrix(aggregate["hamiltonian"], listed, oracles.states(len(listed), depth))
    green = oracles.green_function(matrix, len(aggregate["dipoles"]), frequencies, damping)
    return oracles.signals(green, aggregate["dipoles"], aggregate["positions"])


@pytest.mark.parametrize("flat", [0, 1, 2], ids=["three start vectors", "two", "one"])
@pytest.mark.parametrize("groups", [1, 2])
def test_shifted_lanczos_agrees_with_dense_solves(comm, flat, groups):
    hamiltonian, exponents, listed = random_model(flat)
    tables = tables_of(hamiltonian, exponents, tolerance=1e-7, lorentzian_fwhm=8 * flat)
    tables["aggregate"]["dipoles"][:, :flat] = 0
    result = hpc_hops.run(hpc_hops.make_job(**tables, hierarchy={"depth": 3}, solver={"groups": groups}), comm)
    expected = exact(tables, listed, 3, result.frequency, 4 * flat)
    for name, values in result.signals.items():
        assert np.abs(values - expected[name]).sum() <= 1e-8 * np.abs(expected[name]).sum()
    assert (result.status, result.groups) == ("fixed", min(groups, comm.size))
    assert result.residuals.max() < 1e-3


def test_a_frequency_on_a_site_energy_is_no_zero_pivot(comm):
    tables = tables_of(
        np.array([[12000.0]]), [Exponents(np.array([2500.0]), np.array([100.0]))], points=3, range=[11900, 12100]
    )
    result = hpc_hops.run(hpc_hops.make_job(**tables, hierarchy={"depth": 6}), comm)
    assert result.absorption == pytest.approx(exact(tables, [(0, 2500, 100)], 6, result.frequency)["absorption"])


@pytest.mark.parametrize("nearness", [0, 1e-12, 1e-9, 1e-7, 1e-5])
def test_a_breakdown_costs_no_accuracy(comm, nearness):
    """Prefactors that cancel make v₁ᵀv₁ vanish."""
    listed = [(0, 9000.0, 60.0), (0, -9000.0 * (1 + nearness), 300.0)]
    exponents = [Exponents(*np.array(listed, complex).T[1:])]
    tables = tables_of(np.array([[12000.0]]), exponents, tolerance=1e-6, lorentzian_fwhm=20)
    result = hpc_hops.run(hpc_hops.make_job(**tables, hierarchy={"depth": 8}), comm)
    assert oracles.error(result.absorption, exact(tables, listed, 8, result.frequency, 10)["absorption"]) < 1e-6
    assert nearness or any("KSP" in warning for warning in result.warnings)


@pytest.mark.parametrize("starts", [1, 2, 3])
def test_a_recurrence_repeats_to_the_last_bit_on_other_ranks_and_notices_a_drift(comm, starts):
    hamiltonian, exponents, _ = random_model(9)
    exponents[1] = Exponents(np.array([5000.0]), np.array([9000.0]))
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0][:starts]
    inputs = hamiltonian, on_each_site(exponents), Hierarchy("depth", depth=4)
    with (
        destroying(fixed_operator(MPI.COMM_SELF, *inputs)) as whole,
        destroying(fixed_operator(comm, *inputs)) as spread,
        destroying(Lanczos(Sources(whole, vectors, vectors[None]), vectors)) as first,
        destroying(Lanczos(Sources(spread, vectors, vectors[None]), vectors)) as second,
    ):
        first.step(60)
        second.step(60)
        second.steps[:], second.lengths[:] = first.steps, first.lengths
        first.rewind()
        first.repeat(55)
        for shift in (0, 1e-3):
            spread.shift_sites(np.full(3, shift))
            second.rewind()
            second.repeat(55)
            vector = np.concatenate(comm.allgather(second.layout.arrays[1][: spread.local_rows]))
            assert np.array_equal(vector, first.layout.arrays[1]) == (shift == 0)
            assert second.is_on_track() == (shift == 0)


@pytest.mark.parametrize("in_batch", [False, True], ids=["interleaved", "batch"])
def test_the_fraction_gives_the_projections_and_the_residual_of_the_krylov_solution(in_batch):
    """The first point makes the first pivot vanish, and the last is so far away that the polynomials grow by 1e300."""
    hamiltonian, exponents, _ = random_model(3)
    starts, readers = np.eye(3)[:2], np.random.default_rng(0).normal(size=(2, 3))
    with destroying(fixed_operator(MPI.COMM_SELF, hamiltonian, on_each_site(exponents), Hierarchy("depth", 3))) as A:
        sources, matrix = Sources(A, starts, readers[None]), dense(A)
        layout = BatchLayout(A) if in_batch else InterleavedLayout(A, 2)
    points = np.array([matrix[-3, -3].real, *np.linspace(-300, 300, 9) + 5j, 1e10])
    lanczos = Lanczos(sources, starts, [readers], layout)
    fractions = ContinuedFractions(lanczos, points, np.ones(len(points)), 1e-3)
    lanczos.keep(np.arange(len(matrix)), 40)
    for count in (3, 7, 30):
        lanczos.step(count)
        resolvent = fractions.evaluate()
        for x in range(2):
            start, reader = sources.embed(starts[x]), sources.embed(readers[x])
            y = lanczos.coordinates(x, points, lanczos.taken)
            solutions = lanczos.kept[: lanczos.taken, x].T @ y
            assert np.allclose(resolvent.values[x, 0], y[0], rtol=1e-11, atol=0)
            assert np.allclose(resolvent.values[x, 1], reader @ solutions, rtol=1e-4, atol=0)
            residuals = np.linalg.norm(start[:, None] - points * solutions + matrix @ solutions, axis=0)
            assert np.allclose(np.sqrt(resolvent.squared_residuals[x]), residuals, rtol=0.9, atol=1e-5)
    lanczos.step(200)
    exact = [np.linalg.inv(z * np.eye(len(matrix)) - matrix)[-3, -3] for z in points]
    assert np.allclose(fractions.evaluate().values[0, 0], exact, rtol=1e-10, atol=0)


def test_the_claim_covers_the_rounding_in_a_wing_that_is_left_to_ksp():
    """The absorption there is 3e-8 of the complex response. The reference sums Lorentzians, so nothing cancels."""
    wing = np.linspace(30000, 31000, 5)
    case = Case(exponents=UNDAMPED, depth=2, seed=4, frequencies=wing, lorentzian=1e-3, signals=("absorption",))
    response = case.solve(LanczosSolver, MPI.COMM_SELF, 1e-10)
    energies, states = np.linalg.eigh(case.dense().real)
    strengths = np.sum((states[:3].T @ case.aggregate().dipoles) ** 2, axis=1)
    expected = strengths @ (5e-4 / ((wing - energies[:, None]) ** 2 + 5e-4**2))
    assert oracles.error(response.values[0].real, expected) <= response.errors["solver"][0] < 1e-4
