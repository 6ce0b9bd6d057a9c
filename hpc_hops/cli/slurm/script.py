"""Write the batch script for one run. Whatever the user typed stays text, to the shell and to Slurm."""

from __future__ import annotations

import os
import re
import shlex
from dataclasses import dataclass

from hpc_hops.errors import InputError, Stopped
from hpc_hops.runtime.stop import slurm_seconds

WARNING_SECONDS = 120
# Slurm may send its warning a minute early, and would then stop a short job before it had done anything.
SHORTEST_WARNED_SECONDS = 600
# What an enclosing allocation leaves in the environment can be fatal to srun. The templates have these lines too.
FORGET_INHERITED = """\
[[ -z ${SLURM_STEP_ID:-} ]] || unset "${!SLURM_CPU_BIND@}"
if [[ ${SLURM_MEM_PER_NODE:-} && ${SLURM_MEM_PER_CPU:-} ]]; then
    unset "SLURM_MEM_PER_$(scontrol show job "$SLURM_JOB_ID" | grep -q MinMemoryCPU= && echo NODE || echo CPU)"
fi"""
# After `sbatch --export=NONE`, srun would hide from the ranks all that the script has loaded and set.
PASS_ON = "export SLURM_EXPORT_ENV=ALL"
# One task of an array has the array's own number, which alone would stand for all of them.
REQUEUE = (
    "self=$SLURM_JOB_ID",
    '[[ $self != "${SLURM_ARRAY_JOB_ID:-}" ]] || self+=_$SLURM_ARRAY_TASK_ID',
    'scontrol requeue "$self"',
)


@dataclass(frozen=True)
class Request:
    """`command` is what each rank runs. `options` are sbatch's, such as "--time=30". `requeues` is an upper limit."""

    name: str
    command: tuple[str, ...]
    options: tuple[str, ...] = ()
    modules: tuple[str, ...] = ()
    mpi: str | None = None
    requeues: int = 0


def sbatch_options(request: Request) -> tuple[str, ...]:
    name = plain_name(request.name)
    options = [f"--job-name={name}", f"--output={name}-%j.out", "--open-mode=append"]
    if _seconds_asked(request.options) >= SHORTEST_WARNED_SECONDS:
        options.append(f"--signal=USR1@{WARNING_SECONDS}")
    if request.requeues:
        options.append("--requeue")
    return (*options, *request.options)


def log_files(request: Request) -> list[str]:
    """Those that the user has named."""
    return [option.partition("=")[2] for option in request.options if option.startswith(("--output=", "--error="))]


def script(request: Request) -> str:
    lines = ["#!/bin/bash", *(f"#SBATCH {_directive(option)}" for option in sbatch_options(request)), ""]
    if request.modules:
        lines.append("type module &>/dev/null || source /etc/profile")
        lines += [f"module load {quoted(module)} || exit 1" for module in request.modules]
    # Unlike --kill-on-bad-exit=1, --wait keeps the exit code when the ranks end a moment apart.
    # With no --cpus-per-task it keeps all CPUs, and so all memory: Slurm grants a large --mem-per-cpu as more CPUs.
    srun = "srun --kill-on-bad-exit=0 --wait=30"
    if request.mpi:
        srun += " " + quoted(f"--mpi={request.mpi}")
    lines += [
        "export OMP_NUM_THREADS=1",
        PASS_ON,
        FORGET_INHERITED,
        "",
        f"{srun} \\",
        "    " + " ".join(map(quoted, request.command)),
    ]
    if request.requeues:
        lines += [
            "status=$?",
            f"if ((status == {Stopped.exit_code} && ${{SLURM_RESTART_COUNT:-0}} < {request.requeues})); then",
            *(f"    {line}" for line in REQUEUE),
            "fi",
            'exit "$status"',
        ]
    return "\n".join(lines) + "\n"


def plain_name(text: str) -> str:
    """A name for the job and its log in which neither Slurm nor a shell finds anything special."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("_.-")[:60] or "hpc-hops"


def quoted(word: str) -> str:
    """One word for bash, on one line: sbatch refuses DOS line ends, and looks for directives in any line."""
    if word.isprintable():
        return shlex.quote(word)
    return (
        "$'" + "".join(chr(b) if 32 <= b < 127 and b not in b"'\\" else f"\\x{b:02x}" for b in os.fsencode(word)) + "'"
    )


def _directive(option: str) -> str:
    found = re.fullmatch(r"(--[a-z][a-z-]*)(?:=([^\"\\]+))?", option)
    if not found or not option.isprintable():
        raise InputError(
            f"{option!r} cannot go into an #SBATCH line. Write it as --name=value, on one line, with no double quote "
            "or backslash."
        )
    key, value = found.groups()
    return option if value is None or re.fullmatch(r"[\w@%+=:,./-]+", value) else f'{key}="{value}"'


def _seconds_asked(options: tuple[str, ...]) -> float:
    """The time limit among the options. Without one the partition's applies, which is taken to be long."""
    limits = [option.removeprefix("--time=") for option in options if option.startswith("--time=")]
    seconds = slurm_seconds(limits[-1] if limits else "UNLIMITED")
    if seconds is None:
        raise InputError(f"--time {limits[-1]!r} is not a time limit. Write minutes, H:MM:SS or D-H, such as 2:00:00.")
    return seconds or float("inf")  # To Slurm, 0 means no limit.
