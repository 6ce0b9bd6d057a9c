import os
import signal
import time
from pathlib import Path

import processes
import pytest

from hpc_hops.runtime.stop import deadline

# Ranks named on the command line do what is given there. The others wait for them, as they would in a solver.
PROGRAM = """
import os, signal, sys, time
from hpc_hops.errors import *
from hpc_hops.runtime.start import start
comm = start()
from hpc_hops.runtime.abort import run_guarded
from hpc_hops.runtime.groups import split

def work():
    groups = split(comm, 1)
    try:
        comm.Barrier()
        if str(comm.rank) in sys.argv[1]:
            # If KeyboardInterrupt leaves the `exec` of a mere string, Python 3.13 later kills itself with SIGINT.
            exec(compile(sys.argv[2], "statement", "exec"))
        comm.Barrier()
    finally:
        groups.destroy()
    return 3

sys.exit(run_guarded(comm, work))
"""
# The ranks' errors go to a file, because a launcher that is ending its ranks may drop their output.
BUSY = """
os.dup2(os.open("errors", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
pids = comm.gather(os.getpid())
comm.rank or print(*pids, flush=True)
while True: comm.allreduce(1)
"""


def fail(mpirun, ranks, failing, statement):
    done = mpirun(ranks, ["-c", PROGRAM, failing, statement], timeout=30)
    return done.returncode, messages(done.stderr), done.stderr


def messages(text):
    return [line for line in text.splitlines() if line.startswith("hpc-hops:")]


def test_the_command_chooses_the_exit_code(mpirun):
    assert fail(mpirun, 3, "", "")[:2] == (3, [])


@pytest.mark.parametrize(("ranks", "kind", "code"), [(1, "InputError", 2), (3, "InputError", 2), (2, "Stopped", 75)])
def test_a_failure_of_all_ranks_is_said_once_without_an_abort(mpirun, ranks, kind, code):
    *outcome, text = fail(mpirun, ranks, "012", f"raise {kind}('the reason')")
    assert outcome == [code, ["hpc-hops: the reason"]]
    assert "Traceback" not in text
    assert "ABORT" not in text


def test_a_failure_of_some_ranks_ends_all_with_one_message(mpirun):
    code, said, text = fail(mpirun, 3, "12", "raise OSError(28, 'No space left on device')")
    assert code == 1
    assert len(said) == 1
    assert "of 3 failed: [Errno 28] No space left on device" in said[0]
    assert "Traceback" not in text


def test_an_abort_keeps_its_code_and_its_message_while_other_ranks_compute(mpirun):
    code, said, _ = fail(mpirun, 3, "012", "time.sleep(60 * (comm.rank != 1)); raise InputError('the reason')")
    assert (code, said) == (2, ["hpc-hops: rank 1 of 3 failed: the reason"])


def test_a_fault_of_the_program_on_one_rank_shows_its_traceback_once(mpirun):
    code, said, text = fail(mpirun, 3, "0", "1 / 0")
    assert (code, len(said), text.count("Traceback")) == (1, 1, 1)
    assert "rank 0 of 3 failed: unexpected ZeroDivisionError" in said[0]


@pytest.mark.parametrize(
    ("statement", "advice"),
    [
        ("bytearray(2**60)", "out of memory"),
        ("from petsc4py import PETSc; PETSc.KSP().create(comm).setType('none such')", "petsc_options"),
    ],
)
def test_failures_of_libraries_get_advice_and_no_traceback(mpirun, statement, advice):
    code, said, text = fail(mpirun, 1, "0", statement)
    assert (code, len(said)) == (1, 1)
    assert advice in text
    assert "Traceback" not in text


def test_ctrl_c_on_one_rank_ends_all(mpirun):
    code, said, text = fail(mpirun, 3, "2", "os.kill(os.getpid(), signal.SIGINT); time.sleep(60)")
    assert (code, said) == (1, ["hpc-hops: interrupted"])
    assert "Traceback" not in text


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize(("ranks", "target"), [(1, "ranks"), (3, "ranks"), (3, "launcher")])
def test_ctrl_c_at_the_terminal_ends_all_with_one_message(tmp_path, ranks, target):
    """Some launchers pass SIGINT on to all ranks, and others turn it into SIGTERM."""
    with processes.started(ranks, ["-c", PROGRAM, "012", BUSY], tmp_path, {processes.GRACE: "1"}) as process:
        pids = [int(word) for word in process.stdout.readline().split()]
        assert len(pids) == ranks
        for pid in pids if target == "ranks" else [process.pid]:
            os.kill(pid, signal.SIGINT)
        process.communicate(timeout=20)
    text = (tmp_path / "errors").read_text()
    if target == "ranks":
        assert (process.returncode, messages(text)) == (1, ["hpc-hops: interrupted"])
    else:
        assert process.returncode != 0
        assert messages(text) in (["hpc-hops: interrupted"], ["hpc-hops: interrupted by SIGTERM"])
    assert "Traceback" not in text
    assert "PETSC ERROR" not in text
    late = deadline(3)  # The launcher may exit a moment before the ranks that it has killed.
    while any(map(is_running, pids)):
        assert not late()
        time.sleep(0.01)
