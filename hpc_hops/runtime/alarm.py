"""Ranks that work apart for long learn that they must break off, without waiting for each other."""

from __future__ import annotations

import sys
from collections.abc import Callable

from mpi4py import MPI

from hpc_hops.runtime.stop import stop_is_requested


class Alarm:
    """It rings on a rank once that `must_stop`. Made and destroyed collectively.

    Each rank has a clock of its own, but a signal may reach only one, which then tells all others.
    """

    def __init__(self, world: MPI.Intracomm, must_stop: Callable[[], bool]) -> None:
        self._comm, self._must_stop = world.Dup(), must_stop
        self._sent: list[MPI.Request] = []
        self._rings, self._handled_before = False, sys.exception()

    def rings(self) -> bool:
        """Not collective, and cheap."""
        comm = self._comm
        self._rings = self._rings or comm.Iprobe()
        if not self._rings and self._must_stop():
            self._rings = True
            if stop_is_requested():
                self._sent = [comm.isend(None, rank) for rank in range(comm.size) if rank != comm.rank]
        if self._sent:  # Messages move only while their sender is in MPI.
            MPI.Request.Testall(self._sent)
        return self._rings

    def destroy(self) -> None:
        """While an exception passes through, nothing waits for the other ranks, which may not have failed."""
        comm = self._comm
        if sys.exception() is self._handled_before:
            for rank, has_sent in enumerate(comm.allgather(bool(self._sent))):
                if has_sent and rank != comm.rank:
                    comm.recv(source=rank)
            MPI.Request.Waitall(self._sent)
        comm.Free()
