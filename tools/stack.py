"""The parts of tools/setup.sh that must be asked of a Python interpreter. Any Python 3 can run this.

check [--own]  exit 0 if this interpreter can run jobs; with --own, not by virtue of Debian's packages
venv FOLDER    make a virtual environment that sees what this interpreter sees, with no variable set
pins           print pip constraints that hold the compiled stack at its present versions
"""

import os
import sys
import sysconfig

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
STACK = ("numpy", "scipy", "matplotlib", "h5py", "mpi4py", "petsc4py", "slepc4py")


def prefer_complex_build():
    """Put Debian's complex build on the path, unless there is a petsc4py from elsewhere. Returns whether it did."""
    from importlib.util import find_spec

    from hpc_hops.runtime.start import debian_folders

    found = find_spec("petsc4py")
    if found and not (found.origin or "").startswith(("/usr/lib/petsc", "/usr/lib/python3/")):
        return False
    sys.path[:0] = debian_folders()
    return True


def check(*options):
    from hpc_hops.errors import HopsError
    from hpc_hops.runtime.start import start

    debian = prefer_complex_build()
    if debian and "--own" in options:
        sys.exit("no petsc4py but Debian's")
    try:
        start()
    except HopsError as error:
        sys.exit(str(error))
    if "petsc4py.PETSc" not in sys.modules:
        sys.exit(f"{sys.executable} has no petsc4py.")
    from petsc4py import PETSc

    from hpc_hops.runtime.installation import h5py_fault, scalar_fault

    sys.exit(scalar_fault(PETSc.ScalarType) or (h5py_fault() if debian else None))


def venv(folder):
    import subprocess

    prefer_complex_build()
    if os.path.realpath(sys.prefix) == os.path.realpath(folder):
        return
    # An outer virtual environment may hide the system's packages because they do not suit its NumPy.
    system = ["--system-site-packages"] if sys.prefix == sys.base_prefix else []
    subprocess.run([sys.executable, "-m", "venv", "--clear", *system, folder], check=True)
    ask = "import sys, sysconfig; print(sysconfig.get_path('purelib'), *sys.path, sep='\\n')"
    python = os.path.join(folder, "bin", "python")
    packages, *seen = subprocess.check_output([python, "-E", "-c", ask], text=True).splitlines()
    # What came from PYTHONPATH (modules, Spack), from an outer virtual environment, or from Debian's special folders.
    known = {*seen, ROOT, os.path.join(ROOT, "tools"), sysconfig.get_path("stdlib")}
    with open(os.path.join(packages, "stack.pth"), "w") as file:
        file.writelines(path + "\n" for path in sys.path if path not in known and os.path.isdir(path))


def pins():
    from contextlib import suppress
    from importlib import metadata

    for name in STACK:
        with suppress(metadata.PackageNotFoundError):
            print(name + "==" + metadata.version(name))


if __name__ == "__main__":
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        sys.exit("Python 3.11 or newer is needed.")
    sys.path.append(ROOT)
    {"check": check, "venv": venv, "pins": pins}[sys.argv[1]](*sys.argv[2:])
