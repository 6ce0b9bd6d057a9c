"""Measure the bytes and messages between private nodes over TCP, and compare them with the scaling models' counts."""

from __future__ import annotations

import json
import sys
from pathlib import Path

from models import answer, example, operator_of, plan_of, table, wrapped
from partition import GHOST_BYTES
from scale import Cost, bytes_of_terms, reduction, ring, scheduled_round

# isort: split
import numpy as np

import hpc_hops
from hpc_hops.runtime.scheduler import Scheduler, WorkQueue
from hpc_hops.runtime.start import start

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

STEPS = 200


def sent() -> np.ndarray:
    """Return this rank's number of writes, which all go to sockets, their bytes, and the bytes that left its node."""
    io = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    (wire,) = (line.split(":")[1].split() for line in Path("/proc/net/dev").read_text().splitlines() if "eth0:" in line)
    return np.array([int(io["syscw"]), int(io["wchar"]), int(wire[8])])


def one_matrix(comm) -> tuple[np.ndarray, Cost]:
    """Return the measured traffic of Lanczos steps with three start vectors, and what partition.py predicts."""
    from hpc_hops.solvers.lanczos.recurrence import Lanczos
    from hpc_hops.solvers.lanczos.starts import Starts
    from hpc_hops.solvers.sources import Sources

    job = example("fmo", {"hierarchy.truncation": "depth", "hierarchy.depth": 3, "bath.pade_terms": 2})
    readout = plan_of(job).readout
    with operator_of(job) as operator:
        sources = Sources(operator, readout.starts, readout.probes)
        lanczos = Lanczos(sources, Starts.of(sources).units)
        lanczos.step(1)
        before = sent()
        lanczos.step(STEPS)
        measured = sent() - before
        lanczos.destroy()
        owners = np.unique(np.searchsorted(comm.allgather(operator.first_row), operator.ghosts, side="right"))
        neighbours, ghosts = comm.allreduce(np.array([len(owners), len(operator.ghosts)]))
    return measured, Cost(0, STEPS * (neighbours + 2 * (comm.size - 1)), STEPS * GHOST_BYTES * ghosts)


def ensemble(comm) -> tuple[np.ndarray, Cost]:
    """Return the measured traffic of an average over disorder, and what scale.py predicts from its samples' times."""
    from hpc_hops.ensemble.averaging import Averaging

    measured = np.zeros(3, int)
    rounds, schedulers = [], []

    def counted(advance, averaging, seconds):
        done, before = np.array(averaging.levels.samples), sent()
        share = advance(averaging, seconds)
        measured[:] += sent() - before
        rounds.append((done, np.array(averaging.levels.samples), bytes_of_terms(averaging)))
        return share

    def noted(run, queue, *arguments):
        schedulers.append(queue.scheduler)
        return run(queue, *arguments)

    with wrapped(Averaging, "advance", counted), wrapped(WorkQueue, "run", noted):
        hpc_hops.run(ring(1e-2), comm)
    cost = Cost()
    if comm.rank == 0:
        real = schedulers[-1]
        item_seconds = [real.item_seconds(index) for index in range(len(real.workloads))]
        simulated = Scheduler(real.workloads, comm.size)
        random = np.random.default_rng(0)
        for done, wanted, sizes in rounds:
            cost += scheduled_round(simulated, comm.size, item_seconds, done, wanted, random)
            cost += reduction([size for term in np.flatnonzero(wanted > done) for size in sizes[term]], comm.size)
    return measured, cost


CASES = {f"{STEPS} steps of one matrix": one_matrix, "the samples of the double ring, 1e-2": ensemble}


def measure(name: str) -> None:
    comm = start()
    measured, cost = CASES[name](comm)
    answer({"measured": comm.allreduce(measured).tolist(), "model": [float(cost.messages), float(cost.bytes)]})


def main() -> None:
    from private_hosts import obstacle
    from private_slurm import private_cluster

    if reason := obstacle():
        print(f"Left out: {reason}.")
        return
    lines = []
    with private_cluster(several=True) as cluster:
        for name in CASES:
            for nodes in (2, 3):
                words = ("srun", f"--nodes={nodes}", "--mem=2G", "python", Path(__file__).resolve(), "--worker", name)
                figures = json.loads(cluster.call(*words).stdout.splitlines()[-1])
                (writes, written, wire), (messages, size) = figures["measured"], figures["model"]
                sizes = (f"{each / 1e6:.1f} MB" for each in (size, written, wire))
                lines.append([name, nodes, f"{messages:,.0f}", f"{writes:,}", *sizes])
    table(["work", "nodes", "messages: model", "writes to sockets", "bytes: model", "measured", "on the wire"], lines)


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1:2] == ["--worker"] else main()
