"""An HDF5 file that all ranks write together.

Rank 0 lays out the file alone and reserves its space on the disk. Then every rank puts its slabs in place through
MPI-IO. So nothing collective ever changes the structure, text needs no fixed length, and a full disk shows before the
collective part, from which HDF5 does not recover.

MPI-IO may lose a write without a word. So every rank flushes, every slab is read back, and only then does the file get
the attributes that make it a result or a checkpoint, and its name.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import importlib
import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hpc_hops.caller import warn_about_file
from hpc_hops.errors import HopsError, InputError
from hpc_hops.runtime.slab import Slab
from hpc_hops.runtime.storage.atomic import PathLike, discard, flush, name_for_mpi, temporary_name, write_failure
from hpc_hops.runtime.storage.publish import Policy, publish
from hpc_hops.runtime.storage.room import allocate

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI

Value = TypeVar("Value")

# The format of HDF5 1.8 is the oldest whose metadata carries checksums, and every reader in use knows it.
LIBRARY_FORMAT = ("v108", "v108")
BLOCK_BYTES = 1 << 26
# What h5py raises on a damaged file depends on where the damage is.
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, IndexError)


def write_container(
    path: PathLike,
    lay_out: Callable[[h5py.File], None],
    slabs: Mapping[str, Slab],
    seal: Mapping[str, object],
    comm: MPI.Intracomm | None,
    policy: Policy,
    checksum: bool = False,
) -> None:
    """Write a file atomically. Collective; a failure is one HopsError on all ranks.

    `lay_out` runs on rank 0, and must `reserve` each dataset that any rank names in its `slabs`. The attributes in
    `seal` are written last, so that what a killed run leaves behind does not have them. With `checksum` the file
    ends with the SHA-256 of all that comes before, which HDF5 passes over and `is_unchanged` reads.
    """
    if comm is not None and comm.size == 1:
        comm = None
    with contextlib.suppress(ImportError):
        importlib.import_module("h5py")  # On all ranks at once, or the others would begin only when rank 0 is done.
    temporary = _on_root(comm, path, lambda: temporary_name(path))
    try:
        _on_root(comm, path, lambda: _create(temporary, lay_out, slabs if comm is None else {}))
        shared = comm is not None and _fill_together(comm, path, temporary, slabs)
        if comm is not None and not shared:
            _fill_through_root(comm, path, temporary, slabs)
        _read_back(comm, path, temporary, slabs, shared)
        _on_root(comm, path, lambda: _seal(temporary, seal, checksum))
        _on_root(comm, path, lambda: publish(temporary, path, policy))
    finally:
        if comm is None or comm.rank == 0:
            discard(temporary)


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    """A contiguous dataset that has its place in the file and is not yet filled."""
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    kind = h5py.h5t.py_create(np.dtype(dtype), logical=True)
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, h5py.h5s.create_simple(shape), properties))


def blocks(slab: Slab, size: int = BLOCK_BYTES) -> Iterator[tuple[int, np.ndarray]]:
    """The slab in pieces of about `size` bytes, each with its first global index. None is empty."""
    if slab.values.size:
        step = max(1, size // slab.values[:1].nbytes)
        for first in range(0, len(slab.values), step):
            yield slab.start + first, slab.values[first : first + step]


@contextlib.contextmanager
def open_container(path: PathLike, what: str, remedy: str) -> Iterator[h5py.File]:
    """Open a file for reading, without MPI and without locks, which many cluster file systems lack."""
    import h5py

    with contextlib.ExitStack() as stack:
        try:
            stream = stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"{path}: cannot read the {what}: {error.strerror}. Check the path.") from None
        try:
            file = stack.enter_context(h5py.File(stream, "r"))
        except DAMAGE:
            raise InputError(f"{path} is not a {what}, or is damaged or cut off. {remedy}") from None
        yield file


def is_unchanged(path: Path) -> bool:
    """Whether the file still ends with its checksum, and so holds nothing but what `write_container` put there."""
    digest = hashlib.sha256()
    with open(path, "rb") as stream:
        for left in range(path.stat().st_size - digest.digest_size, 0, -BLOCK_BYTES):
            digest.update(stream.read(min(left, BLOCK_BYTES)))
        return stream.read(digest.digest_size + 1) == digest.digest()


class _Deferring(io.FileIO):
    """A file that keeps write errors to itself: once HDF5 has seen one, it can neither close the file nor exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextlib.contextmanager
def _open_alone(temporary: Path, create: bool) -> Iterator[h5py.File]:
    import h5py

    with _Deferring(temporary, "x+" if create else "r+") as stream:
        try:
            with h5py.File(stream, "w" if create else "r+", libver=LIBRARY_FORMAT) as file:
                yield file
        finally:
            if stream.failure is not None:
                raise stream.failure


def _create(temporary: Path, lay_out: Callable[[h5py.File], None], slabs: Mapping[str, Slab]) -> None:
    with _open_alone(temporary, create=True) as file:
        lay_out(file)
        _fill(file, slabs)
    if not slabs:
        allocate(temporary)


