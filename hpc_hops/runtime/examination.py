"""The full check of an installation, which tries each part for real. `doctor.quick_check` is its cheap form."""

from __future__ import annotations

import importlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

import hpc_hops
from hpc_hops.errors import HopsError
from hpc_hops.runtime import doctor
from hpc_hops.runtime import memory_limit as memory
from hpc_hops.runtime.failure import on_root, shared
from hpc_hops.runtime.launcher import launch, process_manager
from hpc_hops.runtime.nodes import nodes_of
from hpc_hops.runtime.petsc import GET_PETSC, has_petsc
from hpc_hops.runtime.start import start, start_mpi
from hpc_hops.runtime.threads import chosen_threads, usable_cores

if TYPE_CHECKING:
    from mpi4py import MPI

Verdict = Literal["ok", "warning", "fault"]
Outcome = tuple[Verdict, str]
LAUNCH_SECONDS = 30


@dataclass(frozen=True)
class Finding:
    """A "fault" stops every run; a "warning" costs speed or one feature. `text` names the remedy of either."""

    part: str
    verdict: Verdict
    text: str


def examine() -> Iterator[Finding]:
    """Check every part that can be reached. Collective on the world, which it starts."""
    yield Finding("Python", "ok", f"{platform.python_version()} at {sys.executable}; hpc_hops {hpc_hops.__version__}")
    yield _try("libraries", _libraries)
    yield _try("kernels", _kernels)
    if (launched := launch()) and launched.name == "srun" and not process_manager():
        # Said first, since MPI may now end the process without returning.
        advice = "If MPI fails to start, give srun --mpi=pmix or --mpi=pmi2 (see `srun --mpi=list`)."
        yield Finding("srun", "warning", f"it offers the ranks neither PMIx nor PMI. {advice}")
    yield (mpi := _try("MPI", _mpi))
    if mpi.verdict == "fault":
        return
    world = start_mpi()
    if launch() is None:
        yield _try("mpiexec", _launcher, "warning")
    yield (petsc := _try("PETSc", _petsc))
    if petsc.verdict != "fault" and has_petsc():
        yield _try("SLEPc", _slepc, "warning")
    yield _try("h5py", lambda: _h5py(world))
    yield _try("threads", lambda: _threads(world))
    yield Finding("memory", "ok", f"{memory.available(world) / 2**30:.1f} GiB for each rank")


def _try(part: str, check: Callable[[], Outcome], failed: Verdict = "fault") -> Finding:
    try:
        return Finding(part, *check())
    except HopsError as error:
        return Finding(part, failed, str(error))
    except Exception as error:  # A library built against another NumPy or MPI can raise anything.
        advice = "Reinstall it so that it matches the rest of the stack (see docs/installation.md)."
        return Finding(part, failed, f"{type(error).__name__}: {error}. {advice}")


def _libraries() -> Outcome:
    importlib.import_module("scipy.linalg")
    found = [f"{name} {importlib.import_module(name).__version__}" for name in ("numpy", "scipy")]
    uses = {"matplotlib": "drawing", "gemmi": "reading structures", "openpyxl": "reading Excel workbooks"}
    for name, use in uses.items():
        try:
            found.append(f"{name} {importlib.import_module(name).__version__}")
        except ImportError:
            return "warning", f"{use} needs {name}, which does not load. Install it."
    return "ok", ", ".join(found)


def _kernels() -> Outcome:
    from hpc_hops.kernels.library import native

    return "ok", os.path.basename(native.__file__)


def _mpi() -> Outcome:
    world = start_mpi()
    import mpi4py

    if fault := doctor.launcher_fault():
        return "fault", fault
    nodes = len(nodes_of(world))
    return "ok", f"{doctor.mpi_library()}, mpi4py {mpi4py.__version__}; ranks: {world.size}, nodes: {nodes}"


