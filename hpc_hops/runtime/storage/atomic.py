"""The temporary name under which a file is written, so that it appears whole or not at all.

`publish.py` then gives it its own name.
"""

from __future__ import annotations

import contextlib
import errno
import os
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpc_hops.errors import HopsError, InputError
from hpc_hops.runtime.storage.room import require_room

PathLike = str | os.PathLike[str]

ABANDONED_SECONDS = 24 * 3600
STEM_BYTES = 40  # Of the file's own name in a temporary one, which must stay well below the next.
# Open MPI copies a path, with more at its end, into 256 bytes. ROMIO and Intel MPI take what stands before a colon
# for the kind of file system.
MPI_PATH_BYTES = 180


def check_writable(path: PathLike, inputs: Iterable[PathLike] = (), size: int = 0) -> None:
    """Raise InputError unless `size` bytes can be put at `path` without destroying one of `inputs`. Not collective."""
    target = Path(os.path.realpath(path))
    try:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            os.lstat(target)  # The questions below would answer a name that is too long with a mere no.
        if target.is_dir():
            raise InputError(f"{path} is a directory. Give the name of a file in it.")
        if target.exists():
            if not target.is_file():
                raise InputError(f"{path} is not an ordinary file. Choose another name for the output.")
            if any(os.path.exists(other) and target.samefile(other) for other in inputs):
                raise InputError(f"{path} is an input and would be overwritten. Choose another name for the output.")
            if not os.access(target, os.W_OK):
                raise InputError(f"{path} is read-only. Choose another name for the output, or make it writable.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the directory {target.parent} does not exist. Create it, or choose another.")
        temporary = temporary_name(target)
        try:
            temporary.write_bytes(b"\0")
        finally:
            discard(temporary)
        require_room(target.parent, size)
    except OSError as error:
        raise InputError(str(write_failure(path, error))) from None


def temporary_name(path: PathLike) -> Path:
    """A hidden name beside `path` that no other process uses. Removes what killed writers of `path` left behind."""
    target = Path(os.path.realpath(path))
    stem = "." + re.sub(r"[^A-Za-z0-9_.-]", "_", target.name[:STEM_BYTES])
    host = re.sub(r"\W", "_", os.uname().nodename)
    pattern = re.compile(re.escape(stem) + r"\.(\w*)-(\d{1,9})-[0-9a-f]{8}\.partial(\.[0-9a-f]{16}\.claim)?")
    with contextlib.suppress(OSError):
        for name in os.listdir(target.parent):
            if found := pattern.fullmatch(name):
                orphan = found[1] == host and not _alive(int(found[2]))
                if orphan or time.time() - (target.parent / name).stat().st_mtime > ABANDONED_SECONDS:
                    discard(target.parent / name)
    return target.with_name(f"{stem}.{host}-{os.getpid()}-{os.urandom(4).hex()}.partial")


@contextlib.contextmanager
def name_for_mpi(temporary: Path) -> Iterator[str]:
    """A path to the file that no MPI library misreads. If the folder's own would be, the kernel lends another."""
    if ":" not in str(temporary) and len(os.fsencode(temporary)) <= MPI_PATH_BYTES:
        yield str(temporary)
        return
    folder = os.open(temporary.parent, getattr(os, "O_PATH", os.O_RDONLY))
    try:
        os.stat(name := f"/proc/self/fd/{folder}/{temporary.name}")
        yield name
    finally:
        os.close(folder)


def flush(path: Path) -> None:
    """Bring what this node holds of the file to the disk."""
    with open(path, "r+b") as stream:
        os.fsync(stream.fileno())


def discard(temporary: Path) -> None:
    with contextlib.suppress(OSError):
        temporary.unlink()


def write_failure(path: PathLike, error: Exception) -> HopsError:
    """The message for a write that the system refused."""
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Free some space, or write to another disk." if full else "Choose a place where you can write."
    remedy = "Choose a shorter name." if getattr(error, "errno", None) == errno.ENAMETOOLONG else remedy
    reason = getattr(error, "strerror", None) or error
    return HopsError(f"{path} cannot be written: {reason}. {remedy}")


def _alive(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
