"""Clean environments, made as the manual says. They need the package index."""

import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from manual import ROOT

INSTALL_SECONDS = 600
# Like Clang before version 18, it refuses one of the flags that GCC takes. It notes what it is asked.
FUSSY_COMPILER = """#!/bin/sh
echo "$*" >>"$0.log"
case "$*" in *-fcx-limited-range*) exit 1 ;; esac
exec c++ "$@"
"""


def call(*words, cwd=None, **more):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | more
    done = subprocess.run(
        list(map(str, words)), cwd=cwd, env=env, capture_output=True, text=True, timeout=INSTALL_SECONDS
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """once(name, make): a folder that `make` has filled, for all of pytest's workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def made(name, make):
        with open(base / f"{name}.lock", "a+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not Path(lock.name).read_text():
                shutil.rmtree(base / name, ignore_errors=True)
                (base / name).mkdir()
                make(base / name)
                lock.write("done")
        return base / name

    return made


def copy_source(folder):
    for part in ("hpc_hops", "jobs"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for file in ("setup.py", "setup.cfg", "pyproject.toml", "MANIFEST.in", "LICENSE", "README.md", ".gitignore"):
        shutil.copy(ROOT / file, folder)


def install(folder, *requirements):
    call(sys.executable, "-m", "venv", folder)
    call(folder / "bin" / "pip", "install", *requirements)


@pytest.fixture(scope="session")
def wheel(once):
    def build(folder):
        copy_source(folder)
        (compiler := folder / "fussy++").write_text(FUSSY_COMPILER)
        compiler.chmod(0o755)
        call(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", "dist", ".", cwd=folder, CXX=str(compiler))

    return next(once("wheel", build).glob("dist/*.whl"))


@pytest.fixture(scope="session")
def from_wheel(once, wheel):
    """The folder of the programs."""
    return once("from-wheel", lambda folder: install(folder, f"{wheel}[serial]")) / "bin"


@pytest.fixture(scope="session")
def from_git(once):
    """The same, with a notebook's kernel."""

    def commit(folder):
        copy_source(folder)
        for words in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "all"]):
            call("git", *words, cwd=folder)

    requirement = f"hpc_hops[serial] @ git+file://localhost{once('repository', commit)}"
    return once("from-git", lambda folder: install(folder, requirement, "ipykernel", "nbclient")) / "bin"
