import signal
import threading

import processes
import pytest

from hpc_hops.errors import InputError
from hpc_hops.runtime.failure import on_root, shared

# Ranks named on the command line do what is given there. The others wait for them, as they would in a solver.
PROGRAM = """
import os, signal, sys, time
from hpc_hops.errors import *
from hpc_hops.runtime.start import start
comm = start()
from hpc_hops.runtime.failure import guarded
from hpc_hops.runtime.groups import split
from petsc4py import PETSc

def work():
    groups = split(comm, 1)
    try:
        comm.Barrier()
        if str(comm.rank) in sys.argv[1]:
            exec(sys.argv[2])
        comm.Barrier()
    finally:
        groups.destroy()
    return 3

sys.exit(guarded(comm, work))
"""
BUSY = "comm.rank or print('busy', flush=True)\nwhile True: comm.allreduce(1)"


def fail(mpirun, ranks, failing, statement):
    done = mpirun(ranks, ["-c", PROGRAM, failing, statement], timeout=30)
    return done.returncode, messages(done.stderr), done.stderr


def messages(text):
    return [line for line in text.splitlines() if line.startswith("hpc-hops:")]


def refuse():
    raise InputError("job.toml: no")


@pytest.mark.ranks
def test_only_rank_0_works_and_all_get_its_value(comm):
    calls = []
    assert on_root(comm, lambda: calls.append(1) or {"rank": comm.rank}) == {"rank": 0}
    assert len(calls) == (comm.rank == 0)


@pytest.mark.ranks
def test_the_failure_of_rank_0_is_raised_everywhere(comm):
    with pytest.raises(InputError, match=r"^job\.toml: no$"):
        on_root(comm, refuse)


@pytest.mark.ranks
def test_the_lowest_failing_rank_is_heard_everywhere(comm):
    for first in range(comm.size):
        with pytest.raises(OSError, match=f"disk of {first}") as caught, shared(comm):
            if comm.rank >= first:
                raise OSError(28, f"disk of {comm.rank}")
        assert caught.value.errno == 28


@pytest.mark.ranks
def test_what_cannot_be_pickled_leaves_no_rank_waiting(comm):
    with pytest.raises(Exception, match="locked"), shared(comm):
        if comm.rank == comm.size - 1:
            raise ValueError("locked", threading.Lock())
    if comm.size > 1:
        with pytest.raises(TypeError, match="pickle"):
            on_root(comm, threading.Lock)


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
    [("bytearray(2**60)", "out of memory"), ("PETSc.KSP().create(comm).setType('none such')", "petsc_options")],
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


@pytest.mark.parametrize("ranks", [1, 3])
def test_ctrl_c_at_the_terminal_ends_all_with_one_message(ranks):
    with processes.started(ranks, ["-c", PROGRAM, "012", BUSY], env={processes.GRACE: "1"}) as process:
        assert process.stdout.readline().strip() == "busy"
        process.send_signal(signal.SIGINT)
        text = process.communicate(timeout=20)[1]
    assert process.returncode != 0
    assert "Traceback" not in text
    assert "PETSC ERROR" not in text
    said = messages(text)
    assert all(line.startswith("hpc-hops: interrupted") for line in said)
    assert len(said) == 1 or (ranks > 1 and not said)  # Some launchers kill their ranks without a word.
