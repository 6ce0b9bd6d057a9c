"""The operators L through which independent baths, or independent random shifts, act on the sites."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Indices, Numbers, Reals

MOST_VALUES = 2**20  # The arrays for one batch of operators hold at most so many numbers, which bounds the memory.
SAME = 1e-9  # Weights that differ by less than this differ only by rounding.
WEAK = 0.02  # An entry below this share of the largest weight is too weak to change an error estimate.


@dataclass(frozen=True, eq=False)
class Operators:
    """A set of real symmetric operators L_b on `sites` sites, stored as one sparse list.

    Entry e is L_b[rows[e], columns[e]] = weights[e] with b = numbers[e]. The numbers rise from 0 with no gap.
    An entry off the diagonal is listed with its mirror image.
    """

    sites: int
    numbers: Indices
    rows: Indices
    columns: Indices
    weights: Reals

    @classmethod
    def diagonal(cls, sites: int, places: Indices, weights: Numbers) -> Operators:
        """Make a diagonal operator of each nonzero column of `weights`, whose rows belong to the sites `places`."""
        numbers, lines = np.nonzero(weights.T)
        gapless = np.unique(numbers, return_inverse=True)[1]
        return cls(sites, gapless, places[lines], places[lines], weights[lines, numbers])

    @classmethod
    def bonds(cls, sites: int, pairs: Indices, weights: Reals) -> Operators:
        """Make the operator weight × (|n⟩⟨m| + |m⟩⟨n|) for each row (n, m) of `pairs`."""
        return cls(sites, np.arange(pairs.size) // 2, pairs.ravel(), pairs[:, ::-1].ravel(), np.repeat(weights, 2))

    @classmethod
    def identity(cls, sites: int) -> Operators:
        return cls.diagonal(sites, np.arange(sites), np.ones((sites, 1)))

    def __len__(self) -> int:
        return int(self.numbers[-1]) + 1 if len(self.numbers) else 0

    @property
    def is_diagonal(self) -> bool:
        return bool(np.array_equal(self.rows, self.columns))

    @cached_property
    def strengths(self) -> Reals:
        """Σ_b (L_b²)_nn: how strongly they act on an excitation that is localised on site n."""
        return np.bincount(self.rows, self.weights**2, self.sites).astype(float)

    @cached_property
    def coarse(self) -> Operators:
        """The same operators without their weak entries, which is accurate enough for error estimates."""
        kept = np.abs(self.weights) >= WEAK * np.abs(self.weights).max(initial=0)
        numbers = np.unique(self.numbers[kept], return_inverse=True)[1]
        return Operators(self.sites, numbers, self.rows[kept], self.columns[kept], self.weights[kept])

    def has_entries_of(self, other: Operators) -> bool:
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in ("numbers", "rows", "columns"))

    def matches(self, other: Operators) -> bool:
        return self.has_entries_of(other) and np.allclose(self.weights, other.weights, rtol=SAME, atol=SAME)

    def batches(self, size: int) -> Iterator[tuple[Indices, Indices, Reals]]:
        """Yield the rows, columns and weights in batches of operators, as tables that are padded with zero weights.

        `size` is how many numbers the caller's work on one operator takes.
        """
        rows, columns, weights = self._tables
        count = max(MOST_VALUES // size, 1)
        for first in range(0, len(self), count):
            batch = slice(first, first + count)
            yield rows[batch], columns[batch], weights[batch]

    def between(self, states: Reals) -> Iterator[Reals]:
        """Yield ⟨k|L_b|l⟩ in batches, as ... × b × k × l, for `states` of the shape ... × sites × excitons."""
        for rows, columns, weights in self.batches(states.size):
            yield (states[..., rows, :] * weights[..., None]).swapaxes(-1, -2) @ states[..., columns, :]

    def overlaps(self, states: Reals) -> Reals:
        """Return Σ_b ⟨k|L_b|l⟩². For a bath on each site it would be Σ_n u_nk² u_nl²."""
        squares = (np.einsum("...bkl,...bkl->...kl", each, each) for each in self.between(states))
        return sum(squares, np.zeros(states.shape))

    def around(self, matrix: Numbers) -> Numbers:
        """Return Σ_b L_b matrix L_b."""
        if self.is_diagonal:
            weights = np.zeros((self.sites, len(self)))
            weights[self.rows, self.numbers] = self.weights
            return np.asarray(weights @ weights.T * matrix)
        total = np.zeros_like(matrix)
        for rows, columns, entries in self.batches(self._tables[0].shape[1] ** 2):
            terms = entries[:, :, None] * entries[:, None] * matrix[columns[:, :, None], rows[:, None]]
            np.add.at(total, (rows[:, :, None], columns[:, None]), terms)
        return total

    @cached_property
    def _tables(self) -> tuple[Indices, Indices, Reals]:
        places = np.arange(len(self.numbers)) - np.searchsorted(self.numbers, self.numbers)
        shape = len(self), int(places.max(initial=0)) + 1
        rows, columns, weights = np.zeros(shape, np.int64), np.zeros(shape, np.int64), np.zeros(shape)
        for table, values in ((rows, self.rows), (columns, self.columns), (weights, self.weights)):
            table[self.numbers, places] = values
        return rows, columns, weights
