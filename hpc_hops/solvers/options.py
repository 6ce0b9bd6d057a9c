"""Users' PETSc options, applied to this program's solvers and to nobody else's."""

from __future__ import annotations

import ctypes
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from hpc_hops.errors import HopsError, InputError
from hpc_hops.runtime.petsc import has_petsc

PREFIX = "hops_"
FAMILIES = ("ksp_", "pc_", "sub_", "redundant_", "mg_", "mat_", "ts_", "snes_", "eps_", "st_", "bv_", "ds_")
_USED: ContextVar[set[str] | None] = ContextVar("the options that PETSc has read", default=None)


class SolverOptions:
    """The options of one solver. Later sources win: `PETSC_OPTIONS`, PETSc's own `-hops_` options, the job's string.

    They are in PETSc's database only inside `applied`, so they reach neither the next job nor a host program's solvers.
    """

    def __init__(self, text: str) -> None:
        inherited = _parse(os.environ.get("PETSC_OPTIONS", ""), "PETSC_OPTIONS", strict=False)
        prefixed = {name.removeprefix(PREFIX): value for name, value in _database().items()}
        given = inherited | prefixed | _job_options(text)
        self.given = {name: value for name, value in given.items() if name.startswith(FAMILIES)}

    def sets(self, *names: str) -> bool:
        """Whether the user has given any of these options."""
        return any(name in self.given for name in names)

    @contextmanager
    def applied(self, defaults: Mapping[str, object]) -> Iterator[None]:
        """Put the options over `defaults` into the database. A failure inside PETSc becomes a readable error."""
        from petsc4py import PETSc

        database, before = PETSc.Options(), _database()
        chosen = {PREFIX + name: value for name, value in {**defaults, **self.given}.items()}
        for name, value in chosen.items():
            database.setValue(name, value)
        try:
            yield
        except PETSc.Error as error:
            reason = str(error).strip().splitlines()[-1].removeprefix(f"[{PETSc.COMM_WORLD.rank}] ")
            if not self.given:
                raise HopsError(f"PETSc failed: {reason}") from error
            words = " ".join(f"-{name} {value or ''}".strip() for name, value in self.given.items())
            raise InputError(
                f"PETSc cannot work with the options '{words}': {reason}. Correct solver.petsc_options or PETSC_OPTIONS"
            ) from error
        finally:
            if (used := _USED.get()) is not None:
                used.update(name for name in self.given if name not in used and _was_read(PREFIX + name))
            for name in {*chosen, *_database()}:  # PETSc may have renamed an option that it has deprecated.
                if name in before:
                    database.setValue(name, before[name])
                else:
                    database.delValue(name)


@contextmanager
def watching(text: str, comm: MPI.Intracomm) -> Iterator[list[str]]:
    """Yield a list that, after the block, has a warning for each option in `text` that no solver read. Collective."""
    own = _job_options(text)
    warnings: list[str] = []
    used: set[str] = set()
    token = _USED.set(used if own else None)
    try:
        yield warnings
    finally:
        _USED.reset(token)
    used = used.union(*comm.allgather(used)) if own else used
    for name in (name for name in own if name not in used):
        if not has_petsc():
            problem = "was ignored, since there is no PETSc"
        elif name.startswith(FAMILIES):
            problem = "was not used by any solver. Check its spelling, and that it belongs to this solver.method"
        else:
            problem = "is not an option of a solver and was ignored; options for PETSc as a whole go in PETSC_OPTIONS"
        warnings.append(f"solver.petsc_options: -{name} {problem}")


def _job_options(text: str) -> dict[str, str | None]:
    return {name.removeprefix(PREFIX): value for name, value in _parse(text, "solver.petsc_options").items()}


def _was_read(name: str) -> bool:
    """Whether PETSc has read an option. Before petsc4py 3.20, that can be asked only of the C library."""
    from petsc4py import PETSc

    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def _database() -> dict[str, str | None]:
    from petsc4py import PETSc

    return {name: value or None for name, value in PETSc.Options().getAll().items() if name.startswith(PREFIX)}


def _parse(text: str, source: str, strict: bool = True) -> dict[str, str | None]:
    """The options in a text, by their names without the dash. A word such as -1e-3 is a value."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"{source}: {error}; close the quotation in {text!r}") from None
    options: dict[str, str | None] = {}
    name = None
    for word in words:
        if re.match(r"-[A-Za-z]", word):
            name = word[1:].lower()
            options[name] = None
        elif name is not None:
            options[name] = word
            name = None
        elif strict:
            raise InputError(f"{source}: {word!r} follows no option; write options as in '-ksp_type bcgs -ksp_monitor'")
    return options
