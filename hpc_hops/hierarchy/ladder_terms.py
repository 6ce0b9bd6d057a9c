"""The baths' coupling operators, laid out for the loops over rows.

A *ladder term* is one term L_nm √p_j |n⟩⟨m| (b_j + b_j†) of A. It joins the row (n, k) to its child (m, k + e_j) and
to its parent (m, k − e_j). A bath on one site has one such term for each of its modes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Int32s, Int64s, Numbers
from hpc_hops.bath.coupled import Coupling
from hpc_hops.kernels.library import native


@dataclass(frozen=True, eq=False)
class LadderTerms:
    """Term r leads from `sites[r]` to `ends[r]` in `modes[r]`, with L_nm = `weights[r]`. `transposes[r]` leads back.

    They are sorted by site, mode and end, so site n has those from `offsets[n]` up to `offsets[n + 1]`.
    `mode_baths` gives the bath of each mode, and rises.
    """

    sites: Int32s
    ends: Int32s
    modes: Int32s
    weights: Numbers
    transposes: Int32s
    offsets: Int64s
    mode_baths: Int32s

    @property
    def most(self) -> int:
        """The largest number of terms that a site has."""
        return int(np.diff(self.offsets).max())

    @cached_property
    def places(self) -> Int64s:
        """The number of each term among those of its site."""
        return np.arange(len(self.sites)) - self.offsets[self.sites]

    @cached_property
    def for_kernels(self) -> native.Baths:
        by_mode = np.argsort(self.modes, kind="stable").astype(np.int32)
        bounds = _offsets(self.modes[by_mode], len(self.mode_baths))
        each = self.sites, self.ends, self.modes, self.weights.astype(complex) ** 2
        return native.Baths(self.mode_baths, bounds, by_mode, self.offsets, *each)


def make_ladder_terms(couplings: Sequence[Coupling], mode_baths: Int32s, sites: int) -> LadderTerms:
    """Mode j couples through `couplings[mode_baths[j]]`."""
    entries = np.array([entry for coupling in couplings for entry in coupling.entries], complex).reshape(-1, 3)
    entries = entries if entries.imag.any() else entries.real
    sizes = np.array([len(coupling.entries) for coupling in couplings], np.int64)
    counts, firsts = sizes[mode_baths], (np.cumsum(sizes) - sizes)[mode_baths]
    modes = np.repeat(np.arange(len(mode_baths), dtype=np.int32), counts)
    # Each mode gets a copy of the entries (n, m, L_nm) of its bath.
    entries = entries[np.arange(len(modes)) + (firsts + counts - np.cumsum(counts))[modes]]
    order = np.lexsort((entries[:, 1].real, modes, entries[:, 0].real))
    entries, modes = entries[order], modes[order]
    starts, ends = entries[:, 0].real.astype(np.int32), entries[:, 1].real.astype(np.int32)
    transposes = np.lexsort((starts, modes, ends)).astype(np.int32)
    return LadderTerms(starts, ends, modes, entries[:, 2].copy(), transposes, _offsets(starts, sites), mode_baths)


def _offsets(rising: Int32s, count: int) -> Int64s:
    return np.searchsorted(rising, np.arange(count + 1)).astype(np.int64)
