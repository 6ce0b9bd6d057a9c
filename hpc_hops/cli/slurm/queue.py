"""Hand a script to Slurm."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpc_hops.errors import HopsError, InputError

# Of Slurm's variables, those that say how to reach and use the cluster. The others describe an allocation.
SETTINGS = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE", "SLURM_PMIX_DIRECT")
OF_A_STEP = ("SLURM_", "SLURMD_", "SRUN_", "PMI_", "PMIX_")


def submit(script: Path, options: Sequence[str]) -> tuple[str, str]:
    """Run sbatch. Returns the job's number, and whatever else Slurm had to say.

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
    """A job inherits the environment, where srun would take the sizes of an enclosing allocation for requests."""
    if "SLURM_JOB_ID" not in environment:
        return dict(environment)
    kept = (*SETTINGS, "PMIX_MCA_")
    return {
        name: value for name, value in environment.items() if name.startswith(kept) or not name.startswith(OF_A_STEP)
    }
