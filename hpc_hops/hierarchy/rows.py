"""A rank's share of an arbitrary set of rows (n, k).

A state k is stored as a *key*: one 32-bit word for each occupied mode, `mode << 12 | (4095 − quanta)`, rising, and
padded with EMPTY. Two rows are the same only if their keys and sites are; nothing is hashed.

States are sorted by their keys, and the rows of a state by site. With two modes and depth 2 the order is

    k = (2, 0), (1, 1), (1, 0), (0, 2), (0, 1), (0, 0)

So every state comes before its parents, which is the order that makes ILU(0) a good preconditioner. Adding a quantum
to one mode keeps the order, so the links of a mode run through memory in step. And the order does not depend on the
number of ranks: each owns a range of whole states.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpc_hops.arrays import Complexes, Flags, Int8s, Int32s, Int64s, Keys
from hpc_hops.kernels.library import native

EMPTY = np.uint32(native.EMPTY)
MAX_QUANTA = native.MAX_QUANTA


@dataclass(frozen=True, eq=False)
class Rows:
    """State s has the key `keys[s]` and the sites `sites[offsets[s]:offsets[s + 1]]`. Keys are as wide on all ranks."""

    keys: Keys
    offsets: Int64s
    sites: Int32s

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def width(self) -> int:
        return int(self.keys.shape[1])

    def for_each_row(self, values: np.ndarray) -> np.ndarray:
        """Repeat the value of each state, on the last axis, for each of its rows."""
        return np.repeat(values, np.diff(self.offsets), axis=-1)

    def summed_by_state(self, values: np.ndarray) -> np.ndarray:
        """Add up the values of the rows of each state, on the last axis."""
        return np.add.reduceat(values, self.offsets[:-1], axis=-1) if len(self) else values

    def states(self) -> Int64s:
        """Return the state of each row."""
        return self.for_each_row(np.arange(len(self.keys)))

    def quanta(self) -> Keys:
        """Return the quanta in each word of each key. A free word has none."""
        return ~self.keys & np.uint32(MAX_QUANTA)

    def for_kernels(self) -> native.Rows:
        return native.Rows(self.keys, self.offsets, self.sites)

    def emptied(self) -> Rows:
        """Return an empty set whose keys are as wide."""
        return Rows(self.keys[:0], self.offsets[:1], self.sites[:0])

    def widened(self, width: int) -> Rows:
        if width <= self.width:
            return self
        keys = np.full((len(self.keys), width), EMPTY)
        keys[:, : self.width] = self.keys
        return Rows(keys, self.offsets, self.sites)

    def find(self, keys: Keys, sites: Int32s, streams: Int32s) -> Int64s:
        """Return the local row of each (key, site), or −1. It is quick if the keys with equal `streams` are sorted."""
        found = np.empty(len(keys), np.int64)
        native.find(self.for_kernels(), keys, sites, streams, found)
        return found

    def joined(self, other: Rows) -> Rows:
        """Return the union with a set that has none of these rows."""
        keys = np.empty((len(self.keys) + len(other.keys), self.width), np.uint32)
        offsets, sites = np.empty(len(keys) + 1, np.int64), np.empty(len(self) + len(other), np.int32)
        states = native.join(self.for_kernels(), other.for_kernels(), keys, offsets, sites)
        return Rows(keys[:states], offsets[: states + 1], sites)


def rows_from_counts(keys: Keys, counts: Int64s, sites: Int32s) -> Rows:
    return Rows(keys, np.concatenate([np.zeros(1, np.int64), np.cumsum(counts, dtype=np.int64)]), sites)


def shift(keys: Keys, modes: Int32s, changes: Int8s | Flags | int) -> Int32s:
    """Add −1, 0 or 1 quanta to one mode of each key, in place. Returns the quanta that the modes had before."""
    before = np.empty(len(keys), np.int32)
    steps = np.ascontiguousarray(np.broadcast_to(changes, len(keys)), np.int8)
    native.shift(keys, modes, steps, before)
    return before


def total_rates(keys: Keys, rates: Complexes) -> Complexes:
    """Return k·w for each key."""
    totals = np.empty(len(keys), complex)
    native.total_rates(keys, rates, totals)
    return totals
