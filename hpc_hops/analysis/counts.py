# TRANSITIONAL: use hpc_hops.analysis.conversions.
from hpc_hops.analysis.conversions import counts_along as along
from hpc_hops.analysis.conversions import is_counted as emits
from hpc_hops.analysis.conversions import quantity_factor as factor
from hpc_hops.analysis.conversions import wavenumber_power as power

__all__ = ["along", "emits", "factor", "power"]
