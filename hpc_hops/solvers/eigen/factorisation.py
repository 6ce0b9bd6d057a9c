"""The sparse LU behind the search for resonances: which one, and how much memory it will take."""

from __future__ import annotations

from functools import partial

import numpy as np
from petsc4py import PETSc

from hpc_hops.arrays import Indices
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.hierarchy.ownership import Route
from hpc_hops.kernels.library import native
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.petsc import destroying
from hpc_hops.solvers.petsc import DIRECT_ROWS, direct_options, minimum_degree

PETSC_BYTES = 28  # For each entry of L and U, PETSc keeps a value and an index, and a second index for a while.
MUMPS_BYTES = 48  # MUMPS keeps no indices, but has its fronts and the room that it is given for pivoting.
MOST_ENTRIES = 2**31  # Counting more entries would take longer than a refusal should.


def lu_options(operator: Operator) -> dict[str, object]:
    """The options for the LU. MUMPS factorises a large matrix faster, but its solves are several times slower."""
    if _uses_mumps(operator):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    return direct_options(operator.comm.size)


def lu_bytes(operator: Operator, enough: float) -> float:
    """The memory of the LU on each rank, from the fill of a minimum-degree ordering. Collective.

    The count ends once it is past `enough`.
    """
    entry_bytes = 2 * (MUMPS_BYTES / operator.comm.size if _uses_mumps(operator) else PETSC_BYTES)
    offsets, columns, _ = operator.mat.getValuesCSR()
    # The pattern goes to rank 0 as arrays, since a pickle stops at 2 GiB.
    counts, columns = (
        Route(operator.comm, np.zeros(len(each), np.int8)).send(each) for each in (np.diff(offsets), columns)
    )
    most = int(min(max(enough, 0) / entry_bytes + 1, MOST_ENTRIES))
    return entry_bytes * (operator.rows + on_root(operator.comm, partial(_count_fill, counts, columns, most)))


def _uses_mumps(operator: Operator) -> bool:
    return operator.rows > DIRECT_ROWS and bool(PETSc.Sys.hasExternalPackage("mumps"))


def _count_fill(counts: Indices, columns: Indices, most: int) -> int:
    offsets, rows = np.append(0, np.cumsum(counts)), len(counts)
    pattern = offsets.astype(PETSc.IntType), columns, np.zeros(len(columns), complex)
    with destroying(PETSc.Mat().createAIJWithArrays((rows, rows), pattern, comm=PETSc.COMM_SELF)) as whole:
        # PETSc's own minimum degree takes time as the square of the rows.
        orders = whole.getOrdering("nd" if rows > DIRECT_ROWS and minimum_degree() == "qmd" else minimum_degree())
        order = np.array(orders[0].getIndices(), np.int64)
        for each in orders:
            each.destroy()
    return native.factor_entries(offsets.astype(np.int64), columns.astype(np.int64), order, most)
