"""Arrays by their dtype, for mypy, the floors that keep their entries finite, and other libraries' arrays as NumPy's.

Docstrings give the shapes.
"""

from __future__ import annotations

from numbers import Number
from typing import Any, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]  # With Any, the stubs of NumPy 2.2 take every array for a vector.

# Of double precision, which NumPy's stubs lose track of in arithmetic. The kernels check it as they are called.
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
Codes: TypeAlias = np.ndarray[Shape, np.dtype[np.uint8]]  # Of the kinds of cell in a table.
# Of any width, such as PETSc's, which have 32 or 64 bits as it was built.
Indices: TypeAlias = np.ndarray[Shape, np.dtype[np.signedinteger[Any]]]

TINY = 1e-300  # Keeps a divisor or a logarithm from zero, and is far below any number that has a meaning.
SMALL = 1e-100  # The same, for a number that will be squared.
GOLDEN = 0.6180339887  # The ratio. Samples in steps of it are never in time with a pattern in what they are drawn from.


def as_numpy(value: Any) -> Any:
    """NumPy's array for that of another library, such as a pandas Series or DataFrame. Anything else stays as it is.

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
