"""Steps in imaginary time, ψ ← exp(−hA) ψ, for eight vectors at once.

A row with quanta in partners grows as exp(σu), where σ = −Σ k Im w over them, from a start that is as much smaller.
So the vectors are kept as φ = ψ exp(σ(β/2 − u)), in which every row has the size that it will count with at u = β/2.
A link that adds a partner's quantum is then that of its half times exp(−Ωu), and the link back has exp(−Ω(β − u)).
Nothing overflows at any β, and the errors of a step are measured where they matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from hpc_hops.arrays import TINY, Complexes, Numbers, Reals
from hpc_hops.bath.balance import faintness, inverse_of
from hpc_hops.errors import HopsError
from hpc_hops.hierarchy.links import lacks_child
from hpc_hops.hierarchy.operator import Operator
from hpc_hops.hierarchy.rows import total_rates
from hpc_hops.hierarchy.thermal import Thermal
from hpc_hops.kernels.library import native
from hpc_hops.solvers.batch import (
    BATCH_SIZE,
    BatchPair,
    entries_of,
    pack_batch,
    unpack_batch,
    varied_entries,
    zero_batch,
)

# The step is steered so that its series has the first number of terms, and is taken again if it needs more than the
# second. Longer series reach a little further for each term, and lose more digits.
TERMS, MOST_TERMS = 28, 60
LONGER, SHORTER = 2.0, 0.4  # The most that a step grows by, and the factor on one that has failed.
MOST_FAILURES = 60  # Of one step, which by then is shorter than any clock could add.
MOST_CANCELLATION = 1e5  # Of the largest term over the sum.
FINEST = 1e-15  # No smaller term changes the sum.


class Stepper:
    """Holds three vectors of 128 bytes a row and a second copy of the entries. Collective on the operator's ranks.

    With a `pace` the rows above that energy are slowed down to it, which keeps the eigenvectors and nothing else.
    `state` is rows × 2 × LANES, and each lane has length 1. `products` counts the passes over the matrix.
    """

    def __init__(self, operator: Operator, thermal: Thermal, pace: float = math.inf) -> None:
        self._operator, self._beta, model = operator, inverse_of(thermal.temperature), thermal.model
        self._sites, self.pace = model.sites, pace
        rows, counts = operator.local_rows, np.diff(operator.members.offsets)
        quanta = np.repeat(-1j * total_rates(operator.members.keys, model.rates), counts)
        self._growth = np.repeat(total_rates(operator.members.keys, np.maximum(-model.rates.imag, 0) + 0j).real, counts)
        energies = np.diag(thermal.bare) + thermal.reorganizations
        diagonal = quanta + energies[operator.row_sites] + _closure(operator, thermal)
        self.paces: Complexes = np.asarray(1 / (1 + quanta / pace) if math.isfinite(pace) else quanta[:0], complex)
        self._pair, self.state = BatchPair(operator), zero_batch(rows)
        self._shifts, self._importances, self._squares = (
            zero_batch(operator.varied.count),
            np.ones(rows),
            np.zeros((2, BATCH_SIZE)),
        )
        (real_offsets, real_columns, real_values), (offsets, columns, values) = blocks = entries_of(operator)
        self._links = [self._partner_links(*block, thermal.temperature) for block in blocks]
        entries = real_offsets, real_columns, real_values, offsets, columns, values
        each_row = np.asarray(diagonal, complex), self.paces, operator.row_sites, self._shifts, self._importances
        even, odd = self._pair.arrays
        self._kernel = native.Series(*entries, *each_row, even, odd, self.state, self._squares)
        self._kernel.vary(*varied_entries(operator)[:3], model.sites)
        self._first_step = 1 / (model.scale + float(np.abs(model.rates).max(initial=0)) * math.isinf(pace))
        self.time, self.step, self.products = 0.0, self._first_step, 0

    def start(self, vectors: Reals) -> None:
        """From at most LANES unit vectors over the sites."""
        self.state[:] = 0
        if self._operator.ground.stop:
            self.state[self._operator.ground] = pack_batch(vectors)
        self.time, self.step = 0.0, self._first_step

    def shift_sites(self, shifts: Numbers, lowest: Numbers | complex = 0.0) -> None:
        """One line for each lane. The sites are also lowered by each lane's `lowest` energy, which keeps the series
        short."""
        whole = self._operator.whole_shifts(shifts)
        self._shifts[:] = pack_batch(whole - np.reshape(lowest, (-1, 1)) * (np.arange(whole.shape[1]) < self._sites))

    def advance(
        self, until: float, accuracy: float, watch: Callable[[int, float], None] | None = None
    ) -> tuple[float, Reals, Reals]:
        """One step that ends no later than `until`, with a relative error of `accuracy` if it were all of that time.

        Returns its length, the logarithm of each lane's growth, and each lane's error. `watch` is told the number of
        each term and the step, while `term` and `project` give that term. A step that fails begins again at term 0.
        """
        for values, places, strengths, frequencies, rising in self._links:
            times = np.where(rising, self.time, self._beta - self.time)
            values[places] = strengths * np.exp(-frequencies * times)
        before = self.state.copy()
        for _ in range(MOST_FAILURES):
            step = min(self.step, until - self.time)
            fading = self.fading(step)
            np.square(fading, out=self._importances)
            if terms := self._sum_series(before, step, max(accuracy * step / until, FINEST), watch):
                break
            self.state[:], self.step = before, SHORTER * step
        else:
            raise HopsError("the cooling overflowed. Enlarge the hierarchy, or check bath.temperature")
        if step == self.step:
            self.step *= min(TERMS / terms, LONGER)
        self.time = until if step == until - self.time else self.time + step
        lengths = np.sqrt(self._squares[1]) + TINY
        self.state *= np.outer(fading, 1 / lengths)[:, None]
        return step, np.log(lengths), np.sqrt(self._squares[0]) / lengths

    def term(self, number: int, lanes: slice | Sequence[int]) -> Complexes:
        """The current one of the series, as these lanes × rows."""
        return unpack_batch(self._pair.arrays[number % 2][: len(self.state), :, lanes])

    def project(self, number: int, weights: Complexes, sums: Reals) -> None:
        """Add the current term, times a weight for each row, to the `sums` of the sites (N × 2 × LANES)."""
        self._kernel.project(number, weights, sums)

    def fading(self, time: float) -> Reals:
        """What the scale of each row shrinks by in this time."""
        return np.asarray(np.exp(-self._growth * time))

    def product(self) -> Complexes:
        """A, with the shifts, times each lane: LANES × rows."""
        before, rows = self.state.copy(), len(self.state)
        self._pair.arrays[0][:rows] = before
        self._add_term(0, -1.0)
        self.state[:] = before
        return unpack_batch(self._pair.arrays[1][:rows]) / (self.paces if len(self.paces) else 1)

    def times(self, lanes: Complexes) -> Complexes:
        """The same for other vectors, as rows × LANES. It needs a pace, and spoils the state."""
        even, odd = (each[: len(lanes)] for each in self._pair.arrays)
        even[:, 0], even[:, 1], images = lanes.real, lanes.imag, np.empty_like(lanes)
        self._add_term(0, -1.0)
        images.real, images.imag = odd[:, 0], odd[:, 1]
        images *= 1 / self.paces[:, None]
        return images

    def destroy(self) -> None:
        vars(self).pop("_kernel", None)
        self._pair.destroy()

    def _sum_series(
        self, start: Reals, step: float, accuracy: float, watch: Callable[[int, float], None] | None
    ) -> int:
        """The number of terms, or zero if the step is too long."""
        self._pair.arrays[0][: len(start)] = start
        sizes = []
        if watch is not None:
            watch(0, step)
        for term in range(MOST_TERMS):
            share = self._add_term(term, step)
            if watch is not None:
                watch(term + 1, step)
            sizes.append(self._squares[0].copy())
            if share <= accuracy:
                return (term + 1) * bool(np.all(np.max(sizes, axis=0) <= MOST_CANCELLATION**2 * self._squares[1]))
        return 0

    def _add_term(self, term: int, step: float) -> float:
        self._pair.exchange(term % 2)
        self._kernel.add_term(term, step)
        if self._operator.comm.size > 1:
            self._operator.comm.Allreduce(MPI.IN_PLACE, self._squares)
        self.products += 1
        return self._kernel.share()

    def _partner_links(
        self, offsets: Numbers, columns: Numbers, values: Numbers, temperature: float
    ) -> tuple[Numbers, ...]:
        """`values`; and of the entries that change σ: their places, their halves' size, Ω, and whether σ rises."""
        known = self._pair.arrays[0]
        known[: len(self._growth), 0, 0] = self._growth
        self._pair.exchange(0)
        changes = np.repeat(self._growth, np.diff(offsets)) - known[columns, 0, 0]
        places = np.flatnonzero(changes)
        frequencies = np.abs(changes[places])
        strengths = values[places] * np.exp(faintness(frequencies, temperature) / 2)
        return values, places, strengths, frequencies, changes[places] > 0


def _closure(operator: Operator, thermal: Thermal) -> Complexes:
    """For each row, the sum over the children that it lacks."""
    rungs, total = thermal.model.rungs, np.zeros(operator.local_rows, complex)
    table = np.zeros((rungs.most, thermal.model.sites), complex)
    table[rungs.places, rungs.sites] = thermal.closures
    for place, closures in enumerate(table if table.any() else ()):
        total += closures[operator.row_sites] * lacks_child(operator.mask, place)
    return total
