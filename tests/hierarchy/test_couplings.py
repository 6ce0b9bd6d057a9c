"""Baths that couple through other operators than |n⟩⟨n|."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from small_models import coupled_to, dense, labels, random_model, tables_of

import hpc_hops
from hpc_hops.bath.coupled import Coupling
from hpc_hops.ensemble.single import SingleComplex
from hpc_hops.hierarchy.basis import fixed_operator
from hpc_hops.hierarchy.model import make_model
from hpc_hops.hierarchy.rules import count
from hpc_hops.model.job import Hierarchy
from hpc_hops.observables.absorption import Absorption
from hpc_hops.planning.plan import fit_baths, make_plan
from hpc_hops.refinement.refine import refine
from hpc_hops.refinement.truncation import Ending
from hpc_hops.runtime.petsc import destroying
from hpc_hops.workflows.launch import Options, runtime_for

pytestmark = pytest.mark.ranks


def by_kronecker_products(hamiltonian, modes, depth):
    """H − i Σ w b†b + Σ √p L (b + b†) for the `modes` (L, p, w), with the states in the order of `oracles.states`."""
    states = oracles.states(len(modes), depth)
    matrix = np.kron(np.eye(len(states)), hamiltonian).astype(complex)
    for j, (coupling, prefactor, rate) in enumerate(modes):
        lowering = np.zeros((len(states),) * 2)
        for column, k in enumerate(states):
            if k[j]:
                lowering[states.index((*k[:j], k[j] - 1, *k[j + 1 :])), column] = np.sqrt(k[j])
        matrix += np.kron(-1j * rate * lowering.T @ lowering, np.eye(len(hamiltonian)))
        matrix += np.kron(np.sqrt(prefactor) * (lowering + lowering.T), coupling)
    return states, matrix


@settings(max_examples=20)
@given(st.integers(0, 9999), st.floats(0.1, 1.0), st.integers(0, 3))
def test_any_symmetric_operators_give_the_matrix_of_their_definition(seed, filling, depth):
    comm, rng = MPI.COMM_WORLD, np.random.default_rng(seed)
    hamiltonian, exponents, _ = random_model(seed, (2, 1, 1))
    upper = np.triu(rng.normal(size=(3, 3, 3)) * (rng.random((3, 3, 3)) < filling))
    couplings = upper + upper.transpose(0, 2, 1)
    baths = list(map(coupled_to, couplings, exponents))
    modes = [(L, *pair) for L, each in zip(couplings, exponents) for pair in zip(each.prefactors, each.rates)]  # noqa: B905
    rule = Hierarchy("depth", depth=depth)
    with destroying(fixed_operator(comm, hamiltonian, baths, rule)) as operator:
        states, expected = by_kronecker_products(hamiltonian - operator.origin * np.eye(3), modes, depth)
        order = [3 * states.index(k) + site for k, site in labels(comm, operator.members, 4)]
        assert np.allclose(dense(operator), expected[np.ix_(order, order)])
        size = count(make_model(hamiltonian, baths), rule)
        assert (size.rows, size.nonzeros) == (operator.rows, operator.nonzeros)


def test_an_operator_that_is_not_symmetric_is_refused():
    with pytest.raises(ValueError, match="symmetric"):
        Coupling(frozenset({(0, 1, 1.0)}))


@pytest.mark.parametrize("coupling", [np.eye(2), 1 - np.eye(2)], ids=["shared", "bond"])
def test_selected_rows_converge_where_the_operator_commutes_with_h(comm, coupling):
    """Each exciton, with the eigenvalue ±1 of L, is then a monomer."""
    _, exponents, _ = random_model(4, (2,))
    tables = tables_of(np.array([[12000.0, 80], [80, 12000]]), [], signals="absorption", lorentzian_fwhm=20)
    job = hpc_hops.make_job(**tables)
    observable = Absorption.of(job)
    plan = make_plan(observable, fit_baths(observable))
    model = make_model(job.aggregate.hamiltonian, [coupled_to(coupling, exponents[0])])
    with runtime_for(job, comm, Options()) as runtime:
        outcome = refine(SingleComplex(replace(plan, basis=replace(plan.basis, model=model))), runtime)
    g = oracles.exponential_line_shape(exponents[0].prefactors, exponents[0].rates)
    first, second = job.aggregate.dipoles
    lines = (
        np.sum((first + sign * second) ** 2) / 2 * oracles.monomer(12000 + 80 * sign, g, job.spectrum.frequencies, 20)
        for sign in (1, -1)
    )
    assert outcome.ending is Ending.CONVERGED
    assert oracles.error(outcome.response.values[0].real, sum(lines)) < 1e-3
