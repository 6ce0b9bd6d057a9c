"""Arrays by their dtype, for mypy, and the floors that keep their entries finite. Docstrings give the shapes."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

Reals: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]
Complexes: TypeAlias = np.ndarray[Any, np.dtype[np.complex128]]
Flags: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]
Int64s: TypeAlias = np.ndarray[Any, np.dtype[np.int64]]
# The narrow types in which the kernels keep what they need for every row.
Int32s: TypeAlias = np.ndarray[Any, np.dtype[np.int32]]
Int8s: TypeAlias = np.ndarray[Any, np.dtype[np.int8]]
Singles: TypeAlias = np.ndarray[Any, np.dtype[np.float32]]
Keys: TypeAlias = np.ndarray[Any, np.dtype[np.uint32]]
Masks: TypeAlias = np.ndarray[Any, np.dtype[np.uint8]]
# PETSc's, which have 32 or 64 bits as it was built.
Indices: TypeAlias = np.ndarray[Any, np.dtype[np.signedinteger[Any]]]

TINY = 1e-300  # Keeps a divisor or a logarithm from zero, and is far below any number that has a meaning.
SMALL = 1e-100  # The same, for a number that will be squared.
