"""Load the compiled kernels and pass NumPy arrays to them."""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, Union

import numpy as np

from hpc_hops.errors import HopsError

Argument = Union[np.ndarray, int, float, None, "Record"]


class Record:
    """A C struct whose fields are all eight bytes wide: pointers, int64_t and double. It keeps its arrays alive."""

    def __init__(self, *fields: Argument) -> None:
        self._fields = fields
        words = (struct.pack("d" if isinstance(field, float) else "q", _plain(field)) for field in fields)
        self.memory = np.frombuffer(b"".join(words), np.int64)


def call(name: str, *arguments: Argument) -> int:
    """Run a kernel. An array is passed as a pointer, None as a null pointer, an int as int64_t, a float as double."""
    return bind(name, *arguments)()


def bind(name: str, *arguments: Argument) -> Callable[..., int]:
    """The kernel with its leading arguments converted once, for calls in a loop. The caller keeps the arrays alive."""
    converted = (ctypes.c_double(a) if isinstance(a, float) else ctypes.c_int64(int(_plain(a))) for a in arguments)
    return functools.partial(_kernel(name), *converted)


def _plain(argument: Argument) -> int | float:
    if isinstance(argument, Record):
        return _plain(argument.memory)
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("a kernel needs contiguous arrays")
        return int(argument.ctypes.data)
    return 0 if argument is None else argument


@functools.cache
def _kernel(name: str) -> Any:
    function = getattr(_library(), f"hops_{name}")
    function.restype = ctypes.c_int64
    return function


@functools.cache
def _library() -> ctypes.CDLL:
    built = sorted(Path(__file__).parent.glob("_native*.so"), key=lambda path: path.stat().st_mtime)
    if not built:
        raise HopsError("the compiled kernels are missing: run `make setup` in the checkout, or install with pip")
    return ctypes.CDLL(str(built[-1]))
