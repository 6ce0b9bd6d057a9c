"""How much memory this process holds and may still take, and the refusal of input that needs more."""

from __future__ import annotations

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from hpc_hops.errors import InputError

# Less than this is granted without asking, since asking means reading several of the kernel's files.
TRIFLE = 2**24
PAIR_BYTES = 44  # For each pair of sites: the excitons, LAPACK's work space, and what is made of them.
# For cgroups v2 and v1, by controller: the files with the limit and the use, and the caches that the kernel can drop.
_CGROUPS = {
    "": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse unless `size` more bytes can be had. `what` starts the message, and is followed by "needs"."""
    if size > TRIFLE and size > (free := max(min(shared_free(), address_space_free()), 0)):
        raise InputError(
            f"{what} needs about {amount(size)} of memory, where {amount(free)} are free. {remedy}, or give the "
            "program more memory."
        )


def require_dense(sites: int, source: str) -> None:
    """Refuse an aggregate that there is no room to diagonalise."""
    require_memory(PAIR_BYTES * sites**2, f"{source}: diagonalising {sites:,} sites", "Use a smaller aggregate")


@contextmanager
def refusing_exhaustion(what: str) -> Iterator[None]:
    """For reading and preparing: input that outgrows the memory or the stack where no estimate foresaw it."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{what} does not fit into the memory. Make it smaller, or give the program more.") from None
    except RecursionError:
        raise InputError(f"{what} is nested far too deeply. Take out the surplus brackets or keys.") from None


def amount(size: float) -> str:
    """Bytes in the unit that suits them."""
    for power, unit in enumerate(("kB", "MB", "GB", "TB", "PB"), start=1):
        if size < 999.5 * 1024**power or unit == "PB":
            return f"{size / 1024**power:.3g} {unit}"
    raise AssertionError


def resident() -> int:
    """Bytes that this process holds in memory now (without /proc: the most that it has held)."""
    status = _figures("/proc/self/status")
    if "VmRSS" in status:
        return 1024 * status["VmRSS"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def shared_free() -> int:
    """Bytes left on the machine and in the cgroups, which other processes draw on too."""
    return min([_machine_free(), *cgroup_free()])


def cgroup_free(membership: str = "/proc/self/cgroup", root: str = "/sys/fs/cgroup") -> Iterator[int]:
    """The bytes left in each memory cgroup with a limit that this process is in, directly or not."""
    for line in _text(membership).splitlines():
        _, controllers, place = line.split(":", 2)
        for controller in _CGROUPS.keys() & set(controllers.split(",")):
            limit_file, use_file, caches = _CGROUPS[controller]
            levels = list(filter(None, place.split("/")))
            for folder in (os.path.join(root, controller, *levels[:depth]) for depth in range(len(levels) + 1)):
                limit, use = _text(f"{folder}/{limit_file}").strip(), _text(f"{folder}/{use_file}").strip()
                if limit.isdecimal() and use.isdecimal():
                    figures = _figures(f"{folder}/memory.stat")
                    yield max(0, int(limit) - int(use) + sum(figures.get(cache, 0) for cache in caches))


def _machine_free() -> int:
    figures = _figures("/proc/meminfo")
    if "MemAvailable" in figures:
        return 1024 * figures["MemAvailable"]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2


def address_space_free() -> float:
    """Bytes left under `ulimit -v`."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - 1024 * _figures("/proc/self/status").get("VmSize", 0)


def _figures(path: str) -> dict[str, int]:
    """The lines of the form "name[:] number" in one of the kernel's files."""
    return {name: int(value) for name, value in re.findall(r"^(\w+):?[ \t]+([0-9]+)", _text(path), re.MULTILINE)}


def _text(path: str) -> str:
    """Not by pathlib, which interns each part of a path. At every evaluation of a model that would use up slots in
    Python's table of such strings, which takes megabytes more each time that it is rebuilt."""
    try:
        with open(path, errors="replace") as file:
            return file.read()
    except OSError:
        return ""
