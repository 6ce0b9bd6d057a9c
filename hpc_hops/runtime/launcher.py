"""What mpiexec and Slurm tell a process about its job. All of it can be asked before MPI has started."""

from __future__ import annotations

import math
import os
import re
import time
from dataclasses import dataclass

SQUEUE_TIMEOUT_SECONDS = 10  # A Slurm controller that does not answer must not hold up the run.

# Each launcher's variables for the number of processes, this one's rank, and the number of processes on this node.
_MPI_LAUNCHERS = {
    "Open MPI's mpiexec": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    "MVAPICH's mpirun_rsh": ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
    "a PMI launcher (MPICH, Intel MPI, srun --mpi=pmi2)": ("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS"),
}


@dataclass(frozen=True)
class Launch:
    """How this process was started."""

    name: str
    size_variable: str
    size: int
    rank: int
    local_size: int | None  # The number of processes on this node, if the launcher states it.


def launch() -> Launch | None:
    """Return how this process was started, or None if no launcher started it."""
    for name, (size_variable, rank_variable, local_variable) in _MPI_LAUNCHERS.items():
        size = _integer(size_variable)
        if size is not None:
            return Launch(name, size_variable, size, _integer(rank_variable) or 0, _integer(local_variable))
    # Slurm comes last, because an mpiexec inside an allocation passes on Slurm's variables too.
    size = _integer("SLURM_STEP_NUM_TASKS")
    if size is None or _started_from_srun_shell():
        return None
    local_size = size if _integer("SLURM_STEP_NUM_NODES") == 1 else None
    return Launch("srun", "SLURM_STEP_NUM_TASKS", size, _integer("SLURM_PROCID") or 0, local_size)


def _started_from_srun_shell() -> bool:
    """Return whether this process was started by the shell of `srun --pty`, and not by a further `srun` from there.

    Both inherit SLURM_PTY_PORT. They differ in the step's task, which has a terminal only if it is that shell.
    """
    task = _integer("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or task == os.getpid():
        return False
    try:
        with open(f"/proc/{task}/stat", "rb") as stat:
            terminal = stat.read().rpartition(b")")[2].split()[4]
    except OSError:  # A container that was started from the shell does not see the shell.
        return True
    return terminal != b"0"


def has_process_manager() -> bool:
    """Return whether any launcher, even one that `launch` does not know, offers MPI a way to find the other ranks."""
    return any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK", "PMI_FD", "PMI_PORT", "ALPS_APP_PE"))


def foreign_launch(world_size: int) -> Launch | None:
    """Return the launch if it started several processes of which MPI knows nothing, so that each is rank 0."""
    launched = launch()
    return launched if launched and launched.size > 1 and world_size == 1 else None


def restarts() -> int:
    """Return how often Slurm has requeued this job: on request, after pre-emption, or because a node failed."""
    return _integer("SLURM_RESTART_COUNT") or 0


def slurm_memory() -> float:
    """Return the bytes that Slurm has granted on this node. Slurm states megabytes, and 0 for no limit."""
    for_all_cpus = (_integer("SLURM_MEM_PER_CPU") or 0) * (_integer("SLURM_CPUS_ON_NODE") or 0)
    return 2**20 * (_integer("SLURM_MEM_PER_NODE") or for_all_cpus or math.inf)


def stated_seconds_left() -> float | None:
    """Return the seconds left in the allocation if the environment states its end, as it does since Slurm 23.02."""
    end = _integer("SLURM_JOB_END_TIME")
    return end - time.time() if end else None


def query_seconds_left() -> float | None:
    """Ask squeue for the seconds left in the allocation. Return None outside Slurm, or if there is no answer."""
    job = _integer("SLURM_JOB_ID")
    if job is None:
        return None
    import subprocess

    # The last task of an array has the array's own number, for which squeue lists every task.
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, timeout=SQUEUE_TIMEOUT_SECONDS, stdin=subprocess.DEVNULL
        )
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.search(rf"^{job} (\S+)", answer.stdout, re.MULTILINE)
    return slurm_seconds(found[1]) if found else None


def slurm_seconds(text: str) -> float | None:
    """Read one of Slurm's durations: M, M:S, H:M:S, D-H, D-H:M, D-H:M:S or UNLIMITED. Return None for other text."""
    if text.upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    found = re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", text)
    if not found:
        return None
    days, fields = found[1], [int(field) for field in found[2].split(":")]
    units = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(field * unit for field, unit in zip(fields, units, strict=False))


def _integer(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None
