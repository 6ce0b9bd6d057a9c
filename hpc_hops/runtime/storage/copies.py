"""A file in a folder that is not the same on all nodes, such as one on each node's own disk. All collective."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

from hpc_hops.errors import HopsError
from hpc_hops.runtime.failure import on_root, shared
from hpc_hops.runtime.nodes import nodes_of
from hpc_hops.runtime.storage.atomic import discard, temporary_name, write_failure
from hpc_hops.runtime.storage.publish import Policy, set_aside, withdraw, writing

if TYPE_CHECKING:
    from mpi4py import MPI

PIECE_BYTES = 2**23
Stamp = tuple[int, int]  # When a file was written, and its size.


def nodes_apart(path: Path, comm: MPI.Intracomm) -> list[str]:
    """The nodes that do not see what rank 0 writes beside this path."""

    def mark() -> Path:
        (temporary := temporary_name(path)).touch()
        return temporary

    trial = on_root(comm, mark)
    blind = comm.allgather(None if os.path.exists(trial) else os.uname().nodename)
    if comm.rank == 0:
        discard(trial)
    return list(dict.fromkeys(filter(None, blind)))


def mirror(path: Path, comm: MPI.Intracomm, apart: Sequence[str], policy: Policy) -> None:
    """Put a copy of rank 0's file at the same path on one of the nodes `apart`, so that it outlasts either node."""
    able = comm.allgather(os.uname().nodename in apart and os.access(path.parent, os.W_OK))
    if any(able):
        with ExitStack() as stack:
            _send(path, comm, 0, [able.index(True)], stack, writing(path, policy))
            with shared(comm):
                stack.close()


@contextmanager
def newest(path: Path, comm: MPI.Intracomm) -> Iterator[Path | None]:
    """Where this rank can read the newest file that any rank has at this path. None if no rank has one.

    A node that lacks it gets a copy for the length of the block.
    """
    stamps = comm.allgather(_stamp(path))
    if not any(stamps):
        yield None
        return
    latest, node = max(filter(None, stamps)), nodes_of(comm)
    lacking = {name: [rank for rank in ranks if stamps[rank] != latest] for name, ranks in node.items()}
    if not any(lacking.values()):
        yield path
        return
    with ExitStack() as stack:
        receivers = [ranks[0] for ranks in lacking.values() if ranks]
        copies = comm.allgather(_send(path, comm, stamps.index(latest), receivers, stack, _scratch(path)))
        yield path if stamps[comm.rank] == latest else copies[lacking[os.uname().nodename][0]]


def remove(path: Path, comm: MPI.Intracomm, apart: Sequence[str], policy: Policy) -> None:
    """From every disk on which the policy would replace it."""
    if _leads_a_disk(comm, apart):
        withdraw(path, policy)


def keep_others(path: Path, comm: MPI.Intracomm, apart: Sequence[str], policy: Policy) -> dict[Path, list[str]]:
    """Set the file aside on every disk on which the policy would not replace it. Returns its new names, by node."""
    spare = None
    if _leads_a_disk(comm, apart) and os.path.isfile(path) and not policy.is_replaceable(path):
        with suppress(OSError):
            spare = set_aside(path, policy)
    nodes: dict[Path, list[str]] = {}
    for name, node in comm.allgather((spare, os.uname().nodename)):
        if name is not None:
            nodes.setdefault(name, []).append(node)
    return nodes


def _leads_a_disk(comm: MPI.Intracomm, apart: Sequence[str]) -> bool:
    return comm.rank in [0, *(ranks[0] for node, ranks in nodes_of(comm).items() if node in apart)]


def _stamp(path: Path) -> Stamp | None:
    """NFS may answer `stat` from its cache, but not once the file is open. One that cannot be read is left to whoever
    tries to read it."""
    with suppress(OSError), open(path, "rb") as stream:
        status = os.fstat(stream.fileno())
        return status.st_mtime_ns, status.st_size
    return (0, 0) if os.path.exists(path) else None


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    folder = path.parent if os.access(path.parent, os.W_OK) else Path(tempfile.gettempdir())
    copy = temporary_name(folder / path.name)
    try:
        yield copy
    finally:
        discard(copy)


def _send(
    path: Path,
    comm: MPI.Intracomm,
    holder: int,
    receivers: Sequence[int],
    stack: ExitStack,
    place: AbstractContextManager[Path],
) -> Path | None:
    """Each of the receivers enters `place` on the stack, and gets a copy there with the time of the original."""
    from mpi4py import MPI

    copy, failure = None, None
    line = comm.Split(0 if comm.rank in (holder, *receivers) else MPI.UNDEFINED, comm.rank != holder)
    if line != MPI.COMM_NULL:
        try:
            with ExitStack() as files:
                with shared(line):
                    copy = stack.enter_context(place) if line.rank else None
                    stream = files.enter_context(open(copy or path, "wb" if copy else "rb"))
                stamp = line.bcast(None if line.rank else os.fstat(stream.fileno()).st_mtime_ns)
                _pour(stream, line)
            if copy:
                os.utime(copy, ns=(stamp, stamp))
        except OSError as error:
            failure = error
        line.Free()
    with shared(comm):
        if failure is not None:
            raise HopsError(str(write_failure(f"The copy of {path} for another node", failure)))
    return copy


def _pour(stream: IO[bytes], line: MPI.Comm) -> None:
    piece = b""
    while True:
        with shared(line):
            if line.rank:
                stream.write(piece)
            else:
                piece = stream.read(PIECE_BYTES)
        if not (piece := line.bcast(piece)):
            return
