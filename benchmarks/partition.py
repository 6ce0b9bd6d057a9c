"""How well real matrices split into 2 to 1,024 parts, by the program's own order and by PETSc's partitioner."""

from __future__ import annotations

import time

from models import MODELS, example, operator_of, table

# isort: split
import numpy as np
from scipy import sparse

import hpc_hops

PARTS = (2, 8, 32, 128, 1024)
# These describe the machine of the model.
MEMORY = 3e9  # A rank reads so many bytes of memory in a second.
NETWORK = 2e8  # It sends so many bytes in a second.
LATENCY = 2e-6  # A message takes so many seconds.
# These describe a Lanczos step with three start vectors.
ENTRY_BYTES = 20  # An entry of the matrix is a complex number and an index.
GHOST_BYTES = 3 * 16  # A row of another rank is received once for each start vector.
ROW_BYTES = 6 * GHOST_BYTES  # The product reads two vectors and writes one, and so does the update.


def by_scotch(graph: sparse.csr_matrix, parts: int) -> np.ndarray | None:
    """Return the part of each state. petsc4py cannot weigh vertices, so this balances their number."""
    from petsc4py import PETSc

    if not PETSc.Sys.hasExternalPackage("ptscotch"):
        return None
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data.astype(complex)
    adjacency = PETSc.Mat().createAIJ(graph.shape, csr=csr, comm=PETSc.COMM_SELF)
    PETSc.Options().setValue("mat_partitioning_nparts", parts)
    partitioner, found = PETSc.MatPartitioning().create(PETSc.COMM_SELF), PETSc.IS()
    partitioner.setAdjacency(adjacency)
    partitioner.setType("ptscotch")
    partitioner.setFromOptions()
    partitioner.apply(found)
    return np.array(found.getIndices())[: graph.shape[0]]


def judge(matrix: sparse.coo_matrix, owners: np.ndarray, parts: int) -> list[str]:
    """Return the off-process share of the entries, the largest load over the mean, the most neighbours, and the
    modelled efficiency. A step lasts for the slowest rank's memory traffic, ghost rows and messages, and one reduction.
    """
    mine, theirs = owners[matrix.row], owners[matrix.col]
    far = mine != theirs
    loads = ENTRY_BYTES * np.bincount(mine, minlength=parts) + ROW_BYTES * np.bincount(owners, minlength=parts)
    ghosts = np.bincount(np.unique(mine[far] * len(owners) + matrix.col[far]) // len(owners), minlength=parts)
    neighbours = np.bincount(np.unique(mine[far] * parts + theirs[far]) // parts, minlength=parts)
    step = np.max(loads / MEMORY + GHOST_BYTES * ghosts / NETWORK + LATENCY * neighbours) + 2 * LATENCY * np.log2(parts)
    return [
        f"{far.mean():.1%}",
        f"{loads.max() / loads.mean():.2f}",
        f"{neighbours.max()}",
        f"{loads.mean() / MEMORY / step:.0%}",
    ]


def compare_partitions(name: str, job: hpc_hops.Job) -> None:
    with operator_of(job) as operator:
        matrix = sparse.csr_matrix(operator.own[::-1]).tocoo()
        states = operator.members.states()
    from hpc_hops.hierarchy.basis import ROW_COST

    # The rows of one state, which differ in the site alone, stay on one rank.
    inner = states[matrix.row] == states[matrix.col]
    costs = np.bincount(states[matrix.row[inner]]) + ROW_COST * np.bincount(states)
    links = states[matrix.row[~inner]], states[matrix.col[~inner]]
    graph = sparse.csr_matrix((np.ones((~inner).sum()), links), (len(costs), len(costs)))
    rows = []
    for parts in PARTS:
        ranges = ((np.cumsum(costs) - costs / 2) * parts / costs.sum()).astype(np.int64)
        began = time.perf_counter()
        found = by_scotch(graph, parts)
        seconds = f"{time.perf_counter() - began:.1f} s"
        others = ["-"] * 5 if found is None else [*judge(matrix, found.astype(np.int64)[states], parts), seconds]
        rows.append([parts, *judge(matrix, ranges[states], parts), *others])
    print(f"{name}, {len(states):,} rows:\n")
    figures = ["off-process", "balance", "neighbours", "model"]
    table(["parts", *figures, *(f"Scotch: {figure}" for figure in figures), "Scotch: time"], rows)


def main() -> None:
    fixed = example("fmo", {"hierarchy.truncation": "depth", "hierarchy.depth": 5, "bath.pade_terms": 2})
    compare_partitions("FMO at depth 5", fixed)
    compare_partitions("the double ring", MODELS["double ring of 27, 300 K"]())


if __name__ == "__main__":
    main()
