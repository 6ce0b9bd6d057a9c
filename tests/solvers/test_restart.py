from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from solver_cases import GRID, Case, finish

from hpc_hops.runtime.storage.checkpoint import open_checkpoint, write_checkpoint
from hpc_hops.solvers.frequency.solver import FrequencySolver
from hpc_hops.solvers.time.solver import TimeSolver


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [FrequencySolver, TimeSolver])
@pytest.mark.parametrize("case", [Case(depth=2, gaussian=50), Case(depth=2, signals=("absorption",), form="paper")])
def test_a_solve_goes_on_in_other_groups_and_on_other_ranks(
    comm: MPI.Intracomm, shared_tmp_path: Path, kind: type, case: Case
) -> None:
    path, shares = shared_tmp_path / "state", []
    for leg, (groups, steps) in enumerate([(1, 1), (2, 20), (3, 7), (1, 5)]):
        with case.problem(comm, 1e-5, groups) as problem:
            solver = kind(problem)
            if leg:
                with open_checkpoint(path, "job", comm) as saved:
                    solver.restore(saved)
            shares.append([solver.advance(0.0) for _ in range(steps)][-1])
            write_checkpoint(path, "job", solver.save(), comm)
            solver.destroy()
    assert 0 < shares[-1] < 1
    assert comm.allgather(shares) == [shares] * comm.size

    with case.problem(MPI.COMM_SELF, 1e-5) as problem:
        solver = kind(problem)
        with open_checkpoint(path, "job", comm) as saved:
            solver.restore(saved)
        assert solver.advance(0.0) >= shares[-1]
        response = finish(solver)
    true, claimed = case.errors(response)
    assert np.all(true <= claimed)
    assert np.all(claimed <= 1e-5)
    if kind is TimeSolver:
        straight = case.solve(kind, MPI.COMM_SELF, 1e-5)
        assert response.counts["products"] == pytest.approx(straight.counts["products"], rel=0.02)


@pytest.mark.ranks
def test_every_group_works_in_every_round(comm: MPI.Intracomm) -> None:
    case = Case(depth=1, frequencies=GRID[:7])
    with case.problem(comm, 1e-4, comm.size) as problem:
        solver = FrequencySolver(problem)
        assert [solver.advance(0.0) for _ in range(2)] == pytest.approx([comm.size / 7, 2 * comm.size / 7])
        response = finish(solver)
    assert np.all(case.errors(response)[0] < 1e-4)
