"""How the signals are read off the recurrences of a sweep."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Flags, Numbers, Reals
from hpc_hops.solvers.sources import Sources

ACROSS = 1e-12  # A smaller part of a probe across its start vector is rounding.


@dataclass(frozen=True, eq=False)
class Starts:
    """The start vectors as `norms` times `units`, for which vᵀv = 1, and each probe split against its own.

    The part `along` it (S × K) converges twice as fast as the rest, such as CD has. The signals that have a rest are
    `crossed`, and `readers` holds it for each of those. An error of 1 in a unit's solution can move each signal by
    its `reach` (S × K).
    """

    norms: Numbers
    units: Numbers
    along: Numbers
    crossed: Flags
    readers: Numbers
    reach: Reals

    @classmethod
    def of(cls, sources: Sources, crossed: Flags | None = None) -> Starts:
        """Collective if they are cooled. Which signals are `crossed` may be known already."""
        norms = np.sqrt(sources.products(sources.starts, sources.starts))
        units = sources.starts / norms[:, None]
        along = sources.products(sources.probes, units)
        across, lengths = sources.probes - along[:, :, None] * units, sources.lengths(sources.probes)
        if crossed is None:
            crossed = sources.lengths(across).max(axis=1) > ACROSS * lengths.max(axis=1)
        return cls(norms, units, along, crossed, across[crossed], np.abs(norms) * lengths / sources.lengths(units))
