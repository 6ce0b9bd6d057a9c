"""How well real matrices split into 2 to 1,024 parts, by the program's own order and by PETSc's partitioner."""

from __future__ import annotations

import time

from models import MODELS, example, table

# isort: split
import numpy as np
from scipy import sparse

from hpc_hops.runtime.start import start

PARTS = (2, 8, 32, 128, 1024)
# The machine of the model: bytes a second of memory and of network for each rank, and seconds for a message.
MEMORY, NETWORK, LATENCY = 3e9, 2e8, 2e-6


def by_scotch(graph: sparse.csr_matrix, costs: np.ndarray, parts: int) -> np.ndarray | None:
    """The parts of the states. petsc4py cannot weigh vertices, so this balances their number."""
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
    return np.array(found.getIndices())[: len(costs)]


def judge(matrix: sparse.coo_matrix, owners: np.ndarray, parts: int) -> list[str]:
    """The off-process share, the largest load over the mean, the most neighbours, and the modelled efficiency of a
    step with three start vectors: the slowest rank's memory traffic, ghost rows and messages, and one reduction."""
    mine, theirs = owners[matrix.row], owners[matrix.col]
    far = mine != theirs
    loads = 20 * np.bincount(mine, minlength=parts) + 288 * np.bincount(owners, minlength=parts)
    ghosts = np.bincount(np.unique(mine[far] * len(owners) + matrix.col[far]) // len(owners), minlength=parts)
    neighbours = np.bincount(np.unique(mine[far] * parts + theirs[far]) // parts, minlength=parts)
    step = np.max(loads / MEMORY + 48 * ghosts / NETWORK + LATENCY * neighbours) + 2 * LATENCY * np.log2(parts)
    return [
        f"{far.mean():.1%}",
        f"{loads.max() / loads.mean():.2f}",
        f"{neighbours.max()}",
        f"{loads.mean() / MEMORY / step:.0%}",
    ]


def main() -> None:
    comm = start()
    from hpc_hops.driver.session import Session
    from hpc_hops.driver.solve import final_operator
    from hpc_hops.hierarchy.build import ROW_COST

    fixed = example("fmo", {"hierarchy.truncation": "depth", "hierarchy.depth": 5, "bath.pade_terms": 2})
    for name, job in {"FMO at depth 5": fixed, "the double ring": MODELS["double ring of 27, 300 K"]()}.items():
        operator = final_operator(Session(job, comm))[0]
        matrix, states = sparse.csr_matrix(operator.own[::-1]).tocoo(), operator.members.states()
        inner = states[matrix.row] == states[matrix.col]
        costs = np.bincount(states[matrix.row[inner]]) + ROW_COST * np.bincount(states)
        graph = sparse.csr_matrix((np.ones((~inner).sum()), (states[matrix.row[~inner]], states[matrix.col[~inner]])))
        rows = []
        for parts in PARTS:
            ranges = ((np.cumsum(costs) - costs / 2) * parts / costs.sum()).astype(np.int64)
            began = time.perf_counter()
            found = by_scotch(graph, costs, parts)
            seconds = f"{time.perf_counter() - began:.1f} s"
            others = ["-"] * 5 if found is None else [*judge(matrix, found.astype(np.int64)[states], parts), seconds]
            rows.append([parts, *judge(matrix, ranges[states], parts), *others])
        print(f"{name}, {operator.rows:,} rows:\n")
        figures = ["off-process", "balance", "neighbours", "model"]
        table(["parts", *figures, *(f"Scotch: {figure}" for figure in figures), "Scotch: time"], rows)
        operator.destroy()


if __name__ == "__main__":
    main()
