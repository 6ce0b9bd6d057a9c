"""`hpc-hops doctor`: try each part of the installation, alone or under the launcher that jobs will use.

A "fault" stops every run, and a "warning" costs speed or one feature. The text of either names the remedy.
"""

from __future__ import annotations

import argparse
import importlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

import hpc_hops
from hpc_hops.errors import HopsError
from hpc_hops.runtime import installation
from hpc_hops.runtime.collective import failing_together, on_root
from hpc_hops.runtime.groups import nodes_of
from hpc_hops.runtime.launcher import has_process_manager, launch
from hpc_hops.runtime.memory import memory_per_rank
from hpc_hops.runtime.petsc import GET_PETSC, has_petsc
from hpc_hops.runtime.start import chosen_threads, start, start_mpi, usable_cores

Verdict = Literal["ok", "warning", "fault"]
Finding = tuple[Verdict, str]

LAUNCH_SECONDS = 30  # An mpiexec that has not started two ranks by then is taken to hang.
ESSENTIAL_LIBRARIES = ("numpy", "scipy", "charset_normalizer")  # No job file can be read and run without these.
OTHER_LIBRARIES = {
    "matplotlib": "drawing",
    "gemmi": "reading structures",
    "openpyxl": "reading Excel workbooks",
    "xlrd": "reading old Excel workbooks",
    "tomli_w": "exporting",
}


def add_doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it under mpiexec or srun as well, in the folder for your results. It exits 1 on a fault."


def doctor(arguments: argparse.Namespace) -> int:
    launched = launch()
    prints = launched is None or launched.rank == 0  # MPI's own rank is one of the things that may be wrong.
    has_fault = False
    for part, (verdict, text) in _examine():
        has_fault = has_fault or verdict == "fault"
        if prints:
            lines = textwrap.wrap(text, 98, break_long_words=False, break_on_hyphens=False)
            print(f"{verdict:<9}{part:<11}" + ("\n" + " " * 20).join(lines), flush=True)
    if not prints:  # A launcher ends all ranks at the first bad exit code, perhaps before the report is out.
        return 0
    print("Jobs cannot run until each fault is mended." if has_fault else "Jobs can run.", flush=True)
    return 1 if has_fault else 0


def _examine() -> Iterator[tuple[str, Finding]]:
    """Yield each part's name and finding as soon as it is known, since the next check may crash. Collective."""
    yield "Python", ("ok", f"{platform.python_version()} at {sys.executable}; hpc_hops {hpc_hops.__version__}")
    yield "libraries", _try(_check_libraries)
    yield "kernels", _try(_check_kernels)
    launched = launch()
    if launched and launched.name == "srun" and not has_process_manager():
        advice = "If MPI fails to start, give srun --mpi=pmix or --mpi=pmi2 (see `srun --mpi=list`)."
        yield "srun", ("warning", f"it offers the ranks neither PMIx nor PMI. {advice}")
    verdict, text = _try(_check_mpi)
    yield "MPI", (verdict, text)
    if verdict == "fault":
        return
    if launched is None:
        yield "mpiexec", _try(_check_launcher, on_error="warning")
    verdict, text = _try(_check_petsc)
    yield "PETSc", (verdict, text)
    if verdict == "ok":
        yield "SLEPc", _try(_check_slepc, on_error="warning")
    yield "h5py", _try(_check_h5py)
    yield "threads", _try(_check_threads)
    yield "memory", ("ok", f"{memory_per_rank(start_mpi()) / 2**30:.1f} GiB for each rank")


def _try(check: Callable[[], Finding], on_error: Verdict = "fault") -> Finding:
    try:
        return check()
    except HopsError as error:
        return on_error, str(error)
    except Exception as error:  # A library that was built against another NumPy or MPI can raise anything.
        advice = "Reinstall it so that it matches the rest of the stack (see docs/how-to/installation.md)."
        return on_error, f"{type(error).__name__}: {error}. {advice}"


def _check_libraries() -> Finding:
    importlib.import_module("scipy.linalg")
    versions = [f"{name} {importlib.import_module(name).__version__}" for name in ESSENTIAL_LIBRARIES]
    for name, purpose in OTHER_LIBRARIES.items():
        try:
            versions.append(f"{name} {importlib.import_module(name).__version__}")
        except ImportError:
            return "warning", f"{purpose} needs {name}, which does not load. Install it."
    return "ok", ", ".join(versions)


def _check_kernels() -> Finding:
    from hpc_hops.kernels.library import native

    return "ok", os.path.basename(native.__file__)


def _check_mpi() -> Finding:
    world = start_mpi()
    import mpi4py

    if fault := installation.launcher_fault():
        return "fault", fault
    nodes = len(nodes_of(world))
    return "ok", f"{installation.mpi_library()}, mpi4py {mpi4py.__version__}; ranks: {world.size}, nodes: {nodes}"