def _launcher() -> Outcome:
    """Start two ranks, and see whether they know of each other."""
    words = shlex.split(os.environ.get("MPIEXEC") or "mpiexec")
    path = shutil.which(words[0])
    if path is None:
        return "warning", f"{words[0]} is not on PATH. Load your MPI's module, or try `srun -n 2 hpc-hops doctor`."
    # In one piece: unbuffered, the pieces of two ranks would mix.
    program = "from mpi4py import MPI; print(f'world of {MPI.COMM_WORLD.size} ranks')"
    command = [path, *words[1:], "-n", "2", sys.executable, "-c", program]
    with subprocess.Popen(
        command, env=os.environ, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            output = process.communicate(timeout=LAUNCH_SECONDS)[0]
        except subprocess.TimeoutExpired:
            process.terminate()
            output = f"no answer within {LAUNCH_SECONDS} s"
    if "world of 2" in output:
        return "ok", f"{path} starts 2 ranks that know of each other"
    if "world of 1" in output:
        return "warning", (
            f"{path} belongs to another MPI: each process that it starts believes it is rank 0. "
            f"Put the mpiexec of {doctor.mpi_library()} first on PATH."
        )
    if "as root" in output:
        variables = "OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
        return "warning", f"{path} refuses to run as root. Work as an ordinary user, or set {variables}."
    said = " ".join(word for word in output.split() if word.strip("-"))[:200]
    return "warning", f"{path} did not start 2 ranks ({said}). Try `srun -n 2 hpc-hops doctor` in an allocation."


def _petsc() -> Outcome:
    world = start()
    if not has_petsc():
        return "warning", (
            "there is none. The sweep computes every signal, disorder and fits on one rank, and a scan can use more. "
            f"Several ranks on one job, the solvers `frequency` and `time`, and `resonances` need it. {GET_PETSC}"
        )
    from petsc4py import PETSc

    if fault := doctor.scalar_fault(PETSc.ScalarType):
        return "fault", fault
    vector = PETSc.Vec().createMPI((1, None), comm=world)
    vector.set(1j)
    total = vector.sum()
    vector.destroy()
    if total != 1j * world.size:
        return "fault", "petsc4py and mpi4py do not agree on the ranks. Build both with the same MPI."
    bits = 8 * np.dtype(PETSc.IntType).itemsize
    text = f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, complex double precision, {bits}-bit indices"
    if PETSc.Sys.getVersion() < (3, 18):
        return "fault", f"{text}. Install 3.18 or newer."
    return "ok", text


def _slepc() -> Outcome:
    if fault := doctor.slepc_fault():
        return "warning", fault
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        return "warning", (
            f"slepc4py does not load ({error}). Only `resonances` needs it: install python3-slepc4py-complex (Debian, "
            "Ubuntu), or a slepc4py that is built against this PETSc."
        )
    return "ok", ".".join(map(str, SLEPc.Sys.getVersion()))


def _h5py(world: MPI.Intracomm) -> Outcome:
    if fault := doctor.h5py_fault():
        return "fault", fault
    import h5py

    version = f"{h5py.__version__} with HDF5 {h5py.version.hdf5_version}"
    if not h5py.get_config().mpi and not has_petsc():
        return "ok", f"{version}, serial"
    if not h5py.get_config().mpi:
        return "warning", (
            f"{version} in {os.path.dirname(h5py.__file__)} is serial, so rank 0 gathers and writes alone. If pip laid "
            f"it over a parallel one, `pip uninstall h5py` is enough. {doctor.PARALLEL_H5PY}"
        )
    try:
        _write_together(world)
    except (OSError, RuntimeError) as error:
        return "warning", (
            f"{version} could not write in parallel in this folder ({error}). Work in a writable folder that all nodes "
            "share. If its file system has no locks, set HDF5_USE_FILE_LOCKING=FALSE."
        )
    return "ok", f"{version}, parallel; wrote a file in this folder and read it back"


def _write_together(world: MPI.Intracomm) -> None:
    import h5py

    # Relative, since some MPI libraries misread a long path or one with a colon. A run knows a way around those.
    folder = on_root(world, lambda: os.path.basename(tempfile.mkdtemp(prefix=".hpc-hops-doctor-", dir=".")))
    path = os.path.join(folder, "trial.h5")
    try:
        with shared(world):
            os.stat(folder)
        with h5py.File(path, "w", driver="mpio", comm=world) as file:
            file.create_dataset("ranks", (world.size,), int)[world.rank] = world.rank + 1
        with shared(world), h5py.File(path) as file:
            if list(file["ranks"]) != list(range(1, world.size + 1)):
                raise OSError("what was read differs from what was written")
    finally:
        if world.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _threads(world: MPI.Intracomm) -> Outcome:
    if fault := doctor.thread_fault(world):
        return "warning", fault
    cores = len(usable_cores())
    return "ok", f"{chosen_threads() or cores} for each rank; cores open to rank 0: {cores}"
