"""The usual faults of a software stack that somebody else built, each with its remedy."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.runtime.launcher import foreign_launch
from hpc_hops.runtime.petsc import has_petsc, require_petsc
from hpc_hops.runtime.threads import chosen_threads, usable_cores

if TYPE_CHECKING:
    from mpi4py import MPI

PARALLEL_H5PY = (
    "Install python3-h5py and python3-h5py-mpi (Debian, Ubuntu), 'h5py=*=mpi_*' (conda) or py-h5py+mpi (Spack), or "
    "build it with `CC=mpicc HDF5_MPI=ON pip install --no-binary h5py h5py`."
)


def quick_check(comm: MPI.Comm) -> list[str]:
    """Raise InputError if this stack cannot run a job, and return warnings. Collective; call it after `start`."""
    if fault := launcher_fault() or _petsc_fault() or h5py_fault():
        raise InputError(fault)
    if comm.size > 1:
        require_petsc(f"A job on {comm.size} ranks", "Start it without mpiexec, which only `scan` can use here.")
    return [warning for warning in (has_petsc() and slepc_fault(), thread_fault(comm)) if warning]


def _petsc_fault() -> str | None:
    if not has_petsc():
        return None
    from petsc4py import PETSc

    return scalar_fault(PETSc.ScalarType)


def mpi_library() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def launcher_fault() -> str | None:
    from mpi4py import MPI

    copies = foreign_launch(MPI.COMM_WORLD.size)
    if copies is None:
        return None
    return (
        f"{copies.name} started {copies.size} processes, but mpi4py's {mpi_library()} does not know that launcher, so "
        "each would run the whole job as rank 0. Use the mpiexec of that MPI, or give srun the matching --mpi option "
        "(`srun --mpi=list`; usually pmix for Open MPI and pmi2 for MPICH). If they are meant to be separate runs, "
        f"unset {copies.variable}."
    )


def scalar_fault(scalar: type) -> str | None:
    if np.dtype(scalar) == np.complex128:
        return None
    kind = "complex numbers of another precision" if np.dtype(scalar).kind == "c" else "real numbers"
    return (
        f"this PETSc is built for {kind} ({np.dtype(scalar)}), but the hierarchy needs complex double precision. "
        "Install python3-petsc4py-complex (Debian, Ubuntu), 'petsc=*=complex*' (conda) or petsc+complex (Spack), or "
        "configure PETSc with --with-scalar-type=complex. If there are several builds, point PETSC_DIR, PETSC_ARCH "
        "and PYTHONPATH at the complex one."
    )


def h5py_fault() -> str | None:
    """Without this check the result would be computed, and then lost."""
    found = find_spec("h5py")
    if found and found.origin:  # On Debian 13, python3-h5py-mpi alone leaves a folder that is no package.
        return None
    return f"h5py is not installed, so no result could be written. {PARALLEL_H5PY}"


def slepc_fault() -> str | None:
    """Only `resonances` needs SLEPc, so its absence is no fault here. The library itself is not loaded."""
    import petsc4py

    try:
        import slepc4py
    except ImportError:
        return None
    return version_fault(petsc4py.__version__, slepc4py.__version__)


def version_fault(petsc: str, slepc: str) -> str | None:
    series = petsc.split(".")[:2]
    if slepc.split(".")[:2] == series:
        return None
    return (
        f"slepc4py {slepc} does not match petsc4py {petsc}, so `resonances` will fail. "
        f"Install slepc4py {'.'.join(series)}.*, built against this PETSc."
    )


def thread_fault(comm: MPI.Comm) -> str | None:
    """Collective."""
    cores = usable_cores()
    mine = (os.uname().nodename, cores, min(chosen_threads() or len(cores), len(cores)))
    ranks = comm.gather(mine)
    fault: str | None = comm.bcast(crowding(ranks) if ranks else None)
    return fault


def crowding(ranks: Iterable[tuple[str, frozenset[int], int]]) -> str | None:
    """From each rank's node, cores and BLAS threads: whether the threads of some node outnumber its cores."""
    cores: dict[str, set[int]] = defaultdict(set)
    threads: dict[str, list[int]] = defaultdict(list)
    for node, allowed, count in ranks:
        cores[node] |= allowed
        threads[node].append(count)
    for node, counts in threads.items():
        if max(counts) > 1 and sum(counts) > len(cores[node]):
            return (
                f"{len(counts)} ranks with up to {max(counts)} BLAS threads each share {len(cores[node])} cores, which "
                "slows all of them. Set OMP_NUM_THREADS=1 (and OPENBLAS_NUM_THREADS or MKL_NUM_THREADS, if they are "
                "set) before Python starts."
            )
    return None
