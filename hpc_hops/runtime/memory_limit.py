"""How much memory each rank may use."""

from __future__ import annotations

import math
import os
import re
from typing import TYPE_CHECKING

from hpc_hops.errors import InputError
from hpc_hops.runtime.launcher import launch, whole_number
from hpc_hops.runtime.memory import address_space_free, resident, shared_free

if TYPE_CHECKING:
    from mpi4py import MPI


def parse_size(size: str | float) -> int:
    """Bytes in "2G", "1.5 GiB" or "500MB". As in Slurm, the prefixes are powers of 1024. A bare number is bytes."""
    found = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e\+?[0-9]{1,2})?)\s*(?:([kmgt])i?)?b?", str(size).strip().lower())
    count = float(found[1]) * 1024 ** " kmgt".index(found[2] or " ") if found else 0
    if not 1 <= count < math.inf:
        raise InputError(f"{size!r} is not an amount of memory. Write a number and a unit, such as 500M or 2G.")
    return int(count)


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
    share = min(shared_free() / ranks + sum(held) / len(held), _slurm_grant() / ranks, mine + address_space_free())
    return int(comm.allreduce(share, op=MPI.MIN))


def _slurm_grant() -> float:
    """Bytes that Slurm has granted on this node. It states megabytes, and 0 for all there is."""
    by_cpu = (whole_number("SLURM_MEM_PER_CPU") or 0) * (whole_number("SLURM_CPUS_ON_NODE") or 0)
    return 2**20 * (whole_number("SLURM_MEM_PER_NODE") or by_cpu or math.inf)
