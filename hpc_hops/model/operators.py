"""The operators L through which independent baths, or independent random shifts, act on the sites."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Indices, Numbers, Reals

MOST_VALUES = 2**20  # In the arrays of one batch of operators.
SAME = 1e-9  # Weights that differ by less differ by rounding.
WEAK = 0.02  # Of the largest weight. A smaller one changes no estimate.


@dataclass(frozen=True, eq=False)
class Operators:
    """Real symmetric L_b on so many `sites`. Entry e is L_b[rows[e], columns[e]] = weights[e] with b = numbers[e].

    The numbers rise from 0 with no gap. An entry off the diagonal is listed with its mirror image.
    """

    sites: int
    numbers: Indices
    rows: Indices
    columns: Indices
    weights: Reals

    @classmethod
    def diagonal(cls, sites: int, places: Indices, weights: Numbers) -> Operators:
        """One for each column of `weights` that is not zero. Its lines belong to the sites `places`."""
        numbers, lines = np.nonzero(weights.T)
        gapless = np.unique(numbers, return_inverse=True)[1]
        return cls(sites, gapless, places[lines], places[lines], weights[lines, numbers])

    @classmethod
    def bonds(cls, sites: int, pairs: Indices, weights: Reals) -> Operators:
        """weight × (|n⟩⟨m| + |m⟩⟨n|) for each line (n, m) of `pairs`."""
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
        """Σ_b (L_b²)_nn: how strongly an excitation on each site feels them, before it has moved."""
        return np.bincount(self.rows, self.weights**2, self.sites).astype(float)

    @cached_property
    def coarse(self) -> Operators:
        """Without the weak entries, for estimates."""
        kept = np.abs(self.weights) >= WEAK * np.abs(self.weights).max(initial=0)
        numbers = np.unique(self.numbers[kept], return_inverse=True)[1]
        return Operators(self.sites, numbers, self.rows[kept], self.columns[kept], self.weights[kept])

    def has_entries_of(self, other: Operators) -> bool:
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in ("numbers", "rows", "columns"))

    def matches(self, other: Operators) -> bool:
        return self.has_entries_of(other) and np.allclose(self.weights, other.weights, rtol=SAME, atol=SAME)

    def batches(self, size: int) -> Iterator[tuple[Indices, Indices, Reals]]:
        """The rows, columns and weights of some operators at a time, a line for each, filled up with zero weights.

        The work on one operator takes `size` numbers.
        """
        each, (rows, columns, weights) = max(MOST_VALUES // size, 1), self._tables
        for some in (slice(first, first + each) for first in range(0, len(self), each)):
            yield rows[some], columns[some], weights[some]

    def between(self, states: Reals) -> Iterator[Reals]:
        """⟨k|L_b|l⟩ in batches, as ... × b × k × l. `states` is ... × sites × excitons. Costs N² for each entry."""
        for rows, columns, weights in self.batches(states.size):
            yield (states[..., rows, :] * weights[..., None]).swapaxes(-1, -2) @ states[..., columns, :]

    def overlaps(self, states: Reals) -> Reals:
        """Σ_b ⟨k|L_b|l⟩². For a bath on each site it would be Σ_n u_nk² u_nl²."""
        squares = (np.einsum("...bkl,...bkl->...kl", each, each) for each in self.between(states))
        return sum(squares, np.zeros(states.shape))

    def around(self, matrix: Numbers) -> Numbers:
        """Σ_b L_b matrix L_b."""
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
