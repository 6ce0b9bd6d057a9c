# TRANSITIONAL: use hpc_hops.analysis.conversions.
from hpc_hops.analysis.conversions import convert_axis as convert
from hpc_hops.analysis.conversions import quantity_factor
from hpc_hops.arrays import Reals
from hpc_hops.model.quantities import ABSORBANCE
from hpc_hops.model.signals import Signal
from hpc_hops.model.units import Units

__all__ = ["convert", "molar"]


def molar(signal: Signal, frequencies: Reals, values: Reals, units: Units, source: str) -> Reals:
    return values * quantity_factor(signal, ABSORBANCE, frequencies, units, source)
