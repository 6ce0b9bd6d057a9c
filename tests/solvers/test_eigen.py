"""The limits of the sparse search for resonances, against dense diagonalisation."""

import numpy as np
import pytest
from mpi4py import MPI
from solver_cases import Case

from hpc_hops.errors import HopsError
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.eigen import eigenvalues
from hpc_hops.solvers.options import SolverOptions
from hpc_hops.solvers.symmetric import SymmetricView


@pytest.fixture(autouse=True)
def sparse_search(monkeypatch):
    monkeypatch.setattr(eigenvalues, "DENSE_ROWS", 0)


def found_and_expected(case, depth):
    with case.problem(MPI.COMM_SELF, 1e-3) as problem, destroying(SymmetricView(problem.operator)) as view:
        pairs = eigenvalues.eigenpairs(view, SolverOptions(""), -600, 600, depth, 1e12)
        both = pairs.values, case.poles()[0] - problem.operator.origin
    return [np.sort(each[(np.abs(each.real) < 600) & (each.imag > -pairs.depth)]) for each in both]


@pytest.mark.parametrize(("case", "depth"), [(Case(), 75), (Case(), None), (Case(depth=1), 300)])
def test_the_list_is_complete_with_many_discs_at_the_default_depth_and_in_a_small_space(case, depth):
    found, expected = found_and_expected(case, depth)
    assert len(expected) and found == pytest.approx(expected, abs=1e-5)


def test_a_range_with_too_many_resonances_is_refused(monkeypatch):
    monkeypatch.setattr(eigenvalues, "MOST_EIGENVALUES", 2)
    with pytest.raises(HopsError, match=r"more than 2 resonances.*--max-fwhm"):
        found_and_expected(Case(), 150)
