"""Start MPI, and PETSc if there is one, once and quickly."""

from __future__ import annotations

import os
import sys
from functools import cache
from glob import escape, glob
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from hpc_hops.errors import InputError
from hpc_hops.runtime.debian import debian_folders
from hpc_hops.runtime.launcher import launch, process_manager
from hpc_hops.runtime.threads import limit_threads, usable_cores

if TYPE_CHECKING:
    from mpi4py import MPI


def start(comm: Any = None) -> MPI.Intracomm:
    """Return `comm` (from mpi4py or petsc4py; by default the world) as an mpi4py communicator. Collective on it.

    PETSc does not see `sys.argv` and installs no signal handlers. Whatever the caller has started already is kept.
    """
    limit_threads()
    world = start_mpi()
    if _home_of_pips_mpi() is None:
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Otherwise Debian's h5py loads its serial build under srun.
    comm = _intracommunicator(world if comm is None else comm)
    _start_petsc(whole_world=comm.size == world.size)
    return comm


def start_mpi() -> MPI.Intracomm:
    """Start MPI alone, and return the world."""
    shortcuts = {} if "mpi4py.MPI" in sys.modules else _one_node_shortcuts() | _mpich_courtesy()
    os.environ.update(shortcuts)
    try:
        import mpi4py

        # Only one thread calls MPI. Asked for more, Open MPI gives up a UCX that was built without threads.
        if "mpi4py.MPI" not in sys.modules and mpi4py.rc.thread_level == "multiple":
            mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI

        if not MPI.Is_initialized():
            MPI.Init()
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py cannot be loaded by {sys.executable} ({error}). On a laptop, install hpc_hops with its extra "
            "[serial], which brings all that one rank needs. Otherwise load your site's modules, or run `make setup` "
            "in the source folder (see docs/installation.md)."
        ) from None
    finally:
        for name in shortcuts:  # They suit this process, not the programs that it may start.
            del os.environ[name]
    return MPI.COMM_WORLD


def _one_node_shortcuts() -> dict[str, str]:
    """Settings that spare MPI work which a run on one node does not need. Each library ignores those of the others.

    Open MPI would search for network adapters although shared memory carries every message, and a lone process would
    start a daemon that only MPI_Comm_spawn uses. UCX would keep a note of all memory that is freed, for the sake of
    such adapters. Any choice of transport in the environment is respected.
    """
    launched = launch()
    alone = launched is None and not process_manager()
    shortcuts = {}
    if alone and "OMPI_MCA_ess_singleton_isolated" not in os.environ:
        shortcuts["OMPI_MCA_ess_singleton_isolated"] = "1"
    one_node = alone or (launched is not None and launched.local_size == launched.size)
    if one_node and not any(f"OMPI_MCA_{layer}" in os.environ for layer in ("pml", "btl", "mtl")):
        shortcuts.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self" if alone else "self,vader")
    if one_node and not any(name.startswith("UCX_") for name in os.environ):
        shortcuts["UCX_MEM_EVENTS"] = "no"
    return shortcuts


def _mpich_courtesy() -> dict[str, str]:
    """A rank of MPICH that waits keeps its core, unless it is told to sleep. With more ranks than cores, each message
    would then wait for the kernel to take the core away. Open MPI sees to this by itself."""
    launched, name = launch(), "MPIR_CVAR_ENABLE_HEAVY_YIELD"
    # This rank may be bound to one core, but not so its launcher.
    crowded = launched is not None and (launched.local_size or 0) > len(usable_cores(os.getppid()))
    return {name: "1"} if crowded and name not in os.environ else {}


def _intracommunicator(comm: Any) -> MPI.Intracomm:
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
def _start_petsc(whole_world: bool) -> None:
    from mpi4py import MPI

    if "petsc4py.PETSc" in sys.modules:
        return
    if not _finds_petsc():
        return
    try:
        import petsc4py

        # Starting PETSc is collective, and ranks outside the caller's communicator may never come here.
        petsc4py.init(["hpc-hops", "-no_signal_handler"], comm=None if whole_world else MPI.COMM_SELF)
        import petsc4py.PETSc
    except ImportError as error:
        raise InputError(
            f"petsc4py cannot be loaded by {sys.executable} ({error}). Load the modules that it was built with, or "
            "run `make setup` in the source folder (see docs/installation.md)."
        ) from None


def _finds_petsc() -> bool:
    """Whether there is a petsc4py for the MPI in use."""
    found = find_spec("petsc4py")
    if (home := _home_of_pips_mpi()) is not None:
        return found is not None and (found.origin or "").startswith(home)
    if found is None:
        sys.path += debian_folders()
    return find_spec("petsc4py") is not None


@cache
def _home_of_pips_mpi() -> str | None:
    """The folder of packages, if the MPI in use is pip's. A library of the system's MPI cannot work beside it."""
    from mpi4py import MPI

    home = os.path.dirname(os.path.dirname(MPI.__file__))
    return home if MPI.get_vendor()[0] == "MPICH" and glob(f"{escape(home)}/mpich-*.dist-info") else None
