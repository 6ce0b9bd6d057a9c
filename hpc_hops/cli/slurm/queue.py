"""Hand a script to Slurm."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpc_hops.errors import HopsError, InputError

# Variables with these prefixes describe an allocation, except for the settings that say how to use the cluster.
ALLOCATION_PREFIXES = ("SLURM_", "SLURMD_", "SRUN_", "PMI_", "PMIX_")
SETTING_PREFIXES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE", "SLURM_PMIX_DIRECT", "PMIX_MCA_")


def submit(script: Path, options: Sequence[str]) -> tuple[str, str]:
    """Run sbatch, and return the job's number and whatever else Slurm has printed.

    The script's `options` are given again, since variables such as SBATCH_ACCOUNT outrank its #SBATCH lines.
    """
    command = ["sbatch", "--parsable", *options, str(script.absolute())]
    try:
        answer = subprocess.run(
            command,
            env=outside_allocation(os.environ),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise HopsError(f"sbatch cannot be run: {error.strerror}. The script is in {script}.") from None
    if answer.returncode or not answer.stdout.strip():
        raise InputError(
            f"Slurm refused {script}: {' '.join(answer.stderr.split())}\n"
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
