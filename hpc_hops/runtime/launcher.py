"""What mpiexec or srun says about this process through the environment, before MPI has started."""

from __future__ import annotations

import os
from dataclasses import dataclass

# The launcher, and its variables for the number of processes, this one's rank, and the number on this node.
# An mpiexec inside a Slurm allocation passes on Slurm's variables too, so Slurm comes last.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
    ("a PMI launcher (MPICH, Intel MPI, srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", ""),
)


@dataclass(frozen=True)
class Launch:
    """`variable` is the one that gave `size`. `local_size` counts the processes on this node, where that is known."""

    name: str
    variable: str
    size: int
    rank: int
    local_size: int | None


def whole_number(variable: str) -> int | None:
    """The value of an environment variable, if it is a whole number."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def launch() -> Launch | None:
    """How this process was started; None if by no launcher. The shell of `srun --pty` is not a launch."""
    for name, size_variable, rank_variable, local_variable in _LAUNCHERS:
        size = whole_number(size_variable)
        if size is not None and not (name == "srun" and _is_in_slurms_shell()):
            one_node = name == "srun" and whole_number("SLURM_STEP_NUM_NODES") == 1
            local_size = size if one_node else whole_number(local_variable)
            return Launch(name, size_variable, size, whole_number(rank_variable) or 0, local_size)
    return None


def _is_in_slurms_shell() -> bool:
    """Whether this process was started from the shell of `srun --pty`, and not by a further `srun` from there.

    Both inherit the variable. But only the task of a step with a terminal has one, and that task is the shell.
    """
    task = whole_number("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or task == os.getpid():
        return False
    try:
        with open(f"/proc/{task}/stat", "rb") as stat:
            terminal = stat.read().rpartition(b")")[2].split()[4]
    except OSError:  # As in a container that was started from the shell.
        return True
    return terminal != b"0"


def restarts() -> int:
    """How often Slurm has queued this job again: on request, after pre-emption, or because a node failed."""
    return whole_number("SLURM_RESTART_COUNT") or 0


def process_manager() -> bool:
    """Whether some launcher, known here or not, offers MPI a way to find the other ranks."""
    return any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK", "PMI_FD", "PMI_PORT", "ALPS_APP_PE"))


def foreign_launch(world_size: int) -> Launch | None:
    """The launch, if it started several processes of which MPI knows nothing, so that each believes it is rank 0."""
    launched = launch()
    return launched if launched and launched.size > 1 and world_size == 1 else None
