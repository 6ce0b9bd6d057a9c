from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from solver_cases import NONE, Case

from hpc_hops.model.exponents import Exponents
from hpc_hops.model.units import Units
from hpc_hops.numerics.fourier import half_fourier
from hpc_hops.solvers.time.solver import TimeSolver

FS = Units().femtosecond
DIMER = Case(sites=2, depth=2, signals=("absorption",), lorentzian=120)


@pytest.mark.ranks
@pytest.mark.parametrize("signals", [("absorption", "ld"), ("absorption", "cd", "ld")])
def test_the_stored_correlation_is_exact_and_gives_the_spectrum_again(comm: MPI.Intracomm, signals: tuple) -> None:
    case = Case(depth=2, signals=signals, gaussian=40)
    response = case.solve(TimeSolver, comm, 1e-5, groups=3)
    assert response.time is not None
    assert response.correlation is not None
    origin = np.diag(case.aggregate().hamiltonian).mean()
    values, residues = case.poles()
    exact = residues @ np.exp(-1j * np.outer(values - origin, response.time))
    assert np.all(np.abs(response.correlation - exact).max(axis=1) < 1e-5 * np.abs(exact).max(axis=1))
    again = half_fourier(response.time, response.correlation, case.frequencies - origin, 0, 40)
    assert np.abs(again - case.exact()).sum() < 2e-5 * np.abs(case.exact().real).sum()


def test_a_step_that_does_not_divide_the_last_time_changes_nothing(comm: MPI.Intracomm) -> None:
    odd, even = (DIMER.solve(TimeSolver, comm, 1e-5, t_max=1000 * FS, dt=dt * FS) for dt in (0.3, 0.25))
    assert odd.time is not None
    assert even.time is not None
    np.testing.assert_allclose(odd.time / FS, 0.3 * np.arange(3334))
    np.testing.assert_allclose(even.time / FS, 0.25 * np.arange(4001))
    assert np.shape(odd.correlation) == (1, 3334)
    np.testing.assert_allclose(odd.values, even.values, rtol=1e-6)
    assert DIMER.errors(odd)[0] < 1e-5


def test_a_long_step_is_stored_as_given_but_does_not_spoil_the_spectrum(comm: MPI.Intracomm) -> None:
    response = DIMER.solve(TimeSolver, comm, 1e-4, dt=60 * FS)
    assert response.time is not None
    np.testing.assert_allclose(np.diff(response.time), 60 * FS)
    assert DIMER.errors(response)[0] < 1e-4
    assert "solver.dt is too long" in response.warnings[0]


def test_lines_outside_a_narrow_range_are_not_folded_into_it(comm: MPI.Intracomm) -> None:
    case = Case(exponents=NONE, lorentzian=20, signals=("absorption",), frequencies=np.linspace(11995, 12005, 11))
    assert case.errors(case.solve(TimeSolver, comm, 1e-4))[0] < 1e-4


def test_a_far_wing_has_no_floor(comm: MPI.Intracomm) -> None:
    case = Case(sites=1, exponents=NONE, lorentzian=2, signals=("absorption",))
    offsets = np.linspace(0, 100, 101)
    case = replace(case, frequencies=case.aggregate().hamiltonian[0, 0] + offsets)
    values = case.solve(TimeSolver, comm, 1e-7).values[0].real
    np.testing.assert_allclose(values / np.sum(case.aggregate().dipoles ** 2), 1 / (1 + offsets**2), rtol=1e-4)


@pytest.mark.parametrize("t_max", [3.0, 100.0, 400.0])
def test_an_early_end_is_warned_of_and_counted(comm: MPI.Intracomm, t_max: float) -> None:
    case = replace(DIMER, lorentzian=0)
    response = case.solve(TimeSolver, comm, 1e-4, t_max=t_max * FS)
    true, claimed = case.errors(response)
    assert 1e-4 < true <= claimed
    assert "has not decayed" in response.warnings[0]


def test_a_correlation_that_never_decays_is_given_up(comm: MPI.Intracomm) -> None:
    response = Case(sites=2, exponents=NONE, signals=("absorption",)).solve(TimeSolver, comm, 1e-2)
    assert "has not decayed" in response.warnings[0]
    assert response.errors["transform"] > 0.1


def test_the_silence_before_a_revival_is_not_the_end(comm: MPI.Intracomm) -> None:
    mode = Exponents(np.array([20 * 100.0**2 + 0j]), np.array([100j]))
    frequencies = np.linspace(11000, 13000, 401)
    case = Case(1, mode, 70, signals=("absorption",), frequencies=frequencies, lorentzian=40)
    assert case.errors(case.solve(TimeSolver, comm, 1e-3))[0] < 1e-3


def test_a_last_time_far_beyond_the_decay_does_no_harm(comm: MPI.Intracomm) -> None:
    fast = Exponents(np.array([1e5 + 0j]), np.array([500 + 0j]))
    case = Case(1, fast, 4, signals=("absorption",))
    true, claimed = case.errors(case.solve(TimeSolver, comm, 1e-4, t_max=5.0))
    assert true <= claimed <= 1e-4


@pytest.mark.ranks
@pytest.mark.parametrize("t_max", [None, 100.0])
def test_a_growing_correlation_is_flagged(comm: MPI.Intracomm, t_max: float | None) -> None:
    case = Case(1, Exponents(np.array([-4e4j]), np.array([20 + 0j])), 1, signals=("absorption",))
    assert case.poles()[0].imag.max() > 0
    response = case.solve(TimeSolver, comm, 1e-3, t_max=t_max)
    assert response.unstable
    assert np.isfinite(response.values).all()
    assert response.errors["transform"] > 1e-3
