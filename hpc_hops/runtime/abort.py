"""End a command on all ranks with one message and one exit code, whichever ranks have failed or been interrupted."""

from __future__ import annotations

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from hpc_hops.errors import HopsError
from hpc_hops.runtime.launcher import foreign_launch
from hpc_hops.runtime.stop import defer_sigterm, handling, recording_sigusr1

if TYPE_CHECKING:
    from mpi4py import MPI

GATHER_SECONDS = 3.0  # A rank that has failed waits this long to learn whether all others have failed too.
ELECTION_SECONDS = 0.3  # Choosing the rank that prints must be quick: mpiexec kills a second after its SIGTERM.
CLEANUP_SECONDS = 5  # A rank that is to end may take this long to clean up, or to let another rank print.
RELAY_SECONDS = 0.5  # On an abort, MPICH's launcher drops the output that it has not read yet.
PETSC_OUT_OF_MEMORY = 55  # PETSc's error code PETSC_ERR_MEM.


def run_guarded(comm: MPI.Intracomm, command: Callable[[], int]) -> int:
    """Run a command and return its exit code. Any failure is printed once, by one rank. Collective.

    If all ranks fail, they return in good order. If some are still working or waiting, all are aborted.
    """
    channel = comm.Dup()  # Messages on a duplicate cannot be mistaken for those of the unfinished work.
    interrupted = reporting = False

    def interrupt(number: int, _frame: object) -> None:
        nonlocal interrupted
        if interrupted or reporting or (number == signal.SIGTERM and defer_sigterm()):
            return
        interrupted = True
        # The message comes first, because unwinding the stack may hang in a collective call until SIGALRM ends it.
        if _wins_election(channel):
            _print("interrupted" if number == signal.SIGINT else "interrupted by SIGTERM")
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(CLEANUP_SECONDS)
        raise KeyboardInterrupt

    with recording_sigusr1(), handling(signal.SIGINT, interrupt), handling(signal.SIGTERM, interrupt):
        try:
            code = command()
        except BaseException as error:  # A library may have turned the interrupt into an error of its own.
            reporting = True
            code = 1 if interrupted else _report(channel, error)
        if interrupted:
            if not _all_arrive(channel, 2 * ELECTION_SECONDS):
                _abort(1)
            signal.alarm(0)
            while channel.Iprobe():  # MPICH cannot free a communicator while messages of the election are unread.
                channel.Recv(bytearray())
    channel.Free()
    return code


def _report(channel: MPI.Intracomm, error: BaseException) -> int:
    """Print the error on one rank and return the exit code, or abort if not all ranks have failed."""
    from mpi4py import MPI

    code = error.exit_code if isinstance(error, HopsError) else 1
    if not _all_arrive(channel, GATHER_SECONDS):
        if _wins_election(channel):
            _print(f"rank {channel.rank} of {channel.size} failed: {_describe(error)}")
        else:
            time.sleep(CLEANUP_SECONDS)
        _abort(code)
    foreign = foreign_launch(MPI.COMM_WORLD.size)
    if foreign and foreign.rank > 0:
        # Every process is rank 0 here. The launcher's first one prints, and would be killed as soon as this one exits.
        time.sleep(GATHER_SECONDS)
    elif channel.rank == 0:
        _print(_describe(error))
    return int(channel.bcast(code))


def _all_arrive(channel: MPI.Intracomm, seconds: float) -> bool:
    return _happens_within(seconds, channel.Ibarrier().Test)


def _wins_election(channel: MPI.Intracomm) -> bool:
    """Return True on one of the ranks that call this. The other ranks need not take part.

    Each caller waits for a time that grows with its rank. If no claim has arrived by then, it sends its own to all.
    Where claims cross, the lowest rank wins.
    """
    if channel.size == 1:
        return True
    if _happens_within(ELECTION_SECONDS * channel.rank / channel.size, channel.Iprobe):
        return False
    for rank in range(channel.size):
        if rank != channel.rank:
            channel.Isend(b"", rank).Free()
    return not _happens_within(ELECTION_SECONDS / 3, lambda: any(channel.Iprobe(rank) for rank in range(channel.rank)))


def _happens_within(seconds: float, has_happened: Callable[[], object]) -> bool:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        if has_happened():
            return True
        time.sleep(0.002)
    return bool(has_happened())


def _describe(error: BaseException) -> str:
    """Return a short message for what users can mend, and add the traceback for a fault of the program."""
    if isinstance(error, HopsError | OSError):
        return str(error)
    from_petsc = type(error).__module__ == "petsc4py.PETSc"
    if isinstance(error, MemoryError) or (from_petsc and getattr(error, "ierr", None) == PETSC_OUT_OF_MEMORY):
        return "out of memory. Use more nodes or fewer solver.groups, or give a lower --max-memory."
    if from_petsc:
        return f"PETSc stopped with {error}\nIf solver.petsc_options or PETSC_OPTIONS is set, try without it."
    details = "".join(traceback.format_exception(error)).rstrip()
    return f"unexpected {type(error).__name__}. Please report it, with the job and these lines.\n{details}"


def _print(message: str) -> None:
    """Print in a single write, so that the launcher keeps the lines together."""
    erase_progress = "\r\033[K" if sys.stderr.isatty() else ""
    sys.stderr.write(f"{erase_progress}hpc-hops: {message}\n")
    sys.stderr.flush()


def _abort(code: int) -> NoReturn:
    """End all ranks through the launcher, which then exits with this code.

    MPICH does that only for COMM_WORLD itself. If a duplicate is aborted, the ranks leave one by one, and the launcher
    may report the signal with which it has killed the rest.
    """
    from mpi4py import MPI

    try:
        sys.stdout.flush()
    finally:
        time.sleep(RELAY_SECONDS)
        MPI.COMM_WORLD.Abort(code)
        os._exit(code)
