"""How much memory a rank uses, and how much it may use."""

from __future__ import annotations

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hpc_hops.errors import InputError
from hpc_hops.parallel.launcher import launch, whole_number

if TYPE_CHECKING:
    from mpi4py import MPI

# For cgroups v2 and v1, by controller: the files with the limit and the use, and the caches that the kernel can drop.
_CGROUPS = {
    "": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def parse_size(size: str | float) -> int:
    """Bytes in "2G", "1.5 GiB" or "500MB". As in Slurm, the prefixes are powers of 1024. A bare number is bytes."""
    found = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e\+?[0-9]{1,2})?)\s*(?:([kmgt])i?)?b?", str(size).strip().lower())
    count = float(found[1]) * 1024 ** " kmgt".index(found[2] or " ") if found else 0
    if not 1 <= count < math.inf:
        raise InputError(f"{size!r} is not an amount of memory. Write a number and a unit, such as 500M or 2G.")
    return int(count)


def resident() -> int:
    """Bytes that this process holds in memory now (without /proc: the most that it has held)."""
    status = _figures(Path("/proc/self/status"))
    if "VmRSS" in status:
        return 1024 * status["VmRSS"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def available(comm: MPI.Comm) -> int:
    """Bytes that each rank may hold in all, with what it holds already. The same on all ranks. Collective.

    This is the tightest of the machine's free memory, the cgroups, the Slurm allocation and `ulimit -v`, with the
    ranks of a node sharing alike.
    """
    from mpi4py import MPI

    node, mine = os.uname().nodename, resident()
    held = [size for name, size in comm.allgather((node, mine)) if name == node]
    launched = launch()
    ranks = max(len(held), (launched and launched.local_size) or 1)  # `comm` may be only a part of the launch.
    free = min(_machine_free(), *cgroup_free(), math.inf)
    share = min(free / ranks + sum(held) / len(held), _slurm_grant() / ranks, mine + _address_space_free())
    return int(comm.allreduce(share, op=MPI.MIN))


def cgroup_free(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Iterator[int]:
    """The bytes left in each memory cgroup with a limit that this process is in, directly or not."""
    for line in _text(membership).splitlines():
        _, controllers, place = line.split(":", 2)
        for controller in _CGROUPS.keys() & set(controllers.split(",")):
            limit_file, use_file, caches = _CGROUPS[controller]
            inner = Path(place.lstrip("/"))
            for folder in (root / controller / level for level in (inner, *inner.parents)):
                limit, use = _text(folder / limit_file).strip(), _text(folder / use_file).strip()
                if limit.isdecimal() and use.isdecimal():
                    figures = _figures(folder / "memory.stat")
                    yield max(0, int(limit) - int(use) + sum(figures.get(cache, 0) for cache in caches))


def _machine_free() -> int:
    figures = _figures(Path("/proc/meminfo"))
    if "MemAvailable" in figures:
        return 1024 * figures["MemAvailable"]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2


def _slurm_grant() -> float:
    """Bytes that Slurm has granted on this node. It states megabytes, and 0 for all there is."""
    by_cpu = (whole_number("SLURM_MEM_PER_CPU") or 0) * (whole_number("SLURM_CPUS_ON_NODE") or 0)
    return 2**20 * (whole_number("SLURM_MEM_PER_NODE") or by_cpu or math.inf)


def _address_space_free() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - 1024 * _figures(Path("/proc/self/status")).get("VmSize", 0)


def _figures(path: Path) -> dict[str, int]:
    """The lines of the form "name[:] number" in one of the kernel's files."""
    return {name: int(value) for name, value in re.findall(r"^(\w+):?[ \t]+([0-9]+)", _text(path), re.MULTILINE)}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
