import math

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from small_models import dense, labels, on_each_site, random_model

from hpc_hops.hierarchy.basis import SiteBasis, fixed_operator
from hpc_hops.hierarchy.model import make_model
from hpc_hops.hierarchy.operator import make_operator
from hpc_hops.hierarchy.rows import rows_from_counts
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.petsc import destroying

pytestmark = pytest.mark.ranks


def built(comm, hamiltonian, exponents, rule):
    return destroying(fixed_operator(comm, hamiltonian, on_each_site(exponents), rule))


def transcription(comm, operator, hamiltonian, listed, depth, form, terminator=False):
    """The paper's matrix on the operator's rows, rescaled by √(k! pᵏ) iᵏ for the number-state form."""
    allowed, sites = oracles.states(len(listed), depth), len(hamiltonian)
    rows = labels(comm, operator.members, len(listed))
    order = [sites * allowed.index(k) + site for k, site in rows]
    shifted = hamiltonian - operator.origin * np.eye(sites)
    matrix = 1j * oracles.paper_matrix(shifted, listed, allowed, terminator)[np.ix_(order, order)]
    if form == "paper":
        return matrix
    roots = [1j * np.sqrt(p) for _, p, _ in listed]
    scales = np.array([np.prod(np.power(roots, k)) * math.prod(map(math.factorial, k)) ** 0.5 for k, _ in rows])
    return matrix * scales[None, :] / scales[:, None]


@pytest.mark.parametrize("form", ["paper", "number-state"])
@pytest.mark.parametrize("terminator", [False, True])
@pytest.mark.parametrize("depth", [0, 1, 3])
def test_the_matrix_is_that_of_the_papers_equations(comm, form, terminator, depth):
    hamiltonian, exponents, listed = random_model(depth, (2, 0, 3))
    rule = Hierarchy("depth", depth=depth, form=form, terminator=terminator)
    with built(comm, hamiltonian, exponents, rule) as operator:
        matrix = dense(operator)
        assert np.allclose(matrix, transcription(comm, operator, hamiltonian, listed, depth, form, terminator))
        assert form == "paper" or np.allclose(matrix, matrix.T)
        assert comm.allreduce(operator.vacuum_rows.stop - operator.vacuum_rows.start) == 3


@settings(max_examples=15)
@given(st.integers(0, 9999), st.floats(0.05, 0.9))
def test_any_set_of_rows_gives_its_block_of_the_full_matrix(seed, share):
    comm = MPI.COMM_WORLD
    hamiltonian, exponents, listed = random_model(seed, (1, 2, 0, 1))
    basis = SiteBasis(make_model(hamiltonian, on_each_site(exponents)), Hierarchy("depth", depth=3))
    full = basis.rows_by_rule(comm, basis.settings)
    kept = np.random.default_rng([seed, comm.rank]).random(len(full)) < share
    kept[-4:] = True
    counts = np.bincount(full.states()[kept], minlength=len(full.keys))
    rows = rows_from_counts(full.keys[counts > 0], counts[counts > 0], full.sites[kept])
    with destroying(make_operator(comm, basis.matrix(comm, basis.balanced(comm, rows)))) as operator:
        assert labels(comm, operator.members, 4) == labels(comm, rows, 4)
        assert np.allclose(dense(operator), transcription(comm, operator, hamiltonian, listed, 3, "number-state"))


def test_every_link_is_mutual_at_depth_100(comm):
    exponents = Exponents(np.array([3.0, 2 - 1j, 1.0]), np.array([1.0, 2.0, 1 + 5j]))
    with built(comm, np.zeros((1, 1)), [exponents], Hierarchy("depth", depth=100)) as operator:
        assert operator.rows == math.comb(103, 3)
        assert operator.nonzeros == math.comb(103, 3) + 6 * math.comb(102, 3)
        vector, straight = operator.mat.createVecs()
        transposed = straight.duplicate()
        vector.array = np.random.default_rng(comm.rank).normal(size=operator.local_rows)
        operator.mat.mult(vector, straight)
        operator.mat.multTranspose(vector, transposed)
        assert np.allclose(straight.array, transposed.array)
        for each in (vector, straight, transposed):
            each.destroy()


def test_the_terminator_drops_rows_whose_rates_cancel(comm):
    undamped = Exponents(np.array([900.0, 400.0]), np.array([100j, -100j]))
    rule = Hierarchy("depth", depth=1, terminator=True)
    with built(comm, np.zeros((1, 1)), [undamped], rule) as operator:
        # Only (2, 0) and (0, 2) are eliminated, each adding 2p/(ω − A_rr) at ω = 0.
        assert np.allclose(dense(operator), [[100 - 1800 / 200, 0, 30], [0, -100 + 800 / 200, 20], [30, 20, 0]])


def test_the_closure_of_a_fast_mode_is_its_markov_limit(comm):
    fast = Exponents(np.array([50 - 20j]), np.array([1e4 + 3e3j]))
    with built(comm, np.zeros((1, 1)), [fast], Hierarchy("adaptive", depth=0)) as operator:
        assert dense(operator)[0, 0] == pytest.approx(-1j * fast.prefactors[0] / fast.rates[0], rel=1e-5)


def test_shifting_the_sites_changes_the_arrays_that_the_lanczos_kernels_read(comm):
    hamiltonian, exponents, _ = random_model(5)
    with built(comm, hamiltonian, exponents, Hierarchy("depth", depth=2)) as operator:
        before, total = dense(operator), operator.own[2].sum()
        operator.shift_sites(np.array([5.0, 0.0, -7.0]))
        operator.shift_sites(np.array([1.0, 20.0, 300.0]))
        assert np.allclose(dense(operator) - before, np.diag(np.tile([1, 20, 300], operator.rows // 3)))
        assert comm.allreduce(operator.own[2].sum() - total) == pytest.approx(107 * operator.rows)


def test_the_scales_of_the_papers_form_make_it_the_symmetric_one(comm):
    hamiltonian, exponents, _ = random_model(2)
    with (
        built(comm, hamiltonian, exponents, Hierarchy("depth", 3)) as symmetric,
        built(comm, hamiltonian, exponents, Hierarchy("depth", 3, form="paper")) as paper,
    ):
        scales = np.concatenate(comm.allgather(np.exp(paper.log_scales)[paper.members.states()]))
        assert np.allclose(dense(paper) * scales / scales[:, None], dense(symmetric))
