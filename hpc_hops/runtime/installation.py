"""The quick check of the software stack that every run makes. The command `doctor` makes the full one.

Each function whose name ends in `fault` returns a message with the remedy, or None if all is well.
"""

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
from hpc_hops.runtime.start import chosen_threads, usable_cores

if TYPE_CHECKING:
    from mpi4py import MPI

GET_PARALLEL_H5PY = (
    "Install python3-h5py and python3-h5py-mpi (Debian, Ubuntu), 'h5py=*=mpi_*' (conda) or py-h5py+mpi (Spack), or "
    "build it with `CC=mpicc HDF5_MPI=ON pip install --no-binary h5py h5py`."
)


def quick_check(comm: MPI.Comm) -> list[str]:
    """Raise InputError if this stack cannot run a job, and return warnings. Collective; call it after `start`."""
    faults, warnings = [launcher_fault()], []
    if has_petsc():
        from petsc4py import PETSc

        faults.append(scalar_fault(PETSc.ScalarType))
        warnings.append(slepc_fault())
    for fault in (*faults, h5py_fault()):
        if fault:
            raise InputError(fault)
    if comm.size > 1:
        require_petsc(f"A job on {comm.size} ranks", "Start it without mpiexec, which only `scan` can use here.")
    return [warning for warning in (*warnings, thread_fault(comm)) if warning]


def mpi_library() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def launcher_fault() -> str | None:
    from mpi4py import MPI

    foreign = foreign_launch(MPI.COMM_WORLD.size)
    if foreign is None:
        return None
    return (
        f"{foreign.name} started {foreign.size} processes, but mpi4py's {mpi_library()} does not know that launcher, "
        "so each would run the whole job as rank 0. Use the mpiexec of that MPI, or give srun the matching --mpi "
        "option (`srun --mpi=list`; usually pmix for Open MPI and pmi2 for MPICH). If they are meant to be separate "
        f"runs, unset {foreign.size_variable}."
    )


def scalar_fault(scalar: type) -> str | None:
    if np.dtype(scalar) == np.complex128:
        return None
    kind = "complex numbers of another precision" if np.dtype(scalar).kind == "c" else "real numbers"
    return (
        f"this PETSc is built for {kind} ({np.dtype(scalar)}), but hpc-hops needs complex double precision. "
        "Install python3-petsc4py-complex (Debian, Ubuntu), 'petsc=*=complex*' (conda) or petsc+complex (Spack), or "
        "configure PETSc with --with-scalar-type=complex. If there are several builds, point PETSC_DIR, PETSC_ARCH "
        "and PYTHONPATH at the complex one."
    )


def h5py_fault() -> str | None:
    found = find_spec("h5py")
    if found and found.origin:  # On Debian 13, python3-h5py-mpi alone leaves a folder that is not a package.
        return None
    return f"h5py is not installed, so no result could be written. {GET_PARALLEL_H5PY}"


def slepc_fault() -> str | None:
    """Compare the versions without loading SLEPc itself. Its absence is no fault, since only `resonances` needs it."""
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
    """Find out whether the BLAS threads on some node outnumber its cores. Collective."""
    cores = usable_cores()
    threads = min(chosen_threads() or len(cores), len(cores))
    ranks = comm.gather((os.uname().nodename, cores, threads))
    fault: str | None = comm.bcast(oversubscription_fault(ranks) if comm.rank == 0 else None)
    return fault


def oversubscription_fault(ranks: Iterable[tuple[str, frozenset[int], int]]) -> str | None:
    """Each rank is given by its node, the cores on which it may run, and its number of BLAS threads."""
    cores: dict[str, set[int]] = defaultdict(set)
    threads: dict[str, list[int]] = defaultdict(list)
    for node, usable, count in ranks:
        cores[node] |= usable
        threads[node].append(count)
    for node, counts in threads.items():
        if max(counts) > 1 and sum(counts) > len(cores[node]):
            return (
                f"{len(counts)} ranks with up to {max(counts)} BLAS threads each share {len(cores[node])} cores, which "
                "slows all of them. Set OMP_NUM_THREADS=1 (and OPENBLAS_NUM_THREADS or MKL_NUM_THREADS, if they are "
                "set) before Python starts."
            )
    return None
