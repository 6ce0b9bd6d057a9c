"""Batches of eight samples of the disorder, against dense solutions of each."""

from contextlib import contextmanager

import numpy as np
import oracles
import pytest
from small_models import on_each_site, random_model, tables_of

import hpc_hops
from hpc_hops.hierarchy.basis import fixed_operator
from hpc_hops.model.job import Hierarchy
from hpc_hops.observables.absorption import Absorption
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.broadening import sampling
from hpc_hops.solvers.interface import Problem
from hpc_hops.solvers.lanczos.batched import BatchLanczos

pytestmark = pytest.mark.ranks


@contextmanager
def batch_solver(comm, seed, depth, tolerance):
    hamiltonian, exponents, listed = random_model(seed)
    job = hpc_hops.make_job(**tables_of(hamiltonian, exponents, seed, lorentzian_fwhm=20))
    with destroying(split(comm, 1)) as groups:
        operator = fixed_operator(groups.comm, hamiltonian, on_each_site(exponents), Hierarchy("depth", depth))
        problem = Problem(operator, groups, Absorption.make_readout(job), job.spectrum, job.solver, tolerance)
        with destroying(operator), destroying(BatchLanczos(problem, sampling(job.spectrum, tolerance))) as solver:

            def exact(shifts):
                matrix = oracles.paper_matrix(hamiltonian + np.diag(shifts), listed, oracles.states(len(listed), depth))
                green = oracles.green_function(matrix, 3, job.spectrum.frequencies, 10)
                signals = oracles.signals(green, job.aggregate.dipoles, job.aggregate.positions)
                return np.array([signals[name] for name in problem.readout.names])

            yield solver, exact


@pytest.mark.parametrize(("seed", "depth", "count", "tolerance"), [(1, 3, 8, 1e-3), (2, 2, 3, 1e-7), (3, 0, 8, 1e-3)])
def test_every_sample_is_within_its_own_error_of_the_dense_solution(comm, seed, depth, count, tolerance):
    shifts = np.random.default_rng(seed).normal(0, 80, (count, 3))
    with batch_solver(comm, seed, depth, tolerance) as (solver, exact):
        expected = np.array([exact(line) for line in shifts])
        sizes = np.abs(expected.mean(axis=0)).sum(axis=1)
        batch = solver.solve(shifts, np.ones(len(shifts)), sizes)
    assert not batch.failed.any()
    assert np.all(np.abs(batch.values.real - expected).sum(axis=2) <= batch.errors + 1e-10 * sizes)
    assert np.all(batch.errors <= tolerance * sizes)


def test_a_sample_does_not_depend_on_its_place_in_the_batch_or_on_the_others(comm):
    shifts = np.random.default_rng(0).normal(0, 150, (8, 3))
    with batch_solver(comm, 4, 3, 1e-2) as (solver, exact):
        sizes = np.abs(exact(shifts[5])).sum(axis=1)
        together, alone = (
            solver.solve(shifts, np.ones(len(shifts)), sizes),
            solver.solve(shifts[5:6], np.ones(1), sizes),
        )
    assert np.allclose(together.values[5], alone.values[0], rtol=1e-9, atol=0)


def test_a_sample_that_breaks_down_is_flagged_and_spoils_no_other(comm):
    shifts = np.random.default_rng(0).normal(0, 80, (8, 3))
    shifts[2, 1] = np.nan
    with batch_solver(comm, 1, 2, 1e-4) as (solver, exact):
        expected = exact(shifts[3])
        batch = solver.solve(shifts, np.ones(len(shifts)), np.abs(expected).sum(axis=1))
    assert np.flatnonzero(batch.failed).tolist() == [2]
    assert oracles.error(batch.values[3].real, expected) < 1e-4
