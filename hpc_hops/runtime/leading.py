"""Rank 0 alone runs an algorithm, and all ranks join it for the steps that are collective.

If every rank ran an optimiser of its own, they would have to round alike to stay in step. Unlike processors do not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from hpc_hops.errors import HopsError
from hpc_hops.runtime.failure import on_root

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


def led_by_root(comm: MPI.Comm, algorithm: Callable[..., T], steps: Sequence[Callable[[Any], Any]]) -> T:
    """What the `algorithm` gives or raises, on all ranks. Its arguments stand for the collective `steps`. Collective.

    A step raises a HopsError on all ranks or on none, and the algorithm may go on after that.
    """
    in_step = True

    def take(number: int, argument: Any) -> Any:
        nonlocal in_step
        try:
            return steps[number](comm.bcast((number, argument))[1])
        except BaseException as error:
            in_step = isinstance(error, HopsError)
            raise

    def outcome() -> T:
        if failure is not None:
            raise failure
        return value

    failure = None
    if comm.rank:
        while (order := comm.bcast(None)) is not None:
            with suppress(HopsError):
                steps[order[0]](order[1])
    else:
        try:
            value = algorithm(*(partial(take, number) for number in range(len(steps))))
        except Exception as error:
            if not in_step:
                raise
            failure = error
        comm.bcast(None)
    return on_root(comm, outcome)
