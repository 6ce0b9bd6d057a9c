"""What must be done on the file system before a file is published: checks, a temporary name, and room on the disk.

Nothing here is collective.
"""

from __future__ import annotations

import ctypes
import errno
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_hops.errors import HopsError, InputError

PathLike = str | os.PathLike[str]

ABANDONED_SECONDS = 24 * 3600  # No write takes this long, so an older temporary file was left by a killed process.
MPI_PATH_BYTES = 180  # Open MPI copies a path, and a suffix of its own, into a buffer of 256 bytes.
STEM_LENGTH = 40  # A temporary name keeps only this much of the file's name, so that it fits into MPI_PATH_BYTES.


def check_writable(path: PathLike, inputs: Iterable[PathLike] = (), size: int = 0) -> None:
    """Raise InputError unless `size` bytes can be written to `path` without destroying one of the `inputs`."""
    target = Path(os.path.realpath(path))
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.lstat(target)  # This fails if the name is too long, where the tests below would merely return False.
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
        _require_room(target.parent, size)
    except OSError as error:
        raise InputError(str(write_failure(path, error))) from None


def write_failure(path: PathLike, error: Exception) -> HopsError:
    """Return the error to show for a write that the system has refused."""
    code = getattr(error, "errno", None)
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Free some space, or write to another disk."
    elif code == errno.ENAMETOOLONG:
        remedy = "Choose a shorter name."
    else:
        remedy = "Choose a place where you can write."
    return HopsError(f"{path} cannot be written: {getattr(error, 'strerror', None) or error}. {remedy}")


def temporary_name(path: PathLike) -> Path:
    """Return a hidden name beside `path` that no other process uses, and remove what killed writers have left."""
    target = Path(os.path.realpath(path))
    stem = "." + re.sub(r"[^A-Za-z0-9_.-]", "_", target.name[:STEM_LENGTH])
    host = re.sub(r"\W", "_", os.uname().nodename)
    pattern = re.escape(stem) + r"\.(?P<host>\w*)-(?P<pid>\d{1,9})-[0-9a-f]{8}\.partial(\.[0-9a-f]{16}\.claim)?"
    with suppress(OSError):
        for found in filter(None, map(re.compile(pattern).fullmatch, os.listdir(target.parent))):
            other = target.with_name(found[0])
            writer_is_dead = found["host"] == host and not _is_alive(int(found["pid"]))
            if writer_is_dead or time.time() - other.stat().st_mtime > ABANDONED_SECONDS:
                discard(other)
    return target.with_name(f"{stem}.{host}-{os.getpid()}-{os.urandom(4).hex()}.partial")


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return error.errno != errno.ESRCH  # Another user's process gives EPERM.
    return True


@contextmanager
def name_for_mpi(temporary: Path) -> Iterator[str]:
    """Yield a path to the file that no MPI library misreads, if need be through a descriptor of its folder.

    Open MPI fails on a long path. ROMIO and Intel MPI take what stands before a colon for the kind of file system.
    """
    if ":" not in str(temporary) and len(os.fsencode(temporary)) <= MPI_PATH_BYTES:
        yield str(temporary)
        return
    folder = os.open(temporary.parent, getattr(os, "O_PATH", os.O_RDONLY))
    try:
        name = f"/proc/self/fd/{folder}/{temporary.name}"
        os.stat(name)  # This fails where there is no /proc.
        yield name
    finally:
        os.close(folder)


def allocate(temporary: Path) -> None:
    """Reserve disk blocks for the holes in a file. If the file system cannot do that, check its free space instead.

    `os.posix_fallocate` will not do: on such a file system, as NFS 3 or an older Lustre, it writes to every block.
    """
    libc = ctypes.CDLL(None, use_errno=True)
    status = temporary.stat()
    code = errno.EINTR if hasattr(libc, "fallocate") else errno.ENOSYS
    with open(temporary, "r+b") as stream:
        while code == errno.EINTR:
            failed = libc.fallocate(stream.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(status.st_size))
            code = ctypes.get_errno() if failed else 0
    if code in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
        _require_room(temporary.parent, status.st_size - 512 * status.st_blocks)
    elif code:
        raise OSError(code, os.strerror(code))


def _require_room(folder: Path, size: int) -> None:
    """Raise OSError if the disk reports less free space. A quota does not show here, and some disks report no size."""
    disk = os.statvfs(folder)
    free_blocks = disk.f_bfree if os.geteuid() == 0 else disk.f_bavail
    if disk.f_blocks and free_blocks * disk.f_frsize < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def flush(temporary: Path) -> None:
    """Write what this node has cached of the file to the disk."""
    with open(temporary, "r+b") as stream:
        os.fsync(stream.fileno())


def discard(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()
