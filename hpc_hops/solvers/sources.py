"""The vectors from which a solver starts, and those on which it projects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.arrays import Complexes, Numbers, Reals

if TYPE_CHECKING:
    from hpc_hops.hierarchy.operator import Operator


@dataclass(frozen=True, eq=False)
class Sources:
    """Signal s is Σ_x G[probes[s, x], starts[x]], as in a `Readout`.

    Usually the last axis runs over the sites, whose rows have k = 0, and all ranks hold the same. If the vectors lie
    `on_all_rows`, it runs over this rank's rows, and the methods that sum over it are collective.
    """

    operator: Operator
    starts: Numbers
    probes: Numbers
    on_all_rows: bool = False

    @property
    def rows(self) -> slice:
        """The local rows on which the vectors lie."""
        return slice(0, self.operator.local_rows) if self.on_all_rows else self.operator.vacuum_rows

    def local(self, vectors: Numbers) -> Numbers:
        """Return the entries of these vectors on `rows`."""
        return vectors[..., : self.rows.stop - self.rows.start]

    def embed(self, vector: Numbers) -> Complexes:
        """Extend a vector with zeros to all local rows."""
        values = np.zeros(self.operator.local_rows, complex)
        values[self.rows] = self.local(vector)
        return values

    def total(self, sums: Any) -> Numbers:
        """Complete this rank's sums over the last axis by those of the others."""
        return np.asarray(self.operator.comm.allreduce(sums) if self.on_all_rows else sums)

    def products(self, left: Numbers, right: Numbers) -> Numbers:
        """Return the scalar products, without complex conjugation."""
        return self.total((left * right).sum(axis=-1))

    def lengths(self, vectors: Numbers) -> Reals:
        return np.sqrt(self.products(vectors.conj(), vectors).real)
