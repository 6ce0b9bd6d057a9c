"""TRANSITIONAL"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hpc_hops.approx.derivatives import correlation_derivatives
from hpc_hops.approx.initial import GROUND_STATE, ThermalState, boltzmann
from hpc_hops.approx.redfield import BathTerm as Share
from hpc_hops.approx.redfield import RateTable, Redfield, TimeGrid

__all__ = ["Excitons", "Share", "boltzmann", "common_shares", "shares_of_baths", "shares_of_exponents"]


def common_shares(*arguments: Any) -> list[Share]:
    from hpc_hops.bath.redfield import common_terms

    return common_terms(*arguments)


def shares_of_baths(*arguments: Any) -> list[Share]:
    from hpc_hops.bath.redfield import exact_terms

    return exact_terms(*arguments)


def shares_of_exponents(*arguments: Any) -> list[Share]:
    from hpc_hops.bath.redfield import channel_terms

    return channel_terms(*arguments)


class Excitons:
    def __init__(self, *arguments: Any) -> None:
        hamiltonian, readout, terms, origin, step, count, temperature, self._pairs = arguments
        self._arguments = hamiltonian, readout, terms, TimeGrid(origin, step, count)
        self._initial = ThermalState(temperature) if readout.emits else GROUND_STATE
        self._rates: Any = None
        self.times = step * np.arange(count)

    @cached_property
    def _theory(self) -> Redfield:
        return Redfield(*self._arguments, rates=self._rates, initial=self._initial, pairs=self._pairs)

    def tabulate(self, widest: float, damping: float) -> None:
        self._rates = RateTable(widest, damping)

    def bound_shifts(self) -> None:
        self._rates = replace(self._rates, keeps_order=True)

    def lines(self, shifts: Any) -> Any:
        return self._theory.lines(shifts)

    def at_sites(self, *arguments: Any) -> Any:
        return self._theory.lines_to_sites(*arguments)

    def slopes(self, *arguments: Any) -> Any:
        return correlation_derivatives(self._theory, *arguments)

    def blocks(self, samples: int, width: int) -> Any:
        return self._theory.blocks(samples, width)

    def correlations(self, shifts: Any, weights: Any, bins: Any, count: int) -> Any:
        return self._theory.binned_correlations(shifts, weights * (bins == np.arange(count)[:, None]))
