"""An exception on one rank would leave the others waiting for ever: share it, or end them all."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast

from hpc_hops.errors import HopsError
from hpc_hops.runtime.launcher import foreign_launch
from hpc_hops.runtime.messages import pack, receive, send
from hpc_hops.runtime.stop import defers_termination, early_requests, handling

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

GATHER_SECONDS = 3.0  # How long a failed rank waits to learn that all the others have failed too.
VOTE_SECONDS = 0.3  # Short, because mpiexec kills its ranks a second after it has told them to end.
LAST_SECONDS = 5  # How long a rank may take to tidy up, or another to print, before it is ended regardless.
RELAY_SECONDS = 0.5  # MPICH's launcher drops what it has not yet read of the ranks' output when it hears of an abort.


@contextmanager
def shared(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective, but the block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size > 1:
        from mpi4py import MPI

        first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
        if first < comm.size:
            copy = comm.bcast(_portable(failure, first) if failure and comm.rank == first else None, root=first)
            if comm.rank != first:
                raise copy
    if failure is not None:
        raise failure


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Call `function` on rank 0, and give its value or its exception to every rank. Collective."""
    if comm.size == 1:
        return function()
    with shared(comm):
        if comm.rank == 0:
            value = function()
            packed = pack(value)
    if comm.rank:
        return cast(T, receive(comm))
    send(comm, packed)
    return value


def _portable(error: Exception, rank: int) -> Exception:
    """A copy that survives pickling and remembers where it came from."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, HopsError):
        copy.add_note(f"Raised on rank {rank}:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return copy


def guarded(comm: MPI.Intracomm, function: Callable[[], int]) -> int:
    """Run a command and return its exit code, with one message for any failure. Collective.

    A failure of all ranks returns in good order. One that leaves some ranks working or waiting aborts them all.
    """
    channel = comm.Dup()  # Nothing said here can be mistaken for a part of the unfinished work.
    interrupted = reporting = False

    def interrupt(number: int, _frame: object) -> None:
        nonlocal interrupted
        if interrupted or reporting or (number == signal.SIGTERM and defers_termination()):
            return
        interrupted = True
        # The message comes before the unwinding, which may wait in a collective call until the alarm ends it.
        if _speaks(channel):
            _say("interrupted" if number == signal.SIGINT else "interrupted by SIGTERM")
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(LAST_SECONDS)
        raise KeyboardInterrupt

    with early_requests(), handling(signal.SIGINT, interrupt), handling(signal.SIGTERM, interrupt):
        try:
            code = function()
        except BaseException as error:  # A library may have turned the interrupt into an error of its own.
            reporting = True
            code = 1 if interrupted else _report(channel, error)
        if interrupted:
            if not _all_arrive(channel, 2 * VOTE_SECONDS):
                _abort(1)
            signal.alarm(0)
            while channel.Iprobe():  # MPICH frees no communicator on which the claims of `_speaks` are still unread.
                channel.Recv(bytearray())
    channel.Free()
    return code


def _report(channel: MPI.Intracomm, error: BaseException) -> int:
    from mpi4py import MPI

    code = error.exit_code if isinstance(error, HopsError) else 1
    if not _all_arrive(channel, GATHER_SECONDS):
        if _speaks(channel):
            _say(f"rank {channel.rank} of {channel.size} failed: {_describe(error)}")
        else:
            time.sleep(LAST_SECONDS)
        _abort(code)
    copies = foreign_launch(MPI.COMM_WORLD.size)
    if copies and copies.rank > 0:
        time.sleep(GATHER_SECONDS)  # The launcher ends the first copy, which speaks, as soon as this one has ended.
    elif channel.rank == 0:
        _say(_describe(error))
    return int(channel.bcast(code))


def _all_arrive(channel: MPI.Intracomm, seconds: float) -> bool:
    return _within(seconds, channel.Ibarrier().Test)


def _speaks(channel: MPI.Intracomm) -> bool:
    """Choose one of the ranks that call this, without help from those that do not.

    Each waits for its turn and then claims the word, unless another has. Of claims that cross, the lowest rank's wins.
    """
    if channel.size == 1:
        return True
    if _within(VOTE_SECONDS * channel.rank / channel.size, channel.Iprobe):
        return False
    for rank in range(channel.size):
        if rank != channel.rank:
            channel.Isend(b"", rank).Free()
    return not _within(VOTE_SECONDS / 3, lambda: any(channel.Iprobe(rank) for rank in range(channel.rank)))


def _within(seconds: float, happened: Callable[[], object]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return bool(happened())
        time.sleep(0.002)
    return True


def _describe(error: BaseException) -> str:
    """One line for what users can mend, and the traceback as well for a fault of the program."""
    if isinstance(error, HopsError | OSError):
        return str(error)
    from_petsc = type(error).__module__ == "petsc4py.PETSc"
    if isinstance(error, MemoryError) or (from_petsc and getattr(error, "ierr", None) == 55):
        return "out of memory. Use more nodes or fewer solver.groups, or give a lower --max-memory."
    if from_petsc:
        return f"PETSc stopped with {error}\nIf solver.petsc_options or PETSC_OPTIONS is set, try without it."
    details = "".join(traceback.format_exception(error)).rstrip()
    return f"unexpected {type(error).__name__}. Please report it, with the job and these lines.\n{details}"


def _say(message: str) -> None:
    """In one write, so that the launcher keeps the lines together. A terminal may hold an unfinished line."""
    clear = "\r\033[K" if sys.stderr.isatty() else ""
    sys.stderr.write(f"{clear}hpc-hops: {message}\n")
    sys.stderr.flush()


def _abort(code: int) -> NoReturn:
    """End all ranks through the launcher, which then exits with this code.

    MPICH does that only for COMM_WORLD itself. On a duplicate, ranks leave one by one, and the launcher may report
    the signal with which it has killed the rest.
    """
    from mpi4py import MPI

    try:
        sys.stdout.flush()
    finally:
        time.sleep(RELAY_SECONDS)
        MPI.COMM_WORLD.Abort(code)
        os._exit(code)
