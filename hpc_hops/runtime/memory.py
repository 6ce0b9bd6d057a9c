"""How much memory a rank holds and may still take, and the refusal of input that needs more."""

from __future__ import annotations

import ctypes
import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hpc_hops.errors import InputError
from hpc_hops.runtime.launcher import launch, slurm_memory

if TYPE_CHECKING:
    from mpi4py import MPI

NEGLIGIBLE_BYTES = 2**24  # Smaller requests are granted unchecked, because a check reads several of the kernel's files.

# For each controller of cgroups (v2 has none), the files with the limit and the usage, and the droppable caches.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def parse_size(size: str | float) -> int:
    """Return the bytes in "2G", "1.5 GiB", "500MB" or a bare number. As in Slurm, the prefixes are powers of 1024."""
    found = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e\+?[0-9]{1,2})?)\s*(?:([kmgt])i?)?b?", str(size).strip().lower())
    count = float(found[1]) * 1024 ** " kmgt".index(found[2] or " ") if found else 0
    if not 1 <= count < math.inf:
        raise InputError(f"{size!r} is not an amount of memory. Write a number and a unit, such as 500M or 2G.")
    return int(count)


def format_bytes(size: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1024
        if size < 999.5:
            return f"{size:.3g} {unit}"
    return f"{size / 1024:.3g} PB"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise InputError unless this process can get `size` more bytes. `what` is the subject of the message."""
    if size <= NEGLIGIBLE_BYTES:
        return
    free = max(min(node_free(), _address_space_free()), 0)
    if size > free:
        raise InputError(
            f"{what} needs about {format_bytes(size)} of memory, where {format_bytes(free)} are free. {remedy}, or "
            "give the program more memory."
        )


@contextmanager
def refusing_exhaustion(what: str) -> Iterator[None]:
    """Raise InputError if the input that the block reads exhausts the memory or the stack, which no check foresaw."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{what} does not fit into the memory. Make it smaller, or give the program more.") from None
    except RecursionError:
        raise InputError(f"{what} is nested far too deeply. Take out the surplus brackets or keys.") from None


def memory_per_rank(comm: MPI.Comm) -> int:
    """Return the bytes that each rank may hold, including what it holds already. Collective.

    The tightest of the node's free memory, the cgroups, Slurm's grant and `ulimit -v` counts. The ranks of a node
    share it equally, and the smallest share on any node holds for all.
    """
    from mpi4py import MPI

    node, held = os.uname().nodename, resident()
    held_on_node = [size for name, size in comm.allgather((node, held)) if name == node]
    launched = launch()
    ranks = max(len(held_on_node), (launched and launched.local_size) or 1)  # `comm` may be only part of the launch.
    limit = min(
        node_free() / ranks + sum(held_on_node) / len(held_on_node),
        slurm_memory() / ranks,
        held + _address_space_free(),
    )
    return int(comm.allreduce(limit, op=MPI.MIN))


def resident() -> int:
    """Return the bytes that this process holds in memory. Without /proc, as on macOS, return their peak."""
    status = _read_numbers("/proc/self/status")
    if "VmRSS" in status:
        return 1024 * status["VmRSS"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def node_free() -> int:
    """Return the bytes that are left on this node and in the cgroups, on which other processes draw too."""
    meminfo = _read_numbers("/proc/meminfo")
    if "MemAvailable" in meminfo:
        return min([1024 * meminfo["MemAvailable"], *cgroup_free()])
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2, *cgroup_free()])


def cgroup_free(membership: str = "/proc/self/cgroup", root: str = "/sys/fs/cgroup") -> Iterator[int]:
    """Yield the bytes that are left in this process's cgroup and in each one above it, if they have a limit."""
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        names = [name for name in path.split("/") if name]
        for controller in _CGROUP_FILES.keys() & set(controllers.split(",")):
            limit_file, usage_file, caches = _CGROUP_FILES[controller]
            for depth in range(len(names) + 1):
                folder = os.path.join(root, controller, *names[:depth])
                limit, usage = _read(f"{folder}/{limit_file}").strip(), _read(f"{folder}/{usage_file}").strip()
                if limit.isdecimal() and usage.isdecimal():
                    statistics = _read_numbers(f"{folder}/memory.stat")
                    yield max(0, int(limit) - int(usage) + sum(statistics.get(cache, 0) for cache in caches))


def _address_space_free() -> float:
    """Return the bytes that are left under `ulimit -v`."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - 1024 * _read_numbers("/proc/self/status").get("VmSize", 0)


def _read_numbers(path: str) -> dict[str, int]:
    """Read the lines of the form "name number" or "name: number" in one of the kernel's files."""
    return {name: int(value) for name, value in re.findall(r"^(\w+):?[ \t]+([0-9]+)", _read(path), re.MULTILINE)}


def _read(path: str) -> str:
    # pathlib interns each part of a path, and over many calls Python's table of interned strings grows by megabytes.
    try:
        with open(path, errors="replace") as file:
            return file.read()
    except OSError:
        return ""


class _MallocStatistics(ctypes.Structure):
    """This is glibc's `struct mallinfo2`."""

    _names = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = tuple((name, ctypes.c_size_t) for name in _names.split())


_libc = ctypes.CDLL(None)
_unused_after_release = 0


def release_memory(least: int = 0) -> None:
    """Have glibc return freed arrays to the system. It would keep them, and they would count against the limit.

    Nothing is done unless `least` bytes have been freed since the last time. Frequent callers should set that, because
    UCX records every range that is returned until its next large message, which a small job never sends.
    """
    global _unused_after_release
    if not hasattr(_libc, "malloc_trim"):
        return
    if not hasattr(_libc, "mallinfo2"):  # It came with glibc 2.33, and many clusters have an older one.
        _libc.malloc_trim(0)
    elif abs(_unused_bytes() - _unused_after_release) >= least:
        _libc.malloc_trim(0)
        _unused_after_release = _unused_bytes()


def _unused_bytes() -> int:
    """Return the bytes that this process holds beyond those that malloc has handed out."""
    _libc.mallinfo2.restype = _MallocStatistics
    statistics = _libc.mallinfo2()
    return int(resident() - statistics.uordblks - statistics.hblkhd)
