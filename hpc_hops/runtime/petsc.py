"""PETSc is optional on one rank. This module tells whether it is there, and holds what works with it or without."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from hpc_hops.arrays import Indices
from hpc_hops.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

GET_PETSC = (
    "To get PETSc, load your site's modules, or run `make setup` in the source folder, which takes it from Debian or "
    "conda-forge (see docs/how-to/installation.md)."
)


def has_petsc() -> bool:
    """Return whether `start` has found and started PETSc."""
    return "petsc4py.PETSc" in sys.modules


def require_petsc(feature: str, alternative: str) -> None:
    """Refuse the `feature` if there is no PETSc. The `alternative` is a sentence that says how to do without it."""
    if not has_petsc():
        raise InputError(f"{feature} needs PETSc, which {sys.executable} does not have. {alternative} {GET_PETSC}")


def index_type() -> np.dtype[np.signedinteger]:
    """Return the integer type that a sparse matrix's indices must have for PETSc to use them without a copy."""
    return np.dtype(sys.modules["petsc4py.PETSc"].IntType if has_petsc() else np.int32)


class Destroyable(Protocol):
    def destroy(self) -> None: ...


D = TypeVar("D", bound=Destroyable)


@contextmanager
def destroying(resource: D) -> Iterator[D]:
    """Call `destroy` at the end of the block. PETSc objects and communicators are not freed when Python drops them."""
    try:
        yield resource
    finally:
        resource.destroy()


class Ghosted:
    """The halo exchange of distributed arrays that have `rows` rows on all ranks together. Collective.

    Each array holds this rank's own rows, followed by its `ghosts`: copies of the rows with these global indices,
    which other ranks own. A single rank has no ghosts, and so needs no PETSc.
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

    def exchange(self, index: int) -> None:
        """Update the ghost rows of the array with this index from their owners."""
        if self._vectors:
            self._vectors[index].ghostUpdate()

    def destroy(self) -> None:
        for vector in self._vectors:
            vector.destroy()
