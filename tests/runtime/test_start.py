import os
import subprocess

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from hpc_hops.errors import InputError
from hpc_hops.runtime.launcher import launch
from hpc_hops.runtime.start import THREAD_VARIABLES, _mpi_settings, start

YIELD = "MPIR_CVAR_ENABLE_HEAVY_YIELD"
START = "import os, sys; from hpc_hops.runtime.start import start; "


@pytest.mark.ranks
def test_communicators_of_both_libraries_are_taken(comm):
    assert start(PETSc.COMM_WORLD).allgather(comm.rank) == list(range(comm.size))
    assert start(PETSc.COMM_SELF).size == start(MPI.COMM_SELF).size == 1
    assert start(comm) is comm


@pytest.mark.parametrize("comm", [MPI.COMM_NULL, 2, "world"], ids=["null", "number", "text"])
def test_what_is_no_communicator_is_refused(comm):
    with pytest.raises(InputError, match="Leave it out"):
        start(comm)


def test_petsc_reads_its_variable_but_not_the_command_line(mpirun):
    program = START + "start(); from petsc4py import PETSc; print(*map(PETSc.Options().hasName, ['ours', 'theirs']))"
    assert mpirun(1, ["-c", program, "-ours"], env={"PETSC_OPTIONS": "-theirs"}).stdout == "False True\n"


def test_some_ranks_can_start_without_the_others(mpirun):
    program = """
from mpi4py import MPI
from hpc_hops.runtime.start import start
part = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank > 0)
if part.size == 2:
    start(part)
    from petsc4py import PETSc
    vector = PETSc.Vec().createMPI(5, comm=part)
    vector.set(2)
    total = vector.sum()
    vector.destroy()
    part.rank or print(total.real)
part.Free()
"""
    done = mpirun(3, ["-c", program], timeout=30)
    assert (done.returncode, done.stdout.strip()) == (0, "10.0"), done.stderr


def test_settings_for_a_quick_start_do_not_reach_other_programs(mpirun):
    program = START + "before = set(os.environ); start(); print([n for n in set(os.environ) - before if 'MCA' in n])"
    assert mpirun(1, ["-c", program]).stdout == "[]\n"


@pytest.mark.parametrize(
    ("chosen", "threads"), [({}, "1"), ({"OMP_NUM_THREADS": "2"}, "2"), ({"MKL_NUM_THREADS": "3"}, "3")]
)
def test_one_thread_unless_the_user_chose(mpirun, chosen, threads):
    program = "import os; from hpc_hops.runtime.start import *; limit_threads(); print(os.environ['OMP_NUM_THREADS'])"
    assert mpirun(1, ["-c", program], env=dict.fromkeys(THREAD_VARIABLES, "") | chosen).stdout.strip() == threads


def test_a_petsc_that_does_not_load_is_explained_and_one_that_is_missing_is_no_fault(mpirun):
    program = START + "sys.modules['{}'] = None; start(); print('petsc4py.PETSc' in sys.modules)"
    assert "InputError: petsc4py cannot be loaded" in mpirun(1, ["-c", program.format("petsc4py.lib")]).stderr
    assert mpirun(1, ["-c", program.format("petsc4py")]).stdout == "False\n"


@pytest.mark.parametrize("has_terminal", [True, False])
def test_an_interactive_slurm_shell_is_no_launch_but_a_step_that_inherits_its_variable_is(monkeypatch, has_terminal):
    master, terminal = os.openpty()
    command = ["setsid", *["--ctty"] * has_terminal, "sh", "-c", "echo; exec sleep 60"]
    with subprocess.Popen(command, stdin=terminal, stdout=subprocess.PIPE) as task:
        task.stdout.readline()
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
        monkeypatch.setenv("SLURM_TASK_PID", str(task.pid))
        monkeypatch.delenv("SLURM_PTY_PORT", raising=False)
        plain = launch()
        monkeypatch.setenv("SLURM_PTY_PORT", "1")
        inherited = launch()
        monkeypatch.setenv("SLURM_TASK_PID", str(os.getpid()))
        itself = launch()
        task.kill()
    os.close(master)
    os.close(terminal)
    assert plain.size == itself.size == 4 and inherited == (None if has_terminal else plain)


@pytest.mark.parametrize(
    ("ranks", "chosen", "expected"), [(1, {}, None), (10**5, {}, "1"), (10**5, {YIELD: "0"}, None)]
)
def test_mpich_is_told_to_sleep_where_ranks_outnumber_cores(monkeypatch, ranks, chosen, expected):
    monkeypatch.delenv(YIELD, raising=False)
    for name, value in {"PMI_SIZE": "100000", "MPI_LOCALNRANKS": str(ranks), **chosen}.items():
        monkeypatch.setenv(name, value)
    assert _mpi_settings().get(YIELD) == expected


@pytest.mark.parametrize(
    ("before", "level"), [("", "FUNNELED"), ("mpi4py.rc.thread_level = 'serialized'", "SERIALIZED")]
)
def test_mpi_is_asked_for_no_more_threads_than_are_used(mpirun, before, level):
    program = f"import mpi4py\n{before}\n{START}start(); from mpi4py import MPI; "
    assert mpirun(1, ["-c", program + f"print(MPI.Query_thread() == MPI.THREAD_{level})"]).stdout == "True\n"
