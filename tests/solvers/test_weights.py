"""The weights of the rows, against dense solutions."""

from contextlib import contextmanager

import numpy as np
import pytest
from small_models import dense, on_each_site, random_model, tables_of

import hpc_hops
from hpc_hops.hierarchy.basis import fixed_operator
from hpc_hops.observables.absorption import Absorption
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.storage.checkpoint import open_checkpoint, write_checkpoint
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.recurrence import Lanczos
from hpc_hops.solvers.lanczos.task import Shortcut, SolveAndWeigh

pytestmark = pytest.mark.ranks


@contextmanager
def trimer(comm):
    hamiltonian, exponents, _ = random_model(7)
    tables = tables_of(hamiltonian, exponents, signals=["absorption"], points=150)
    job = hpc_hops.make_job(**tables, hierarchy={"depth": 3})
    with (
        destroying(split(comm, 1)) as groups,
        destroying(fixed_operator(groups.comm, hamiltonian, on_each_site(exponents), job.hierarchy)) as operator,
    ):
        yield Problem(operator, groups, Absorption.make_readout(job), job.spectrum, job.solver, 1e-7)


def finished(task):
    with destroying(task):
        while task.advance(0.0) < 1:
            pass
    return task


def assert_weights_follow_the_solution(task, problem):
    operator = problem.operator
    weights = np.concatenate(operator.comm.allgather(task.weights.values.sum(axis=1)))
    matrix = dense(operator) + operator.origin * np.eye(operator.rows)
    sources = np.vstack([np.zeros((len(matrix) - 3, len(problem.readout.starts))), problem.readout.starts.T])
    solutions = [np.linalg.solve(w * np.eye(len(matrix)) - matrix, sources) for w in problem.spectrum.frequencies]
    expected = np.sum(np.abs(solutions) ** 2, axis=(0, 2)) / np.abs(task.response.values.real).sum()
    assert weights.sum() == pytest.approx(expected.sum(), rel=0.15)
    assert np.abs(np.log(weights / expected)).max() < np.log(2)


@pytest.mark.parametrize("repeatable", [True, False], ids=["second pass", "KSP"])
def test_the_weights_follow_the_solution(comm, monkeypatch, repeatable):
    if not repeatable:
        monkeypatch.setattr(Lanczos, "is_on_track", lambda _: False)
    with trimer(comm) as problem:
        assert_weights_follow_the_solution(finished(SolveAndWeigh(problem, 1.0)), problem)


@pytest.mark.parametrize(("steps", "suffices"), [(1000, True), (1000, False), (5, True)])
def test_a_shortcut_gives_the_weights_of_its_rows_if_it_has_stored_enough_steps(comm, steps, suffices):
    with trimer(comm) as problem:
        rows = np.arange(0, problem.operator.local_rows, 3)
        whole = finished(SolveAndWeigh(problem, 1.0)).weights.values
        short = finished(SolveAndWeigh(problem, 1.0, shortcut=Shortcut(rows, steps, lambda *_: suffices)))
    assert np.allclose(short.weights.values, whole[rows] if suffices and steps > 5 else whole, rtol=1e-4, atol=0)


def test_a_sample_with_the_guide_of_another_has_the_same_bins(comm):
    with trimer(comm) as problem:
        first = finished(SolveAndWeigh(problem, 1.0))
        problem.operator.shift_sites(np.array([100.0, -50.0, 0.0]))
        guided, unguided = (finished(SolveAndWeigh(problem, 1.0, guide=guide)) for guide in (first.guide, None))
    assert np.array_equal(guided.weights.centres, first.weights.centres)
    assert not np.array_equal(unguided.weights.centres, first.weights.centres)


@pytest.mark.parametrize("drifts", [0, 1, 2], ids=["same processor", "other processor", "KSP"])
def test_the_task_resumes_after_any_slice(comm, shared_tmp_path, monkeypatch, drifts):
    """After a drift, a restored task solves again. After one more it turns to KSP."""
    path, verdicts = shared_tmp_path / "state", iter([True] + [False] * drifts)
    monkeypatch.setattr(Lanczos, "is_on_track", lambda _: next(verdicts, True))
    with trimer(comm) as problem:
        task, slices = SolveAndWeigh(problem, 1.0), 0
        while (share := task.advance(0.0)) < 1:
            slices += 1
            has_drifted = drifts and share <= 0.5 and slices > 1 and task.guide is not None
            if has_drifted or (share < 0.5 and slices % 20):
                continue
            with destroying(task):
                write_checkpoint(path, "job", task.save(), comm)
            task = SolveAndWeigh(problem, 1.0)
            with open_checkpoint(path, "job", comm) as saved:
                task.restore(saved)
        assert_weights_follow_the_solution(task, problem)
