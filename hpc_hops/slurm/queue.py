"""Hand a script to Slurm."""

from __future__ import annotations

import subprocess
from pathlib import Path

from hpc_hops.errors import HopsError, InputError


def submit(script: Path) -> tuple[str, str]:
    """Run sbatch. Returns the job's number, and whatever else Slurm had to say."""
    command = ["sbatch", "--parsable", str(script.absolute())]
    try:
        answer = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise HopsError(f"sbatch cannot be run: {error.strerror}. The script is in {script}.") from None
    if answer.returncode or not answer.stdout.strip():
        raise InputError(
            f"Slurm refused {script}: {' '.join(answer.stderr.split())}\n"
            "Check --account, --partition, --time and the sizes against `sinfo` and your site's rules."
        )
    *remarks, last = answer.stdout.strip().splitlines()  # A site's filter may print lines of its own first.
    return last.split(";")[0], "\n".join([*remarks, answer.stderr]).strip()
