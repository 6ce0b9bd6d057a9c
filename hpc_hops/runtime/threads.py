"""BLAS threads. The ranks already fill the cores, so a thread pool in each of them only competes with the others."""

from __future__ import annotations

import os
import sys

# In the order in which the libraries let one override another.
VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")


def limit_threads() -> None:
    """Ask for one thread, unless the user chose a number. Too late, and so left undone, once NumPy is loaded."""
    if "numpy" not in sys.modules:
        count = str(chosen_threads() or 1)
        for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):  # The other libraries fall back on the first.
            os.environ[name] = os.environ.get(name) or count


def chosen_threads() -> int | None:
    """The number of threads that the environment asks for, if it does."""
    for name in VARIABLES:
        first = os.environ.get(name, "").split(",")[0].strip()
        if first.isdecimal() and int(first) > 0:
            return int(first)
    return None


def usable_cores(process: int = 0) -> frozenset[int]:
    """The cores on which this process may run, or another."""
    try:
        return frozenset(os.sched_getaffinity(process))
    except (AttributeError, OSError):
        return frozenset(range(os.cpu_count() or 1))
