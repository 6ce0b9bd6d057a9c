"""A stop does not wait for a step that cannot be saved half done, and nothing but that step is lost."""

import os
import signal
import time

import h5py
import numpy as np
import oracles
import pytest
from mpi4py import MPI

import hpc_hops
from hpc_hops.ensemble import importance, sampled
from hpc_hops.runtime import stop
from hpc_hops.runtime.collective import on_root
from hpc_hops.runtime.groups import split
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.scheduler import Workload, WorkQueue
from hpc_hops.runtime.storage.checkpoint import open_checkpoint, write_checkpoint
from hpc_hops.solvers.lanczos.batched import Recurrences

pytestmark = pytest.mark.ranks
SAMPLES = {"site_fwhm": 70, "method": "sampling", "samples": 40}
CASES = {
    "samples": {"disorder": SAMPLES, "hierarchy": {"depth": 2}},
    "shares": {"disorder": SAMPLES, "hierarchy": {"depth": 2}, "spectrum": {"by_site": True}},
    "trials": {"disorder": SAMPLES | {"samples": 8}},
    "trials of emission": {"disorder": SAMPLES | {"samples": 8}, "spectrum": {"signals": ["fluorescence"]}},
}


def dimer(spectrum=(), **tables):
    return hpc_hops.make_job(
        aggregate={"hamiltonian": [[12000, 60], [60, 12090]], "dipoles": [[1, 0, 0], [0.5, 1, 0]]},
        bath={"temperature": 300, "drude": {"reorganization": 4, "cutoff": 60}},
        spectrum={"range": [11500, 12600], "points": 23, "lorentzian_fwhm": 120, "tolerance": 0.03, **dict(spectrum)},
        **tables,
    )


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr(stop, "GRACE_SECONDS", 0.0)


@pytest.mark.parametrize("method", ["sweep", "excitons"])
def test_the_search_for_rare_complexes_is_given_up_and_made_again(comm, shared_tmp_path, monkeypatch, method):
    def signalling(plan, *others, **options):
        if plan.observable.name == "emission":
            os.kill(os.getpid(), signal.SIGUSR1)
        return search(plan, *others, **options)

    search, path = importance._search, shared_tmp_path / "a.h5"
    job = dimer({"signals": ["fluorescence"]}, disorder=SAMPLES, solver={"method": method})
    with monkeypatch.context() as patch, pytest.raises(hpc_hops.Stopped):
        patch.setattr(importance, "_search", signalling)
        hpc_hops.run(job, comm, output=path)
    with h5py.File(f"{path}.checkpoint") as file:
        assert importance.SEARCHING.encode() in file["manifest"][()].tobytes()
    comm.Barrier()
    resumed = hpc_hops.run(job, comm, output=path, resume=True)
    assert np.allclose(resumed.fluorescence, hpc_hops.run(job, comm).fluorescence, rtol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_a_chain_of_interrupted_runs_ends_like_an_unbroken_one(comm, shared_tmp_path, monkeypatch, case):
    """Each run gets its signal in the middle of a pass, and a later one than the run before."""

    def signalling(batch, *steps):
        nonlocal left
        if (left := left - 1) == 0:
            os.kill(os.getpid(), signal.SIGUSR1)
        run(batch, *steps)

    def attempt(ranks):
        try:
            return hpc_hops.run(job, ranks, output=shared_tmp_path / "a.h5", resume=True)
        except hpc_hops.Stopped:
            return None

    monkeypatch.setattr(sampled, "MOST_GROUP_ENTRIES", 0)  # As on a large hierarchy.
    job, run, given_up = dimer(**CASES[case]), Recurrences.run, []
    whole, result, stops = hpc_hops.run(job, comm), None, 0
    monkeypatch.setattr(Recurrences, "run", signalling)
    monkeypatch.setattr(stop.Interrupted, "__init__", lambda *_: given_up.append(1))
    while result is None:
        left = stops = stops + 1 + stops // 2
        result = attempt(comm) if stops % 2 else on_root(comm, lambda: attempt(MPI.COMM_SELF))
    assert comm.allreduce(len(given_up)) > 1 and result.counts["samples"] == whole.counts["samples"]
    assert all(oracles.error(result.signals[name], whole.signals[name]) < 1e-5 for name in whole.signals)
    assert all(oracles.error(result.sites[name], whole.sites[name]) < 1e-4 for name in whole.sites)


@pytest.mark.parametrize("has_gained", [False, True])
def test_the_limit_on_the_time_gives_up_no_first_step(comm, has_gained):
    """Or a step that is longer than the limit would never be done."""
    shares = iter([0.3, 0.6, 1.0])
    with stop.Clock(comm, max_seconds=1e-9) as clock, clock.interruptible(has_gained):
        try:
            stop.advance_to_end(lambda _seconds: next(shares), comm)
        except stop.Interrupted:
            assert has_gained
    assert list(shares) == [0.6, 1.0] * has_gained


def test_items_that_one_group_gave_up_are_done_once_after_the_stop(comm, shared_tmp_path):
    def work(chunk):
        time.sleep(0.002)
        if chunk.first in awkward:
            raise stop.Interrupted
        counts[chunk.first : chunk.stop] += groups.comm.rank == 0

    counts, done, awkward, path = np.zeros(30, int), [0], {5, 6, 17}, shared_tmp_path / "checkpoint"
    with destroying(split(comm, comm.size)) as groups:
        queue = WorkQueue(groups, [Workload(max_chunk=1)])
        while done != [30] or queue.postponed:
            done = queue.run(work, done, [30])
            awkward -= {chunk.first for chunk in queue.postponed}
            write_checkpoint(path, "job", queue.save(), comm)
            with open_checkpoint(path, "job", comm) as saved:
                (queue := WorkQueue(groups, [Workload(max_chunk=1)])).restore(saved)
    assert not awkward and comm.allreduce(counts).tolist() == [1] * 30
