#!/bin/sh
# What `make setup` does: find or install MPI, PETSc and HDF5, make .venv on top of them, and install the package there.
# With `slurm`, `pip` or `bench` it adds what `make test-slurm`, `make test-pip` or `make bench` needs.
set -euf
cd "$(dirname "$0")/.."

DEBIAN_STACK="python3-venv python3-numpy python3-scipy python3-matplotlib python3-mpi4py python3-h5py python3-h5py-mpi
    python3-petsc4py-complex python3-slepc4py-complex openmpi-bin libopenblas0-pthread"
DEBIAN_SLURM="slurmctld slurmd slurm-client munge libpmix-dev"
CONDA_ENV=$PWD/.conda/env
OTHER_WAYS="With micromamba, mamba or conda on PATH, all comes from conda-forge; and one rank needs only pip. See docs/how-to/installation.md."

fail() {
    echo "setup: $*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# Sets $missing to those of the Debian packages named that are not installed.
find_missing() {
    missing=
    for package; do
        [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing="$missing $package"
    done
}

# Sets $manager to the first program on PATH that can make a conda environment, and fails if there is none.
find_manager() {
    for manager in micromamba mamba conda; do
        if have $manager; then return 0; fi
    done
    return 1
}

install() {
    find_missing "$@"
    [ -n "$missing" ] || return 0
    have apt-get || fail "this system has no apt-get to install$missing. $OTHER_WAYS"
    sudo=
    if [ "$(id -u)" -ne 0 ]; then
        have sudo || fail "ask an administrator to run: apt-get install --no-install-recommends$missing. $OTHER_WAYS"
        sudo=sudo
    fi
    echo "Installing with ${sudo:+sudo }apt-get:$missing"
    $sudo apt-get -qq update || echo "Some package lists could not be updated; trying with those at hand."
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 -o Dpkg::Use-Pty=0 \
        install --no-install-recommends $missing >/dev/null ||
        fail "apt-get could not install them. $OTHER_WAYS"
}

# Sets $python to conda-forge's, in .conda/env.
from_conda() {
    find_manager || fail "none of micromamba, mamba and conda is on PATH. See docs/how-to/installation.md."
    # The packages are named one by one, since only `create` can be told by all three to ignore other channels.
    packages=$(sed -n '/^dependencies:/,$s/^  - //p' environment.yml; echo "${CONDA_MPI:-mpich}")
    python=$CONDA_ENV/bin/python
    if [ "$packages" != "$(cat .conda/packages 2>/dev/null)" ] || [ ! -x "$python" ]; then
        echo "Making .conda/env with $manager, from conda-forge. That takes a few minutes, and some GB."
        rm -rf "$CONDA_ENV" .conda/packages
        mkdir -p .conda
        # Not with --quiet, under which mamba fails without a word.
        $manager create --yes --prefix "$CONDA_ENV" --override-channels --channel conda-forge $packages \
            >.conda/create.log 2>&1 || {
            tail -n 40 .conda/create.log >&2
            fail "$manager could not make the environment. All that it said is in .conda/create.log."
        }
        echo "$packages" >.conda/packages
    fi
    unset PYTHONPATH PETSC_DIR SLEPC_DIR
    "$python" tools/stack.py check || fail "conda-forge's packages do not load. Run \`make clean\`, and try again."
}

# The environment is never activated. make finds its compiler through the link, and a shell its mpiexec in .venv/bin.
link_conda() {
    ln -s ../.conda/env .venv/stack
    printf '%s\n' '#!/bin/sh' 'exec "$(dirname "$0")/../stack/bin/mpiexec" "$@"' >.venv/bin/mpiexec
    chmod +x .venv/bin/mpiexec
}

# Sets $python to an interpreter that has a complex PETSc, installing Debian's or conda-forge's if there is none.
choose_python() {
    if [ -n "${USE_CONDA:-}" ]; then
        from_conda
        return
    fi
    if [ -n "${PYTHON:-}" ]; then
        python=$PYTHON
        "$python" tools/stack.py check || fail "PYTHON=$python will not do. See docs/how-to/installation.md."
        return
    fi
    for python in python3 python; do
        if have $python && $python tools/stack.py check --own 2>/dev/null; then return; fi
    done
    python=/usr/bin/python3
    old=
    [ ! -x $python ] || $python -c 'import sys; sys.exit(sys.version_info < (3, 11))' || old=yes
    find_missing $DEBIAN_STACK g++ python3-dev
    if [ -n "$old" ] || { [ -n "$missing" ] && { ! have apt-get || [ "$(id -u)" -ne 0 ]; }; }; then
        if find_manager; then
            from_conda
            return
        fi
        [ -z "$old" ] || fail "no Python on PATH has a complex petsc4py, and the system's is older than 3.11. $OTHER_WAYS"
    fi
    install $DEBIAN_STACK g++
    $python tools/stack.py check || fail "Debian's packages do not load. Unset PYTHONPATH and PETSC_DIR, and try again."
}

# Installs the package with these extras, and any further package, and holds NumPy and the rest of the stack at the versions they have.
pip_install() {
    .venv/bin/python tools/stack.py pins >.venv/pins.txt
    echo "Installing with pip, into .venv: hpc_hops and what it lacks of setup.cfg's requirements and extras ($1)"
    .venv/bin/python -m pip install -q --disable-pip-version-check -c .venv/pins.txt -e ".[$1]" ${2:-}
}

case "${1:-}" in
slurm)
    PATH=$PATH:/usr/sbin
    { have slurmctld && have slurmd && have sbatch && have munged; } || install $DEBIAN_SLURM
    [ "$(id -u)" -ne 0 ] || have ip || install iproute2
    ;;
pip)
    have git || install git
    ;;
bench)
    pip_install bench
    ;;
*)
    if [ -n "${PYTHON:-}${USE_CONDA:-}" ] || ! .venv/bin/python tools/stack.py check 2>/dev/null; then
        choose_python
        echo "Making .venv on top of $(command -v "$python")"
        "$python" tools/stack.py venv .venv
        [ "$python" != "$CONDA_ENV/bin/python" ] || link_conda
    fi
    PATH=$PWD/.venv/stack/bin:$PATH
    compiler=${CXX:-g++}
    have "${compiler%% *}" || have c++ || install g++
    .venv/bin/python -c 'import os, sys, sysconfig as s; sys.exit(not os.path.exists(s.get_path("include") + "/Python.h"))' ||
        install python3-dev
    if .venv/bin/python -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("h5py"))'; then
        pip_install dev
    else
        pip_install dev h5py
    fi
    echo "Ready. .venv/bin/hpc-hops doctor checks the installation."
    ;;
esac
