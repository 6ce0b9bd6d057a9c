"""TRANSITIONAL"""

from hpc_hops.bath.balance import mean_decay as rise

__all__ = ["rise"]
