"""Keep track of a file in a folder that is not shared by all nodes, such as one on each node's own disk.

All public functions are collective. Their argument `unshared` lists the nodes that do not see rank 0's folder.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from hpc_hops.runtime.collective import failing_together, on_root
from hpc_hops.runtime.groups import nodes_of
from hpc_hops.runtime.storage.container import explaining_failure
from hpc_hops.runtime.storage.filesystem import discard, temporary_name
from hpc_hops.runtime.storage.publish import Policy, publish, set_aside, withdraw

if TYPE_CHECKING:
    from mpi4py import MPI

PIECE_BYTES = 2**23  # A file travels in pieces of this size, so that no rank has to hold all of it.
COPY = "The copy of {} for another node"  # This is the subject of the message if a copy cannot be written.


def unshared_nodes(path: Path, comm: MPI.Intracomm) -> list[str]:
    """Return the nodes that do not see what rank 0 writes beside this path."""

    def write_marker() -> Path:
        temporary = temporary_name(path)
        temporary.touch()
        return temporary

    marker = on_root(comm, write_marker)
    names = comm.allgather(None if os.path.exists(marker) else os.uname().nodename)
    if comm.rank == 0:
        discard(marker)
    return list(dict.fromkeys(filter(None, names)))


def mirror(path: Path, comm: MPI.Intracomm, unshared: Sequence[str], policy: Policy) -> None:
    """Copy rank 0's file to the same path on one of the `unshared` nodes, so that it outlasts either node."""
    can_write = comm.allgather(comm.rank > 0 and os.uname().nodename in unshared and os.access(path.parent, os.W_OK))
    if not any(can_write):
        return
    receives = comm.rank == can_write.index(True)
    with _copied(path, comm, 0, receives) as temporary, explaining_failure(COPY.format(path), comm):
        if temporary:
            publish(temporary, path, policy)


@contextmanager
def newest(path: Path, comm: MPI.Intracomm) -> Iterator[Path | None]:
    """Yield where this rank can read the newest file that any rank has at this path, or None if no rank has one.

    A node that lacks it gets a temporary copy, which lasts as long as the block.
    """
    versions = comm.allgather(_version(path))
    if not any(versions):
        yield None
        return
    latest = max(filter(None, versions))
    if all(version == latest for version in versions):
        yield path
        return
    # The first rank of a node that lacks the file receives it for the others.
    lacking = [rank for rank in nodes_of(comm)[os.uname().nodename] if versions[rank] != latest]
    with _copied(path, comm, versions.index(latest), receives=comm.rank in lacking[:1]) as temporary:
        copies = comm.allgather(temporary)
        yield copies[lacking[0]] if comm.rank in lacking else path


def remove(path: Path, comm: MPI.Intracomm, unshared: Sequence[str], policy: Policy) -> None:
    """Remove the file from every disk on which the policy would replace it."""
    if _is_first_on_disk(comm, unshared):
        withdraw(path, policy)


def keep_others(path: Path, comm: MPI.Intracomm, unshared: Sequence[str], policy: Policy) -> dict[Path, list[str]]:
    """Set the file aside on every disk on which the policy would not replace it. Return the nodes for each new name."""
    spare = None
    if _is_first_on_disk(comm, unshared) and os.path.isfile(path) and not policy.is_replaceable(path):
        with suppress(OSError):
            spare = set_aside(path, policy)
    nodes: dict[Path, list[str]] = {}
    for name, node in comm.allgather((spare, os.uname().nodename)):
        if name is not None:
            nodes.setdefault(name, []).append(node)
    return nodes


def _is_first_on_disk(comm: MPI.Intracomm, unshared: Sequence[str]) -> bool:
    first_ranks = [ranks[0] for node, ranks in nodes_of(comm).items() if node in unshared]
    return comm.rank == 0 or comm.rank in first_ranks


def _version(path: Path) -> tuple[int, int] | None:
    """Return the file's time of modification and its size, or None if there is no file."""
    try:
        with open(path, "rb") as stream:  # NFS may answer `stat` from its cache, but not for an open file.
            status = os.fstat(stream.fileno())
    except OSError:  # A file that cannot be read counts as the oldest, and whoever needs it reports the error.
        return (0, 0) if os.path.exists(path) else None
    return status.st_mtime_ns, status.st_size


@contextmanager
def _copied(path: Path, comm: MPI.Intracomm, sender: int, receives: bool) -> Iterator[Path | None]:
    """Yield a temporary copy of the sender's file on each other rank that `receives`, and None on the rest."""
    from mpi4py import MPI

    temporary = None
    involved = comm.Split(0 if receives or comm.rank == sender else MPI.UNDEFINED, key=1 if receives else 0)
    try:
        with explaining_failure(COPY.format(path), comm):
            if receives:
                folder = path.parent if os.access(path.parent, os.W_OK) else tempfile.gettempdir()
                temporary = temporary_name(Path(folder, path.name))
        # The ranks that are involved communicate in this block, but they share their failures among themselves.
        with explaining_failure(COPY.format(path), comm):
            if involved:
                _transfer(path, temporary, involved)
        yield temporary
    finally:
        if temporary:
            discard(temporary)
        if involved:
            involved.Free()


def _transfer(path: Path, temporary: Path | None, comm: MPI.Comm) -> None:
    """Copy rank 0's file at `path`, with its time of modification, to the `temporary` of every other rank."""
    with ExitStack() as stack:
        with failing_together(comm):
            stream = stack.enter_context(open(temporary or path, "wb" if temporary else "rb"))
            modified = os.fstat(stream.fileno()).st_mtime_ns
        modified = comm.bcast(modified)
        while True:
            with failing_together(comm):
                piece = None if temporary else stream.read(PIECE_BYTES)
            piece = comm.bcast(piece)
            if not piece:
                break
            with failing_together(comm):
                if temporary:
                    stream.write(piece)
    if temporary:
        os.utime(temporary, ns=(modified, modified))
