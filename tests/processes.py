"""Start Python on real ranks, and never leave it running."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

# Variables for Open MPI rather than options, so that any mpiexec will do: run as root, and with more ranks than cores.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
# Tests run side by side, so even two ranks may lack a core each.
MPICH = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
# Seconds between mpiexec's signals to ranks that it ends. Version 4 sleeps for them after any exit code but 0.
GRACE = "OMPI_MCA_odls_base_sigkill_timeout"


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Return this process's variables, without those that would make a child take itself for one of pytest's ranks."""
    ours = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "ORTE_", "HYDRA_", "MPI_LOCAL", "H5PY_ALWAYS_USE_MPI")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    return {**kept, **OPEN_MPI, **MPICH, GRACE: "0", **(extra or {})}


@contextmanager
def started(
    ranks: int, args: Sequence[object], cwd: Path | None = None, env: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen[str]]:
    """Start Python with `args`, under $MPIEXEC if there is more than one rank, with its output in pipes."""
    launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, args)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # Open MPI makes and removes one folder for all its runs, so two that overlap need different places for it.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as own,
        subprocess.Popen(command, cwd=cwd, env={**environment(env), "TMPDIR": own}, text=True, **pipes) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()  # Gives mpiexec the chance to end its ranks.
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def run(
    ranks: int,
    args: Sequence[object],
    timeout: float = 60,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
) -> subprocess.CompletedProcess[str]:
    with started(ranks, args, cwd, env) as process:
        output, errors = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)
