#!/bin/sh
# conda.sh MPI TARGET...: make these targets on conda-forge's stack, with this MPI (mpich or openmpi).
# That happens in a copy of the checkout, .conda/MPI, so .venv and the kernels here are left alone.
set -euf
cd "$(dirname "$0")/.."
mpi=$1
shift
place=$PWD/.conda/$mpi

# The copy keeps the files' times, so the kernels are compiled again only if they have changed.
parts="hpc_hops benchmarks docs jobs slurm tests tools"
mkdir -p "$place"
(cd "$place" && mkdir -p $parts && find $parts -type f ! -name '*.so' -delete)
tar -c --exclude='*.so' --exclude=__pycache__ $parts Makefile README.md LICENSE CITATION.cff MANIFEST.in \
    environment.yml pyproject.toml setup.cfg setup.py .gitignore | tar -x -C "$place"

unset MPIEXEC PYTHONPATH PETSC_DIR SLEPC_DIR VIRTUAL_ENV MAKEFLAGS MAKELEVEL
exec make -C "$place" USE_CONDA=yes CONDA_MPI="$mpi" "$@"
