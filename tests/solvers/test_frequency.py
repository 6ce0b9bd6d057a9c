from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from solver_cases import GRID, UNDAMPED, Case

from hpc_hops.solvers.frequency import shifted
from hpc_hops.solvers.frequency.solver import FrequencySolver, solve_points


@pytest.mark.ranks
@pytest.mark.parametrize("sites", [1, 3])
def test_a_frequency_on_a_site_energy_needs_no_damping(comm: MPI.Intracomm, sites: int) -> None:
    case = Case(sites=sites, signals=("absorption",))
    case = replace(case, frequencies=np.diag(case.aggregate().hamiltonian))
    response = case.solve(FrequencySolver, comm, 1e-7)
    np.testing.assert_allclose(response.values, case.exact(), rtol=1e-7)
    assert response.residuals is not None
    assert response.residuals.shape == (sites,)
    assert response.residuals.max() < 1e-3


@pytest.mark.ranks
def test_single_points_are_solved_in_any_order_and_leave_the_matrix_alone(comm: MPI.Intracomm) -> None:
    case = Case(depth=2, frequencies=np.array([12300.0, 11800.0, 12050.0]), lorentzian=8)
    with case.problem(comm, 1e-4) as problem:
        before = problem.operator.mat.getValuesCSR()[2]
        values = solve_points(problem, case.frequencies + 4j)[0]
        assert np.array_equal(problem.operator.mat.getValuesCSR()[2], before)
    np.testing.assert_allclose(values, case.exact(), rtol=1e-6)


def test_neighbours_save_most_iterations() -> None:
    case = Case(signals=("absorption",))
    alone = [replace(case, frequencies=GRID[[i]]).solve(FrequencySolver, MPI.COMM_SELF, 1e-4) for i in (40, 80, 120)]
    together = case.solve(FrequencySolver, MPI.COMM_SELF, 1e-4)
    assert together.counts["iterations"] / len(GRID) < np.mean([one.counts["iterations"] for one in alone]) / 3


@pytest.mark.ranks
def test_a_factorisation_takes_over_where_gmres_stalls(comm: MPI.Intracomm) -> None:
    case = Case(exponents=UNDAMPED, depth=5, lorentzian=0.1, frequencies=np.array([12600.0, 12900.0]))
    response = case.solve(FrequencySolver, comm, 1e-4, petsc_options="-ksp_gmres_restart 2")
    true, claimed = case.errors(response)
    assert response.counts["iterations"] > 300
    assert np.all(true <= claimed + 1e-8)
    assert np.all(claimed <= 1e-4)


def test_a_matrix_too_large_to_factorise_gets_more_iterations(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(shifted, "DIRECT_ROWS", 0)
    monkeypatch.setattr(shifted, "FIRST_ITERATIONS", 3)
    case = Case(exponents=UNDAMPED, depth=5, lorentzian=2, frequencies=np.array([12900.0]), signals=("absorption",))
    response = case.solve(FrequencySolver, MPI.COMM_SELF, 1e-4)
    true, claimed = case.errors(response)
    assert response.counts["iterations"] > 30
    assert true <= claimed + 1e-8
    assert claimed <= 1e-4
