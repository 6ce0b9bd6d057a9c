"""The `frequency` and `time` solvers against a dense diagonalisation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from solver_cases import DAMPED, GRID, NONE, UNDAMPED, Case

from hpc_hops.solvers.frequency.solver import FrequencySolver
from hpc_hops.solvers.interface import Response
from hpc_hops.solvers.time.solver import TimeSolver

both_solvers = pytest.mark.parametrize("kind", [FrequencySolver, TimeSolver])
ABSORPTION = ("absorption",)
CASES = {
    "no broadening": Case(depth=2),
    "time doubling": Case(depth=2, signals=("absorption", "ld"), lorentzian=15),
    "voigt": Case(depth=2, gaussian=60, lorentzian=10),
    "gaussian far below the grid's step": Case(depth=2, gaussian=0.1, frequencies=GRID[::20]),
    "delta peaks under a gaussian": Case(exponents=UNDAMPED, gaussian=50, signals=ABSORPTION),
    "only the wing": Case(depth=2, frequencies=np.array([13500.0, 13510.0])),
    "paper's form": Case(depth=2, form="paper"),
    "paper's form over 50 decades": Case(sites=1, depth=20, form="paper", signals=ABSORPTION),
}
SPREAD_OUT = {
    "three signals": Case(depth=2, gaussian=200, frequencies=GRID[::8]),
    "paper's form": Case(depth=2, lorentzian=300, frequencies=GRID[::8], signals=("absorption", "ld"), form="paper"),
    "fewer rows than ranks": Case(sites=1, exponents=NONE, lorentzian=100, signals=ABSORPTION),
}


@both_solvers
@pytest.mark.parametrize("name", CASES)
def test_the_claimed_error_lies_between_the_true_one_and_the_tolerance(kind: type, name: str) -> None:
    check(CASES[name], CASES[name].solve(kind, MPI.COMM_SELF, 1e-4))


@pytest.mark.ranks
@both_solvers
@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("name", SPREAD_OUT)
def test_ranks_and_groups_change_nothing(comm: MPI.Intracomm, kind: type, groups: int, name: str) -> None:
    check(SPREAD_OUT[name], SPREAD_OUT[name].solve(kind, comm, 1e-4, groups))


def check(case: Case, response: Response) -> None:
    true, claimed = case.errors(response)
    assert np.all(true <= claimed + 1e-9)
    assert np.all(claimed <= 1e-4)
    exact = case.exact()
    assert np.abs(response.values.imag - exact.imag).sum() <= 1e-4 * np.abs(exact).sum()
    assert not response.warnings
    assert not response.unstable


@both_solvers
@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    tolerance=st.sampled_from([1e-2, 1e-4, 1e-7]),
    bath=st.sampled_from([(DAMPED, 0.0, 0.0), (DAMPED, 0.0, 30.0), (UNDAMPED, 80.0, 0.0), (NONE, 20.0, 20.0)]),
    frequencies=st.lists(st.floats(11500, 12800), min_size=5, max_size=40),
)
def test_random_aggregates_and_lists_of_frequencies(
    kind: type, seed: int, tolerance: float, bath: tuple, frequencies: list[float]
) -> None:
    exponents, lorentzian, gaussian = bath
    case = Case(3, exponents, 2, seed, frequencies=np.array(frequencies), lorentzian=lorentzian, gaussian=gaussian)
    true, claimed = case.errors(case.solve(kind, MPI.COMM_SELF, tolerance))
    assert np.all(true <= claimed + 1e-9)
    assert np.all(claimed <= tolerance)


@both_solvers
def test_odd_grids_give_the_same_values_at_the_same_frequencies(comm: MPI.Intracomm, kind: type) -> None:
    grids = [[12000.0], [12400.0, 12000.0], [12100.0, 12000.0, 11900.0, 12000.0]]
    grids += [[*np.linspace(12000, 13000, count)] for count in (1000, 1001)]
    case = Case(sites=2, depth=2, signals=ABSORPTION, gaussian=20)
    exact = replace(case, frequencies=np.array([12000.0])).exact()[0, 0]
    for grid in grids:
        values = replace(case, frequencies=np.array(grid)).solve(kind, comm, 1e-6).values[0]
        assert len(values) == len(grid)
        np.testing.assert_allclose(values[np.array(grid) == 12000], exact, rtol=1e-5)
