"""How the signals follow from the Lanczos recurrences of their start vectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Flags, Numbers, Reals
from hpc_hops.solvers.sources import Sources

NEGLIGIBLE = 1e-12  # A smaller part of a probe across its start vector is rounding.


@dataclass(frozen=True, eq=False)
class Starts:
    """The K start vectors, as multiples of `units` with vᵀv = 1, and the probes of the S signals split against them.

    A probe's part along its start vector converges twice as fast as the rest, such as CD has. The signals that have a
    rest are `crossed`, and `readers` holds those rests. `weights` (K × S × lines) turn the lines of each recurrence,
    which are ψ on its start vector and on each reader, into the signals. An error of 1 in a unit vector's ψ can move
    each signal by its `reach` (S × K).
    """

    units: Numbers
    crossed: Flags
    readers: Numbers
    weights: Numbers
    reach: Reals

    @classmethod
    def of(cls, sources: Sources, crossed: Flags | None = None) -> Starts:
        """Collective if the sources fill the hierarchy. Which signals are `crossed` may be known already."""
        norms = np.sqrt(sources.products(sources.starts, sources.starts))
        units = sources.starts / norms[:, None]
        along = sources.products(sources.probes, units)
        across = sources.probes - along[:, :, None] * units
        lengths = sources.lengths(sources.probes)
        if crossed is None:
            crossed = sources.lengths(across).max(axis=1) > NEGLIGIBLE * lengths.max(axis=1)
        weights = np.zeros((len(units), len(along), 1 + crossed.sum()), complex)
        weights[:, :, 0] = along.T
        weights[:, crossed, 1:] = np.eye(crossed.sum())
        weights *= 1j * norms[:, None, None]
        return cls(units, crossed, across[crossed], weights, np.abs(norms) * lengths / sources.lengths(units))
