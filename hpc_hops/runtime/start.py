"""Start MPI, and PETSc if it is installed, with one BLAS thread for each rank.

This module must not import NumPy, because the number of threads has to be set before that.
"""

from __future__ import annotations

import os
import re
import sys
from functools import cache
from glob import escape, glob
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from hpc_hops.errors import InputError
from hpc_hops.runtime.launcher import has_process_manager, launch

if TYPE_CHECKING:
    from mpi4py import MPI

# An earlier variable overrides a later one, as it does in the libraries.
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


def start(comm: Any = None) -> MPI.Intracomm:
    """Start whatever the caller has not started yet, and return `comm` as an mpi4py communicator. Collective on it.

    `comm` may come from mpi4py or petsc4py, and is COMM_WORLD by default.
    """
    limit_threads()
    world = start_mpi()
    if _pip_mpi_folder() is None:
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Otherwise Debian's h5py loads its serial build under srun.
    comm = _as_intracomm(world if comm is None else comm)
    _start_petsc(on_all_ranks=comm.size == world.size)
    return comm


def limit_threads() -> None:
    """Ask for one BLAS thread, since the ranks already fill the cores. A number that the user has chosen is kept."""
    if "numpy" in sys.modules:  # BLAS has read the variables already.
        return
    count = str(chosen_threads() or 1)
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):  # All libraries but Apple's read OMP_NUM_THREADS.
        os.environ[name] = os.environ.get(name) or count


def chosen_threads() -> int | None:
    """Return the number of BLAS threads that the environment asks for, if it asks for any."""
    for name in THREAD_VARIABLES:
        outermost = os.environ.get(name, "").split(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            return int(outermost)
    return None


def usable_cores(pid: int = 0) -> frozenset[int]:
    """Return the cores on which a process may run, by default this one."""
    try:
        return frozenset(os.sched_getaffinity(pid))
    except (AttributeError, OSError):  # macOS has no affinity, and a container may hide the other process.
        return frozenset(range(os.cpu_count() or 1))


def start_mpi() -> MPI.Intracomm:
    """Start MPI without PETSc, and return COMM_WORLD."""
    is_first_import = "mpi4py.MPI" not in sys.modules
    settings = _mpi_settings() if is_first_import else {}
    os.environ.update(settings)
    try:
        import mpi4py

        # Only one thread calls MPI. Asked for more, Open MPI gives up a UCX that was built without threads.
        if is_first_import and mpi4py.rc.thread_level == "multiple":
            mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI

        if not MPI.Is_initialized():
            MPI.Init()
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py cannot be loaded by {sys.executable} ({error}). On a laptop, install hpc_hops with its extra "
            "[serial], which brings all that one rank needs. Otherwise load your site's modules, or run `make setup` "
            "in the source folder (see docs/how-to/installation.md)."
        ) from None
    finally:
        for name in settings:  # They suit this process, but not the programs that it may start.
            del os.environ[name]
    return MPI.COMM_WORLD


def _mpi_settings() -> dict[str, str]:
    """Return environment variables that make MPI faster for this launch. None of them overrides the user's choice."""
    launched = launch()
    local_size = launched.local_size if launched else None
    is_alone = launched is None and not has_process_manager()
    settings = {}
    if is_alone:
        # Open MPI would start a daemon that only MPI_Comm_spawn needs.
        settings["OMPI_MCA_ess_singleton_isolated"] = "1"
    if is_alone or (launched and local_size == launched.size):
        if not any(f"OMPI_MCA_{layer}" in os.environ for layer in ("pml", "btl", "mtl")):
            # Open MPI would search for network adapters, although shared memory carries every message on one node.
            settings["OMPI_MCA_pml"] = "ob1"
            settings["OMPI_MCA_btl"] = "self" if is_alone else "self,vader"
        if not any(name.startswith("UCX_") for name in os.environ):
            # UCX would record all memory that is freed, which only network adapters need.
            settings["UCX_MEM_EVENTS"] = "no"
    # The launcher's cores are counted, because this rank may be bound to one of them.
    if local_size and local_size > len(usable_cores(os.getppid())):
        # A waiting rank of MPICH would keep its core from the rank for which it waits.
        settings["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    return {name: value for name, value in settings.items() if name not in os.environ}


def _as_intracomm(comm: Any) -> MPI.Intracomm:
    from mpi4py import MPI

    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
        raise InputError(
            f"comm: expected an mpi4py or petsc4py communicator that this rank belongs to, not {comm!r}. "
            "Leave it out to use all ranks."
        )
    return comm if isinstance(comm, MPI.Intracomm) else MPI.Intracomm(comm)


@cache
def _start_petsc(on_all_ranks: bool) -> None:
    """Start PETSc, if there is one, without letting it read `sys.argv` or handle signals."""
    from mpi4py import MPI

    if "petsc4py.PETSc" in sys.modules or not _find_petsc():
        return
    try:
        import petsc4py

        # Starting PETSc is collective, and ranks outside the caller's communicator may never come here.
        petsc4py.init(["hpc-hops", "-no_signal_handler"], comm=None if on_all_ranks else MPI.COMM_SELF)
        import petsc4py.PETSc
    except ImportError as error:
        raise InputError(
            f"petsc4py cannot be loaded by {sys.executable} ({error}). Load the modules that it was built with, or "
            "run `make setup` in the source folder (see docs/how-to/installation.md)."
        ) from None


def _find_petsc() -> bool:
    """Return whether there is a petsc4py for the MPI in use. Debian's is put on the path if there is no other."""
    found = find_spec("petsc4py")
    if folder := _pip_mpi_folder():
        return found is not None and (found.origin or "").startswith(folder)
    if found is None:
        sys.path += debian_folders()
    return find_spec("petsc4py") is not None


@cache
def _pip_mpi_folder() -> str | None:
    """Return the folder of packages if the MPI in use came from pip. The system's MPI libraries cannot work with it."""
    from mpi4py import MPI

    folder = os.path.dirname(os.path.dirname(MPI.__file__))
    return folder if MPI.get_vendor()[0] == "MPICH" and glob(f"{escape(folder)}/mpich-*.dist-info") else None


def debian_folders() -> list[str]:
    """Return the folders of Debian's or Ubuntu's complex petsc4py and slepc4py, in which Python does not look.

    $PETSC_DIR chooses among several builds. Otherwise the newest with 32-bit indices is taken, to save memory.
    """
    modules = "lib/python3/dist-packages"
    installed = glob("/usr/lib/petscdir/petsc*/*-complex")
    builds = [path for path in installed if os.path.isdir(f"{path}/{modules}/petsc4py")]
    if sys.base_prefix != "/usr" or not builds:
        return []

    def preference(build: str) -> tuple[bool, bool, list[int]]:
        is_chosen = build == os.path.realpath(os.environ.get("PETSC_DIR", "/"))
        return is_chosen, "petsc64" not in build, [int(number) for number in re.findall("[0-9]+", build)]

    petsc = f"{max(builds, key=preference)}/{modules}"
    return [folder for folder in (petsc, petsc.replace("petsc", "slepc")) if os.path.isdir(folder)]
