"""Measure the bytes and messages between private nodes over TCP, and compare them with the scaling models' counts."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from unittest import mock

from models import answer, example, table
from scale import Cost, dealt_round, meeting, ring

# isort: split
import numpy as np

import hpc_hops
from hpc_hops.runtime.scheduler import Scheduler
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
    from hpc_hops.driver.session import Session
    from hpc_hops.driver.solve import final_operator
    from hpc_hops.hierarchy.ownership import row_ranges
    from hpc_hops.solvers.lanczos.recurrence import Lanczos
    from hpc_hops.solvers.lanczos.starts import Starts
    from hpc_hops.solvers.sources import Sources

    job = example("fmo", {"hierarchy.truncation": "depth", "hierarchy.depth": 3, "bath.pade_terms": 2})
    operator, plan, _ = final_operator(Session(job, comm))
    sources = Sources(operator, plan.readout.starts, plan.readout.probes)
    lanczos = Lanczos(sources, Starts.of(sources).units)
    lanczos.step(1)
    before = sent()
    lanczos.step(STEPS)
    measured = sent() - before
    owners = np.unique(np.searchsorted(row_ranges(comm, operator.local_rows), operator.ghosts, side="right"))
    neighbours, ghosts = comm.allreduce(np.array([len(owners), len(operator.ghosts)]))
    lanczos.destroy()
    operator.destroy()
    return measured, Cost(0, STEPS * (neighbours + 2 * (comm.size - 1)), STEPS * 48 * ghosts)


def ensemble(comm) -> tuple[np.ndarray, Cost]:
    """Return the measured traffic of an average over disorder, and what scale.py predicts from its samples' times."""
    from hpc_hops.driver.disorder import Averaging

    measured, rounds, advance = np.zeros(3, int), [], Averaging.advance

    def counted(self, seconds):
        done, before = self._done, sent()
        share = advance(self, seconds)
        measured[:] += sent() - before
        rounds.append((done, self._done, self))
        return share

    with mock.patch.object(Averaging, "advance", counted):
        hpc_hops.run(ring(1e-2), comm)
    cost, averaging = Cost(), rounds[0][2]
    if comm.rank == 0:
        real = averaging._dealing.scheduler
        item_seconds = [real.item_seconds(index) for index in range(len(real.workloads))]
        simulated = Scheduler(real.workloads, comm.size)
        random = np.random.default_rng(0)
        for done, wanted, _ in rounds:
            arrays = [
                each.nbytes for term in np.flatnonzero(wanted > done) for each in averaging._sums[term].arrays.values()
            ]
            cost += dealt_round(simulated, comm.size, item_seconds, done, wanted, random) + meeting(arrays, comm.size)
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
