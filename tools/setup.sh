#!/bin/sh
# What `make setup` does: find or install MPI, PETSc and HDF5, make .venv on top of them, and install the package there.
# `setup.sh slurm` and `setup.sh bench` add what `make test-slurm` and `make bench` need.
set -eu
cd "$(dirname "$0")/.."

DEBIAN_STACK="python3-venv python3-numpy python3-scipy python3-matplotlib python3-mpi4py python3-h5py python3-h5py-mpi
    python3-petsc4py-complex python3-slepc4py-complex openmpi-bin libopenblas0-pthread"
DEBIAN_SLURM="slurmctld slurmd slurm-client munge libpmix-dev"

fail() {
    echo "setup: $*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# Installs those of the Debian packages named that are missing.
install() {
    missing=
    for package; do
        [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    have apt-get || fail "this system has no apt-get. See docs/installation.md for other ways to get:$missing"
    sudo=
    if [ "$(id -u)" -ne 0 ]; then
        have sudo || fail "ask an administrator to run: apt-get install --no-install-recommends$missing"
        sudo=sudo
    fi
    echo "Installing with ${sudo:+sudo }apt-get:$missing"
    $sudo apt-get -qq update || echo "Some package lists could not be updated; trying with those at hand."
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 -o Dpkg::Use-Pty=0 \
        install --no-install-recommends $missing >/dev/null ||
        fail "apt-get could not install them. See docs/installation.md for other ways."
}

# Sets $python to an interpreter that has a complex PETSc, installing Debian's if there is none.
choose_python() {
    if [ -n "${PYTHON:-}" ]; then
        python=$PYTHON
        "$python" tools/stack.py check || fail "PYTHON=$python will not do. See docs/installation.md."
        return
    fi
    for python in python3 python; do
        if have $python && $python tools/stack.py check --own 2>/dev/null; then return; fi
    done
    python=/usr/bin/python3
    if [ -x $python ] && ! $python -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        fail "no Python on PATH has a complex petsc4py, and the system's is older than 3.11. See docs/installation.md."
    fi
    install $DEBIAN_STACK g++
    $python tools/stack.py check || fail "Debian's packages do not load. Unset PYTHONPATH and PETSC_DIR, and try again."
}

# Installs the package with these extras, and holds NumPy and the rest of the stack at the versions they have.
pip_install() {
    .venv/bin/python tools/stack.py pins >.venv/pins.txt
    echo "Installing with pip, into .venv: hpc_hops and what it lacks of setup.cfg's requirements and extras ($1)"
    .venv/bin/python -m pip install -q --disable-pip-version-check -c .venv/pins.txt -e ".[$1]"
}

case "${1:-}" in
slurm)
    PATH=$PATH:/usr/sbin
    { have slurmctld && have slurmd && have sbatch && have munged; } || install $DEBIAN_SLURM
    [ "$(id -u)" -ne 0 ] || have ip || install iproute2
    ;;
bench)
    pip_install bench
    ;;
*)
    if [ -n "${PYTHON:-}" ] || ! .venv/bin/python tools/stack.py check 2>/dev/null; then
        choose_python
        echo "Making .venv on top of $(command -v "$python")"
        "$python" tools/stack.py venv .venv
    fi
    compiler=${CXX:-g++}
    have "${compiler%% *}" || have c++ || install g++
    .venv/bin/python -c 'import os, sys, sysconfig as s; sys.exit(not os.path.exists(s.get_path("include") + "/Python.h"))' ||
        install python3-dev
    if .venv/bin/python -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("h5py"))'; then
        pip_install dev
    else
        pip_install dev,serial
    fi
    echo "Ready. .venv/bin/hpc-hops doctor checks the installation."
    ;;
esac
