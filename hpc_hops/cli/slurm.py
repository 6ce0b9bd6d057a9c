"""Write a batch script and hand it to Slurm. What the user has typed stays plain text, to the shell and to Slurm."""

from __future__ import annotations

import math
import os
import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpc_hops.errors import HopsError, InputError, Stopped
from hpc_hops.runtime.launcher import slurm_seconds

WARNING_SECONDS = 120  # Slurm is asked for SIGUSR1 this long before the time limit, which leaves time for a checkpoint.
SHORTEST_WARNED_SECONDS = 600  # Slurm may signal a minute early, which would stop a shorter job before it got far.

# Variables with these prefixes describe an allocation, except for the settings that say how to use the cluster.
ALLOCATION_PREFIXES = ("SLURM_", "SLURMD_", "SRUN_", "PMI_", "PMIX_")
SETTING_PREFIXES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE", "SLURM_PMIX_DIRECT", "PMIX_MCA_")

# The templates in slurm/ contain the following pieces too, and a test keeps them equal.

# Variables that are inherited from an enclosing allocation can be fatal to srun.
FORGET_INHERITED = """\
[[ -z ${SLURM_STEP_ID:-} ]] || unset "${!SLURM_CPU_BIND@}"
if [[ ${SLURM_MEM_PER_NODE:-} && ${SLURM_MEM_PER_CPU:-} ]]; then
    unset "SLURM_MEM_PER_$(scontrol show job "$SLURM_JOB_ID" | grep -q MinMemoryCPU= && echo NODE || echo CPU)"
fi"""
# After `sbatch --export=NONE`, srun would hide from the ranks all that the script has loaded and set.
EXPORT_ALL = "export SLURM_EXPORT_ENV=ALL"
# One task of an array has the array's own number, and requeuing that number would requeue every task.
REQUEUE = (
    "self=$SLURM_JOB_ID",
    '[[ $self != "${SLURM_ARRAY_JOB_ID:-}" ]] || self+=_$SLURM_ARRAY_TASK_ID',
    'scontrol requeue "$self"',
)


@dataclass(frozen=True)
class Request:
    """What a batch script is to run, and what it asks of Slurm."""

    name: str
    command: tuple[str, ...]  # Each rank runs this.
    options: tuple[str, ...] = ()  # These go to sbatch, and have the form "--time=30".
    modules: tuple[str, ...] = ()
    mpi: str | None = None  # The plugin for `srun --mpi`.
    requeues: int = 0  # A job that stops with a checkpoint queues itself again at most this often.

    def values_of(self, option: str) -> list[str]:
        return [each.removeprefix(f"{option}=") for each in self.options if each.startswith(f"{option}=")]


def sbatch_options(request: Request) -> tuple[str, ...]:
    """Return the default options for sbatch, followed by those of the request, which override them."""
    # Neither Slurm nor a shell gives these characters a special meaning.
    name = re.sub(r"[^A-Za-z0-9_.-]+", "_", request.name).strip("_.-")[:60] or "hpc-hops"
    defaults = [f"--job-name={name}", f"--output={name}-%j.out", "--open-mode=append"]
    if _time_limit(request) >= SHORTEST_WARNED_SECONDS:
        defaults.append(f"--signal=USR1@{WARNING_SECONDS}")
    if request.requeues:
        defaults.append("--requeue")
    return (*defaults, *request.options)


def script(request: Request) -> str:
    lines = ["#!/bin/bash", *(f"#SBATCH {_directive(option)}" for option in sbatch_options(request)), ""]
    if request.modules:
        lines.append("type module &>/dev/null || source /etc/profile")
        lines += [f"module load {quoted(module)} || exit 1" for module in request.modules]
    lines += ["export OMP_NUM_THREADS=1", EXPORT_ALL, FORGET_INHERITED, ""]
    # Unlike --kill-on-bad-exit=1, --wait keeps the exit code when the ranks end a moment apart.
    # --cpus-per-task would take memory away, because Slurm grants a large --mem-per-cpu in the form of more CPUs.
    srun = "srun --kill-on-bad-exit=0 --wait=30"
    if request.mpi:
        srun += " " + quoted(f"--mpi={request.mpi}")
    lines += [f"{srun} \\", "    " + " ".join(map(quoted, request.command))]
    if request.requeues:
        lines += [
            "status=$?",
            f"if ((status == {Stopped.exit_code} && ${{SLURM_RESTART_COUNT:-0}} < {request.requeues})); then",
            *(f"    {line}" for line in REQUEUE),
            "fi",
            'exit "$status"',
        ]
    return "\n".join(lines) + "\n"


def quoted(word: str) -> str:
    """Quote a word for bash, on a single line. sbatch refuses DOS line ends, and looks for directives in every line."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = (chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\x{byte:02x}" for byte in os.fsencode(word))
    return "$'" + "".join(escaped) + "'"


def _directive(option: str) -> str:
    """Return the option as it must stand in an #SBATCH line, or refuse one that could break that line."""
    found = re.fullmatch(r"(--[a-z][a-z-]*)(?:=([^\"\\]+))?", option)
    if not found or not option.isprintable():
        raise InputError(
            f"{option!r} cannot go into an #SBATCH line. Write it as --name=value, on one line, with no double quote "
            "or backslash."
        )
    key, value = found.groups()
    return option if value is None or re.fullmatch(r"[\w@%+=:,./-]+", value) else f'{key}="{value}"'


def _time_limit(request: Request) -> float:
    """Return the seconds that are requested. Without a limit the partition's applies, which is taken to be long."""
    limit = (request.values_of("--time") or ["UNLIMITED"])[-1]
    seconds = slurm_seconds(limit)
    if seconds is None:
        raise InputError(f"--time {limit!r} is not a time limit. Write minutes, H:MM:SS or D-H, such as 2:00:00.")
    return seconds or math.inf  # To Slurm, 0 means no limit.


def sbatch(path: Path, options: Sequence[str]) -> tuple[str, str]:
    """Run sbatch, and return the job's number and whatever else Slurm has printed.

    The script's `options` are given again, since variables such as SBATCH_ACCOUNT outrank its #SBATCH lines.
    """
    command = ["sbatch", "--parsable", *options, str(path.absolute())]
    environment = outside_allocation(os.environ)
    try:
        answer = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise HopsError(f"sbatch cannot be run: {error.strerror}. The script is in {path}.") from None
    if answer.returncode or not answer.stdout.strip():
        raise InputError(
            f"Slurm refused {path}: {' '.join(answer.stderr.split())}\n"
            "Check --account, --partition, --time and the sizes against `sinfo` and your site's rules."
        )
    *remarks, last = answer.stdout.strip().splitlines()  # A site's filter may print lines of its own first.
    return last.split(";")[0], "\n".join([*remarks, answer.stderr]).strip()


def outside_allocation(environment: Mapping[str, str]) -> dict[str, str]:
    """Drop the variables of an enclosing allocation, which the new job's srun would take for requests."""
    if "SLURM_JOB_ID" not in environment:
        return dict(environment)
    return {
        name: value
        for name, value in environment.items()
        if name.startswith(SETTING_PREFIXES) or not name.startswith(ALLOCATION_PREFIXES)
    }
