"""Type aliases that tell mypy an array's dtype, and a few helpers for arrays. Shapes are given in docstrings."""

from __future__ import annotations

from numbers import Number
from typing import Any, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]  # With Any, the stubs of NumPy 2.2 take every array for a vector.

# Reals have double precision. NumPy's stubs lose track of that in arithmetic, so the kernels check it when called.
Reals: TypeAlias = np.ndarray[Shape, np.dtype[np.float64 | Any]]
Complexes: TypeAlias = np.ndarray[Shape, np.dtype[np.complexfloating[Any, Any]]]
Numbers: TypeAlias = np.ndarray[Shape, np.dtype[Any]]  # Real or complex: what comes out is of the kind that went in.
Flags: TypeAlias = np.ndarray[Shape, np.dtype[np.bool_]]
Int64s: TypeAlias = np.ndarray[Shape, np.dtype[np.int64]]
# The narrow types in which the kernels keep what they need for every row.
Int32s: TypeAlias = np.ndarray[Shape, np.dtype[np.int32]]
Int8s: TypeAlias = np.ndarray[Shape, np.dtype[np.int8]]
Singles: TypeAlias = np.ndarray[Shape, np.dtype[np.float32]]
Keys: TypeAlias = np.ndarray[Shape, np.dtype[np.uint32]]
Masks: TypeAlias = np.ndarray[Shape, np.dtype[np.uint8]]
Codes: TypeAlias = np.ndarray[Shape, np.dtype[np.uint8]]  # These name the kind of each cell of a table.
# Indices may have any width, since PETSc's have 32 or 64 bits, depending on how it was built.
Indices: TypeAlias = np.ndarray[Shape, np.dtype[np.signedinteger[Any]]]

TINY = 1e-300  # Keeps a divisor or a logarithm from zero, and is far below any number that has a meaning.
SMALL = 1e-100  # Takes the place of TINY in a number that will be squared.
GOLDEN = 0.6180339887  # Samples taken in steps of the golden ratio never fall into step with a periodic pattern.


class ReadOnlyArrays:
    """The base of frozen dataclasses whose arrays must be read-only and row-major, also after pickling.

    An array that already is both is kept as the same object, so that values which share it pickle it only once.
    """

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and (value.flags.writeable or not value.flags.c_contiguous):
                view = np.asarray(value, order="C").view()
                view.flags.writeable = False
                object.__setattr__(self, name, view)

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)


def as_numpy(value: Any) -> Any:
    """Convert another library's array, such as a pandas Series or DataFrame. Anything else is returned unchanged.

    A missing number becomes NaN, also if it is the NA of pandas' nullable types.
    """
    if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "isna"):
        cells = np.where(np.asarray(value.isna()), np.nan, array)
        numbers = all(isinstance(cell, Number) and not isinstance(cell, bool) for cell in cells.flat)
        return np.array(cells.tolist()) if numbers else cells
    return array
