#!/bin/sh
# conda.sh MPI TARGET...: make these targets on conda-forge's stack, with this MPI (mpich or openmpi).
# The environment and a copy of the checkout lie in .conda/MPI, so .venv and the kernels here are left alone.
set -euf
cd "$(dirname "$0")/.."
mpi=$1
shift
place=$PWD/.conda/$mpi

for manager in micromamba mamba conda ""; do
    command -v "$manager" >/dev/null && break
done
if [ -z "$manager" ]; then
    echo "conda.sh: none of micromamba, mamba and conda is on PATH. See docs/installation.md." >&2
    exit 1
fi

# The packages are named one by one, since only `create` can be told by all three to ignore other channels.
if ! cmp -s environment.yml "$place/environment.yml"; then
    echo "Making $place/env with $manager, from conda-forge"
    rm -rf "$place"
    mkdir -p "$place/checkout"
    # Not with --quiet, under which mamba fails without a word.
    "$manager" create --yes --prefix "$place/env" --override-channels --channel conda-forge \
        $(sed -n '/^dependencies:/,$s/^  - //p' environment.yml) "$mpi" >"$place/create.log" 2>&1 || {
        tail -n 40 "$place/create.log" >&2
        echo "conda.sh: $manager could not make the environment. All that it said is in $place/create.log." >&2
        exit 1
    }
    cp environment.yml "$place/environment.yml"
fi

# The copy keeps the files' times, so the kernels are compiled again only if they have changed.
parts="hpc_hops benchmarks docs jobs slurm tests tools"
(cd "$place/checkout" && mkdir -p $parts && find $parts -type f ! -name '*.so' -delete)
tar -c --exclude='*.so' --exclude=__pycache__ $parts Makefile README.md LICENSE CITATION.cff MANIFEST.in \
    environment.yml pyproject.toml setup.cfg setup.py .gitignore | tar -x -C "$place/checkout"

unset MPIEXEC PYTHONPATH PETSC_DIR SLEPC_DIR VIRTUAL_ENV MAKEFLAGS MAKELEVEL
[ "$manager" = conda ] && live=--no-capture-output || live=
exec "$manager" run $live --prefix "$place/env" make -C "$place/checkout" "$@"
