"""TRANSITIONAL"""

from hpc_hops.approx.lines import LEAST_RATE, decay
from hpc_hops.approx.lines import real_matmul as real_times

__all__ = ["LEAST_RATE", "decay", "real_times"]
