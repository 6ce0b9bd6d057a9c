"""An HDF5 file that all ranks write together.

Rank 0 alone lays out the file and reserves its space on the disk. Then every rank writes its slabs through MPI-IO.
So no collective call changes the file's structure, text needs no fixed length, and a full disk shows before the
collective part, from which HDF5 cannot recover.

MPI-IO may lose a write without reporting it. So every rank flushes, and every slab is read back. Only then does the
file get the attributes that make it a result or a checkpoint, and its name.

A `comm` of None stands for a single process, which need not have MPI.
"""

from __future__ import annotations

import errno
import hashlib
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.caller import warn_about_file
from hpc_hops.errors import InputError
from hpc_hops.runtime.collective import failing_together
from hpc_hops.runtime.storage.filesystem import (
    PathLike,
    allocate,
    discard,
    flush,
    name_for_mpi,
    temporary_name,
    write_failure,
)
from hpc_hops.runtime.storage.publish import Policy, publish
from hpc_hops.runtime.task import Slab

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI

LIBRARY_FORMAT = ("v108", "v108")  # HDF5 1.8 is the oldest format with checksums on metadata, and all readers know it.
BLOCK_BYTES = 2**26  # Large arrays are written, sent and checked in blocks of this size, to bound the extra memory.
# What h5py raises on a damaged file depends on where the damage is.
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, IndexError)


def write_container(
    path: PathLike,
    lay_out: Callable[[h5py.File], object],
    slabs: Mapping[str, Slab],
    seal: Mapping[str, object],
    comm: MPI.Intracomm | None,
    policy: Policy,
    checksum: bool = False,
) -> None:
    """Write a file atomically. Collective; a failure is the same HopsError on all ranks.

    `lay_out` runs on rank 0, and must `reserve` each dataset that any rank names in its `slabs`. The attributes in
    `seal` are written last, so a killed run leaves no file that has them. With `checksum`, the file ends with the
    SHA-256 of all that comes before, which HDF5 ignores and `is_unchanged` verifies.
    """
    import h5py  # noqa: F401  # All ranks load it now, or the others would begin with that only when rank 0 is done.

    if comm is not None and comm.size == 1:
        comm = None
    is_root = comm is None or comm.rank == 0
    with ExitStack() as cleanup:
        with explaining_failure(path, comm):
            if is_root:
                temporary = temporary_name(path)
                cleanup.callback(discard, temporary)
                with _open_serial(temporary, create=True) as file:
                    lay_out(file)
                    if comm is None:
                        _fill(file, slabs)
                if comm is not None:
                    allocate(temporary)
        in_parallel = False
        if comm is not None:
            temporary = comm.bcast(temporary if is_root else None)
            in_parallel = _fill_in_parallel(comm, path, temporary, slabs)
            if not in_parallel:
                _fill_through_root(comm, path, temporary, slabs)
        _read_back(comm, path, temporary, slabs, in_parallel)
        with explaining_failure(path, comm):
            if is_root:
                _seal(temporary, seal, checksum)
                publish(temporary, path, policy)


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    """Create a contiguous dataset that has its place in the file, but is not filled yet."""
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    kind = h5py.h5t.py_create(np.dtype(dtype), logical=True)
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, h5py.h5s.create_simple(shape), properties))


def blocks(slab: Slab, size: int = BLOCK_BYTES) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the slab in non-empty blocks of about `size` bytes, each after its first global index."""
    if slab.values.size:
        step = max(1, size // slab.values[:1].nbytes)
        for first in range(0, len(slab.values), step):
            yield slab.start + first, slab.values[first : first + step]


@contextmanager
def open_container(path: PathLike, what: str, remedy: str) -> Iterator[h5py.File]:
    """Open a file for reading, without MPI and without locks, which many clusters' file systems lack."""
    import h5py

    with ExitStack() as stack:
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
    """Return whether the file still ends with its checksum, and so holds only what `write_container` put there."""
    digest = hashlib.sha256()
    with open(path, "rb") as stream:
        for left in range(path.stat().st_size - digest.digest_size, 0, -BLOCK_BYTES):
            digest.update(stream.read(min(left, BLOCK_BYTES)))
        return stream.read(digest.digest_size + 1) == digest.digest()


@contextmanager
def explaining_failure(
    path: PathLike, comm: MPI.Intracomm | None, errors: tuple[type[Exception], ...] = (OSError,)
) -> Iterator[None]:
    """Raise a failure of the block on all ranks. One of the `errors` becomes the message that `path` is not written."""
    with nullcontext() if comm is None else failing_together(comm):
        try:
            yield
        except errors as error:
            raise write_failure(path, error) from None


