import gc
from contextlib import suppress

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from small_models import random_model, tables_of
from solver_cases import GRID, Case

from hpc_hops import make_job, run
from hpc_hops.errors import HopsError, InputError
from hpc_hops.solvers.frequency.solver import FrequencySolver
from hpc_hops.solvers.options import SolverOptions, watching
from hpc_hops.solvers.time.solver import TimeSolver

CASE = Case(sites=2, depth=2, signals=("absorption",), frequencies=GRID[::8], lorentzian=200)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (FrequencySolver, "-ksp_type bcgs -pc_type jacobi"),
        (FrequencySolver, "-hops_ksp_type preonly -hops_pc_type redundant"),
        (FrequencySolver, "-ksp_rtol 0.1"),
        (TimeSolver, "-ts_type rk"),
        (TimeSolver, "-ts_rk_type 3bs"),
        (TimeSolver, "-ts_rk_type 4"),
        (TimeSolver, "-ts_type cn"),
    ],
)
def test_other_methods_are_judged_as_strictly(comm: MPI.Intracomm, kind: type, options: str) -> None:
    before = PETSc.Options().getAll()
    true, claimed = CASE.errors(CASE.solve(kind, comm, 1e-3, petsc_options=options))
    assert true - 1e-10 <= claimed <= 1e-3
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("options", ["-ts_atol 1e-2 -ts_rtol 1e-2", "-ts_type beuler -ts_dt 1e-4"])
def test_loose_steps_show_in_the_error(comm: MPI.Intracomm, options: str) -> None:
    true, claimed = CASE.errors(CASE.solve(TimeSolver, comm, 1e-6, petsc_options=options))
    assert 1e-6 < true <= claimed


def test_the_paper_form_works_with_petscs_own_steps(comm: MPI.Intracomm) -> None:
    case = Case(sites=1, depth=12, signals=("absorption",), form="paper")
    true, claimed = case.errors(case.solve(TimeSolver, comm, 1e-4, petsc_options="-ts_rk_type 5dp"))
    assert true <= claimed <= 1e-4


def test_the_job_overrides_the_environment(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("PETSC_OPTIONS", "-ksp_type bcgs -log_view -pc_factor_shift_amount -1e-3 -ksp_monitor")
    options = SolverOptions("-ksp_type tfqmr -colour blue")
    assert options.given == {"ksp_type": "tfqmr", "pc_factor_shift_amount": "-1e-3", "ksp_monitor": None}
    with watching("-colour blue", MPI.COMM_SELF) as warnings:
        pass
    assert len(warnings) == 1
    assert "-colour" in warnings[0]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (FrequencySolver, "-ksp_type best"),
        (TimeSolver, "-ts_type best"),
        (TimeSolver, "best"),
        (TimeSolver, "-a 'best"),
    ],
)
def test_bad_options_are_refused_by_name(comm: MPI.Intracomm, kind: type, options: str) -> None:
    with pytest.raises(InputError, match=r"(?s)(?=.*best).*petsc_options"):
        CASE.solve(kind, comm, 1e-3, petsc_options=options)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (FrequencySolver, "-ksp_max_it 1 -pc_type none", r"not converge at frequency 12000 \(DIVERGED_(MAX_IT|ITS)"),
        (TimeSolver, "-ts_rk_type 4 -ts_dt 1e3", "time stepping diverged"),
    ],
)
def test_divergence_in_one_group_is_one_message_on_all_ranks(
    comm: MPI.Intracomm, kind: type, options: str, message: str
) -> None:
    case = Case(sites=1, depth=4, signals=("absorption",), frequencies=np.array([12000.0]))
    with pytest.raises(HopsError, match=message) as caught:
        case.solve(kind, comm, 1e-6, groups=2, petsc_options=options)
    assert len(set(comm.allgather(str(caught.value)))) == 1


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [FrequencySolver, TimeSolver])
@pytest.mark.parametrize("options", ["", "-ts_type cn -ksp_type bcgs", "-ts_rk_type 4 -ts_dt 1e3 -ksp_max_it 0"])
def test_nothing_keeps_hold_of_the_matrix_or_of_vectors(comm: MPI.Intracomm, kind: type, options: str) -> None:
    def alive() -> int:
        gc.collect()
        return sum(isinstance(thing, PETSc.Object) and bool(thing.handle) for thing in gc.get_objects())

    with CASE.problem(comm, 1e-2, petsc_options=options) as problem:
        before = alive(), problem.operator.mat.getRefCount()
        solver = kind(problem)
        with suppress(HopsError):
            solver.advance(10.0)
        solver.destroy()
        assert (alive(), problem.operator.mat.getRefCount()) == before


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("method", "options", "unused"),
    [
        ("frequency", "-ksp_gmres_restrat 50 -ksp_type bcgs", ["-ksp_gmres_restrat"]),
        ("frequency", "-ksp_type gmres -hops_ksp_gmres_restart 50", []),
        ("time", "-ts_rk_type 5dp -ts_adapt_tpye none", ["-ts_adapt_tpye"]),
        ("sweep", "-ts_type rk", ["-ts_type"]),
    ],
)
def test_an_option_that_no_solver_read_is_a_warning(comm, method, options, unused):
    tables = tables_of(*random_model(3, (1, 1))[:2], points=5, tolerance=1e-2)
    result = run(make_job(**tables, hierarchy={"depth": 2}, solver={"method": method, "petsc_options": options}), comm)
    assert [warning.split()[1] for warning in result.warnings if "petsc_options" in warning] == unused
