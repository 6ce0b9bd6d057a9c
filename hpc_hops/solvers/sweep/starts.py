"""How the signals are read off the recurrences of a sweep."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.aggregate.readout import Readout
from hpc_hops.model.arrays import Flags, Reals

ACROSS = 1e-12  # A smaller part of a probe across its start vector is rounding.


@dataclass(frozen=True, eq=False)
class Starts:
    """The start vectors as `norms` times `units` (K × N), and each probe split against its own.

    The part `along` it (S × K) converges twice as fast as the rest, such as CD has. The signals that have a rest are
    `crossed`, and `readers` holds it for each of those.
    """

    norms: Reals
    units: Reals
    along: Reals
    crossed: Flags
    readers: Reals

    @classmethod
    def of(cls, readout: Readout) -> Starts:
        norms = np.linalg.norm(readout.starts, axis=1)
        units = readout.starts / norms[:, None]
        along = np.einsum("sxn,xn->sx", readout.probes, units)
        across = readout.probes - along[:, :, None] * units
        crossed = np.abs(across).max(axis=(1, 2)) > ACROSS * np.abs(readout.probes).max(axis=(1, 2))
        return cls(norms, units, along, crossed, across[crossed])
