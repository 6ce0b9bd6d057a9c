"""Whether a disk has room for a file, and taking that room before the file is filled."""

from __future__ import annotations

import ctypes
import errno
import os
from pathlib import Path

UNSUPPORTED = (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS)


def require_room(folder: Path, size: int) -> None:
    """Raise OSError if the disk says that it has less. A quota does not show here, and some disks state no size."""
    disk = os.statvfs(folder)
    if disk.f_blocks and (disk.f_bavail if os.geteuid() else disk.f_bfree) * disk.f_frsize < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def allocate(path: Path) -> None:
    """Give the file's holes their blocks, where the file system can do that without writing to them.

    Where it cannot, as on NFS 3 and older Lustre, glibc's `posix_fallocate` would write to every block in turn.
    """
    library = ctypes.CDLL(None, use_errno=True)
    fallocate = getattr(library, "fallocate64", None) or getattr(library, "fallocate", None)
    with open(path, "r+b") as stream:
        status, code = os.fstat(stream.fileno()), errno.EINTR if fallocate else errno.ENOSYS
        while fallocate and code == errno.EINTR:
            failed = fallocate(stream.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(status.st_size))
            code = ctypes.get_errno() if failed else 0
    if code in UNSUPPORTED:
        require_room(path.parent, status.st_size - 512 * status.st_blocks)
    elif code:
        raise OSError(code, os.strerror(code))