class _DeferringFile(io.FileIO):
    """A file that hides write errors from HDF5, which after one could neither close the file nor exit."""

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


@contextmanager
def _open_serial(temporary: Path, create: bool = False) -> Iterator[h5py.File]:
    """Open the file for writing on this rank alone. A write error is raised after HDF5 has closed it."""
    import h5py

    with _DeferringFile(temporary, "x+" if create else "r+") as stream:
        try:
            with h5py.File(stream, "w" if create else "r+", libver=LIBRARY_FORMAT) as file:
                yield file
        finally:
            if stream.failure is not None:
                raise stream.failure


def _fill(file: h5py.File, slabs: Mapping[str, Slab]) -> None:
    # These are independent transfers, because a collective one hangs if a rank has nothing to write.
    for name, slab in slabs.items():
        for start, block in blocks(slab):
            file[name][start : start + len(block)] = block


def _fill_in_parallel(comm: MPI.Intracomm, path: PathLike, temporary: Path, slabs: Mapping[str, Slab]) -> bool:
    """Write the slabs through MPI-IO. Return False on all ranks if that is not possible here."""
    import h5py

    if not all(comm.allgather(h5py.get_config().mpi)):
        if comm.rank == 0:
            warn_about_file(
                "h5py has no MPI support, so rank 0 gathers and writes. `hpc-hops doctor` says how to mend that."
            )
        return False
    with ExitStack() as stack:
        name = None
        with suppress(OSError):
            temporary.stat()  # If the file is on a node's own disk, other nodes do not see it.
            name = stack.enter_context(name_for_mpi(temporary))
        if not all(comm.allgather(name is not None)):
            return False
        try:
            file = h5py.File(name, "r+", driver="mpio", comm=comm, libver=LIBRARY_FORMAT)
        except OSError:  # MPI_File_open fails on all ranks or on none.
            return False
        with explaining_failure(path, comm, (Exception,)):
            with file:
                try:
                    _fill(file, slabs)
                finally:  # Flushing and closing are collective, so a rank that has failed must take part too.
                    file.flush()
            flush(temporary)  # Open MPI ignores an error from close(), which is where NFS and quotas report theirs.
    return True


def _fill_through_root(comm: MPI.Intracomm, path: PathLike, temporary: Path, slabs: Mapping[str, Slab]) -> None:
    """Send the slabs to rank 0, which writes one block at a time and so never holds a whole distributed array."""
    own = [(name, start, block) for name, slab in slabs.items() for start, block in blocks(slab)]
    counts = comm.allgather(len(own))
    channel = comm.Dup()
    arriving = (channel.recv(source=rank) for rank in range(1, comm.size) for _ in range(counts[rank]))
    try:
        with explaining_failure(path, comm):
            if comm.rank > 0:
                for message in own:
                    channel.ssend(message, 0)
                return
            try:
                with _open_serial(temporary) as file:
                    _fill(file, slabs)
                    for name, start, block in arriving:
                        file[name][start : start + len(block)] = block
            finally:
                for _ in arriving:  # Even after a failure, the other ranks wait until their blocks are taken.
                    pass
    finally:
        channel.Free()


def _read_back(
    comm: MPI.Intracomm | None, path: PathLike, temporary: Path, slabs: Mapping[str, Slab], in_parallel: bool
) -> None:
    """Compare what the file holds with the digests of what each rank meant to write."""
    import h5py

    own = [(name, start, len(block), _digest(block)) for name, slab in slabs.items() for start, block in blocks(slab)]
    written = [own] if comm is None else comm.allgather(own)
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    writers = []
    if in_parallel:
        writers = [(rank + size // 2) % size]  # A distant rank is the least likely to share the writer's cache.
    elif rank == 0:
        writers = list(range(size))
    with explaining_failure(path, comm, DAMAGE):
        for writer in writers:
            with open(temporary, "rb") as stream, h5py.File(stream, "r") as file:
                for name, start, count, digest in written[writer]:
                    if _digest(file[name][start : start + count]) != digest:
                        raise OSError(errno.EIO, f"what rank {writer} wrote to {name!r} did not arrive")


def _digest(block: np.ndarray) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(block).view(np.uint8).data, usedforsecurity=False).digest()


def _seal(temporary: Path, attributes: Mapping[str, object], checksum: bool) -> None:
    flush(temporary)  # The data must reach the disk before the attributes that vouch for them.
    with _open_serial(temporary) as file:
        file.attrs.update(attributes)
    if checksum:
        with open(temporary, "r+b") as stream:
            stream.write(hashlib.file_digest(stream, "sha256").digest())
