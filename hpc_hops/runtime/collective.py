"""Share values and exceptions between ranks, so that all take the same branch and none is left waiting."""

from __future__ import annotations

import pickle
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

from hpc_hops.errors import HopsError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


def broadcast(comm: MPI.Comm, value: T | None) -> T:
    """Return rank 0's value on all ranks. Unlike `comm.bcast`, this also sends values beyond 2 GiB. Collective."""
    if comm.size == 1:
        return cast(T, value)
    from mpi4py.util import pkl5

    copy = pkl5.Intracomm(comm).bcast(value)
    return cast(T, value if comm.rank == 0 else copy)


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the exception of the lowest rank on which the block fails. Collective.

    The block must not communicate, because a rank that has failed would no longer take part.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size > 1:
        from mpi4py import MPI

        lowest = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
        if failure is not None and comm.rank == lowest:
            comm.bcast(_picklable(failure, lowest), root=lowest)
        elif lowest < comm.size:
            raise comm.bcast(None, root=lowest)
    if failure is not None:
        raise failure


def _picklable(error: Exception, rank: int) -> Exception:
    """Return a copy of the exception that can be sent. That of an unexpected one carries the traceback as a note."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, HopsError):
        copy.add_note(f"Raised on rank {rank}:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return copy


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Call `function` on rank 0, and return its value or raise its exception on every rank. Collective."""
    if comm.size == 1:
        return function()
    value = None
    with failing_together(comm):
        if comm.rank == 0:
            value = function()
            # A value that cannot be pickled must fail here, and not while the others wait in the broadcast.
            pickle.dumps(value, protocol=5, buffer_callback=lambda _array: None)
    return broadcast(comm, value)


def led_by_root(comm: MPI.Comm, algorithm: Callable[..., T], steps: Sequence[Callable[[Any], Any]]) -> T:
    """Run a serial algorithm on rank 0, and let all ranks join it for its collective `steps`. Collective.

    If every rank ran its own copy of an optimiser, they would have to round alike, and unlike processors do not.
    So `algorithm` is called with one function for each step, which has all ranks take that step with rank 0's
    argument. Its value is returned, or its exception raised, on all ranks.

    A step must raise a HopsError on all ranks or on none. The algorithm may catch it and go on.
    """
    others_are_listening = True

    def take_step(index: int, argument: Any) -> Any:
        nonlocal others_are_listening
        try:
            _, argument = comm.bcast((index, argument))
            return steps[index](argument)
        except BaseException as error:
            others_are_listening = isinstance(error, HopsError)
            raise

    value = failure = None
    if comm.rank == 0:
        try:
            value = algorithm(*(partial(take_step, index) for index in range(len(steps))))
        except Exception as error:
            if not others_are_listening:
                raise
            failure = error
        comm.bcast(None)
    else:
        while (request := comm.bcast(None)) is not None:
            index, argument = request
            with suppress(HopsError):
                steps[index](argument)

    def outcome() -> T:
        if failure is not None:
            raise failure
        return cast(T, value)

    return on_root(comm, outcome)
