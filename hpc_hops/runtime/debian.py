"""Debian and Ubuntu keep each build of petsc4py and slepc4py in a folder of its own, where Python does not look."""

from __future__ import annotations

import os
import re
import sys
from glob import glob

_MODULES = "lib/python3/dist-packages"


def debian_folders() -> list[str]:
    """The folders of the complex petsc4py and its slepc4py, if this is the system's Python.

    $PETSC_DIR chooses among several builds. Otherwise the newest with 32-bit indices is taken, which is the leaner.
    """
    builds = [
        build for build in glob("/usr/lib/petscdir/petsc*/*-complex") if os.path.isdir(f"{build}/{_MODULES}/petsc4py")
    ]
    if sys.base_prefix != "/usr" or not builds:
        return []
    chosen = os.path.realpath(os.environ.get("PETSC_DIR", "/"))
    petsc = max(builds, key=lambda build: (build == chosen, "petsc64" not in build, _numbers(build)))
    folders = (f"{petsc}/{_MODULES}", f"{petsc.replace('petsc', 'slepc')}/{_MODULES}")
    return [folder for folder in folders if os.path.isdir(folder)]


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]+", text)]
