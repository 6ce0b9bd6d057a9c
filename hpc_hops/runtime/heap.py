"""Give freed memory back to the system."""

from __future__ import annotations

import ctypes
from functools import cache

from hpc_hops.runtime.memory import resident

_FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class _Statistics(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_size_t) for name in _FIELDS.split())


class _Heap:
    def __init__(self) -> None:
        library = ctypes.CDLL(None)
        self._trim, self._ask = getattr(library, "malloc_trim", None), getattr(library, "mallinfo2", None)
        if self._ask is not None:
            self._ask.restype = _Statistics
        self._slack_after = 0

    def release(self, least: int) -> None:
        if self._trim is None:
            return
        if not least or self._ask is None or abs(self._slack() - self._slack_after) >= least:
            self._trim(0)
            self._slack_after = self._slack()

    def _slack(self) -> int:
        """What the process holds beyond what it has been given by malloc."""
        used = self._ask() if self._ask is not None else _Statistics()
        return int(resident() - used.uordblks - used.hblkhd)


_heap = cache(_Heap)


def release_memory(least: int = 0) -> None:
    """glibc keeps freed arrays of moderate size, which would count against the limit and add to the next peak.

    It is asked for them only if at `least` so many bytes have been freed since the last time. Frequent callers should
    name some: each request gives every free range back anew, and UCX, under MPICH or Open MPI, keeps a note of each
    until its next large message, which a small job never sends.
    """
    _heap().release(least)
