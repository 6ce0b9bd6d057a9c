"""The compiled kernels, as `native`. _native.pyi lists them, and the C++ beside it says what each does."""

from __future__ import annotations

from hpc_hops.errors import HopsError

try:
    import hpc_hops.kernels._native as native
except ImportError as error:
    raise HopsError(
        "the compiled kernels are missing: run `make setup` in the checkout, or install with pip"
    ) from error

__all__ = ["native"]