def _fill(file: h5py.File, slabs: Mapping[str, Slab]) -> None:
    for name, slab in slabs.items():
        for start, block in blocks(slab):
            file[name][start : start + len(block)] = block


@contextlib.contextmanager
def _opened_together(comm: MPI.Intracomm, temporary: Path) -> Iterator[h5py.File | None]:
    """The file, open on all ranks. None unless each has parallel HDF5 and sees the file, which on a node's own disk
    it may not, and MPI-IO takes it. Collective."""
    import h5py

    with contextlib.ExitStack() as stack:
        name = file = None
        with contextlib.suppress(OSError):
            name = stack.enter_context(name_for_mpi(temporary)) if temporary.exists() else None
        parallel, visible = zip(*comm.allgather((bool(h5py.get_config().mpi), name is not None)), strict=True)
        if not all(parallel) and comm.rank == 0:
            text = "h5py has no MPI support, so rank 0 gathers and writes. `hpc-hops doctor` says how to mend that."
            warn_about_file(text)
        if all(parallel) and all(visible):
            with contextlib.suppress(OSError):  # MPI_File_open fails on all ranks or on none.
                file = stack.enter_context(h5py.File(name, "r+", driver="mpio", comm=comm, libver=LIBRARY_FORMAT))
        yield file


def _fill_together(comm: MPI.Intracomm, path: PathLike, temporary: Path, slabs: Mapping[str, Slab]) -> bool:
    """Returns whether that can be done here."""
    failures = []
    try:
        with _opened_together(comm, temporary) as file:
            if file is None:
                return False
            try:
                _fill(file, slabs)  # By independent transfers: a collective one hangs when a rank has nothing to write.
            except Exception as error:  # Flushing and closing are collective, so this rank must still take part.
                failures.append(error)
            file.flush()
        # Open MPI ignores an error from close(), which is where NFS and quotas report theirs.
        flush(temporary)
    except (OSError, RuntimeError) as error:
        failures.append(error)
    _raise_any(comm, write_failure(path, failures[0]) if failures else None)
    return True


def _read_back(
    comm: MPI.Intracomm | None, path: PathLike, temporary: Path, slabs: Mapping[str, Slab], shared: bool
) -> None:
    """Each rank's slabs are checked by a rank far from it, which does not share its node's cache if any does not."""
    import h5py

    written = [
        (name, start, len(block), _digest(block)) for name, slab in slabs.items() for start, block in blocks(slab)
    ]
    everyone = [written] if comm is None else comm.allgather(written)
    rank = 0 if comm is None else comm.rank
    writers = [(rank + len(everyone) // 2) % len(everyone)] if shared else range(len(everyone) * (rank == 0))
    failure = None
    try:
        for writer in writers:
            with open(temporary, "rb") as stream, h5py.File(stream, "r") as file:
                for name, start, count, digest in everyone[writer]:
                    if _digest(file[name][start : start + count]) != digest:
                        raise OSError(errno.EIO, f"what rank {writer} wrote to {name!r} did not arrive")
    except DAMAGE as error:
        failure = write_failure(path, error)
    _raise_any(comm, failure)


def _digest(block: np.ndarray) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(block).view(np.uint8).data, usedforsecurity=False).digest()


def _seal(temporary: Path, seal: Mapping[str, object], checksum: bool) -> None:
    flush(temporary)
    with _open_alone(temporary, create=False) as file:
        file.attrs.update(seal)
    if checksum:
        with open(temporary, "r+b") as stream:
            stream.write(hashlib.file_digest(stream, "sha256").digest())


def _raise_any(comm: MPI.Intracomm | None, failure: HopsError | None) -> None:
    for outcome in [failure] if comm is None else comm.allgather(failure):
        if outcome is not None:
            raise outcome


def _fill_through_root(comm: MPI.Intracomm, path: PathLike, temporary: Path, slabs: Mapping[str, Slab]) -> None:
    """Rank 0 takes one block at a time, so that it never holds a whole distributed array."""
    mine = [(name, start, block) for name, slab in slabs.items() for start, block in blocks(slab)]
    counts = comm.allgather(len(mine))
    private = comm.Dup()
    try:
        if comm.rank:
            for piece in mine:
                private.ssend(piece, 0)
        arriving = (private.recv(source=rank) for rank in range(1, comm.size) for _ in range(counts[rank]))

        def receive() -> None:
            try:
                with _open_alone(temporary, create=False) as file:
                    _fill(file, slabs)
                    for name, start, block in arriving:
                        file[name][start : start + len(block)] = block
            finally:
                for _ in arriving:
                    pass

        _on_root(comm, path, receive)
    finally:
        private.Free()


def _on_root(comm: MPI.Intracomm | None, path: PathLike, function: Callable[[], Value]) -> Value:
    def explained() -> Value:
        try:
            return function()
        except OSError as error:
            raise write_failure(path, error) from None

    if comm is None:
        return explained()
    from hpc_hops.runtime.failure import on_root

    return on_root(comm, explained)
