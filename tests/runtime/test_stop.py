import math
import os
import signal
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_hops.runtime.launcher import slurm_seconds
from hpc_hops.runtime.petsc import destroying
from hpc_hops.runtime.stop import Clock, StopRelay, handling, recording_sigusr1, stop_is_requested


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in ("SLURM_JOB_ID", "SLURM_JOB_END_TIME"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.ranks
def test_a_signal_to_one_rank_stops_all_for_good(comm):
    before = signal.getsignal(signal.SIGUSR1)
    with Clock(comm) as clock:
        assert clock.poll() == "go"
        if comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        assert [clock.poll(), clock.poll()] == ["stop", "stop"]
        assert "SIGUSR1" in clock.reason
    assert signal.getsignal(signal.SIGUSR1) == before
    with Clock(comm) as clock:
        assert clock.poll() == "go"


@pytest.mark.ranks
def test_a_signal_to_one_rank_is_relayed_to_ranks_that_work_independently(comm):
    with recording_sigusr1(), destroying(StopRelay(comm, stop_is_requested)) as relay:
        assert not any(comm.allgather(relay.must_stop()))
        if comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        while not relay.must_stop():
            time.sleep(0.001)


def test_a_signal_during_start_up_is_kept(comm):
    with recording_sigusr1():
        os.kill(os.getpid(), signal.SIGUSR1)
        with Clock(comm) as clock:
            assert clock.poll() == "stop"


@pytest.mark.ranks
def test_time_for_the_last_checkpoint_is_kept_free(comm):
    with Clock(comm, max_seconds=1000) as clock:
        assert clock.poll() == "go"
        clock.saved(1000)
        assert clock.poll() == "stop"
        assert "1000 s" in clock.reason


@pytest.mark.ranks
def test_the_interval_asks_for_a_checkpoint_and_the_limit_outranks_it(comm):
    with Clock(comm, interval=0) as clock:
        assert (clock.poll(), clock.reason) == ("save", "")
    with Clock(comm, max_seconds=0, interval=0) as clock:
        assert clock.poll() == "stop"


@pytest.mark.ranks
@pytest.mark.parametrize(("left", "save", "verdict"), [(3600, 1, "go"), (3600, 1790, "stop"), (-1, 0, "stop")])
def test_the_end_of_the_allocation_is_seen_coming(comm, monkeypatch, left, save, verdict):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + left))
    with Clock(comm) as clock:
        clock.saved(save)
        assert clock.poll() == verdict
        assert ("Slurm" in clock.reason) == (verdict == "stop")


@pytest.mark.parametrize(("answer", "verdict"), [("7 1:00:00", "go"), ("8 1:00:00", "stop")])
def test_slurm_is_asked_whether_the_limit_has_been_raised_before_a_stop(comm, monkeypatch, tmp_path, answer, verdict):
    squeue = tmp_path / "squeue"
    squeue.write_text(f"#!/bin/sh\necho {answer}\n")
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) - 1))
    with Clock(comm) as clock:
        assert clock.poll() == verdict


def test_a_clock_can_be_made_outside_the_main_thread(comm):
    made = []

    def enter():
        with Clock(comm) as clock:
            made.append(clock.reason)

    thread = threading.Thread(target=enter)
    thread.start()
    thread.join()
    assert made == [""]


@given(st.integers(0, 400), st.integers(0, 23), st.integers(0, 59), st.integers(0, 59))
def test_every_form_of_slurm_time_is_read(d, h, m, s):
    assert slurm_seconds(f"{m}") == 60 * m
    assert slurm_seconds(f"{m}:{s:02}") == 60 * m + s
    assert slurm_seconds(f"{h}:{m:02}:{s:02}") == 3600 * h + 60 * m + s
    assert slurm_seconds(f"{d}-{h}") == 86400 * d + 3600 * h
    assert slurm_seconds(f"{d}-{h}:{m}") == 86400 * d + 3600 * h + 60 * m
    assert slurm_seconds(f"{d}-{h:02}:{m:02}:{s:02}") == 86400 * d + 3600 * h + 60 * m + s


def test_words_in_place_of_a_time():
    assert slurm_seconds("UNLIMITED") == math.inf
    assert [slurm_seconds(text) for text in ("INVALID", "NOT_SET", "", "2h", "1:2:3:4")] == [None] * 5


@pytest.mark.ranks
def test_sigterm_to_one_rank_asks_all_for_a_checkpoint_however_often_it_comes(comm):
    with Clock(comm) as clock:
        for _ in range(2 * (comm.rank == comm.size - 1)):
            os.kill(os.getpid(), signal.SIGTERM)
        assert (clock.poll(), clock.reason) == ("stop", "SIGTERM arrived")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_programs_own_handler_of_sigterm_is_kept(comm):
    calls = []
    with handling(signal.SIGTERM, lambda *given: calls.append(given)), Clock(comm) as clock:
        os.kill(os.getpid(), signal.SIGTERM)
        assert clock.poll() == "go" and len(calls) == 1


@pytest.mark.parametrize(
    ("work", "call", "code"),
    [("time.sleep(60)", "work()", -15), ("pass", "work()", -15), ("time.sleep(60)", "run_guarded(comm, work)", 1)],
    ids=["too late for a script", "the work ends first", "too late for the command"],
)
def test_sigterm_that_is_not_answered_still_ends_the_program(mpirun, work, call, code):
    program = f"""
import os, sys, time
from hpc_hops.runtime import stop
from hpc_hops.runtime.abort import run_guarded
from hpc_hops.runtime.start import start_mpi
comm, stop.TERM_SECONDS = start_mpi(), 1
def work():
    with stop.Clock(comm):
        os.kill(os.getpid(), 15)
        print("deferred", flush=True)
        {work}
sys.exit({call})
"""
    done = mpirun(1, ["-c", program], timeout=20)
    assert (done.returncode, done.stdout) == (code, "deferred\n")
    assert ("interrupted by SIGTERM" in done.stderr) == (code == 1)
