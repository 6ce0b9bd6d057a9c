"""Whether there is a PETSc. Without one the sweep runs on one rank, and all else says how to get it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.arrays import Indices
from hpc_hops.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

GET_PETSC = (
    "To get PETSc, load your site's modules, or run `make setup` in the source folder, which takes it from Debian or "
    "conda-forge (see docs/installation.md)."
)


def has_petsc() -> bool:
    """Ask after `start`."""
    return "petsc4py.PETSc" in sys.modules


def require_petsc(what: str, otherwise: str) -> None:
    """`what` starts the sentence, and `otherwise` says how to do without."""
    if not has_petsc():
        raise InputError(f"{what} needs PETSc, which {sys.executable} does not have. {otherwise} {GET_PETSC}")


def index_type() -> np.dtype[np.signedinteger]:
    """Of a matrix's offsets and columns, which PETSc uses without a copy."""
    return np.dtype(sys.modules["petsc4py.PETSc"].IntType if has_petsc() else np.int32)


class Ghosted:
    """`arrays` of a rank's rows and then its `ghosts`, with some numbers for each, of `rows` in all. Collective.

    One rank has no ghosts, and so needs no PETSc.
    """

    def __init__(self, arrays: Sequence[np.ndarray], ghosts: Indices, rows: int, comm: MPI.Intracomm) -> None:
        self._vectors = []
        if comm.size > 1:
            from petsc4py import PETSc

            length, width = arrays[0].shape
            sizes = (length - len(ghosts)) * width, rows * width
            self._vectors = [
                PETSc.Vec().createGhostWithArray(ghosts, array.ravel(), sizes, bsize=width, comm=comm)
                for array in arrays
            ]

    def exchange(self, which: int) -> None:
        """Fill the ghosts of one."""
        if self._vectors:
            self._vectors[which].ghostUpdate()

    def destroy(self) -> None:
        for vector in self._vectors:
            vector.destroy()
