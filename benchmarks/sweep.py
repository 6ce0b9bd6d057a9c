"""A Lanczos step and the assembly against a bare MatMult and a STREAM triad, on FMO at depth 5 with 2 Padé terms."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable

from models import example, peak_bytes, table, worker

# isort: split
import numpy as np

from hpc_hops.bath.coupled import on_each_site
from hpc_hops.bath.fit import fit_baths
from hpc_hops.observables.absorption import Absorption
from hpc_hops.runtime.memory import resident
from hpc_hops.runtime.start import start


def measure(depth: int) -> None:
    comm = start()
    from petsc4py import PETSc

    from hpc_hops.hierarchy.build import fixed_operator
    from hpc_hops.solvers.lanczos.recurrence import Lanczos
    from hpc_hops.solvers.sources import Sources

    def seconds(work: Callable[[], object], repeats: int) -> float:
        comm.Barrier()
        began = time.perf_counter()
        for _ in range(repeats):
            work()
        comm.Barrier()
        return (time.perf_counter() - began) / repeats

    job = example("fmo", {"hierarchy.truncation": "depth", "hierarchy.depth": depth, "bath.pade_terms": 2})
    inputs = comm, job.aggregate.hamiltonian, on_each_site(fit_baths(job, 1e-3).exponents), job.hierarchy
    starts, before = Absorption.make_readout(job).starts, resident()
    operator = fixed_operator(*inputs)
    lanczos = Lanczos(Sources(operator, starts, starts[None]), starts / np.linalg.norm(starts, axis=1, keepdims=True))
    lanczos.step(10)
    figures = {"rows": operator.rows, "memory": comm.allreduce(peak_bytes() - before)}
    figures["matrix"] = comm.allreduce(sum(array.nbytes for array in (*operator.own, *operator.other)))
    # The matrix once; the product reads two vectors and writes one, and so does the update.
    figures["moved"] = figures["matrix"] + 6 * 16 * len(starts) * operator.rows
    x, y = operator.mat.createVecs()
    x.set(1.0)
    a = PETSc.Vec().createMPI(2**24, comm=comm)
    b, c = a.duplicate(), a.duplicate()
    b.set(1.0)
    c.set(2.0)
    work = {
        "product": (lambda: operator.mat.mult(x, y), 5),
        "step": (lambda: lanczos.step(1), 5),
        "triad": (lambda: a.waxpy(3.0, b, c), 1),
        "assembly": (lambda: fixed_operator(*inputs).destroy(), 1),
    }
    # Turn by turn, and the best of each, so that a disturbance does not favour one.
    figures |= dict(
        zip(work, np.min([[seconds(*each) for each in work.values()] for _ in range(7)], axis=0), strict=True)
    )
    figures["bandwidth"] = 3 * 16 * 2**24 / figures["triad"]
    if comm.rank == 0:
        print(json.dumps(figures))


def main() -> None:
    runs = {(depth, ranks): worker(__file__, ranks, depth) for depth in (5, 6) for ranks in (1, 2)}
    header = [
        "rows",
        "ranks",
        "MatMult",
        "step / MatMult",
        "assembly / MatMult",
        "peak / matrix",
        "triad",
        "step / triad",
    ]
    rows = (
        [
            f"{run['rows']:,}",
            ranks,
            f"{1e3 * run['product']:.1f} ms",
            *(
                f"{run[top] / run[bottom]:.2f}"
                for top, bottom in (("step", "product"), ("assembly", "product"), ("memory", "matrix"))
            ),
            f"{run['bandwidth'] / 1e9:.1f} GB/s",
            f"{run['moved'] / run['step'] / run['bandwidth']:.0%}",
        ]
        for (_, ranks), run in runs.items()
    )
    table(header, rows)
    for depth in (5, 6):
        step, product = (runs[depth, 1][name] / runs[depth, 2][name] for name in ("step", "product"))
        print(f"Depth {depth}: two ranks gain {step:.2f} on a step and {product:.2f} on MatMult: {step / product:.0%}.")


if __name__ == "__main__":
    measure(int(sys.argv[2])) if sys.argv[1:2] == ["--worker"] else main()