def _check_launcher() -> Finding:
    """Start two ranks, and see whether they know of each other."""
    name, *options = shlex.split(os.environ.get("MPIEXEC") or "mpiexec")
    path = shutil.which(name)
    if path is None:
        return "warning", f"{name} is not on PATH. Load your MPI's module, or try `srun -n 2 hpc-hops doctor`."
    # Each rank prints a single string, because unbuffered pieces from two ranks would mix.
    program = "from mpi4py import MPI; print(f'world of {MPI.COMM_WORLD.size} ranks')"
    command = [path, *options, "-n", "2", sys.executable, "-c", program]
    # `os.environ` lacks the variables that MPI_Init has set in this process, which would mislead the launcher.
    with subprocess.Popen(
        command, env=os.environ, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            output, _ = process.communicate(timeout=LAUNCH_SECONDS)
        except subprocess.TimeoutExpired:
            process.terminate()  # Unlike the SIGKILL of `subprocess.run`, this lets the launcher end its ranks.
            output = f"no answer within {LAUNCH_SECONDS} s"
    if "world of 2" in output:
        return "ok", f"{path} starts 2 ranks that know of each other"
    if "world of 1" in output:
        return "warning", (
            f"{path} belongs to another MPI: each process that it starts believes it is rank 0. "
            f"Put the mpiexec of {installation.mpi_library()} first on PATH."
        )
    if "as root" in output:
        variables = "OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
        return "warning", f"{path} refuses to run as root. Work as an ordinary user, or set {variables}."
    excerpt = " ".join(word for word in output.split() if word.strip("-"))[:200]
    return "warning", f"{path} did not start 2 ranks ({excerpt}). Try `srun -n 2 hpc-hops doctor` in an allocation."


def _check_petsc() -> Finding:
    world = start()
    if not has_petsc():
        return "warning", (
            "there is none. The default solver computes every signal, disorder and fits on one rank, and a scan can "
            "use more. Several ranks on one job, the solvers `frequency` and `time`, and `resonances` need it. "
            f"{GET_PETSC}"
        )
    from petsc4py import PETSc

    if fault := installation.scalar_fault(PETSc.ScalarType):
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


def _check_slepc() -> Finding:
    if fault := installation.slepc_fault():
        return "warning", fault
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        return "warning", (
            f"slepc4py does not load ({error}). Only `resonances` needs it: install python3-slepc4py-complex (Debian, "
            "Ubuntu), or a slepc4py that is built against this PETSc."
        )
    return "ok", ".".join(map(str, SLEPc.Sys.getVersion()))


def _check_h5py() -> Finding:
    if fault := installation.h5py_fault():
        return "fault", fault
    import h5py

    version = f"{h5py.__version__} with HDF5 {h5py.version.hdf5_version}"
    if not h5py.get_config().mpi:
        if not has_petsc():  # Each job then has a single rank.
            return "ok", f"{version}, serial"
        return "warning", (
            f"{version} in {os.path.dirname(h5py.__file__)} is serial, so rank 0 gathers and writes alone. If pip laid "
            f"it over a parallel one, `pip uninstall h5py` is enough. {installation.GET_PARALLEL_H5PY}"
        )
    try:
        _write_in_parallel()
    except (OSError, RuntimeError) as error:
        return "warning", (
            f"{version} could not write in parallel in this folder ({error}). Work in a writable folder that all nodes "
            "share. If its file system has no locks, set HDF5_USE_FILE_LOCKING=FALSE."
        )
    return "ok", f"{version}, parallel; wrote a file in this folder and read it back"


def _write_in_parallel() -> None:
    import h5py

    world = start_mpi()
    # The path is relative, since some MPI libraries misread a long path or one with a colon.
    folder = on_root(world, lambda: os.path.basename(tempfile.mkdtemp(prefix=".hpc-hops-doctor-", dir=".")))
    path = os.path.join(folder, "trial.h5")
    try:
        with failing_together(world):
            os.stat(folder)
        with h5py.File(path, "w", driver="mpio", comm=world) as file:
            file.create_dataset("ranks", (world.size,), int)[world.rank] = world.rank + 1
        with failing_together(world), h5py.File(path) as file:
            if list(file["ranks"]) != list(range(1, world.size + 1)):
                raise OSError("what was read differs from what was written")
    finally:
        if world.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _check_threads() -> Finding:
    if fault := installation.thread_fault(start_mpi()):
        return "warning", fault
    cores = len(usable_cores())
    return "ok", f"{chosen_threads() or cores} for each rank; cores open to rank 0: {cores}"
