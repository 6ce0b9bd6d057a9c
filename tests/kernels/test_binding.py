"""What a kernel does with arguments that it was not written for."""

import ast
import gc
import re
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from small_models import on_each_site, random_model

import hpc_hops.kernels
from hpc_hops.hierarchy.basis import fixed_operator
from hpc_hops.hierarchy.rows import EMPTY
from hpc_hops.kernels.library import native
from hpc_hops.model.job import Hierarchy
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.lanczos.recurrence import Lanczos
from hpc_hops.solvers.sources import Sources

# Two quanta in mode 1, and none at all.
KEYS = np.array([[(1 << native.QUANTA_BITS) + native.MAX_QUANTA - 2], [EMPTY]], np.uint32)
RATES = np.array([1.0, 3 + 4j])


def read_only(array):
    array.flags.writeable = False
    return array


def test_the_right_arguments_are_taken():
    totals = np.empty(2, complex)
    native.total_rates(KEYS, RATES, totals)
    assert totals.tolist() == [6 + 8j, 0]


@pytest.mark.parametrize(
    ("keys", "rates", "totals", "error"),
    [
        pytest.param(KEYS.astype(np.int64), RATES, np.empty(2, complex), TypeError, id="wider integers"),
        pytest.param(KEYS, RATES.real.copy(), np.empty(2, complex), TypeError, id="real for complex"),
        pytest.param(KEYS, RATES, np.empty(2, np.complex64), TypeError, id="single precision"),
        pytest.param(KEYS.ravel(), RATES, np.empty(2, complex), TypeError, id="an axis too few"),
        pytest.param(KEYS, RATES, np.empty(4, complex)[::2], TypeError, id="a strided view"),
        pytest.param(KEYS, RATES, read_only(np.empty(2, complex)), TypeError, id="a read-only output"),
        pytest.param(KEYS, RATES.tolist(), np.empty(2, complex), TypeError, id="a list"),
        pytest.param(KEYS, RATES, np.empty(1, complex), ValueError, id="too short an output"),
    ],
)
def test_a_wrong_dtype_layout_or_length_is_an_exception(keys, rates, totals, error):
    with pytest.raises(error):
        native.total_rates(keys, rates, totals)


def test_four_start_vectors_are_refused():
    hamiltonian, exponents, _ = random_model(1, (1, 1, 1, 1))
    operator = fixed_operator(MPI.COMM_SELF, hamiltonian, on_each_site(exponents), Hierarchy("depth", depth=1))
    with destroying(operator), pytest.raises(ValueError, match="one to three start vectors"):
        Lanczos(Sources(operator, np.eye(4), np.eye(4)[None]), np.eye(4))


def test_a_struct_keeps_its_arrays_alive():
    rows = native.Rows(KEYS.copy(), np.array([0, 1, 3]), np.array([1, 0, 1], np.int32))
    gc.collect()
    litter = [np.full(size, -1, np.int32) for size in (2, 3, 6) for _ in range(50)]
    found = np.empty(2, np.int64)
    native.find(rows, KEYS, np.array([1, 1], np.int32), np.zeros(2, np.int32), found)
    assert found.tolist() == [0, 2]
    del litter


def declared(body, prefix=""):
    """The names in the stub, each with those of its arguments if it is a function."""
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield node.name, None
            yield from declared(node.body, f"{node.name}.")
        elif isinstance(node, ast.FunctionDef):
            yield prefix + node.name, None if node.decorator_list else [argument.arg for argument in node.args.args]
        elif isinstance(node, ast.AnnAssign):
            yield prefix + node.target.id, None


def compiled(space, prefix=""):
    for name, value in vars(space).items():
        if isinstance(value, type) and not name.startswith("_"):
            yield from compiled(value, f"{name}.")
        signature = getattr(value, "__nb_signature__", None)
        if (name == "__init__" and signature) or not name.startswith("_"):
            arguments = signature and re.sub(r"\[[^\]]*\]", "", signature[0][0].split(") ->")[0])
            yield prefix + name, arguments and re.findall(r"[(,] ?(\w+)(?=[:,]|$)", arguments)


def test_the_stub_has_the_names_and_arguments_of_the_compiled_module():
    stub = ast.parse(Path(hpc_hops.kernels.__file__).with_name("_native.pyi").read_text())
    assert dict(declared(stub.body)) == dict(compiled(native))
