"""TRANSITIONAL"""

from hpc_hops.model.exponents import static_exponent as frozen

__all__ = ["frozen"]
