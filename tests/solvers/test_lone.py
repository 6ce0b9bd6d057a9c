"""The linear solver for one rank without PETSc, against dense solves."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from small_models import dense, on_each_site, random_model

from hpc_hops import HopsError
from hpc_hops.hierarchy.basis import fixed_operator
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.frequency.without_petsc import SciPySystem
from hpc_hops.solvers.symmetric import SymmetricView


@settings(max_examples=12)
@given(st.integers(0, 1000), st.floats(-300, 300), st.sampled_from([0.0, 5.0]), st.booleans())
def test_a_shifted_sample_is_solved_by_iteration_and_by_the_last_resort(seed, frequency, damping, escalated):
    hamiltonian, exponents, _ = random_model(seed)
    shifts, point = np.random.default_rng(seed).normal(0, 50, len(hamiltonian)), complex(frequency, damping)
    with destroying(
        fixed_operator(MPI.COMM_SELF, hamiltonian, on_each_site(exponents), Hierarchy("depth", 3))
    ) as whole:
        matrix, operator = dense(whole) + np.diag(shifts[whole.row_sites]), replace(whole, mat=None)
        operator.shift_sites(shifts)
        system, right = SciPySystem(SymmetricView(operator), 300.0), np.cos(np.arange(len(matrix)))
        if escalated:
            system.escalate(point, "")
        solution = system.solve(point, right, 1e-10)
        assert np.linalg.norm(point * solution - matrix @ solution - right) < 2e-10 * np.linalg.norm(right)
        assert not system.solve(point, 0 * right, 1e-10).any()
        with pytest.raises(HopsError, match=r"did not converge.*To get PETSc"):
            for _ in range(2):
                system.escalate(point, "")
