"""Broadcasts of any size. Before MPI 4 a message has at most 2³¹ − 1 items, and mpi4py's `bcast` sends one of bytes."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

PIECE_BYTES = 2**30
SMALL_BYTES = 2**16  # A smaller array is copied into the pickle. A larger one is sent from where it lies.


@dataclass(frozen=True)
class Packed:
    """A pickle, and then the large arrays to which it refers."""

    parts: list[memoryview]


def pack(value: object) -> Packed:
    arrays: list[memoryview] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= SMALL_BYTES:
            arrays.append(raw)
        return raw.nbytes < SMALL_BYTES

    text = pickle.dumps(value, protocol=5, buffer_callback=stays_inside)
    return Packed([memoryview(text), *arrays])


def broadcast(comm: MPI.Comm, value: T | None) -> T:
    """The value of rank 0, which keeps its own. Collective."""
    if comm.size == 1:
        return cast(T, value)
    if comm.rank:
        return cast(T, receive(comm))
    send(comm, pack(value))
    return cast(T, value)


def send(comm: MPI.Comm, packed: Packed) -> None:
    """On rank 0, while all others `receive`."""
    first, *arrays = packed.parts
    is_small = not arrays and first.nbytes < PIECE_BYTES
    comm.bcast(first.obj if is_small else [part.nbytes for part in packed.parts])
    if not is_small:
        _in_pieces(comm, packed.parts)


def receive(comm: MPI.Comm) -> Any:
    import numpy as np

    announced = comm.bcast(None)
    if isinstance(announced, bytes):
        return pickle.loads(announced)
    first, *arrays = parts = [np.empty(size, np.uint8).data for size in announced]
    _in_pieces(comm, parts)
    return pickle.loads(first, buffers=arrays)


def _in_pieces(comm: MPI.Comm, parts: list[memoryview]) -> None:
    for part in parts:
        for start in range(0, part.nbytes, PIECE_BYTES):
            comm.Bcast(part[start : start + PIECE_BYTES])
